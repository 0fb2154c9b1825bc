"""How a column of numbers was rounded, as far as its values and their spelling show."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fedfwer.support.arrays import Bools, Floats, blocks
from fedfwer.tables.containers.table import Column

_MAX_DECIMALS = 8
_MAX_DIGITS = 12
_SAMPLE = 4096
_WRITTEN = re.compile(r"[-+]?(\d*)(?:[.,](\d+))?([eE][-+]?\d+)?[ *]*")
_AMPLE = 10


def decimals_of(exact: Floats, column: Column) -> int | None:
    """The fewest decimal places that hold every one of these p-values, when that suggests rounding."""
    places = _places(exact)
    if places is None:
        return None
    if (written := _written_places(column)) and written > places:
        return written
    if not places or (places == 1 and len(exact) < _AMPLE):
        return None
    # With a fixed number of significant digits, only the small values reach the last place.
    large = exact[exact >= 0.1]
    return None if places > 4 and len(large) >= 5 and _places(large) != places else places


def is_ample(column: Column) -> bool:
    """Whether short values show rounding. A few, such as 0.4 and 0.001, do not unless their spelling lines up."""
    if column.n_filled >= _AMPLE:
        return True
    lengths = [len(fraction) for _, fraction, exponent in _spellings(column) if fraction and not exponent]
    return len(lengths) >= 3 and len(set(lengths)) == 1


class Precision(NamedTuple):
    """A column has a fixed number of significant digits or of decimal places. One that it cannot have is None."""

    digits: int | None
    places: int | None

    def half_units(self, numbers: Floats) -> Floats:
        """How far each number may be from what was rounded to it, by the coarser reading."""
        units = np.full(len(numbers), 0.0 if self.places is None else 10.0**-self.places)
        if self.digits is not None:
            with np.errstate(divide="ignore", under="ignore"):
                units = np.fmax(10.0 ** (np.floor(np.log10(np.abs(numbers))) + 1 - self.digits), units)
        return np.asarray(units / 2)


def half_units(numbers: Floats, column: Column, *, is_stated: bool) -> Floats | None:
    precision = precision_of(numbers, column, is_stated=is_stated)
    return None if precision is None else precision.half_units(numbers)


def precision_of(
    numbers: Floats, column: Column, *, is_stated: bool, among: Bools | bool = True
) -> Precision | None:
    """That of the numbers `among` these, or None if they have every digit.

    Unless the user `is_stated` that it is rounded, a few numbers of one digit are taken to be exact.
    """
    known = numbers[among & np.isfinite(numbers) & (numbers != 0)]
    np.abs(known, out=known)
    digits = _digits(known[:_SAMPLE])
    if digits is None or not len(known):
        return None
    spellings = _spellings(column)
    digits = max([digits, *(len((whole + fraction).lstrip("0")) for whole, fraction, _ in spellings)])
    places = _places(known)
    if places is not None:
        places = max([places, *(len(fraction) for _, fraction, exponent in spellings if not exponent)])
    is_sparse = not is_stated and digits == 1 and len(known) < _AMPLE
    if is_sparse and (places is None or places <= 1):
        return None
    return Precision(None if is_sparse else digits, places)


def may_be_coarse(numbers: Floats) -> bool:
    """A quick test that most columns fail: whether the first numbers have few digits."""
    head = np.abs(numbers[:_SAMPLE])
    return _digits(head[np.isfinite(head) & (head > 0)], most=4) is not None


def _places(values: Floats) -> int | None:
    if len(values) and values.min() < 0:
        return None
    fewest = 0
    for part in (values[:8], *(values[rows] for rows in blocks(len(values)))):
        found = next((n for n in range(fewest, _MAX_DECIMALS + 1) if (part.round(n) == part).all()), None)
        if found is None:
            return None
        fewest = found
    return fewest


def _digits(values: Floats, most: int = _MAX_DIGITS) -> int | None:
    values = values[values > 1e-300]
    mantissas = values / 10.0 ** np.floor(np.log10(values))

    def fits(digits: int) -> bool:
        return bool((np.abs(mantissas.round(digits - 1) - mantissas) < 1e-14).all())

    return next(filter(fits, range(1, most + 1))) if fits(most) else None


def _spellings(column: Column) -> list[tuple[str, str, str]]:
    """The whole part, the fraction and the exponent of the first cells that are plain numbers."""
    cells: Iterable[str] = column.head(1000).drop_nulls() if column.is_written else []
    return [(m[1], m[2] or "", m[3] or "") for cell in cells if (m := _WRITTEN.fullmatch(cell))]


def _written_places(column: Column) -> int | None:
    """The decimal places that trailing zeros show: 3 for a column of 0.500 and 0.020, or with 0.000."""
    fractions = [fraction for _, fraction, exponent in _spellings(column) if fraction and not exponent]
    zeros = [fraction for fraction in fractions if len(fraction) > 1 and not fraction.strip("0")]
    lengths = set(map(len, zeros or fractions))
    return min(lengths) if len(lengths) == 1 and 1 < min(lengths) <= _MAX_DECIMALS else None
