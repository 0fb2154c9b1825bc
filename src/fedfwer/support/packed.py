"""A long column of text, held as a number for each cell.

A cell of text takes 16 bytes or more, but an allele fits in one byte, a position in four and a p-value in eight. A
coding gives each cell its number. The cells that it cannot express are odd, and keep their text. With a coding
that knows A and C, the column A, ATT, C is the codes 1, 3, 2, and the odd cell ATT in the second row.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fedfwer.support.arrays import Bools, Floats, Ints

_NO_TEXT = pl.Series(dtype=pl.String)


class Coding(Protocol):
    def encode(self, cells: pl.Series) -> tuple[NDArray[Any], Bools]:
        """Return each cell's code, and whether it is odd. A coding of numbers also takes cells that are numbers."""

    def spell(self, codes: NDArray[Any]) -> pl.Series:
        """Return the text of these codes. That of an odd cell's code is not used."""


@dataclass(frozen=True, eq=False)
class Packed:
    """`odd_rows` increase, and `odd_cells` has their text."""

    coding: Coding
    codes: NDArray[Any]
    odd_rows: Ints
    odd_cells: pl.Series

    @classmethod
    def of(cls, coding: Coding, cells: pl.Series, n_kept: int = 0) -> "Packed":
        """Pack these cells. The first `n_kept` keep their text too."""
        codes, is_odd = coding.encode(cells)
        assert len(codes) == len(cells)
        is_odd[: max(n_kept, 0)] = True
        rows = np.flatnonzero(is_odd).astype(np.int32)
        # A gathered series keeps the text of the whole column alive; a rebuilt one holds only its own.
        return cls(coding, codes, rows, cells[rows].cast(pl.String) + "" if len(rows) else _NO_TEXT)

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: Ints | slice) -> "Packed":
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self))
            odd = slice(*np.searchsorted(self.odd_rows, np.array([start, stop], np.int32)).tolist())
            return Packed(self.coding, self.codes[rows], self.odd_rows[odd] - start, self.odd_cells[odd])
        is_odd = np.zeros(len(self), np.bool_)
        is_odd[self.odd_rows] = True
        odd_rows = np.flatnonzero(is_odd[rows]).astype(np.int32)
        cells = self.odd_cells[np.searchsorted(self.odd_rows, rows[odd_rows].astype(np.int32))]
        return Packed(self.coding, self.codes[rows], odd_rows, cells)

    def text(self) -> pl.Series:
        if len(self.odd_rows) == len(self):
            return self.odd_cells
        cells = self.coding.spell(self.codes)
        if not len(self.odd_rows):
            return cells
        source = np.arange(len(self), dtype=np.uint32)
        source[self.odd_rows] = len(self) + np.arange(len(self.odd_rows))
        return pl.concat([cells, self.odd_cells])[source]

    def is_filled(self) -> Bools:
        """Return which cells are not null, under a coding in which null is 0."""
        is_filled: Bools = self.codes != 0
        is_filled[self.odd_rows] = True
        return is_filled

    def padded(self, size: int) -> "Packed":
        """Return this column with nulls at its end, under a coding in which null is 0."""
        codes = np.pad(self.codes, (0, size - len(self))) if size > len(self) else self.codes
        return Packed(self.coding, codes, self.odd_rows, self.odd_cells)

    def replaced(self, rows: Ints, cells: "Packed") -> "Packed":
        """Return this column with other cells in these rows."""
        codes = self.codes.copy()
        codes[rows] = cells.codes
        stay = np.flatnonzero(~np.isin(self.odd_rows, rows))
        odd_rows = np.concatenate([self.odd_rows[stay], rows[cells.odd_rows]]).astype(np.int32)
        odd_cells = pl.concat([self.odd_cells[stay], cells.odd_cells])
        order = np.argsort(odd_rows, kind="stable")
        return Packed(self.coding, codes, odd_rows[order], odd_cells[order])


class Growing:
    """An array that arrives in pieces, and has their widest type. Room that is `expected` but never filled takes no
    memory.
    """

    def __init__(self, expected: int = 0) -> None:
        self._room: NDArray[Any] = np.empty(0, np.uint8)
        self._expected, self._length = expected, 0

    def __len__(self) -> int:
        return self._length

    def append(self, piece: NDArray[Any]) -> None:
        end = self._length + len(piece)
        dtype = np.result_type(piece, self._room) if self._length else piece.dtype
        if end > len(self._room) or dtype != self._room.dtype or not self._length:
            larger = np.empty(max(end, self._expected, 2 * self._length), dtype)
            larger[: self._length] = self.whole()
            self._room = larger
        self._room[self._length : end] = piece
        self._length = end

    def whole(self) -> NDArray[Any]:
        return self._room[: self._length]


