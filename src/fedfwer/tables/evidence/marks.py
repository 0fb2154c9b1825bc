"""Whether the mark in a number such as 1,020 is a decimal one or sets thousands apart. A guess could be wrong a
thousandfold, so a table's other cells must show which it is.
"""

from collections.abc import Sequence

import numpy as np

from fedfwer.support.arrays import Floats
from fedfwer.tables.containers.table import Column

_NAMES = {",": "comma", ".": "point"}
_FEWEST_PEOPLE = 10
_FIRST_ROWS = 100


def _grouped(marks: str) -> str:
    return rf"^\s*[-+\u2212]?[1-9][0-9]{{0,2}}[{marks}][0-9]{{3}}\s*$"


def _not_plain(column: Column) -> Column:
    return column.take(np.flatnonzero(np.isnan(column.floats())))


def _shows_decimal(column: Column, mark: str) -> bool:
    has_mark = column.cells.str.contains(rf"[{mark}][0-9]")
    return bool((has_mark & ~column.cells.str.contains(_grouped(mark))).any())


def check_marks(columns: Sequence[Column], witnesses: Sequence[Column] = ()) -> None:
    """Refuse a number that may be grouped in thousands. The `witnesses` are further columns of the same table.

    A point is decimal unless the table has only decimal commas. A comma is decimal only if another cell shows that.
    """
    columns = [each for each in columns if each.is_from_file]
    odd = [each for each in map(_not_plain, columns) if each.n_filled]
    if not any(each.cells.str.contains(",", literal=True).any() for each in odd):
        return
    others = [each for each in witnesses if each.is_from_file]
    if not any(_shows_decimal(each, ",") for each in (*odd, *map(_not_plain, others))):
        _refuse_grouped(odd, ",")
    elif not any(_shows_decimal(each, ".") for each in (*columns, *others)):
        _refuse_grouped(columns, ".")


def _refuse_grouped(columns: Sequence[Column], mark: str) -> None:
    remedy = "Write thousands without one, and decimals with the same mark as the table's other numbers"
    why = f"may have a decimal {_NAMES[mark]} or a thousands separator. {remedy}, or with a point throughout."
    for column in columns:
        column.refuse(column.cells.str.contains(_grouped(mark)).fill_null(False).to_numpy(), why)


def check_whole_sizes(column: Column, sizes: Floats) -> None:
    """Refuse a size such as 1.200 that was read as a fraction, where it is too small or the other sizes are whole."""
    if not column.is_from_file:
        return
    cells = column.head(_FIRST_ROWS).cast(str)
    is_grouped = cells.str.contains(_grouped(",.")).fill_null(False).to_numpy()
    is_whole = cells.str.contains(r"^\s*[0-9]+\s*$").fill_null(False).to_numpy()
    first = sizes[: len(cells)]
    if (is_grouped | is_whole | np.isnan(first)).all():
        is_doubted = is_grouped & (is_whole.any() | (first < _FEWEST_PEOPLE))
        column.refuse(
            is_doubted, "may have a thousands separator; write each size as a whole number without one."
        )
