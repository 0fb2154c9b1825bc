"""Matching variants by their place, which is the chromosome, the position and the alleles, whatever their names.

Each place is one number, its *key*, in which neither the order of the alleles nor their strand counts. The key is 0
where the place is not wholly known. Keys serve one process only.
"""

from collections.abc import Callable, Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np
import polars as pl

from fedfwer.support.arrays import Bools, Ints, blocks, looked_up
from fedfwer.support.packed import Packed
from fedfwer.tables.evidence.rows import BASES, CODINGS, COMPLEMENTS
from fedfwer.tables.joining.spellings import NUMBERED, spelled_alleles

Variants = Mapping[str, Packed]
Names = Callable[[Ints], pl.Series]
"""Gives the names of some rows."""

_PARTS = ("chromosome", "position", "effect_allele", "other_allele")
_ALLELE_BITS, _POSITION_BITS = 23, 32
_N_CODES = len(BASES) + 2
_LETTERED = {letters: int(number) for number, letters in NUMBERED.items() if number.isdigit()}


def has_places(variants: Variants) -> bool:
    return all(name in variants for name in _PARTS)


def chromosome_numbers(chromosomes: Packed) -> Ints:
    """Return PLINK's number for each chromosome, however it is spelled, or 0 for any other sequence."""

    def numbers(cells: pl.Series) -> Ints:
        plain = cells.str.to_uppercase().str.strip_prefix("CHR").replace(NUMBERED).replace(_LETTERED)
        return plain.cast(pl.UInt8, strict=False).fill_null(0).to_numpy()

    n_codes = int(chromosomes.codes.max(initial=0)) + 1
    by_code = numbers(CODINGS["chromosome"].spell(np.arange(n_codes, dtype=np.uint8)))
    found = looked_up(by_code, chromosomes.codes)
    found[chromosomes.odd_rows] = numbers(chromosomes.odd_cells)
    return found


def keys_of(variants: Variants, size: int) -> Ints:
    """Return each variant's key. Keys increase along the genome."""
    keys = np.zeros(size, np.int64)
    for rows in blocks(size, 2**19) if has_places(variants) else ():
        chromosomes, positions, effect, other = (variants[name].take(rows) for name in _PARTS)
        numbers, alleles = chromosome_numbers(chromosomes).astype(np.int64), _allele_codes(effect, other)
        is_known = (numbers > 0) & (positions.codes > 0) & (alleles > 0)
        keys[rows] = is_known * (((numbers << _POSITION_BITS | positions.codes) << _ALLELE_BITS) | alleles)
    return keys


def _allele_codes(effect: Packed, other: Packed) -> Ints:
    """Return a number for each pair of alleles, or 0 unless both are spelled out in bases."""
    by_pair = np.zeros((_N_CODES, _N_CODES), np.int64)
    for pair in permutations(BASES, 2):
        spellings = [sorted(map(BASES.index, each)) for each in (pair, map(COMPLEMENTS.__getitem__, pair))]
        low, high = min(spellings)
        by_pair[BASES.index(pair[0]) + 1, BASES.index(pair[1]) + 1] = low * len(BASES) + high
    codes: Ints = by_pair[effect.codes, other.codes]
    if len(longer := np.union1d(effect.odd_rows, other.odd_rows)):
        first, second = effect.take(longer).text(), other.take(longer).text()
        text = (first + "/" + second).zip_with((first < second).fill_null(True), second + "/" + first)
        hashes = text.hash().to_numpy() % (2**_ALLELE_BITS - 16) + 16
        codes[longer] = hashes * text.str.contains("^[ACGT]+/[ACGT]+$").fill_null(False).to_numpy()
    return codes


def _is_single(keys: Ints) -> Bools:
    """Mark the keys that are known, and that no other row has."""
    ordered = np.sort(keys, kind="stable")
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    return (keys > 0) & ~np.isin(keys, np.unique(repeated)) if len(repeated) else keys > 0


