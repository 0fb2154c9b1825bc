"""The family: the hypotheses that the guarantee covers, in the order that reports follow."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fedfwer.study.pvalues import PValues
from fedfwer.support.arrays import Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_HYPOTHESES, check_count

if TYPE_CHECKING:
    import polars as pl

_BLOCK = 2**20


@dataclass(frozen=True, eq=False)
class Family:
    """`size` hypotheses. They are numbered from 1 when `listed` is None.

    `listed` holds clean, distinct identifiers. It is shorter than `size` when the sites list only some of
    their rows: the unlisted hypotheses count in the correction, but have no cell and no result.
    """

    size: int
    listed: pl.Series | None = None

    def __post_init__(self) -> None:
        check_count("hypotheses", self.size, MAX_HYPOTHESES)
        if self.n_listed > self.size:
            raise FedfwerError(
                f"--n-hypotheses is {self.size:,}, but {self.n_listed:,} hypotheses are listed; "
                "give the size of the whole family."
            )

    @classmethod
    def named(cls, identifiers: Iterable[object], size: int | None = None) -> Family:
        """A family from identifiers that have not been checked."""
        listed = clean_identifiers(identifiers)
        check_identifiers(listed, "the family")
        return cls(len(listed) if size is None else size, listed)

    @property
    def n_listed(self) -> int:
        return self.size if self.listed is None else len(self.listed)

    @cached_property
    def identifiers(self) -> pl.Series:
        import polars as pl

        if self.listed is None:
            return pl.int_range(1, self.size + 1, eager=True).cast(pl.String)
        return self.listed

    def lines(self) -> Iterator[bytes]:
        """The identifiers in UTF-8, each followed by a line feed, in blocks."""
        for start in range(0, self.n_listed, _BLOCK):
            yield self.identifiers.slice(start, _BLOCK).str.join("\n").item().encode() + b"\n"

    @cached_property
    def sha256(self) -> str:
        digest = hashlib.sha256()
        for block in self.lines():
            digest.update(block)
        return digest.hexdigest()

    def align(
        self,
        identifiers: pl.Series,
        pvalues: PValues,
        place: str,
        remedy: str = "Pick the matching column with --id-column.",
    ) -> tuple[PValues, list[str]]:
        """Put p-values with clean, distinct identifiers into the family's order; also return warnings."""
        if identifiers.equals(self.identifiers):
            return pvalues, []
        positions = locate(identifiers, self.identifiers)
        outside = np.count_nonzero(positions < 0)
        if outside == len(identifiers):
            raise FedfwerError(
                f"{place}: no identifier is in the family. It has {examples(identifiers)}, while the family "
                f"has {examples(self.identifiers)}. {remedy}"
            )
        warnings = []
        if outside:
            strangers = identifiers.filter(positions < 0)
            warnings.append(
                f"{place}: left out {outside:,} row(s) outside the family: {examples(strangers)}."
            )
        return pvalues.scattered(positions, self.n_listed), warnings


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
