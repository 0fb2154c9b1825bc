"""The sites that one table holds: one, one in each column, or one in each group of rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fedfwer.study.pvalues import PValues
from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables import names
from fedfwer.tables.containers.table import Column, Table
from fedfwer.tables.evidence.effects import read_signs
from fedfwer.tables.evidence.pcolumn import read_pvalues
from fedfwer.tables.evidence.rows import cleaned, identifiers_of, read_rows, warn_of_spreadsheet_marks
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, listed, shown
from fedfwer.tables.roles.layout import choose_layout


@dataclass(frozen=True, eq=False)
class Listed:
    """Sites that share their rows, in the table's order. The identifiers have not been checked."""

    identifiers: Column
    pvalues: dict[str, PValues]
    is_long: bool = False


def read_sites(
    table: Table, options: TableOptions, log: Log, *, name: str, alone: bool = False, only: bool = False
) -> Iterator[Listed]:
    """Read a table that may be wide if it is `alone`. A table of one site gives it `name`.

    With `only`, read nothing but the site called `name`.
    """
    layout = choose_layout(table, options, log, alone=alone, site=name if only else None)
    frame = read_rows(table, layout, log)
    sites = None
    if layout.site is not None:
        sites = cleaned(table.column(frame, layout.site), "site", "--site-column")
        if only:
            frame, sites = frame.filter(_rows_of(sites, name)), None
    identifiers = identifiers_of(table, layout, frame)
    warn_of_spreadsheet_marks(identifiers, log)
    readings = [read_pvalues(table.column(frame, index), options.scale, log) for index in layout.pvalues]
    reading = readings[0]
    signs = None
    if layout.effect is not None:
        signs = read_signs(table.column(frame, layout.effect), reading.values, log)
    if sites is not None:
        decimals = reading.decimals()
        for site, rows in _groups(sites):
            at = rows.to_numpy()
            pvalues = reading.take(at).settled(log, decimals)
            pvalues = replace(pvalues, signs=None if signs is None else signs[at])
            yield Listed(identifiers.take(at), {site: pvalues}, is_long=True)
    elif len(readings) > 1 or (alone and not names.is_pvalue(reading.column.name)):
        by_column = {each.column.name: replace(each.settled(log), signs=signs) for each in readings}
        _warn_of_constants(by_column, table.place, log)
        yield Listed(identifiers, by_column)
    else:
        yield Listed(identifiers, {name: replace(reading.settled(log), signs=signs)}, layout.site is not None)


def _rows_of(sites: Column, site: str) -> pl.Series:
    wanted = sites.cells == clean_name(site)
    found = sites.cells.unique(maintain_order=True).head(limits.MAX_SITES).to_list()
    if not wanted.any():
        raise FedfwerError(
            f"{sites.place}, column {shown(sites.name)}: no row is of site {shown(site)}. The sites there "
            f"are {listed(found)}; check --site and --site-column."
        )
    _check_spellings(sites, [each for each in found if each.casefold() == clean_name(site).casefold()])
    return wanted


def _groups(sites: Column) -> Iterator[tuple[str, pl.Series]]:
    n_sites = sites.cells.n_unique()
    if n_sites > limits.MAX_SITES:
        raise FedfwerError(
            f"{sites.place}, column {shown(sites.name)}: {n_sites:,} sites is above the limit of "
            f"{limits.MAX_SITES:,} sites; check --site-column."
        )
    rows = pl.DataFrame({"site": sites.cells}).with_row_index("at")
    groups = rows.group_by("site", maintain_order=True).agg("at")
    _check_spellings(sites, groups["site"].to_list())
    return zip(groups["site"], groups["at"], strict=True)


def _check_spellings(sites: Column, found: list[str]) -> None:
    """Refuse names that differ only in case, which would split one site's rows between two."""
    seen: dict[str, str] = {}
    for site in found:
        if (other := seen.setdefault(site.casefold(), site)) != site:
            raise sites.fault(
                (sites.cells == site).arg_true()[0],
                f"differs from site {shown(other)} only in case; spell them alike, or further apart.",
            )


def _warn_of_constants(by_column: dict[str, PValues], place: str, log: Log) -> None:
    """A column such as a level of 0.05 in every row lies between 0 and 1, but is no site."""
    for name, pvalues in by_column.items():
        values = pvalues.values
        if len(values) >= 5 and pvalues.kinds is None and np.all(values == values[0]):
            text = f"column {shown(name)} has one value throughout; if it is no site, use --p-column."
            log.warnings.add(place, text)
