"""Corrections that find the largest p-value within its level, and reject it with all smaller ones."""

import numpy as np

from fedfwer.calibrated.ranks import harmonic, in_order, scaled
from fedfwer.procedure.corrections.base import SIMES, Cutoff, RankCorrection
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.numbers import exact, float_below


class _StepUp(RankCorrection):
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
