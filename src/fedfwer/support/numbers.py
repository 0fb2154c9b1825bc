"""Numbers as people write them.

A level or an edge means the decimal that it prints as: 0.05 is 1/20, not the nearest binary fraction.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from fedfwer.support.errors import bad_value


def exact(number: float) -> Fraction:
    """Return the decimal that a float prints as."""
    return Fraction(repr(float(number)))


def float_above(value: Fraction) -> float:
    """Return the smallest float whose decimal is at least `value`."""
    nearest = float(value)
    return nearest if exact(nearest) >= value else math.nextafter(nearest, math.inf)


def float_below(value: Fraction) -> float:
    """Return the largest float whose decimal is at most `value`."""
    return -float_above(-value)


def show(number: float) -> str:
    """Return the shortest text that reads back as the same float."""
    return repr(float(number)).removesuffix(".0")


def parse_number(value: Any, place: str) -> float:
    """Return a finite number, from a number or from text."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise bad_value(f"{place}: {value!r} is not a finite number", "write one such as 0.05.")
    return number


def parse_whole(value: Any, place: str) -> int:
    """Return a whole number, from a number or from text."""
    try:
        if not isinstance(value, bool) and (isinstance(value, str) or value == int(value)):
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise bad_value(f"{place}: {value!r} is not a whole number", "write one such as 8.")


def parse_numbers(values: Any, place: str) -> list[float]:
    """Return finite numbers, from a sequence or from text with commas."""
    items = values.split(",") if isinstance(values, str) else values
    return [parse_number(item, place) for item in (items if isinstance(items, Iterable) else [items])]
