"""Reading the rows of a table that hold hypotheses, and parting them by site."""

import operator
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables import names
from fedfwer.tables.containers.table import Column, Table
from fedfwer.tables.evidence.alleles import variants_of
from fedfwer.tables.evidence.identifiers import check_distinct, cleaned
from fedfwer.tables.evidence.record import Listing, SiteColumns
from fedfwer.tables.options import Condition, TableOptions
from fedfwer.tables.remarks import Log, listed, shown
from fedfwer.tables.roles.estimates import SiteLayout, site_name
from fedfwer.tables.roles.layout import Layout

_EARLY_ROWS = 64
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def listings_of(
    table: Table, layout: Layout, options: TableOptions, log: Log, *, name: str, alone: bool, only: bool
) -> Iterator[Listing]:
    """A table's sites: one called `name`, one in each column, or one in each group of rows.

    With `only`, nothing is read but the site called `name`.
    """
    frame = read_rows(table, layout, log)
    if layout.site is None:
        first = table.label(layout.sites[0].pvalue or 0)
        is_wide = len(layout.sites) > 1 or (
            alone and layout.sites[0].pvalue is not None and not _is_one_tests(first)
        )
        sites = _names_of_columns(table, layout, options) if is_wide else [name]
        listing = listing_of(table, layout, frame, sites)
        yield replace(listing, shape="wide" if is_wide and not options.p_columns else "")
        return
    sites_column = cleaned(table.column(frame, layout.site), "site", "--site-column")
    whole = None if layout.sites[0].pvalue is None else table.column(frame, layout.sites[0].pvalue)
    for site, rows in [(name, _rows_of(sites_column, name))] if only else _groups(sites_column):
        listing = listing_of(table, layout, frame[rows], [site])
        columns = [listing.sites[0]._replace(all_pvalues=None if only else whole)]
        yield replace(listing, sites=columns, shape="long", site_column=sites_column.name)


def _is_one_tests(name: str) -> bool:
    return names.is_pvalue(name) or names.is_pvalue_by_another_word(name)


def _names_of_columns(table: Table, layout: Layout, options: TableOptions) -> list[str]:
    """Each site is called like its column; but `A`, where the columns are `p_A` and `beta_A`."""
    labels = [table.label(each.pvalue) for each in layout.sites if each.pvalue is not None]
    short = list(map(site_name, labels))
    has_effects = options.uses_effects and layout.sites[0].effect is not None
    return short if has_effects and len(set(short)) == len(short) else labels


def listing_of(table: Table, layout: Layout, frame: pl.DataFrame, sites: list[str]) -> Listing:
    def columns_of(site: str, own: SiteLayout) -> SiteColumns:
        return SiteColumns(site, *(None if index is None else table.column(frame, index) for index in own))

    witness = layout.naming.witness
    return Listing(
        place=table.place,
        identifiers=joined_column(table, layout.naming.key, frame),
        sites=list(map(columns_of, sites, layout.sites)),
        variants=variants_of(layout.variants, frame),
        witness=joined_column(table, witness, frame) if witness else None,
        has_position_key=layout.naming.has_position_key,
    )


def joined_column(table: Table, indices: tuple[int, ...], frame: pl.DataFrame) -> Column:
    """One column as it was written, or several with colons between them."""
    column = table.column(frame, indices[0])
    if len(indices) == 1:
        return column
    joined = frame.select(pl.concat_str(*map(str, indices), separator=":")).to_series()
    return replace(column, name=":".join(map(table.label, indices)), cells=joined)


def read_rows(table: Table, layout: Layout, log: Log) -> pl.DataFrame:
    """The columns of the layout, without repeated headers, PLINK's covariates and what --keep leaves out."""
    frame = table.read(layout.columns, lambda batch: _stop_endless_repeats(table, layout, batch))
    frame = _without_headers(table, layout, frame, log)
    for index, condition in layout.conditions:
        frame = _kept(table.column(frame, index), condition, frame, log)
    return frame if layout.test is None else _additive(table, layout, frame, log)


