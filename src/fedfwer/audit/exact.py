"""Exact numbers to and from text, and arrays of intervals, with every rounding named by its direction.

In an array of intervals, row 0 has the lower ends and row 1 the upper ones. A sum, product, quotient or root of floats
is the float nearest to the true value, so the next float outwards is beyond it. Every other function is evaluated in
a ball. A p-value's bound means the decimal that it prints as, like a level, so that a tail of exactly 1/40 is seen to
meet 0.05 / 2.
"""

import math
import re
from collections.abc import Callable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction

import numpy as np
from flint import arb, fmpq

from fedfwer.support.arrays import Floats
from fedfwer.support.numbers import exact

MAX_NUMBER_LENGTH = 100
ALL_BITS = 52
Ends = tuple[float, float]

_AWAY = np.array([[-np.inf], [np.inf]])
_NUMBER = re.compile(r"-?(\d+/0*[1-9]\d*|\d+(\.\d+)?([eE][-+]?0?\d{1,2})?)", re.ASCII)


def parse_number(text: str) -> fmpq | None:
    """Return the value of a decimal or a fraction, or None for other text, or a size that would be slow to check."""
    if len(text) > MAX_NUMBER_LENGTH or not _NUMBER.fullmatch(text):
        return None
    return fmpq(*Fraction(text).as_integer_ratio())


def shortest_decimal(value: float) -> fmpq:
    """Return the shortest decimal that reads back as `value`: 0.05 is 1/20."""
    return fmpq(*exact(value).as_integer_ratio())


def to_fraction(value: fmpq) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def to_text(value: fmpq) -> str:
    """Write `value` exactly: as a decimal where a short one exists, and otherwise as a fraction."""
    rounded = _round(value, 40, ROUND_FLOOR)
    return f"{rounded:g}" if Fraction(rounded) == to_fraction(value) else str(value)


def round_down(value: fmpq, digits: int) -> fmpq:
    """Return the largest number of `digits` significant digits that is at most `value`."""
    return fmpq(*_round(value, digits, ROUND_FLOOR).as_integer_ratio())


def round_up(value: fmpq, digits: int) -> fmpq:
    """Return the smallest number of `digits` significant digits that is at least `value`."""
    return fmpq(*_round(value, digits, ROUND_CEILING).as_integer_ratio())


def lower_end(ball: arb) -> fmpq:
    """Return a rational at or below every point of a finite ball."""
    mantissa, exponent = ball.lower().man_exp()
    return fmpq(mantissa) * fmpq(2) ** int(exponent)


def upper_end(ball: arb) -> fmpq:
    """Return a rational at or above every point of a finite ball."""
    return -lower_end(-ball)


def _round(value: fmpq, digits: int, rounding: str) -> Decimal:
    return Context(prec=digits, rounding=rounding).divide(Decimal(int(value.p)), Decimal(int(value.q)))


def outwards(intervals: Floats) -> Floats:
    return np.asarray(np.nextafter(intervals, _AWAY))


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
