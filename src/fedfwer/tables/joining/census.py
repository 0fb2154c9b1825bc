"""Which site has which hypothesis, counted just as the sites' reports will match them.

A list may tell something about a variant that an earlier list had, such as its rs number, its place or its strand. So
the union is made first, and only then is every list matched against it. Leaving hypotheses out can change a match too,
so the lists are matched once more against what is left. They wait on a shelf meanwhile.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from tempfile import SpooledTemporaryFile
from typing import BinaryIO, cast

import numpy as np

from fedfwer.study.family import Family
from fedfwer.support.arrays import Bools, Ints
from fedfwer.support.progress import stage
from fedfwer.support.text import counted
from fedfwer.tables.evidence.variants import has_places
from fedfwer.tables.joining.alleles import RARE_FLIPS
from fedfwer.tables.joining.places import UNCONFIRMED
from fedfwer.tables.joining.shelf import Shelf
from fedfwer.tables.joining.strands import Flips, unpacked
from fedfwer.tables.joining.union import Union, unordered_share
from fedfwer.tables.options import TableOptions

_BYTES_IN_MEMORY = 2**24
_MANY_FLIPS = 0.1
"""Above this share of flips, a site's A/T and C/G variants are never pooled, even if its report would not notice."""


class Census:
    """The sites' lists go through `receive`, `join` and `narrow`. Sites are numbered as they are received.

    `bits` marks each site's hypotheses, packed eight to a byte. `n_contested` counts its rows that lost their place to
    another.
    """

    def __init__(self, stated: Family | None, needs: TableOptions, shelf: Shelf) -> None:
        self._union, self._needs, self._shelf = Union(stated), replace(needs, is_enrolled=True), shelf
        self._sizes: list[int] = []
        self._have_places: list[bool] = []
        self._unordered: list[float] = []
        self._rightful: list[Ints] = []
        """The hypotheses that each site has by all that the lists show, whether or not it can align them."""
        self.bits: list[Ints] = []
        self.n_contested: list[int] = []
        self.odd_strands: dict[int, Flips] = {}
        self._n_unsafe, self._first_unsafe = 0, ""

    def receive(self, listed: Family) -> None:
        self._union.reserve_names(listed)
        self._shelf.put(listed)
        self._sizes.append(listed.size)
        self._have_places.append(has_places(listed.variants))
        self._unordered.append(unordered_share(listed))

    def join(self, sites: list[str]) -> dict[int, int]:
        """Make the union, and mark each site's hypotheses in it. Return how many of its names each found there."""
        union, numbers, n_named = self._union, range(len(sites)), {}
        with stage("Joining enrolments", 2 * len(sites)) as advance:
            # A list without places goes by the names that those with places have settled. Indels of unknown order
            # wait until those of known order have shown which places have both an insertion and a deletion.
            for number in sorted(numbers, key=lambda at: (not self._have_places[at], self._unordered[at])):
                n_named[number] = union.add(self._shelf.get(number), number)
                advance(1)
            flips = union.settle_strand(
                sorted(numbers, key=lambda number: (-self._sizes[number], sites[number]))
            )
            if self._needs.need_effects:
                self.odd_strands = {number: each for number, each in flips.items() if each.share > RARE_FLIPS}
            for number in numbers:
                is_matched, is_usable, n_contested = self._matched(number, as_report=False)
                self._rightful.append(np.packbits(is_matched))
                self.bits.append(np.packbits(is_usable))
                self.n_contested.append(n_contested)
                advance(1)
        return n_named

    @property
    def warnings(self) -> list[str]:
        """What may be wrong with the matching as a whole."""
        found = []
        if self._union.n_unconfirmed:
            found.append(f"matched {counted(self._union.n_unconfirmed, 'row')} of indels {UNCONFIRMED}")
        if self._n_unsafe:
            found.append(
                f"left {counted(self._n_unsafe, 'variant')} out of the family, such as {self._first_unsafe!r}, since a "
                "site's report could take another variant at the same position, or the other strand, for it."
            )
        return found

    def counts(self) -> Ints:
        """Return how many sites have each hypothesis."""
        counts = np.zeros(len(self._union), np.int16)
        for bits in self.bits:
            counts += unpacked(bits, len(counts))
        return counts

    def narrow(self, min_sites: int) -> Family | None:
        """Return the family of the hypotheses that at least so many reports will have, or None if there are none."""
        is_unsafe = np.zeros(len(self._union), np.bool_)
        is_stale, is_sorted = self._union.has_marks, False
        while True:
            counts = self.counts()
            is_unsafe |= self._pooled_across_strands(counts)
            self._note_unsafe(is_unsafe & (counts >= min_sites))
            if not (is_kept := (counts >= min_sites) & ~is_unsafe).any():
                return None
            if not (is_sorted and is_kept.all()):
                self._keep(is_kept)
            if is_kept.all() and not is_stale:
                return self._union.family()
            is_unsafe, is_stale, is_sorted = self._rehearse(), False, True

    def _keep(self, is_kept: Bools) -> None:
        rows = self._union.keep(is_kept)
        for marks in (self.bits, self._rightful):
            marks[:] = [np.packbits(unpacked(bits, len(is_kept))[rows]) for bits in marks]

    def _rehearse(self) -> Bools:
        """Match every list as its report will. Mark the hypotheses in which one would put a wrong row.

        An indel is saved, where that can be done, by spelling its order in its name. The lists are then matched again.
        """
        size = len(self._union)
        is_gained, is_lost = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
        with stage("Matching enrolments to the family", len(self._shelf)) as advance:
            for number, bits in enumerate(self._rightful):
                is_matched, is_usable, _ = self._matched(number, as_report=True)
                self.bits[number], is_rightful = np.packbits(is_usable), unpacked(bits, size)
                is_gained |= is_matched & ~is_rightful
                is_lost |= is_rightful & ~is_matched
                advance(1)
        if not len(self._union.spell_orders(np.flatnonzero(is_gained | is_lost))):
            return is_gained
        return self._rehearse()

    def _matched(self, number: int, *, as_report: bool) -> tuple[Bools, Bools, int]:
        """Mark the hypotheses that a site's rows match, and those that it can align. Count its contested rows."""
        listed, union = self._shelf.get(number), self._union
        positions, is_contested = union.match(listed, as_report=as_report)
        is_matched, is_usable = np.zeros((2, len(union) + 1), np.bool_)
        is_matched[positions] = True
        is_usable[positions[union.can_align(listed, positions, self._needs)]] = True
        return is_matched[:-1], is_usable[:-1], int(np.count_nonzero(is_contested & (positions < 0)))

    def _pooled_across_strands(self, counts: Ints) -> Bools:
        """Mark the shared A/T and C/G variants of a site whose flips are hidden among variants that it alone has."""
        is_pooled = np.zeros(len(counts), np.bool_)
        for number, flips in self.odd_strands.items():
            if flips.share > _MANY_FLIPS:
                is_pooled |= (
                    unpacked(self.bits[number], len(counts)) & self._union.palindromes() & (counts > 1)
                )
        return is_pooled

    def _note_unsafe(self, is_unsafe: Bools) -> None:
        if is_unsafe.any():
            self._n_unsafe += int(np.count_nonzero(is_unsafe))
            self._first_unsafe = (
                self._first_unsafe or self._union.family().identifiers[int(is_unsafe.argmax())]
            )


@contextmanager
def open_census(stated: Family | None, needs: TableOptions) -> Iterator[Census]:
    """Yield a census whose shelf is in memory while it is small, and then in a temporary file without a name."""
    with SpooledTemporaryFile(_BYTES_IN_MEMORY) as file:
        yield Census(stated, needs, Shelf(cast("BinaryIO", file)))
