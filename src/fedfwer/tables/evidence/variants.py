"""A table's places and alleles, packed: in capitals, and on the forward strand where a column gives the strand."""

import polars as pl

from fedfwer.support.packed import Coding, Counts, Letters, Packed, Words
from fedfwer.tables.remarks import Located
from fedfwer.tables.roles.identifiers import VariantColumns

BASES = "ACGT"
COMPLEMENTS = dict(zip(BASES, "TGCA", strict=True))
_ALLELES = Letters(BASES)
_CHROMOSOMES = [*map(str, range(1, 100)), "X", "Y", "XY", "M", "MT"]
_SPELLINGS = {**dict(zip("1234", BASES, strict=True)), **dict.fromkeys(["0", ".", "NA", "#NA", "?", "N"])}

CODINGS: dict[str, Coding] = {
    "chromosome": Words(prefix + name for prefix in ("", "chr") for name in _CHROMOSOMES),
    "position": Counts(),
    "effect_allele": _ALLELES,
    "other_allele": _ALLELES,
}


def variants_of(columns: VariantColumns, batch: pl.DataFrame, source: Located) -> dict[str, Packed]:
    found = {}
    if columns.locus:
        chromosomes, positions = (batch[str(index)] for index in columns.locus)
        found["chromosome"] = Packed.of(CODINGS["chromosome"], chromosomes)
        found["position"] = Packed.of(CODINGS["position"], _whole_numbers(positions))
    if columns.effect is not None:
        written = [batch[str(index)] for index in (columns.effect, *columns.others)]
        strand = None if columns.strand is None else batch[str(columns.strand)]
        found |= zip(("effect_allele", "other_allele"), _alleles(written, strand, source), strict=False)
    return found


def _whole_numbers(cells: pl.Series) -> pl.Series:
    """Return positions as integers, also where R wrote 100000 as 1e+05. Anything that is no number is null."""
    numbers = cells if cells.dtype.is_integer() else cells.cast(pl.Int64, strict=False)
    if numbers.null_count() == cells.null_count():
        return numbers
    return cells.cast(pl.Float64, strict=False).cast(pl.Int64, strict=False)


def _alleles(written: list[pl.Series], strand: pl.Series | None, source: Located) -> list[Packed]:
    """Return the effect allele and the other, which is whichever of up to two further columns differs from it."""
    if len(written) == 2 and strand is None:
        packed = [Packed.of(_ALLELES, each) for each in written]
        if all(_normalised(each.odd_cells).equals(each.odd_cells) for each in packed if len(each.odd_rows)):
            return packed
    effect, *others = map(_normalised, written)
    found = [effect, others[0].zip_with(others[0] != effect, others[-1])] if others else [effect]
    if count := int((effect != written[0]).sum()):
        text = "read the alleles of {count} variant(s) from lower case, or from 1 to 4 for A, C, G and T."
        source.note(text, count=count)
    if strand is not None and (is_reverse := strand.is_in(["-", "-1", "rev", "R"]).fill_null(False)).any():
        found = [complement(each).zip_with(is_reverse, each) for each in found]
        text = "turned {count} variant(s) to the forward strand, as the strand column says."
        source.note(text, count=int(is_reverse.sum()))
    return [Packed.of(_ALLELES, each) for each in found]


def _normalised(cells: pl.Series) -> pl.Series:
    if cells.is_in(list(BASES)).all():
        return cells
    return cells.str.to_uppercase().str.replace_all(r"\s", "").replace(_SPELLINGS)


def complement(cells: pl.Series) -> pl.Series:
    """Return the same alleles on the other strand. Codes such as I and D stay as they are."""
    turned = cells.str.reverse().str.replace_many(COMPLEMENTS)
    return turned.zip_with(cells.str.contains("^[ACGT]+$").fill_null(False), cells)
