"""Finding the separator and the header of a text table from its first lines."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fedfwer.tables import names
from fedfwer.tables.containers.header import Header, Row, find_header, span
from fedfwer.tables.containers.spelling import is_fraction, is_value

SEPARATORS = ("\t", ";", ",", "|", " ")
"""In order of preference. A space stands for any run of spaces and tabs."""

_QUOTED = rb"""(?<![^\t;,| \n])"(?:[^"]++|"")*+"(?=[\t;,| \n])"""
_RECORD = re.compile(rb"#.*\n|(?:" + _QUOTED + rb"""|[^"\n]++|")*+\n""")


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


def whole_records(text: bytes) -> Iterator[str]:
    """The lines of a text, joined where a quoted field runs over several. A stray quote joins nothing."""
    return (found[0].decode() for found in _RECORD.finditer(text))


def sniff(lines: list[str]) -> Dialect | None:
    """The first separator that explains at least half as many rows as the best one does.

    Each of the `lines` is one of `whole_records`.
    """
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
    rows = [[cell.strip() for cell in _fields(line, separator)] for line in lines]
    header = find_header(rows)
    if header is None or len(header.names) < 2:
        return None
    sample = [row for row in rows[header.index + 1 :] if any(row) and not row[0].startswith("# ")]
    header_end = sum(line.count("\n") for line in lines[: header.index + 1])
    return Dialect(separator, header, header_end, sample)


def _fields(record: str, separator: str) -> Row:
    """Under the wrong separator a record of several lines falls apart. Only its first part is a row."""
    try:
        return next(split(io.StringIO(record), separator), [])
    except csv.Error:
        return [record]
