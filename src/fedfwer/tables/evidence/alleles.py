"""Aligning a site's effects to the family's alleles.

An effect belongs to one allele. If the family's variant is A against G, then a site's A/G keeps its sign, and its
G/A changes it. The other strand spells the same two as T/C and C/T. An A/T or C/G variant reads alike on both
strands, so it can be aligned only while the table's strand is not in doubt.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from fedfwer.support.arrays import Bools, Ints
from fedfwer.tables.containers.table import Column
from fedfwer.tables.remarks import Log
from fedfwer.tables.roles.variants import VariantColumns

_BASES = ["A", "C", "G", "T"]
_COMPLEMENTS = dict(zip("ACGT", "TGCA", strict=True))
_SPELLINGS = {**dict(zip("1234", "ACGT", strict=True)), **dict.fromkeys(["0", ".", "NA", "#NA", "?", "N"])}
_SPELLED_ALLELES = r"(?i)^(.*\d[:_])([ACGT])([:_/])([ACGT])$"
_RESPELLED, _STRAND, _PAIR = "respelled", "strand", "pair"
_SWAPPED_PAIR = np.array(
    [0, *(1 + 4 * other + effect for effect in range(4) for other in range(4))], np.uint8
)


class Alleles(NamedTuple):
    """Null stands for an allele that is not known."""

    effect: pl.Series
    other: pl.Series

    @classmethod
    def of(cls, variants: pl.DataFrame) -> "Alleles":
        unknown = variants["effect_allele"].clear(variants.height)
        return cls(variants["effect_allele"], variants.get_column("other_allele", default=unknown))

    def take(self, rows: Ints) -> "Alleles":
        return Alleles(self.effect.gather(rows), self.other.gather(rows))

    def after(self, n_rows: int) -> "Alleles":
        return Alleles(self.effect.slice(n_rows), self.other.slice(n_rows))

    def pairs(self) -> Ints:
        """A code from 1 to 16 for two different single bases, and 0 for anything else.

        Nearly every variant is such a pair, and codes are compared far more quickly than text.
        """
        effect, other = (
            each.cast(pl.Enum(_BASES), strict=False).to_physical().cast(pl.UInt8) for each in self
        )
        codes = (effect * 4 + other + 1).fill_null(0).to_numpy()
        return np.asarray(codes * (codes != _SWAPPED_PAIR.take(codes)))


def variants_of(columns: VariantColumns, frame: pl.DataFrame) -> pl.DataFrame | None:
    """A table's places and alleles: in capitals, and on the forward strand where a column gives the strand."""
    found = dict(
        zip(("chromosome", "position"), (frame[str(index)] for index in columns.place), strict=False)
    )
    if columns.effect is not None:
        written = [frame[str(index)] for index in (columns.effect, *columns.others)]
        strand = None if columns.strand is None else frame[str(columns.strand)]
        found |= _alleles(written, strand)
    return pl.DataFrame(found) if found else None


def _alleles(written: list[pl.Series], strand: pl.Series | None) -> dict[str, pl.Series]:
    """From the effect allele's column and up to two that hold the other: whichever of those differs from it."""
    if len(written) == 2 and strand is None:
        pairs = Alleles(*written).pairs()
        odd = [each.filter(pl.Series(pairs == 0)) for each in written]
        if all(_normalised(each).equals(each) for each in odd):
            return {"effect_allele": written[0], "other_allele": written[1], _PAIR: pl.Series(pairs)}
    effect, *others = map(_normalised, written)
    found = {"effect_allele": effect}
    if others:
        found["other_allele"] = others[0].zip_with(others[0] != effect, others[-1])
    if strand is not None:
        is_reverse = strand.is_in(["-", "-1", "rev", "R"]).fill_null(False)
        found = {name: _complement(each).zip_with(is_reverse, each) for name, each in found.items()}
        found[_STRAND] = is_reverse
    return found | {
        _RESPELLED: effect != written[0],
        _PAIR: pl.Series(Alleles.of(pl.DataFrame(found)).pairs()),
    }


