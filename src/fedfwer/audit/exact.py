"""Exact numbers to and from text, with every rounding named by its direction."""

import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction

from flint import arb, fmpq

from fedfwer.support.numbers import exact

MAX_NUMBER_LENGTH = 100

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
