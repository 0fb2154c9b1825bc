"""Aligning a site's effects to the family's alleles.

An effect belongs to one allele. If the family's variant is A against G, then a site's A/G keeps its sign, and its
G/A changes it. The other strand spells the same two as T/C and C/T. An A/T or C/G variant reads alike on both
strands, so it can be aligned only while the table's strand is not in doubt.
"""

from collections.abc import Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np
import polars as pl

from fedfwer.support.arrays import Bools, Ints, blocks
from fedfwer.support.packed import Packed
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.variants import BASES, COMPLEMENTS, complement
from fedfwer.tables.remarks import Log

Variants = Mapping[str, Packed]
_SPELLED_ALLELES = r"(?i)^(.*\d[:_])([ACGT])([:_/])([ACGT])$"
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


def with_alleles_swapped(identifiers: pl.Series) -> pl.Series:
    """`1:100:G:A` for `1:100:A:G`. Others stay as they are: `A:AT` is an insertion, and `AT:A` a deletion."""
    return identifiers.str.replace(_SPELLED_ALLELES, "${1}${4}${3}${2}")


def orientation_of(
    site: Variants, family: Variants, positions: Ints, names: Column, log: Log, *, lost: str
) -> Ints:
    """For each row, 1 if its effect is the family's, -1 if it is the opposite, and 0 if that cannot be known.

    The rows are at `positions` in the family. One for which the family has no alleles yet stands as it is.
    `lost` is what the notes call the loss of a row.
    """

    def alleles_of(rows: Ints) -> tuple[Alleles, Alleles]:
        return Alleles.of(site, rows), Alleles.of(family, positions[rows])

    orientation, is_compared = _by_codes(site, family, positions)
    if len(unsettled := np.flatnonzero(orientation == 0)):
        orientation[unsettled] = _compare(*alleles_of(unsettled))
    if len(unmatched := np.flatnonzero(orientation == 0)):
        orientation[unmatched] = _on_other_strand(*alleles_of(unmatched))
    flipped, mismatched = unmatched[orientation[unmatched] != 0], unmatched[orientation[unmatched] == 0]
    ambiguous = flipped
    if len(flipped):
        ambiguous = np.flatnonzero(_palindromes(site, family, positions, is_compared) & (orientation != 0))
    orientation[ambiguous] = 0

    swapped = np.flatnonzero(orientation < 0)
    for rows, text in (
        (swapped, "changed the sign of {count} effect(s) whose alleles are swapped."),
        (flipped, "read {count} variant(s) from the other strand, which no strand column explains."),
        (ambiguous, f"{lost} {{count}} A/T or C/G variant(s), since the table has strand flips."),
        (mismatched, f"{lost} {{count}} variant(s) whose alleles cannot match the family's."),
    ):
        if len(rows):
            log.notes.add(names.place, text, count=len(rows), example=names.cell(rows[0]))
    if (n_lost := len(ambiguous) + len(mismatched)) > np.count_nonzero(is_compared) / 4:
        text = f"the alleles of {n_lost:,} variant(s) could not be aligned; check the allele columns and the build."
        log.warnings.add(names.place, text)
    return orientation


def _pair(effect: str, other: str) -> int:
    return (BASES.index(effect) + 1) * _N_CODES + BASES.index(other) + 1


def _pairs(variants: Variants) -> Ints:
    """Each variant's two codes as one."""
    other = variants.get("other_allele")
    return np.asarray(variants["effect_allele"].codes * _N_CODES + (0 if other is None else other.codes))


def _by_codes(site: Variants, family: Variants, positions: Ints) -> tuple[Ints, Bools]:
    """The orientation where both have the same two bases, as for nearly every variant, and otherwise 0.

    Also whether the family has an effect allele to compare with.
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
    """1 for the same alleles, -1 for swapped ones, and otherwise 0. An unknown other allele may be any."""

    def may_equal(first: pl.Series, second: pl.Series) -> Bools:
        return (first == second).fill_null(True).to_numpy()

    is_equal, is_unequal = (
        each.fill_null(False).to_numpy()
        for each in (site.effect == family.effect, site.effect != family.effect)
    )
    is_same = is_equal & may_equal(site.other, family.other)
    is_swapped = is_unequal & may_equal(site.effect, family.other) & may_equal(site.other, family.effect)
    if site.other.has_nulls() and family.other.has_nulls():
        # With one allele each, A against T may be a swap or the other strand.
        is_unclear = (
            site.other.is_null() & family.other.is_null() & (complement(site.effect) == family.effect)
        )
        is_swapped &= ~is_unclear.fill_null(False).to_numpy()
    return np.asarray(is_same.astype(np.int8) - is_swapped)


def _on_other_strand(site: Alleles, family: Alleles) -> Ints:
    can_tell = (site.effect.str.len_bytes() == 1) & (site.other.is_not_null() | family.other.is_not_null())
    return np.asarray(
        _compare(Alleles(*map(complement, site)), family) * can_tell.fill_null(False).to_numpy()
    )


def _palindromes(site: Variants, family: Variants, positions: Ints, is_compared: Bools) -> Bools:
    """The rows whose two alleles are each other's complement: the site's own where it gives both, or the family's."""
    is_palindrome = np.isin(np.arange(_N_CODES**2), [_pair(*each) for each in COMPLEMENTS.items()])
    ours = _pairs(site)
    by_family = is_palindrome[_pairs(family)[positions]] & is_compared
    return np.where(ours % _N_CODES > 0, is_palindrome[ours], by_family)
