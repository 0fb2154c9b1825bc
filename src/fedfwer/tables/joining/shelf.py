"""Sites' lists, put aside to be gone through several times with only one of them in memory."""

import io
from typing import BinaryIO, NamedTuple

import polars as pl

from fedfwer.study.family import Family
from fedfwer.support.errors import FedfwerError
from fedfwer.support.packed import Coding, Packed

_Span = tuple[int, int]
"""Where a frame starts in the file, and how many bytes it takes."""


class _Shelved(NamedTuple):
    coding: Coding
    codes: _Span
    odd: _Span


class Shelf:
    """Lists that wait, compressed, in a temporary `file`. They are numbered from 0 as they are put there."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._lists: list[tuple[_Span, dict[str, _Shelved]]] = []

    def __len__(self) -> int:
        return len(self._lists)

    def put(self, listed: Family) -> None:
        columns = {
            name: _Shelved(
                each.coding,
                self._write(codes=each.codes),
                self._write(rows=each.odd_rows, cells=each.odd_cells),
            )
            for name, each in listed.variants.items()
        }
        self._lists.append((self._write(names=listed.identifiers), columns))

    def get(self, number: int) -> Family:
        span, columns = self._lists[number]
        names, variants = self._read(span)["names"].rename(""), {}
        for name, each in columns.items():
            codes, odd = self._read(each.codes)["codes"], self._read(each.odd)
            variants[name] = Packed(each.coding, codes.to_numpy(), odd["rows"].to_numpy(), odd["cells"])
        return Family(len(names), names, variants)

    def _write(self, **columns: object) -> _Span:
        written = io.BytesIO()
        pl.DataFrame(columns).write_parquet(written, compression="lz4", statistics=False)
        try:
            start = self._file.seek(0, io.SEEK_END)
            length = self._file.write(written.getbuffer())
            self._file.flush()
        except OSError as error:
            raise FedfwerError(
                f"the enrolments could not wait in the temporary folder: {error.strerror}; set TMPDIR to one with room."
            ) from None
        return start, length

    def _read(self, span: _Span) -> pl.DataFrame:
        self._file.seek(span[0])
        return pl.read_parquet(self._file.read(span[1])).rechunk()
