"""From a batch of rows to its packed loci, alleles and frequencies."""

import polars as pl

from fedfwer.study.enrolment import ORDER
from fedfwer.support.packed import Coding, Counts, Letters, Packed, Shares, Words
from fedfwer.tables.containers.spelling import GAPS, NOT_A_NUMBER, tidied
from fedfwer.tables.containers.table import Column, Table
from fedfwer.tables.evidence.variants import (
    orders_of,
    packed_orders,
)
from fedfwer.tables.remarks import Located, option
from fedfwer.tables.roles.identifiers import VariantColumns

_THOUSANDS = "[,'\u2019 \u00a0\u202f]"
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
    "frequency": Shares(),
}


def packed_variants(columns: VariantColumns, batch: pl.DataFrame, source: Table) -> dict[str, Packed]:
    """Return a batch's loci and alleles: in capitals, and on the forward strand where a column gives the strand."""
    found = {}
    if columns.locus:
        chromosomes, positions = (batch[str(index)] for index in columns.locus)
        found["chromosome"] = Packed.of(CODINGS["chromosome"], chromosomes)
        numbers = _whole_numbers(positions)
        found["position"] = Packed.of(CODINGS["position"], numbers)
        if numbers.null_count() > positions.null_count():
            is_lost = (
                numbers.is_null() & ~tidied(positions.cast(pl.String)).is_in([*GAPS, *NOT_A_NUMBER])
            ).fill_null(False)
            text = "{count} position(s) are no numbers, and were left out."
            source.column(batch, columns.locus[1]).warn_of(is_lost.arg_true().to_numpy(), text)
    if columns.effect is not None:
        written = [batch[str(index)] for index in (columns.effect, *columns.others)]
        strand = None if columns.strand is None else batch[str(columns.strand)]
        if columns.frequency is not None:
            shares = batch[str(columns.frequency)]
            shares = (
                _frequencies(source.column(batch, columns.frequency))
                if columns.is_frequency_named
                else shares
            )
            found["frequency"] = Packed.of(CODINGS["frequency"], shares)
        found |= zip(("effect_allele", "other_allele"), _alleles(written, strand, source), strict=False)
        if columns.locus and len(written) == 3:
            found["other_allele"] = _with_every_allele(found["other_allele"], *written[1:])
        if columns.reference:
            found[ORDER] = packed_orders(orders_of(*(batch[str(index)] for index in columns.reference)))
    return found


def _with_every_allele(other: Packed, reference: pl.Series, alternative: pl.Series) -> Packed:
    """Return the other alleles, but a list of all where ALT has several, since the effect need not be against REF."""
    rows = alternative.str.contains(",", literal=True).arg_true().to_numpy()
    if not len(rows):
        return other
    listed = (reference.gather(rows) + "," + alternative.gather(rows)).str.to_uppercase()
    return other.replaced(rows, Packed.of(_ALLELES, listed))


def _frequencies(column: Column) -> pl.Series:
    numbers = column.numbers()
    column.refuse(
        (numbers < 0) | (numbers > 1), f"is no frequency from 0 to 1; check {option('frequency-column')}."
    )
    return pl.Series(numbers)


def _whole_numbers(cells: pl.Series) -> pl.Series:
    """Return positions as integers, also where 100000 is written 1e+05, 100000.0 or 100,000. Anything else is null."""
    numbers = cells if cells.dtype.is_integer() else cells.cast(pl.Int64, strict=False)
    if numbers.null_count() == cells.null_count():
        return numbers
    if cells.dtype == pl.String:
        cells = cells.str.strip_chars()
        is_grouped = cells.str.contains(
            rf"^[1-9]\d{{0,2}}(({_THOUSANDS}\d{{3}})+|(\.\d{{3}}){{2,}})$"
        ).fill_null(False)
        cells = cells.str.replace_all(r"\D", "").zip_with(is_grouped, cells)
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
