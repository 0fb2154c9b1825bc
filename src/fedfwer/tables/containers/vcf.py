"""GWAS-VCF, whose results are packed into one cell for each trait, as a table with a column for each field."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from fedfwer.tables.containers.table import ROW, AsNumbers, Table

_FIXED = ["CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_FORMAT = len(_FIXED) - 1
_FIELDS = ("ES", "SE", "LP", "SS", "EZ", "AF", "SI")


def is_vcf(table: Table) -> bool:
    return table.names[: len(_FIXED)] == _FIXED and len(table.names) > len(_FIXED)


def unpacked(table: Table) -> Table:
    """The columns are `ES`, `SE`, `LP` and so on, or `TRAIT:ES` where the file has several traits."""
    traits = range(len(_FIXED), len(table.names))
    formats = {name for cell in table.sampled(_FORMAT) for name in cell.split(":")}
    fields = [(trait, field) for trait in traits for field in _FIELDS if field in formats]
    names = [f"{table.names[trait]}:{field}" if len(traits) > 1 else field for trait, field in fields]

    def sampled(row: list[str]) -> list[str]:
        keys = row[_FORMAT].split(":")
        cells = (
            dict(zip(keys, row[trait].split(":"), strict=False)).get(field, "") for trait, field in fields
        )
        return [*row[:_FORMAT], *cells]

    def batches(indices: Sequence[int], _: AsNumbers) -> Iterator[pl.DataFrame]:
        plain = [index for index in indices if index < _FORMAT]
        packed = {index: fields[index - _FORMAT] for index in indices if index >= _FORMAT}
        for batch in table.batches(sorted({*plain, _FORMAT, *(trait for trait, _ in packed.values())}), dict):
            orders = batch[str(_FORMAT)].drop_nulls().unique().to_list()
            columns = (_field(orders, *each).alias(str(index)) for index, each in packed.items())
            yield batch.select(*map(str, plain), *columns, ROW)

    return replace(
        table, names=[*_FIXED[:_FORMAT], *names], sample=list(map(sampled, table.sample)), batches=batches
    )


def _field(orders: list[str], trait: int, field: str) -> pl.Expr:
    """One field of a trait's cells. Each row's FORMAT gives the order of its own fields."""
    places = {order: order.split(":").index(field) for order in orders if field in order.split(":")}
    place = pl.col(str(_FORMAT)).replace_strict(places, default=None, return_dtype=pl.Int64)
    return pl.col(str(trait)).str.split(":").list.get(place, null_on_oob=True)
