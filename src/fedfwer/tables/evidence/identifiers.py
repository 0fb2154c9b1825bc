"""Checks on identifiers: each names one hypothesis, once, and means the same at every site."""

from dataclasses import replace

import numpy as np
import polars as pl

from fedfwer.study.identifiers import clean_identifiers, has_repeats
from fedfwer.support.arrays import Bools, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers.table import Column
from fedfwer.tables.remarks import Located, shown, shown_all

NAMELESS = ("", ".", "#NA", "#N/A")
_GAPS = ("NA", "N/A", "n/a", "NaN", "nan", "<NA>", "NULL", "null", "None", "N.A.", "-", "--", "---", "?")
_INTERCEPTS = ("(intercept)", "intercept", "_cons", "const", "constant", "(constant)")
_TOTALS = (
    *("total", "totals", "grand total", "sum", "mean", "average"),
    *("overall", "pooled", "combined", "all", "observations"),
)
_DATE = r"^(\d{1,2}-(Mar|Sep|Oct|Dec)|\d{4}-\d\d-\d\d 00:00:00)$"
_SPREADSHEET_ROWS = 100_000
_BLOCK_ROWS = 2**17


class NamingError(FedfwerError):
    """An identifier that is missing or repeated. A variant may still be known by its place and alleles."""


def cleaned(column: Column, what: str = "hypothesis", flag: str = "--id-column") -> Column:
    """Return the names trimmed and normalised. Refuse one that is missing or that holds a line break."""
    if not column.cells.has_nulls() and _are_clean(column.cells):
        return column
    cells, nameless = clean_identifiers(column.cells), NAMELESS if column.is_from_file else [""]
    faulty = (cells.is_in(nameless) | cells.str.contains(r"[\r\n]")).fill_null(True)
    if faulty.any():
        remedy = (
            f"fill it in, or pick another column with {flag}" if column.is_from_file else "give it a name"
        )
        why = f"does not name a {what} on one line; {remedy}."
        raise NamingError(f"{column.place}, {column.cell(faulty.arg_true()[0])} {why}")
    return replace(column, stored=cells)


def _are_clean(cells: pl.Series) -> bool:
    """Return whether the cells are visible ASCII and none is nameless. Bytes are quicker than a pattern."""
    for start in range(0, len(cells), _BLOCK_ROWS):
        codes = np.frombuffer(cells.slice(start, _BLOCK_ROWS).str.join("").item().encode(), np.uint8)
        if not len(codes) or codes.min() < ord("!") or codes.max() > ord("~"):
            return False
    return not cells.is_in(NAMELESS).any()


def check_distinct(column: Column, *, is_long: bool = False) -> None:
    if not has_repeats(column.cells):
        return
    repeated = column.cells[(~column.cells.is_first_distinct()).arg_true()[0]]
    first, second = map(column.row, (column.cells == repeated).arg_true()[:2])
    if not column.is_from_file:
        raise NamingError(
            f"{column.place}: the identifier {repeated!r} is at entries {first} and {second}; "
            "list each hypothesis once."
        )
    whose, remedy = (
        (" for one site", "") if is_long else ("", "; if a column names the sites, give it to --site-column")
    )
    raise NamingError(
        f"{column.place}, rows {first} and {second}, column {column.quoted}: {shown(repeated)} is listed twice{whose}. "
        f"Keep one row for each hypothesis, as --keep can, or pick another column with --id-column{remedy}."
    )


def is_missing_name(identifiers: pl.Series) -> Bools:
    """Return which identifiers are the marks that programs write for a missing name."""
    return identifiers.is_in(_GAPS).to_numpy()


def warn_of_odd_names(identifiers: pl.Series, source: Located) -> None:
    """Warn of rows that may be no hypotheses: an intercept, a total, or a gene such as SEPT2 that became a date."""
    if len(identifiers) > _SPREADSHEET_ROWS:
        identifiers = identifiers.head(10).append(identifiers.tail(10))
    lowered = identifiers.str.to_lowercase().str.strip_suffix(":")
    remedy = "but was read as a hypothesis; leave it out if it is none."
    for kind, spellings in (("a model's intercept", _INTERCEPTS), ("a summary", _TOTALS)):
        if found := identifiers.filter(lowered.is_in(spellings)).to_list():
            source.warn(f"the row {shown_all(found, 3)} looks like {kind}, {remedy}")
    dates = identifiers.filter(identifiers.str.contains(_DATE)).to_list()
    if 0 < len(dates) < len(identifiers):
        text = f"{len(dates):,} identifier(s) look like names that a spreadsheet turned into dates"
        source.warn(f"{text}: {shown_all(dates, 3)}.")


def check_witnesses(first: Column, later: Column, numbers: Column, positions: Ints) -> None:
    """Refuse numbers that name one thing at this site and another at the first, as a site's own serial numbers do.

    Row i of `later` has the identifier of row `positions[i]` of `first`.
    """
    rows = np.flatnonzero((positions >= 0) & (positions < len(first.cells)))
    theirs, ours = first.cells.gather(positions[rows]), later.cells.gather(rows)
    differ = (theirs != ours).fill_null(False)
    is_elsewhere = ours.is_in(first.cells.implode()) | theirs.is_in(later.cells.implode())
    conflicts = rows[(differ & is_elsewhere).fill_null(False).to_numpy()]
    # Accession numbers are stable, but the names beside them drift between releases of a database.
    if len(conflicts) > (0 if is_serial(numbers) else len(rows) / 5):
        at = int(conflicts[0])
        raise FedfwerError(
            f"{numbers.place}, {numbers.cell(at)} is {shown(later.cells[at])} here, but "
            f"{shown(first.cells[int(positions[at])])} in {first.place}. Each site's own serial numbers cannot join "
            f"the sites; use --id-column {later.quoted}, or another column that names the hypotheses."
        )
    if differ.any() and is_serial(numbers):
        text = f"rows with the same {numbers.quoted} differ in {later.quoted} from {first.place}"
        numbers.warn(f"{text}; if the numbers are each site's own, use --id-column.")


def is_serial(numbers: Column) -> bool:
    """Return whether these whole numbers are about as many as the largest, as a count of rows is."""
    largest = numbers.cells.cast(pl.Int64, strict=False).max()
    return isinstance(largest, int) and largest <= 2 * len(numbers.cells) + 10
