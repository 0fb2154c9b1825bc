"""Matching variants by their place, which is the chromosome, the position and the alleles, whatever their names.

Each place is one number, its *key*, in which neither the order of the alleles nor their strand counts. The key is 0
where the place is not wholly known. Keys serve one process only.

An insertion and the deletion of the same bases have one key. Their *marks* tell them apart: the order of REF and ALT,
and the rs number.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import permutations
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from fedfwer.study.enrolment import ORDER
from fedfwer.support.arrays import Bools, Ints, blocks, looked_up
from fedfwer.support.packed import Counts, Packed, Words
from fedfwer.tables.evidence.variant_columns import BASES, CODINGS, COMPLEMENTS
from fedfwer.tables.evidence.variants import (
    FALLING,
    PLACE,
    RISING,
    RS_NUMBER,
    UNKNOWN,
    UNORDERED,
    Variants,
    are_indels,
    has_places,
    longer_rows,
    packed_orders,
    taken,
)
from fedfwer.tables.joining.spellings import NUMBERED, spelled_alleles

Names = Callable[[Ints], pl.Series]
"""Gives the names of some rows."""

NUMBER = "rs_number"
MARKS = (ORDER, NUMBER)
"""Columns for the marks that the names do not show. No protocol or result holds them."""
UNCONFIRMED = (
    "by position and alleles alone, which an insertion shares with a deletion. Columns REF and ALT, or rs numbers, at "
    "every site would tell them apart."
)
_ALLELE_BITS, _POSITION_BITS = 23, 32
_N_CODES = len(BASES) + 2
_LETTERED = {letters: int(number) for number, letters in NUMBERED.items() if number.isdigit()}
_X, _XY = _LETTERED["X"], _LETTERED["XY"]
_LETTERED |= {"PAR1": _XY, "PAR2": _XY}
_WITHIN_CHROMOSOME = 2 ** (_POSITION_BITS + _ALLELE_BITS) - 1


def chromosome_numbers(chromosomes: Packed) -> Ints:
    """Return PLINK's number for each chromosome, however it is spelled, or 0 for any other sequence."""
    found = looked_up(_numbers_by_code(), chromosomes.codes)
    if len(chromosomes.odd_rows):
        found[chromosomes.odd_rows] = _numbers(chromosomes.odd_cells)
    return found


def _numbers(chromosomes: pl.Series) -> Ints:
    plain = chromosomes.str.to_uppercase().str.strip_prefix("CHR").replace(NUMBERED).replace(_LETTERED)
    return plain.cast(pl.UInt8, strict=False).fill_null(0).to_numpy()


@cache
def _numbers_by_code() -> Ints:
    words = cast("Words", CODINGS["chromosome"])
    return _numbers(words.spell(np.arange(words.other + 1)))


def keys_of(variants: Variants, size: int) -> Ints:
    """Return each variant's key. Keys increase along the genome."""
    keys = np.zeros(size, np.int64)
    for rows in blocks(size, 2**19) if has_places(variants) else ():
        chromosomes, positions, effect, other = (variants[name].take(rows) for name in PLACE)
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
    if len(longer := longer_rows(effect, other)):
        first, second = effect.take(longer).text(), other.take(longer).text()
        text = (first + "/" + second).zip_with((first < second).fill_null(True), second + "/" + first)
        hashes = text.hash().to_numpy() % (2**_ALLELE_BITS - 16) + 16
        codes[longer] = hashes * text.str.contains("^[ACGT]+/[ACGT]+$").fill_null(False).to_numpy()
    return codes


def are_repeated(keys: Ints) -> Bools:
    """Mark the keys that are known, and that another row has too."""
    ordered = np.sort(keys, kind="stable")
    repeated = np.unique(ordered[1:][(ordered[1:] == ordered[:-1]) & (ordered[1:] > 0)])
    return np.isin(keys, repeated) if len(repeated) else np.zeros(len(keys), np.bool_)


