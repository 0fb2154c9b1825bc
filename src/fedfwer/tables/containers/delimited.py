"""Text tables, read a block of lines at a time.

Polars reads a block that is regular: one record on each line, each with the same number of fields. It lets
ragged rows and stray quotes through unseen, so regularity is checked here. Any other block goes through
the standard `csv` module, which finds each fault and its line.
"""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

import numpy as np
import polars as pl

from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError
from fedfwer.support.memory import check_memory
from fedfwer.tables import names
from fedfwer.tables.containers.header import Row, no_header, sniff, span, split, whole_records
from fedfwer.tables.containers.spelling import is_value
from fedfwer.tables.containers.streams import Block, Stream, count_byte, line_blocks
from fedfwer.tables.containers.table import (
    ROW,
    SAMPLE_ROWS,
    AsNumbers,
    NumberType,
    Table,
    blanks_as_nulls,
    list_table,
)
from fedfwer.tables.remarks import Located, shown

_HEAD_BYTES, _HEAD_LINES = 2**21, 25 * SAMPLE_ROWS
_SAMPLE_BYTES = 2**17
_MOST_MISSES = 2
"""After so many blocks in a row whose numbers do not all fit their types, the rest is read as text at once."""
_CODE_FENCE = re.compile(rb"(?m)^```\w* *$")
_TEXT_FORMULA = re.compile(rb"""(?<![^\t;,\n])(?:=("(?:[^"\n]|"")*+")|"="("[^"\n]*")"")(?=[\t;,\n])""")


def open_text(stream: Stream, *, may_be_list: bool) -> Table:
    """Open a text table, or with `may_be_list`, a list of one identifier a line."""
    blocks = map(_unwrapped, line_blocks(stream))
    head: list[Block] = []
    for block in blocks:
        head.append(block)
        if block.row + block.n_lines > _HEAD_LINES or sum(len(each.text) for each in head) > _HEAD_BYTES:
            break
    lines = _first_lines(b"".join(block.text for block in head))
    if not any(line.strip() for line in lines):
        raise stream.error("the file is empty, or starts with nothing but blank lines.")
    check_memory(stream.place, likely_rows := _likely_rows(stream, head, lines))
    dialect = sniff(lines)
    if may_be_list and (dialect is None or not dialect.holds_table()):
        return list_table(stream, map(_list_lines, chain(head, blocks)))
    if dialect is None:
        raise no_header(stream.place)
    header, row = dialect.header, dialect.header_end
    if dialect.has_split_decimals():
        raise FedfwerError(
            f"{stream.place}, row {row + 1}: {shown(','.join(dialect.fitting[0]))} has a field more than the header, "
            "as if a decimal comma split a number. Use decimal points, or semicolons between the columns."
        )
    if any(line.strip(" \t\n,;") and line[0] != "#" for line in lines[: header.row]):
        stream.note(f"the header is row {row}; the text above it was passed over.")
    if not names.is_identifier(header.names[0] or "id") and all(map(is_value, header.names[1:])):
        stream.warn(f"row {row} was read as the header; if it is a hypothesis, add a header above it.")
    reader = _Reader(stream.place, stream.log, dialect.separator, len(header.names))
    batches = partial(reader.batches, _after(chain(head, blocks), row))
    table = Table(stream.place, stream.log, header.names, dialect.fitting, batches)
    return replace(table, has_short_header=header.has_row_names, likely_rows=likely_rows)


def _unwrapped(block: Block) -> Block:
    """Drop Markdown's fences around a pasted table, and the formula around a cell.

    Stata's esttab and other exporters write `="0.52"`, bare or quoted, so that Excel keeps it as text.
    """
    if b"`" in block.text:
        block = Block(block.row, block.n_lines, _CODE_FENCE.sub(b"", block.text))
    if block.holds(b'"') and b'="' in block.text:
        block = block._replace(text=_TEXT_FORMULA.sub(rb"\1\2", block.text))
    return block


def _first_lines(head: bytes) -> list[str]:
    """Return enough records to hold every comment, the header and a sample of rows."""
    lines: list[str] = []
    n_rows = n_bytes = 0
    for line in islice(whole_records(head), _HEAD_LINES):
        lines.append(line)
        if line.strip() and not line.startswith("#"):
            n_rows += 1
            n_bytes += len(line)
        if n_rows > SAMPLE_ROWS or (n_bytes > _SAMPLE_BYTES and n_rows > 10):
            break
    return lines


