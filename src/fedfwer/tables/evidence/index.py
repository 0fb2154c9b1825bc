"""Finding identifiers among many, without sorting and in any order.

This is a hash table in NumPy, several times quicker than a join on the text, and it is built once for all the sites.
Each identifier's position sits in the slot that its hash names, or in the next free one, beside a few more bits of
the hash as a tag. A search walks on from the named slot until it meets its own tag or a free slot. Every match is
confirmed on the text, so a clash of tags costs only time.
"""

from threading import Lock

import numpy as np
import polars as pl

from fedfwer.support.arrays import Bools, Ints, blocks
from fedfwer.support.limits import MAX_HYPOTHESES
from fedfwer.support.packed import Packed

_POSITION_BITS = MAX_HYPOTHESES.bit_length()
_POSITION = np.uint32(2**_POSITION_BITS - 1)
_FREE = np.uint32(2**32 - 1)
_SLOTS_EACH, _FEWEST_SLOTS_EACH = 2.2, 1.7


class Index:
    """The positions of distinct identifiers. One thread may extend it while others search it."""

    def __init__(self, identifiers: pl.Series) -> None:
        self.identifiers = identifiers
        self._slots = np.zeros(0, np.uint32)
        self._n_entered = 0
        self._lock = Lock()

    def __len__(self) -> int:
        return len(self.identifiers)

    def extend(self, identifiers: pl.Series) -> None:
        """Add identifiers that are not yet there, at the end."""
        self.identifiers = pl.concat([self.identifiers, identifiers], rechunk=True).rename("")

    def locate(self, identifiers: pl.Series | Packed) -> Ints:
        """Return the position of each identifier, or -1. Packed ones were located here as they were read."""
        if isinstance(identifiers, Packed):
            positions = identifiers.codes.copy()
            positions[identifiers.odd_rows] = self.locate(identifiers.odd_cells)
            return positions
        if _same(identifiers, self.identifiers):
            return np.arange(len(identifiers), dtype=np.int32)
        positions = np.full(len(identifiers), -1, np.int32)
        if len(identifiers) and len(self):
            known, slots = self._entered()
            for rows in blocks(len(identifiers), 2**18):
                positions[rows] = _search(known, slots, identifiers[rows])
        return positions

    def forget_slots(self) -> None:
        """Free the table's memory. A later search builds it again."""
        with self._lock:
            self._slots, self._n_entered = np.zeros(0, np.uint32), 0

    def _entered(self) -> tuple[pl.Series, Ints]:
        """Return the identifiers so far, and slots that hold just those. Slots that were handed out never change."""
        with self._lock:
            known = self.identifiers
            if len(self._slots) <= _FEWEST_SLOTS_EACH * len(known):
                self._slots, self._n_entered = np.full(int(_SLOTS_EACH * len(known)) + 1, _FREE), 0
            elif self._n_entered < len(known):
                self._slots = self._slots.copy()
            for rows in blocks(len(known) - self._n_entered):
                start = self._n_entered + rows.start
                _enter(self._slots, known[start : self._n_entered + rows.stop], start)
            self._n_entered = len(known)
            return known, self._slots


class PositionCoding:
    """The coding of one table's identifiers as their positions in an index. Those that it lacks are odd."""

    def __init__(self, index: Index) -> None:
        self._index, self._n_read = index, 0

    def encode(self, cells: pl.Series) -> tuple[Ints, Bools]:
        start, self._n_read = self._n_read, self._n_read + len(cells)
        if _same(cells, self._index.identifiers[start : self._n_read]):
            positions: Ints = np.arange(start, self._n_read, dtype=np.int32)
        else:
            positions = self._index.locate(cells)
        return positions, positions < 0

    def spell(self, codes: Ints) -> pl.Series:
        return self._index.identifiers[np.maximum(codes, 0)]


def _same(ours: pl.Series, theirs: pl.Series) -> bool:
    """Return whether the identifiers are the same and in the same order, so that they need no search."""
    return len(ours) == len(theirs) and ours[-100:].equals(theirs[-100:]) and ours.equals(theirs)


def _hashed(identifiers: pl.Series, n_slots: int) -> tuple[Ints, Ints]:
    """Return the slot that each identifier names, and its tag in the bits that a position leaves."""
    hashes = identifiers.hash().to_numpy()
    named = hashes >> 32
    named *= n_slots
    named >>= 32
    return named.view(np.int64), hashes.astype(np.uint32) & ~_POSITION


def _enter(slots: Ints, identifiers: pl.Series, start: int) -> None:
    at, entries = _hashed(identifiers, len(slots))
    entries |= np.arange(start, start + len(entries), dtype=np.uint32)
    while len(entries):
        free = np.flatnonzero(slots.take(at) == _FREE)
        slots[at[free]] = entries[free]  # Of several that want one slot, one gets it.
        waiting = np.flatnonzero(slots.take(at) != entries)
        entries, at = entries[waiting], (at[waiting] + 1) % len(slots)


def _search(known: pl.Series, slots: Ints, sought: pl.Series) -> Ints:
    at, tags = _hashed(sought, len(slots))
    found = _walk(slots, at, tags)
    rows = _mistaken(known, found, sought)
    while len(rows):
        further = at[rows] + 1
        found[rows] = _walk(slots, further, tags[rows])
        at[rows] = further
        rows = rows[_mistaken(known, found[rows], sought[rows])]
    return found


def _walk(slots: Ints, at: Ints, tags: Ints) -> Ints:
    """Move each of `at` on to a slot that has its tag, and return the position there; or -1 at a free slot."""
    entries = slots.take(at, mode="wrap")
    rows = np.flatnonzero(((entries ^ tags) > _POSITION) & (entries != _FREE))
    while len(rows):
        at[rows] = further = at[rows] + 1
        entries[rows] = entered = slots.take(further, mode="wrap")
        rows = rows.compress(((entered ^ tags[rows]) > _POSITION) & (entered != _FREE))
    positions = (entries & _POSITION).view(np.int32)
    positions[entries == _FREE] = -1
    return positions


def _mistaken(known: pl.Series, found: Ints, sought: pl.Series) -> Ints:
    """Return the rows whose position holds another identifier."""
    differs = known[np.maximum(found, 0).view(np.uint32)].ne_missing(sought).to_numpy()
    return np.flatnonzero(differs & (found >= 0))
