"""Hommel's correction. It rejects p <= alpha/h, where h is the most hypotheses that Simes' test leaves standing."""

from bisect import bisect_left

import numpy as np

from fedfwer.calibrated.ranks import hommel, scaled
from fedfwer.procedure.corrections.base import SIMES, Cutoff, RankCorrection
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.numbers import exact


class Hommel(RankCorrection):
    steps_up = True
    dependence = (SIMES,)

    def adjust(self, pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
        return hommel(pvalues, counts, size, alpha)

    def cutoff(self, pvalues: Floats, rejected: Bools, size: int, alpha: float) -> Cutoff:
        small = np.sort(pvalues[pvalues <= alpha])

        def simes_rejects_largest(count: int) -> bool:
            among = small[size - count :]
            return bool((scaled(among, count, np.arange(1, len(among) + 1), alpha) <= alpha).any())

        n_standing = bisect_left(range(1, size + 1), True, key=simes_rejects_largest)
        # The decisions settle round-off among collinear p-values conservatively, as if h were larger.
        least = exact(alpha) // exact(pvalues[~rejected].min(initial=1.0)) + 1
        return Cutoff.dividing(alpha, max(n_standing, least))

    def cutoffs_by_row(self, ordered: Floats, alpha: float) -> Floats:
        size = ordered.shape[1]
        ranks = np.arange(1, size + 1)
        standing = [np.where((ordered[:, -j:] > alpha * ranks[:j] / j).all(axis=1), j, 1) for j in ranks]
        return np.asarray(self.levels(ranks, size, alpha)[size - np.max(standing, axis=0)])
