"""Each hypothesis's sums of scores, from the reports.

A sum has a whole part, from the sites whose cells have stored scores, and a real part, from the sites that a formula
scores. The real part is enclosed. With few `bits`, each p-value is first widened to a
grid, so that a million of them need only a few thousand balls. With `bits=None` it is an ordinary float, which serves
to compare a results file's statistic, and proves nothing.

Before a second round a cell stands for one of its ends, or its middle, and a site's second report replaces it.
Where signs are withheld, a cell is that of a two-sided p-value. Its best end and its middle then have the side's own
sign, and its worst end has the other sign, or none.

A weighted test has the pooled z in place of the real part. At the best or the worst end, that is a bound over all the
weights that their classes allow. Masked reports give only `totals`, which enclose the real part by themselves.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import pairwise
from typing import Literal, cast

import numpy as np
from flint import arb, fmpq

from fedfwer.audit.decoding import DecodedStudy, ScoreSum
from fedfwer.audit.results import pooled
from fedfwer.audit.results.intervals import Ends, ends_of, neighbours, outwards, tabulated, through, widened
from fedfwer.audit.results.totals import Totals
from fedfwer.audit.statistics import Formula, InverseVariance, PooledZ
from fedfwer.study.report import Content, InCells, InFull, Report
from fedfwer.study.settings import SiteMap
from fedfwer.support.arrays import Bools, Floats, Ints, blocks

Reading = Literal["whole", "half", "opposite"]
"""The one-sided p-value that a released p stands for: p, p/2 or 1 - p/2."""
CellKind = Literal["plain", "mirrored", "size", "one-sided size", "discrete size"]
"""What a cell confines: the p-value that is tested, the signed z, or a two-sided p-value whose sign is withheld."""
_OUTWARDS = {"best": 1, "middle": 0, "worst": -1}
_BLOCK_VALUES = 2**18


@dataclass(frozen=True, eq=False)
class Sent:
    """What one site sent. The `values` are p-values if the report `is_full`, and otherwise cells.

    A gap is a NaN among p-values, and a 0 among cells. A negative p-value is the log10 of a very small one.
    """

    site: str
    is_full: bool
    values: Ints | Floats
    signs: Ints | None
    gaps: Bools
    n_gaps: int
    request: str | None
    content: Content

    @staticmethod
    def decode(study: DecodedStudy, report: Report, rows: Ints | slice = slice(None)) -> "Sent":
        """Read a report about these rows of the family.

        Under inverse variance, only the estimates of a full one count, and not its p-values.
        """
        content, is_full = report.unmasked, report.n_cells is None
        if isinstance(content, InFull) and isinstance(study.pooled, InverseVariance):
            effects = cast("Floats", content.effects) - (study.margins.values[rows] if study.margins else 0.0)
            z = effects / cast("Floats", content.standard_errors)
            signs, gaps = (z > 0).astype(np.int8) - (z < 0), np.isnan(z)
            return _SentEstimates(report.site, True, z, signs, gaps, int(gaps.sum()), report.request, content)
        gaps = report.gaps if report.n_gaps else np.zeros(len(report.cells), np.bool_)
        return Sent(
            report.site, is_full, report.cells, report.signs, gaps, report.n_gaps, report.request, content
        )

    def pvalues(self, rows: Ints) -> Floats:
        return np.asarray(self.values[rows], float)

    def cells(self, rows: Ints) -> Ints:
        return self.values[rows].astype(np.int64)

    def agreement(self, side: int, rows: Ints) -> Ints:
        """Return 1 where the sign is the side's own or none is sent, -1 where it is opposed, and otherwise 0."""
        return np.ones(len(rows), np.int8) if self.signs is None else self.signs[rows] * side

    def scores(self, study: DecodedStudy, side: int, rows: Ints, bits: int | None) -> Floats:
        """Enclose the formula's score of each full result."""
        values, agreement = self.pvalues(rows), self.agreement(side, rows)
        scores, is_given = np.empty((2, len(rows))), ~np.isnan(values)
        score = partial(_scores, study.formula, bits)
        is_own = is_given & (agreement > 0)
        scores[:] = score("whole", np.ones(1))
        scores[:, is_own] = score("half" if study.halves_pvalues else "whole", values[is_own])
        if study.is_mirrored:
            others = is_given & ~is_own
            scores[:, others] = score("opposite", np.where(agreement[others] == 0, 1.0, values[others]))
        elif study.halves_pvalues:  # This is the float that a site would send in a plain one-sided study.
            opposed = is_given & (agreement < 0)
            scores[:, opposed] = score("whole", 1 - np.maximum(values[opposed], 0.0) / 2)
        return scores

    def lies_in_cells(self, study: DecodedStudy, site_map: SiteMap, first: "Sent", rows: Ints) -> Bools:
        """Mark the results of a second report that lie in the cells which `first` has in these rows."""
        cells, pvalues = first.cells(rows), np.maximum(self.values, 0.0)
        ends, has_same_sign = np.array([0, *site_map.edges, 1]), np.ones(len(cells), np.bool_)
        if study.has_mirrored_cells and self.signs is not None:
            pvalues = np.where((self.signs == 0) & ~self.gaps, 0.5, pvalues / 2)
            cells = np.where((self.signs < 0) & (cells > 0), len(ends) - cells, cells)
        elif first.signs is not None:
            has_same_sign = first.signs[rows] == self.signs
        return np.asarray(has_same_sign & (ends[cells - 1] <= pvalues) & (pvalues <= ends[cells]))


