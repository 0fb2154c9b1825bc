"""Finding identifiers among many, without sorting and in any order.

This is a hash table in NumPy, several times quicker than a join on the text, and it is built once for all the sites.
Each identifier's position sits in the slot that its hash names, or in the next free one. With four slots and hashes
that name the slots 2, 0 and 2, the table is [1, -1, 0, 2]. A search walks on from the named slot until it meets its
own hash or a free slot. Every match is confirmed on the text, so a clash of hashes costs only time.
"""

import numpy as np
import polars as pl

from fedfwer.support.arrays import Ints

_FREE = -1
_BLOCK = 2**17
_SLOTS_EACH = 2.5


class Index:
    """The positions of distinct identifiers."""

    def __init__(self, identifiers: pl.Series) -> None:
        self.identifiers = identifiers.clear()
        self._hashes = np.zeros(0, np.uint32)
        self._slots = np.zeros(0, np.int32)
        self.extend(identifiers)

    def extend(self, identifiers: pl.Series) -> None:
        """Add identifiers that are not yet there, at the end."""
        start = len(self.identifiers)
        self.identifiers = pl.concat(
            [self.identifiers, identifiers.rename(self.identifiers.name)], rechunk=True
        )
        self._hashes = np.concatenate([self._hashes, _hashes(identifiers)])
        if len(self._slots) <= 2 * len(self._hashes):
            start, self._slots = 0, np.full(int(_SLOTS_EACH * len(self._hashes)) + 1, _FREE, np.int32)
        for first in range(start, len(self._hashes), _BLOCK):
            self._insert(np.arange(first, min(first + _BLOCK, len(self._hashes))))

    def locate(self, identifiers: pl.Series) -> Ints:
        """The position of each identifier, or -1."""
        if identifiers.is_empty() or self.identifiers.is_empty():
            return np.full(len(identifiers), _FREE)
        hashes = _hashes(identifiers)
        found = np.concatenate(
            [self._search(hashes[at : at + _BLOCK]) for at in range(0, len(hashes), _BLOCK)]
        )
        is_same = self.identifiers.gather(found.clip(0).view(np.uint32)).eq_missing(identifiers).to_numpy()
        if len(clashes := np.flatnonzero(~is_same & (found >= 0))):
            found[clashes] = self._search_by_text(identifiers.gather(clashes), found[clashes])
        return found.astype(np.intp)

    def _named_slots(self, hashes: Ints) -> Ints:
        return (hashes.astype(np.int64) * len(self._slots)) >> 32

    def _next(self, slots: Ints) -> Ints:
        return (slots + 1) % len(self._slots)

    def _insert(self, positions: Ints) -> None:
        slots = self._named_slots(self._hashes[positions])
        while len(positions):
            free = np.flatnonzero(self._slots.take(slots) == _FREE)
            self._slots[slots[free]] = positions[free]  # Of several that want one slot, one gets it.
            waiting = np.flatnonzero(self._slots.take(slots) != positions)
            positions, slots = positions[waiting], self._next(slots[waiting])

    def _search(self, hashes: Ints) -> Ints:
        """The first position that has each hash."""
        slots = self._named_slots(hashes)
        found = self._slots.take(slots)
        rows = np.flatnonzero((found != _FREE) & (self._hashes.take(found) != hashes))
        slots = slots[rows]
        while len(rows):
            slots = self._next(slots)
            found[rows] = held = self._slots.take(slots)
            searching = np.flatnonzero((held != _FREE) & (self._hashes.take(held) != hashes[rows]))
            rows, slots = rows[searching], slots[searching]
        return found

    def _search_by_text(self, identifiers: pl.Series, found: Ints) -> Ints:
        """Search again for the few identifiers that share their hash with the one `found`."""
        slots, rows = self._named_slots(self._hashes[found]), np.arange(len(found))
        while len(rows):
            found[rows] = held = self._slots.take(slots)
            is_same = self.identifiers.gather(held.clip(0)).eq_missing(identifiers.gather(rows)).to_numpy()
            searching = np.flatnonzero((held != _FREE) & ~is_same)
            rows, slots = rows[searching], self._next(slots[searching])
        return found


def _hashes(identifiers: pl.Series) -> Ints:
    return np.asarray(identifiers.hash().to_numpy() >> 32, np.uint32)
