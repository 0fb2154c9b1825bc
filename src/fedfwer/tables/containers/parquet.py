"""A Parquet file, as text. A float becomes the shortest text that reads back as the same float.

The footer, the page headers and the checksums are checked first. Polars sets aside whatever memory a header asks for,
and the process dies when that fails. It also ignores the pages' checksums. The footer and the headers are structures
in Thrift's compact encoding, whose fields are known by number.
"""

import io
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.support.memory import check_memory
from fedfwer.support.text import clean_name
from fedfwer.tables.containers.table import ROW, SAMPLE_ROWS, Table, check_expansion, check_rows, sample_of
from fedfwer.tables.remarks import Located

_BATCH_ROWS = 2**21
_PANDAS_INDEX = "__index_level_0__"
_FILE_ROWS, _ROW_GROUPS = 3, 4
_COLUMNS, _GROUP_ROWS = 1, 3
_COLUMN_METADATA = 3
_CHUNK_VALUES, _CHUNK_BYTES, _DATA_OFFSET, _DICTIONARY_OFFSET, _SIZE_STATISTICS = 5, 7, 9, 11, 16
_UNENCODED_BYTES = 1
_PAGE_TYPE, _PAGE_EXPANDED_BYTES, _PAGE_BYTES, _PAGE_CHECKSUM = 1, 2, 3, 4
_DATA_PAGE, _DICTIONARY_PAGE, _DATA_PAGE_V2 = 0, 2, 3
_DETAILS = {_DATA_PAGE: 5, _DICTIONARY_PAGE: 7, _DATA_PAGE_V2: 8}
_PAGE_VALUES = 1
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)


def open_parquet(file: IO[bytes], source: Located) -> Table:
    place = source.place
    size, expanded = file.seek(0, io.SEEK_END), expanded_bytes(file)
    if expanded is None:
        raise FedfwerError(f"{place}: the Parquet file is cut short or damaged; copy it again.")
    check_expansion(expanded, size, place)
    file.seek(0)
    scan = pl.scan_parquet(file)
    schema = scan.collect_schema()
    n_rows = scan.select(pl.len()).collect().item()
    check_rows(n_rows, place)
    check_memory(place, n_rows)
    stored = sorted(schema, key=lambda name: name != _PANDAS_INDEX)

    def read(indices: Sequence[int], batch_rows: int) -> Iterator[pl.DataFrame]:
        columns = [pl.nth(schema.names().index(stored[index])).alias(str(index)) for index in indices]
        n_bytes = 0
        for start in range(0, max(n_rows, 1), batch_rows):
            frame = scan.slice(start, batch_rows).select(columns).collect()
            n_bytes += sum(map(_text_bytes, frame))
            check_expansion(n_bytes, size, place)
            text = pl.DataFrame([_text(cells) for cells in frame])
            yield text.with_row_index(ROW, offset=start + 1)

    sample = sample_of(next(read(range(len(stored)), SAMPLE_ROWS)))
    header = ["" if name == _PANDAS_INDEX else clean_name(name) for name in stored]
    return Table(place, source.log, header, sample, lambda indices, _: read(indices, _BATCH_ROWS))


def _text_bytes(cells: pl.Series) -> int:
    """Return the size of a column of text once each cell is a copy. As it is read, equal cells may share memory."""
    if cells.dtype in (pl.Categorical, pl.Enum):
        counts = cells.value_counts(name="count").cast({cells.name: pl.String, "count": pl.Int64})
        return int((counts[cells.name].str.len_bytes() * counts["count"]).sum())
    if cells.dtype in (pl.String, pl.Binary):
        return int(cells.cast(pl.Binary).bin.size().cast(pl.Int64).sum())
    return 0


def _text(cells: pl.Series) -> pl.Series:
    """Return the cells as text. A value that has none, such as a list, is shown by its type, and is never a gap."""
    if cells.dtype.is_numeric():
        return cells.cast(pl.String)
    if not cells.dtype.is_nested():
        with suppress(pl.exceptions.PolarsError):
            return cells.cast(pl.String).str.strip_chars().replace("", None)
    return cells.is_null().replace_strict({False: f"<{cells.dtype.base_type()}>", True: None})