class _SentEstimates(Sent):
    """Full results under inverse variance. The `values` are the effects, less any margins, over their errors."""

    def pvalues(self, rows: Ints) -> Floats:
        """Return two-sided p-values, for min_sites_with_effect alone.

        A z counts as reaching a level if it is within the rounding of an edge, just as it would in a cell.
        """
        sizes = np.nan_to_num(np.abs(self.values[rows])) + InverseVariance.edge_slack
        return np.asarray(tabulated(lambda z: ends_of((z / arb(2).sqrt()).erfc()), sizes)[1])

    def scores(self, study: DecodedStudy, side: int, rows: Ints, bits: int | None) -> Floats:
        """Return each z as both ends of its interval, since `pooled` allows for its rounding."""
        return np.tile(side * self.values[rows], (2, 1))

    def lies_in_cells(self, study: DecodedStudy, site_map: SiteMap, first: Sent, rows: Ints) -> Bools:
        """Compare each z itself with the ends of its cell, which allow for the rounding of the edges."""
        z, kind = self.values, _cell_kind(study)
        worst, best = (_cell_scores(study.formula, site_map.edges, end, kind) for end in ("worst", "best"))
        if study.stored.withhold_signs:  # Then |z| lies in the cell of a positive z at half the edges.
            halves = (*(edge / 2 for edge in site_map.edges), 0.5)
            z, worst = np.abs(z), _cell_scores(study.formula, halves, "worst", "plain")
        cells = first.cells(rows)
        return np.asarray((worst[0, cells] <= z) & (z <= best[1, cells]))


@dataclass(frozen=True, eq=False)
class Received:
    """Each site's `first` report, in the protocol's order, and any `second` ones, about the `shortlisted` rows.

    `end` is the point of its cell that stands for a p-value which no second report gives. A masked study has
    `totals` in place of any site's report.
    """

    study: DecodedStudy
    first: Sequence[Sent]
    second: Mapping[str, Sent] = field(default_factory=dict)
    shortlisted: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    end: Literal["best", "middle", "worst"] = "middle"
    totals: Totals | None = None

    @property
    def n_rows(self) -> int:
        return len(self.totals.values["count"] if self.totals else self.first[0].values)

    def n_reporting(self) -> Ints:
        """Return the number of sites that have each hypothesis."""
        return self.totals.counts if self.totals else np.asarray(sum(~each.gaps for each in self.first))

    def n_in_sum(self) -> Ints:
        """Return the number of sites in each hypothesis's sum."""
        if self.study.skips_gaps:
            return self.n_reporting()
        return np.full(self.n_rows, len(self.study.stored.sites))

    def rough(self) -> Bools:
        """Mark the rows whose statistic the reports give only roughly, as masked totals may."""
        return self.totals.rough() if self.totals else np.zeros(self.n_rows, np.bool_)

    def with_maps(self, maps: Sequence[SiteMap]) -> list[tuple[Sent, SiteMap]]:
        """Pair each first report with its site's map."""
        by_site = {site: each for each in maps for site in each.sites}
        return [(sent, by_site[sent.site]) for sent in self.first]

    def in_sum(self, sent: Sent, rows: Ints) -> Bools:
        """Mark the rows whose sum the site is part of: all of them, unless gaps are skipped."""
        if self.study.skips_gaps and sent.n_gaps:
            return ~sent.gaps[rows]
        return np.ones(len(rows), np.bool_)

    def on_shortlist(self, rows: Ints) -> tuple[Bools, Ints]:
        """Return which of these rows are shortlisted, and the places on the shortlist of those that are."""
        is_shortlisted = np.isin(rows, self.shortlisted)
        return is_shortlisted, np.searchsorted(self.shortlisted, rows[is_shortlisted])

    def known_in_full(self) -> Bools:
        """Mark the rows for which each site has a gap, or has sent its result in full."""
        is_listed, is_known = np.zeros(self.n_rows, np.bool_), np.ones(self.n_rows, np.bool_)
        is_listed[self.shortlisted] = True
        for sent in self.first:
            if not sent.is_full:
                is_known &= sent.gaps | is_listed if sent.site in self.second else sent.gaps
        return is_known


