"""The size that a Parquet file says it expands to. Polars does not tell it, and decodes a page whole.

The footer is a structure in Thrift's compact encoding, whose fields are known by number.
"""

import io
from typing import IO, Any

_ROW_GROUPS, _COLUMNS, _COLUMN_METADATA = 4, 1, 3
_N_VALUES, _UNCOMPRESSED_BYTES, _SIZE_STATISTICS, _UNENCODED_BYTES = 5, 6, 16, 1
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)


def expanded_bytes(file: IO[bytes]) -> int | None:
    """The bytes of all the pages, and one more for each value. None when the footer is damaged."""
    size = file.seek(0, io.SEEK_END)
    file.seek(max(size - 8, 0))
    tail = file.read(8)
    length = int.from_bytes(tail[:4], "little")
    if tail[4:] != b"PAR1" or length > size - 12:
        return None
    file.seek(size - 8 - length)
    try:
        footer = _struct(io.BytesIO(file.read(length)))
        chunks = [column[_COLUMN_METADATA] for group in footer[_ROW_GROUPS] for column in group[_COLUMNS]]
        return sum(map(_chunk_bytes, chunks))
    except (LookupError, TypeError, AttributeError, OverflowError, ValueError, RecursionError):
        return None


def _chunk_bytes(chunk: dict[int, Any]) -> int:
    unencoded = chunk.get(_SIZE_STATISTICS, {}).get(_UNENCODED_BYTES, 0)
    return int(max(chunk[_N_VALUES], 0) + max(chunk[_UNCOMPRESSED_BYTES], unencoded, 0))


def _struct(data: io.BytesIO) -> dict[int, Any]:
    fields: dict[int, Any] = {}
    number = 0
    while head := data.read(1)[0]:
        step, kind = divmod(head, 16)
        number = number + step if step else _value(data, _I16)
        fields[number] = kind == _TRUE if kind in (_TRUE, _FALSE) else _value(data, kind)
    return fields


def _value(data: io.BytesIO, kind: int) -> Any:
    if kind in (_I16, _I32, _I64):
        zigzag = _varint(data)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == _STRUCT:
        return _struct(data)
    if kind in (_LIST, _SET):
        length, element = divmod(data.read(1)[0], 16)
        return [_value(data, element) for _ in range(_varint(data) if length == 15 else length)]
    if kind == _BINARY:
        return data.read(_varint(data))
    if kind in (_TRUE, _FALSE, _BYTE):
        return data.read(1)[0]
    if kind == _DOUBLE:
        return data.read(8)[7]
    raise ValueError(f"no field of a Parquet footer has the type {kind}")


def _varint(data: io.BytesIO) -> int:
    number = 0
    for shift in range(0, 70, 7):
        byte = data.read(1)[0]
        number |= (byte & 127) << shift
        if byte < 128:
            return number
    raise ValueError("an integer has more than 64 bits")
