"""What a table's header and first cells say about its columns.

The layouts of known tools are data, in known.tsv, which docs/tables.md lists too. A table is a tool's when it has
every column of the tool's `marks`. Where those are common names, the tool also has `others`, and the whole header must
then fit: no other name, and the marks in their order. Each role then goes to the first of the tool's names that the
table has. A role that the tool leaves open is found as in any other table.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from fedfwer.tables import names
from fedfwer.tables.containers.spelling import GAPS, is_fraction, is_value
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import TableOptions

_GAPS = frozenset(GAPS)
_OUT_OF_RANGE = re.compile(r"[-\u2212].|[2-9](?!.*[eE]-)|1\d|1[.,]0*[1-9]\d*$")
_OUTLINE_NUMBER = re.compile(r"[1-9]\d*\.\d\d?")


class ToolLayout(NamedTuple):
    """One tool's names for each role, separated by commas.

    In `alleles` the effect allele comes first, and a slash before the other. `numbers_rows` is not empty if the tool's
    identifiers are serial numbers of its own, unless they are text. `unsigned` has its tests that have no direction.
    """

    name: str = ""
    marks: str = ""
    identifier: str = ""
    pvalue: str = ""
    effect: str = ""
    error: str = ""
    size: str = ""
    alleles: str = ""
    position: str = ""
    numbers_rows: str = ""
    unsigned: str = ""
    others: str = ""

    def fits(self, header: list[str]) -> bool:
        """Return whether a table with these keys for names may be this tool's."""
        marks = keys(self.marks)
        if not self.others:
            return set(marks) <= set(header)
        known = keys(",".join(self[1:]).replace("/", ","))
        return set(header) <= {"", *known} and [key for key in header if key in marks] == marks


@cache
def known_layouts() -> list[ToolLayout]:
    lines = files(__package__).joinpath("known.tsv").read_text("utf-8").splitlines()
    return [ToolLayout(*line.split("\t")) for line in lines[1:]]


def recognise(table: Table) -> ToolLayout:
    """Return the tool with the most marks that are all there, or a layout that leaves every role open."""
    header = list(map(names.key, table.names))
    fitting = [each for each in known_layouts() if each.fits(header)]
    return max(fitting, key=lambda each: each.marks.count(","), default=ToolLayout())


def keys(field: str) -> list[str]:
    """Return the names of one field, as they are compared."""
    return [names.key(name) for name in field.split(",") if name.strip()]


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
