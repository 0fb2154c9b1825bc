"""Numbers as people write them.

A level or an edge means the decimal that it prints as: 0.05 is 1/20, not the nearest binary fraction.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeVar

from fedfwer.study.errors import FedfwerError
from fedfwer.study.names import clean_name

T = TypeVar("T")


def exact(number: float) -> Fraction:
    """The decimal that a float prints as."""
    return Fraction(repr(float(number)))


def float_above(value: Fraction) -> float:
    """The smallest float whose decimal is at least `value`."""
    nearest = float(value)
    return nearest if exact(nearest) >= value else math.nextafter(nearest, math.inf)


def float_below(value: Fraction) -> float:
    """The largest float whose decimal is at most `value`."""
    return -float_above(-value)


def show(number: float) -> str:
    """The shortest text that reads back as the same float."""
    return repr(float(number)).removesuffix(".0")


def parse_number(value: Any, place: str) -> float:
    """A finite number, from a number or from text."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise FedfwerError(f"{place}: {value!r} is not a finite number; write one such as 0.05.")
    return number


def parse_whole(value: Any, place: str) -> int:
    """A whole number, from a number or from text."""
    try:
        if not isinstance(value, bool) and (isinstance(value, str) or value == int(value)):
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise FedfwerError(f"{place}: {value!r} is not a whole number; write one such as 8.")


def parse_numbers(values: Any, place: str) -> list[float]:
    """Finite numbers, from a sequence or from text with commas."""
    items = values.split(",") if isinstance(values, str) else values
    return [parse_number(item, place) for item in (items if isinstance(items, Iterable) else [items])]


def by_name(values: Any) -> Any:
    """A pandas series or frame whose labels are text as a dictionary, and anything else as it is."""
    if hasattr(values, "isna") and hasattr(values, "keys") and values.keys().dtype.kind not in "iu":
        return dict(values.items())
    return values


def by_site(values: Mapping[Any, T] | Iterable[T], sites: Sequence[str], place: str) -> list[T]:
    """One value for each site, from one value for all, a value for each in order, or values by name."""
    values = by_name(values)
    if isinstance(values, Mapping):
        named = {clean_name(name): value for name, value in values.items()}
        unknown = [name for name in named if name not in sites]
        if unknown:
            raise FedfwerError(f"{place}: there is no site {unknown[0]!r}; the sites are {listing(sites)}.")
        absent = [site for site in sites if site not in named]
        if absent:
            raise FedfwerError(f"{place}: no value for {listing(absent)}; give one for every site.")
        return [named[site] for site in sites]
    items = list(values)
    if len(items) not in (1, len(sites)):
        raise FedfwerError(
            f"{place}: {len(items)} values for {len(sites)} site(s); give one for all sites, or one for each."
        )
    return items * len(sites) if len(items) == 1 else items


def numbers_by_site(values: Any, sites: Sequence[str], place: str) -> list[float]:
    """One number for each site. Text is `1.5`, `1,1.5,2` or `A=1,B=1.5`."""
    if isinstance(values, str) and "=" in values:
        pairs = [item.rpartition("=") for item in values.split(",")]
        values = {name.strip(): number for name, _, number in pairs}
        if len(values) < len(pairs) or "" in values:
            raise FedfwerError(f"{place}: name each site once, as in A=1,B=1.5.")
    elif not isinstance(values, Mapping):
        values = parse_numbers(values, place)
    return [parse_number(value, place) for value in by_site(values, sites, place)]


def listing(names: Sequence[str], most: int = 8) -> str:
    """Names for a message, cut short when there are many."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """A count with its noun: `1 site`, `2 sites`."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"