def whole_sums(received: Received, summed: ScoreSum, side: int, rows: Ints) -> Ints:
    total = np.zeros(len(rows), np.int64)
    for sent, site_map in received.with_maps(summed.maps):
        if site_map.scores:
            scores = np.array([site_map.scores[-1], *site_map.scores], np.int64)
            total += scores[_cells(received.study, site_map, sent, side, rows)] * received.in_sum(sent, rows)
    return total


def _cells(study: DecodedStudy, site_map: SiteMap, sent: Sent, side: int, rows: Ints) -> Ints:
    """Return the cell that this side scores, or 0 for a gap and for a sign that counts as the last cell."""
    is_own = sent.agreement(side, rows) > 0
    if sent.is_full:
        pvalues = sent.pvalues(rows)
        if study.is_mirrored:
            half = np.maximum(pvalues, 0) / 2
            pvalues, is_own = np.where(is_own, half, 1 - half), np.ones_like(is_own)
        return (np.searchsorted(site_map.edges, pvalues) + 1) * (is_own & ~np.isnan(pvalues))
    cells, n_cells = sent.cells(rows), len(site_map.edges) + 1
    if study.has_mirrored_cells and side < 0:
        return np.where(cells > 0, n_cells + 1 - cells, 0)
    return cells * is_own


