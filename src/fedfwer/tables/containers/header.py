"""Finding the header among titles, comments and rows of data, and the separator of a text table."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables import names
from fedfwer.tables.containers.spelling import GAPS, is_fraction, is_value

Row = list[str]
_MAX_TITLE_ROWS = 30
SEPARATORS = ("\t", ";", ",", "|", " ")
"""In order of preference. A space stands for any run of spaces and tabs."""

_QUOTED = rb"""(?<![^\t;,| \n])"(?:[^"]++|"")*+"(?=[\t;,| \n])"""
_RECORD = re.compile(rb"#.*\n|(?:" + _QUOTED + rb"""|[^"\n]++|")*+\n""")


class Header(NamedTuple):
    """The header is this `row` of those given. `has_row_names` when it is one field short, as R writes."""

    row: int
    names: list[str]
    has_row_names: bool = False


def span(row: Row) -> int:
    """Return the number of fields up to the last that is not empty."""
    return next((index + 1 for index in reversed(range(len(row))) if row[index]), 0)


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].startswith("#") and not is_value(row[0])


def find_header(rows: Sequence[Row]) -> Header | None:
    """Find the header among the first rows of a table, whose cells are trimmed. None when there is none."""
    filled = [index for index, row in enumerate(rows) if any(row) and not is_comment(row)]
    with_values = [index for index in filled if any(map(is_value, rows[index]))] or filled
    if not with_values:
        return None
    body = [rows[index] for index in with_values[len(with_values) // 2 :]]
    width = Counter(map(span, body)).most_common(1)[0][0]
    wide = [index for index in filled if _could_head(rows[index], width)]
    index = _commented_header(rows, wide, width)
    if index is None:
        index = _uncommented_header(rows, wide[:_MAX_TITLE_ROWS], width)
    if index is None:
        return None
    header = [clean_name(cell) for cell in rows[index]]
    if is_comment(header):
        header[0] = header[0].lstrip("# ")
        if rows[index][0] == "#" and len(header) > width:
            del header[0]
    below = [rows[each] for each in filled if each > index]
    if below and header[0] and header[-1] and _has_row_names(header, below):
        return Header(index, ["", *header], has_row_names=True)
    used = max([span(header), *(min(span(row), len(header)) for row in below)])
    return Header(index, header[:used])


def no_header(place: str) -> FedfwerError:
    return FedfwerError(
        f"{place}: found no header above two or more columns. Start the table with a row that names its "
        "columns, such as id,p, and separate them by commas, tabs, semicolons or spaces."
    )


def _could_head(row: Row, width: int) -> bool:
    n_cells = sum(map(bool, row))
    if n_cells == 1 and width <= 2:
        return (span(row) == 2 and not row[0]) or (width == 2 and names.is_bare_pvalue(row[0]))
    return n_cells >= 2 and (span(row) >= width - 1 or names.key(row[0]) in ("id", "hypothesis"))


def _n_usual_names(row: Row) -> int:
    return sum(names.is_identifier(cell) or names.is_bare_pvalue(cell) for cell in row)


def _commented_header(rows: Sequence[Row], wide: list[int], width: int) -> int | None:
    """Return the comment just above the first row of values, if it names the columns as PLINK's `#CHROM` does."""
    first = next((index for index in wide if any(map(is_value, rows[index]))), len(rows))
    above = next((index for index in reversed(range(first)) if any(rows[index])), None)
    if above is None or first == len(rows) or names.is_identifier(rows[first][0]):
        return None
    row, earlier = rows[above], [rows[index] for index in wide if index < above]
    if not is_comment(row) or not _could_head(row, width) or any(map(is_fraction, row)):
        return None
    is_prose = row[0] == "#" or row[0].startswith(("# ", "##"))
    if is_prose and earlier:
        return None
    has_more_names = _n_usual_names(row) > max(map(_n_usual_names, earlier), default=0)
    return above if has_more_names or not (is_prose or earlier) else None


def _uncommented_header(rows: Sequence[Row], wide: list[int], width: int) -> int | None:
    """Choose among the rows that are wide enough. Only a well-known name lets a row of values be passed."""
    if not wide:
        return None
    n_wordy = next((n for n, index in enumerate(wide) if any(map(is_value, rows[index]))), len(wide))
    wordy = wide[:n_wordy]
    if n_wordy == len(wide):  # Nothing but text, as in a list of hypotheses with descriptions.
        return next((index for index in wide[:3] if _n_usual_names(rows[index])), wide[0])

    def merit(index: int) -> tuple[int, bool, int]:
        return _n_usual_names(rows[index]), names.key(rows[index][0]) in names.IDENTIFIERS, index

    known = [index for index in wordy if _n_usual_names(rows[index])]
    if known := [index for index in known if index == wide[0] or all(rows[index][1:width])]:
        return max(known, key=merit)
    # Sites may be named by numbers, and a title may hold one.
    for index in wide[: n_wordy + 5]:
        row = rows[index]
        if any(map(is_value, row)):
            named = names.key(row[0]) in names.IDENTIFIERS or (names.is_identifier(row[0]) and not wordy)
        else:
            named = _n_usual_names(row) > 0 and all(row[1:width])
        if named and not any(is_fraction(cell) or (cell and cell.lower() in GAPS) for cell in row):
            return index
    if wordy:
        widest = max(span(rows[index]) for index in wordy)
        full = [index for index in wordy if span(rows[index]) == widest]
        # An empty row parts a title from the table.
        return next((index for index in full[::-1] if index and not any(rows[index - 1])), full[0])
    row = rows[wide[0]]
    values = [cell for cell in row[1:] if is_value(cell)]
    is_numbering = all(cell.isdigit() for cell in values) and (not row[0] or not set(values) <= {"0", "1"})
    return wide[0] if is_numbering and not is_value(row[0]) else None


def _has_row_names(header: Row, below: Sequence[Row]) -> bool:
    width = len(header) + 1
    longer = [row for row in below if len(row) == width]
    return len(longer) > 0.9 * len(below) and any(row[-1] for row in longer)


class Dialect(NamedTuple):
    """`header_end` counts the lines up to and with the header. `sample` holds the rows under it."""

    separator: str
    header: Header
    header_end: int
    sample: list[Row]

    @property
    def fitting(self) -> list[Row]:
        """The sampled rows that have as many fields as the header."""
        return [row for row in self.sample if span(row) <= len(self.header.names) <= len(row)]

    def is_even(self) -> bool:
        """Return whether the header and every sampled row have the same number of fields."""
        return (
            bool(self.sample)
            and all(len(row) == len(self.header.names) for row in self.sample)
            and not (self.header.has_row_names)
        )

    def has_split_decimals(self) -> bool:
        """Return whether a decimal comma split a number, as in `h1,0,01` under `id,p`, which looks like R's header."""
        header, rows = self.header.names, self.fitting
        if self.separator != "," or (header[-1] and not self.header.has_row_names):
            return False
        for at in range(1, len(header) - 1):
            if sum(row[at] == "0" and row[at + 1].isdigit() for row in rows) > len(rows) / 2:
                return True
        return False

    def holds_table(self) -> bool:
        """Return whether this is a table, and not a list of names that happen to hold the separator."""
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
    """Return the lines of a text, joined where a quoted field runs over several. A stray quote joins nothing."""
    return (found[0].decode() for found in _RECORD.finditer(text))


def sniff(lines: list[str]) -> Dialect | None:
    """Return the first separator that explains at least half as many rows as the best one does.

    Each of the `lines` is one of `whole_records`.
    """
    dialects = [dialect for separator in SEPARATORS if (dialect := _dialect_with(lines, separator))]
    if not dialects:
        return None
    if dialects[-1].separator == " " and any(each.is_even() for each in dialects[:-1]):
        dialects.pop()  # The spaces are inside its names and cells.
    scores = [sum(any(map(is_value, row)) for row in dialect.fitting) for dialect in dialects]
    if not any(scores):
        scores = [len(dialect.fitting) for dialect in dialects]
    return next(each for each, score in zip(dialects, scores, strict=True) if 2 * score >= max(scores))


def _dialect_with(lines: list[str], separator: str) -> Dialect | None:
    if not any(separator in line for line in lines):
        return None
    rows = [[cell.strip() for cell in _fields(line, separator)] for line in lines]
    header = find_header(rows)
    if header is None or len(header.names) < 2:
        return None
    sample = [row for row in rows[header.row + 1 :] if any(row) and not row[0].startswith("# ")]
    header_end = sum(line.count("\n") for line in lines[: header.row + 1])
    return Dialect(separator, header, header_end, sample)


def _fields(record: str, separator: str) -> Row:
    """Return the first row of a record, since one of several lines falls apart under the wrong separator."""
    try:
        return next(split(io.StringIO(record), separator), [])
    except csv.Error:
        return [record]
