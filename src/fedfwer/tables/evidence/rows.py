"""From the rows of a table that hold hypotheses to packed columns, parted by site."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError
from fedfwer.support.packed import Decimals, Growing, Packed, Packer
from fedfwer.support.text import clean_name
from fedfwer.tables import names
from fedfwer.tables.containers.spelling import is_value
from fedfwer.tables.containers.table import ROW, Column, Plain, Table
from fedfwer.tables.evidence.filters import hypothesis_rows, joined_column
from fedfwer.tables.evidence.identifiers import cleaned
from fedfwer.tables.evidence.index import Index, Places
from fedfwer.tables.evidence.record import N_SPELLED, Listing, SiteColumns
from fedfwer.tables.evidence.variants import variants_of
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, listed, shown
from fedfwer.tables.roles.estimates import site_name
from fedfwer.tables.roles.layout import Layout


def listings_of(
    table: Table,
    layout: Layout,
    options: TableOptions,
    log: Log,
    index: Index | None,
    *,
    name: str,
    alone: bool,
    only: bool,
) -> Iterator[Listing]:
    """A table's sites: one called `name`, one in each column, or one in each group of rows.

    With `only`, nothing is read but the site called `name`.
    """
    if layout.site is None:
        first = table.label(layout.sites[0].pvalue or 0)
        is_wide = len(layout.sites) > 1 or (
            alone and layout.sites[0].pvalue is not None and not _is_one_tests(first)
        )
        sites = _names_of_columns(table, layout, options) if is_wide else [name]
        listing = read_listing(table, layout, sites, log, index)
        yield replace(listing, shape="wide" if is_wide and not options.p_column else "")
        return
    frame = pl.concat(hypothesis_rows(table, layout, log))
    sites_column = cleaned(table.column(frame, layout.site), "site", "--site-column")
    whole = None if layout.sites[0].pvalue is None else table.column(frame, layout.sites[0].pvalue)
    for site, rows in [(name, _rows_of(sites_column, name))] if only else _groups(sites_column):
        packing = _Packing(table, layout, log, None)
        packing.add(frame[rows])
        listing = packing.listing([site])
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


def read_listing(
    table: Table, layout: Layout, sites: list[str], log: Log, index: Index | None = None
) -> Listing:
    """Read a table whose sites share their rows. Identifiers that are in `index` are held as their positions."""
    packing = _Packing(table, layout, log, index)
    for batch in hypothesis_rows(table, layout, log, packing.as_numbers):
        packing.add(batch)
    return packing.listing(sites)


class _Packing:
    """Packs each batch as it is read, so that a table's text is never held whole."""

    def __init__(self, table: Table, layout: Layout, log: Log, index: Index | None) -> None:
        self._table, self._layout, self._log = table, layout, log
        self._n_spelled = limits.MAX_HYPOTHESES if layout.needs_spelling else N_SPELLED
        expected = round(1.1 * table.likely_rows) if layout.site is None else 0
        self._rows, self._packer = Growing(expected), partial(Packer, expected=expected)
        self._numbers = {
            at: self._packer(Decimals(), self._n_spelled) for site in layout.sites for at in site.columns
        }
        self._variants: dict[str, Packer] = {}
        self._places = self._packer(Places(index)) if index is not None and len(index) else None
        self._identifiers: list[pl.Series] = []
        self._witnesses: list[pl.Series] = []

    def as_numbers(self) -> dict[int, Plain]:
        """Once the first rows have shown how the numbers are spelled. A p-value's zero always needs its text."""
        layout = self._layout
        if len(self._rows) < self._n_spelled:
            return {}
        plain = dict.fromkeys(self._numbers, Plain(pl.Float64))
        plain |= {
            site.pvalue: Plain(pl.Float64, Decimals.LEAST) for site in layout.sites if site.pvalue is not None
        }
        plain |= dict.fromkeys(layout.variants.place[1:], Plain(pl.UInt32))
        as_text = {*layout.keys, *layout.naming.witness, *layout.variants.as_text}
        # Under a name that is a number, only its text shows a repeat of the header.
        return {
            at: each
            for at, each in plain.items()
            if at not in as_text and not is_value(self._table.names[at])
        }

    def add(self, batch: pl.DataFrame) -> None:
        table, naming = self._table, self._layout.naming
        self._rows.append(batch[ROW].to_numpy())
        for at, packer in self._numbers.items():
            packer.add(batch[str(at)])
        for name, cells in variants_of(self._layout.variants, batch, table.place, self._log).items():
            self._variants.setdefault(name, self._packer(cells.coding)).add(cells)
        identifiers = joined_column(table, naming.key, batch).cells
        if self._places is None:
            self._identifiers.append(identifiers)
        else:
            self._places.add(identifiers)
        if naming.witness:
            self._witnesses.append(joined_column(table, naming.witness, batch).cells)

    def listing(self, sites: list[str]) -> Listing:
        naming = self._layout.naming
        numbers = {at: self._column([at], packer.packed()) for at, packer in self._numbers.items()}
        identifiers = pl.concat(self._identifiers) if self._places is None else self._places.packed()
        return Listing(
            place=self._table.place,
            identifiers=self._column(naming.key, identifiers),
            sites=[
                SiteColumns(site, *(None if at is None else numbers[at] for at in own))
                for site, own in zip(sites, self._layout.sites, strict=True)
            ],
            variants={name: packer.packed() for name, packer in self._variants.items()},
            witness=self._column(naming.witness, pl.concat(self._witnesses)) if naming.witness else None,
            has_position_key=naming.has_position_key,
        )

    def _column(self, indices: Sequence[int], held: pl.Series | Packed) -> Column:
        name = ":".join(map(self._table.label, indices))
        return Column(self._table.place, name, held, pl.Series(self._rows.whole()), self._table.parts)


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
