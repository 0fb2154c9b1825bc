"""From a table's rows to packed columns with roles, parted by site."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from fedfwer.study.enrolment import ORDER
from fedfwer.study.family import VARIANT_COLUMNS
from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError
from fedfwer.support.packed import Coding, Decimals, Growing, Packed, Packer
from fedfwer.support.text import clean_name
from fedfwer.tables import names
from fedfwer.tables.containers.spelling import is_value
from fedfwer.tables.containers.table import ROW, Column, NumberType, Table
from fedfwer.tables.evidence.identifiers import (
    Index,
    PositionCoding,
    PositionOrPlaceCoding,
    cleaned,
)
from fedfwer.tables.evidence.record import N_SPELLED, Shape, SiteColumns, SiteTable
from fedfwer.tables.evidence.row_filters import hypothesis_rows, meets
from fedfwer.tables.evidence.variant_columns import CODINGS, packed_variants
from fedfwer.tables.evidence.variants import (
    UNORDERED,
    are_indels,
    has_places,
    packed_orders,
    place_names,
    taken,
    with_names_by_place,
    with_omitted_alleles,
)
from fedfwer.tables.options import Condition, TableOptions
from fedfwer.tables.remarks import shown, shown_all
from fedfwer.tables.roles.contents import present
from fedfwer.tables.roles.layout import Layout, Wanted
from fedfwer.tables.roles.sites import SiteLayout


def site_tables_of(table: Table, layout: Layout, wanted: Wanted, index: Index | None) -> Iterator[SiteTable]:
    """Yield a table's sites: one alone, one in each column, or one in each group of rows."""
    pvalue, options = layout.sites[0].pvalue, layout.options
    if layout.site is None:
        label = "p" if pvalue is None else table.label(pvalue)
        is_named_for_site = pvalue is not None and not (
            names.is_pvalue(label) or names.is_pvalue_by_another_word(label)
        )
        is_wide = len(layout.sites) > 1 or (wanted.is_alone and is_named_for_site)
        sites = _names_of_columns(table, layout, options) if is_wide else [wanted.name]
        shape: Shape = "wide" if is_wide and not options.p_column else None
        found = replace(read_site_table(table, layout, sites, index), shape=shape)
        if wanted.is_only and index is not None:
            index.forget_slots()  # No other table will be sought in it, and the evidence needs the room.
        yield found
        return
    frame = pl.concat(hypothesis_rows(table, layout))
    site_column = cleaned(table.column(frame, layout.site), "site", "--site-column")
    all_pvalues = None if pvalue is None or wanted.is_only else table.column(frame, pvalue)
    groups = [(wanted.name, _rows_of(site_column, wanted.name))] if wanted.is_only else _groups(site_column)
    for site, rows in groups:
        packing = _Packing(table, layout, None)
        packing.add(frame[rows])
        own = packing.finish([site])
        columns = own.sites[0]._replace(all_pvalues=all_pvalues)
        yield replace(own, sites=[columns], shape="long", site_column=site_column.name)


def sites_of(table: Table, options: TableOptions) -> list[str]:
    """Return the sites that a long table has rows for, among those that --keep leaves."""
    (index,) = present(table.picked(options.site_column, "--site-column"))
    conditions = [(table.find(each.column, "--keep"), each) for each in map(Condition.parse, options.keep)]
    frame = table.read(sorted({index, *dict(conditions)}))
    frame = frame.filter(frame[str(index)].ne_missing(table.names[index]))
    for at, condition in conditions:
        frame = frame.filter(meets(table.column(frame, at), condition))
    return [site for site, _ in _groups(cleaned(table.column(frame, index), "site", "--site-column"))]


def _names_of_columns(table: Table, layout: Layout, options: TableOptions) -> list[str]:
    """Return each site's name: that of its column, but `A` where the columns are `p_A` and `beta_A`."""
    if layout.sites[0].name:
        return [each.name for each in layout.sites]
    labels = [table.label(each.pvalue) for each in layout.sites if each.pvalue is not None]
    short = list(map(names.site_name, labels))
    has_effects = options.uses_effects and layout.sites[0].estimate.effect is not None
    return short if has_effects and len(set(short)) == len(short) else labels


def read_site_table(table: Table, layout: Layout, sites: list[str], index: Index | None = None) -> SiteTable:
    """Read a table whose sites share their rows. Identifiers that are in `index` are stored as their positions."""
    packing = _Packing(table, layout, index)
    for batch in hypothesis_rows(table, layout, packing.as_numbers):
        packing.add(batch)
    return packing.finish(sites)


