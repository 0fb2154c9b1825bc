"""Aligning a site's effects to the family's alleles.

An effect belongs to one allele. If the family's variant is A against G, then a site's A/G keeps its sign, and its
G/A changes it. The other strand spells the same two as T/C and C/T. An A/T or C/G variant reads alike on both
strands, so it can be aligned only while the table's strand is not in doubt. TGA against T is also written as I against
D, for the longer and the shorter, and as GA against a dash.

The first table to have a variant fixes its alleles, unless the stated family does. In `analyze`, which reads every
site, that is so under a stated family without alleles too.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
import polars as pl

from fedfwer.study.family import VARIANT_COLUMNS, Family
from fedfwer.study.pvalues import PValues
from fedfwer.support.arrays import Bools, Ints, blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.support.packed import Packed, Shares
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.record import SiteTable, TableEvidence
from fedfwer.tables.evidence.rows import BASES, CODINGS, COMPLEMENTS, complement
from fedfwer.tables.joining.spellings import spelled_alleles
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, option, shown

Variants = Mapping[str, Packed]
_INDEL_CODES = ["I", "D", "R"]
_RARE_FLIPS = 0.01
"""Up to this share of strand flips, they are taken for faults of single variants, and not of the table."""
_N_CODES = len(BASES) + 2
"""An allele's code is 0 where it is not known, then one for each base, and a last for anything else."""


class Alleles(NamedTuple):
    """Some variants' alleles as text. Null stands for an allele that is not known."""

    effect: pl.Series
    other: pl.Series

    @classmethod
    def of(cls, variants: Variants, rows: Ints) -> "Alleles":
        effect, other = variants["effect_allele"].take(rows).text(), variants.get("other_allele")
        return cls(effect, effect.clear(len(rows)) if other is None else other.take(rows).text())

    @property
    def are_coded(self) -> pl.Series:
        return self.effect.is_in(_INDEL_CODES).fill_null(False)

    @property
    def have_dash(self) -> pl.Series:
        return ((self.effect == "-") | (self.other == "-")).fill_null(False)

    @property
    def growth(self) -> pl.Series:
        """By how many bases the effect allele is the longer."""
        effect, other = (each.replace("-", "").str.len_bytes().cast(pl.Int64) for each in self)
        return effect - other

    def as_indels(self) -> "Alleles":
        """Return I for the longer allele and D for the shorter, or null where that is not known."""
        opposite = {"I": "D", "D": "I"}
        by_length = self.growth.sign().replace_strict({1: "I", -1: "D"}, default=None, return_dtype=pl.String)
        by_code = self.other.replace_strict(opposite, default=None).zip_with(self.effect == "R", self.effect)
        effect = by_code.zip_with(self.are_coded, by_length)
        return Alleles(effect, effect.replace_strict(opposite, default=None))


def _loss(options: TableOptions) -> str:
    """Return what the notes call the loss of a row."""
    return "made gaps of" if options.need_effects else "left out the effects of"


def _orientation(
    site: Variants, family: Variants, positions: Ints, names: Column, options: TableOptions
) -> Ints:
    """Return for each row 1 if its effect is the family's, -1 if it is the opposite, and 0 if that cannot be known.

    The rows are at `positions` in the family. One for which the family has no alleles yet stands as it is.
    """

    def alleles_of(rows: Ints) -> tuple[Alleles, Alleles]:
        return Alleles.of(site, rows), Alleles.of(family, positions[rows])

    orientation, is_compared = _by_codes(site, family, positions)
    if len(unsettled := np.flatnonzero(orientation == 0)):
        orientation[unsettled] = _compare(*alleles_of(unsettled))
    if len(unmatched := np.flatnonzero(orientation == 0)):
        orientation[unmatched] = _on_other_strand(*alleles_of(unmatched))
    flipped, mismatched = unmatched[orientation[unmatched] != 0], unmatched[orientation[unmatched] == 0]
    ambiguous, loss = flipped[:0], _loss(options)
    # In a test of one stated direction, a wrong sign would void the guarantee, so there no flip is rare enough.
    is_directed = options.need_effects and not options.is_either
    if len(flipped) > (0 if is_directed else _RARE_FLIPS * np.count_nonzero(is_compared)):
        ambiguous = np.flatnonzero(_palindromes(site, family, positions, is_compared) & (orientation != 0))
    orientation[ambiguous] = 0

    swapped = np.flatnonzero(orientation < 0)
    names.note_of(swapped, "changed the sign of {count} effect(s) whose alleles are swapped.")
    names.note_of(flipped, "read {count} variant(s) from the other strand, which no strand column explains.")
    remedy = "put it on the forward strand to keep them"
    names.warn_of(
        ambiguous, f"{loss} {{count}} A/T or C/G variant(s), since the table has strand flips; {remedy}."
    )
    names.note_of(mismatched, f"{loss} {{count}} variant(s) whose alleles cannot match the family's.")
    if (n_lost := len(ambiguous) + len(mismatched)) > np.count_nonzero(is_compared) / 4:
        text = f"the alleles of {n_lost:,} variant(s) could not be aligned; check the allele columns and the build."
        names.warn(text)
    if "frequency" in site and "frequency" in family:
        _compare_frequencies(site["frequency"], family["frequency"], positions, orientation, names)
    return orientation


