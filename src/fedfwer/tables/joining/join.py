"""Joining the sites by identifier, without keeping any site's own list of them."""

from collections.abc import MutableMapping
from dataclasses import replace

import numpy as np
import polars as pl

from fedfwer.study.family import Family
from fedfwer.study.identifiers import examples
from fedfwer.study.pvalues import PValues, scattered
from fedfwer.support import limits
from fedfwer.support.arrays import Bools, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.identifiers import NAMELESS, check_distinct, check_witnesses, cleaned, is_serial
from fedfwer.tables.evidence.index import Index
from fedfwer.tables.evidence.record import SiteTable, TableEvidence
from fedfwer.tables.joining.alleles import Alignment, with_alleles_swapped
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, shown

_NO_ROWS: Ints = np.zeros(0, np.intp)


class Join:
    """Sites in the order of a stated family, or else of the union of their identifiers.

    Their evidence goes into `pvalues`. Unless it `has_all_sites` the sites, it has one site's only.
    """

    def __init__(
        self,
        family: Family | None,
        options: TableOptions,
        *,
        has_all_sites: bool = True,
        pvalues: MutableMapping[str, PValues] | None = None,
    ) -> None:
        self.family, self.options, self.log = family, options, Log()
        self.pvalues = {} if pvalues is None else pvalues
        self.n_rows: dict[str, int] = {}
        self.origins: dict[str, SiteTable] = {}
        self.alignment = Alignment(family, options, self.log, has_all_sites=has_all_sites)
        self._has_all_sites = has_all_sites
        self._index: Index | None = None
        self._witness: Column | None = None
        self._uncoded: dict[str, Ints] = {}

    @property
    def index(self) -> Index:
        """Made when it is first needed, since a numbered family has no names until then."""
        if self._index is None:
            self._index = Index(
                pl.Series(dtype=pl.String) if self.family is None else self.family.identifiers
            )
        return self._index

    @property
    def identifiers(self) -> pl.Series:
        return self.index.identifiers

    @property
    def size(self) -> int:
        return len(self.index) if self.family is None else self.family.n_listed

    def add(self, evidence: TableEvidence) -> None:
        """Take the evidence out of `evidence`."""
        table = evidence.table
        positions, orientation = None, None
        if table.identifiers is not None:
            positions, swapped = self._positions(table.identifiers, evidence)
            if not self._has_all_sites:
                self.index.forget_slots()
            self._check_witness(table, positions)
            if self.options.uses_effects:
                orientation = self.alignment.add(table, positions, swapped, self.size)
                self._uncoded |= dict.fromkeys(
                    evidence.pvalues, self.alignment.uncoded(table.place, positions)
                )
            if orientation is not None and self.options.need_effects:
                positions[orientation == 0] = -1
            if len(positions) == self.size and positions[0] == 0 and (np.diff(positions) == 1).all():
                positions = None
        for site in list(evidence.pvalues):
            pvalues = evidence.pvalues.pop(site)
            self._enter(site, len(pvalues), table)
            pvalues = pvalues if orientation is None else pvalues.turned(orientation)
            for name in () if positions is None else list(pvalues.arrays()):
                # One array at a time, so that each is freed before the next is copied.
                pvalues = replace(pvalues, **{name: scattered(getattr(pvalues, name), positions, self.size)})
            self.pvalues[site] = pvalues
        limits.check_count("sites", len(self.pvalues), limits.MAX_SITES)

    def _enter(self, site: str, n_rows: int, table: SiteTable) -> None:
        if site in self.pvalues:
            raise table.error(
                f"site {shown(site)} is also in an earlier table; keep each site's rows in one table."
            )
        if table.identifiers is None and n_rows != self.size:
            raise table.error(
                f"there are {n_rows:,} p-values for {self.size:,} hypotheses; give one for "
                "each, in the family's order, with NaN for a gap."
            )
        self.n_rows[site] = n_rows
        self.origins[site] = SiteTable(
            table.place, self.log, None, [], shape=table.shape, site_column=table.site_column
        )

    def finish(self) -> None:
        """Give each site gaps for the hypotheses that only later sites brought, and for those it cannot align."""
        self.alignment.check_complete([each.place for each in self.origins.values()])
        for site in self.pvalues:
            if len(self.pvalues[site]) < self.size:
                self.pvalues[site] = self.pvalues[site].padded(self.size)
            self._drop_unaligned(site)

    def _drop_unaligned(self, site: str) -> None:
        rows, pvalues = self.alignment.unaligned(self._uncoded.get(site, _NO_ROWS)), self.pvalues[site]
        rows = rows[~np.isnan(pvalues.values[rows])]
        if len(rows):
            orientation = np.ones(self.size, np.int8)
            orientation[rows] = 0
            self.pvalues[site] = (
                pvalues.without(orientation == 0)
                if self.options.need_effects
                else pvalues.turned(orientation)
            )
            who = "it" if self._has_all_sites else "the family"
            text = f"{self.alignment.lost} {{count}} variant(s) whose effect allele {who} lacks."
            example = shown(self.identifiers[int(rows[0])])
            self.origins[site].warn(text, count=len(rows), example=example)

    def _positions(self, column: Column, evidence: TableEvidence) -> tuple[Ints, Ints]:
        """Where each row goes, or -1; and the rows whose identifiers spell their alleles the other way round.

        ToolLayout identifiers need no cleaning.
        """
        is_long, swapped = bool(evidence.table.site_column), _NO_ROWS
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
        strangers = column.take(unknown)
        tidy = cleaned(strangers)
        if not tidy.cells.equals(strangers.cells):
            positions[unknown] = self.index.locate(tidy.cells)
        seen = np.zeros(self.size + 1, np.bool_)
        seen[positions] = True
        if np.count_nonzero(seen[:-1]) < np.count_nonzero(positions >= 0):
            check_distinct(cleaned(column.take(np.flatnonzero(positions >= 0))), is_long=is_long)
        still = np.flatnonzero(positions[unknown] < 0)
        unknown, tidy = unknown[still], tidy.take(still)
        if not may_be_nameless:
            check_distinct(tidy, is_long=is_long)
        if self.options.is_either and len(unknown):
            swapped = self._match_swapped(tidy, unknown, positions, seen)
            still = np.flatnonzero(positions[unknown] < 0)
            unknown, tidy = unknown[still], tidy.take(still)
        if self.family is not None:
            self._leave_out(column, np.flatnonzero(positions < 0), evidence)
        elif len(unknown):
            positions[unknown] = self.size + np.arange(len(unknown))
            self._extend(tidy, len(positions), evidence)
        return positions, swapped

    def _match_swapped(self, strangers: Column, rows: Ints, positions: Ints, seen: Bools) -> Ints:
        """Join `1:100:G:A` to `1:100:A:G`, unless the table has that too."""
        respelled = with_alleles_swapped(strangers.cells)
        if respelled.equals(strangers.cells):
            return rows[:0]
        found = self.index.locate(respelled)
        matched = np.flatnonzero((found >= 0) & ~seen[found])
        positions[rows[matched]] = found[matched]
        if len(matched):
            check_distinct(strangers.take(matched))
            text = "matched {count} identifier(s) that spell their alleles in the other order."
            strangers.note(text, count=len(matched), example=strangers.cell(matched[0]))
        return rows[matched]

    def _leave_out(self, column: Column, strangers: Ints, evidence: TableEvidence) -> None:
        if len(strangers) == column.size:
            remedy = (
                "Pick the matching column with --id-column."
                if column.is_from_file
                else "Label the rows with those."
            )
            raise FedfwerError(
                f"{_place(evidence)}: no identifier is in the family. It has {examples(column.head(4))}, while the "
                f"family has {examples(self.identifiers)}. {remedy}"
            )
        if len(strangers):
            text = "left out {count} row(s) outside the family."
            column.warn(text, count=len(strangers), example=column.cell(strangers[0]))

    def _extend(self, strangers: Column, n_rows: int, evidence: TableEvidence) -> None:
        if len(strangers.cells) == n_rows:
            strangers.log.warnings.add(
                _place(evidence),
                f"no identifier is shared with the sites before, which have {examples(self.identifiers)}; "
                "check the spelling and --id-column.",
                example=strangers.cell(0),
            )
        limits.check_count("hypotheses", self.size + len(strangers.cells), limits.MAX_HYPOTHESES)
        # A gathered series keeps the text of the whole column alive; a rebuilt one holds only its own.
        self.index.extend(strangers.cells + "")

    def _check_witness(self, table: SiteTable, positions: Ints) -> None:
        """Identifiers that are numbers may be each site's own. Other names for the same rows can show that."""
        witness, numbers = table.witness, table.identifiers
        if witness is None or numbers is None:
            return
        if not self._has_all_sites and is_serial(numbers):
            table.warn(
                f"the rows were joined to the family by the serial numbers in {shown(numbers.name)}, and not by "
                f"{shown(witness.name)}. If every site numbers them alike, confirm that with --id-column."
            )
        elif self._witness is None:
            cells = _placed(witness.cells, positions, self.size)
            self._witness = replace(witness, stored=cells, rows=None)
        elif self._witness.name == witness.name:
            check_witnesses(self._witness, witness, numbers, positions)


def _placed(cells: pl.Series, positions: Ints, size: int) -> pl.Series:
    """A column of `size` with these cells at their positions, unless those are negative, and otherwise null."""
    source = np.full(size + 1, len(cells))
    source[positions] = np.arange(len(cells))
    return cells.extend_constant(None, 1).gather(source[:size])


def _place(evidence: TableEvidence) -> str:
    place = evidence.table.place
    return f"{place}, site {shown(next(iter(evidence.pvalues)))}" if evidence.table.site_column else place
