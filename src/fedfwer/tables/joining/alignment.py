"""The family's places and alleles as the tables arrive, and which way each table's effects point.

The first table to list a variant fixes its alleles, unless the stated family does. In `analyze`, which sees every
site, that is so under a stated family without alleles too.
"""

import numpy as np

from fedfwer.study.family import VARIANT_COLUMNS, Family
from fedfwer.support.arrays import Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.packed import Packed
from fedfwer.tables.evidence.record import Listing
from fedfwer.tables.joining.alleles import orientation_of
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log


class Alignment:
    """`variants` is what is known of the family so far."""

    def __init__(self, family: Family | None, options: TableOptions, log: Log, *, sees_all: bool) -> None:
        self.variants = {} if family is None else dict(family.variants)
        self.lost = "made gaps of" if options.need_effects else "left out the effects of"
        """What the notes call the loss of a row."""
        self._is_stated = "effect_allele" in self.variants
        self._options, self._log, self._sees_all = options, log, sees_all
        self._has_alleles: dict[str, bool] = {}

    def add(self, listing: Listing, positions: Ints, swapped: Ints, size: int) -> Ints | None:
        """1, -1 or 0 for each row, or None if every effect stands as it is.

        The rows are at `positions` in a family of `size`. Those `swapped` spell their alleles the other way round
        in their identifiers.
        """
        names, orientation = listing.identifiers, None
        assert names is not None
        self.variants = {name: each.padded(size) for name, each in self.variants.items()}
        self._has_alleles[listing.place] = "effect_allele" in listing.variants
        if self._has_alleles[listing.place] and "effect_allele" in self.variants:
            orientation = orientation_of(
                listing.variants, self.variants, positions, names, self._log, lost=self.lost
            )
        elif len(swapped):
            orientation = np.ones(len(positions), np.int8)
            orientation[swapped] = -1
            text = (
                "changed the sign of {count} effect(s) by the order of the alleles in the identifier alone."
            )
            self._log.warnings.add(listing.place, text, count=len(swapped), example=names.cell(swapped[0]))
        for group in (VARIANT_COLUMNS[:2], VARIANT_COLUMNS[2:]):
            if self._sees_all and group[0] in listing.variants:
                self._learn(
                    {name: each for name, each in listing.variants.items() if name in group}, positions, size
                )
        return orientation

    def _learn(self, group: dict[str, Packed], positions: Ints, size: int) -> None:
        """Keep the places, or the alleles, of the variants that this table is the first to describe."""
        known = self.variants.get(next(iter(group)))
        if known is None and np.array_equal(positions, np.arange(size, dtype=np.int32)):
            self.variants |= group
            return
        is_open = np.ones(size, np.bool_) if known is None else ~known.is_filled()
        if not is_open.any():
            return
        new = np.flatnonzero(is_open[positions] & (positions >= 0))
        for name, cells in group.items() if len(new) else ():
            before = self.variants.get(name) or cells.take(slice(0)).padded(size)
            self.variants[name] = before.replaced(positions[new], cells.take(new))

    def uncoded(self, place: str, positions: Ints) -> Ints:
        """The positions of this table's variants whose effect allele is still unknown, now that it has been read."""
        known = self.variants.get("effect_allele")
        if not self._has_alleles[place] or known is None or known.codes.all():
            return np.zeros(0, np.intp)
        return positions.compress((known.codes[positions] == 0) & (positions >= 0))

    def unaligned(self, uncoded: Ints) -> Ints:
        """Of those, the ones that cannot stand beside an effect with a coding: a later table's, or an unseen site's."""
        if not self._sees_all or not len(uncoded):
            return np.sort(uncoded)
        return np.sort(uncoded[self.variants["effect_allele"].codes[uncoded] != 0])

    def check_complete(self, places: list[str]) -> None:
        """Alignment is never skipped in silence, in any of these tables."""
        having = [place for place, has in self._has_alleles.items() if has]
        lacking = [place for place, has in self._has_alleles.items() if not has]
        lacking += [place for place in places if place not in self._has_alleles]
        if self._options.uses_effects and lacking and (having or self._is_stated):
            fault = (
                f"it has no alleles, but {'the family' if self._is_stated else having[0]} has, so its effects cannot "
                "be aligned. Name its columns with --effect-allele-column and --other-allele-column."
            )
            if self._options.is_either:
                raise FedfwerError(f"{lacking[0]}: {fault}")
            self._log.warnings.add(lacking[0], fault)
        elif having and not self._is_stated and not self._sees_all:
            self._log.warnings.add(
                having[0],
                "it has alleles, but the protocol's family has none, so the effects were not aligned. Unless all sites "
                "code them alike, make the protocol from a --family table with alleles.",
            )
