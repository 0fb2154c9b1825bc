"""The p-values of one test, and the least of several tests'."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.laws import on_two_grids, raised
from fedfwer.calibrated.null import representable
from fedfwer.procedure.statistics.base import Formula
from fedfwer.procedure.sums import Sum, Weighted
from fedfwer.study.pvalues import log_of
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.numbers import float_above


class Tails(NamedTuple):
    """One test's p-values and their natural logarithms. `is_bound` marks those that are only upper bounds."""

    statistic: Floats
    pvalues: Floats
    logs: Floats
    is_bound: Bools | None = None

    def over(self, share: Fraction) -> "Tails":
        """Return the p-values divided by a share of the level, rounded up.

        A p-value stands for the decimal that it prints as, so only a short one times a power of two is exact.
        """
        if share == 1:
            return self
        times = float_above(1 / share)
        is_exact = (self.pvalues.round(14) == self.pvalues) & (math.frexp(times)[0] == 0.5)
        pvalues = self.pvalues * np.where(is_exact, times, times * (1 + 2.0**-50))
        return self._replace(pvalues=pvalues, logs=self.logs + math.log(times))

    def capped(self) -> "Tails":
        return self._replace(pvalues=np.minimum(self.pvalues, 1.0), logs=np.minimum(self.logs, 0.0))


def as_they_are(statistic: Floats, pvalues: Floats) -> Tails:
    """Return the coded p-values of a study's only report as its tails."""
    coded = np.where(np.isnan(pvalues), 1.0, pvalues)
    logs = log_of(coded)
    return Tails(statistic, np.where(coded < 0, representable(np.exp(logs) * (1 + 1e-12)), coded), logs)


def formula_tails(total: Sum, statistic: Floats, gaps: Gaps, rows: Ints | slice = slice(None)) -> Tails:
    """Return these rows' tails, where a formula gives them from the number and the weights of the reporting sites."""
    assert isinstance(total.statistic, Formula)
    count = gaps.total(np.ones(len(total.groups)), rows).astype(np.int64)
    squares = np.array([each.weight**2 if isinstance(each, Weighted) else 1.0 for each in total.groups])
    coarse, fine = (gaps.total(each, rows) for each in on_two_grids(squares))
    logs = raised(
        total.statistic.log_tail(statistic, np.maximum(count, 1), np.where(count > 0, coarse + fine, 1.0))
    )
    logs[count == 0] = 0.0
    return Tails(statistic, representable(np.exp(logs)), logs)


def least_of(tails: Sequence[Tails], shares: Sequence[Fraction]) -> tuple[Tails, Ints | None]:
    """Return the least of the tests' p-values, each over its share, and whose it is. The union bound makes it valid."""
    if len(tails) == 1:
        return tails[0], None
    best, *others = (each.over(share) for each, share in zip(tails, shares, strict=True))
    winner = np.zeros(len(best.logs), np.uint8)
    for index, other in enumerate(others, 1):
        wins = is_stronger(other.logs, other.statistic, best.logs, best.statistic)
        winner[wins] = index
        is_bound = None
        if best.is_bound is not None and other.is_bound is not None:
            is_bound = np.where(wins, other.is_bound, best.is_bound)
        statistic = np.where(wins, other.statistic, best.statistic)
        best = Tails(
            statistic, np.minimum(other.pvalues, best.pvalues), np.minimum(other.logs, best.logs), is_bound
        )
    return best.capped(), winner


def is_stronger(logs: Floats, statistic: Floats, other_logs: Floats, other_statistic: Floats) -> Bools:
    """Return where a test has the smaller p-value, or an equal one and the larger statistic."""
    return np.asarray((logs < other_logs) | ((logs == other_logs) & (statistic > other_statistic)))
