"""Opening a source as a table. The first bytes decide the container; the file's name plays no part."""

import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import Advance, stage
from fedfwer.tables.containers.delimited import open_text
from fedfwer.tables.containers.parquet import open_parquet
from fedfwer.tables.containers.streams import Stream
from fedfwer.tables.containers.table import PART_ROWS, ROW, AsNumbers, Table
from fedfwer.tables.remarks import Located, Log, shown_all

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
_BESIDE_TABLES = re.compile(
    r".*\.(log|id|nosex|yaml|md|tbi|csi|index|md5|sha256|crc|lnk|url|ini)"
    r"|(md5|sha256)sums?(\.txt)?|readme(\.txt)?"
)
"""The names, in small letters, of the logs, indexes and notes that lie beside tables."""
_HIDDEN = re.compile(
    r"(?s)([._]|~\$).*|desktop\.ini|(eh)?thumbs\.db|icon\r|@eadir|\$recycle\.bin|.*:zone\.identifier"
)
"""Those of the files that a system, a spreadsheet or Spark leaves in a folder, and that people seldom see."""
_VCF_COLUMNS = ["CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_FORMAT = len(_VCF_COLUMNS) - 1
_VCF_FIELDS = ("ES", "SE", "LP", "SS", "NS", "EZ", "AF", "SI")


def place_of(source: str) -> str:
    return "standard input" if source == STANDARD_INPUT else source


@contextmanager
def open_table(
    source: str, log: Log, advance: Advance, *, sheet: str | None = None, may_be_list: bool = False
) -> Iterator[Table]:
    """Open a local file, a folder of parts, or standard input. `advance` is called with each share that is read.

    Whatever the system or a parser raises while the table is open becomes a `FedfwerError`.
    """
    place = place_of(source)
    try:
        with ExitStack() as stack:
            if source not in (STANDARD_INPUT, "") and Path(source).is_dir():
                yield _folder(Located(source, log), advance, sheet)
            else:
                stream = _open(source, log, stack, advance)
                table = _table(stream, sheet, may_be_list=may_be_list)
                yield _unpacked_vcf(table) if _is_vcf(table) else table
    except OSError as error:
        raise FedfwerError(f"{place}: cannot be read: {error.strerror or error}.") from None
    except BaseException as error:
        # Each Rust extension has its own class for a panic, and none derives from Exception.
        if not isinstance(error, pl.exceptions.PolarsError) and type(error).__name__ != "PanicException":
            raise
        reason = str(error).partition("\n")[0]
        raise FedfwerError(f"{place}: the file is damaged ({reason}); write it again.") from None


def _open(source: str, log: Log, stack: ExitStack, advance: Advance) -> Stream:
    located = Located(place_of(source), log)
    if source == STANDARD_INPUT:
        if sys.stdin is None:
            raise FedfwerError("standard input is closed; name a file instead.")
        return Stream(located, sys.stdin.buffer, 0, advance)
    try:
        file = stack.enter_context(Path(source).open("rb"))  # noqa: SIM115
    except ValueError:
        raise FedfwerError(f"{source!r} cannot be the name of a file.") from None
    return Stream(located, file, os.fstat(file.fileno()).st_size if file.seekable() else 0, advance)


def _table(stream: Stream, sheet: str | None, *, may_be_list: bool) -> Table:
    if stream.start.lstrip().startswith(b"-----BEGIN "):  # Read as a table, it would be quoted in messages.
        raise stream.error("the file is a key, and no table. Check the order of the files.")
    if stream.start.startswith(b"PK\x03\x04"):
        from fedfwer.tables.containers.workbook import open_workbook

        return open_workbook(_whole(stream), stream, sheet, may_be_list=may_be_list)
    # PAR1 is also a gene, and may start a list. In Parquet it is followed by binary data.
    if stream.start.startswith(b"PAR1") and any(code < 32 and code not in b"\t\r\n" for code in stream.start):
        return open_parquet(stream.file if stream.size else io.BytesIO(_whole(stream)), stream)
    for mark, what in _UNREAD.items():
        if stream.start.startswith(mark):
            raise stream.error(f"the file is {what}.")
    return open_text(stream, may_be_list=may_be_list)


def _whole(stream: Stream) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read():
        content.write(chunk)
        if max(content.tell(), stream.size) > MAX_BYTES_IN_MEMORY:
            raise stream.error(
                f"above the limit of {MAX_BYTES_IN_MEMORY:,} bytes for a workbook, or for Parquet in a "
                "pipe; save a workbook as CSV, and give Parquet as a file."
            )
    return content.getvalue()


def check_sheet_used(sheet: str | None, *, has_workbook: bool) -> None:
    if sheet is not None and not has_workbook:
        raise FedfwerError(f"--sheet is {sheet!r}, but no table is a workbook; leave the flag out.")


@contextmanager
def open_only_table(
    source: str, log: Log, sheet: str | None, *, may_be_list: bool = False
) -> Iterator[Table]:
    """Open the only table of a command, showing progress. If a `sheet` is given, it must be a workbook."""
    with (
        stage(f"Reading {place_of(source)}", 1) as advance,
        open_table(source, log, advance, sheet=sheet, may_be_list=may_be_list) as table,
    ):
        check_sheet_used(sheet, has_workbook=table.is_workbook)
        yield table


def _folder(folder: Located, advance: Advance, sheet: str | None) -> Table:
    """Return a folder's files, such as one for each chromosome, as one table. Each is open only while it is read."""
    parts = _parts_of(folder)

    def open_part(path: Path) -> AbstractContextManager[Table]:
        return open_table(str(path), folder.log, lambda share: advance(share / len(parts)), sheet=sheet)

    with open_part(parts[0]) as first:
        header = first.names

    def batches(indices: Sequence[int], as_numbers: AsNumbers) -> Iterator[pl.DataFrame]:
        for number, path in enumerate(parts):
            with open_part(path) as part:
                if sorted(part.names) != sorted(header):
                    raise part.error(
                        f"its columns, {part.labels()}, are not those of {parts[0].name}. A folder is one "
                        "site's table in parts; move other files out of it."
                    )
                is_alike = part.names == header
                own = {index: index if is_alike else part.find(header[index], "") for index in indices}
                columns = [pl.col(str(at)).alias(str(index)) for index, at in own.items()]
                for batch in part.batches(sorted(own.values()), as_numbers if is_alike else dict):
                    yield batch.select(*columns, pl.col(ROW).cast(pl.UInt64) + number * PART_ROWS)

    return replace(first, place=folder.place, batches=batches, parts=tuple(path.name for path in parts))


def _parts_of(folder: Located) -> list[Path]:
    """Return the files of a folder in natural order, so that chr2 comes before chr10, without logs and indexes."""
    visible = [path for path in Path(folder.place).iterdir() if not _HIDDEN.fullmatch(path.name.lower())]
    parts = [path for path in visible if path.is_file() and not _BESIDE_TABLES.fullmatch(path.name.lower())]
    if not parts:
        raise folder.error("cannot be read: the folder holds no table.")
    if others := sorted(path.name for path in visible if path not in parts):
        remark = folder.warn if any(path.is_dir() for path in visible) else folder.note
        remark(f"passed over {shown_all(others, 3)}; only the tables in the folder itself are read.")
    parts.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name))
    folder.note(f"read one table in {len(parts):,} part(s): {shown_all([path.name for path in parts], 3)}.")
    return parts