def expanded_bytes(file: IO[bytes]) -> int | None:
    """Return the bytes of all the pages, and one more for each value. None when a count or a checksum is wrong."""
    size = file.seek(0, io.SEEK_END)
    file.seek(max(size - 8, 0))
    tail = file.read(8)
    start = size - 8 - int.from_bytes(tail[:4], "little")
    if tail[4:] != b"PAR1" or start < 4:
        return None
    file.seek(start)
    try:
        footer = _struct(file)
        groups = footer[_ROW_GROUPS]
        chunks = [
            (each[_COLUMN_METADATA], group[_GROUP_ROWS]) for group in groups for each in group[_COLUMNS]
        ]
        _require(footer[_FILE_ROWS] == sum(group[_GROUP_ROWS] for group in groups))
        _require(sum(abs(chunk[_CHUNK_BYTES]) for chunk, _ in chunks) < start)
        return sum(_chunk_bytes(file, chunk, n_rows) for chunk, n_rows in chunks)
    except (LookupError, TypeError, AttributeError, OverflowError, ValueError, RecursionError, OSError):
        return None


def _chunk_bytes(file: IO[bytes], chunk: dict[int, Any], n_rows: int) -> int:
    at = chunk.get(_DICTIONARY_OFFSET) or chunk[_DATA_OFFSET]
    end = at + chunk[_CHUNK_BYTES]
    n_values = n_bytes = 0
    while at < end:
        file.seek(at)
        page = _struct(file)
        count = page[_DETAILS[page[_PAGE_TYPE]]][_PAGE_VALUES]
        _require(min(count, page[_PAGE_BYTES], page[_PAGE_EXPANDED_BYTES]) >= 0)
        n_values += 0 if page[_PAGE_TYPE] == _DICTIONARY_PAGE else count
        n_bytes += count + page[_PAGE_EXPANDED_BYTES]
        at = file.tell() + page[_PAGE_BYTES]
        if _PAGE_CHECKSUM in page:  # It is stored with a sign.
            _require(at <= end and zlib.crc32(file.read(page[_PAGE_BYTES])) == page[_PAGE_CHECKSUM] % 2**32)
    _require(at == end and n_values == chunk[_CHUNK_VALUES] >= n_rows >= 0)
    return max(n_bytes, int(chunk.get(_SIZE_STATISTICS, {}).get(_UNENCODED_BYTES, 0)))


def _require(holds: object) -> None:
    if not holds:
        raise ValueError("a count or a checksum is wrong")


def _struct(data: IO[bytes]) -> dict[int, Any]:
    fields: dict[int, Any] = {}
    number = 0
    while head := data.read(1)[0]:
        step, kind = divmod(head, 16)
        number = number + step if step else _value(data, _I16)
        fields[number] = kind == _TRUE if kind in (_TRUE, _FALSE) else _value(data, kind)
    return fields


def _value(data: IO[bytes], kind: int) -> Any:
    if kind in (_I16, _I32, _I64):
        zigzag = _varint(data)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == _STRUCT:
        return _struct(data)
    if kind in (_LIST, _SET):
        length, element = divmod(data.read(1)[0], 16)
        return [_value(data, element) for _ in range(_varint(data) if length == 15 else length)]
    if kind == _BINARY:
        return data.seek(_varint(data), io.SEEK_CUR)  # No text is needed.
    if kind in (_TRUE, _FALSE, _BYTE):
        return data.read(1)[0]
    if kind == _DOUBLE:
        return data.read(8)[7]
    raise ValueError(f"no field of Parquet's metadata has the type {kind}")


def _varint(data: IO[bytes]) -> int:
    number = 0
    for shift in range(0, 70, 7):
        byte = data.read(1)[0]
        number |= (byte & 127) << shift
        if byte < 128:
            return number
    raise ValueError("an integer has more than 64 bits")
