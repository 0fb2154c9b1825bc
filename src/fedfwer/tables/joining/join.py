"""Joining the sites by identifier, without keeping any site's own list of them."""

from collections.abc import MutableMapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from fedfwer.study.enrolment import ORDER, whole_rows
from fedfwer.study.family import Family, clean_identifiers, examples
from fedfwer.study.pvalues import PValues, scattered
from fedfwer.support import limits
from fedfwer.support.arrays import Ints, blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.support.packed import Packed
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.identifiers import (
    NAMELESS,
    Index,
    check_distinct,
    check_witnesses,
    cleaned,
    is_serial,
)
from fedfwer.tables.evidence.record import SiteTable, TableEvidence
from fedfwer.tables.evidence.variants import has_places
from fedfwer.tables.joining import places
from fedfwer.tables.joining.alignment import Alignment
from fedfwer.tables.joining.spellings import in_one_spelling, spell_places, with_alleles_swapped
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, option, shown

_NO_ROWS: Ints = np.zeros(0, np.intp)
_FEWEST_FOR_A_BUILD = 20
LIFT_OVER = "It may be on another genome build; if so, lift its positions over to the study's build."


def _listing(table: SiteTable) -> places.Listing:
    column = table.identifiers
    assert column is not None
    return places.Listing(
        table.variants, column.size, lambda rows: clean_identifiers(column.take(rows).cells)
    )