def _is_vcf(table: Table) -> bool:
    return table.names[: len(_VCF_COLUMNS)] == _VCF_COLUMNS and len(table.names) > len(_VCF_COLUMNS)


def _unpacked_vcf(table: Table) -> Table:
    """Return a GWAS-VCF table, which has one cell for each trait, with a column for each field of those cells.

    The columns are `ES`, `SE`, `LP` and so on, or `TRAIT:ES` where the file has several traits.
    """
    traits = range(len(_VCF_COLUMNS), len(table.names))
    formats = {name for cell in table.sampled(_FORMAT) for name in cell.split(":")}
    fields = [(trait, field) for trait in traits for field in _VCF_FIELDS if field in formats]
    names = [f"{table.names[trait]}:{field}" if len(traits) > 1 else field for trait, field in fields]

    def sampled(row: list[str]) -> list[str]:
        keys = row[_FORMAT].split(":")
        by_trait = {trait: dict(zip(keys, row[trait].split(":"), strict=False)) for trait, _ in fields}
        return [*row[:_FORMAT], *(by_trait[trait].get(field, "") for trait, field in fields)]

    def batches(indices: Sequence[int], _: AsNumbers) -> Iterator[pl.DataFrame]:
        fixed = [index for index in indices if index < _FORMAT]
        packed = {index: fields[index - _FORMAT] for index in indices if index >= _FORMAT}
        for batch in table.batches(sorted({*fixed, _FORMAT, *(trait for trait, _ in packed.values())}), dict):
            orders = batch[str(_FORMAT)].drop_nulls().unique().to_list()
            columns = (_vcf_field(orders, *each).alias(str(index)) for index, each in packed.items())
            yield batch.select(*map(str, fixed), *columns, ROW)

    header, sample = [*_VCF_COLUMNS[:_FORMAT], *names], list(map(sampled, table.sample))
    return replace(table, names=header, sample=sample, batches=batches)


def _vcf_field(orders: list[str], trait: int, field: str) -> pl.Expr:
    """Return one field of a trait's cells. Each row's FORMAT gives the order of its own fields."""
    places = {order: order.split(":").index(field) for order in orders if field in order.split(":")}
    place = pl.col(str(_FORMAT)).replace_strict(places, default=None, return_dtype=pl.Int64)
    return pl.col(str(trait)).str.split(":").list.get(place, null_on_oob=True)
