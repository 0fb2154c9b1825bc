"""Whether the mark in a number such as 1,020 is a decimal one or sets thousands apart. A guess could be wrong a
thousandfold, so a table's other cells must show which it is.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fedfwer.support.arrays import Floats
from fedfwer.tables.containers.table import Column

_NAMES = {",": "comma", ".": "point"}
_FEWEST_PEOPLE = 10
_FAR_BELOW = 10
_FIRST_ROWS = 100


def _grouped(marks: str) -> str:
    return rf"^\s*[-+\u2212]?[1-9][0-9]{{0,2}}[{marks}][0-9]{{3}}\s*$"


def _not_plain(column: Column) -> Column:
    return column.take(np.flatnonzero(np.isnan(column.floats())))


def _shows_decimal(cells: pl.Series, mark: str) -> bool:
    has_mark = cells.str.contains(rf"^[^,.]*[{mark}][0-9][^,.]*$")
    return bool((has_mark & ~cells.str.contains(_grouped(mark))).any())


def check_marks(columns: Sequence[Column], witnesses: Sequence[Column] = ()) -> None:
    """Refuse a number that may be grouped in thousands. The `witnesses` are further columns of the same table.

    A comma is decimal only if another cell shows that. A point is, unless the table has only decimal commas, or
    nothing but whole numbers beside it.
    """
    columns = [each for each in columns if each.is_from_file]
    table = [*columns, *(each for each in witnesses if each.is_from_file)]
    odd = [_not_plain(each) for each in table]
    has_decimal_commas = any(_shows_decimal(each.cells, ",") for each in odd if each.n_filled)
    if not has_decimal_commas:
        _refuse_grouped([each for each in odd[: len(columns)] if each.n_filled], ",")
    is_point_in_doubt = has_decimal_commas or _starts_with_whole_numbers(table)
    if is_point_in_doubt and not any(_shows_decimal(each.cells, ".") for each in table):
        _refuse_grouped(columns, ".")


def _starts_with_whole_numbers(table: Sequence[Column]) -> bool:
    """Return whether the first rows have a whole number of two or three digits, and no clear decimal point."""
    first = [each.head(_FIRST_ROWS).cast(str) for each in table]
    if any(_shows_decimal(cells, ".") for cells in first):
        return False
    return any(cells.str.contains(r"^\s*[-+]?[0-9]{2,3}\s*$").any() for cells in first)


def _refuse_grouped(columns: Sequence[Column], mark: str) -> None:
    remedy = "Write thousands without one, or a fraction with a fourth decimal and the table's usual mark"
    why = f"may have a decimal {_NAMES[mark]} or a thousands separator. {remedy}."
    for column in columns:
        column.refuse(column.cells.str.contains(_grouped(mark)).fill_null(False).to_numpy(), why)


def check_whole_sizes(column: Column, sizes: Floats) -> None:
    """Refuse a size such as 1.200 that, read as a fraction, is too small or far below the whole ones."""
    if not column.is_from_file:
        return
    cells = column.head(_FIRST_ROWS).cast(str)
    is_grouped = cells.str.contains(_grouped(",.")).fill_null(False).to_numpy()
    is_whole = cells.str.contains(r"^\s*[0-9]+\s*$").fill_null(False).to_numpy()
    first = sizes[: len(cells)]
    if (is_grouped | is_whole | np.isnan(first)).all():
        usual = float(np.median(first[is_whole])) if is_whole.any() else 0.0
        is_doubted = is_grouped & (first < max(_FEWEST_PEOPLE, usual / _FAR_BELOW))
        column.refuse(
            is_doubted, "may have a thousands separator; write each size as a whole number without one."
        )
