"""Aligning a site's effects to the family's alleles.

An effect belongs to one allele. If the family's variant is A against G, then a site's A/G keeps its sign, and its
G/A changes it. The other strand spells the same two as T/C and C/T. An A/T or C/G variant reads alike on both
strands, so it can be aligned only while the table's strand is not in doubt, or else by its frequency. TGA against T is
also written as I against D, for the longer and the shorter, and as GA against a dash.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
import polars as pl

from fedfwer.support.arrays import Bools, Ints, blocks
from fedfwer.support.packed import Packed, Shares
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.variant_columns import BASES, COMPLEMENTS, complement
from fedfwer.tables.evidence.variants import Variants
from fedfwer.tables.joining.places import siblings
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import option

_INDEL_CODES = ["I", "D", "R"]
RARE_FLIPS = 0.01
"""Up to this share of strand flips, they are taken for faults of single variants, and not of the table."""
_CLEARLY_RARER = 0.4
N_CODES = len(BASES) + 2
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


def loss_in(options: TableOptions) -> str:
    """Return what the notes call the loss of a row."""
    return "made gaps of" if options.need_effects else "left out the effects of"


def orientation_of(
    site: Variants, family: Variants, positions: Ints, names: Column, options: TableOptions
) -> Ints:
    """Return for each row 1 if its effect is the family's, -1 if it is the opposite, and 0 if that cannot be known.

    The rows are at `positions` in the family. One for which the family has no alleles yet stands as it is.
    """

    def alleles_of(rows: Ints) -> tuple[Alleles, Alleles]:
        return Alleles.of(site, rows), Alleles.of(family, positions[rows])

    orientation, is_compared = _by_codes(site, family, positions)
    if len(unsettled := np.flatnonzero(orientation == 0)):
        orientation[unsettled] = compare(*alleles_of(unsettled))
    if len(unmatched := np.flatnonzero(orientation == 0)):
        orientation[unmatched] = _on_other_strand(*alleles_of(unmatched))
    flipped, mismatched = unmatched[orientation[unmatched] != 0], unmatched[orientation[unmatched] == 0]
    unsure = _unsure_of_variant(site, family, positions, orientation, flipped, options)
    orientation[unsure], flipped = 0, np.setdiff1d(flipped, unsure)
    ambiguous, loss = flipped[:0], loss_in(options)
    # In a test of one stated direction, a wrong sign would void the guarantee, so there no flip is rare enough.
    is_directed = options.need_effects and not options.is_either
    if len(flipped) > (0 if is_directed else RARE_FLIPS * np.count_nonzero(is_compared)):
        ambiguous = np.flatnonzero(_palindromes(site, family, positions, is_compared) & (orientation != 0))
    orientation[ambiguous] = 0
    if has_frequencies := "frequency" in site and "frequency" in family:
        _compare_frequencies(site["frequency"], family["frequency"], positions, orientation, names)
    if (
        has_frequencies and not options.is_masked
    ):  # Under masks, the enrolment alone must show which rows are kept.
        orientation[ambiguous] = _lean(site["frequency"], ambiguous) * _lean(
            family["frequency"], positions[ambiguous]
        )
        text = "aligned {count} A/T or C/G variant(s) by their frequencies, since the table has strand flips."
        names.note_of(ambiguous[orientation[ambiguous] != 0], text)
        ambiguous = ambiguous[orientation[ambiguous] == 0]

    swapped = np.flatnonzero(orientation < 0)
    names.note_of(swapped, "changed the sign of {count} effect(s) whose alleles are swapped.")
    names.note_of(flipped, "read {count} variant(s) from the other strand, which no strand column explains.")
    remedy = "put it on the forward strand to keep them"
    names.warn_of(
        ambiguous, f"{loss} {{count}} A/T or C/G variant(s), since the table has strand flips; {remedy}."
    )
    names.warn_of(
        unsure,
        f"{loss} {{count}} variant(s) whose one allele may be that of another variant at the same position; name "
        f"the other allele with {option('other-allele-column')}.",
    )
    names.note_of(mismatched, f"{loss} {{count}} variant(s) whose alleles cannot match the family's.")
    if (n_lost := len(ambiguous) + len(mismatched)) > np.count_nonzero(is_compared) / 4:
        text = f"the alleles of {n_lost:,} variant(s) could not be aligned; check the allele columns and the build."
        names.warn(text)
    return orientation


def _unsure_of_variant(
    site: Variants, family: Variants, positions: Ints, orientation: Ints, flipped: Ints, options: TableOptions
) -> Ints:
    """Return the aligned rows that give one allele only, and that may be another variant at the same position.

    A lone G fits A/C on the other strand, but it fits A/G as it stands. An enrolled family may have left that A/G out,
    so there a lone allele is turned only in a table with many flips. It also names a position's variants by whichever
    site came first, so an allele that two of them share does not choose between them.
    """
    is_alone = (orientation != 0) & (positions >= 0)
    if "other_allele" in site:
        is_alone &= ~site["other_allele"].is_filled()
    unsure: Ints = flipped[is_alone[flipped]]
    are_flips_rare = len(flipped) <= max(1, RARE_FLIPS * np.count_nonzero(orientation))
    has_positions = "position" in family
    if len(unsure) and not (options.is_enrolled and are_flips_rare):
        unsure = (
            np.unique(unsure[siblings(family, positions[unsure])["at"].to_numpy()])
            if has_positions
            else unsure[:0]
        )
    if options.is_enrolled and has_positions and is_alone.any():
        rows = np.flatnonzero(is_alone)
        at, sibling = (each.to_numpy() for each in siblings(family, positions[rows]))
        own, theirs = Alleles.of(site, rows[at]).effect, Alleles.of(family, sibling)
        fits = ((own == theirs.effect) | (own == theirs.other)).fill_null(False).to_numpy()
        unsure = np.union1d(unsure, rows[at[fits]])
    return unsure


def _lean(frequencies: Packed, rows: Ints) -> Ints:
    """Return 1 where the effect allele is clearly the commoner, -1 where it is clearly the rarer, and otherwise 0."""
    shares = Shares.values(frequencies.codes[rows])
    return np.asarray((shares > 1 - _CLEARLY_RARER).astype(np.int8) - (shares < _CLEARLY_RARER))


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


def pair_code(effect: str, other: str) -> int:
    return (BASES.index(effect) + 1) * N_CODES + BASES.index(other) + 1


def pair_codes(variants: Variants) -> Ints:
    """Return each variant's two codes as one."""
    other = variants.get("other_allele")
    return np.asarray(variants["effect_allele"].codes * N_CODES + (0 if other is None else other.codes))


