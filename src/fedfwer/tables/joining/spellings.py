"""The ways in which programs spell one variant's name, such as `chrX_200000_A_G` and `23:2e+05:A:G`."""

import polars as pl

_PLACE = r"(?i)^(?:chr)?(\d\d?|XY?|Y|MT?)[:_](\d+(?:\.\d+)?e\+?\d\d?|\d{3,})((?:[:_/][A-Z]+)*)$"
NUMBERED = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}
"""PLINK's numbers for the human chromosomes that have letters."""
_TWO_BASES = r"(?i)^(.*\d[:_])([ACGT])([:_/])([ACGT])$"
_TWO_ALLELES = r"(?i)\d[:_]([ACGT]+)[:_/]([ACGT]+)$"


def spell_places(identifiers: pl.Series) -> bool:
    return bool(identifiers.str.contains(_PLACE).any())


def in_one_spelling(identifiers: pl.Series) -> pl.Series:
    """Return `X:200000:A:G` for any spelling of that. Identifiers that are no places stay as they are."""
    chromosome, position, alleles = identifiers.str.extract_groups(_PLACE).struct.unnest()
    position = position.cast(pl.Float64, strict=False).cast(pl.Int64, strict=False).cast(pl.String)
    place = chromosome.str.to_uppercase().replace(NUMBERED) + ":" + position
    respelled = place + alleles.str.to_uppercase().str.replace_many(["_", "/"], [":", ":"])
    return respelled.zip_with(respelled.is_not_null(), identifiers)


def with_alleles_swapped(identifiers: pl.Series) -> pl.Series:
    """Return `1:100:G:A` for `1:100:A:G`. Others stay as they are: `A:AT` is an insertion, and `AT:A` a deletion."""
    return identifiers.str.replace(_TWO_BASES, "${1}${4}${3}${2}")


def spelled_alleles(identifiers: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Return the first and the last allele of each identifier that ends in two, and otherwise null."""
    first, last = identifiers.str.to_uppercase().str.extract_groups(_TWO_ALLELES).struct.unnest()
    return first, last
