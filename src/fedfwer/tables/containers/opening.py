"""Opening a source as a table. The first bytes decide the container; the file's name plays no part."""

import io
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import Advance
from fedfwer.tables.containers.delimited import open_text
from fedfwer.tables.containers.parquet import open_parquet
from fedfwer.tables.containers.streams import Stream
from fedfwer.tables.containers.table import PART_ROWS, ROW, AsNumbers, Table
from fedfwer.tables.remarks import Log, shown_all

STANDARD_INPUT = "-"
MAX_BYTES_IN_MEMORY = 2**28
"""The most that is content whole: a workbook, or Parquet that arrives through a pipe."""

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password; save it as xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; decompress it, or use gzip",
    b"BZh91AY": "compressed with bzip2; decompress it, or use gzip",
    b"%PDF-": "a PDF document; give the table as CSV",
}
_BESIDE_TABLES = (
    ".log",
    ".tbi",
    ".csi",
    ".md5",
    ".sha256",
    ".id",
    ".nosex",
    ".index",
    ".yaml",
    ".md",
    ".crc",
)
_VCF_COLUMNS = ["CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_FORMAT = len(_VCF_COLUMNS) - 1
_VCF_FIELDS = ("ES", "SE", "LP", "SS", "EZ", "AF", "SI")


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
                yield _unpacked_vcf(table) if _is_vcf(table) else table
    except OSError as error:
        raise FedfwerError(f"{place}: cannot be read: {error.strerror or error}.") from None
    except BaseException as error:
        # Each Rust extension has its own class for a panic, and none derives from Exception.
        if not isinstance(error, pl.exceptions.PolarsError) and type(error).__name__ != "PanicException":
            raise
        reason = str(error).partition("\n")[0]
        raise FedfwerError(f"{place}: the file is damaged ({reason}); write it again.") from None


def _folder(source: str, log: Log, advance: Advance, sheet: str | None) -> Table:
    parts = _parts_of(source, log)

    def open_part(path: Path) -> AbstractContextManager[Table]:
        return open_table(str(path), log, lambda share: advance(share / len(parts)), sheet=sheet)

    return _in_parts(source, parts, open_part)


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
    content = io.BytesIO()
    while chunk := stream.read():
        content.write(chunk)
        if max(content.tell(), stream.size) > MAX_BYTES_IN_MEMORY:
            raise FedfwerError(
                f"{place}: above the limit of {MAX_BYTES_IN_MEMORY:,} bytes for a workbook, or for Parquet in a "
                "pipe; save a workbook as CSV, and give Parquet as a file."
            )
    return content.getvalue()


def check_sheet_used(sheet: str | None, any_workbook: bool) -> None:
    if sheet is not None and not any_workbook:
        raise FedfwerError(f"--sheet is {sheet!r}, but no table is a workbook; leave the flag out.")


def _parts_of(folder: str, log: Log) -> list[Path]:
    """The files of a folder in natural order, so that chr2 comes before chr10, without logs and indexes."""
    visible = [path for path in Path(folder).iterdir() if not path.name.startswith((".", "_", "~$"))]
    parts = [path for path in visible if path.is_file() and path.suffix.lower() not in _BESIDE_TABLES]
    if not parts:
        raise FedfwerError(f"{folder}: cannot be read: the folder holds no table.")
    if others := sorted(path.name for path in visible if path not in parts):
        remarks = log.warnings if any(path.is_dir() for path in visible) else log.notes
        remarks.add(
            folder, f"passed over {shown_all(others, 3)}; only the tables in the folder itself are read."
        )
    parts.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name))
    log.notes.add(
        folder, f"read one table in {len(parts):,} part(s): {shown_all([p.name for p in parts], 3)}."
    )
    return parts


def _in_parts(
    folder: str, parts: list[Path], open_part: Callable[[Path], AbstractContextManager[Table]]
) -> Table:
    """The parts' rows under the first part's header. Each part is open only while it is read."""
    with open_part(parts[0]) as first:
        header = first.names

    def batches(indices: Sequence[int], as_numbers: AsNumbers) -> Iterator[pl.DataFrame]:
        for number, path in enumerate(parts):
            with open_part(path) as part:
                own = _same_columns(part, header, indices, parts[0].name)
                rows = pl.col(ROW).cast(pl.UInt64) + number * PART_ROWS
                for batch in part.batches(sorted(own.values()), as_numbers if part.names == header else dict):
                    yield batch.select(
                        *(pl.col(str(at)).alias(str(index)) for index, at in own.items()), rows
                    )

    return replace(first, place=folder, batches=batches, parts=tuple(path.name for path in parts))


def _same_columns(part: Table, header: list[str], indices: Sequence[int], first: str) -> dict[int, int]:
    """Where this part has each of the first part's columns."""
    if sorted(part.names) != sorted(header):
        raise FedfwerError(
            f"{part.place}: its columns, {part.labels()}, are not those of {first}. A folder is one site's table "
            "in parts; move other files out of it."
        )
    return {index: index if part.names == header else part.find(header[index], "") for index in indices}


def _is_vcf(table: Table) -> bool:
    return table.names[: len(_VCF_COLUMNS)] == _VCF_COLUMNS and len(table.names) > len(_VCF_COLUMNS)


def _unpacked_vcf(table: Table) -> Table:
    """The columns are `ES`, `SE`, `LP` and so on, or `TRAIT:ES` where the file has several traits."""
    traits = range(len(_VCF_COLUMNS), len(table.names))
    formats = {name for cell in table.sampled(_FORMAT) for name in cell.split(":")}
    fields = [(trait, field) for trait in traits for field in _VCF_FIELDS if field in formats]
    names = [f"{table.names[trait]}:{field}" if len(traits) > 1 else field for trait, field in fields]

    def sampled(row: list[str]) -> list[str]:
        keys = row[_FORMAT].split(":")
        cells = (
            dict(zip(keys, row[trait].split(":"), strict=False)).get(field, "") for trait, field in fields
        )
        return [*row[:_FORMAT], *cells]

    def batches(indices: Sequence[int], _: AsNumbers) -> Iterator[pl.DataFrame]:
        plain = [index for index in indices if index < _FORMAT]
        packed = {index: fields[index - _FORMAT] for index in indices if index >= _FORMAT}
        for batch in table.batches(sorted({*plain, _FORMAT, *(trait for trait, _ in packed.values())}), dict):
            orders = batch[str(_FORMAT)].drop_nulls().unique().to_list()
            columns = (_vcf_field(orders, *each).alias(str(index)) for index, each in packed.items())
            yield batch.select(*map(str, plain), *columns, ROW)

    return replace(
        table,
        names=[*_VCF_COLUMNS[:_FORMAT], *names],
        sample=list(map(sampled, table.sample)),
        batches=batches,
    )


def _vcf_field(orders: list[str], trait: int, field: str) -> pl.Expr:
    """One field of a trait's cells. Each row's FORMAT gives the order of its own fields."""
    places = {order: order.split(":").index(field) for order in orders if field in order.split(":")}
    place = pl.col(str(_FORMAT)).replace_strict(places, default=None, return_dtype=pl.Int64)
    return pl.col(str(trait)).str.split(":").list.get(place, null_on_oob=True)
