"""Simultaneous lower bounds on the number of sites with an effect.

The bound is the largest l such that (S - j + 1) p_(j) <= alpha/K for every j up to l: Bonferroni's partial
conjunction with the prefix maximum, as in the FeTS supplement of Dubey and Huo (2026). A cell stands for its
upper edge and a gap for 1. Only p-values of at most alpha/K can count, so only those are kept.

Under `either` a site's p-value is its two-sided one, so an effect of either sign counts.
"""

from fractions import Fraction

import numpy as np

from fedfwer.calibrated.ranks import scaled
from fedfwer.calibrated.sides import agreement
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.settings import Settings
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.numbers import float_above


class Replicability:
    def __init__(self, n_sites: int, n_hypotheses: int, alpha: float) -> None:
        self._n_sites, self._n_hypotheses, self._alpha = n_sites, n_hypotheses, alpha
        self._rows: list[Ints] = []
        self._pvalues: list[Floats] = []

    def add(self, implied: Floats) -> None:
        """Keep the small ones among the p-values that one site's report implies."""
        rows = np.flatnonzero(implied <= 1.01 * self._alpha / self._n_hypotheses)
        self._rows.append(rows)
        self._pvalues.append(implied[rows])

    def bounds(self, size: int) -> Ints:
        """The bound for each of `size` listed hypotheses."""
        rows, pvalues = np.concatenate(self._rows), np.concatenate(self._pvalues)
        order = np.lexsort((pvalues, rows))
        rows, pvalues = rows[order], pvalues[order]
        smaller = np.arange(len(rows)) - np.searchsorted(rows, rows)
        fails = scaled(pvalues, (self._n_sites - smaller) * self._n_hypotheses, 1, self._alpha) > self._alpha
        bounds = np.bincount(rows, minlength=size)
        np.minimum.at(bounds, rows[fails], smaller[fails])
        return bounds


def implied_pvalues(
    settings: Settings, cells: ReportMap, released: Ints | Floats, signs: Ints | None
) -> Floats:
    """The largest p-value of the study's own test that each entry of a report allows."""
    if cells.is_full:
        implied = np.maximum(released, 0.0)
    else:
        uppers = cells.upper_edges
        if settings.is_mirrored:
            uppers = tuple(min(2 * min(pair), Fraction(1)) for pair in zip(uppers, uppers[::-1], strict=True))
        implied = np.array([1.0, *map(float_above, uppers)])[np.asarray(released, np.intp)]
    if signs is None or settings.direction == "either":
        return implied
    return np.where(agreement(signs, settings.direction) > 0, implied, 1.0)
