"""Sum a policy's errors and discoveries over all profiles, or over all counts, in balls or in rationals.

A hypothesis falls in group g with probability q0[g] when true and q1[g] when false. Let t mark the false ones,
and put m[g] = q0[g] + q1[g] t. A profile is the sorted list of the K hypotheses' groups. Its polynomial is the
product of its m[g], times its number of orderings. The coefficient of t^f, over C(K, f), is the profile's
probability when f given hypotheses are false, because the policy treats all hypotheses alike.

Rejecting the first r of c hypotheses in one group, chosen at random, is an error unless all r are false. So of
m^c, the part m^c - (q1 t)^r m^(c - r) errs, and r q1 t m^(c - 1) counts the false hypotheses found.

Profiles are stored in the order of their last group, then of the one before. Those that end in exactly c
copies of group g therefore form one block, ordered as the profiles of K - c hypotheses in the groups before g.
The sum follows that recursion, and blocks with the same actions are summed once.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, groupby
from typing import Any, NamedTuple

from flint import fmpq

from fedfwer.support.progress import stage

Number = Any
"""An `arb` or an `fmpq`."""
Polynomial = Any
"""An `arb_poly` or an `fmpq_poly`, to match."""

_Block = tuple[int, ...]


class Rates(NamedTuple):
    """The FWER with 0 to K - 1 false hypotheses, and the power with 1 to K."""

    fwer: list[Number]
    power: list[Number]


class _Sums(NamedTuple):
    """Over a block of the first n positions: the errors and discoveries among them.

    `pending[l]` is the polynomial of the cases in which l > n hypotheses are to be rejected.
    """

    errors: Polynomial
    found: Polynomial
    pending: dict[int, Polynomial]


def rates_by_profile(
    polynomial: Callable[[list[Number]], Polynomial],
    null: Sequence[Number],
    alternative: Sequence[Number],
    weights: Sequence[fmpq],
    rules: Sequence[bytes],
    size: int,
) -> Rates:
    """Return the rates of the policy that, with probability `weights[r]`, rejects `rules[r][i]` at profile i."""
    numbers: dict[tuple[int, ...], int] = {}
    block = tuple(numbers.setdefault(actions, len(numbers)) for actions in zip(*rules, strict=True))
    chances = [_chances(actions, weights) for actions in numbers]
    summer = _Summer(polynomial, null, alternative, chances)
    with stage("Summing over profiles", len(block)) as advance:
        errors, found, _ = summer.sum_block(size, len(null), block, advance) if block else summer.nothing()
    return _rates_from(errors, found, size)


def _rates_from(errors: Polynomial, found: Polynomial, size: int) -> Rates:
    """Read the rates from the polynomials of all the cases that err, and of all the discoveries."""
    return Rates(
        [errors[n_false] / math.comb(size, n_false) for n_false in range(size)],
        [found[n_false] / (n_false * math.comb(size, n_false)) for n_false in range(1, size + 1)],
    )


def _chances(actions: Sequence[int], weights: Sequence[fmpq]) -> dict[int, fmpq]:
    """Return the probability of each positive number of rejections."""
    chances: dict[int, fmpq] = {}
    for action, weight in zip(actions, weights, strict=True):
        if action:
            chances[action] = chances.get(action, fmpq(0)) + weight
    return chances


class _Summer:
    def __init__(
        self,
        polynomial: Callable[[list[Number]], Polynomial],
        null: Sequence[Number],
        alternative: Sequence[Number],
        chances: Sequence[dict[int, fmpq]],
    ) -> None:
        self._polynomial, self._chances = polynomial, chances
        self._before = [list(accumulate(masses, initial=fmpq(0))) for masses in (null, alternative)]
        self._remembered = lru_cache(maxsize=2**16)(self.sum_block)
        self._run = lru_cache(maxsize=2**16)(self._run_of)

    def nothing(self) -> _Sums:
        return _Sums(self._polynomial([]), self._polynomial([]), {})

    def sum_block(
        self, size: int, n_groups: int, block: _Block, advance: Callable[[float], None] | None = None
    ) -> _Sums:
        """Sum over the profiles of `size` hypotheses in the first `n_groups` groups."""
        errors, found, pending = self.nothing()
        if size == 0:
            pending = {
                action: self._polynomial([chance]) for action, chance in self._chances[block[0]].items()
            }
            return _Sums(errors, found, pending)
        for first, stop, copies, inner, n_profiles in _pieces(size, n_groups, block):
            n_earlier = size - copies
            earlier = self._remembered(n_earlier, first if n_earlier else 0, inner)
            orderings = math.comb(size, copies)
            whole = self._run(first, stop, copies, 0)[0] * orderings
            errors += earlier.errors * whole
            found += earlier.found * whole
            for action, cases in earlier.pending.items():
                _, erring, finding = self._run(first, stop, copies, min(action - n_earlier, copies))
                all_false = cases[n_earlier] * orderings
                errors += (erring * all_false).left_shift(n_earlier)
                found += cases * finding * orderings
                if action > size:
                    pending[action] = cases * whole + pending.get(action, 0)
            if advance is not None:
                advance(n_profiles)
        return _Sums(errors, found, pending)

    def _run_of(
        self, first: int, stop: int, copies: int, n_rejected: int
    ) -> tuple[Polynomial, Polynomial, Polynomial]:
        """Return, for `copies` hypotheses in these groups, all the cases, those that err, and the discoveries."""
        null, alternative = (before[stop] - before[first] for before in self._before)
        either, false = self._polynomial([null, alternative]), self._polynomial([0, alternative])
        whole = either**copies
        clean = false**n_rejected * either ** (copies - n_rejected)
        return whole, whole - clean, false * either ** (copies - 1) * n_rejected


def _pieces(size: int, n_groups: int, block: _Block) -> Iterator[tuple[int, int, int, _Block, int]]:
    """Split a block by how its profiles end.

    Each piece has the range of the last group, its number of copies, the block of the positions before them,
    and its number of profiles. With one position, neighbouring groups with the same actions count as one.
    """
    start = 0
    if size == 1:
        for actions, run in groupby(block):
            length = len(list(run))
            yield start, start + length, 1, (actions,), length
            start += length
        return
    for group in range(n_groups):
        for copies in range(1 if group else size, size + 1):
            length = math.comb(group + size - copies - 1, size - copies) if group else 1
            yield group, group + 1, copies, block[start : start + length], length
            start += length


def rates_by_count(
    polynomial: Callable[[list[Number]], Polynomial],
    null: Sequence[Number],
    alternative: Sequence[Number],
    screen: int,
    chances: Sequence[Mapping[int, fmpq]],
) -> Rates:
    """Return the rates of the policy that rejects the first c groups with probability `chances[n][c]`.

    Here n counts the hypotheses in the first `screen` groups, and so there are K + 1 mappings. One hypothesis passes
    that screen with the polynomial P = p0 + p1 t, and fails it with F = f0 + f1 t. So the cases in which n of the K
    pass add up to C(K, n) P^n F^(K - n).

    A cutoff makes no error when no true hypothesis lies in the groups that it rejects. Those cases have the same
    polynomial, with the null mass of these groups taken out of P and of F. The errors are the difference.
    """
    size, n_groups = len(chances) - 1, len(null)
    (p0, f0), (p1, f1) = (_split(masses, screen) for masses in (null, alternative))
    passes, fails = polynomial([p0[n_groups], p1[n_groups]]), polynomial([f0[n_groups], f1[n_groups]])
    by_cutoff: dict[int, dict[int, fmpq]] = defaultdict(dict)
    # A rejected false hypothesis has passed or failed. Either way, `others` is by the count among the rest.
    others: dict[int, Number] = defaultdict(fmpq)
    for count, lottery in enumerate(chances):
        for cutoff, chance in lottery.items():
            by_cutoff[cutoff][count] = chance
            others[count - 1] += p1[cutoff] * chance
            others[count] += f1[cutoff] * chance
    errors = polynomial([])
    with stage("Summing over counts", len(by_cutoff)) as advance:
        for cutoff, weights in by_cutoff.items():
            clean = passes - polynomial([p0[cutoff]]), fails - polynomial([f0[cutoff]])
            errors += _cases(passes, fails, size, weights) - _cases(*clean, size, weights)
            advance(1)
    found = _cases(passes, fails, size - 1, {n: others[n] for n in range(size)}) * polynomial([0, size])
    return _rates_from(errors, found, size)


def _split(masses: Sequence[Number], screen: int) -> tuple[list[Number], list[Number]]:
    """Return, for each cutoff, the mass that it rejects among the groups that pass, and among those that fail."""
    nothing = [fmpq(0)] * len(masses)
    sides = [*masses[:screen], *nothing[screen:]], [*nothing[:screen], *masses[screen:]]
    passing, failing = (list(accumulate(side, initial=fmpq(0))) for side in sides)
    return passing, failing


def _cases(passes: Polynomial, fails: Polynomial, size: int, weights: Mapping[int, Number]) -> Polynomial:
    """Return the sum over n of weights[n] C(size, n) passes^n fails^(size - n), by Horner's scheme."""
    lowest, highest = min(weights), max(weights)
    total, failing = passes * 0, fails**0
    for count in range(highest, lowest - 1, -1):
        total *= passes
        if count in weights:
            total += failing * (weights[count] * math.comb(size, count))
        failing *= fails
    return total * passes**lowest * fails ** (size - highest)
