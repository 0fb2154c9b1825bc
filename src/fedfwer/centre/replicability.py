"""Simultaneous lower bounds on the number of sites with an effect.

The bound is the largest l such that (S - j + 1) p_(j) <= alpha/K for every j up to l: Bonferroni's partial
conjunction with the prefix maximum, as in the FeTS supplement of Dubey and Huo (2026). A cell stands for its
upper edge and a gap for 1. Only p-values of at most alpha/K can count, so only those are kept.

Under `either` a site's p-value is its two-sided one, so an effect of either sign counts.
"""

import numpy as np

from fedfwer.calibrated.ranks import scaled
from fedfwer.support.arrays import Floats, Ints


class Replicability:
    def __init__(self, n_sites: int, n_hypotheses: int, alpha: float) -> None:
        self._n_sites, self._n_hypotheses, self._alpha = n_sites, n_hypotheses, alpha
        self._rows: list[Ints] = []
        self._pvalues: list[Floats] = []

    def add(self, pvalues: Floats) -> None:
        """Keep the small ones among the p-values that one site's report allows at most."""
        rows = np.flatnonzero(pvalues <= 1.01 * self._alpha / self._n_hypotheses)
        self._rows.append(rows)
        self._pvalues.append(pvalues[rows])

    def bounds(self, size: int) -> Ints:
        """Return the bound for each of `size` hypotheses."""
        rows, pvalues = np.concatenate(self._rows), np.concatenate(self._pvalues)
        order = np.lexsort((pvalues, rows))
        rows, pvalues = rows[order], pvalues[order]
        smaller = np.arange(len(rows)) - np.searchsorted(rows, rows)
        fails = scaled(pvalues, (self._n_sites - smaller) * self._n_hypotheses, 1, self._alpha) > self._alpha
        bounds = np.bincount(rows, minlength=size)
        np.minimum.at(bounds, rows[fails], smaller[fails])
        return bounds