def _likely_rows(stream: Stream, head: list[Block], lines: list[str]) -> int:
    """Return the rows of the whole file, to two digits, if it goes on as it begins. A pipe gives 0."""
    rows_per_line = sum(bool(line.strip()) for line in lines) / sum(line.count("\n") for line in lines)
    n_rows = rows_per_line * sum(block.n_lines for block in head) * stream.size / stream.n_read
    return int(float(f"{n_rows:.2g}"))


def _after(blocks: Iterator[Block], n_skipped: int) -> Iterator[Block]:
    for block in blocks:
        skip = n_skipped + 1 - block.row
        if skip <= 0:
            yield block
        elif skip < block.n_lines:
            yield Block(block.row + skip, block.n_lines - skip, block.text.split(b"\n", skip)[-1])


def _row_numbers(row: int, n_lines: int) -> pl.Series:
    return pl.Series(ROW, np.arange(row, row + n_lines, dtype=np.uint32))


def _list_lines(block: Block) -> pl.DataFrame:
    row, n_lines, text, _ = block
    lines = pl.Series("0", [text[:-1].decode()]).str.split("\n").explode(empty_as_null=True)
    return blanks_as_nulls(pl.DataFrame([lines, _row_numbers(row, n_lines)]))


def _unquoted(frame: pl.DataFrame) -> pl.DataFrame:
    cell = pl.col(pl.String).str.strip_chars()
    inside = cell.str.strip_prefix('"').str.strip_suffix('"').str.replace_all('""', '"', literal=True)
    is_quoted = cell.str.starts_with('"') & cell.str.ends_with('"')
    return blanks_as_nulls(frame.with_columns(pl.when(is_quoted).then(inside).otherwise(cell)))


def _single_spaced(text: bytes) -> bytes:
    """Return the lines with one space between their fields, and none around them."""
    if b"\t" in text:
        text = text.replace(b"\t", b" ")
    codes, step = np.frombuffer(text, np.uint8), 2**18
    blanks = (codes[at : at + step + 1] <= 32 for at in range(0, len(codes), step))
    if text[0] != 32 and not any((blank[1:] & blank[:-1]).any() for blank in blanks):
        return text
    keep = codes != 32
    keep[1:] |= keep[:-1] & (codes[:-1] != 10)
    return codes.compress(keep).tobytes().replace(b" \n", b"\n")


def _fits_type(numbers: pl.Series, kind: NumberType) -> bool:
    if not numbers.dtype.is_float():
        return True
    sizes = np.abs(numbers.to_numpy())
    return int(np.count_nonzero((sizes >= kind.least) & (sizes < np.inf))) == numbers.count()


