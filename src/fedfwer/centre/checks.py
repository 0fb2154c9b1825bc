"""The checks on the sites and on their gaps. They give warnings, and change no decision."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fedfwer.calibrated.null import ScoreTable
from fedfwer.centre.tally import Tally
from fedfwer.procedure.rules import OneRound, Procedure, Sum
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import halved, z_of
from fedfwer.study.report import Content, InCells
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.text import counted, listing

_MOST_ROWS = 2**15
_FEWEST_ROWS = 50
_PIECE = 256
_INFLATED = 1.1
_CROWDED, _LARGE = 0.7, 2.0
"""With more than this share beyond an edge, a factor above this one would rest on the few results that are left."""
_FAR = 1 / 3
"""A median p-value below this is a large inflation."""
_CORRELATED = 0.04
_SURE = 4.0
"""How many standard errors a check needs before it warns, for one site or one pair."""
_NORMAL = NormalDist()
_FINE = ReportMap.mirrored(_NORMAL.cdf(-0.135 * step) for step in range(1, 25))
"""The cells into which the checks sort a full report."""


class SiteChecks:
    """What the reports alone show about the sites: inflation, and two that agree or are opposed.

    Most hypotheses of a large family are true, so a site's cells should fall as the null says, and two sites' cells
    should be independent. Both checks read an evenly spaced sample of each report as it arrives.
    """

    def __init__(self, procedure: Procedure, size: int) -> None:
        self.inflation: dict[str, Inflation] = {}
        self._procedure, self._step = procedure, math.ceil(size / _MOST_ROWS)
        self._scores: dict[str, tuple[Floats, Floats]] = {}

    def add(self, site: str, content: Content) -> None:
        content = content.take(slice(None, None, self._step))
        is_folded = self._procedure.encoding.has_direction and content.signs is None
        median = None
        if isinstance(content, InCells):
            cells, sample = self._procedure.released[site], content.cells.astype(np.intp)
        else:
            cells, sample = _FINE, _FINE.cells(content.pvalues).astype(np.intp)
            median = None if is_folded else _median_in_full(content.pvalues)
        counts = np.bincount(sample, minlength=cells.n_cells + 1)[1:]
        self.inflation[site] = _inflation(cells, counts, median, is_folded=is_folded)
        if len(sample) >= _FEWEST_ROWS and len(self._procedure.released) > 1:
            self._scores[site] = _scores(cells, sample, content.signs, is_folded=is_folded)

    @cached_property
    def warnings(self) -> list[str]:
        """The warnings, which are read once every report has been added."""
        found = self._agreement_warnings()
        if inflated := [site for site in self._procedure.sites if self.inflation[site].is_sure]:
            sites = listing([f"{site}: {self.inflation[site]}" for site in inflated])
            remedy = " --genomic-control corrects the first, but removes signal in the second."
            remedy = "" if self._procedure.genomic_control else remedy
            found.append(
                f"The reports show inflation ({sites}): more small p-values than the null gives. The cause may be "
                f"confounding, which voids the guarantee, or widespread true effects.{remedy}"
            )
        return found

    def _agreement_warnings(self) -> list[str]:
        sites = [site for site in self._procedure.sites if site in self._scores]
        if len(sites) < 2:
            return []
        signed = _correlated_pairs({site: self._scores[site][0] for site in sites})
        agreeing, opposed = {pair: value for pair, value in signed.items() if value > 0}, {}
        if self._procedure.encoding.has_direction:
            opposed = {pair: value for pair, value in signed.items() if value < 0}
            # The sizes of opposed z scores correlate too, which is no agreement.
            in_size = _correlated_pairs({site: self._scores[site][1] for site in sites})
            agreeing = {
                pair: value for pair, value in in_size.items() if value > 0 and pair not in opposed
            } | agreeing
        found = []
        if opposed:
            found.append(
                f"The signs of some sites are opposed, with these correlations: {_pairs_text(opposed)}. One site of "
                "each pair may count the other allele, or code the outcome or the contrast the other way round, so "
                "that shared effects cancel. Have the sites check that, and report again with the right "
                "--effect-allele-column or with the effects negated. If the codings are right, either the effects "
                "truly differ, or the sites share samples in opposite roles, and that would void the guarantee."
            )
        if agreeing:
            found.append(
                "Some sites agree far more than independent ones would, with these correlations: "
                f"{_pairs_text(agreeing)}. The cause may be overlap of their samples, which voids the guarantee, or "
                "widespread shared effects: real expression studies correlate at 0.1 to 0.5."
            )
        return found


def _correlated_pairs(scores: Mapping[str, Floats]) -> dict[tuple[str, str], float]:
    """Return the correlation of each two sites whose scores are surely not independent, in either sense."""
    sites = list(scores)
    needed = max(_SURE, -_NORMAL.inv_cdf(1e-4 / len(sites) ** 2))
    correlation, counts = _correlations(np.array(list(scores.values())))
    size = np.abs(correlation)
    is_far = (size > _CORRELATED) & (size * np.sqrt(counts) > needed) & (counts >= _FEWEST_ROWS)
    return {(sites[a], sites[b]): correlation[a, b] for a, b in np.argwhere(np.triu(is_far, 1)).tolist()}


def _pairs_text(pairs: Mapping[tuple[str, str], float]) -> str:
    strongest_first = sorted(pairs, key=lambda pair: -abs(pairs[pair]))
    return listing([f"{a} and {b} ({pairs[a, b]:.2f})" for a, b in strongest_first])


class Inflation(NamedTuple):
    """A site's median chi-square over the null's, whether it is surely too large, and whether it is a lower bound."""

    factor: float | None
    is_sure: bool = False
    is_bound: bool = False

    def __str__(self) -> str:
        return f"at least {self.factor:.2f}" if self.is_bound else f"{self.factor:.2f}"


def _inflation(cells: ReportMap, counts: Ints, median: float | None, *, is_folded: bool) -> Inflation:
    """Return the factor on the chi-squares that explains the share beyond the edge nearest the null's median.

    If most of them are beyond that edge, the share says little, and their own median gives the factor. `median` is
    that of |z|, if the report is in full. `is_folded` says that the edges are on one-sided p-values.
    """
    total, edges = int(counts.sum()), np.array(cells.edges)
    if total < 10:
        return Inflation(None)
    shares = np.cumsum(counts)[:-1] / total
    n_effective = total
    if is_folded and cells.is_mirrored:
        edges, shares = 2 * edges, shares + 1 - shares[::-1]
    elif is_folded:
        edges, shares = 2 * np.minimum(edges, 1 - edges), 2 * np.where(edges < 0.5, shares, 1 - shares)
        n_effective = total // 3
    edges, shares = edges[edges < 1], shares[edges < 1]
    usable = np.flatnonzero((shares > 0) & ((shares < 1) | (edges < _CROWDED)))
    is_lopsided = shares > 1 + _SURE / math.sqrt(total)  # One tail, which was doubled, holds most of them.
    if (is_lopsided & (edges < _FAR)).any():
        usable = np.flatnonzero(is_lopsided)
    if not len(usable):
        return Inflation(None)
    at = usable[np.argmin(np.abs(edges[usable] - 0.5))]
    factor = (_z_of(edges[at]) / _z_of(shares[at])) ** 2 if shares[at] < 1 else math.inf
    expected = n_effective * edges[at]
    is_excess = n_effective * shares[at] - expected > _SURE * math.sqrt(expected * (1 - edges[at])) + 5
    is_sure = bool(is_excess and factor > _INFLATED and total >= 4 * _FEWEST_ROWS)
    is_bound = False
    if shares[at] > _CROWDED and factor > _LARGE:
        if is_lopsided.any():  # That tail alone, without the other, gives a lower bound.
            median, is_bound = max(_median_in_cells(edges, shares / 2)[0], _z_of(0.5)), True
        elif median is None:
            median, is_bound = _median_in_cells(edges, shares)
        factor = (median / _z_of(0.5)) ** 2
    return Inflation(round(factor, 4), is_sure, is_bound)


def _z_of(two_sided: float) -> float:
    return -_NORMAL.inv_cdf(two_sided / 2)


def _median_in_full(pvalues: Floats) -> float | None:
    """Return the median |z| of coded two-sided p-values."""
    known = np.sort(pvalues[~np.isnan(pvalues)])
    return float(z_of(halved(known[[len(known) // 2]]))[0]) if len(known) else None


def _median_in_cells(edges: Floats, shares: Floats) -> tuple[float, bool]:
    """Return the median |z|, from the shares beyond these two-sided edges, and whether it is only a lower bound.

    Between two edges it is interpolated on the scale that is exact for normal z scores. Beyond the last, nothing shows
    how far it lies.
    """
    order = np.argsort(edges)
    beyond = np.minimum(np.maximum.accumulate(shares[order]), 1.0)
    observed = [_z_of(max(share, 1e-9)) for share in beyond[::-1].tolist()]
    at_edges = [_z_of(edge) for edge in edges[order][::-1].tolist()]
    return float(np.interp(_z_of(0.5), [0.0, *observed], [0.0, *at_edges])), bool(beyond[0] > 0.5)


def _scores(cells: ReportMap, sample: Ints, signs: Ints | None, *, is_folded: bool) -> tuple[Floats, Floats]:
    """Return each cell's mean z, with its sign where there is one and then without, and NaN for a gap."""
    edges = np.array(cells.edges)
    z = np.append(np.nan, np.clip(_mean_z(edges, cells.widths), -2.5, 2.5)).astype(np.float32)[sample]
    if signs is not None:
        return signs * (np.maximum(z, -1.5) + np.float32(1.5)), z
    return z, np.abs(z) if is_folded else z


