"""Estimates that share a cell with their interval, as in `1.03 (0.49 - 2.16)`, split into columns of numbers."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from fedfwer.tables.containers.spelling import GAPS, INTERVAL
from fedfwer.tables.containers.table import ROW, AsNumbers, Table
from fedfwer.tables.names import is_effect

_ENDS = {"low": "lower", "high": "upper"}
_OF_AN_INTERVAL = re.compile(r"95|conf|(?<![a-z])(ci|ic|ki)(?![a-z])", re.IGNORECASE)


def with_intervals_split(table: Table, named: Sequence[str]) -> Table:
    """Return the table with two more columns for the ends of each such column, which then holds the estimates.

    A dose or an age group may be written alike, so the column's name must be an estimate's, or the user `named` it.
    """
    names, sample = list(table.names), [row + [""] * (len(table.names) - len(row)) for row in table.sample]
    sources: dict[int, tuple[int, str]] = {}
    for index, name in enumerate(table.names):
        cells = [cell for cell in table.sampled(index) if cell.lower() not in GAPS]
        if not cells or INTERVAL.fullmatch(cells[len(cells) // 2]) is None:
            continue
        is_named = any(each.casefold().endswith(name.casefold()) for each in named)
        if not (is_named or is_effect(name) or _OF_AN_INTERVAL.search(name)):
            continue
        found = [INTERVAL.fullmatch(row[index]) for row in sample]
        if sum(map(bool, found)) < 0.8 * len(cells):
            continue
        for end, word in _ENDS.items():
            sources[len(names)] = index, end
            names.append(f"{name} {word}")
            sample = [
                [*row[: len(names) - 1], each[end] if each else ""]
                for row, each in zip(sample, found, strict=True)
            ]
        if any(each and each["estimate"] for each in found):
            sources[index] = index, "estimate"
            for row, each in zip(sample, found, strict=True):
                row[index] = (each["estimate"] or "") if each else row[index]
    if not sources:
        return table

    def batches(indices: Sequence[int], as_numbers: AsNumbers) -> Iterator[pl.DataFrame]:
        needed = sorted({sources[at][0] if at in sources else at for at in indices})
        for batch in table.batches(needed, dict):
            yield batch.select(
                *(_part(*sources[at]).alias(str(at)) if at in sources else str(at) for at in indices), ROW
            )

    return replace(table, names=names, sample=sample, batches=batches)


def _part(index: int, name: str) -> pl.Expr:
    """Return one of the numbers in a column's cells. A cell of another form stays whole, for its reader to judge."""
    cells = pl.col(str(index))
    return cells.str.extract_groups(f"^(?:{INTERVAL.pattern})$").struct.field(name).fill_null(cells)
