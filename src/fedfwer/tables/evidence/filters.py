"""The rows of a table that hold hypotheses: without repeated headers, PLINK's covariates and what --keep leaves out.

Each filter passes batches on as they are read, and says at the end what it left out.
"""

import operator
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers.table import ROW, AsNumbers, Column, Table
from fedfwer.tables.evidence.identifiers import check_distinct, cleaned
from fedfwer.tables.options import Condition
from fedfwer.tables.remarks import Log, listed, shown
from fedfwer.tables.roles.layout import Layout

Batches = Iterator[pl.DataFrame]
_EARLY_ROWS = 64
_MOST_LABELS = 1000
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def hypothesis_rows(table: Table, layout: Layout, log: Log, as_numbers: AsNumbers = dict) -> Batches:
    """The columns of the layout, in batches."""
    batches = _without_headers(table, layout, table.stream(layout.columns, as_numbers), log)
    for index, condition in layout.conditions:
        batches = _kept(table, index, condition, batches, log)
    return batches if layout.test is None else _additive(table, layout, batches, log)


def joined_column(table: Table, indices: tuple[int, ...], frame: pl.DataFrame) -> Column:
    """One column as it was written, or several with colons between them."""
    column = table.column(frame, indices[0])
    if len(indices) == 1:
        return column
    joined = frame.select(pl.concat_str(*map(str, indices), separator=":")).to_series()
    return replace(column, name=":".join(map(table.label, indices)), held=joined)


