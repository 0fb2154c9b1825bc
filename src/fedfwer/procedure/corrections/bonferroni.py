"""Bonferroni's correction and Holm's steps down from it, which hold under any dependence."""

import numpy as np

from fedfwer.calibrated.ranks import in_order, scaled
from fedfwer.procedure.corrections.base import Cutoff, RankCorrection
from fedfwer.support.arrays import Bools, Floats, Ints


class Bonferroni(RankCorrection):
    def adjust(self, pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
        return np.minimum(scaled(pvalues, size, 1, alpha), 1.0)

    def cutoff(self, pvalues: Floats, rejected: Bools, size: int, alpha: float) -> Cutoff:
        return Cutoff.dividing(alpha, size)

    def shares(self, ranks: Ints, size: int) -> tuple[Ints | float, Ints | float]:
        return 1, size


class Holm(RankCorrection):
    def adjust(self, pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
        def step_down(ordered: Floats, repeats: Ints) -> Floats:
            n_left = size - np.cumsum(repeats) + repeats
            return np.maximum.accumulate(scaled(ordered, n_left, 1, alpha))

        # Anything above 1 / (hypotheses left) is adjusted to 1, so most of a family needs no sort.
        has_few_small = counts is None and 2 * np.count_nonzero(pvalues < 2.5 / size) <= size
        return in_order(pvalues, counts, step_down, ceiling=2.5 / size if has_few_small else 1.0)

    def cutoff(self, pvalues: Floats, rejected: Bools, size: int, alpha: float) -> Cutoff:
        return Cutoff.dividing(alpha, size - int(rejected.sum()))
