"""Any table as columns of text, for commands that read something other than p-values."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from fedfwer.study.family import clean_identifiers
from fedfwer.support.arrays import Floats
from fedfwer.tables.containers.opening import open_only_table
from fedfwer.tables.containers.table import ROW, Column, Table
from fedfwer.tables.evidence.marks import check_marks
from fedfwer.tables.remarks import Log


@dataclass(frozen=True, eq=False)
class TextTable:
    """A table in memory. `rows` has the number that a person sees beside each row in the file.

    `flag` is the option that a refusal of an unknown column points to.
    """

    place: str
    names: list[str]
    rows: pl.Series
    notes: list[str]
    warnings: list[str]
    _column: Callable[[str | int, str], Column]

    def text(self, name: str, flag: str = "the option") -> pl.Series:
        """Return a column, trimmed and normalised as identifiers are, and null where empty."""
        return clean_identifiers(self._column(name, flag).cells).rename(name)

    def text_at(self, index: int) -> pl.Series:
        return clean_identifiers(self._column(index, "").cells)

    def numbers(self, name: str, flag: str = "the option") -> Floats:
        """Return a column of finite numbers, with NaN for a gap. Anything else is refused with its place."""
        column = self._column(name, flag)
        check_marks([column])
        return column.numbers()


def read_text_table(source: str, *, sheet: str | None = None) -> TextTable:
    """Read every column of a table in any container."""
    with open_only_table(source, Log(), sheet) as table:
        return text_table_of(table)


def text_table_of(table: Table) -> TextTable:
    frame = table.read(range(len(table.names)))

    def column(name: str | int, flag: str) -> Column:
        return table.column(frame, name if isinstance(name, int) else table.find(name, flag))

    labels = list(map(table.label, range(len(table.names))))
    return TextTable(
        table.place, labels, frame[ROW], table.log.notes.lines(), table.log.warnings.lines(), column
    )
