"""Which of a table's rows hold hypotheses.

Repeated headers, PLINK's covariates and the rows that fail --keep hold none. Each of those filters passes batches on
as they are read, and says at the end what it left out.
"""

import operator
from collections.abc import Iterator

import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers.table import ROW, AsNumbers, Column, Table
from fedfwer.tables.evidence.identifiers import (
    check_distinct,
    cleaned,
)
from fedfwer.tables.options import Condition
from fedfwer.tables.remarks import shown, shown_all
from fedfwer.tables.roles.contents import present
from fedfwer.tables.roles.layout import FAILURES, Layout

Batches = Iterator[pl.DataFrame]
_INFINITE = r"(?i)^[-+\u2212]?(inf|infinity|\u221e)$"
_EARLY_ROWS = 64
_MOST_LABELS = 1000
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def hypothesis_rows(table: Table, layout: Layout, as_numbers: AsNumbers = dict) -> Batches:
    """Return the columns of the layout in batches, after every filter."""
    batches = _without_headers(table, layout, table.stream(layout.columns, as_numbers))
    for index, condition in layout.conditions:
        batches = _kept(table, index, condition, batches)
    batches = batches if layout.test is None else _additive(table, layout, batches)
    return (_without_failures(table, layout, batch) for batch in batches)


def _without_failures(table: Table, layout: Layout, batch: pl.DataFrame) -> pl.DataFrame:
    """Return the batch with gaps where a fit failed: where the tool says so, or an estimate is infinite.

    An exact test may rightly have an infinite ratio. Its p-value is kept if the study uses no sign, under
    --discrete, and where the table lacks the standard errors that a fitted model would have.
    """
    options = layout.options
    for site in layout.sites:
        patterns = {} if layout.status is None else {layout.status: FAILURES[table.key(layout.status)]}
        may_be_exact = options.is_discrete or site.estimate.error is None
        if site.pvalue is None or (options.need_effects and not may_be_exact):
            patterns |= dict.fromkeys(present(site.estimate.effect, site.estimate.error), _INFINITE)
        for index, pattern in patterns.items():
            cells = batch[str(index)]  # A column that came as numbers has only finite ones.
            if cells.dtype == pl.String and (failed := cells.str.contains(pattern).fill_null(False)).any():
                text = "made gaps of {count} row(s) whose fit failed."
                table.column(batch, index).warn_of(failed.arg_true().to_numpy(), text)
                batch = batch.with_columns(pl.when(~failed).then(pl.col(str(at))) for at in set(site.columns))
    return batch


