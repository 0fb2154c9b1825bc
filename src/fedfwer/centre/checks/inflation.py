"""A site's genomic inflation factor, from the counts of its cells."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import halved, z_of
from fedfwer.support.arrays import Floats, Ints

_FEWEST_ROWS = 200
_INFLATED = 1.1
_CROWDED, _LARGE = 0.7, 2.0
"""With more than this share beyond an edge, a factor above this one would rest on the few results that are left."""
_FAR = 1 / 3
"""A median p-value below this is a large inflation."""
SURE = 4.0
"""How many standard errors a check needs before it warns, for one site or one pair."""
_NORMAL = NormalDist()


class Inflation(NamedTuple):
    """A site's median chi-square over the null's, whether it is surely too large, and whether it is a lower bound."""

    factor: float | None
    is_sure: bool = False
    is_bound: bool = False

    def __str__(self) -> str:
        return f"at least {self.factor:.2f}" if self.is_bound else f"{self.factor:.2f}"


def inflation_of(cells: ReportMap, counts: Ints, median: float | None, *, is_folded: bool) -> Inflation:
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
    is_lopsided = shares > 1 + SURE / math.sqrt(total)  # One tail, which was doubled, holds most of them.
    if (is_lopsided & (edges < _FAR)).any():
        usable = np.flatnonzero(is_lopsided)
    if not len(usable):
        return Inflation(None)
    at = usable[np.argmin(np.abs(edges[usable] - 0.5))]
    factor = (_z_of(edges[at]) / _z_of(shares[at])) ** 2 if shares[at] < 1 else math.inf
    expected = n_effective * edges[at]
    is_excess = n_effective * shares[at] - expected > SURE * math.sqrt(expected * (1 - edges[at])) + 5
    is_sure = bool(is_excess and factor > _INFLATED and total >= _FEWEST_ROWS)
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


def median_in_full(pvalues: Floats) -> float | None:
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
