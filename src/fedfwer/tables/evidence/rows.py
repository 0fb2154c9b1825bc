"""From the rows of a table that hold hypotheses to packed columns, parted by site."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import polars as pl

from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError
from fedfwer.support.packed import Decimals, Growing, Packed, Packer
from fedfwer.support.text import clean_name
from fedfwer.tables import names
from fedfwer.tables.containers.table import ROW, Column, Table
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
    batches = hypothesis_rows(table, layout, log)
    if layout.site is None:
        first = table.label(layout.sites[0].pvalue or 0)
        is_wide = len(layout.sites) > 1 or (
            alone and layout.sites[0].pvalue is not None and not _is_one_tests(first)
        )
        sites = _names_of_columns(table, layout, options) if is_wide else [name]
        listing = listing_of(table, layout, batches, sites, log, index)
        yield replace(listing, shape="wide" if is_wide and not options.p_columns else "")
        return
    frame = pl.concat(batches)
    sites_column = cleaned(table.column(frame, layout.site), "site", "--site-column")
    whole = None if layout.sites[0].pvalue is None else table.column(frame, layout.sites[0].pvalue)
    for site, rows in [(name, _rows_of(sites_column, name))] if only else _groups(sites_column):
        listing = listing_of(table, layout, [frame[rows]], [site], log)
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


def listing_of(
    table: Table,
    layout: Layout,
    batches: Iterable[pl.DataFrame],
    sites: list[str],
    log: Log,
    index: Index | None = None,
) -> Listing:
    """Pack each batch as it is read, so that the table's text is never held whole.

    With an `index`, the identifiers that it has are held as their positions in it.
    """
    naming, rows = layout.naming, Growing()
    numbers = {at: Packer(Decimals(), N_SPELLED) for site in layout.sites for at in site.columns}
    variants: dict[str, Packer] = {}
    places = Packer(Places(index)) if index else None
    identifiers: list[pl.Series] = []
    witnesses: list[pl.Series] = []
    for batch in batches:
        rows.append(batch[ROW].to_numpy())
        for at, packer in numbers.items():
            packer.add(batch[str(at)])
        for name, cells in variants_of(layout.variants, batch, table.place, log).items():
            variants.setdefault(name, Packer(cells.coding)).add(cells)
        (places.add if places else identifiers.append)(joined_column(table, naming.key, batch).cells)
        witnesses += [joined_column(table, naming.witness, batch).cells] if naming.witness else []

    def column(indices: Sequence[int], held: pl.Series | Packed) -> Column:
        name = ":".join(map(table.label, indices))
        return Column(table.place, name, held, pl.Series(rows.whole()), table.parts)

    columns = {at: column([at], packer.packed()) for at, packer in numbers.items()}
    return Listing(
        place=table.place,
        identifiers=column(naming.key, places.packed() if places else pl.concat(identifiers)),
        sites=[
            SiteColumns(site, *(None if at is None else columns[at] for at in own))
            for site, own in zip(sites, layout.sites, strict=True)
        ],
        variants={name: packer.packed() for name, packer in variants.items()},
        witness=column(naming.witness, pl.concat(witnesses)) if witnesses else None,
        has_position_key=naming.has_position_key,
    )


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
