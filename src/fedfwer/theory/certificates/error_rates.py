"""Enclose, in ball arithmetic, the error rates of the oracle's best action at given multipliers.

Two hypotheses, two equal Beta(1, theta) sites. With the likelihood ratios sorted as x <= z, half the prior's
weights (a, b) and multipliers (u, v), the dual branches of Dubey and Huo (2026) are

    one = (a + b x) z - u x - v,    extra = a x + (b x - u) z,    both = one + extra.

Take the smallest best action: reject something where one > 0 or both > 0, and reject both where both > 0 and
extra > 0. Under the global null, the FWER with both hypotheses true is P(something), and twice the FWER with
one true is E[x 1(something) + z 1(both)].

The range of x is cut into bins. Each branch is affine in x, so it is positive throughout a bin where it is
positive at both ends, and somewhere in the bin only where it is positive at an end. Each is affine in z too,
so those sets of z are rational intervals. They give an inner and an outer band for each action, and the
closed-form tails of the likelihood ratio give the bands' masses and moments. The error falls as one over the
number of bins.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from flint import arb, ctx, fmpq

from fedfwer.audit.exact import lower_end, upper_end
from fedfwer.support.progress import stage

MAX_BINS = 2**16

Band: TypeAlias = tuple[fmpq, fmpq] | None  # an interval of z, or the empty set
Tails: TypeAlias = Callable[[fmpq], tuple[arb, arb]]

_PRECISION = 96


class Enclosure(NamedTuple):
    low: fmpq
    high: fmpq


def enclose_error_rates(
    theta: fmpq, prior: tuple[fmpq, ...], u: fmpq, v: fmpq, bins: int
) -> tuple[Enclosure, Enclosure]:
    """The FWER with one hypothesis true and with both true, for theta > 1."""
    a, b, top = prior[0] / 2, prior[1] / 2, theta**2

    def branches(x: fmpq) -> list[Band]:
        """Where `one`, `extra` and `both` are positive."""
        lines = [(a + b * x, -u * x - v), (b * x - u, a * x), (a + 2 * b * x - u, (a - u) * x - v)]
        return [_positive(slope, intercept, top) for slope, intercept in lines]

    with ctx.workprec(_PRECISION), stage("Enclosing error rates", bins) as advance:
        tails = _tails(theta)
        sums = [[arb(0), arb(0)], [arb(0), arb(0)]]  # inner and outer, by number of true hypotheses
        for (x0, at_x0), (x1, at_x1) in pairwise((x, branches(x)) for x in _edges(theta, bins)):
            ends = list(zip(at_x0, at_x1, strict=True))
            one, extra, both = (_meet(_meet(*pair), (x1, top)) for pair in ends)
            inner = _longer(one, both), _meet(both, extra)
            one, extra, both = (_meet(_hull(*pair), (x0, top)) for pair in ends)
            outer = _hull(one, both), _meet(both, extra)

            mass, moment = _weigh((x0, x1), tails)
            for total, (something, everything) in zip(sums, (inner, outer), strict=True):
                chance = _weigh(something, tails)[0]
                total[0] += moment * chance + mass * _weigh(everything, tails)[1]
                total[1] += 2 * mass * chance  # the two orders of the hypotheses
            advance(1)
        one_true, both_true = (
            Enclosure(lower_end(low), upper_end(high)) for low, high in zip(*sums, strict=True)
        )
    return one_true, both_true


def _edges(theta: fmpq, bins: int) -> list[fmpq]:
    """Increasing edges from 0 to theta^2. Any would be sound; these are even in the product of uniforms."""
    top = theta**2
    inside = (lower_end(arb(fmpq(i, bins)) ** arb(theta - 1) * top) for i in range(1, bins))
    return [fmpq(0), *sorted(x for x in inside if 0 < x < top), top]


def _tails(theta: fmpq) -> Tails:
    """P(ratio > z) and E[ratio 1(ratio > z)] under the null: the paper's p and M."""
    top, shape, root = theta**2, arb(theta), arb(1 / (theta - 1))

    @lru_cache(maxsize=16)
    def at(numerator: int, denominator: int) -> tuple[arb, arb]:
        if numerator == 0:
            return arb(1), arb(1)
        log = arb(fmpq(numerator, denominator) / top).log() * root
        return 1 - log.exp() * (1 - log), 1 - (shape * log).exp() * (1 - shape * log)

    return lambda z: at(int(z.p), int(z.q))


def _weigh(band: Band, tails: Tails) -> tuple[arb, arb]:
    if band is None:
        return arb(0), arb(0)
    (mass_from, moment_from), (mass_to, moment_to) = tails(band[0]), tails(band[1])
    return mass_from - mass_to, moment_from - moment_to


def _positive(slope: fmpq, intercept: fmpq, top: fmpq) -> Band:
    """The z in [0, top] with slope z + intercept > 0."""
    whole = (fmpq(0), top)
    if slope == 0:
        return whole if intercept > 0 else None
    root = -intercept / slope
    return _meet(whole, (root, top) if slope > 0 else (fmpq(0), root))


def _meet(first: Band, second: Band) -> Band:
    if first is None or second is None:
        return None
    low, high = max(first[0], second[0]), min(first[1], second[1])
    return (low, high) if low < high else None


def _hull(first: Band, second: Band) -> Band:
    """A band that contains the union."""
    if first is None or second is None:
        return first or second
    return min(first[0], second[0]), max(first[1], second[1])


def _longer(first: Band, second: Band) -> Band:
    """A band inside the union."""
    if first is None or second is None:
        return first or second
    return first if first[1] - first[0] > second[1] - second[0] else second