def _mean_z(edges: Floats, widths: Floats) -> Floats:
    density = [_NORMAL.pdf(_NORMAL.inv_cdf(edge)) for edge in edges.tolist()]
    return np.diff(density, prepend=0.0, append=0.0) / widths


def _correlations(scores: Floats) -> tuple[Floats, Floats]:
    """Return each two sites' correlation on the hypotheses that both reported, and how many those are."""
    present = ~np.isnan(scores)
    scores, known = np.where(present, scores, 0), present.astype(np.float32)
    counts = _products(known, known)
    means = _products(scores, known) / np.maximum(counts, 1)
    variances = _products(np.square(scores), known) / np.maximum(counts, 1) - means**2
    covariances = _products(scores, scores) / np.maximum(counts, 1) - means * means.T
    spreads = np.sqrt(np.maximum(variances * variances.T, 0))
    return np.where(spreads > 1e-4, covariances / np.maximum(spreads, 1e-4), 0), counts


def _products(left: Floats, right: Floats) -> Floats:
    """Return `left @ right.T`. For few sites BLAS's threads cost more than they save, so it gets small pieces."""
    if len(left) > 32:
        return left @ right.T
    whole = left.shape[1] // _PIECE * _PIECE
    ours, theirs = (each[:, :whole].reshape(len(each), -1, _PIECE) for each in (left, right))
    pieces = ours.transpose(1, 0, 2) @ theirs.transpose(1, 2, 0)
    return np.asarray(pieces.sum(axis=0) + left[:, whole:] @ right[:, whole:].T)


