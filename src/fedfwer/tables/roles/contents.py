"""What the first cells of a column say about it, and the search among columns by name."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from fedfwer.tables import names
from fedfwer.tables.containers.spelling import GAPS, is_fraction, is_value
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import TableOptions
from fedfwer.tables.roles.known import ToolLayout

_GAPS = frozenset(GAPS)
_OUT_OF_RANGE = re.compile(r"[-\u2212].|[2-9](?!.*[eE]-)|1\d|1[.,]0*[1-9]\d*$")
_OUTLINE_NUMBER = re.compile(r"[1-9]\d*\.\d\d?")


@dataclass(frozen=True)
class Search:
    """A table whose roles are being chosen. `free` has the indices of the columns that may still get one.

    `site` is the one site whose own column is wanted, and `may_be_wide` whether several columns may be sites.
    """

    table: Table
    tool: ToolLayout
    options: TableOptions
    free: list[int]
    site: str | None = None
    may_be_wide: bool = False

    def without(self, *taken: int | None) -> "Search":
        return replace(self, free=[index for index in self.free if index not in taken])

    def where(self, test: Callable[[Table, int], bool]) -> "Search":
        return replace(self, free=[index for index in self.free if test(self.table, index)])

    def named(self, *keys: str) -> int | None:
        """Return the free column with the first of these names that any has. Two columns of that name are refused."""
        table = self.table
        by_key = {names.key(table.names[index]): index for index in sorted(self.free, reverse=True)}
        index = next((by_key[key] for key in keys if key in by_key), None)
        if index is not None and table.names.count(table.names[index]) > 1:
            table.find(table.names[index], "")
        return index

    def has(self, *keys: str) -> bool:
        return self.named(*keys) is not None


def present(*indices: int | None) -> tuple[int, ...]:
    return tuple(index for index in indices if index is not None)


def written(table: Table, index: int) -> list[str]:
    """Return the first cells that are not gaps."""
    return [cell for cell in table.sampled(index) if cell.lower() not in _GAPS]


def is_filled(table: Table, index: int) -> bool:
    return not table.sample or any(cell.lower() not in _GAPS for cell in table.sampled(index))


def holds_fractions(table: Table, index: int) -> bool:
    """Return whether a column is numbers, and not all whole ones. Outline numbers such as 2.1 do not count."""
    cells = table.sampled(index)
    has_fraction = any(is_fraction(cell) and not _OUTLINE_NUMBER.fullmatch(cell) for cell in cells)
    return has_fraction and all(map(is_value, cells))


def leaves_unit_range(table: Table, index: int) -> bool:
    """Return whether a column has a number below 0 or above 1."""
    return any(_OUT_OF_RANGE.match(cell) for cell in written(table, index))


def could_hold_pvalues(table: Table, index: int) -> bool:
    return holds_fractions(table, index) and not leaves_unit_range(table, index)


def holds_digits(table: Table, index: int) -> bool:
    return all(cell.isdigit() for cell in table.sampled(index))


def counts_rows(table: Table, index: int) -> bool:
    cells = table.sampled(index)
    return any(cells == [str(n) for n in range(start, start + len(cells))] for start in (0, 1))


def holds_text(table: Table, index: int) -> bool:
    """Return whether a column has cells, and none is a number."""
    cells = table.sampled(index)
    return bool(cells) and not any(map(is_value, cells))


def holds_words(table: Table, index: int) -> bool:
    """Return whether a column holds words and gaps only, as a column of remarks does."""
    if re.search(r"[\d*]", "\n".join(table.sampled(index))):
        return False
    words = set(written(table, index))
    return bool(words) and not any(map(is_value, words))


def is_varied(table: Table, index: int) -> bool:
    """Return whether most cells differ, as names do and labels of groups do not."""
    cells = table.sampled(index)
    return len(set(cells)) > len(cells) / 2