class _Packing:
    """Packs each batch as it is read, so that a table's text is never in memory whole."""

    def __init__(self, table: Table, layout: Layout, index: Index | None) -> None:
        self._table, self._layout = table, layout
        self._n_spelled = limits.MAX_HYPOTHESES if layout.options.rounded else N_SPELLED
        expected = round(1.1 * table.likely_rows) if layout.site is None else 0
        self._rows, self._packer = Growing(expected), partial(Packer, expected=expected)
        self._numbers = {at: self._packer(Decimals(), self._n_spelled) for at in layout.numbers}
        self._variants: dict[str, Packer] = {}
        self._positions = self._packer(_coding_of_names(index, layout.options)) if index else None
        self._identifiers: list[pl.Series] = []
        self._witnesses: list[pl.Series] = []

    def as_numbers(self) -> dict[int, NumberType]:
        """Return the columns that may come as numbers. None may until the first rows have shown their spelling."""
        layout = self._layout
        if len(self._rows) < self._n_spelled:
            return {}
        types = dict.fromkeys(self._numbers, NumberType(pl.Float64))
        for at in present(*(site.pvalue for site in layout.sites)):
            types[at] = NumberType(pl.Float64, Decimals.LEAST)  # A p-value's zero always needs its text.
        types |= dict.fromkeys(present(layout.variants.frequency), NumberType(pl.Float64))
        types |= dict.fromkeys(layout.variants.locus[1:], NumberType(pl.UInt32))
        # Under a name that is a number, only its text shows a repeat of the header.
        as_text = {at for at in types if is_value(self._table.names[at])}
        as_text |= {*layout.identifiers.own_names, *layout.identifiers.tested}
        as_text |= {*layout.keys, *layout.identifiers.witness, *layout.variants.as_text}
        return {at: each for at, each in types.items() if at not in as_text}

    def add(self, batch: pl.DataFrame) -> None:
        table, chosen = self._table, self._layout.identifiers
        self._rows.append(batch[ROW].to_numpy())
        for at, packer in self._numbers.items():
            packer.add(batch[str(at)])
        variants = packed_variants(self._layout.variants, batch, table)
        identifiers = self._names(batch, variants)
        if has_places(variants) and self._is_named_by_effect_allele and not self._may_respell:
            variants[ORDER] = packed_orders(np.full(len(batch), UNORDERED))
        for name, cells in variants.items():
            self._variants.setdefault(name, self._packer(cells.coding)).add(cells)
        if self._positions is None:
            self._identifiers.append(identifiers)
        else:
            self._positions.add(identifiers)
        if chosen.witness:
            self._witnesses.append(table.column(batch, *chosen.witness).cells)

    @property
    def _is_named_by_effect_allele(self) -> bool:
        """Whether the names are joined from columns of alleles whose order is not that of REF and ALT."""
        key, columns = self._layout.identifiers.key, self._layout.variants
        return len(key) > 1 and not {columns.effect, *columns.others}.intersection(key) <= {
            *columns.reference
        }

    @property
    def _may_respell(self) -> bool:
        """Whether such names may be spelled anew. A study that matches by name must keep them as they always were."""
        options = self._layout.options
        return options.has_enrolments or (bool(options.weighted_by) and not options.id_column)

    def _names(self, batch: pl.DataFrame, variants: Mapping[str, Packed]) -> pl.Series:
        """Return the rows' names. None shows the effect allele in an enrolment, or seems to give an indel's order."""
        table, chosen = self._table, self._layout.identifiers
        written = table.column(batch, *chosen.key).cells
        if chosen.tested:  # With several alleles in ALT, each has a row of its own.
            has_several = written.str.contains(r"[A-Z],[A-Z*]").fill_null(False)
            if has_several.any():
                written = table.column(batch, *chosen.key, *chosen.tested).cells.zip_with(
                    has_several, written
                )
        if not (has_places(variants) and self._is_named_by_effect_allele and self._may_respell):
            return written
        made = place_names(
            variants, table.column(batch, *chosen.own_names).cells if chosen.own_names else None
        )
        if self._layout.options.has_enrolments:
            return (
                made.zip_with(made.is_not_null(), _with_lone_allele(variants)) if made.has_nulls() else made
            )
        return made.zip_with(made.is_not_null() & pl.Series(are_indels(variants)), written)

    def finish(self, sites: list[str]) -> SiteTable:
        table, chosen, rows = self._table, self._layout.identifiers, pl.Series(self._rows.whole())

        def column(stored: pl.Series | Packed, *indices: int) -> Column:
            return Column(table.place, table.log, table.label(*indices), stored, rows, table.parts)

        numbers: dict[int | None, Column] = {
            at: column(each.packed(), at) for at, each in self._numbers.items()
        }
        layouts = zip(sites, self._layout.sites, strict=True)
        columns = [_site_columns(site, own, numbers) for site, own in layouts]
        cells = pl.concat(self._identifiers) if self._positions is None else self._positions.packed()
        identifiers = column(cells, *chosen.key)
        variants = {name: packer.packed() for name, packer in self._variants.items()}
        witness = column(pl.concat(self._witnesses), *chosen.witness) if chosen.witness else None
        found = SiteTable(table.place, table.log, identifiers, columns, variants, witness)
        found = replace(found, has_position_key=chosen.has_position_key)
        return _with_variants_told_apart(found, self._layout.options) if has_places(variants) else found


