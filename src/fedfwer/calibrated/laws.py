"""Null laws: from a sum of scores to its p-value, for one set of sites that reported.

Cells contribute a whole number of units to a sum. A full report that is scored by a formula contributes a real number.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedfwer.calibrated.null import Null, Scored, null_of, representable
from fedfwer.support.arrays import Floats, Ints

_SPECIAL_FUNCTION_ERROR = 1e-13
_MIXTURE_ERROR = 1e-10
_MIXTURE_WORK = 10**7
_MIXTURE_GRID = 256


class Reporting(NamedTuple):
    """The sites that reported: those whose cells are `scored` in this `unit`, and the `weights` of the others."""

    scored: tuple[Scored, ...]
    unit: float
    weights: tuple[float, ...]
    n_hypotheses: int

    @property
    def n_sites(self) -> int:
        return len(self.weights) + sum(each.repeats for each in self.scored)


class NullLaw(ABC):
    @abstractmethod
    def tails(self, whole: Ints, real: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the p-values and their natural logarithms, for whole sums and the real sums beside them."""


@dataclass(frozen=True, eq=False)
class CellLaw(NullLaw):
    """Every site has cells, so the tails are exact."""

    scored: tuple[Scored, ...]

    @cached_property
    def null(self) -> Null:
        return null_of(self.scored)

    def tails(self, whole: Ints, real: Floats | None = None) -> tuple[Floats, Floats]:
        rows = self.null.locate(whole)
        return self.null.pvalues[rows], self.null.logs[rows]


@dataclass(frozen=True, eq=False)
class FormulaLaw(NullLaw):
    """`formula` gives the logarithm of the tail at any value of the statistic."""

    formula: Callable[[Floats], Floats]
    reporting: Reporting

    def tails(self, whole: Ints, real: Floats | None = None) -> tuple[Floats, Floats]:
        logs = self.log_tail(whole * self.reporting.unit + (0.0 if real is None else real))
        return representable(np.exp(logs)), logs

    def log_tail(self, statistic: Floats) -> Floats:
        return raised(self.formula(statistic))

    def statistic_at(self, pvalue: float) -> float:
        """Return the smallest statistic with at most this p-value."""
        low, high, log = -1.0, 1.0, math.log(pvalue)
        while self.log_tail(np.array([low]))[0] <= log:
            low *= 4
        while self.log_tail(np.array([high]))[0] > log:
            high *= 4
        for _ in range(13):
            grid = np.linspace(low, high, 17)
            row = min(max(int(np.count_nonzero(self.log_tail(grid) > log)), 1), 16)
            low, high = grid[row - 1], grid[row]
        return float(high)


class MixedLaw(FormulaLaw):
    """Some sites have cells, and `formula` gives the tail of the others' sum."""

    def log_tail(self, statistic: Floats) -> Floats:
        """Average the formula's tail over the cells' atoms. In a large family the statistic is rounded down."""
        from scipy.special import logsumexp

        null = null_of(self.reporting.scored)
        atoms = null.atoms * self.reporting.unit
        if self.reporting.n_hypotheses * len(atoms) > _MIXTURE_WORK:
            statistic = np.floor(statistic * _MIXTURE_GRID) / _MIXTURE_GRID
        with np.errstate(divide="ignore"):
            log_masses = null.logs + np.log(-np.expm1(np.minimum(np.diff(null.logs, append=-np.inf), 0.0)))
        values, rows = np.unique(statistic, return_inverse=True)
        blocks = np.array_split(values, 1 + len(values) * len(atoms) // 2**20)
        logs = [logsumexp(self.formula(x[:, None] - atoms) + log_masses, axis=1) for x in blocks if len(x)]
        return raised(np.concatenate(logs)[rows] + _MIXTURE_ERROR)


def raised(logs: Floats) -> Floats:
    """Return log p-values from a special function, raised by more than its error."""
    return np.minimum(logs * (1 - 1e-15) + _SPECIAL_FUNCTION_ERROR, 0.0)


def on_two_grids(values: Floats, largest: float = 1.0) -> tuple[Floats, Floats]:
    """Split values over two fixed grids, on which sums are exact and so do not depend on their order.

    That holds for values up to about 2^11 times `largest`. The finer grid is 2^-82 times `largest`.
    """
    coarse_shift, fine_shift = 1.5 * 2.0**12 * largest, 1.5 * 2.0**-30 * largest
    coarse = (values + coarse_shift) - coarse_shift
    return coarse, ((values - coarse) + fine_shift) - fine_shift
