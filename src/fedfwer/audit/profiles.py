"""Sum a policy's errors and discoveries over all profiles, in balls or in rationals.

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
from collections.abc import Callable, Iterator, Sequence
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


def rates_of(
    polynomial: Callable[[list[Number]], Polynomial],
    null: Sequence[Number],
    alternative: Sequence[Number],
    weights: Sequence[fmpq],
    rules: Sequence[bytes],
    size: int,
) -> Rates:
    """The rates of the policy that, with probability `weights[r]`, rejects `rules[r][i]` at profile i."""
    numbers: dict[tuple[int, ...], int] = {}
    block = tuple(numbers.setdefault(actions, len(numbers)) for actions in zip(*rules, strict=True))
    chances = [_chances(actions, weights) for actions in numbers]
    summer = _Summer(polynomial, null, alternative, chances)
    with stage("Summing over profiles", len(block)) as advance:
        errors, found, _ = summer.sum_block(size, len(null), block, advance) if block else summer.nothing()
    return rates_from(errors, found, size)


def rates_from(errors: Polynomial, found: Polynomial, size: int) -> Rates:
    """From the polynomials of all the cases that err, and of all the discoveries."""
    return Rates(
        [errors[n_false] / math.comb(size, n_false) for n_false in range(size)],
        [found[n_false] / (n_false * math.comb(size, n_false)) for n_false in range(1, size + 1)],
    )


def _chances(actions: Sequence[int], weights: Sequence[fmpq]) -> dict[int, fmpq]:
    """The probability of each positive number of rejections."""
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
        """For `copies` hypotheses in these groups: all the cases, those that err, and the discoveries."""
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
