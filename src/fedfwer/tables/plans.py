"""The tables of an analysis plan, from a file or a Python object: a graph, and a family's columns of numbers."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fedfwer.study.family import clean_identifiers
from fedfwer.study.options.graphs import parse_share
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import listing
from fedfwer.tables.loaded import Evidence
from fedfwer.tables.objects import table_of_frame
from fedfwer.tables.text_table import TextTable, read_text_table, text_table_of


def _table_of(source: Any, name: str, sheet: str | None = None) -> TextTable:
    import polars as pl

    if isinstance(source, str | os.PathLike):
        if os.fspath(source) == "-" or (os.path.exists(source) and not os.path.isfile(source)):  # noqa: PTH110, PTH113
            raise FedfwerError(
                f"{source}: the table of a plan is read twice, so it must be a file; save it first."
            )
        return read_text_table(os.fspath(source), sheet=sheet)
    if isinstance(source, Evidence):
        return text_table_of(source.table)
    if isinstance(source, Mapping):
        source = pl.DataFrame(
            {str(column): [str(each) for each in cells] for column, cells in source.items()}
        )
    if not hasattr(source, "columns"):
        raise FedfwerError(
            f"{name} is a {type(source).__name__}, which has no columns; give a file or a frame."
        )
    return text_table_of(table_of_frame(source, name))


def numbers_of(
    source: Any, column: str, flag: str, size: int, sheet: str | None
) -> tuple[Floats, Callable[[int], str]]:
    """Return a column of the table that a family of this size was read from, and where each of its numbers is."""
    table = _table_of(source, "hypotheses", sheet)
    cells = table.text(column, flag)

    def place(at: int) -> str:
        return f"{table.place}, row {table.rows[at]}, column {column!r}"

    if len(cells) != size:
        raise FedfwerError(
            f"{table.place} has {len(cells):,} rows, but the family has {size:,} of them. {flag} needs a table with "
            "just the family's rows, each with its name."
        )
    if not cells.str.contains("/", literal=True).any():
        return table.numbers(column, flag), place
    return np.array(
        [parse_share(each, place(at)) if each else np.nan for at, each in enumerate(cells)], float
    ), place


class GraphTable(NamedTuple):
    """A graph as text. `shares` has the column of each hypothesis, and `rows` each row's number in the file."""

    place: str
    rows: list[int]
    names: list[str]
    weights: list[str]
    shares: dict[str, list[str]]


def graph_table(source: Any) -> GraphTable:
    table = _table_of(source, "graph")
    first = [name.casefold() for name in table.names[:2]]
    if first != ["hypothesis", "weight"]:
        raise FedfwerError(
            f"{table.place} has the columns {listing(table.names)}, but a graph has hypothesis, weight, and then one "
            "for each hypothesis, with the share that is passed to it."
        )
    names, weights, *columns = (table.text_at(at).fill_null("").to_list() for at in range(len(table.names)))
    headings = clean_identifiers(table.names[2:])
    if headings.is_duplicated().any():
        raise FedfwerError(
            f"{table.place} has two columns for {headings.filter(headings.is_duplicated())[0]!r}; keep one."
        )
    return GraphTable(
        table.place, table.rows.to_list(), names, weights, dict(zip(headings, columns, strict=True))
    )
