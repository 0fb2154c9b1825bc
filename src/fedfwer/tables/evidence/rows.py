"""Reading the rows that hold hypotheses, and checking their identifiers."""

from dataclasses import replace

import numpy as np
import polars as pl

from fedfwer.study.family import clean_identifiers, has_repeats
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers.table import ROW, Column, Table
from fedfwer.tables.remarks import Log, listed, shown
from fedfwer.tables.roles.layout import Layout

_NAMELESS = ("", ".", "#NA", "#N/A")
_DATE = r"^(\d{1,2}-(Mar|Sep|Oct|Dec)|\d{4}-\d\d-\d\d 00:00:00)$"
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_SPREADSHEET_ROWS = 100_000
_EARLY_ROWS = 64
_BLOCK_ROWS = 2**17


def read_rows(table: Table, layout: Layout, log: Log) -> pl.DataFrame:
    """The columns of the layout, without PLINK's covariate rows."""
    keys = [str(index) for index in layout.keys]

    def stop_repeats(batch: pl.DataFrame) -> None:
        """Refuse a file that repeats a row for ever without reading it all."""
        first = list(zip(*(batch[key].head(_EARLY_ROWS).to_list() for key in keys), strict=True))
        if len(set(first)) == len(first):
            return
        head = batch.head(_EARLY_ROWS).select(*keys, ROW)
        if layout.site is None and layout.test is None and any(column.has_nulls() for column in head):
            cleaned(identifiers_of(table, layout, head))
        head = head.drop_nulls()
        rows = head.drop(ROW).rows()
        if len(set(rows)) < len(rows):
            twins = head.filter(pl.Series([row == max(rows, key=rows.count) for row in rows]))
            check_distinct(cleaned(identifiers_of(table, layout, twins)), is_long=layout.site is not None)

    frame = table.read(layout.columns, stop_repeats)
    if layout.test is None:
        return frame
    tests = frame[str(layout.test)]
    is_additive = (tests == "ADD").fill_null(False)
    n_others = len(tests) - int(is_additive.sum())
    if n_others == len(tests):
        found = listed(tests.drop_nulls().unique(maintain_order=True).to_list(), 3)
        log.warnings.add(table.place, f"no row has the TEST 'ADD'; check that {found} are not covariates.")
    elif n_others:
        text = "left out {count} row(s) whose TEST is not 'ADD', such as those of covariates."
        log.notes.add(table.place, text, count=n_others)
        _warn_of_lost(identifiers_of(table, layout, frame), is_additive, log)
        return frame.filter(is_additive)
    return frame


def _warn_of_lost(column: Column, is_additive: pl.Series, log: Log) -> None:
    """Warn of variants that had no `ADD` row. Usually each run of one identifier starts with it."""
    cells = column.cells
    if (is_additive | cells.eq_missing(cells.shift())).all():
        return
    lost = ~cells.is_in(cells.filter(is_additive).implode()).fill_null(True)
    if lost.any():
        text = "{count} identifier(s) have no row whose TEST is 'ADD', and were left out."
        example = column.cell(lost.arg_true()[0])
        log.warnings.add(column.place, text, count=cells.filter(lost).n_unique(), example=example)


def identifiers_of(table: Table, layout: Layout, frame: pl.DataFrame) -> Column:
    """The identifiers as they were written."""
    if len(layout.identifier) == 1:
        return table.column(frame, layout.identifier[0])
    joined = frame.select(pl.concat_str(*map(str, layout.identifier), separator=":")).to_series()
    return Column(table.place, ":".join(map(table.label, layout.identifier)), joined, frame[ROW])


def cleaned(column: Column, what: str = "hypothesis", flag: str = "--id-column") -> Column:
    """Names trimmed and normalised. Refuse one that is missing or that holds a line break."""
    cells = column.cells
    if not cells.has_nulls() and _is_plain(cells):
        return column
    cells = clean_identifiers(cells)
    faulty = (cells.is_in(_NAMELESS) | cells.str.contains(r"[\r\n]")).fill_null(True)
    if faulty.any():
        raise column.fault(
            faulty.arg_true()[0],
            f"does not name a {what} on one line; fill it in, or pick another column with {flag}.",
        )
    return replace(column, cells=cells)


def _is_plain(cells: pl.Series) -> bool:
    """Whether the cells are visible ASCII and none is nameless. Bytes are quicker than a pattern."""
    for start in range(0, len(cells), _BLOCK_ROWS):
        codes = np.frombuffer(cells.slice(start, _BLOCK_ROWS).str.join("").item().encode(), np.uint8)
        if not len(codes) or codes.min() < ord("!") or codes.max() > ord("~"):
            return False
    return not cells.is_in(_NAMELESS).any()


def check_distinct(column: Column, *, is_long: bool = False) -> None:
    if not has_repeats(column.cells):
        return
    repeated = column.cells[(~column.cells.is_first_distinct()).arg_true()[0]]
    first, second = column.rows.filter(column.cells == repeated)[:2]
    remedy = "" if is_long else "; if a column names the sites, give it to --site-column"
    raise FedfwerError(
        f"{column.place}, rows {first} and {second}, column {shown(column.name)}: {shown(repeated)} is "
        f"listed twice{' for one site' if is_long else ''}. Keep one row for each hypothesis, or pick "
        f"another column with --id-column{remedy}."
    )


def warn_of_spreadsheet_marks(column: Column, log: Log) -> None:
    """Warn of a row of totals, and of gene names such as SEPT2 that became dates."""
    if (column.cells[-1] or "").casefold().rstrip(":") in _TOTALS:
        text = "the last row looks like a summary, but was read as a hypothesis; delete it if it is none."
        log.warnings.add(column.place, text, example=column.cell(len(column.cells) - 1))
    if len(column.cells) > _SPREADSHEET_ROWS:
        return
    dates = np.flatnonzero(column.cells.str.contains(_DATE).fill_null(False).to_numpy())
    if 0 < len(dates) < len(column.cells):
        text = "{count} identifier(s) look like names that a spreadsheet turned into dates."
        log.warnings.add(column.place, text, count=len(dates), example=column.cell(dates[0]))
