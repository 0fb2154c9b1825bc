"""What a variant's columns say of which variant it is, and the name that they give to one that has none of its own.

At one position, REF=A with ALT=AT is an insertion and REF=AT with ALT=A is a deletion. They are two variants with the
same two alleles. So beside its alleles a table has their *order*, if its columns show which is the reference.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from fedfwer.study.enrolment import ORDER, ORDERS
from fedfwer.study.family import clean_identifiers
from fedfwer.support.arrays import Bools, Ints, blocks
from fedfwer.support.packed import Packed, Words
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.identifiers import NAMELESS, is_missing_name

Variants = Mapping[str, Packed]

PLACE = ("chromosome", "position", "effect_allele", "other_allele")
ORDER_CODING = Words([*ORDERS, "unordered"])
UNKNOWN, RISING, FALLING, UNORDERED = range(4)
"""The codes of the order. It is rising if REF is the shorter or, of two as long, the first in the alphabet. It is
unordered if the row's name was made from its effect allele, and so only seems to spell REF and ALT."""
RS_NUMBER = r"(?:^|:)rs(\d+)(?::|$)"
_NO_ROWS: Ints = np.zeros(0, np.intp)


def has_places(variants: Variants) -> bool:
    return all(name in variants for name in PLACE)


def taken(variants: Variants, rows: Ints) -> dict[str, Packed]:
    return {name: each.take(rows) for name, each in variants.items()}


def packed_orders(codes: Ints) -> Packed:
    return Packed(ORDER_CODING, codes.astype(np.uint8), _NO_ROWS.astype(np.int32), pl.Series(dtype=pl.String))


def orders_of(reference: pl.Series, alternative: pl.Series) -> Ints:
    """Return the order of each REF and ALT. It is unknown where ALT lists several alleles."""
    first, second = reference.str.len_bytes(), alternative.str.len_bytes()
    is_rising = (first < second) | ((first == second) & (reference < alternative))
    is_known = is_rising.is_not_null() & ~alternative.str.contains(",", literal=True).fill_null(True)
    return np.asarray(np.where(is_rising.fill_null(False).to_numpy(), RISING, FALLING) * is_known.to_numpy())


def longer_rows(effect: Packed, other: Packed) -> Ints:
    """Return the rows in which either allele is anything but one base."""
    is_longer = np.zeros(len(effect), np.bool_)
    is_longer[effect.odd_rows] = is_longer[other.odd_rows] = True
    return np.flatnonzero(is_longer)


def are_indels(variants: Variants) -> Bools:
    """Mark the variants whose two alleles differ in length."""
    effect, other = variants["effect_allele"], variants["other_allele"]
    longer, is_indel = longer_rows(effect, other), np.zeros(len(effect), np.bool_)
    first, second = (each.take(longer).text().str.len_bytes() for each in (effect, other))
    is_indel[longer] = (first != second).fill_null(False).to_numpy()
    return is_indel


def spelled_pairs(variants: Variants) -> pl.Series:
    """Return the alleles as REF:ALT where their order is known, and otherwise sorted, which hides the effect allele.

    An indel of unknown order is written A|AT, so that nobody takes it for the insertion A:AT.
    """
    effect, other = (variants[name].text() for name in PLACE[2:])
    is_turned = pl.Series(orders_of(effect, other) == FALLING)
    low, high = other.zip_with(is_turned, effect), effect.zip_with(is_turned, other)
    orders = variants[ORDER].codes if ORDER in variants else np.zeros(len(effect), np.uint8)
    pairs = (high + ":" + low).zip_with(pl.Series(orders == FALLING), low + ":" + high)
    is_open = are_indels(variants) & ~np.isin(orders, (RISING, FALLING))
    return (low + "|" + high).zip_with(pl.Series(is_open), pairs)


