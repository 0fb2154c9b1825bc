"""The corrections that go by the ranks of the p-values: in one step, stepping down, or stepping up."""

from bisect import bisect_left

import numpy as np

from fedfwer.calibrated.ranks import harmonic, hommel, in_order, scaled
from fedfwer.procedure.corrections.base import SIMES, Cutoff, RankCorrection
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.numbers import exact, float_below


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


class _StepUp(RankCorrection):
    """It finds the largest p-value within its level, and rejects that with all smaller ones."""

    steps_up = True

    def adjust(self, pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
        def step_up(ordered: Floats, repeats: Ints) -> Floats:
            top, bottom = self.shares(np.cumsum(repeats), size)
            return np.minimum.accumulate(scaled(ordered, bottom, top, alpha)[::-1])[::-1]

        return in_order(pvalues, counts, step_up)


class Hochberg(_StepUp):
    dependence = (SIMES,)

    def cutoff(self, pvalues: Floats, rejected: Bools, size: int, alpha: float) -> Cutoff:
        return Cutoff.dividing(alpha, size - max(int(rejected.sum()), 1) + 1)


class BenjaminiHochberg(_StepUp):
    controls_fwer = False
    holds_for_subsets = False
    dependence = ("the hypotheses are independent or positively dependent (PRDS)",)

    def shares(self, ranks: Ints, size: int) -> tuple[Ints | float, Ints | float]:
        return ranks, size

    def cutoff(self, pvalues: Floats, rejected: Bools, size: int, alpha: float) -> Cutoff:
        last = max(int(rejected.sum()), 1)
        return Cutoff(float_below(exact(alpha) * self.share_at(last, size)), f"alpha * {last:,} / {size:,}")


class BenjaminiYekutieli(_StepUp):
    controls_fwer = False

    def shares(self, ranks: Ints, size: int) -> tuple[Ints | float, Ints | float]:
        return ranks, size * harmonic(size)

    def cutoff(self, pvalues: Floats, rejected: Bools, size: int, alpha: float) -> Cutoff:
        last = max(int(rejected.sum()), 1)
        formula = f"alpha * {last:,} / ({size:,} * {harmonic(size):.4g})"
        return Cutoff(float_below(exact(alpha) * self.share_at(last, size)), formula)


class Hommel(RankCorrection):
    """It rejects p <= alpha/h, where h is the most hypotheses that Simes' test leaves standing."""

    steps_up = True
    reads_kept_pvalues = True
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
