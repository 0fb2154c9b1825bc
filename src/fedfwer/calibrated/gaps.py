"""Which sites reported each hypothesis."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fedfwer.support.arrays import Bools, Floats, Ints

_MOST_CODES = 2**9


class _Word(NamedTuple):
    """A code for each hypothesis, and for each code how many sites of each of these groups reported."""

    groups: slice
    reporting: Ints
    codes: Ints


class Gaps:
    """The number of gaps of each of `size` hypotheses and, when gaps are left out, their pattern.

    The sites of one of the `groups` count by number only. A pattern's counts are the digits of a few small
    codes, so that a sum over the reporting sites is a few look-ups.
    """

    def __init__(self, groups: Sequence[Sequence[str]], size: int, *, are_left_out: bool) -> None:
        self.counts: Ints | None = None
        self._size, self._are_left_out = size, are_left_out
        self._sizes = [len(sites) for sites in groups]
        self._group_of = {site: index for index, sites in enumerate(groups) for site in sites}
        self._words: list[_Word] = []

    @property
    def have_patterns(self) -> bool:
        return bool(self._words)

    def add(self, site: str, gaps: Bools) -> None:
        self.counts = np.zeros(self._size, np.int16) if self.counts is None else self.counts
        self.counts += gaps
        if self._are_left_out:
            self._words = self._words or list(self._empty_words())
            index = self._group_of[site]
            groups, _, codes = next(word for word in self._words if index < word.groups.stop)
            codes += gaps * np.uint16(np.prod([size + 1 for size in self._sizes[index + 1 : groups.stop]]))

    def _empty_words(self) -> Iterator[_Word]:
        start = 0
        while start < len(self._sizes):
            n_codes = np.cumprod([size + 1.0 for size in self._sizes[start : start + 10]])
            groups = slice(start, start + max(int(np.count_nonzero(n_codes <= _MOST_CODES)), 1))
            sizes = np.array(self._sizes[groups])
            reporting = sizes - np.indices(tuple(sizes + 1)).reshape(len(sizes), -1).T
            yield _Word(groups, reporting, np.zeros(self._size, np.uint16))
            start = groups.stop

    def total(self, by_group: Sequence[float] | Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return each hypothesis's sum, over its reporting sites, of their groups' values, which may be vectors."""
        values = np.asarray(by_group, dtype=float)
        if not self._words:
            return np.array(np.broadcast_to(np.dot(self._sizes, values), self._size)[rows])
        first, *others = (
            (word.reporting @ values[word.groups]).take(word.codes[rows], axis=0) for word in self._words
        )
        return np.asarray(sum(others, start=first))

    def total_at(self, by_group: Floats, rows: Ints, columns: Ints) -> Floats:
        """Return the same for these rows, each of which takes one of the groups' columns of values."""
        found = np.zeros(len(rows))
        for word in self._words:
            found += (word.reporting @ by_group[word.groups]).take(
                word.codes[rows] * np.intp(by_group.shape[1]) + columns
            )
        return found

    def patterns(self, rows: Ints) -> list[tuple[tuple[int, ...], Ints]]:
        """Return each pattern among these rows, as the number of each group's sites that reported, with its rows."""
        if not len(rows):
            return []
        keys = self._keys(rows)
        # NumPy sorts two-byte keys by counting, which is many times quicker.
        order = np.argsort(keys.astype(np.uint16) if keys.max() < 2**16 else keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        firsts = rows[order[starts]]
        reporting = np.hstack([word.reporting[word.codes[firsts]] for word in self._words])
        return list(zip(map(tuple, reporting.tolist()), np.split(rows[order], starts[1:]), strict=True))

    def numbered(self, most: int) -> tuple[list[tuple[int, ...]], Ints | None] | None:
        """Return the patterns and, if they differ, each hypothesis's number among them; or None above `most`."""
        patterns: list[tuple[int, ...]] = [()]
        numbers: Ints | None = None
        for word in self._words:
            n_codes = len(word.reporting)
            keys = word.codes if numbers is None else numbers * np.int32(n_codes) + word.codes
            occurs = np.zeros(len(patterns) * n_codes, np.bool_)
            occurs[keys] = True
            if np.count_nonzero(occurs) > most:
                return None
            found = (divmod(key, n_codes) for key in np.flatnonzero(occurs).tolist())
            patterns = [(*patterns[earlier], *word.reporting[code].tolist()) for earlier, code in found]
            numbers = (np.cumsum(occurs) - 1).astype(np.uint16)[keys]
        return (patterns, numbers) if self._words else ([tuple(self._sizes)], None)

    def _keys(self, rows: Ints) -> Ints:
        keys = np.zeros(len(rows), np.int64)
        for word in self._words:
            if keys.max() >= 2**50:
                keys = np.unique(keys, return_inverse=True)[1]
            keys = keys * len(word.reporting) + word.codes[rows]
        return keys