def _normalised(cells: pl.Series) -> pl.Series:
    if cells.is_in(_BASES).all():
        return cells
    return cells.str.to_uppercase().str.replace_all(r"\s", "").replace(_SPELLINGS)


def _complement(cells: pl.Series) -> pl.Series:
    """The same alleles on the other strand. Codes such as I and D stay as they are."""
    turned = cells.str.reverse().str.replace_many(_COMPLEMENTS)
    return turned.zip_with(cells.str.contains("^[ACGT]+$").fill_null(False), cells)


def with_alleles_swapped(identifiers: pl.Series) -> pl.Series:
    """`1:100:G:A` for `1:100:A:G`. Others stay as they are: `A:AT` is an insertion, and `AT:A` a deletion."""
    return identifiers.str.replace(_SPELLED_ALLELES, "${1}${4}${3}${2}")


def orientation_of(
    variants: pl.DataFrame,
    family: Alleles,
    family_pairs: Ints,
    positions: Ints,
    names: Column,
    log: Log,
    *,
    lost: str,
) -> Ints:
    """For each row, 1 if its effect is the family's, -1 if it is the opposite, and 0 if that cannot be known.

    The rows are at `positions` in the family. One for which the family has no alleles yet stands as it is.
    `lost` is what the notes call the loss of a row.
    """
    site, pairs = Alleles.of(variants), variants[_PAIR].to_numpy()
    is_compared = (positions >= 0) & (positions < len(family_pairs))
    if family.effect.has_nulls():
        is_compared &= family.effect.is_not_null().to_numpy().take(positions, mode="clip")
    their_pairs = family_pairs.take(positions, mode="clip")
    by_pair = (pairs == their_pairs).view(np.int8) - (_SWAPPED_PAIR.take(pairs) == their_pairs).view(np.int8)
    orientation = np.where(is_compared, by_pair, np.int8(1))

    unsettled = np.flatnonzero(orientation == 0)
    orientation[unsettled] = _compare(site.take(unsettled), family.take(positions[unsettled]))
    unmatched = np.flatnonzero(orientation == 0)
    orientation[unmatched] = _on_other_strand(site.take(unmatched), family.take(positions[unmatched]))
    flipped, mismatched = unmatched[orientation[unmatched] != 0], unmatched[orientation[unmatched] == 0]
    ambiguous = flipped
    if len(flipped):
        ambiguous = _palindromes(site, family.take(np.where(is_compared, positions, 0)), orientation)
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


def note_spellings(variants: pl.DataFrame, place: str, log: Log) -> None:
    for name, text in (
        (
            _RESPELLED,
            "read the alleles of {count} variant(s) from lower case, or from 1 to 4 for A, C, G and T.",
        ),
        (_STRAND, "turned {count} variant(s) to the forward strand, as the strand column says."),
    ):
        if name in variants and (count := int(variants[name].sum())):
            log.notes.add(place, text, count=count)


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
            site.other.is_null() & family.other.is_null() & (_complement(site.effect) == family.effect)
        )
        is_swapped &= ~is_unclear.fill_null(False).to_numpy()
    return np.asarray(is_same.astype(np.int8) - is_swapped)


def _on_other_strand(site: Alleles, family: Alleles) -> Ints:
    can_tell = (site.effect.str.len_bytes() == 1) & (site.other.is_not_null() | family.other.is_not_null())
    return np.asarray(
        _compare(Alleles(*map(_complement, site)), family) * can_tell.fill_null(False).to_numpy()
    )


def _palindromes(site: Alleles, family: Alleles, orientation: Ints) -> Ints:
    """The aligned rows whose two alleles are each other's complement."""
    pair = site if not site.other.is_null().all() else family
    is_palindrome = pair.effect.replace_strict(_COMPLEMENTS, default=None) == pair.other
    return np.flatnonzero(is_palindrome.fill_null(False).to_numpy() & (orientation != 0))