@dataclass(frozen=True)
class _Reader(Located):
    separator: str
    width: int

    def batches(
        self, blocks: Iterator[Block], indices: Sequence[int], as_numbers: AsNumbers
    ) -> Iterator[pl.DataFrame]:
        unfinished = b""
        row = n_misses = 0
        for block in blocks:
            row, n_lines, text, _ = block
            if unfinished:
                n_carried = unfinished.count(b"\n")
                row, n_lines, text = row - n_carried, n_lines + n_carried, unfinished + text
            elif text.isspace():
                continue
            else:
                typed = as_numbers() if n_misses < _MOST_MISSES else {}
                frame = self._regular(block, indices, typed)
                if typed:
                    n_misses = n_misses + 1 if frame is None else 0
                    frame = self._regular(block, indices, {}) if frame is None else frame
                if frame is not None:
                    yield frame
                    continue
            frame, unfinished = self._irregular(row, text, indices)
            row += n_lines - unfinished.count(b"\n")
            if len(unfinished) > limits.MAX_LINE_BYTES:
                break
            yield frame
        if unfinished:
            raise self._stray_quote(row, unfinished.split(b"\n", 1)[0].decode())

    def _regular(
        self, block: Block, indices: Sequence[int], typed: Mapping[int, NumberType]
    ) -> pl.DataFrame | None:
        """Read a block with Polars, or return None unless it is regular and the `typed` columns fit their types."""
        row, n_lines, text, n_tabs = block
        has_quotes = block.holds(b'"')
        if self.separator == " ":
            text = _single_spaced(text)
        if block.holds(b"#") and (text.startswith(b"#") or b"\n#" in text):
            return None
        separator = self.separator.encode()
        width = text.count(separator, 0, text.index(b"\n")) + 1
        n_separators = n_tabs if n_tabs is not None and separator == b"\t" else count_byte(text, separator)
        if width < self.width or n_separators != n_lines * (width - 1):
            return None
        surplus = [str(index) for index in range(self.width, width)]
        wanted, last = [str(index) for index in indices], str(width - 1)
        try:
            frame = pl.read_csv(
                text,
                has_header=False,
                columns=sorted({*indices, *range(self.width, width), width - 1}),
                separator=self.separator,
                quote_char=None,
                schema={str(at): typed[at].dtype if at in typed else pl.String for at in range(width)},
                null_values={str(at): "NA" for at in typed} if typed and b"N" in text else None,
            )
        except (pl.exceptions.PolarsError, OSError):
            return None
        if frame.height != n_lines or any(frame[name].count() for name in surplus):
            return None
        if not all(_fits_type(frame[str(at)], each) for at, each in typed.items()):
            return None
        if typed and all(frame[name].has_nulls() for name in wanted):
            return None  # Only the text tells a row of NA from an empty one.
        # The separators add up, so if every line has a last field then none has one too many.
        if has_quotes or frame[last].has_nulls():
            marks = text.translate(None, bytes(set(range(256)) - set(separator + b'"\n')))
            if marks.replace(b'""', b"") != (separator * (width - 1) + b"\n") * n_lines:
                return None
        frame = pl.DataFrame([*(frame[name] for name in wanted), _row_numbers(row, n_lines)])
        if has_quotes:
            return _unquoted(frame)
        return blanks_as_nulls(frame) if self.separator != " " and block.holds(b" ") else frame

    def _irregular(self, row: int, text: bytes, indices: Sequence[int]) -> tuple[pl.DataFrame, bytes]:
        """Read a block record by record. Also return its last lines if a quote is still open in them."""
        lines = [line + "\n" for line in text.decode().split("\n")[:-1]]
        start = end = 0

        def feed() -> Iterator[str]:
            nonlocal end
            for line in lines:
                end += 1
                is_comment = end == start + 1 and line[0] == "#" and self._is_comment(row + start, line)
                yield "\n" if is_comment else line
            end += 1

        records: list[Row] = []
        rows: list[int] = []
        try:
            for record in split(feed(), self.separator):
                if end > len(lines):
                    break
                if end > start + 1:
                    self._check_long_record(row + start, lines[start:end])
                if len(record) == self.width or self._fits(row + start, record, lines[start]):
                    records.append(record)
                    rows.append(row + start)
                start = end
        except csv.Error:
            limit = f"the limit of {csv.field_size_limit():,} characters"
            fault = f"a field of {shown(lines[start])} is longer than {limit}"
            raise self._fault(row + start, f"{fault}; close its quote, or shorten it.") from None
        columns = [pl.Series(str(i), [record[i] for record in records], pl.String) for i in indices]
        frame = blanks_as_nulls(pl.DataFrame([*columns, pl.Series(ROW, rows, pl.UInt32)]))
        return frame, "".join(lines[start:]).encode()

    def _is_comment(self, row: int, line: str) -> bool:
        """Return whether a line that starts with `#` is a comment, which it is unless it has the fields of a row."""
        record = [cell.strip() for cell in next(split([line], self.separator))]
        has_content = record[0][1:].isdigit() or (record[0] != "#" and any(map(is_value, record[1:])))
        example = f"row {row}: {shown(line.strip())}"
        if has_content and span(record) <= self.width <= len(record):
            text = "{count} line(s) start with # but were read as rows; delete them if they are comments."
            self.warn(text, count=1, example=example)
            return False
        self.note("passed over {count} comment line(s) under the header.", count=1, example=example)
        return True

    def _fits(self, row: int, record: Row, line: str) -> bool:
        """Accept a record with empty fields beyond the header, drop a blank one, and refuse the others."""
        used = span([cell.strip() for cell in record])
        if not used or used <= self.width <= len(record):
            return bool(used)
        fault = f"{shown(line.strip())} has {len(record)} field(s), but the table has {self.width} columns."
        if len(record) < self.width:
            raise self._fault(row, f"{fault} Write NA for a gap, and delete lines that are not rows.")
        raise self._fault(row, f"{fault} Put quotes around a field that holds the separator.")

    def _check_long_record(self, row: int, lines: list[str]) -> None:
        """Refuse a record of several lines when two stray quotes may have swallowed whole rows."""
        try:
            list(split(lines, self.separator, strict=True))
        except csv.Error:
            raise self._stray_quote(row, lines[0]) from None
        unquoted = split((line.replace('"', "'") for line in lines), self.separator)
        if all(len(record) == self.width for record in unquoted):
            raise self._stray_quote(row, lines[0])

    def _stray_quote(self, row: int, line: str) -> FedfwerError:
        fault = f"a quote opens in {shown(line.strip())} and does not close in that row"
        return self._fault(row, f"{fault}; close it or remove it.")

    def _fault(self, row: int, text: str) -> FedfwerError:
        return FedfwerError(f"{self.place}, row {row}: {text}")