def _stop_endless_repeats(table: Table, layout: Layout, batch: pl.DataFrame) -> None:
    """Refuse a file that repeats a row for ever without reading it all."""
    head, key = batch.head(_EARLY_ROWS), layout.identifiers.key
    rows = list(zip(*(head[str(index)].to_list() for index in layout.keys), strict=True))
    is_stuck = len(rows) == _EARLY_ROWS and len(set(rows[_EARLY_ROWS // 2 :])) == 1
    if not is_stuck or layout.identifiers.has_position_key or layout.conditions:
        return
    if layout.site is None and layout.test is None:
        check_distinct(cleaned(table.column(head, *key)))
    elif None not in rows[-1]:
        check_distinct(cleaned(table.column(head.tail(2), *key)), is_long=True)


def _without_headers(table: Table, layout: Layout, batches: Batches) -> Batches:
    """Leave out the repeats of the header that files have if they were joined end to end."""
    header = {str(index): table.names[index] for index in layout.columns if table.names[index]}
    for batch in batches:
        _stop_endless_repeats(table, layout, batch)
        is_text = bool(header) and all(batch[column].dtype == pl.String for column in header)
        if is_text and all((batch[column] == name).any() for column, name in reversed(header.items())):
            marks = pl.all_horizontal(pl.col(column) == name for column, name in header.items())
            is_header = batch.select(marks.fill_null(False)).to_series()
            if count := int(is_header.sum()):
                table.note("passed over {count} repeat(s) of the header.", count=count)
            batch = batch.filter(~is_header)
        yield batch


def _with_labels(labels: list[str], cells: pl.Series) -> list[str]:
    """Return these labels and then the new ones among the cells, as far as a message can use them."""
    if len(labels) == _MOST_LABELS:
        return labels
    return list(dict.fromkeys([*labels, *cells.drop_nulls().unique(maintain_order=True)]))[:_MOST_LABELS]


def _kept(table: Table, index: int, condition: Condition, batches: Batches) -> Batches:
    left_out: list[str] = []
    n_rows = n_kept = 0
    for batch in batches:
        keep = meets(table.column(batch, index), condition)
        left_out = _with_labels(left_out, batch[str(index)].filter(~keep))
        n_rows, n_kept = n_rows + batch.height, n_kept + int(keep.sum())
        yield batch.filter(keep)
    name, labels = table.label(index), shown_all(left_out, 5)
    if not n_kept:
        raise table.error(f"no row meets --keep '{condition}'. Column {shown(name)} has {labels}.")
    if n_kept < n_rows:
        which = "" if condition.relation in _ORDER or not left_out else f", whose {name} is {labels}"
        table.note(f"--keep '{condition}' left out {{count}} row(s){which}.", count=n_rows - n_kept)


def meets(column: Column, condition: Condition) -> pl.Series:
    """Return which cells meet the condition. A gap meets none but `!=`."""
    number = pl.Series([condition.value]).cast(pl.Float64, strict=False).item()
    if condition.relation not in _ORDER:
        is_equal = column.cells == condition.value
        if number is not None:
            is_equal |= column.cells.cast(pl.Float64, strict=False) == number
        return is_equal.fill_null(False) if condition.relation == "=" else ~is_equal.fill_null(False)
    if number is None:
        fault = f"{shown(condition.value)} is not a number"
        raise FedfwerError(f"--keep '{condition}': {fault}; use = or != for text.")
    numbers = column.numbers("correct it, or use = or != with --keep")
    return pl.Series(_ORDER[condition.relation](numbers, number))


def _additive(table: Table, layout: Layout, batches: Batches) -> Batches:
    """Yield the rows whose TEST is ADD, or all the rows if none is. Until one comes, the others wait."""
    key, last, n_others = layout.identifiers.key, None, 0
    waiting: list[pl.DataFrame] = []
    others: list[str] = []
    kept_hashes: list[pl.Series] = []
    key_columns, other_starts = list(map(str, dict.fromkeys(key))), []
    for batch in batches:
        tests, identifiers = batch[str(layout.test)], table.column(batch, *key).cells
        is_additive = (tests == "ADD").fill_null(False)
        others = _with_labels(others, tests.filter(~is_additive))
        n_others += int((~is_additive).sum())
        # Each run of one identifier usually starts with its ADD row, so only the other starts may lack one.
        starts_run = identifiers.ne_missing(identifiers.shift(fill_value=last))
        other_starts.append(batch.select(*key_columns, ROW).filter(starts_run & ~is_additive))
        last = identifiers[-1] if len(identifiers) else last
        if kept_hashes or is_additive.any():
            kept_hashes.append(identifiers.filter(is_additive).hash())
            waiting.clear()
            yield batch.filter(is_additive)
        else:
            waiting.append(batch)
    found = shown_all(others, 5)
    if not kept_hashes:
        yield _without_additive(table, layout, pl.concat(waiting), found)
    elif n_others:
        text = f"left out {{count}} row(s) whose TEST is not 'ADD', but {found}; --keep 'TEST=...' picks another."
        table.note(text, count=n_others)
        _warn_of_lost(table.column(pl.concat(other_starts), *key), kept_hashes)


def _without_additive(table: Table, layout: Layout, frame: pl.DataFrame, found: str) -> pl.DataFrame:
    """Return the rows of a table that has no ADD row, unless a variant has several tests."""
    tests = frame[str(layout.test)]
    if tests.n_unique() > 1 and table.column(frame, *layout.identifiers.key).cells.is_duplicated().any():
        remedy = f"Pick one, as with --keep 'TEST={tests[0]}'."
        raise table.error(f"no row has the TEST 'ADD', and each variant has several: {found}. {remedy}")
    if len(tests):
        table.warn(f"no row has the TEST 'ADD'; check that {found} are not covariates.")
    return frame


def _warn_of_lost(doubtful: Column, kept_hashes: list[pl.Series]) -> None:
    if not doubtful.size:
        return
    is_lost = ~doubtful.cells.hash().is_in(pl.concat(kept_hashes).implode()) & doubtful.cells.is_not_null()
    if count := doubtful.cells.filter(is_lost).n_unique():
        text = "{count} identifier(s) have no row whose TEST is 'ADD', and were left out."
        doubtful.warn(text, count=count, example=doubtful.cell(is_lost.arg_true()[0]))
