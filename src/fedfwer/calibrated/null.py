"""The exact null tail of a sum of integer scores, rounded upwards.

A p-value is the null probability of the observed sum or a larger one, with all the mass of its atom. Small
problems are summed in fractions, so a tail that equals the level is seen to. Larger ones are summed in
floats, and raised by a bound on the round-off: one unit for each operation that a term passes through.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from fedfwer.calibrated import sums
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.numbers import float_above, float_below

SMALLEST_PVALUE = 5e-324
_ROUND_OFF = 2.0**-52
_BUCKET_BITS = 20


class Scored(NamedTuple):
    """`repeats` sites that share a map and its integer scores."""

    cells: ReportMap
    scores: tuple[int, ...]
    repeats: int


class ScoreTable(NamedTuple):
    """Sites that share `cells`, and a whole score for each.

    If `is_cut_at_centre`, they send full reports, which the centre sorts into these cells. `probabilities` are those
    of the cells under an alternative, where one is needed.
    """

    sites: tuple[str, ...]
    cells: ReportMap
    scores: tuple[int, ...]
    is_cut_at_centre: bool = False
    probabilities: tuple[float, ...] = ()

    def scored(self, repeats: int | None = None) -> Scored:
        """Return what the null law needs of so many of these sites, or by default of all."""
        return Scored(self.cells, self.scores, len(self.sites) if repeats is None else repeats)


def null_terms(scored: Sequence[Scored]) -> sums.Terms:
    return tuple(sums.Term(each.scores, tuple(each.cells.widths.tolist()), each.repeats) for each in scored)


@dataclass(frozen=True, eq=False)
class Null:
    """Increasing `atoms`, the tail at each, and its natural logarithm, which cannot underflow.

    Of atoms whose tails are equal in floats only the last is kept, so a sum can lie below the first.
    """

    atoms: Ints
    pvalues: Floats
    logs: Floats

    def locate(self, observed: Ints) -> Ints:
        """Return the row of each observed sum: that of the first atom at or above it."""
        if len(observed) < 2**15:
            return np.searchsorted(self.atoms, observed)
        shift, first_rows = self._buckets
        rows = np.empty(len(observed), np.int32)
        for start in range(0, len(observed), 2**16):
            block = np.maximum(observed[start : start + 2**16], self.atoms[0])
            found = first_rows.take((block - self.atoms[0]) >> shift)
            if shift:
                behind = np.flatnonzero(self.atoms.take(found) < block)
                found[behind] = np.searchsorted(self.atoms, block[behind])
            rows[start : start + 2**16] = found
        return rows

    @cached_property
    def _buckets(self) -> tuple[int, Ints]:
        """The first row in each of many equal ranges of sums; few ranges hold a second atom."""
        offsets = self.atoms - self.atoms[0]
        shift = max(0, int(offsets[-1]).bit_length() - _BUCKET_BITS)
        offsets >>= shift
        return shift, np.repeat(np.arange(len(offsets), dtype=np.int32), np.diff(offsets, prepend=-1))

    def cutoff(self, level: Fraction) -> int | None:
        """Return the smallest whole number whose tail is at most `level`, if a sum of scores can reach it."""
        row = self.first_within(level)
        return None if row == len(self.atoms) else int(self.atoms[row - 1]) + 1

    def spent(self, level: Fraction) -> float:
        """Return the largest tail that is at most `level`, which may be 0."""
        return float(np.append(self.pvalues, 0.0)[self.first_within(level)])

    def first_within(self, level: Fraction) -> int:
        """Return the first row whose tail is at most `level`, or the number of rows."""
        return int(np.searchsorted(-self.pvalues, -float_below(level)))


@lru_cache(maxsize=8)
def null_of(scored: tuple[Scored, ...]) -> Null:
    """Return the null distribution of these sites' sum of scores."""
    terms = null_terms(scored)
    exact = sums.exact_masses(terms, [each.cells.exact_widths for each in scored])
    if exact is not None:
        tails = list(accumulate(reversed(exact.values())))[::-1]
        logs = [_log(tail) for tail in tails]
        return Null(np.array(list(exact)), np.array([float_above(tail) for tail in tails]), np.array(logs))
    operations = 4 + sum(term.repeats * (len(term.scores) + 2) for term in terms)
    found = sums.enumerated_if_better(terms)
    if found is not None:
        return _from_enumerated(found, operations)
    logarithms = sums.can_underflow(terms)
    values, lattice = sums.slots(terms, tails=True, logarithms=logarithms), sums.lattice_of(terms)
    steps = np.flatnonzero(np.append(values[:-1] != values[1:], True))
    values, atoms = values[steps], lattice.start + lattice.step * steps
    if logarithms:
        values = np.maximum.accumulate(values[::-1])[::-1]
        values = values + _ROUND_OFF * operations * (1 + np.abs(values))
        return _capped(atoms, np.exp(values), values)
    values *= 1 + _ROUND_OFF * operations
    return _capped(atoms, values, np.log(values))


def _log(value: Fraction) -> float:
    return math.log(value) if value > 1e-300 else math.log(value.numerator) - math.log(value.denominator)


def _from_enumerated(found: sums.Enumerated, operations: int) -> Null:
    """Add the masses from the top, changing scale whenever the running sum has grown by 2^512."""
    mantissas, exponents = found.mantissas[::-1], found.exponents[::-1]
    scales = np.maximum.accumulate(exponents) // 512 * 512
    tails = np.ldexp(mantissas, exponents - scales)
    starts = [0, *(np.flatnonzero(np.diff(scales)) + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(tails)], strict=True):
        if start:
            tails[start] += np.ldexp(tails[start - 1], scales[start - 1] - scales[start])
        np.cumsum(tails[start:stop], out=tails[start:stop])
    tails *= 1 + _ROUND_OFF * (operations + np.arange(len(tails)))
    tails, carried = np.frexp(tails[::-1])
    scales = scales[::-1] + carried
    return _capped(found.atoms, np.ldexp(tails, scales), np.log(2 * tails) + (scales - 1) * math.log(2))


def _capped(atoms: Ints, pvalues: Floats, logs: Floats) -> Null:
    return Null(atoms, representable(pvalues), np.minimum(logs, 0.0))


def representable(pvalues: Floats) -> Floats:
    """Return p-values of at most 1, raised by the last place where floats are too sparse to round relatively."""
    raised: Floats = np.minimum(pvalues, 1.0)
    raised[raised < 3e-308] += SMALLEST_PVALUE
    return raised