class Join:
    """Sites in the order of a stated family, or else of the union of their identifiers.

    Their evidence goes into `pvalues`, and `origins` says which table each came from. A join that is not
    `has_all_sites` is that of one site, which runs apart from the others.
    """

    def __init__(self, family: Family | None, options: TableOptions, *, has_all_sites: bool = True) -> None:
        self.family, self.options, self.log = family, options, Log()
        self.pvalues: MutableMapping[str, PValues] = {}
        self.n_rows: dict[str, int] = {}
        self.origins: dict[str, SiteTable] = {}
        self.alignment = Alignment(family, options, has_all_sites=has_all_sites)
        self._has_all_sites = has_all_sites
        self._witness: Column | None = None

    @cached_property
    def index(self) -> Index:
        """It is made when it is first needed, since a numbered family has no names until then."""
        return Index(pl.Series(dtype=pl.String) if self.family is None else self.family.identifiers)

    @property
    def size(self) -> int:
        return len(self.index) if self.family is None else self.family.n_listed

    def add(self, evidence: TableEvidence) -> None:
        """Put a table's sites in the family's order. They are taken out of `evidence`, to free its memory."""
        table = evidence.table
        positions, orientation = None, None
        if table.identifiers is not None:
            positions, swapped = self._positions(table.identifiers, evidence)
            if not self._has_all_sites:
                self.index.forget_slots()
            self._check_witness(table, positions)
            if self.options.uses_effects:
                orientation = self.alignment.add(evidence, positions, swapped, self.size)
            if self._has_all_sites and self.options.uses_effects:
                self._learn_marks(table, positions)
            if orientation is not None and self.options.need_effects:
                positions[orientation == 0] = -1
            if len(positions) == self.size and positions[0] == 0 and (np.diff(positions) == 1).all():
                positions = None
        for site in list(evidence.pvalues):
            pvalues = evidence.pvalues.pop(site)
            self._enter(site, len(pvalues), table)
            # One array at a time, so that each is freed before the next is copied.
            if orientation is not None:
                pvalues = pvalues.with_effects_turned(orientation)
                pvalues = pvalues.with_frequencies_turned(orientation)
            for name in () if positions is None else list(pvalues.arrays()):
                pvalues = replace(pvalues, **{name: scattered(getattr(pvalues, name), positions, self.size)})
            self.pvalues[site] = pvalues
        limits.check_count("sites", len(self.pvalues), limits.MAX_SITES)

    def _enter(self, site: str, n_rows: int, table: SiteTable) -> None:
        if site in self.pvalues:
            remedy = "keep each site's rows in one table"
            raise table.error(f"site {shown(site)} is also in an earlier table; {remedy}.")
        if table.identifiers is None and n_rows != self.size:
            remedy = "give one for each, in the family's order, with NaN for a gap"
            raise table.error(f"there are {n_rows:,} p-values for {self.size:,} hypotheses; {remedy}.")
        if table.identifiers is None and self.options.is_enrolled:
            table.warn(
                "its rows have no names, and were taken in the order of the protocol's hypotheses; label them."
            )
        self.n_rows[site] = n_rows
        self.origins[site] = replace(table, log=self.log, identifiers=None, variants={}, witness=None)

    def finish(self) -> None:
        """Give each site gaps for the hypotheses that only later sites brought, and for those it cannot align."""
        for site, pvalues in self.pvalues.items():
            origin, identifiers = self.origins[site], lambda: self.index.identifiers
            complete = pvalues.padded(self.size) if len(pvalues) < self.size else pvalues
            complete = self.alignment.by_identifiers(complete, origin, identifiers)
            complete = self.alignment.drop_unaligned(site, complete, origin, identifiers)
            if complete is not pvalues:
                self.pvalues[site] = complete
        self.alignment.check_complete([each.place for each in self.origins.values()], self.log)

    def _positions(self, column: Column, evidence: TableEvidence) -> tuple[Ints, Ints]:
        """Return where each row goes, or -1, and the rows whose identifiers spell their alleles the other way round.

        Identifiers that the index has need no cleaning.
        """
        is_long, swapped = bool(evidence.table.site_column), _NO_ROWS
        if self.options.is_enrolled and self.family is not None:
            return self._enrolled_positions(column, evidence), swapped
        if not self.size:
            column = cleaned(column)
            check_distinct(column, is_long=is_long)
            self.index.extend(column.cells)
            return np.arange(self.size, dtype=np.int32), swapped
        positions = self.index.locate(column.stored)
        unknown = np.flatnonzero(positions < 0)
        may_be_nameless = self.family is not None and evidence.table.has_position_key
        if may_be_nameless:  # A variant without a name is outside a family of names.
            unknown = unknown[~column.take(unknown).cells.is_in(NAMELESS).fill_null(True).to_numpy()]
        unmatched = column.take(unknown)
        tidy = cleaned(unmatched)
        if not tidy.cells.equals(unmatched.cells):
            positions[unknown] = self.index.locate(tidy.cells)
        seen = np.zeros(self.size + 1, np.bool_)
        seen[positions] = True
        if np.count_nonzero(seen[:-1]) < np.count_nonzero(positions >= 0):
            self._settle_repeats(evidence.table, positions)
            check_distinct(cleaned(column.take(np.flatnonzero(positions >= 0))), is_long=is_long)
        still = np.flatnonzero(positions[unknown] < 0)
        unknown, tidy = unknown[still], tidy.take(still)
        # Several variants at one place often share a name, which does no harm outside the family.
        may_repeat = (
            self.family is not None and "effect_allele" in evidence.table.variants and seen[:-1].any()
        )
        if not (may_be_nameless or may_repeat):
            check_distinct(tidy, is_long=is_long)
        if len(unknown) and not seen[:-1].all():
            swapped = self._match_respelled(tidy, unknown, positions, np.flatnonzero(~seen[:-1]))
            still = np.flatnonzero(positions[unknown] < 0)
            unknown, tidy = unknown[still], tidy.take(still)
        if self._may_match_places(evidence.table, positions) and len(unknown):
            self._match_places(evidence.table, tidy, unknown, positions)
            still = np.flatnonzero(positions[unknown] < 0)
            unknown, tidy = unknown[still], tidy.take(still)
        place = column.place
        if is_long:
            place += f", site {shown(next(iter(evidence.pvalues)))}"
        if self.family is not None:
            self._leave_out(evidence.table, np.flatnonzero(positions < 0), place)
        elif len(unknown):
            positions[unknown] = self.size + np.arange(len(unknown))
            self._doubt_build(evidence.table, len(positions) - len(unknown))
            self._extend(tidy, len(positions), place)
        return positions, swapped

    def _enrolled_positions(self, column: Column, evidence: TableEvidence) -> Ints:
        """Return where each row goes, or -1, just as the site's enrolment was matched when the family was made.

        A row without a result was not enrolled, so it must not compete for a place with one that was.
        """
        table, is_used = evidence.table, np.zeros(column.size, np.bool_)
        for each in evidence.pvalues.values():
            is_used |= whole_rows(each) if self.options.is_masked else ~np.isnan(each.values)
        is_used |= not is_used.any()
        by_name = self._by_clean_name(column)
        positions, is_contested = places.by_place_then_name(
            _listing(table), self._listing(), by_name, is_used
        )
        column.warn_of(
            np.flatnonzero(is_contested & (positions < 0)),
            "left out {count} row(s) that repeat the place of another, of which one with an rs number is preferred, "
            "or that could be either of two variants.",
        )
        seen = np.zeros(self.size + 1, np.bool_)
        seen[positions] = True
        if np.count_nonzero(seen[:-1]) < np.count_nonzero(positions >= 0):
            repeats = np.flatnonzero(pl.Series(positions).is_duplicated().to_numpy() & (positions >= 0))
            check_distinct(cleaned(column.take(repeats)), is_long=bool(table.site_column))
        is_outside = (positions < 0) & is_used & ~is_contested
        self._leave_out(table, np.flatnonzero(is_outside | (positions < 0).all()), column.place)
        return positions

    def _by_clean_name(self, column: Column) -> Ints:
        """Return where each row's name is, or -1. Only a name that may have changed is sought a second time."""
        by_name, stored = self.index.locate(column.stored), column.stored
        rows = stored.odd_rows if isinstance(stored, Packed) else np.flatnonzero(by_name < 0)
        for unknown in (rows[block] for block in blocks(len(rows), 2**19)):
            written = column.take(unknown).cells
            tidy = clean_identifiers(written).fill_null("")
            is_changed = tidy.ne_missing(written.cast(pl.String)).to_numpy()
            # A name that was made from a place came after the search.
            is_changed = is_changed | tidy.str.contains(":", literal=True).to_numpy()
            by_name[unknown[is_changed]] = self.index.locate(tidy.filter(is_changed))
        self.index.forget_slots()
        return by_name

    def _may_match_places(self, table: SiteTable, positions: Ints) -> bool:
        """Return whether rows that no name joins may be joined by their places. Warn if those are of another build."""
        known = self.alignment.variants
        if places.share_moved(table.variants, known, positions) > 0.5:
            table.warn(
                "most of its variants have other positions than those of the same name, as on another genome build. "
                "They were joined by name, and results have the first positions; check the build and the strand."
            )
            return False
        # Studies that could be run before places were matched must keep their gaps.
        is_wanted = self.options.weighted_by is not None or not (positions >= 0).any()
        return is_wanted and has_places(table.variants) and has_places(known)

    def _match_places(self, table: SiteTable, unmatched: Column, rows: Ints, positions: Ints) -> None:
        """Join these rows to the hypotheses that have their places, and that no other row has taken."""
        is_free = np.ones(self.size + 1, np.bool_)
        is_free[positions] = False
        is_unmatched = positions < 0
        found, is_contested = places.by_place(_listing(table), self._listing(), is_unmatched, is_free[:-1])
        assert table.identifiers is not None
        table.identifiers.warn_of(
            places.unconfirmed_indels(_listing(table), self._listing(), found),
            f"matched {{count}} indel(s) {places.UNCONFIRMED}",
        )
        positions[rows], is_matched, is_contested = found[rows], found[rows] >= 0, is_contested[rows]
        unmatched.note_of(
            np.flatnonzero(is_matched),
            "matched {count} variant(s) by position and alleles, since their names differ.",
        )
        unmatched.warn_of(
            np.flatnonzero(is_contested & is_matched),
            "{count} variant(s) have a place that is listed twice, and were joined to the one with an rs number.",
        )
        unmatched.warn_of(
            np.flatnonzero(is_contested & ~is_matched),
            "{count} row(s) repeat the place of another, or could be either of two variants, and were joined to none.",
        )

    def _listing(self) -> places.Listing:
        known = {name: each.padded(self.size) for name, each in self.alignment.variants.items()}
        return places.Listing(known, self.size, self.index.identifiers.gather)

    def _learn_marks(self, table: SiteTable, positions: Ints) -> None:
        """Keep what tells this table's indels from their twins, for the tables that follow."""
        if self.family is None and not self.n_rows and ORDER in table.variants:
            self.alignment.variants[ORDER] = table.variants[ORDER]
        elif has_places(table.variants) and not self.options.is_enrolling:
            self.alignment.variants |= places.learned_marks(_listing(table), self._listing(), positions)

    def _doubt_build(self, table: SiteTable, n_shared: int) -> None:
        """Warn of a table of variants that shares few of them with the family so far."""
        assert table.identifiers is not None
        most = min(table.identifiers.size, self.size)
        if "position" in self.alignment.variants and most >= _FEWEST_FOR_A_BUILD and 3 * n_shared < most:
            whose = "the tables before it" if self.family is None else "the family"
            table.warn(
                f"it shares only {n_shared:,} of its {table.identifiers.size:,} variants with {whose}. {LIFT_OVER}"
            )

    def _leave_out(self, table: SiteTable, outside: Ints, place: str) -> None:
        column = table.identifiers
        assert column is not None
        if len(outside) == column.size:
            remedy = "Label the rows with those"
            if column.is_from_file:
                remedy = column.filled(f"Pick the matching column with {option('id-column')}")
            if "position" in self.alignment.variants:
                remedy += f". {LIFT_OVER.removesuffix('.')}"
            raise FedfwerError(
                f"{place}: no identifier is in the family. It has {examples(column.head(4))}, while the "
                f"family has {examples(self.index.identifiers)}. {remedy}."
            )
        remark = (
            column.note_of if self.options.is_enrolled else column.warn_of
        )  # Enrolment leaves some out on purpose.
        remark(outside, "left out {count} row(s) outside the family.")
        self._doubt_build(table, column.size - len(outside))

    def _extend(self, new: Column, n_rows: int, place: str) -> None:
        if new.size == n_rows:
            fault = f"no identifier is shared with the sites before, which have {examples(self.index.identifiers)}"
            new.log.warnings.add(
                place,
                new.filled(f"{fault}; check the spelling and {option('id-column')}."),
                example=new.cell(0),
            )
        limits.check_count("hypotheses", self.size + new.size, limits.MAX_HYPOTHESES)
        # A gathered series keeps the text of the whole column alive; a rebuilt one holds only its own.
        self.index.extend(new.cells + "")

    def _settle_repeats(self, table: SiteTable, positions: Ints) -> None:
        """Leave out the rows that share a name with another, and have other alleles than the family's variant."""
        rows = np.flatnonzero(pl.Series(positions).is_duplicated().to_numpy() & (positions >= 0))
        if (fits := self.alignment.fits(table, rows, positions[rows])) is not None:
            positions[rows[~fits]] = -1

    def _match_respelled(self, unmatched: Column, rows: Ints, positions: Ints, free: Ints) -> Ints:
        """Join rows to the `free` hypotheses whose names they spell otherwise. Return those with swapped alleles."""
        ours, are_places = unmatched.cells, spell_places(unmatched.cells)
        if not are_places and (not self.options.is_either or with_alleles_swapped(ours).equals(ours)):
            return _NO_ROWS
        theirs = self.index.identifiers.gather(free)
        if are_places:
            ours, theirs = in_one_spelling(ours), in_one_spelling(theirs)
        index, is_open = Index(theirs), np.append(theirs.is_unique().to_numpy(), False)

        def match(spelling: pl.Series, how: str) -> Ints:
            found = index.locate(spelling)
            matched = np.flatnonzero(is_open[found] & (positions[rows] < 0))
            check_distinct(unmatched.take(matched))
            check_distinct(replace(unmatched, stored=spelling).take(matched))
            positions[rows[matched]], is_open[found[matched]] = free[found[matched]], False
            unmatched.note_of(matched, f"matched {{count}} identifier(s) that {how}.")
            return rows[matched]

        match(ours, "spell a variant's place in another way")
        if not self.options.is_either:
            return _NO_ROWS
        return match(with_alleles_swapped(ours), "spell their alleles in the other order")

    def _check_witness(self, table: SiteTable, positions: Ints) -> None:
        """Compare the rows' other names with the first table's, since identifiers that are numbers may be a site's
        own.
        """
        witness, numbers = table.witness, table.identifiers
        if witness is None or numbers is None:
            return
        if not self._has_all_sites and is_serial(numbers):
            table.warn(
                f"the rows were joined to the family by the serial numbers in {numbers.quoted}, and not by "
                f"{witness.quoted}. If every site numbers them alike, confirm that with --id-column."
            )
        elif self._witness is None:
            source = np.full(self.size + 1, witness.size)  # A hypothesis that the table lacks gets a null.
            source[positions] = np.arange(witness.size)
            cells = witness.cells.extend_constant(None, 1).gather(source[: self.size])
            self._witness = replace(witness, stored=cells, rows=None)
        elif self._witness.name == witness.name:
            check_witnesses(self._witness, witness, numbers, positions)