class Listing(NamedTuple):
    """A long list of variants, whose keys, names and marks are made for some rows at a time."""

    variants: Variants
    size: int
    names: Names

    def keys(self, rows: Ints) -> Ints:
        if not has_places(self.variants):
            return np.zeros(len(rows), np.int64)
        return keys_of({name: self.variants[name].take(rows) for name in PLACE}, len(rows))

    def marks(self, rows: Ints) -> pl.DataFrame:
        """Return each row's `name`, whether it `is_indel`, and an indel's `order` and any rs `number`, or 0 for those.

        A name that spells the order is believed before the columns, since a tool may have guessed which is REF.
        """
        wanted = {name: each for name, each in self.variants.items() if name in (*PLACE[2:], *MARKS)}
        names, variants = self.names(rows), taken(wanted, rows)
        is_indel, (first, last) = are_indels(variants), spelled_alleles(names)
        growth = (last.str.len_bytes().cast(pl.Int64) - first.str.len_bytes()).fill_null(0).to_numpy()
        stated = variants[ORDER].codes if ORDER in variants else np.zeros(len(rows), np.uint8)
        cases = [~is_indel | (stated == UNORDERED), growth > 0, growth < 0]
        orders = np.select(cases, [UNKNOWN, RISING, FALLING], stated.astype(np.int64)).astype(np.uint8)
        numbers = names.str.extract(RS_NUMBER).cast(pl.UInt32, strict=False).fill_null(0).to_numpy()
        if NUMBER in variants:
            numbers = np.where(numbers > 0, numbers, variants[NUMBER].codes)
        return pl.DataFrame(
            {"row": rows, "name": names, "is_indel": is_indel, "order": orders, "number": numbers}
        )


class Match(NamedTuple):
    """Where each row belongs, or -1. A row `is_contested` if its place is repeated and its marks did not decide.

    Then the one with an rs number was preferred, or none was matched.
    """

    positions: Ints
    is_contested: Bools


def by_place(
    ours: Listing, theirs: Listing, is_used: Bools | None = None, is_free: Bools | None = None
) -> Match:
    """Match our used rows to their free ones. It goes one chromosome at a time, so that few keys are in memory."""
    match = Match(np.full(ours.size, -1, np.int32), np.zeros(ours.size, np.bool_))
    if not (has_places(ours.variants) and has_places(theirs.variants)):
        return match
    is_open = np.ones(theirs.size + 1, np.bool_) if is_free is None else np.append(is_free, False)
    for is_ours, is_theirs in _chromosomes(ours.variants["chromosome"], theirs.variants["chromosome"]):
        rows = np.flatnonzero(is_ours if is_used is None else is_ours & is_used)
        rows = rows[(match.positions[rows] < 0) & ~match.is_contested[rows]]
        candidates = np.flatnonzero(is_theirs & is_open[:-1])
        if len(rows) and len(candidates):
            _match_keys(ours, rows, theirs, candidates, match)
            is_open[match.positions[rows]] = False
    return match


def _chromosomes(ours: Packed, theirs: Packed) -> Iterator[tuple[Bools, Bools]]:
    """Yield marks of each side's rows on one chromosome, and lastly of X against its ends, XY or PAR1 and PAR2.

    A plain 25 is not held against X, since other species have an autosome of that number.
    """

    def on_ends(chromosomes: Packed, numbers: Ints) -> Bools:
        is_on_ends: Bools = numbers == _XY
        rows = np.flatnonzero(is_on_ends)
        is_on_ends[rows] = ~chromosomes.take(rows).text().str.ends_with(str(_XY)).to_numpy()
        return is_on_ends

    our_numbers, their_numbers = chromosome_numbers(ours), chromosome_numbers(theirs)
    for number in filter(None, pl.Series(our_numbers).unique()):
        yield our_numbers == number, their_numbers == number
    yield on_ends(ours, our_numbers), their_numbers == _X
    yield our_numbers == _X, on_ends(theirs, their_numbers)