def floor_warnings(procedure: OneRound, tally: Tally) -> list[str]:
    """Warn if one site's gap, or p-value of 1, can have hidden the other sites' evidence."""
    count = 0 if tally.at_floor is None else int(np.count_nonzero(tally.at_floor))
    if not count or procedure.is_one_pvalue:
        return []
    which, harm = (
        counted(count, "hypothesis has", "hypotheses have"),
        tally.sum.weighted[0].formula.floor_warning,
    )
    return [f"{which} a gap or a p-value of 1 in a full report. {harm}"]


def gap_warnings(procedure: OneRound, n_gaps: Ints | None, absent: Sequence[str]) -> list[str]:
    """Warn if hypotheses cannot be rejected for their gaps, even if those are at the sites that matter least."""
    if n_gaps is None or procedure.sums[0].weighted:
        return []
    fewest = max(_fewest_gaps(procedure, total, absent) for total in procedure.sums)
    count = int(np.count_nonzero((n_gaps >= fewest) & (n_gaps < len(procedure.sites))))
    if not (fewest and count):
        return []
    return [
        f"Gaps put {counted(count, 'hypothesis', 'hypotheses')} out of reach: without {counted(fewest, 'site')}, "
        "no evidence at the others can reach alpha/K. That such a hypothesis is not rejected says nothing."
    ]


def _fewest_gaps(procedure: OneRound, total: Sum, absent: Sequence[str]) -> int:
    """Return how many gaps keep this sum from its share of alpha/K."""
    are_left_out = procedure.leaves_gaps_out
    losses = {
        site: -math.log(_top_mass(table)) if are_left_out else table.scores[0] - table.scores[-1]
        for table in total.tables
        for site in table.sites
    }
    order = sorted(losses, key=lambda site: (site not in absent, losses[site]))
    lost = np.cumsum([0, *(losses[site] for site in order)])
    smallest = np.exp(lost - lost[-1]) if are_left_out else total.law.tails(total.top - lost)[0]
    return int(np.count_nonzero(smallest <= float(procedure.level) * total.share * (1 + 1e-9)))


def _top_mass(table: ScoreTable) -> float:
    """Return the null chance of a site's highest score, which several cells may have."""
    return (*table.cells.edges, 1.0)[table.scores.count(table.scores[0]) - 1]
