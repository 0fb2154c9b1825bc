"""The family: the hypotheses that the guarantee covers, in the order that reports follow."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from fedfwer.study.identifiers import check_identifiers, clean_identifiers
from fedfwer.support.arrays import blocks
from fedfwer.support.errors import BadValueError
from fedfwer.support.limits import MAX_HYPOTHESES, check_count

if TYPE_CHECKING:
    import polars as pl

    from fedfwer.support.packed import Packed

VARIANT_COLUMNS = ("chromosome", "position", "effect_allele", "other_allele")
_BLOCK = 2**17


@dataclass(frozen=True, eq=False)
class Family:
    """`size` hypotheses. They are numbered from 1 when `listed` is None.

    `listed` holds clean, distinct identifiers. It is shorter than `size` when the sites list only some of
    their rows: the unlisted hypotheses count in the correction, but have no cell and no result. `variants` has
    some of the `VARIANT_COLUMNS`, with a row for each listed hypothesis.
    """

    size: int
    listed: pl.Series | None = None
    variants: Mapping[str, Packed] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_count("hypotheses", self.size, MAX_HYPOTHESES)
        if self.n_listed > self.size:
            raise BadValueError(
                f"--n-hypotheses is {self.size:,}, but {self.n_listed:,} hypotheses are listed",
                "give the size of the whole family.",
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
        return "effect_allele" in self.variants

    @property
    def columns(self) -> list[str]:
        """The names of `variants`, in their fixed order."""
        return [name for name in VARIANT_COLUMNS if name in self.variants]

    def part(self, rows: slice) -> Family:
        """Some of the listed hypotheses."""
        variants = {name: each.take(rows) for name, each in self.variants.items()}
        return Family(self.size, self.identifiers[rows], variants)

    def lines(self) -> Iterator[bytes]:
        """A line of UTF-8 for each hypothesis, in blocks: its variant's fields, each before a tab, and its name."""
        import polars as pl

        for part in map(self.part, blocks(self.n_listed, _BLOCK)):
            fields = {name: part.variants[name].text() for name in self.columns} | {"name": part.identifiers}
            written = io.BytesIO()
            pl.DataFrame(fields).write_csv(written, include_header=False, separator="\t", quote_style="never")
            yield written.getvalue()

    @cached_property
    def sha256(self) -> str:
        digest = hashlib.sha256()
        for block in self.lines():
            digest.update(block)
        return digest.hexdigest()
