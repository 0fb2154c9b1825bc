"""The corrections of an analysis plan, which give each hypothesis a share of alpha of its own.

All four are procedures of Bretz, Maurer, Brannath and Posch (2009). A hypothesis is rejected if its p-value is within
its share, which then passes to others along a graph. Shares only grow and never add up to more than 1, so the first
false rejection needs a true hypothesis to pass the share that it has once every false one is gone. That has a chance of
at most alpha, under any dependence.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from fedfwer.procedure.corrections.base import Traits
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.numbers import exact, float_above

Shares = Sequence[Fraction]


class Step(NamedTuple):
    """One hypothesis's test at its `share` of alpha, and how much of alpha its rejection passes to which others."""

    place: int
    share: Fraction
    adjusted: float
    passed: dict[int, Fraction]


class Confirmatory(Traits, ABC):
    """Its arrays follow the family, all of which is listed."""

    name: str
    first_format = 3
    treats_hypotheses_alike = False
    on_evalues: ClassVar[bool] = False
    assumptions: ClassVar[tuple[str, ...]] = ()

    @property
    def label(self) -> str:
        return self.name

    @abstractmethod
    def adjust(self, pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
        """Return the adjusted p-values. No `counts` are given, since no two hypotheses are alike."""

    @abstractmethod
    def shares_after(self, rejected: Bools) -> Floats:
        """Return, for each row of rejections, the share of each hypothesis that is left. This serves forecasts."""

    @abstractmethod
    def as_graph(self) -> "Graph":
        """Return the same procedure as a graph, which suits a small family only."""

    @abstractmethod
    def first_shares(self) -> Floats:
        """Return the share at which each hypothesis is likely to be tested first, or 0 if it never is."""


@dataclass(frozen=True, eq=False)
class Graph(Confirmatory):
    """Each hypothesis starts with its weight, and row i of `transitions` says where its share goes."""

    weights: Shares
    transitions: Sequence[Shares]
    name = "graph"

    def steps(self, pvalues: Floats) -> Iterator[Step]:
        """Yield the tests in exact arithmetic, each of the hypothesis whose p-value is least beside its share."""
        shares, flows = (
            dict(enumerate(self.weights)),
            {i: dict(enumerate(row)) for i, row in enumerate(self.transitions)},
        )
        given, largest = [exact(each) for each in pvalues.tolist()], Fraction(0)
        while ratios := {place: given[place] / share for place, share in shares.items() if share}:
            place = min(ratios, key=ratios.__getitem__)
            largest, share, outflow = max(largest, ratios[place]), shares.pop(place), flows.pop(place)
            passed = {other: share * outflow[other] for other in shares if outflow[other]}
            yield Step(place, share, float_above(min(largest, Fraction(1))), passed)
            for other, row in flows.items():
                shares[other] += passed.get(other, 0)
                through, kept = row[place], 1 - row[place] * outflow[other]
                for target in shares if through else ():
                    row[target] = (
                        (row[target] + through * outflow[target]) / kept
                        if kept and target != other
                        else Fraction(0)
                    )

    def adjust(self, pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
        adjusted = np.ones(len(pvalues))
        for step in self.steps(pvalues):
            adjusted[step.place] = step.adjusted
        return adjusted

    def shares_after(self, rejected: Bools) -> Floats:
        """A share flows on through the rejected until it rests. A slight leak empties any loop that has no exit."""
        flows = rejected[:, :, None] * np.array(self.transitions, float) * (1 - 1e-13)
        system = np.eye(len(self.weights)) - flows.transpose(0, 2, 1)
        reached = np.linalg.solve(system, np.array(self.weights, float)[None, :, None])[:, :, 0]
        return np.where(rejected, 0.0, np.maximum(reached, 0.0))

    def as_graph(self) -> "Graph":
        return self

    def first_shares(self) -> Floats:
        first = np.zeros(len(self.weights))
        while (found := np.where(first > 0, 0.0, self.shares_after(first[None] > 0)[0].round(11))).any():
            first += found
        return first


@dataclass(frozen=True, eq=False)
class FixedSequence(Confirmatory):
    """In the family's order, each at the whole level, until one is not rejected."""

    size: int
    name = "fixed-sequence"

    def adjust(self, pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
        return np.maximum.accumulate(pvalues)

    def shares_after(self, rejected: Bools) -> Floats:
        return np.asarray(~rejected & (np.cumsum(~rejected, axis=1) == 1), float)

    def as_graph(self) -> Graph:
        rows = [[Fraction(column == row) for column in range(self.size)] for row in range(self.size + 1)]
        return Graph(rows[0], rows[1:])

    def first_shares(self) -> Floats:
        return np.ones(self.size)


@dataclass(frozen=True, eq=False)
class WeightedBonferroni(Confirmatory):
    """Each hypothesis has its weight over the sum of them all, and passes nothing on."""

    weights: Floats
    name = "bonferroni"

    @property
    def label(self) -> str:
        return f"weighted {self.name}"

    def adjust(self, pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            adjusted = np.where(self.weights > 0, pvalues / self.weights * self.weights.sum(), 1.0)
        for at in _near(adjusted, alpha):
            adjusted[at] = float_above(exact(pvalues[at]) / exact(self.weights[at]) * self._total)
        return np.minimum(adjusted, 1.0)

    @cached_property
    def _total(self) -> Fraction:
        return _exact_sum(self.weights)

    def shares_after(self, rejected: Bools) -> Floats:
        return np.where(rejected, 0.0, self.first_shares())

    def as_graph(self) -> Graph:
        shares = [exact(each) / self._total for each in self.weights.tolist()]
        return Graph(shares, [self._passed_on(shares, row) for row in range(len(shares))])

    def _passed_on(self, shares: Shares, row: int) -> Shares:
        return [Fraction(0)] * len(shares)

    def first_shares(self) -> Floats:
        return np.asarray(self.weights / self.weights.sum())


class WeightedHolm(WeightedBonferroni):
    """Each hypothesis has its weight over the sum of those that are left (Holm 1979)."""

    name = "holm"

    def adjust(self, pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
        """Step down in the order of p over the weight. Once that reaches 1 the rest do too, and need no sort."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(self.weights > 0, pvalues / self.weights, np.inf)
        is_small = ratios * self.weights.sum() < 2.5
        if self.weights[~is_small].sum() < self.weights.sum() / 2:
            is_small = np.isfinite(ratios)
        rows = np.flatnonzero(is_small)
        rows = rows[np.argsort(ratios[rows], kind="stable")]
        steps = ratios[rows] * (np.cumsum(self.weights[rows][::-1])[::-1] + self.weights[~is_small].sum())
        for at in _near(steps, alpha):
            left = self._total - _exact_sum(self.weights[rows[:at]])
            steps[at] = float_above(exact(pvalues[rows[at]]) / exact(self.weights[rows[at]]) * left)
        adjusted = np.ones(len(pvalues))
        adjusted[rows] = np.minimum(np.maximum.accumulate(steps), 1.0)
        return adjusted

    def shares_after(self, rejected: Bools) -> Floats:
        left = np.where(rejected, 0.0, self.weights)
        return np.asarray(left / np.maximum(left.sum(axis=1, keepdims=True), np.finfo(float).tiny))

    def _passed_on(self, shares: Shares, row: int) -> Shares:
        return [
            Fraction(0) if at == row or not each else each / (1 - shares[row])
            for at, each in enumerate(shares)
        ]


def usual_share(correction: object, size: int) -> Fraction:
    """Return the mean share of alpha at which the hypotheses are first tested."""
    if not isinstance(correction, Graph | FixedSequence):
        return Fraction(1, size)
    return Fraction(correction.first_shares().mean()).limit_denominator(10**6) or Fraction(1, 10**6)


def _near(adjusted: Floats, alpha: float) -> list[int]:
    """Return where the round-off of a sum of this many weights could put a value on the wrong side of alpha."""
    return np.flatnonzero(np.abs(adjusted - alpha) <= alpha * (len(adjusted) + 100) * 2.0**-52).tolist()


def _exact_sum(weights: Floats) -> Fraction:
    values, counts = np.unique(weights, return_counts=True)
    return sum(
        (exact(value) * count for value, count in zip(values.tolist(), counts.tolist(), strict=True)),
        Fraction(0),
    )
