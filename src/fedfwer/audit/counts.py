"""Sum the errors and discoveries of a policy whose cutoff depends on one count, in balls or in rationals.

As in `profiles`, let t mark the false hypotheses. One hypothesis passes the screen with the polynomial
P = p0 + p1 t, and fails it with F = f0 + f1 t. So the cases in which n of the K pass add up to
C(K, n) P^n F^(K - n), and the coefficient of t^f, over C(K, f), is their probability when f given ones are false.

A cutoff makes no error when no true hypothesis lies in the groups that it rejects. Those cases have the same
polynomial, with the null mass of these groups taken out of P and of F. The errors are the difference.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate

from flint import fmpq

from fedfwer.audit.profiles import Number, Polynomial, Rates, rates_from
from fedfwer.support.progress import stage


def rates_by_count(
    polynomial: Callable[[list[Number]], Polynomial],
    null: Sequence[Number],
    alternative: Sequence[Number],
    screen: int,
    chances: Sequence[Mapping[int, fmpq]],
) -> Rates:
    """The rates of the policy that rejects the first c groups with probability `chances[n][c]`.

    Here n counts the hypotheses in the first `screen` groups, and so there are K + 1 mappings.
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
    return rates_from(errors, found, size)


def _split(masses: Sequence[Number], screen: int) -> tuple[list[Number], list[Number]]:
    """For each cutoff, the mass that it rejects among the groups that pass, and among those that fail."""
    nothing = [fmpq(0)] * len(masses)
    sides = [*masses[:screen], *nothing[screen:]], [*nothing[:screen], *masses[screen:]]
    passing, failing = (list(accumulate(side, initial=fmpq(0))) for side in sides)
    return passing, failing


def _cases(passes: Polynomial, fails: Polynomial, size: int, weights: Mapping[int, Number]) -> Polynomial:
    """The sum over n of weights[n] C(size, n) passes^n fails^(size - n), by Horner's scheme."""
    lowest, highest = min(weights), max(weights)
    total, failing = passes * 0, fails**0
    for count in range(highest, lowest - 1, -1):
        total *= passes
        if count in weights:
            total += failing * (weights[count] * math.comb(size, count))
        failing *= fails
    return total * passes**lowest * fails ** (size - highest)
