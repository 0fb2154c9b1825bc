"""The family: the hypotheses that the guarantee covers, in the order that reports follow."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fedfwer.support.arrays import Floats, Ints, blocks
from fedfwer.support.errors import bad_value
from fedfwer.support.limits import MAX_HYPOTHESES, check_count

if TYPE_CHECKING:
    import polars as pl

    from fedfwer.support.packed import Packed

VARIANT_COLUMNS = ("chromosome", "position", "effect_allele", "other_allele", "frequency")
NUMBER_COLUMNS = ("weight", "margin")
COLUMNS = (*VARIANT_COLUMNS, *NUMBER_COLUMNS)
_BLOCK = 2**17


@dataclass(frozen=True, eq=False)
class Family:
    """`size` hypotheses. They are numbered from 1 when `listed` is None.

    `listed` holds clean, distinct identifiers. It is shorter than `size` when the sites list only some of
    their rows: the unlisted hypotheses count in the correction, but have no cell and no result. `variants` has
    some of the `VARIANT_COLUMNS`, with a row for each listed hypothesis. `stated` has any of the `NUMBER_COLUMNS` of
    an analysis plan, as the text that the fingerprint covers.
    """

    size: int
    listed: pl.Series | None = None
    variants: Mapping[str, Packed] = field(default_factory=dict)
    stated: Mapping[str, pl.Series] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_count("hypotheses", self.size, MAX_HYPOTHESES)
        if self.n_listed > self.size:
            raise bad_value(
                f"--n-hypotheses is {self.size:,}, but {self.n_listed:,} hypotheses are listed",
                "give the size of the whole family.",
            )

    @classmethod
    def named(cls, identifiers: Iterable[object], size: int | None = None) -> Family:
        """Return a family from identifiers that have not been checked."""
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

    @property
    def has_alleles(self) -> bool:
        return "effect_allele" in self.variants

    @property
    def version(self) -> int:
        """The first format of a protocol that can store this family."""
        if "frequency" in self.variants or self.stated:
            return 3
        return 2 if self.variants else 1

    @property
    def columns(self) -> list[str]:
        """The names of `variants` and `stated`, in their fixed order."""
        return [name for name in COLUMNS if name in self.variants or name in self.stated]

    def text(self, column: str) -> pl.Series:
        return self.stated[column] if column in self.stated else self.variants[column].text()

    @cached_property
    def numbers(self) -> dict[str, Floats]:
        """The `stated` columns as numbers, with NaN for any other text."""
        return {name: each.cast(float, strict=False).to_numpy() for name, each in self.stated.items()}

    def take(self, rows: slice) -> Family:
        """Return some of the listed hypotheses."""
        variants = {name: each.take(rows) for name, each in self.variants.items()}
        return Family(
            self.size,
            self.identifiers[rows],
            variants,
            {name: each[rows] for name, each in self.stated.items()},
        )

    def picked(self, rows: Ints) -> Family:
        """Return the family of just these hypotheses, in this order."""
        variants = {name: each.take(rows) for name, each in self.variants.items()}
        stated = {name: each.gather(rows) for name, each in self.stated.items()}
        return Family(len(rows), self.identifiers.gather(rows), variants, stated)

    def lines(self) -> Iterator[bytes]:
        """Yield blocks of UTF-8 with a line for each hypothesis: its variant's fields and name, between tabs."""
        import polars as pl

        for block in map(self.take, blocks(self.n_listed, _BLOCK)):
            fields = {name: block.text(name) for name in self.columns} | {"name": block.identifiers}
            written = io.BytesIO()
            pl.DataFrame(fields).write_csv(written, include_header=False, separator="\t", quote_style="never")
            yield written.getvalue()

    @cached_property
    def sha256(self) -> str:
        digest = hashlib.sha256()
        for block in self.lines():
            digest.update(block)
        return digest.hexdigest()


if TYPE_CHECKING:
    import polars as pl


def has_repeats(identifiers: pl.Series) -> bool:
    """Return whether any identifier repeats. Sorting hashes is quick, and text is compared only if two are equal."""
    hashes = np.sort(identifiers.hash().to_numpy())
    return bool((hashes[1:] == hashes[:-1]).any()) and identifiers.n_unique() < len(identifiers)


def clean_identifiers(identifiers: Iterable[object]) -> pl.Series:
    """Return identifiers as text, trimmed and in Unicode's composed form (NFC).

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
        raise bad_value(
            f"{place}, entry {position + 1}: the identifier {identifiers[position]!r} is empty or holds a "
            "line break",
            "give each hypothesis a name on one line.",
        )
    if has_repeats(identifiers):
        repeated = identifiers.filter(identifiers.is_duplicated())[0]
        first, second = (identifiers == repeated).arg_true()[:2]
        raise bad_value(
            f"{place}: the identifier {repeated!r} is at entries {first + 1} and {second + 1}",
            "list each hypothesis once.",
        )


def examples(identifiers: pl.Series) -> str:
    """Return the first few identifiers, for a message."""
    return ", ".join(map(repr, identifiers.head(3))) + (", ..." if len(identifiers) > 3 else "")