class Packer:
    """Packs a column that arrives in one piece or more. The first `n_kept` cells keep their text."""

    def __init__(self, coding: Coding, n_kept: int = 0, *, expected: int = 0) -> None:
        self._coding, self._n_kept = coding, n_kept
        self._codes, self._odd_rows = Growing(expected), Growing()
        self._odd_cells: list[pl.Series] = []

    def add(self, cells: pl.Series | Packed) -> None:
        start = len(self._codes)
        piece = cells if isinstance(cells, Packed) else Packed.of(self._coding, cells, self._n_kept - start)
        self._codes.append(piece.codes)
        self._odd_rows.append(piece.odd_rows + np.int32(start))
        self._odd_cells.append(piece.odd_cells)

    def packed(self) -> Packed:
        odd_cells = pl.concat(self._odd_cells, rechunk=True)
        return Packed(self._coding, self._codes.whole(), self._odd_rows.whole(), odd_cells)


def _filled(numbers: pl.Series) -> Ints:
    return (numbers.fill_null(0) if numbers.has_nulls() else numbers).to_numpy()


class Decimals:
    """Numbers as floats, with NaN for any other cell.

    A float keeps a number's value, and not its spelling. Where that matters, as with `0.000` and `1e-400`, the
    cell is odd.
    """

    LEAST = 1e-300

    def encode(self, cells: pl.Series) -> tuple[Floats, Bools]:
        values = cells.cast(pl.Float64, strict=False).to_numpy()
        sizes = np.abs(values)
        return values, ~((sizes >= self.LEAST) & (sizes < np.inf))

    def spell(self, codes: Floats) -> pl.Series:
        return pl.Series(codes).cast(pl.String)


class Counts:
    """Whole numbers from 1 to 2^32 - 1, without a sign or a leading zero. Null is 0."""

    _LEAST = np.array([1, *(10**digits for digits in range(10)), 2**32], np.int64)
    """The least number that is written with so many digits."""

    def encode(self, cells: pl.Series) -> tuple[Ints, Bools]:
        codes = _filled(cells.cast(pl.UInt32, strict=False))
        is_odd = codes == 0
        if cells.dtype == pl.String:
            is_odd |= codes < self._LEAST.take(_filled(cells.str.len_bytes()), mode="clip")
        return codes, is_odd & cells.is_not_null().to_numpy() if cells.has_nulls() else is_odd

    def spell(self, codes: Ints) -> pl.Series:
        numbers = pl.Series(codes)
        return (numbers if codes.all() else numbers.replace(0, None)).cast(pl.String)


class Shares:
    """Numbers from 0 to 1, to four places. Null is 0, and so is any other cell."""

    STEPS = 10_000

    def encode(self, cells: pl.Series) -> tuple[Ints, Bools]:
        values = cells.cast(pl.Float64, strict=False).to_numpy()
        codes = np.where((values >= 0) & (values <= 1), np.rint(values * self.STEPS) + 1, 0).astype(np.uint16)
        return codes, np.zeros(len(codes), np.bool_)

    @classmethod
    def values(cls, codes: Ints) -> Floats:
        return np.where(codes > 0, (codes - 1.0) / cls.STEPS, np.nan)

    def spell(self, codes: Ints) -> pl.Series:
        return pl.Series(self.values(codes), nan_to_null=True).cast(pl.String)


class Words:
    """Null is 0, these few words count from 1, and anything else is `other`."""

    def __init__(self, words: Iterable[str]) -> None:
        self._code_of = {word: code for code, word in enumerate(words, 1)}
        self._words = pl.Series([None, *self._code_of, None], dtype=pl.String)
        self.other = len(self._words) - 1

    def encode(self, cells: pl.Series) -> tuple[Ints, Bools]:
        codes = self._codes(cells)
        if cells.has_nulls():
            codes[cells.is_null().to_numpy()] = 0
        return codes, codes == self.other

    def _codes(self, cells: pl.Series) -> Ints:
        """Return the codes. Each long run of one word, such as a sorted chromosome's, is looked up only once."""
        codes, done = np.empty(len(cells), np.uint8), 0
        while done < len(cells) and not cells.has_nulls():
            is_same = (cells[done:] == cells[done]).to_numpy()
            length = len(is_same) if is_same.all() else int(is_same.argmin())
            is_short = length < min(len(is_same), len(cells) // 8 + 1)
            is_end_of_earlier_run = done == 0 and length > 1
            if is_short and not is_end_of_earlier_run:
                break
            codes[done : done + length] = self._code_of.get(cells[done], self.other)
            done += length
        if done < len(cells):
            known = cells[done:].cast(pl.Enum(list(self._code_of)), strict=False).to_physical()
            codes[done:] = (known + 1).fill_null(self.other).to_numpy()
        return codes

    def spell(self, codes: Ints) -> pl.Series:
        return self._words[codes.astype(np.uint32)]


class Letters(Words):
    """Words of one ASCII letter, whose bytes are read many times more quickly than words are looked up."""

    def __init__(self, letters: Sequence[str]) -> None:
        super().__init__(letters)
        self._by_byte = np.full(256, self.other, np.uint8)
        self._by_byte[list(map(ord, letters))] = np.arange(1, self.other)

    def _codes(self, cells: pl.Series) -> Ints:
        only_byte = cells.cast(pl.Binary).bin.reinterpret(dtype=pl.UInt8)
        return self._by_byte.take(_filled(only_byte))