def place_names(variants: Variants, own_names: pl.Series | None = None) -> pl.Series:
    """Return names such as 1:100:A:G, or null where a part is missing.

    An indel of unknown order keeps the rs number of its own name at the end, since nothing else tells it from its twin.
    """
    pairs = spelled_pairs(variants)
    names = variants["chromosome"].text() + ":" + variants["position"].text() + ":" + pairs
    if own_names is None:
        return names
    numbered = names + ":rs" + own_names.str.extract(RS_NUMBER)
    keeps_number = pairs.str.contains("|", literal=True) & numbered.is_not_null()
    return numbered.zip_with(keeps_number.fill_null(False), names)


def with_omitted_alleles(variants: Variants, names: Column) -> tuple[dict[str, Packed], Ints]:
    """Return the variants with each list of other alleles cut down to one, and the rows that had such a list.

    PLINK 2 gives a position with several ALT alleles a row for each allele but one, and every effect is against that
    omitted one. Where the rows do not show which it is, the list stays, and matches no single allele.
    """
    other = variants["other_allele"]
    rows = other.odd_rows[other.odd_cells.str.contains(",", literal=True).to_numpy()]
    if not len(rows):
        return dict(variants), rows
    listed = pl.DataFrame({name: variants[name].take(rows).text() for name in PLACE})
    tested = listed.group_by("chromosome", "position", "other_allele").agg(tested="effect_allele")
    listed = listed.join(tested, on=tested.columns[:3], how="left", maintain_order="left", nulls_equal=True)
    left = listed["other_allele"].str.split(",").list.set_difference(listed["tested"])
    is_clear = (left.list.len() == 1).to_numpy()
    names.warn_of(
        rows[~is_clear],
        "{count} row(s) have several other alleles, and do not show which one the effect is against, so they match "
        "no variant of two alleles; split such variants before the test.",
    )
    omitted = Packed.of(other.coding, left.filter(is_clear).list.first())
    return {**variants, "other_allele": other.replaced(rows[is_clear], omitted)}, rows


def with_names_by_place(names: Column, variants: Variants, also: Ints) -> tuple[Column, Ints]:
    """Name by their places the rows whose names are missing or repeated, and `also` these. The others keep theirs.

    Also return the rows to leave out: indels that even their places do not tell apart.
    """
    rows = np.union1d(_without_own_names(names), also).astype(np.int32)
    if not len(rows):
        return names, _NO_ROWS
    made = place_names(taken(variants, rows), names.take(rows).cells)
    rows, made = rows[made.is_not_null().to_numpy()], made.drop_nulls()
    twins = rows[(made.is_duplicated() & made.str.contains("|", literal=True)).to_numpy()]
    names.note_of(rows, "named {count} variant(s) by position, since their names are missing or repeated.")
    names.warn_of(
        twins,
        "left out {count} indel(s) that share a name, a position and alleles with another row; columns REF and ALT "
        "would tell them apart.",
    )
    stored = names.stored
    if isinstance(stored, Packed):
        odd = Packed(stored.coding, np.full(len(rows), -1), np.arange(len(rows)), made)
        return replace(names, stored=stored.replaced(rows, odd)), twins
    return replace(names, stored=stored.clone().scatter(rows, made)), twins


def _without_own_names(names: Column) -> Ints:
    """Return the rows whose names are missing or repeated. Only those whose short hashes repeat are spelled twice."""
    hashes, is_nameless = np.empty(names.size, np.uint32), np.empty(names.size, np.bool_)
    for rows in blocks(names.size, 2**18):
        stored = names.stored
        written = stored.take(rows).text() if isinstance(stored, Packed) else stored[rows]
        cells = clean_identifiers(written).fill_null("")
        hashes[rows] = cells.hash().to_numpy().astype(np.uint32)
        is_nameless[rows] = cells.is_in(NAMELESS).to_numpy() | is_missing_name(cells)
    ordered = np.sort(hashes)
    repeated = pl.Series(np.unique(ordered[1:][ordered[1:] == ordered[:-1]]))
    del ordered
    suspects = np.flatnonzero(pl.Series(hashes).is_in(repeated.implode()).to_numpy() & ~is_nameless)
    is_nameless[suspects] = clean_identifiers(names.take(suspects).cells).is_duplicated().to_numpy()
    return np.flatnonzero(is_nameless)