def _compare_frequencies(
    ours: Packed, theirs: Packed, positions: Ints, orientation: Ints, names: Column
) -> None:
    """Warn if the allele that is the rarer at this site is mostly the commoner in the family."""
    rows = np.flatnonzero(positions >= 0)
    lean = (Shares.values(ours.codes[rows]) - 0.5) * orientation[rows]
    agreement = lean * (Shares.values(theirs.codes[positions[rows]]) - 0.5)
    n_against, n_alike = np.count_nonzero(agreement < -0.02), np.count_nonzero(agreement > 0.02)
    if n_against >= 3 and n_against > n_alike:
        names.warn(
            f"the frequencies of {n_against:,} variant(s) are those of the other allele elsewhere, so the effects may "
            f"be the other allele's too; check {option('effect-allele-column')} and {option('frequency-column')}."
        )


def _pair(effect: str, other: str) -> int:
    return (BASES.index(effect) + 1) * _N_CODES + BASES.index(other) + 1


def _pairs(variants: Variants) -> Ints:
    """Return each variant's two codes as one."""
    other = variants.get("other_allele")
    return np.asarray(variants["effect_allele"].codes * _N_CODES + (0 if other is None else other.codes))


def _by_codes(site: Variants, family: Variants, positions: Ints) -> tuple[Ints, Bools]:
    """Return the orientation where both have the same two bases, as for nearly every variant, and otherwise 0.

    Also return whether the family has an effect allele to compare with.
    """
    by_pairs = np.zeros((_N_CODES**2, _N_CODES**2), np.int8)
    by_pairs[:_N_CODES] = 1
    for effect, other in permutations(BASES, 2):
        by_pairs[_pair(effect, other), [_pair(effect, other), _pair(other, effect)]] = 1, -1
    ours, theirs = _pairs(site), np.append(_pairs(family), np.uint8(0))
    orientation, is_compared = np.empty(len(ours), np.int8), np.empty(len(ours), np.bool_)
    for rows in blocks(len(ours)):
        known = theirs.take(positions[rows])
        orientation[rows] = by_pairs.take(known * np.uint16(_N_CODES**2) + ours[rows])
        is_compared[rows] = known >= _N_CODES
    return orientation, is_compared


def _compare(site: Alleles, family: Alleles) -> Ints:
    """Return 1 for the same alleles, -1 for swapped ones, and otherwise 0, however each spells an indel."""
    has_one_dash = (site.have_dash != family.have_dash) & (site.growth.abs() == family.growth.abs())
    by_length = (site.are_coded | family.are_coded | has_one_dash.fill_null(False)).to_numpy()
    orientation = _compare_text(site, family)
    return (
        np.where(by_length, _compare_text(site.as_indels(), family.as_indels()), orientation)
        if by_length.any()
        else orientation
    )


def _compare_text(site: Alleles, family: Alleles) -> Ints:
    """Return 1 for the same text, -1 for swapped text, and otherwise 0. An unknown other allele may be any."""

    def may_equal(first: pl.Series, second: pl.Series) -> Bools:
        return (first == second).fill_null(True).to_numpy()

    is_equal = (site.effect == family.effect).fill_null(False).to_numpy()
    is_unequal = (site.effect != family.effect).fill_null(False).to_numpy()
    is_same = is_equal & may_equal(site.other, family.other)
    is_swapped = is_unequal & may_equal(site.effect, family.other) & may_equal(site.other, family.effect)
    if site.other.has_nulls() and family.other.has_nulls():
        # With one allele each, A against T may be a swap or the other strand.
        are_alone = site.other.is_null() & family.other.is_null()
        is_swapped &= ~(are_alone & (complement(site.effect) == family.effect)).fill_null(False).to_numpy()
    return np.asarray(is_same.astype(np.int8) - is_swapped)


def _on_other_strand(site: Alleles, family: Alleles) -> Ints:
    can_tell = (site.effect.str.len_bytes() == 1) & (site.other.is_not_null() | family.other.is_not_null())
    orientation = _compare(Alleles(*map(complement, site)), family)
    return np.where(can_tell.fill_null(False).to_numpy(), orientation, 0)


def _palindromes(site: Variants, family: Variants, positions: Ints, is_compared: Bools) -> Bools:
    """Return which rows have complementary alleles: by the site's own where it gives both, or by the family's."""
    is_palindrome = np.isin(np.arange(_N_CODES**2), [_pair(*each) for each in COMPLEMENTS.items()])
    ours = _pairs(site)
    by_family = is_palindrome[_pairs(family)[positions]] & is_compared
    return np.where(ours % _N_CODES > 0, is_palindrome[ours], by_family)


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
            orientation = _orientation(table.variants, self.variants, positions, names, self._options)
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
        return _compare(Alleles.of(table.variants, rows), Alleles.of(self.variants, positions)).astype(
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
        orientation[rows] = _orientation(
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
        text = f"{_loss(self._options)} {{count}} variant(s) whose effect allele {who} lacks."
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
            if self._options.is_either:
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
