"""Joining the sites by identifier, and aligning their alleles, without keeping any site's own list of them."""

from functools import cached_property

import numpy as np
import polars as pl

from fedfwer.study.family import VARIANT_COLUMNS, Family
from fedfwer.study.identifiers import examples
from fedfwer.study.pvalues import PValues
from fedfwer.support import limits
from fedfwer.support.arrays import Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence import alleles
from fedfwer.tables.evidence.alleles import Alleles
from fedfwer.tables.evidence.identifiers import NAMELESS, check_distinct, check_witnesses, cleaned, is_serial
from fedfwer.tables.evidence.index import Index
from fedfwer.tables.evidence.record import Listed, Listing
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, shown


class Join:
    """Sites in the order of a stated family, or else of the union of their identifiers.

    The first table to list a variant fixes its alleles, unless the stated family does. In `analyze`, which sees
    every site, that is so under a stated family without alleles too.
    """

    def __init__(self, family: Family | None, options: TableOptions, log: Log, *, sees_all: bool) -> None:
        self.n_rows: dict[str, int] = {}
        self.listings: dict[str, Listing] = {}
        self.variants = None if family is None else family.variants
        self._family, self._options, self._log, self._sees_all = family, options, log, sees_all
        self._union = pl.Series(dtype=pl.String)
        self._pvalues: dict[str, PValues] = {}
        self._pairs: Ints = np.zeros(0, np.uint8)
        self._witness: Column | None = None
        self._has_alleles: dict[str, bool] = {}
        self._uncoded: dict[str, Ints] = {}
        self._lost = "made gaps of" if options.need_effects else "left out the effects of"

    @property
    def identifiers(self) -> pl.Series:
        return self._union if self._family is None else self._family.identifiers

    @property
    def size(self) -> int:
        return len(self._union) if self._family is None else self._family.n_listed

    @cached_property
    def _index(self) -> Index:
        """Made only when a site's rows are not the family's own, in its order."""
        return Index(self.identifiers)

    def add(self, listed: Listed) -> None:
        listing = listed.listing
        positions, orientation = None, None
        if listing.identifiers is not None:
            positions, swapped = self._positions(listing.identifiers, listed)
            self._check_witness(listing, positions)
            if self._options.uses_effects:
                orientation = self._orientation(listing, positions, swapped)
                self._uncoded |= dict.fromkeys(listed.pvalues, self._without_coding(listing, positions))
        for site, pvalues in listed.pvalues.items():
            if site in self._pvalues:
                raise FedfwerError(
                    f"{listing.place}: site {shown(site)} is also in an earlier table; "
                    "keep each site's rows in one table."
                )
            if listing.identifiers is None and len(pvalues) != self.size:
                raise FedfwerError(
                    f"{listing.place}: there are {len(pvalues):,} p-values for {self.size:,} hypotheses; give one for "
                    "each, in the family's order, with NaN for a gap."
                )
            pvalues = pvalues if orientation is None else self._turned(pvalues, orientation)
            self._pvalues[site] = pvalues if positions is None else pvalues.scattered(positions, self.size)
            self.n_rows[site] = len(pvalues)
            self.listings[site] = Listing(
                listing.place, None, [], shape=listing.shape, site_column=listing.site_column
            )
        limits.check_count("sites", len(self._pvalues), limits.MAX_SITES)

    def pvalues(self) -> dict[str, PValues]:
        """Each site's p-values, with gaps for the hypotheses that only later sites brought."""
        self._check_all_aligned()
        for site, pvalues in self._pvalues.items():
            if len(pvalues) < self.size:
                self._pvalues[site] = pvalues.scattered(np.arange(len(pvalues)), self.size)
            self._drop_unaligned(site)
        return self._pvalues

    def _turned(self, pvalues: PValues, orientation: Ints) -> PValues:
        return pvalues.turned(orientation, signs_decide=self._options.need_effects)

    def _without_coding(self, listing: Listing, positions: Ints | None) -> Ints:
        """The positions of this table's variants whose effect allele is still unknown, now that it has been read."""
        has_alleles = (
            self._has_alleles[listing.place]
            and self.variants is not None
            and "effect_allele" in self.variants
        )
        if not has_alleles or self.variants is None or not self.variants["effect_allele"].has_nulls():
            return np.zeros(0, np.intp)
        unknown = np.flatnonzero(self.variants["effect_allele"].is_null().to_numpy())
        return unknown if positions is None else unknown[np.isin(unknown, positions)]

    def _drop_unaligned(self, site: str) -> None:
        """An effect without a coding cannot stand beside one that has: a later table's, or an unseen site's."""
        rows = self._uncoded.get(site)
        if rows is None or not len(rows) or self.variants is None:
            return
        if self._sees_all:
            rows = rows[self.variants["effect_allele"].gather(rows).is_not_null().to_numpy()]
        rows = rows[~np.isnan(self._pvalues[site].values[rows])]
        if len(rows):
            orientation = np.ones(self.size, np.int8)
            orientation[rows] = 0
            self._pvalues[site] = self._turned(self._pvalues[site], orientation)
            who = "it" if self._sees_all else "the family"
            text = f"{self._lost} {{count}} variant(s) whose effect allele {who} lacks."
            self._log.warnings.add(
                self.listings[site].place,
                text,
                count=len(rows),
                example=shown(self.identifiers[int(rows[0])]),
            )

    def _positions(self, column: Column, listed: Listed) -> tuple[Ints | None, Ints]:
        """Where each row goes, or None when the rows are in order; and the rows whose identifiers spell their
        alleles the other way round. Known identifiers need no cleaning.
        """
        is_long = bool(listed.listing.site_column)
        swapped: Ints = np.zeros(0, np.intp)
        if not self.size:
            column = cleaned(column)
            check_distinct(column, is_long=is_long)
            self._union = column.cells.rename("")
            return None, swapped
        if _same(column.cells, self.identifiers):
            return None, swapped
        positions = self._index.locate(column.cells)
        unknown = np.flatnonzero(positions < 0)
        may_be_nameless = self._family is not None and listed.listing.has_position_key
        if may_be_nameless:  # A variant without a name is outside a family of names.
            unknown = unknown[~column.cells.gather(unknown).is_in(NAMELESS).fill_null(True).to_numpy()]
        strangers = column.take(unknown)
        tidy = cleaned(strangers)
        if not tidy.cells.equals(strangers.cells):
            positions[unknown] = self._index.locate(tidy.cells)
        seen = np.zeros(self.size + 1, np.bool_)
        seen[positions] = True
        if np.count_nonzero(seen[:-1]) < np.count_nonzero(positions >= 0):
            check_distinct(cleaned(column.take(np.flatnonzero(positions >= 0))), is_long=is_long)
        still = np.flatnonzero(positions[unknown] < 0)
        unknown, tidy = unknown[still], tidy.take(still)
        if not may_be_nameless:
            check_distinct(tidy, is_long=is_long)
        if self._options.is_either and len(unknown):
            swapped = self._match_swapped(tidy, unknown, positions, seen)
            still = np.flatnonzero(positions[unknown] < 0)
            unknown, tidy = unknown[still], tidy.take(still)
        if self._family is not None:
            self._leave_out(column, np.flatnonzero(positions < 0), listed)
        elif len(unknown):
            positions[unknown] = self.size + np.arange(len(unknown))
            self._extend(tidy, len(positions), listed)
        return positions, swapped

    def _match_swapped(self, strangers: Column, rows: Ints, positions: Ints, seen: np.ndarray) -> Ints:
        """Join `1:100:G:A` to `1:100:A:G`, unless the table has that too."""
        respelled = alleles.with_alleles_swapped(strangers.cells)
        if respelled.equals(strangers.cells):
            return rows[:0]
        found = self._index.locate(respelled)
        matched = np.flatnonzero((found >= 0) & ~seen[found])
        positions[rows[matched]] = found[matched]
        if len(matched):
            text = "matched {count} identifier(s) that spell their alleles in the other order."
            self._log.notes.add(strangers.place, text, count=len(matched), example=strangers.cell(matched[0]))
        return rows[matched]

    def _leave_out(self, column: Column, strangers: Ints, listed: Listed) -> None:
        if len(strangers) == len(column.cells):
            remedy = "Pick the matching column with --id-column."
            raise FedfwerError(
                f"{_place(listed)}: no identifier is in the family. It has {examples(column.cells)}, while the family "
                f"has {examples(self.identifiers)}. {remedy if column.is_written else 'Label the rows with those.'}"
            )
        if len(strangers):
            text = "left out {count} row(s) outside the family."
            self._log.warnings.add(
                column.place, text, count=len(strangers), example=column.cell(strangers[0])
            )

    def _extend(self, strangers: Column, n_rows: int, listed: Listed) -> None:
        if len(strangers.cells) == n_rows:
            self._log.warnings.add(
                _place(listed),
                f"no identifier is shared with the sites before, which have {examples(self.identifiers)}; "
                "check the spelling and --id-column.",
                example=strangers.cell(0),
            )
        limits.check_count("hypotheses", self.size + len(strangers.cells), limits.MAX_HYPOTHESES)
        # A gathered series keeps the text of the whole column alive; a rebuilt one holds only its own.
        self._index.extend(strangers.cells + "")
        self._union = self._index.identifiers

    def _check_witness(self, listing: Listing, positions: Ints | None) -> None:
        """Identifiers that are numbers may be each site's own. Other names for the same rows can show that."""
        witness, numbers = listing.witness, listing.identifiers
        if witness is None or numbers is None:
            return
        positions = np.arange(len(numbers.cells)) if positions is None else positions
        if not self._sees_all and is_serial(numbers):
            self._log.warnings.add(
                listing.place,
                f"the rows were joined to the family by the serial numbers in {shown(numbers.name)}, and not by "
                f"{shown(witness.name)}. If every site numbers them alike, confirm that with --id-column.",
            )
        elif self._witness is None:
            cells = _placed(witness.cells.clear(self.size), witness.cells, positions)
            self._witness = Column(witness.place, witness.name, cells)
        elif self._witness.name == witness.name:
            check_witnesses(self._witness, witness, numbers, positions, self._log)

    def _orientation(self, listing: Listing, positions: Ints | None, swapped: Ints) -> Ints | None:
        """1, -1 or 0 for each row, or None if every effect stands as it is."""
        variants, names = listing.variants, listing.identifiers
        assert names is not None
        has_alleles = self._has_alleles[listing.place] = variants is not None and "effect_allele" in variants
        rows = np.arange(len(names.cells)) if positions is None else positions
        orientation = None
        if variants is not None:
            alleles.note_spellings(variants, listing.place, self._log)
        if (
            variants is not None
            and has_alleles
            and self.variants is not None
            and "effect_allele" in self.variants
        ):
            family = Alleles.of(self.variants)
            self._pairs = np.concatenate([self._pairs, family.after(len(self._pairs)).pairs()])
            orientation = alleles.orientation_of(
                variants, family, self._pairs, rows, names, self._log, lost=self._lost
            )
        elif len(swapped):
            orientation = np.ones(len(rows), np.int8)
            orientation[swapped] = -1
            text = (
                "changed the sign of {count} effect(s) by the order of the alleles in the identifier alone."
            )
            self._log.warnings.add(listing.place, text, count=len(swapped), example=names.cell(swapped[0]))
        if variants is not None and self._sees_all:
            self._learn(variants, rows)
        return orientation

    def _learn(self, variants: pl.DataFrame, rows: Ints) -> None:
        """Keep the places and alleles of the variants that this table is the first to describe."""
        known = {} if self.variants is None else self.variants.to_dict()
        for group in (VARIANT_COLUMNS[:2], VARIANT_COLUMNS[2:]):
            if group[0] not in variants:
                continue
            if group[0] not in known and np.array_equal(rows, np.arange(self.size)):
                known |= {name: variants[name] for name in group if name in variants}
                continue
            has_value = np.zeros(self.size + 1, np.bool_)
            has_value[-1] = True
            if group[0] in known:
                has_value[: len(known[group[0]])] = known[group[0]].is_not_null().to_numpy()
            new = np.flatnonzero(~has_value[rows])
            for name in (name for name in group if name in variants and len(new)):
                before = known.get(name, pl.Series(name, dtype=pl.String))
                known[name] = _placed(before, variants[name].gather(new) + "", rows[new], self.size)
        padded = {
            name: known[name].extend_constant(None, self.size - len(known[name]))
            for name in VARIANT_COLUMNS
            if name in known
        }
        self.variants = pl.DataFrame(padded)

    def _check_all_aligned(self) -> None:
        """Alignment is never skipped in silence."""
        having = [place for place, has in self._has_alleles.items() if has]
        lacking = [place for place, has in self._has_alleles.items() if not has]
        lacking += [each.place for each in self.listings.values() if each.place not in self._has_alleles]
        is_stated = self._family is not None and self._family.has_alleles
        if self._options.uses_effects and lacking and (having or is_stated):
            fault = (
                f"it has no alleles, but {'the family' if is_stated else having[0]} has, so its effects cannot be "
                "aligned. Name its columns with --effect-allele-column and --other-allele-column."
            )
            if self._options.is_either:
                raise FedfwerError(f"{lacking[0]}: {fault}")
            self._log.warnings.add(lacking[0], fault)
        elif having and not is_stated and not self._sees_all:
            self._log.warnings.add(
                having[0],
                "it has alleles, but the protocol's family has none, so the effects were not aligned. Unless all sites "
                "code them alike, make the protocol from a --family table with alleles.",
            )


def _placed(known: pl.Series, cells: pl.Series, positions: Ints, size: int = 0) -> pl.Series:
    """`known`, lengthened to `size`, with these cells at their positions, unless those are negative."""
    if (
        len(positions)
        and len(known) + len(positions) == size
        and (positions == np.arange(len(known), size)).all()
    ):
        return pl.concat([known, cells.rename(known.name)])
    source = np.arange(max(size, len(known)))
    source[len(known) :] = len(known)
    source[positions[positions >= 0]] = len(known) + 1 + np.flatnonzero(positions >= 0)
    return pl.concat([known.extend_constant(None, 1), cells.rename(known.name)]).gather(source)


def _same(ours: pl.Series, theirs: pl.Series) -> bool:
    return len(ours) == len(theirs) and ours.head(100).equals(theirs.head(100)) and ours.equals(theirs)


def _place(listed: Listed) -> str:
    place = listed.listing.place
    return f"{place}, site {shown(next(iter(listed.pvalues)))}" if listed.listing.site_column else place
