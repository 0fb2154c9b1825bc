"""How a column of numbers was rounded, as far as its values and their spelling show."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.tables.containers import spelling
from fedfwer.tables.containers.table import Column

_MAX_DECIMALS = 8
_MAX_DIGITS = 12
_SAMPLE = 4096
_WRITTEN = re.compile(r"[-+]?(\d*)(?:[.,](\d+))?([eE][-+]?\d+)?[ *]*")
_AMPLE = 10
_N_POWERS = 700
_TELLING_ZEROS = 3
"""So many last digits are seldom all 0 by chance."""


def decimals_of(exact: Floats, column: Column) -> int | None:
    """Return the fewest decimal places that hold every one of these p-values, when that suggests rounding."""
    places = _places(exact)
    if places is None or (_are_binary_fractions(exact) and not (column.floats() == 0).any()):
        return None
    if (written := _written_places(column)) and written > places:
        return written
    if not places or (places == 1 and len(exact) < _AMPLE):
        return None
    # With a fixed number of significant digits, only the small values reach the last place.
    large = exact[exact >= 0.1]
    return None if places > 4 and len(large) >= 5 and _places(large) != places else places


def _are_binary_fractions(values: Floats) -> bool:
    """Return whether all are like 1/4 and 3/16, as a sign test's are. Those are short because they are exact."""
    parts = (values[:8], values)  # The first few settle it for most columns.
    return len(values) > 0 and all(
        ((part <= 1) & (np.minimum(part, 1) * 2**30 % 1 == 0)).all() for part in parts
    )


def is_ample(column: Column) -> bool:
    """Return whether short values show rounding. A few, such as 0.4 and 0.001, must line up in their spelling."""
    if column.n_filled >= _AMPLE:
        return True
    lengths = [len(fraction) for _, fraction, exponent in _spellings(column) if fraction and not exponent]
    return len(lengths) >= 3 and len(set(lengths)) == 1


def half_units(
    numbers: Floats, column: Column, *, is_stated: bool, among: Bools | None = None
) -> Floats | None:
    """Return how far each number may be from what was rounded to it. None if they have every digit.

    If the user `is_stated` that they are rounded, the guarantee rests on this, so each cell counts by its own
    spelling. Otherwise it is a guess from the whole column, for warnings. Numbers not `among` them are exact.
    """
    is_read = np.isfinite(numbers) if among is None else among & np.isfinite(numbers)
    if is_stated:
        spelled = np.where(is_read, _own_units(numbers, column), 0.0) / 2
        return spelled if spelled.any() else None
    precision = _precision_of(np.abs(numbers[is_read & (numbers != 0)]), column)
    if precision is None:
        return None
    half = np.empty(len(numbers))
    for rows in blocks(len(numbers)):
        half[rows] = np.where(is_read[rows], precision.units(numbers[rows]), 0.0) / 2
    return half


def _own_units(numbers: Floats, column: Column) -> Floats:
    """Return the last place of each number, also where a narrow float or arithmetic has added meaningless digits."""
    units = _spelled_units(column.cells.cast(pl.String))
    rows = np.flatnonzero(np.isfinite(numbers) & ((units == 0) | (not column.is_from_file)))
    if len(rows):
        meant = _as_meant(numbers[rows])
        found = _spelled_units(meant, most_digits=_MAX_DECIMALS)
        noise = np.abs(meant.cast(pl.Float64).to_numpy() - numbers[rows])
        units[rows] = np.maximum(units[rows], (found + 2 * noise) * (found > 0))
    return units


def _as_meant(numbers: Floats) -> pl.Series:
    """Return `0.01` for both 0.009999999776, which is the nearest float32, and 0.010000000000000009."""
    with np.errstate(over="ignore", under="ignore"):
        for narrow in (numbers.astype(each) for each in (np.float16, np.float32)):
            if np.array_equal(narrow, numbers):
                return pl.Series(narrow.astype(str))
    return pl.Series(np.char.mod(f"%.{_MAX_DIGITS}g", numbers))


