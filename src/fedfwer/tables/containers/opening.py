"""Opening a source as a table. The first bytes decide the container; the file's name plays no part."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import Advance
from fedfwer.tables.containers import vcf
from fedfwer.tables.containers.delimited import open_text
from fedfwer.tables.containers.parquet import open_parquet
from fedfwer.tables.containers.parts import joined, parts_of
from fedfwer.tables.containers.streams import Stream
from fedfwer.tables.containers.table import Table
from fedfwer.tables.remarks import Log

STANDARD_INPUT = "-"
MAX_HELD_BYTES = 2**28
"""The most that is held whole: a workbook, or Parquet that arrives through a pipe."""

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password; save it as xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; decompress it, or use gzip",
    b"BZh91AY": "compressed with bzip2; decompress it, or use gzip",
    b"%PDF-": "a PDF document; give the table as CSV",
}


def place_of(source: str) -> str:
    return "standard input" if source == STANDARD_INPUT else source


@contextmanager
def open_table(
    source: str, log: Log, advance: Advance, *, sheet: str | None = None, may_be_list: bool = False
) -> Iterator[Table]:
    """Open a local file, a folder of parts, or standard input. `advance` is told each share of it that is read.

    Whatever the system or a parser raises while the table is open becomes a `FedfwerError`.
    """
    place = place_of(source)
    try:
        with ExitStack() as stack:
            if source not in (STANDARD_INPUT, "") and Path(source).is_dir():
                yield _folder(source, log, advance, sheet)
            else:
                table = _table(_open(source, stack, advance), place, log, sheet, may_be_list)
                yield vcf.unpacked(table) if vcf.is_vcf(table) else table
    except OSError as error:
        raise FedfwerError(f"{place}: cannot be read: {error.strerror or error}.") from None
    except BaseException as error:
        # Each Rust extension has its own class for a panic, and none derives from Exception.
        if not isinstance(error, pl.exceptions.PolarsError) and type(error).__name__ != "PanicException":
            raise
        reason = str(error).partition("\n")[0]
        raise FedfwerError(f"{place}: the file is damaged ({reason}); write it again.") from None


def _folder(source: str, log: Log, advance: Advance, sheet: str | None) -> Table:
    parts = parts_of(source, log)

    def open_part(path: Path) -> AbstractContextManager[Table]:
        return open_table(str(path), log, lambda share: advance(share / len(parts)), sheet=sheet)

    return joined(source, parts, open_part)


def _open(source: str, stack: ExitStack, advance: Advance) -> Stream:
    if source == STANDARD_INPUT:
        if sys.stdin is None:
            raise FedfwerError("standard input is closed; name a file instead.")
        return Stream(sys.stdin.buffer, 0, advance)
    try:
        file = stack.enter_context(Path(source).open("rb"))  # noqa: SIM115
    except ValueError:
        raise FedfwerError(f"{source!r} cannot be the name of a file.") from None
    return Stream(file, os.fstat(file.fileno()).st_size if file.seekable() else 0, advance)


def _table(stream: Stream, place: str, log: Log, sheet: str | None, may_be_list: bool) -> Table:
    if stream.start.startswith(b"PK\x03\x04"):
        from fedfwer.tables.containers.workbook import open_workbook

        return open_workbook(_whole(stream, place), place, sheet, may_be_list=may_be_list)
    # PAR1 is also a gene, and may start a list. In Parquet it is followed by binary data.
    if stream.start.startswith(b"PAR1") and any(code < 32 and code not in b"\t\r\n" for code in stream.start):
        if not stream.size:
            return open_parquet(io.BytesIO(_whole(stream, place)), place)
        stream.file.seek(0)
        return open_parquet(stream.file, place)
    for mark, what in _UNREAD.items():
        if stream.start.startswith(mark):
            raise FedfwerError(f"{place}: the file is {what}.")
    return open_text(stream, place, log, may_be_list=may_be_list)


def _whole(stream: Stream, place: str) -> bytes:
    held = io.BytesIO()
    while chunk := stream.read():
        held.write(chunk)
        if max(held.tell(), stream.size) > MAX_HELD_BYTES:
            raise FedfwerError(
                f"{place}: above the limit of {MAX_HELD_BYTES:,} bytes for a workbook, or for Parquet in a "
                "pipe; save a workbook as CSV, and give Parquet as a file."
            )
    return held.getvalue()


def check_sheet_used(sheet: str | None, any_workbook: bool) -> None:
    if sheet is not None and not any_workbook:
        raise FedfwerError(f"--sheet is {sheet!r}, but no table is a workbook; leave the flag out.")