def _match_keys(ours: Listing, rows: Ints, theirs: Listing, candidates: Ints, match: Match) -> None:
    """Enter the matches of these rows. A key alone decides for two single bases that each side has once."""
    own, known = ours.keys(rows) & _WITHIN_CHROMOSOME, theirs.keys(candidates) & _WITHIN_CHROMOSOME
    order = np.argsort(known, kind="stable")
    candidates, known = candidates[order], known[order]
    nearest = np.minimum(np.searchsorted(known, own), len(known) - 1)
    is_found = (known[nearest] == own) & (own > 0)
    is_plain = (own % 2**_ALLELE_BITS < 16) & ~are_repeated(own) & ~are_repeated(known)[nearest]
    match.positions[rows[is_found & is_plain]] = candidates[nearest[is_found & is_plain]]
    if (is_hard := is_found & ~is_plain).any():
        is_rival = np.isin(known, own[is_hard])
        left = ours.marks(rows[is_hard]).with_columns(key=own[is_hard])
        right = theirs.marks(candidates[is_rival]).with_columns(key=known[is_rival])
        _match_marks(left.join(right, on="key", suffix="_there"), match)


def _match_marks(pairs: pl.DataFrame, match: Match) -> None:
    """Enter those pairs of one key that may be one variant, and that each side prefers to any other."""

    def agree(mark: str) -> pl.Expr:
        return (pl.col(mark) == pl.col(f"{mark}_there")) & (pl.col(mark) > 0)

    def differ(mark: str) -> pl.Expr:
        return ~agree(mark) & (pl.col(mark) > 0) & (pl.col(f"{mark}_there") > 0)

    def is_best(side: str) -> pl.Expr:
        is_top = pl.col("score") == pl.col("score").max().over(side)
        return is_top & (is_top.sum().over(side) == 1)

    is_indel, name = pl.col("is_indel"), pl.col("name")
    # A name such as 1:100 fits an insertion and a deletion alike.
    has_same_name = (name == pl.col("name_there")) & ~(is_indel & name.str.contains(r"^\w+[:_]\d+"))
    is_named_alike = has_same_name.fill_null(False) | agree("number")
    is_same_change = ~is_indel | agree("order")
    n_numbers = (pl.col("number") > 0).cast(pl.Int32) + (pl.col("number_there") > 0)
    pairs = pairs.filter(~(is_indel & (differ("order") | differ("number"))))
    pairs = pairs.with_columns(score=8 * is_named_alike + is_same_change * (4 + n_numbers))
    is_alone = pl.col("key").is_unique()  # Nearly every pair is, and needs no ranking.
    ranked = pairs.filter(~is_alone).with_columns(is_chosen=is_best("row") & is_best("row_there"))
    pairs = pl.concat([pairs.filter(is_alone).with_columns(is_chosen=True), ranked])
    chosen = pairs.filter("is_chosen")
    match.positions[chosen["row"].to_numpy()] = chosen["row_there"].to_numpy()
    # An indel with a mark of its own, which no candidate shares, is a variant of its own.
    is_unmarked = (pl.col("order") == 0) & (pl.col("number") == 0)
    passed_over = pairs.filter(~pl.col("is_chosen") & ((pl.col("score") > 0) | is_unmarked))
    match.is_contested[passed_over["row"].to_numpy()] = True
    match.is_contested[chosen.filter(is_named_alike)["row"].to_numpy()] = False


def by_place_then_name(ours: Listing, theirs: Listing, by_name: Ints, is_used: Bools | None = None) -> Match:
    """Match our used rows among `theirs`. `by_name` says where each row's name is.

    The keys decide where both sides have one. A name serves the other rows, unless its hypothesis is already taken.
    """
    found, is_contested = match = by_place(ours, theirs, is_used)
    is_taken = np.zeros(theirs.size + 1, np.bool_)
    is_taken[found] = True
    is_open = (found < 0) & (by_name >= 0) & ~is_contested
    rows = np.flatnonzero(is_open if is_used is None else is_open & is_used)
    own, named = ours.keys(rows), theirs.keys(by_name[rows])
    is_x_and_xy = (own ^ named) == (_X ^ _XY) << (_POSITION_BITS + _ALLELE_BITS)
    is_x_and_xy &= np.isin(own >> (_POSITION_BITS + _ALLELE_BITS), (_X, _XY))
    rows = rows[((own == 0) | (named == 0) | is_x_and_xy) & ~is_taken[by_name[rows]]]
    found[rows] = by_name[rows]
    return match