def _spelled_units(cells: pl.Series, most_digits: int = _MAX_DIGITS) -> Floats:
    """Return the last place of each cell: 0.01 for `0.25`, and 1e-9 for `1.5e-8`. It is 0 for one with every digit."""
    text = spelling.tidied(cells)
    parts = text.str.extract_groups(r"(\d*)\.?(\d*)(?:e([-+]?\d+))?[^\d]*$")
    whole, fraction, exponent = (parts.struct[field] for field in range(3))
    fraction = fraction.replace("0", "")  # A float spells 8 as 8.0.
    places = fraction.str.len_bytes().cast(pl.Int64) - exponent.cast(pl.Int64, strict=False).fill_null(0)
    is_short = (whole + fraction).str.strip_chars_start("0").str.len_bytes() <= most_digits
    return np.where(is_short.to_numpy(), 10.0 ** -places.clip(-300, 307).to_numpy(), 0.0)


class _Precision(NamedTuple):
    """The significant digits of the numbers in each power of ten, and their decimal places."""

    digits: Ints | None
    places: int | None

    def units(self, numbers: Floats) -> Floats:
        """Return the last place of each number, by the coarser reading."""
        units = np.full(len(numbers), 0.0 if self.places is None else 10.0**-self.places)
        if self.digits is not None:
            powers = _powers(numbers)
            with np.errstate(under="ignore"):
                units = np.fmax(10.0 ** (powers + 1 - self.digits[powers]) * (numbers != 0), units)
        return units


def _precision_of(known: Floats, column: Column) -> _Precision | None:
    """Return the precision of these positive numbers. A few of one digit are taken to be exact."""
    digits = _digits(known[:_SAMPLE])
    if digits is None or not len(known) or _are_binary_fractions(known):
        return None
    spellings = _spellings(column)
    digits = max([digits, *(len((whole + fraction).lstrip("0")) for whole, fraction, _ in spellings)])
    places = _places(known)
    if places is not None:
        places = max([places, *(len(fraction) for _, fraction, exponent in spellings if not exponent)])
    if digits == 1 and len(known) < _AMPLE:
        return None if places is None or places <= 1 else _Precision(None, places)
    return _Precision(_digits_by_power(known, digits), places)


def _digits_by_power(known: Floats, digits: int) -> Ints:
    """Return the significant digits of the numbers in each power of ten.

    Journals and programs print some sizes more coarsely: `.01` beside `.003`, or `0.0001` beside `3.21e-05`.
    """
    most, counts = np.zeros(_N_POWERS, np.int64), np.zeros(_N_POWERS, np.int64)
    for part in (known[rows] for rows in blocks(len(known) if len(known) >= _AMPLE else 0)):
        powers = _powers(part)
        mantissas = part / 10.0 ** np.maximum(powers, -300)
        own = 1 + sum(np.abs(mantissas.round(places) - mantissas) > 1e-14 for places in range(digits - 1))
        np.maximum.at(most, powers, own)
        np.add.at(counts, powers, 1)
    return np.where(counts * (digits - most) >= _TELLING_ZEROS, most, digits)


def _powers(numbers: Floats) -> Ints:
    """Return the power of ten of each, or 0. A negative one indexes a table of `_N_POWERS` from its end."""
    with np.errstate(divide="ignore"):
        return np.nan_to_num(np.floor(np.log10(np.abs(numbers))), posinf=0, neginf=0).astype(np.int64)


def may_be_coarse(numbers: Floats) -> bool:
    """Return whether the first numbers have few digits. It is a quick test that most columns fail."""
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
    """Return the whole part, the fraction and the exponent of the first cells that are plain numbers."""
    cells: Iterable[str] = column.head(1000).drop_nulls() if column.is_from_file else []
    return [(m[1], m[2] or "", m[3] or "") for cell in cells if (m := _WRITTEN.fullmatch(cell))]


def _written_places(column: Column) -> int | None:
    """Return the decimal places that trailing zeros show: 3 for a column of 0.500 and 0.020, or with 0.000."""
    fractions = [fraction for _, fraction, exponent in _spellings(column) if fraction and not exponent]
    zeros = [fraction for fraction in fractions if len(fraction) > 1 and not fraction.strip("0")]
    lengths = set(map(len, zeros or fractions))
    return min(lengths) if len(lengths) == 1 and 1 < min(lengths) <= _MAX_DECIMALS else None
