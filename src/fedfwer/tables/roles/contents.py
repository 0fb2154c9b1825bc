"""What the first cells of a column say about it, and finding a column by name."""

import re
from collections.abc import Iterable, Sequence

from fedfwer.tables import names
from fedfwer.tables.containers.spelling import GAPS, is_fraction, is_value
from fedfwer.tables.containers.table import Table

_GAPS = frozenset(GAPS)
_OUT_OF_RANGE = re.compile(r"[-\u2212].|[2-9](?!.*[eE]-)|1\d|1[.,]0*[1-9]\d*$")
_OUTLINE_NUMBER = re.compile(r"[1-9]\d*\.\d\d?")


def named(table: Table, among: Iterable[int], keys: Iterable[str]) -> int | None:
    """The column with the first of these names that any has. Two columns of that name are refused."""
    by_key = {names.key(table.names[index]): index for index in sorted(among, reverse=True)}
    index = next((by_key[key] for key in keys if key in by_key), None)
    if index is not None and table.names.count(table.names[index]) > 1:
        table.find(table.names[index], "")
    return index


def flagged(table: Table, flags: Sequence[str], flag: str, *, needs_all: bool = False) -> list[int]:
    """The columns that a repeated flag names. Among several tables, each needs only one of the names."""
    present = flags if needs_all else [name for name in flags if table.matches(name)] or flags
    return [table.find(name, flag) for name in present]


def written(table: Table, index: int) -> list[str]:
    """The first cells that are not gaps."""
    return [cell for cell in table.sampled(index) if cell.lower() not in _GAPS]


def is_empty(table: Table, index: int) -> bool:
    return bool(table.sample) and all(cell.lower() in _GAPS for cell in table.sampled(index))


def holds_fractions(table: Table, index: int) -> bool:
    """Whether a column is numbers, and not all whole ones. Outline numbers such as 2.1 do not count."""
    cells = table.sampled(index)
    has_fraction = any(is_fraction(cell) and not _OUTLINE_NUMBER.fullmatch(cell) for cell in cells)
    return has_fraction and all(map(is_value, cells))


def leaves_unit_range(table: Table, index: int) -> bool:
    """Whether a column has a number below 0 or above 1."""
    return any(_OUT_OF_RANGE.match(cell) for cell in written(table, index))


def could_hold_pvalues(table: Table, index: int) -> bool:
    return holds_fractions(table, index) and not leaves_unit_range(table, index)


def holds_digits(table: Table, index: int) -> bool:
    return all(cell.isdigit() for cell in table.sampled(index))


def counts_rows(table: Table, index: int) -> bool:
    cells = table.sampled(index)
    return any(cells == [str(n) for n in range(start, start + len(cells))] for start in (0, 1))


def holds_text(table: Table, index: int) -> bool:
    """Whether a column has cells, and none is a number."""
    cells = table.sampled(index)
    return bool(cells) and not any(map(is_value, cells))


def holds_words(table: Table, index: int) -> bool:
    """Whether a column holds words and gaps only, as a column of remarks does."""
    cells = "\n".join(table.sampled(index))
    if re.search(r"[\d*]", cells):
        return False
    words = written(table, index)
    return bool(words) and not any(map(is_value, set(words)))


def is_varied(table: Table, index: int) -> bool:
    """Whether most cells differ, as names do and labels of groups do not."""
    cells = table.sampled(index)
    return len(set(cells)) > len(cells) / 2


def number_at(row: list[str], index: int) -> float:
    """A sampled cell as a plain number, or NaN."""
    try:
        return float(row[index].replace(",", "."))
    except (ValueError, IndexError):
        return float("nan")
