"""Each hypothesis's sums of scores, from the reports.

A sum has a whole part, from the sites whose cells have stored scores, and a real part, from the sites that a formula
scores by -log p or by a weighted z. The real part is enclosed. With few `bits`, each p-value is first widened to a
grid, so that a million of them need only a few thousand balls. With `bits=None` it is an ordinary float, which serves
to compare a results file's statistic, and proves nothing.

Before a second round a cell stands for one of its ends, or its middle, and a site's answer replaces it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from flint import arb, fmpq

from fedfwer.audit.exact import shortest_decimal
from fedfwer.audit.results.intervals import Ends, ends_of, neighbours, outwards, through
from fedfwer.study.report import Report
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.arrays import Bools, Floats, Ints

NEARLY_ONE = 1 - 1e-12
"""Unless it is signed, a z is raised to that of this p-value. So is a gap's."""
Reading = Literal["whole", "half", "opposite"]
"""The one-sided p-value that a released p stands for: p, p/2 or 1 - p/2."""


class Test(NamedTuple):
    """One part of the test, whose scores are in `settings`. Each of its `sides` has this `share` of the level."""

    part: str
    settings: Settings
    sides: tuple[str | None, ...]
    share: fmpq


def tests_of(settings: Settings) -> list[Test]:
    sides: tuple[str | None, ...] = ("greater", "less")
    if settings.direction != "either":
        sides = (settings.direction if settings.discrete else None,)
    parts = [(each.name, settings.scored_by(each), shortest_decimal(each.share)) for each in settings.parts]
    return [
        Test(name, own, sides, share / len(sides)) for name, own, share in parts or [("", settings, fmpq(1))]
    ]


@dataclass(frozen=True, eq=False)
class Received:
    """The `first` report of each site, in the protocol's order; and any `answers`, about the `listed` rows."""

    settings: Settings
    n_hypotheses: int
    first: Sequence[Report]
    answers: Mapping[str, Report] = field(default_factory=dict)
    listed: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    end: Literal["best", "middle", "worst"] = "middle"

    @property
    def size(self) -> int:
        return len(self.first[0].cells)

    @property
    def uses_logarithms(self) -> bool:
        return self.settings.statistic in ("fisher", None)

    def counted(self, report: Report, rows: Ints) -> Bools:
        """Where a site is part of the sum: everywhere, unless gaps are `available`."""
        if self.settings.missing == "available" and report.n_gaps:
            return ~report.gaps[rows]
        return np.ones(len(rows), np.bool_)

    def answered(self, rows: Ints) -> tuple[Bools, Ints]:
        """Which of these rows are on the list, and the places there of those that are."""
        is_listed = np.isin(rows, self.listed)
        return is_listed, np.searchsorted(self.listed, rows[is_listed])


def agrees(report: Report, side: str | None, rows: Ints) -> Ints:
    """1 where a report's sign is the side's own or it sends no signs, -1 where it is opposed, and otherwise 0."""
    if report.signs is None:
        return np.ones(len(rows), np.int8)
    return report.signs[rows] * (-1 if side == "less" else 1)


def whole_sums(received: Received, settings: Settings, side: str | None, rows: Ints) -> Ints:
    total = np.zeros(len(rows), np.int64)
    for report, site_map in zip(received.first, settings.maps_by_site(), strict=True):
        if site_map.scores:
            scores = np.array([site_map.scores[-1], *site_map.scores], np.int64)
            total += scores[_cells(settings, site_map, report, side, rows)] * received.counted(report, rows)
    return total


def _cells(settings: Settings, site_map: SiteMap, report: Report, side: str | None, rows: Ints) -> Ints:
    """The cell that this side scores, or 0 for a gap and for a sign that counts as the last cell."""
    released, is_own = report.cells[rows], agrees(report, side, rows) > 0
    if report.n_cells is None:
        if settings.is_mirrored:
            half = np.maximum(released, 0) / 2
            released, is_own = np.where(is_own, half, 1 - half), np.ones_like(is_own)
        return (np.searchsorted(site_map.edges, released) + 1) * (is_own & ~np.isnan(released))
    cells = released.astype(np.int64)
    if settings.is_mirrored and side == "less":
        return np.where(cells > 0, report.n_cells + 1 - cells, 0)
    return cells * is_own


def real_sums(received: Received, side: str | None, rows: Ints, bits: int | None) -> Floats:
    """Intervals for the sum of -log p, or of weight times z, without the likelihood ratio's constant."""
    total = np.zeros((2, len(rows)))
    for report, site_map in zip(received.first, received.settings.maps_by_site(), strict=True):
        if site_map.weight is None:
            continue
        if report.n_cells is None:
            scores = _of_pvalues(received, report, side, rows, bits)
        else:
            scores = _of_cells(received, site_map, _cells(received.settings, site_map, report, side, rows))
            if report.site in received.answers:
                is_listed, places = received.answered(rows)
                scores[:, is_listed] = _of_pvalues(
                    received, received.answers[report.site], side, places, bits
                )
        if not received.uses_logarithms:
            scores = outwards(scores * site_map.weight)
        total = np.where(received.counted(report, rows), outwards(total + scores), total)
    return total


