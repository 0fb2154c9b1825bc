"""Arrays of intervals, rounded outwards. Row 0 has the lower ends, and row 1 the upper ones.

A sum, product, quotient or root of floats is the float nearest to the true value, so the next float outwards is
beyond it. Every other function is evaluated in a ball. A p-value's bound means the decimal that it prints as, like
a level, so that a tail of exactly 1/40 is seen to meet 0.05 / 2.
"""

import math
from collections.abc import Callable

import numpy as np
from flint import arb, fmpq

from fedfwer.audit.exact import shortest_decimal
from fedfwer.support.arrays import Floats

Ends = tuple[float, float]
ALL_BITS = 52
_AWAY = np.array([[-np.inf], [np.inf]])


def outwards(intervals: Floats) -> Floats:
    return np.asarray(np.nextafter(intervals, _AWAY))


def widened(intervals: Floats, by: Floats) -> Floats:
    """Move both ends outwards by at least so much, even if a few roundings went into that amount."""
    return outwards(intervals + np.sign(_AWAY) * by * (1 + 2.0**-48))


def ends_of(ball: arb) -> Ends:
    low, high = float(ball.lower()), float(ball.upper())
    if math.isnan(low) or math.isnan(high):
        return -math.inf, math.inf
    return math.nextafter(low, -math.inf), math.nextafter(high, math.inf)


def decimal_above(value: fmpq) -> float:
    """Return the least float whose decimal is at least `value`."""
    nearest = int(value.p) / int(value.q)
    return nearest if shortest_decimal(nearest) >= value else math.nextafter(nearest, math.inf)


def decimal_below(value: fmpq) -> float:
    return -decimal_above(-value)


def neighbours(values: Floats, bits: int) -> Floats:
    """Return the nearest floats on both sides of each value that have only so many bits after the leading one."""
    spare = (1 << (ALL_BITS - bits)) - 1
    codes = np.ascontiguousarray(values, np.float64).view(np.int64)
    inner, outer = (codes & ~spare).view(np.float64), ((codes + spare) & ~spare).view(np.float64)
    return np.array([np.minimum(inner, outer), np.maximum(inner, outer)])


def tabulated(function: Callable[[float], Ends], values: Floats) -> Floats:
    """Return the interval that `function` gives each value, from one call for each distinct one."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([function(each) for each in distinct.tolist()]).reshape(-1, 2).T[:, places]


def through(function: Callable[[float], Ends], intervals: Floats) -> Floats:
    """Return the image of each interval under a monotone function."""
    images = tabulated(function, intervals.ravel()).reshape(2, 2, -1)
    return np.array([images[0].min(axis=0), images[1].max(axis=0)])
