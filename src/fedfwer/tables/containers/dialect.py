"""Finding the separator and the header of a text table from its first lines."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fedfwer.tables import names
from fedfwer.tables.containers.header import Header, Row, find_header, span
from fedfwer.tables.containers.spelling import is_fraction, is_value

SEPARATORS = ("\t", ";", ",", "|", " ")
"""In order of preference. A space stands for any run of spaces and tabs."""


@dataclass(frozen=True)
class Dialect:
    """`header_end` counts the lines up to and with the header. `sample` holds the rows under it."""

    separator: str
    header: Header
    header_end: int
    sample: list[Row]

    @property
    def fitting(self) -> list[Row]:
        """The sampled rows that have as many fields as the header."""
        return [row for row in self.sample if span(row) <= len(self.header.names) <= len(row)]

    def holds_table(self) -> bool:
        """Whether this is a table, and not a list of names that happen to hold the separator."""
        header, rows = self.header.names, self.fitting
        if self.separator == "\t":
            return True
        is_named = not header[0] or any(map(names.is_identifier, header))
        has_values = bool(rows) and all(any(map(is_value, row)) for row in rows)
        has_fractions = has_values and any(is_fraction(cell) for row in rows for cell in row)
        if self.separator != " ":
            is_even = len(rows) > 0.9 * len(self.sample) or not self.sample
            return is_even and (has_fractions or (is_named and not self.header.has_row_names))
        if self.header.has_row_names:
            return has_fractions
        return is_named and has_values and len(rows) == len(self.sample) and not any(map(is_value, header))


def split(lines: Iterable[str], separator: str, *, strict: bool = False) -> Iterator[Row]:
    """Split lines into records. A quoted field may run over several lines."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def sniff(lines: list[str]) -> Dialect | None:
    """The first separator that explains at least half as many rows as the best one does."""
    dialects = [dialect for separator in SEPARATORS if (dialect := _try(lines, separator))]
    if not dialects:
        return None
    scores = [sum(any(map(is_value, row)) for row in dialect.fitting) for dialect in dialects]
    if not any(scores):
        scores = [len(dialect.fitting) for dialect in dialects]
    return next(each for each, score in zip(dialects, scores, strict=True) if 2 * score >= max(scores))


def _try(lines: list[str], separator: str) -> Dialect | None:
    if not any(separator in line for line in lines):
        return None
    rows: list[Row] = []
    ends: list[int] = []
    at = 0
    while at < len(lines):
        row, n_lines = _record(lines, at, separator)
        at += n_lines
        rows.append([cell.strip() for cell in row])
        ends.append(at)
    header = find_header(rows)
    if header is None or len(header.names) < 2:
        return None
    sample = [row for row in rows[header.index + 1 :] if any(row) and not row[0].startswith("# ")]
    return Dialect(separator, header, ends[header.index], sample)


def _record(lines: list[str], at: int, separator: str) -> tuple[Row, int]:
    """The record that starts at a line, and its number of lines. A stray quote spoils its own line only."""
    n_lines = 1
    if lines[at].count('"') % 2 and not lines[at].startswith("#"):
        n_lines = next((n + 1 for n, line in enumerate(lines[at : at + 20]) if n and line.count('"') % 2), 1)
    for count in (n_lines, 1):
        try:
            records = list(split(lines[at : at + count], separator, strict=count > 1))
        except csv.Error:
            continue
        if len(records) == 1:
            return records[0], count
    return [lines[at]], 1