def _stop_endless_repeats(table: Table, layout: Layout, batch: pl.DataFrame) -> None:
    """Refuse a file that repeats a row for ever without reading it all."""
    head = batch.head(_EARLY_ROWS)
    rows = head.select(map(str, layout.keys)).rows()
    if (
        len(rows) == _EARLY_ROWS
        and len(set(rows[_EARLY_ROWS // 2 :])) == 1
        and not layout.naming.has_position_key
    ):
        if layout.site is None and layout.test is None and not layout.conditions:
            check_distinct(cleaned(joined_column(table, layout.naming.key, head)))
        elif None not in rows[-1] and not layout.conditions:
            check_distinct(cleaned(joined_column(table, layout.naming.key, head.tail(2))), is_long=True)


def _without_headers(table: Table, layout: Layout, frame: pl.DataFrame, log: Log) -> pl.DataFrame:
    """Files that were joined end to end repeat their header."""
    marks = [pl.col(str(index)) == table.names[index] for index in layout.columns if table.names[index]]
    if not marks or not frame.select(marks[-1].any()).item():
        return frame
    is_header = frame.select(pl.all_horizontal(marks).fill_null(False)).to_series()
    if is_header.any():
        log.notes.add(table.place, "passed over {count} repeat(s) of the header.", count=int(is_header.sum()))
    return frame.filter(~is_header)


def _kept(column: Column, condition: Condition, frame: pl.DataFrame, log: Log) -> pl.DataFrame:
    """A gap meets no condition but one of inequality."""
    number = pl.Series([condition.value]).cast(pl.Float64, strict=False).item()
    if condition.relation not in _ORDER:
        keep = column.cells == condition.value
        if number is not None:
            keep |= column.cells.cast(pl.Float64, strict=False) == number
        keep = keep.fill_null(False) ^ (condition.relation == "!=")
    elif number is None:
        raise FedfwerError(
            f"--keep '{condition}': {shown(condition.value)} is not a number; use = or != for text."
        )
    else:
        keep = pl.Series(
            _ORDER[condition.relation](column.numbers("correct it, or use = or != with --keep"), number)
        )
    left_out = column.cells.filter(~keep).drop_nulls().unique(maintain_order=True).head(1000).to_list()
    if not keep.any():
        raise FedfwerError(
            f"{column.place}: no row meets --keep '{condition}'. Column {shown(column.name)} has {listed(left_out, 5)}."
        )
    which = (
        ""
        if condition.relation in _ORDER or not left_out
        else f", whose {column.name} is {listed(left_out, 5)}"
    )
    if n_left_out := int((~keep).sum()):
        log.notes.add(
            column.place, f"--keep '{condition}' left out {{count}} row(s){which}.", count=n_left_out
        )
    return frame.filter(keep)


def _additive(table: Table, layout: Layout, frame: pl.DataFrame, log: Log) -> pl.DataFrame:
    """The rows whose TEST is ADD, if there are any."""
    tests = frame[str(layout.test)]
    is_additive = (tests == "ADD").fill_null(False)
    if is_additive.all():
        return frame
    others = tests.filter(~is_additive)
    found = listed(others.drop_nulls().unique(maintain_order=True).to_list(), 5)
    if len(others) == len(tests):
        if (
            others.n_unique() > 1
            and joined_column(table, layout.naming.key, frame).cells.is_duplicated().any()
        ):
            raise FedfwerError(
                f"{table.place}: no row has the TEST 'ADD', and each variant has several: {found}. Pick one, "
                f"as with --keep 'TEST={others[0]}'."
            )
        log.warnings.add(table.place, f"no row has the TEST 'ADD'; check that {found} are not covariates.")
        return frame
    text = f"left out {{count}} row(s) whose TEST is not 'ADD', but {found}; --keep 'TEST=...' picks another."
    log.notes.add(table.place, text, count=len(others))
    _warn_of_lost(joined_column(table, layout.naming.key, frame), is_additive, log)
    return frame.filter(is_additive)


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


def _rows_of(sites: Column, site: str) -> pl.Series:
    wanted = sites.cells == clean_name(site)
    found = sites.cells.unique(maintain_order=True).head(limits.MAX_SITES).to_list()
    if not wanted.any():
        raise FedfwerError(
            f"{sites.place}, column {shown(sites.name)}: no row is of site {shown(site)}. The sites there "
            f"are {listed(found)}; check --site and --site-column."
        )
    _check_spellings(sites, [each for each in found if each.casefold() == clean_name(site).casefold()])
    return wanted.arg_true()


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
