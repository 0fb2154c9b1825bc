"""The family: the hypotheses that the guarantee covers, in the order that reports follow."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from fedfwer.study.identifiers import check_identifiers, clean_identifiers
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_HYPOTHESES, check_count

if TYPE_CHECKING:
    import polars as pl

VARIANT_COLUMNS = ("chromosome", "position", "effect_allele", "other_allele")
_BLOCK = 2**20


@dataclass(frozen=True, eq=False)
class Family:
    """`size` hypotheses. They are numbered from 1 when `listed` is None.

    `listed` holds clean, distinct identifiers. It is shorter than `size` when the sites list only some of
    their rows: the unlisted hypotheses count in the correction, but have no cell and no result. `variants` has
    some of the `VARIANT_COLUMNS`, as text, with a row for each listed hypothesis.
    """

    size: int
    listed: pl.Series | None = None
    variants: pl.DataFrame | None = None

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

    @property
    def has_alleles(self) -> bool:
        return self.variants is not None and "effect_allele" in self.variants

    def lines(self) -> Iterator[bytes]:
        """A line of UTF-8 for each hypothesis, in blocks: its variant's fields, each before a tab, and its name."""
        import polars as pl

        for start in range(0, self.n_listed, _BLOCK):
            lines = self.identifiers.slice(start, _BLOCK)
            if self.variants is not None:
                fields = self.variants.slice(start, _BLOCK).fill_null("")
                lines = pl.select(pl.concat_str([*fields, lines], separator="\t")).to_series()
            yield lines.str.join("\n").item().encode() + b"\n"

    @cached_property
    def sha256(self) -> str:
        digest = hashlib.sha256()
        for block in self.lines():
            digest.update(block)
        return digest.hexdigest()