def unconfirmed_indels(ours: Listing, theirs: Listing, positions: Ints) -> Ints:
    """Return our indels that are matched to those at `positions` though no mark shows that they are not their twins."""
    found = [np.zeros(0, np.intp)]
    if has_places(ours.variants) and has_places(theirs.variants):
        indels = np.flatnonzero(are_indels(ours.variants) & (positions >= 0))
        for rows in (indels[block] for block in blocks(len(indels), 2**18)):
            own, known = ours.marks(rows), theirs.marks(positions[rows])
            order, number = ((own[mark] > 0) & (known[mark] > 0) for mark in ("order", "number"))
            found.append(rows[(known["is_indel"] & ~order & ~number).to_numpy()])
    return np.concatenate(found)


def learned_marks(ours: Listing, theirs: Listing, positions: Ints) -> dict[str, Packed]:
    """Return their columns of `MARKS`, with what our indels, which are at `positions`, add to them."""
    if not (has_places(ours.variants) and has_places(theirs.variants)):
        return {}
    indels = np.flatnonzero(are_indels(ours.variants) & (positions >= 0))
    learned: dict[str, Ints] = {}
    for rows in (indels[block] for block in blocks(len(indels), 2**18)):
        own, known = ours.marks(rows), theirs.marks(positions[rows])
        for column, mark in zip(MARKS, ("order", "number"), strict=True):
            is_new = ((own[mark] > 0) & (known[mark] == 0)).to_numpy()
            if is_new.any():
                values, before = own[mark].to_numpy(), theirs.variants.get(column)
                if column not in learned:
                    learned[column] = before.codes.copy() if before else np.zeros(theirs.size, values.dtype)
                learned[column][positions[rows[is_new]]] = values[is_new]
    return {
        column: packed_orders(codes)
        if column == ORDER
        else Packed.of(Counts(), pl.Series(codes).replace(0, None))
        for column, codes in learned.items()
    }


def without_marks(variants: Variants) -> dict[str, Packed]:
    return {name: each for name, each in variants.items() if name not in MARKS}


def siblings(variants: Variants, rows: Ints) -> pl.DataFrame:
    """Return a line for each of these rows, counted by `at`, and each `sibling`: another variant at its position."""

    def loci(some: Ints) -> Ints:
        numbers = chromosome_numbers(variants["chromosome"].take(some)).astype(np.int64)
        return np.asarray(numbers << _POSITION_BITS | variants["position"].codes[some])

    positions = variants["position"].codes
    near = np.flatnonzero(pl.Series(positions).is_in(pl.Series(positions[rows]).implode()).to_numpy())
    near = near[positions[near] > 0]
    near = near[are_repeated(loci(near))]
    ours = pl.DataFrame({"row": rows, "locus": loci(rows)}).with_row_index("at")
    pairs = ours.join(pl.DataFrame({"sibling": near, "locus": loci(near)}), on="locus")
    return pairs.filter(pl.col("row") != pl.col("sibling")).select("at", "sibling")


def share_moved(ours: Variants, theirs: Variants, positions: Ints) -> float:
    """Return the share of the rows at `positions` among `theirs` that have another base-pair position there."""
    if "position" not in ours or "position" not in theirs:
        return 0.0
    rows = np.arange(0, len(positions), 1 + len(positions) // 10_000)
    rows = rows[(positions[rows] >= 0) & (positions[rows] < len(theirs["position"]))]
    own, known = ours["position"].codes[rows], theirs["position"].codes[positions[rows]]
    is_moved = (own != known)[(own > 0) & (known > 0)]
    return float(is_moved.mean()) if len(is_moved) else 0.0