def by_keys(ours: Ints, theirs: Ints, our_names: Names, their_names: Names) -> Ints:
    """Return the place among `theirs` of each of our keys, or -1. A key that either side has twice matches nothing."""
    found = np.full(len(ours), -1, np.int32)
    candidates = np.flatnonzero(_is_single(theirs)).astype(np.int32)
    if not len(candidates):
        return found
    candidates = candidates[np.argsort(theirs[candidates], kind="stable")]
    ordered, is_single = theirs[candidates], _is_single(ours)
    for rows in blocks(len(ours), 2**19):
        nearest = np.minimum(np.searchsorted(ordered, ours[rows]), len(ordered) - 1)
        found[rows] = np.where(is_single[rows] & (ordered[nearest] == ours[rows]), candidates[nearest], -1)
    # A:AT is an insertion and AT:A a deletion. They have one key, and only their names can tell them apart.
    longer = np.flatnonzero((found >= 0) & (ours % 2**_ALLELE_BITS >= 16))
    (first, last), (their_first, their_last) = map(
        spelled_alleles, (our_names(longer), their_names(found[longer]))
    )
    is_reversed = (
        (first == their_last) & (last == their_first) & (first.str.len_bytes() != last.str.len_bytes())
    )
    found[longer[is_reversed.fill_null(False).to_numpy()]] = -1
    return found


class Listing(NamedTuple):
    """A long list of variants, whose keys and names are made for some rows at a time."""

    variants: Variants
    size: int
    names: Names

    def keys(self, rows: Ints) -> Ints:
        if not has_places(self.variants):
            return np.zeros(len(rows), np.int64)
        return keys_of({name: self.variants[name].take(rows) for name in _PARTS}, len(rows))

    def names_among(self, rows: Ints) -> Names:
        return lambda at: self.names(rows[at])


def _by_place(ours: Listing, theirs: Listing) -> Ints:
    """Return what `by_keys` finds. It goes one chromosome at a time, so that few keys are in memory together."""
    found = np.full(ours.size, -1, np.int32)
    if not (has_places(ours.variants) and has_places(theirs.variants)):
        return found
    our_numbers, their_numbers = (chromosome_numbers(each.variants["chromosome"]) for each in (ours, theirs))
    for number in filter(None, pl.Series(our_numbers).unique()):
        rows, candidates = np.flatnonzero(our_numbers == number), np.flatnonzero(their_numbers == number)
        at = by_keys(
            ours.keys(rows), theirs.keys(candidates), ours.names_among(rows), theirs.names_among(candidates)
        )
        found[rows[at >= 0]] = candidates[at[at >= 0]]
    return found


def by_place_then_name(ours: Listing, theirs: Listing, by_name: Ints) -> Ints:
    """Return where each row belongs among `theirs`, or -1. `by_name` says where its name is.

    The keys decide where both sides have one. A name serves the other rows, unless its hypothesis is already taken.
    """
    found = _by_place(ours, theirs)
    is_taken = np.zeros(theirs.size + 1, np.bool_)
    is_taken[found] = True
    rows = np.flatnonzero((found < 0) & (by_name >= 0))
    own, named = ours.keys(rows), theirs.keys(by_name[rows])
    rows = rows[((own == 0) | (named == 0) | (own == named)) & ~is_taken[by_name[rows]]]
    found[rows] = by_name[rows]
    return found


def share_moved(ours: Variants, theirs: Variants, positions: Ints) -> float:
    """Return the share of the rows at `positions` among `theirs` that have another base-pair position there."""
    if "position" not in ours or "position" not in theirs:
        return 0.0
    rows = np.arange(0, len(positions), 1 + len(positions) // 10_000)
    rows = rows[(positions[rows] >= 0) & (positions[rows] < len(theirs["position"]))]
    own, known = ours["position"].codes[rows], theirs["position"].codes[positions[rows]]
    is_moved = (own != known)[(own > 0) & (known > 0)]
    return float(is_moved.mean()) if len(is_moved) else 0.0