def real_sums(received: Received, side: int, rows: Ints, bits: int | None) -> Floats:
    """Return intervals for the sum of the formula's scores, without its penalty, or for a weighted test's pooled z."""
    study, total = received.study, np.zeros((2, len(rows)))
    if received.totals:
        return received.totals.sums(side, rows)
    if study.pooled:
        for block in blocks(len(rows), max(_BLOCK_VALUES // len(received.first), 1)):
            total[:, block] = _pooled_z(received, study.pooled, side, rows[block], bits)
        return total
    for sent, site_map in received.with_maps(study.stored.maps):
        if site_map.weight is None:
            continue
        scores = _site_scores(received, sent, site_map, side, rows, bits)
        if study.formula.is_weighted:
            scores = outwards(scores * site_map.weight)
        total = np.where(received.in_sum(sent, rows), outwards(total + scores), total)
    return total


def _site_scores(
    received: Received, sent: Sent, site_map: SiteMap, side: int, rows: Ints, bits: int | None
) -> Floats:
    """Enclose one site's scores, from its full results where it sent them, and otherwise from its cells."""
    study = received.study
    if sent.is_full:
        return sent.scores(study, side, rows, bits)
    table = _cell_scores(study.formula, site_map.edges, received.end, _cell_kind(study))
    scores = table.take(_cells(study, site_map, sent, side, rows), axis=1)
    if second := received.second.get(sent.site):
        is_shortlisted, places = received.on_shortlist(rows)
        scores[:, is_shortlisted] = second.scores(study, side, places, bits)
    return scores


def _pooled_z(received: Received, test: PooledZ, side: int, rows: Ints, bits: int | None) -> Floats:
    """Enclose a side's pooled z: its largest at the best end of the cells, and otherwise its least."""
    z, weights = np.zeros((2, 2, len(received.first), len(rows)))
    for at, (sent, site_map) in enumerate(received.with_maps(received.study.stored.maps)):
        is_given = ~sent.gaps[rows]
        np.copyto(z[:, at], _site_scores(received, sent, site_map, side, rows, bits), where=is_given)
        np.copyto(weights[:, at], _site_weights(received, test, sent, rows), where=is_given)
    if bits is None:
        return pooled.least(z, weights)
    found = pooled.largest(z, weights, bits) if received.end == "best" else pooled.least(z, weights)
    if margins := received.study.margins:
        return widened(found, margins.errors(rows) * pooled.norms_of(weights)[1])
    return found


def _site_weights(received: Received, test: PooledZ, sent: Sent, rows: Ints) -> Floats:
    """Return the range of one site's weights. The middle of a class is its geometric one."""
    squares = squared_weights(test, sent, rows)
    if received.end == "middle" and not sent.is_full:
        squares[:] = squares[0] * math.sqrt(2)
    if second := received.second.get(sent.site):
        is_shortlisted, places = received.on_shortlist(rows)
        squares[:, is_shortlisted] = squared_weights(test, second, places)
    return np.sqrt(squares)


def squared_weights(test: PooledZ, sent: Sent, rows: Ints) -> Floats:
    """Return the least and the largest squared weight that one report allows. Those of a gap mean nothing.

    The class c holds the squared weights from 2^c up to 2^(c + 1).
    """
    if isinstance(sent.content, InCells):
        least = np.ldexp(1.0, cast("Ints", sent.content.classes)[rows])
        return np.array([least, 2 * least])
    return np.tile(test.squared_weights(sent.content, rows), (2, 1))


def _scores(formula: Formula, bits: int | None, reading: Reading, coded: Floats) -> Floats:
    if bits is not None:
        return through(partial(_score, formula, reading), np.minimum(neighbours(coded, bits), 1.0))
    logs = np.where(coded < 0, coded * math.log(10), np.log(np.abs(coded)))
    if reading != "whole":
        logs -= math.log(2)
    return formula.opposite_float_scores(logs) if reading == "opposite" else formula.float_scores(logs)


@lru_cache(maxsize=2**16)
def _score(formula: Formula, reading: Reading, coded: float) -> Ends:
    """Enclose one score. A negative `coded` is the log10 of the p-value, and any other is exactly the p-value."""
    if reading == "whole":
        coded = min(coded, formula.ceiling)
    log = coded * arb.const_log10() if coded < 0 else arb(coded).log()
    if reading != "whole":
        log -= arb.const_log2()
    return ends_of(formula.opposite_score(log) if reading == "opposite" else formula.score(log))


def _cell_kind(study: DecodedStudy) -> CellKind:
    if not study.stored.withhold_signs:
        return "mirrored" if study.is_mirrored else "plain"
    if study.is_mirrored:
        return "size"
    return "discrete size" if study.stored.discrete else "one-sided size"


def _cell_pvalues(stored: tuple[float, ...], end: str, kind: CellKind) -> list[fmpq]:
    """Return the p-value that a side tests at this end of each cell."""
    edges = [fmpq(*edge.as_integer_ratio()) for edge in stored]
    if kind == "mirrored":  # Sites cut negative z by the edges of positive z.
        edges = [edge if 2 * edge <= 1 else 1 - other for edge, other in zip(edges, edges[::-1], strict=True)]
    cells = list(pairwise([fmpq(0), *edges, fmpq(1)]))
    pvalues = [{"best": low, "middle": (low + high) / 2, "worst": high}[end] for low, high in cells]
    match kind, end:
        case "size", "worst":  # The largest |z| has the other sign.
            return [1 - low / 2 for low, _ in cells]
        case "one-sided size" | "discrete size", "worst":  # A result without a sign counts as p = 1.
            return [fmpq(1)] * len(cells)
        case "size" | "one-sided size", _:
            return [each / 2 for each in pvalues]
        case _:
            return pvalues


@lru_cache(maxsize=2**10)
def _cell_scores(formula: Formula, edges: tuple[float, ...], end: str, kind: CellKind) -> Floats:
    """Enclose the score of a gap, and then that of this end of each cell."""
    ceiling = fmpq(1) if kind in ("mirrored", "size") else fmpq(*formula.ceiling.as_integer_ratio())
    scores, slack = [_score(formula, "whole", 1.0)], _OUTWARDS[end] * formula.edge_slack
    for pvalue in (min(each, ceiling) for each in _cell_pvalues(edges, end, kind)):
        if pvalue == 0:
            scores.append((formula.score_of_zero, formula.score_of_zero))
        elif pvalue == 1 and formula.ceiling < 1:
            scores.append((-math.inf, -math.inf))
        elif 1 < 2 * pvalue < 2:  # A ball keeps more digits of the complement.
            scores.append(ends_of(formula.opposite_score(arb(1 - pvalue).log()) + slack))
        else:
            scores.append(ends_of(formula.score(arb(pvalue).log()) + slack))
    return np.array(scores).T


def statistics(received: Received, summed: ScoreSum, side: int) -> Floats:
    """Return every hypothesis's statistic, as a results file gives it, in ordinary floats."""
    if received.totals:
        return received.totals.statistics(side)
    rows = np.arange(received.n_rows)
    total = whole_sums(received, summed, side, rows) * summed.unit
    total += real_sums(received, side, rows, None)[0]
    for sent, site_map in received.with_maps(summed.maps):
        if site_map.weight is not None and (penalty := float(received.study.formula.penalty)):
            total -= received.in_sum(sent, rows) * site_map.weight**2 * penalty
    return total