def _by_codes(site: Variants, family: Variants, positions: Ints) -> tuple[Ints, Bools]:
    """Return the orientation where both have the same two bases, as for nearly every variant, and otherwise 0.

    Also return whether the family has an effect allele to compare with.
    """
    by_pairs = np.zeros((N_CODES**2, N_CODES**2), np.int8)
    by_pairs[:N_CODES] = 1
    for effect, other in permutations(BASES, 2):
        by_pairs[pair_code(effect, other), [pair_code(effect, other), pair_code(other, effect)]] = 1, -1
    ours, theirs = pair_codes(site), np.append(pair_codes(family), np.uint8(0))
    orientation, is_compared = np.empty(len(ours), np.int8), np.empty(len(ours), np.bool_)
    for rows in blocks(len(ours)):
        known = theirs.take(positions[rows])
        orientation[rows] = by_pairs.take(known * np.uint16(N_CODES**2) + ours[rows])
        is_compared[rows] = known >= N_CODES
    return orientation, is_compared


def compare(site: Alleles, family: Alleles) -> Ints:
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
    orientation = compare(Alleles(*map(complement, site)), family)
    return np.where(can_tell.fill_null(False).to_numpy(), orientation, 0)


def _palindromes(site: Variants, family: Variants, positions: Ints, is_compared: Bools) -> Bools:
    """Return which rows have complementary alleles: by the site's own where it gives both, or by the family's."""
    is_palindrome = np.isin(np.arange(N_CODES**2), [pair_code(*each) for each in COMPLEMENTS.items()])
    ours = pair_codes(site)
    by_family = is_palindrome[pair_codes(family)[positions]] & is_compared
    return np.where(ours % N_CODES > 0, is_palindrome[ours], by_family)
