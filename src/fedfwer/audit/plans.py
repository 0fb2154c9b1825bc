"""What the corrections of an analysis plan reject, in rationals. Each hypothesis has a share of alpha of its own.

A hypothesis is rejected once its p-value is within its share, and a share of 0 rejects nothing. Shares only grow as
others are rejected, and never add up to more than 1. So each correction is monotone, rejects the same in whatever order
the hypotheses are tried, and keeps the FWER at most alpha (Bretz, Maurer, Brannath and Posch 2009).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import MAX_PREC, Decimal, localcontext
from functools import cached_property

import numpy as np
from flint import fmpq

from fedfwer.audit.corrections import Correction
from fedfwer.audit.exact import shortest_decimal
from fedfwer.support.arrays import Bools, Floats

_SCREEN = 1 + 1e-9
"""A test that fails in floats by this factor fails in rationals too."""


@dataclass(frozen=True, eq=False)
class Weighted(Correction):
    """Bonferroni's share is a weight over the sum of all the weights, and Holm's over the sum of those not rejected."""

    weights: Floats
    treats_hypotheses_alike = False

    def faults(self, size: int) -> list[str]:
        if len(self.weights) == size and (np.isfinite(self.weights) & (self.weights >= 0)).all():
            return []
        return ["some hypothesis has no weight, or a negative one"]

    @cached_property
    def _total(self) -> fmpq:
        return _exact_sum(self.weights)

    def rejected(self, pvalues: Floats, alpha: float, size: int) -> Bools:
        rejected, left = np.zeros(len(pvalues), np.bool_), self._total
        while (passing := self._passing(pvalues, alpha, left, ~rejected)).any():
            rejected |= passing
            if self.is_single_step:
                break
            left -= _exact_sum(self.weights[passing])
        return rejected

    def _passing(self, pvalues: Floats, alpha: float, total: fmpq, is_open: Bools) -> Bools:
        """Mark the open hypotheses whose p-value is at most alpha times their weight over this total."""
        weights, level = self.weights, shortest_decimal(alpha)
        passing = is_open & (weights > 0) & (pvalues * float(total) <= alpha * weights * _SCREEN)
        for row in np.flatnonzero(passing).tolist():
            passing[row] = shortest_decimal(pvalues[row]) * total <= level * shortest_decimal(weights[row])
        return passing


def _exact_sum(values: Floats) -> fmpq:
    """Add up the decimals that these floats print as."""
    distinct, counts = np.unique(values, return_counts=True)
    with localcontext(prec=MAX_PREC):
        terms = (Decimal(repr(each)) * n for each, n in zip(distinct.tolist(), counts.tolist(), strict=True))
        return fmpq(*sum(terms, Decimal(0)).as_integer_ratio())


class FixedSequence(Correction):
    """The first hypothesis that is not yet rejected has the whole of alpha."""

    treats_hypotheses_alike = False

    def rejected(self, pvalues: Floats, alpha: float, size: int) -> Bools:
        return np.logical_and.accumulate(pvalues <= alpha)


@dataclass(frozen=True, eq=False)
class Graph(Correction):
    """Each hypothesis starts with its weight. Its row of `transitions` says where a rejection sends its share."""

    weights: Sequence[fmpq]
    transitions: Sequence[Sequence[fmpq]]
    treats_hypotheses_alike = False

    def faults(self, size: int) -> list[str]:
        rows = [self.weights, *self.transitions]
        if {len(self.transitions), *map(len, rows)} != {size}:
            return ["the graph does not have a weight, a row and a column for each hypothesis"]
        if any(min(row) < 0 or sum(row, fmpq(0)) > 1 for row in rows):
            return ["the graph's weights, or the shares in a row, are negative or add up to more than 1"]
        if any(row[at] != 0 for at, row in enumerate(self.transitions)):
            return ["a hypothesis of the graph passes a share to itself"]
        return []

    def rejected(self, pvalues: Floats, alpha: float, size: int) -> Bools:
        needed = [shortest_decimal(each) / shortest_decimal(alpha) for each in pvalues.tolist()]
        graph, rejected = self, np.zeros(len(pvalues), np.bool_)
        while passing := [at for at, share in enumerate(graph.weights) if share > 0 and needed[at] <= share]:
            rejected[passing[0]] = True
            graph = graph.without(passing[0])
        return rejected

    def without(self, gone: int) -> "Graph":
        """Return the graph after a rejection. The hypothesis keeps its place, but has no share and receives none."""
        onward, places = self.transitions[gone], range(len(self.weights))

        def rerouted(source: int, target: int) -> fmpq:
            row = self.transitions[source]
            returning = row[gone] * onward[source]
            if gone in (source, target) or source == target or returning == 1:
                return fmpq(0)
            return (row[target] + row[gone] * onward[target]) / (1 - returning)

        weights = [
            fmpq(0) if at == gone else self.weights[at] + self.weights[gone] * onward[at] for at in places
        ]
        return Graph(weights, [[rerouted(source, target) for target in places] for source in places])
