"""Identifiers as text: cleaning them, and finding them among many."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from fedfwer.support.arrays import Ints
from fedfwer.support.errors import FedfwerError

if TYPE_CHECKING:
    import polars as pl


def locate(identifiers: pl.Series, among: pl.Series) -> Ints:
    """The position of each identifier among distinct ones, or -1.

    Matching sorted hashes is several times quicker than a join on the text. Each match is confirmed on the
    text, and the few that fail go through the join.
    """
    positions = np.full(len(identifiers), -1, np.int64)
    if identifiers.is_empty() or among.is_empty():
        return positions
    n_bits = max(len(identifiers), len(among)).bit_length()
    (hashes, order), (known, known_order) = _by_hash(identifiers, n_bits), _by_hash(among, n_bits)
    if np.array_equal(hashes, known):
        positions[order] = known_order
    else:
        nearest = np.searchsorted(known, hashes).clip(max=len(known) - 1)
        positions[order] = np.where(known[nearest] == hashes, known_order[nearest], -1)
    is_same = among.rechunk().gather(positions).eq_missing(identifiers).to_numpy()
    unsure = np.flatnonzero(~is_same & (positions >= 0))
    if len(unsure):
        positions[unsure] = _joined(identifiers.gather(unsure), among)
    return positions


def _by_hash(identifiers: pl.Series, n_bits: int) -> tuple[Ints, Ints]:
    """Sorted hashes, and the position that each came from, which rides through the sort in the low bits."""
    mask = 2**n_bits - 1
    keys = identifiers.hash().to_numpy().view(np.int64) & ~mask
    keys |= np.arange(len(keys))
    keys.sort()
    order = keys & mask
    keys >>= n_bits
    return keys, order


def _joined(identifiers: pl.Series, among: pl.Series) -> Ints:
    import polars as pl

    known = pl.DataFrame({"id": among}).with_row_index("position").filter(among.is_in(identifiers.implode()))
    joined = pl.DataFrame({"id": identifiers}).join(known, on="id", how="left", maintain_order="left")
    return joined["position"].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)


def has_repeats(identifiers: pl.Series) -> bool:
    """Sorting hashes is quicker than a table of the text, which is needed only when two hashes are equal."""
    hashes = np.sort(identifiers.hash().to_numpy())
    return bool((hashes[1:] == hashes[:-1]).any()) and identifiers.n_unique() < len(identifiers)


def clean_identifiers(identifiers: Iterable[object]) -> pl.Series:
    """Identifiers as text, trimmed and in Unicode's composed form (NFC).

    A no-break space becomes a plain one, and a zero-width one is dropped: nobody can see the difference.
    """
    import polars as pl

    if isinstance(identifiers, pl.Series):
        text = identifiers.cast(pl.String)
    else:
        text = pl.Series([None if each is None else str(each) for each in identifiers], dtype=pl.String)
    if text.str.contains(r"[^\x00-\x7f]").any():
        text = text.str.replace_all(r"[\u200b\ufeff]", "").str.replace_all(r"[\u00a0\u202f]", " ")
        text = text.str.normalize("NFC")
    return text.str.strip_chars()


def check_identifiers(identifiers: pl.Series, place: str) -> None:
    """Refuse clean identifiers that are empty, hold a line break, or repeat."""
    faulty = (identifiers.str.contains(r"^$|[\r\n]")).fill_null(True)
    if faulty.any():
        position = faulty.arg_true()[0]
        raise FedfwerError(
            f"{place}, entry {position + 1}: the identifier {identifiers[position]!r} is empty or holds a "
            "line break; give each hypothesis a name on one line."
        )
    if has_repeats(identifiers):
        repeated = identifiers.filter(identifiers.is_duplicated())[0]
        first, second = (identifiers == repeated).arg_true()[:2]
        raise FedfwerError(
            f"{place}: the identifier {repeated!r} is at entries {first + 1} and {second + 1}; "
            "list each hypothesis once."
        )


def examples(identifiers: pl.Series) -> str:
    """The first few identifiers, for a message."""
    return ", ".join(map(repr, identifiers.head(3))) + (", ..." if len(identifiers) > 3 else "")
