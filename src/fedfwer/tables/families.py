"""The family that a user states: a list of names, a table of them, or in Python their number."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

from fedfwer.study.family import Family
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage
from fedfwer.tables.loaded import Evidence
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, shown_all

if TYPE_CHECKING:
    from fedfwer.tables.containers.table import Column, Table


def family_of(hypotheses: Any, options: TableOptions) -> Family:
    """A family from its size, its names, a file or a frame with alleles, or a table from `read_table`."""
    if isinstance(hypotheses, Integral) and not isinstance(hypotheses, bool):
        return Family(int(hypotheses))
    if isinstance(hypotheses, os.PathLike) or (isinstance(hypotheses, str) and os.path.lexists(hypotheses)):
        return read_family(os.fspath(hypotheses), options)
    if isinstance(hypotheses, Evidence):
        return _by_name_or_position(hypotheses.table, hypotheses.options_for(options), Log())
    if hasattr(hypotheses, "columns"):
        from fedfwer.tables.containers.objects import text_table

        return _by_name_or_position(text_table(hypotheses, "hypotheses"), options, Log())
    if isinstance(hypotheses, str | bytes | set | frozenset) or not isinstance(hypotheses, Iterable):
        raise FedfwerError(
            f"hypotheses is {hypotheses!r}; give the number of hypotheses, their names in order, or a file of them."
        )
    return Family.named(hypotheses)


def read_family(source: str, options: TableOptions | None = None, log: Log | None = None) -> Family:
    """Read a list of one identifier a line, or the identifiers of a table, with its alleles if the study uses them."""
    from fedfwer.tables.containers.opening import check_sheet_used, open_table, place_of
    from fedfwer.tables.evidence.identifiers import warn_of_odd_names

    options, log, place = options or TableOptions(), log or Log(), place_of(source)
    with (
        stage(f"Reading {place}", 1) as advance,
        open_table(source, log, advance, sheet=options.sheet, may_be_list=True) as table,
    ):
        check_sheet_used(options.sheet, table.is_workbook)
        if table.is_list:
            family = _family_of_list(table.column(table.read([0]), 0), options, log)
        else:
            family = _by_name_or_position(_with_header(table, options, log).in_memory(), options, log)
    _check_alphabet(family, place, log)
    warn_of_odd_names(family.identifiers, place, log)
    first = shown_all(family.identifiers.head(5).to_list()) + ", ..." * (family.size > 5)
    log.notes.add(place, f"the family has {family.size:,} name(s): {first}.")
    return family


def _with_header(table: Table, options: TableOptions, log: Log) -> Table:
    """A table without a header is its first column, or its one row."""
    import polars as pl

    from fedfwer.tables.containers.table import ROW
    from fedfwer.tables.roles.lists import is_headless

    if options.id_column is not None or not is_headless(table, 0, log):
        return table
    names = table.names[:1] if table.sample else table.names

    def batches(*_: object) -> Iterator[pl.DataFrame]:
        yield pl.DataFrame({"0": names, ROW: pl.Series([1] * len(names), dtype=pl.UInt32)})
        yield from table.batches([0], dict)

    return replace(table, names=["id"], sample=[[name] for name in names], batches=batches)


def _family_of_list(lines: Column, options: TableOptions, log: Log) -> Family:
    from fedfwer.tables.evidence.identifiers import check_distinct, cleaned, is_missing_name
    from fedfwer.tables.roles.lists import names_of_list

    column = cleaned(names_of_list(lines, options.id_column, log))
    check_distinct(column)
    if (nameless := is_missing_name(column.cells)).any():
        text = "a line that often marks a missing name was read as a name; delete it if it is none."
        log.warnings.add(lines.place, text, example=column.cell(int(nameless.argmax())))
    return Family(len(column.cells), column.cells.rename(""))


def _by_name_or_position(table: Table, options: TableOptions, log: Log) -> Family:
    from fedfwer.tables.gathering import by_name_or_position

    def attempt(options: TableOptions) -> Family:
        own = Log()
        family = _family_of_table(table, options, own)
        log.merge(own)
        return family

    return by_name_or_position(attempt, options)


def _family_of_table(table: Table, options: TableOptions, log: Log) -> Family:
    import numpy as np

    from fedfwer.tables.evidence.identifiers import check_distinct, cleaned, is_missing_name
    from fedfwer.tables.evidence.rows import read_site_table
    from fedfwer.tables.roles.layout import choose_family_layout

    layout = choose_family_layout(table, options, log)
    site_table = read_site_table(table, layout, [], log)
    assert site_table.identifiers is not None
    column, variants = cleaned(site_table.identifiers), site_table.variants
    if (nameless := is_missing_name(column.cells)).any() and not site_table.has_position_key:
        text = "left out {count} row(s) whose identifier marks a missing name."
        log.warnings.add(
            table.place, text, count=int(nameless.sum()), example=column.cell(int(nameless.argmax()))
        )
        named = np.flatnonzero(~nameless)
        column, variants = column.take(named), {name: each.take(named) for name, each in variants.items()}
    check_distinct(column)
    return Family(len(column.cells), column.cells.rename(""), variants)


def _check_alphabet(family: Family, place: str, log: Log) -> None:
    """Western words have an accent here and there. A run of them is another alphabet in another code page."""
    if any("Windows-1252" in warning for warning in log.warnings.lines()):
        garbled = family.identifiers.filter(
            family.identifiers.str.contains(r"[^\x00-\x7f]{3}|^[^\x00-\x7f]+$")
        )
        if len(garbled):
            raise FedfwerError(
                f"{place}: it is not UTF-8, and as Windows-1252 it has names such as "
                f"{shown_all(garbled.to_list(), 3)}; save it as UTF-8."
            )
