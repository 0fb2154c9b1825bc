"""The enrolment: what a site says of itself before the protocol is made. It holds none of the site's results."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fedfwer.study.family import Family
from fedfwer.study.options.weights import is_in_scale
from fedfwer.study.pvalues import PValues
from fedfwer.support.arrays import Bools
from fedfwer.support.text import Printable, counted, fields, inert, paragraphs, table, wrapped

if TYPE_CHECKING:
    import polars as pl

VERSION = 3
COLUMNS = {
    "chromosome": "chromosome",
    "position": "position",
    "effect_allele": "first_allele",
    "other_allele": "second_allele",
}
"""What an enrolment calls the family's columns. Its alleles are in alphabetical order, since the choice of an effect
allele often shows which is the rarer."""
ORDER, ORDERS = "indel", ("insertion", "deletion")
"""A further column, and its values, for the indels of a table that has REF and ALT. Their alleles alone cannot say."""
_MOST_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Enrolment(Printable):
    """The hypotheses that one site can report. Get one from `enrol` or `load_enrolment`.

    Attributes
    ----------
    site, hypotheses
        Who made it, and the names, in the order of their positions or else of the alphabet.
    size, standard_error
        The site's sample size and its typical standard error, or None if its table has none.
    key
        The site's public key for masks, or None.
    checksum
        A SHA-256 that shows accidental change, but is no signature. A protocol records those that it was made from.
    warnings
        What was noticed in the table. These stay at the site: they are not saved.
    """

    site: str
    family: Family
    size: float | None
    standard_error: float | None
    remarks: tuple[str, ...] = ()
    source: str = ""
    key: str | None = None
    has_frequencies: bool = False
    """Beside a key: whether the table has a frequency for every one of these hypotheses."""

    @property
    def hypotheses(self) -> list[str]:
        return self.family.identifiers.to_list()

    @property
    def place(self) -> str:
        """What messages call it."""
        return f"{self.source} (site {inert(self.site)})" if self.source else f"site {inert(self.site)}"

    @cached_property
    def checksum(self) -> str:
        numbers = ("" if each is None else f"{each:.6e}" for each in (self.size, self.standard_error))
        columns = ",".join(COLUMNS[name] for name in self.family.columns)
        lines = ["fedfwer-enrolment", str(VERSION), self.site, *numbers, columns, self.family.sha256]
        if (orders := self.family.variants.get(ORDER)) is not None:
            lines.append(hashlib.sha256((orders.codes + np.uint8(ord("0"))).tobytes()).hexdigest())
        lines += [] if self.key is None else [self.key, str(int(self.has_frequencies))]
        return hashlib.sha256("".join(line + "\n" for line in lines).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Enrolment) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def to_frame(self) -> pl.DataFrame:
        """Return every row that it holds, as a Polars frame."""
        return rows_of(self.family)

    def summary(self) -> str:
        import polars as pl

        family = self.family
        held = ["the name", *(COLUMNS[name].replace("_", " ") for name in family.columns)]
        held += ["kind of indel"] if ORDER in family.variants else []
        rows = [
            ("Checksum", self.checksum),
            ("Lists", f"{', '.join(held)} of {counted(family.size, 'hypothesis', 'hypotheses')}"),
            ("Size", "not known" if self.size is None else f"{self.size:,.7g}"),
            (
                "Typical standard error",
                "not known" if self.standard_error is None else f"{self.standard_error:g}",
            ),
        ]
        if self.key is not None:
            rows += [("Public key", self.key), ("Has frequencies", "yes" if self.has_frequencies else "no")]
        first = rows_of(family.take(slice(0, _MOST_SHOWN))).cast(pl.String).fill_null("")
        lines = table(first.columns, [[inert(cell)[:44] for cell in row] for row in first.rows()])
        if family.size > _MOST_SHOWN:
            lines.append(
                f"... and {family.size - _MOST_SHOWN:,} more; `fedfwer inspect FILE -o rows.csv` writes them all"
            )
        rest = "Nothing else is in the enrolment: no p-value, effect, sign, frequency or row order."
        if family.has_alleles and "other_allele" not in family.variants:
            rest += " But the table names only its effect alleles, and a tool may have chosen the rarer ones."
        return paragraphs([f"Enrolment of site {inert(self.site)}"], fields(rows), lines, wrapped(rest))


def whole_rows(evidence: PValues) -> Bools:
    """Mark the rows that any test can use: those with a p-value and, if the table has them, an effect and its error."""
    is_whole = ~np.isnan(evidence.values)
    if evidence.effects is not None and not np.isnan(evidence.effects).all():
        is_whole &= ~np.isnan(evidence.effects)  # An exact test's ratio may be zero or infinite.
    if evidence.errors is not None and not np.isnan(evidence.errors).all():
        is_whole &= is_in_scale(evidence.errors)
        if evidence.effects is not None:
            is_whole &= ~np.isinf(evidence.effects)
    return is_whole


def coverage_of(is_reported: Bools) -> str:
    """Return a SHA-256 of which of a family's hypotheses a site has."""
    return hashlib.sha256(np.packbits(is_reported).tobytes()).hexdigest()


def rows_of(family: Family) -> pl.DataFrame:
    import polars as pl

    columns = {COLUMNS[name]: family.variants[name].text() for name in family.columns}
    columns |= {ORDER: family.variants[ORDER].text()} if ORDER in family.variants else {}
    frame = pl.DataFrame({"hypothesis": family.identifiers, **columns})
    return frame.with_columns(pl.col("position").cast(pl.UInt32)) if "position" in frame else frame
