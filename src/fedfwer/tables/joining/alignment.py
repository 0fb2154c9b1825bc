"""The family's alleles as the tables arrive, and the tables that cannot be aligned to them.

The first table to have a variant fixes its alleles, unless the stated family does. In `analyze`, which reads every
site, that is so under a stated family without alleles too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from fedfwer.study.family import VARIANT_COLUMNS, Family
from fedfwer.study.pvalues import PValues
from fedfwer.support.arrays import Bools, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.packed import Packed
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.record import SiteTable, TableEvidence
from fedfwer.tables.evidence.variant_columns import CODINGS
from fedfwer.tables.joining.alleles import Alleles, compare, loss_in, orientation_of
from fedfwer.tables.joining.spellings import spelled_alleles
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, option, shown


class Alignment:
    """The family's loci and alleles as the tables arrive. `variants` is what is known of them so far."""

    def __init__(self, family: Family | None, options: TableOptions, *, has_all_sites: bool) -> None:
        self.variants = {} if family is None else dict(family.variants)
        self._options, self._has_all_sites = options, has_all_sites
        self._is_stated = "effect_allele" in self.variants
        self._learns_alleles = has_all_sites and not self._is_stated
        """A stated family's missing allele stays missing, since sites that run apart could not agree on one."""
        self._has_alleles: dict[str, bool] = {}
        self._remedies: dict[str, str] = {}
        self._spelled: set[str] = set()
        self._uncoded: dict[str, Ints] = {}
        """By site, the positions of its variants whose effect allele was still unknown once it had been read."""

    def add(self, evidence: TableEvidence, positions: Ints, swapped: Ints, size: int) -> Ints | None:
        """Return 1, -1 or 0 for each row, or None if every effect stands as it is.

        The rows are at `positions` in a family of `size`. Those `swapped` spell their alleles the other way round
        in their identifiers.
        """
        table, names, orientation = evidence.table, evidence.table.identifiers, None
        assert names is not None
        self.variants = {name: each.padded(size) for name, each in self.variants.items()}
        has_alleles = self._has_alleles[table.place] = "effect_allele" in table.variants
        self._remedies[table.place] = table.filled(
            f"{option('effect-allele-column')} and {option('other-allele-column')}"
        )
        if has_alleles and "effect_allele" in self.variants:
            orientation = orientation_of(table.variants, self.variants, positions, names, self._options)
        elif len(swapped):
            orientation = np.ones(len(positions), np.int8)
            orientation[swapped] = -1
            text = (
                "changed the sign of {count} effect(s) by the order of the alleles in the identifier alone."
            )
            names.warn_of(swapped, text)
        for group, learns in (
            (VARIANT_COLUMNS[:2], self._has_all_sites),
            (VARIANT_COLUMNS[2:], self._learns_alleles),
        ):
            if learns and group[0] in table.variants:
                columns = {name: each for name, each in table.variants.items() if name in group}
                if not self._options.frequency_column:  # One that nobody named is no part of the family.
                    columns.pop("frequency", None)
                self._learn(columns, positions, size)
        if (
            has_alleles
            and (known := self.variants.get("effect_allele")) is not None
            and not known.codes.all()
        ):
            uncoded = positions.compress((known.codes[positions] == 0) & (positions >= 0))
            self._uncoded |= dict.fromkeys(evidence.pvalues, uncoded)
        return orientation

    def fits(self, table: SiteTable, rows: Ints, positions: Ints) -> Bools | None:
        """Return which of these rows have the stated family's alleles, or None if either side has no alleles."""
        if not self._is_stated or "effect_allele" not in table.variants:
            return None
        return compare(Alleles.of(table.variants, rows), Alleles.of(self.variants, positions)).astype(
            np.bool_
        )

    def by_identifiers(
        self, pvalues: PValues, origin: SiteTable, identifiers: Callable[[], pl.Series]
    ) -> PValues:
        """Align a table that has no alleles by those that its identifiers spell, if the other tables need that.

        Only under the direction `either` is this guess made, since there a wrong one costs no validity.
        """
        is_needed = "effect_allele" in self.variants and self._has_alleles.get(origin.place) is False
        if not (is_needed and self._options.is_either):
            return pvalues
        rows = np.flatnonzero(~np.isnan(pvalues.values))
        names = Column(origin.place, origin.log, "", identifiers().gather(rows))
        first, last = spelled_alleles(names.cells)
        if not len(rows) or first.null_count() > len(rows) / 2:
            return pvalues
        origin.warn(
            "it has no column of effect alleles, so the last allele in each identifier was taken for that, as in "
            f"CHROM:POS:REF:ALT. If the effects are another's, name its column: {self._remedies[origin.place]}."
        )
        self._spelled.add(origin.place)
        spelled = {"effect_allele": last, "other_allele": first}
        variants = {name: Packed.of(CODINGS[name], cells) for name, cells in spelled.items()}
        orientation = np.ones(len(pvalues), np.int8)
        orientation[rows] = orientation_of(
            variants, self.variants, rows, replace(names, log=Log()), self._options
        )
        if n_lost := np.count_nonzero(orientation == 0):
            origin.warn(
                "made gaps of {count} variant(s) whose identifiers lack the family's alleles.",
                count=int(n_lost),
            )
        return pvalues.turned(orientation).without(orientation == 0)

    def drop_unaligned(
        self, site: str, pvalues: PValues, origin: SiteTable, names: Callable[[], pl.Series]
    ) -> PValues:
        """Drop the effects without an allele that would meet effects with one: a later table's, or an unseen site's."""
        if site not in self._uncoded:
            return pvalues
        rows = np.sort(self._uncoded[site])
        if self._learns_alleles:
            rows = rows[self.variants["effect_allele"].codes[rows] != 0]
        if not len(rows := rows[~np.isnan(pvalues.values[rows])]):
            return pvalues
        who = "it" if self._learns_alleles else "the family"
        text = f"{loss_in(self._options)} {{count}} variant(s) whose effect allele {who} lacks."
        origin.warn(text, count=len(rows), example=shown(names()[int(rows[0])]))
        orientation = np.ones(len(pvalues), np.int8)
        orientation[rows] = 0
        is_lost = orientation == 0
        return pvalues.without(is_lost) if self._options.need_effects else pvalues.turned(orientation)

    def check_complete(self, places: list[str], log: Log) -> None:
        """Warn of any of these tables that could not be aligned, or refuse it if the direction is `either`."""
        having = [place for place, has in self._has_alleles.items() if has]
        lacking = [place for place in (*self._has_alleles, *places) if not self._has_alleles.get(place)]
        lacking = [place for place in lacking if place not in self._spelled]
        if self._options.uses_effects and lacking and (having or self._is_stated):
            fault = (
                f"it has no alleles, but {'the family' if self._is_stated else having[0]} has, so its effects cannot "
                f"be aligned. Name its columns with {self._remedies.get(lacking[0], '--effect-allele-column')}."
            )
            if self._options.needs_every_sign:
                raise FedfwerError(f"{lacking[0]}: {fault}")
            log.warnings.add(lacking[0], fault)
        elif having and not self._is_stated and not self._has_all_sites:
            fault = "it has alleles, but the protocol's family has none, so the effects were not aligned."
            remedy = "Unless all sites code them alike, make the protocol from a --family table with alleles."
            log.warnings.add(having[0], f"{fault} {remedy}")

    def _learn(self, group: dict[str, Packed], positions: Ints, size: int) -> None:
        """Keep the loci, or the alleles, of the variants that this table is the first to describe."""
        known = self.variants.get(next(iter(group)))
        if known is None and np.array_equal(positions, np.arange(size, dtype=np.int32)):
            self.variants |= group
            return
        is_open = np.ones(size, np.bool_) if known is None else ~known.is_filled()
        if not is_open.any():
            return
        new = np.flatnonzero(is_open[positions] & (positions >= 0))
        if not len(new):
            return
        for name, cells in group.items():
            before = self.variants.get(name) or cells.take(slice(0)).padded(size)
            self.variants[name] = before.replaced(positions[new], cells.take(new))