def _of_pvalues(received: Received, report: Report, side: str | None, rows: Ints, bits: int | None) -> Floats:
    values, agreement = np.asarray(report.cells[rows], float), agrees(report, side, rows)
    scores, is_given = np.empty((2, len(rows))), ~np.isnan(values)
    score = partial(_scores, received.uses_logarithms, bits)
    is_own = is_given & (agreement > 0)
    scores[:] = score("whole", np.ones(1))
    scores[:, is_own] = score("half" if received.settings.is_mirrored else "whole", values[is_own])
    if received.settings.is_mirrored:
        others = is_given & ~is_own
        scores[:, others] = score("opposite", np.where(agreement[others] == 0, 1.0, values[others]))
    return scores


def _scores(uses_logarithms: bool, bits: int | None, reading: Reading, coded: Floats) -> Floats:
    if bits is not None:
        return through(partial(_score, uses_logarithms, reading), np.minimum(neighbours(coded, bits), 1.0))
    from scipy.special import ndtri_exp

    logs = np.where(coded < 0, coded * math.log(10), np.log(np.abs(coded))) - math.log(2) * (
        reading != "whole"
    )
    if uses_logarithms:
        return np.asarray(-np.log1p(-np.exp(logs)) if reading == "opposite" else -logs)[None]
    return np.asarray(
        ndtri_exp(np.minimum(logs, math.log(NEARLY_ONE))) * (1 if reading == "opposite" else -1)
    )[None]


@lru_cache(maxsize=2**16)
def _score(uses_logarithms: bool, reading: Reading, coded: float) -> Ends:
    """A negative number is the log10 of its p-value. Any other is the p-value, as the float that it is."""
    if reading == "whole" and not uses_logarithms:
        coded = min(coded, NEARLY_ONE)
    log = (coded * arb.const_log10() if coded < 0 else arb(coded).log()) - arb.const_log2() * int(
        reading != "whole"
    )
    if uses_logarithms:
        return ends_of(-(-log.exp()).log1p() if reading == "opposite" else -log)
    return ends_of(_z(log) * (-1 if reading == "opposite" else 1))


def _z(log: arb) -> arb:
    """The z whose upper tail has this logarithm. Where the inverse gives up, it is within 1 below a root."""
    if log < -1e15:
        return (-2 * log).sqrt() - arb(0).union(arb(1))
    return (2 * log.exp()).erfcinv() * arb(2).sqrt()


def _of_cells(received: Received, site_map: SiteMap, cells: Ints) -> Floats:
    table = _cell_scores(
        site_map.edges, received.settings.is_mirrored, received.uses_logarithms, received.end
    )
    return table[:, cells]


@lru_cache(maxsize=2**10)
def _cell_scores(stored: tuple[float, ...], is_mirrored: bool, uses_logarithms: bool, end: str) -> Floats:
    """The score of a gap, and then of this end of each cell. Sites cut negative z by the edges of positive z."""
    edges = [fmpq(*edge.as_integer_ratio()) for edge in stored]
    if is_mirrored:
        edges = [edge if 2 * edge <= 1 else 1 - other for edge, other in zip(edges, edges[::-1], strict=True)]
    scores = [_score(uses_logarithms, "whole", 1.0)]
    for low, high in pairwise([fmpq(0), *edges, fmpq(1)]):
        pvalue = {"best": low, "middle": (low + high) / 2, "worst": high}[end]
        if pvalue == 0:
            scores.append((math.inf, math.inf))
        elif uses_logarithms:
            scores.append(ends_of(-arb(pvalue).log()))
        elif is_mirrored and pvalue == 1:
            scores.append((-math.inf, -math.inf))
        else:
            cap = fmpq(1) if is_mirrored else fmpq(*NEARLY_ONE.as_integer_ratio())
            scores.append(ends_of(_z(arb(min(pvalue, cap)).log())))
    return np.array(scores).T


def statistics(received: Received, test: Test, side: str | None) -> Floats:
    """Every hypothesis's statistic, as a results file gives it, in ordinary floats."""
    rows = np.arange(received.size)
    total = whole_sums(received, test.settings, side, rows) * test.settings.unit
    total += real_sums(received, side, rows, None)[0]
    for report, site_map in zip(received.first, test.settings.maps_by_site(), strict=True):
        if site_map.weight is not None and test.settings.statistic == "likelihood-ratio":
            total -= received.counted(report, rows) * site_map.weight**2 / 2
    return total