def _stop_endless_repeats(table: Table, layout: Layout, batch: pl.DataFrame) -> None:
    """Refuse a file that repeats a row for ever without reading it all."""
    head = batch.head(_EARLY_ROWS)
    rows = list(zip(*(head[str(index)].to_list() for index in layout.keys), strict=True))
    if (
        len(rows) == _EARLY_ROWS
        and len(set(rows[_EARLY_ROWS // 2 :])) == 1
        and not layout.naming.has_position_key
    ):
        if layout.site is None and layout.test is None and not layout.conditions:
            check_distinct(cleaned(joined_column(table, layout.naming.key, head)))
        elif None not in rows[-1] and not layout.conditions:
            check_distinct(cleaned(joined_column(table, layout.naming.key, head.tail(2))), is_long=True)


def _without_headers(table: Table, layout: Layout, batches: Batches, log: Log) -> Batches:
    """Files that were joined end to end repeat their header."""
    header = {str(index): table.names[index] for index in layout.columns if table.names[index]}
    for batch in batches:
        _stop_endless_repeats(table, layout, batch)
        is_text = all(batch[column].dtype == pl.String for column in header)
        if (
            header
            and is_text
            and all((batch[column] == name).any() for column, name in reversed(header.items()))
        ):
            marks = pl.all_horizontal(pl.col(column) == name for column, name in header.items())
            is_header = batch.select(marks.fill_null(False)).to_series()
            if count := int(is_header.sum()):
                log.notes.add(table.place, "passed over {count} repeat(s) of the header.", count=count)
            batch = batch.filter(~is_header)
        yield batch


def _with_labels(labels: list[str], cells: pl.Series) -> list[str]:
    """These labels and then the new ones among the cells, as far as a message can use them."""
    if len(labels) == _MOST_LABELS:
        return labels
    return list(dict.fromkeys([*labels, *cells.drop_nulls().unique(maintain_order=True)]))[:_MOST_LABELS]


def _kept(table: Table, index: int, condition: Condition, batches: Batches, log: Log) -> Batches:
    left_out: list[str] = []
    n_rows = n_kept = 0
    for batch in batches:
        keep = _meets(table.column(batch, index), condition)
        left_out = _with_labels(left_out, batch[str(index)].filter(~keep))
        n_rows, n_kept = n_rows + batch.height, n_kept + int(keep.sum())
        yield batch.filter(keep)
    name, labels = table.label(index), listed(left_out, 5)
    if not n_kept:
        raise FedfwerError(
            f"{table.place}: no row meets --keep '{condition}'. Column {shown(name)} has {labels}."
        )
    if n_kept < n_rows:
        which = "" if condition.relation in _ORDER or not left_out else f", whose {name} is {labels}"
        text = f"--keep '{condition}' left out {{count}} row(s){which}."
        log.notes.add(table.place, text, count=n_rows - n_kept)


def _meets(column: Column, condition: Condition) -> pl.Series:
    """A gap meets no condition but one of inequality."""
    number = pl.Series([condition.value]).cast(pl.Float64, strict=False).item()
    if condition.relation not in _ORDER:
        is_equal = column.cells == condition.value
        if number is not None:
            is_equal |= column.cells.cast(pl.Float64, strict=False) == number
        return is_equal.fill_null(False) ^ (condition.relation == "!=")
    if number is None:
        raise FedfwerError(
            f"--keep '{condition}': {shown(condition.value)} is not a number; use = or != for text."
        )
    numbers = column.numbers("correct it, or use = or != with --keep")
    return pl.Series(_ORDER[condition.relation](numbers, number))


def _additive(table: Table, layout: Layout, batches: Batches, log: Log) -> Batches:
    """The rows whose TEST is ADD, if there are any. Until one comes, the others are held back."""
    held_back: list[pl.DataFrame] | None = []
    others: list[str] = []
    n_others, lost = 0, _Lost(table, layout)
    for batch in batches:
        tests = batch[str(layout.test)]
        is_additive = (tests == "ADD").fill_null(False)
        others, n_others = (
            _with_labels(others, tests.filter(~is_additive)),
            n_others + int((~is_additive).sum()),
        )
        lost.add(batch, is_additive)
        held_back = None if is_additive.any() else held_back
        if held_back is None:
            yield batch.filter(is_additive)
        else:
            held_back.append(batch)
    if held_back is not None:
        yield _without_additive(table, layout, pl.concat(held_back), listed(others, 5), log)
    elif n_others:
        text = f"left out {{count}} row(s) whose TEST is not 'ADD', but {listed(others, 5)}"
        log.notes.add(table.place, f"{text}; --keep 'TEST=...' picks another.", count=n_others)
        lost.warn(log)


def _without_additive(
    table: Table, layout: Layout, frame: pl.DataFrame, found: str, log: Log
) -> pl.DataFrame:
    tests = frame[str(layout.test)]
    if tests.n_unique() > 1 and joined_column(table, layout.naming.key, frame).cells.is_duplicated().any():
        raise FedfwerError(
            f"{table.place}: no row has the TEST 'ADD', and each variant has several: {found}. Pick one, "
            f"as with --keep 'TEST={tests[0]}'."
        )
    if len(tests):
        log.warnings.add(table.place, f"no row has the TEST 'ADD'; check that {found} are not covariates.")
    return frame


class _Lost:
    """Finds the variants that have no `ADD` row. Usually each run of one identifier starts with it."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table, self._key = table, layout.naming.key
        self._last: str | None = None
        self._kept_hashes: list[pl.Series] = []
        self._starts: list[pl.DataFrame] = []

    def add(self, batch: pl.DataFrame, is_additive: pl.Series) -> None:
        cells = joined_column(self._table, self._key, batch).cells
        starts_run = cells.ne_missing(cells.shift(fill_value=self._last))
        self._kept_hashes.append(cells.filter(is_additive).hash())
        self._starts.append(
            batch.select(*map(str, dict.fromkeys(self._key)), ROW).filter(starts_run & ~is_additive)
        )
        self._last = cells[-1] if len(cells) else self._last

    def warn(self, log: Log) -> None:
        column = joined_column(self._table, self._key, pl.concat(self._starts))
        if column.cells.is_empty():
            return
        is_lost = (
            ~column.cells.hash().is_in(pl.concat(self._kept_hashes).implode()) & column.cells.is_not_null()
        )
        if is_lost.any():
            text = "{count} identifier(s) have no row whose TEST is 'ADD', and were left out."
            count, example = column.cells.filter(is_lost).n_unique(), column.cell(is_lost.arg_true()[0])
            log.warnings.add(column.place, text, count=count, example=example)