def _with_lone_allele(variants: Mapping[str, Packed]) -> pl.Series:
    """Return names for rows that lack a part of their place, with 0 for that part and the alleles sorted."""
    chromosome, position, effect, other = (
        variants[name].text().fill_null("0") for name in VARIANT_COLUMNS[:4]
    )
    pairs = (effect + "|" + other).zip_with(effect < other, other + "|" + effect)
    return chromosome + ":" + position + ":" + pairs


def _with_variants_told_apart(table: SiteTable, options: TableOptions) -> SiteTable:
    """Give each row of a position with several alleles its own pair, and with enrolments each row its own name."""
    assert table.identifiers is not None
    variants, had_several = with_omitted_alleles(table.variants, table.identifiers)
    if not options.has_enrolments:
        return replace(table, variants=variants)
    identifiers, twins = with_names_by_place(table.identifiers, variants, had_several)
    if not len(twins):
        return replace(table, identifiers=identifiers, variants=variants)
    rows = np.delete(np.arange(identifiers.size), twins)

    def cut(part: Any) -> Any:
        if not isinstance(part, Column):
            return part
        stored = part.stored.take(rows) if isinstance(part.stored, Packed) else part.stored.gather(rows)
        return replace(part, stored=stored, rows=None if part.rows is None else part.rows.gather(rows))

    sites = [SiteColumns(*map(cut, each)) for each in table.sites]
    return replace(
        table,
        identifiers=cut(identifiers),
        sites=sites,
        variants=taken(variants, rows),
        witness=cut(table.witness),
    )


def _coding_of_names(index: Index, options: TableOptions) -> Coding:
    """Return how identifiers are stored. Only after enrolment is it usual for the family to lack most of them."""
    if not options.is_enrolled:
        return PositionCoding(index)
    return PositionOrPlaceCoding(index, [CODINGS[name] for name in VARIANT_COLUMNS[:4]])


def _site_columns(site: str, layout: SiteLayout, columns: Mapping[int | None, Column]) -> SiteColumns:
    estimate = layout.estimate
    roles = (
        layout.pvalue,
        layout.z,
        estimate.effect,
        estimate.error,
        estimate.low,
        estimate.high,
        layout.size,
        layout.controls,
    )
    found = SiteColumns(site, *map(columns.get, roles))  # type: ignore[arg-type]
    return found._replace(
        is_size_named=layout.is_size_named,
        are_ratios=estimate.is_ratio,
        has_errors_of_ratios=estimate.has_error_of_ratio,
        frequencies=columns.get(layout.frequency),
    )


def _rows_of(sites: Column, site: str) -> pl.Series:
    wanted = sites.cells == clean_name(site)
    found = sites.cells.unique(maintain_order=True).head(limits.MAX_SITES).to_list()
    if not wanted.any():
        raise FedfwerError(
            f"{sites.place}, column {sites.quoted}: no row is of site {shown(site)}. The sites there "
            f"are {shown_all(found)}; check --site and --site-column."
        )
    _check_spellings(sites, [each for each in found if each.casefold() == clean_name(site).casefold()])
    return wanted.arg_true()


def _groups(sites: Column) -> Iterator[tuple[str, pl.Series]]:
    n_sites = sites.cells.n_unique()
    if n_sites > limits.MAX_SITES:
        raise FedfwerError(
            f"{sites.place}, column {sites.quoted}: {n_sites:,} sites is above the limit of "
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
            why = f"differs from site {shown(other)} only in case; spell them alike, or further apart."
            sites.refuse((sites.cells == site).to_numpy(), why)
