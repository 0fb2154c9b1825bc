"""From a table's rows to packed columns with roles, parted by site.

Repeated headers, PLINK's covariates and the rows that fail --keep hold no hypotheses. Each of those filters passes
batches on as they are read, and says at the end what it left out.
"""

import operator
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
from fedfwer.tables.containers.table import ROW, AsNumbers, Column, NumberType, Table
from fedfwer.tables.evidence.identifiers import check_distinct, cleaned
from fedfwer.tables.evidence.index import Index, PositionCoding
from fedfwer.tables.evidence.record import N_SPELLED, Shape, SiteColumns, SiteTable
from fedfwer.tables.evidence.variants import variants_of
from fedfwer.tables.options import Condition, TableOptions
from fedfwer.tables.remarks import shown, shown_all
from fedfwer.tables.roles.layout import Layout, Wanted

Batches = Iterator[pl.DataFrame]
_EARLY_ROWS = 64
_MOST_LABELS = 1000
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def site_tables_of(
    table: Table, layout: Layout, options: TableOptions, wanted: Wanted, index: Index | None
) -> Iterator[SiteTable]:
    """Yield a table's sites: one alone, one in each column, or one in each group of rows."""
    pvalue = layout.sites[0].pvalue
    if layout.site is None:
        is_named_for_site = pvalue is not None and not _says_pvalue(table.label(pvalue))
        is_wide = len(layout.sites) > 1 or (wanted.is_alone and is_named_for_site)
        sites = _names_of_columns(table, layout, options) if is_wide else [wanted.name]
        shape: Shape = "wide" if is_wide and not options.p_column else None
        yield replace(read_site_table(table, layout, sites, index), shape=shape)
        return
    frame = pl.concat(_hypothesis_rows(table, layout))
    site_column = cleaned(table.column(frame, layout.site), "site", "--site-column")
    all_pvalues = None if pvalue is None or wanted.is_only else table.column(frame, pvalue)
    groups = [(wanted.name, _rows_of(site_column, wanted.name))] if wanted.is_only else _groups(site_column)
    for site, rows in groups:
        packing = _Packing(table, layout, None)
        packing.add(frame[rows])
        own = packing.finish([site])
        columns = own.sites[0]._replace(all_pvalues=all_pvalues)
        yield replace(own, sites=[columns], shape="long", site_column=site_column.name)


def _says_pvalue(name: str) -> bool:
    return names.is_pvalue(name) or names.is_pvalue_by_another_word(name)


def _names_of_columns(table: Table, layout: Layout, options: TableOptions) -> list[str]:
    """Each site is called like its column; but `A`, where the columns are `p_A` and `beta_A`."""
    labels = [table.label(each.pvalue) for each in layout.sites if each.pvalue is not None]
    short = list(map(names.site_name, labels))
    has_effects = options.uses_effects and layout.sites[0].effect is not None
    return short if has_effects and len(set(short)) == len(short) else labels


def read_site_table(table: Table, layout: Layout, sites: list[str], index: Index | None = None) -> SiteTable:
    """Read a table whose sites share their rows. Identifiers that are in `index` are held as their positions."""
    packing = _Packing(table, layout, index)
    for batch in _hypothesis_rows(table, layout, packing.as_numbers):
        packing.add(batch)
    return packing.finish(sites)


class _Packing:
    """Packs each batch as it is read, so that a table's text is never held whole."""

    def __init__(self, table: Table, layout: Layout, index: Index | None) -> None:
        self._table, self._layout = table, layout
        self._n_spelled = limits.MAX_HYPOTHESES if layout.needs_spelling else N_SPELLED
        expected = round(1.1 * table.likely_rows) if layout.site is None else 0
        self._rows, self._packer = Growing(expected), partial(Packer, expected=expected)
        self._numbers = {at: self._packer(Decimals(), self._n_spelled) for at in layout.numbers}
        self._variants: dict[str, Packer] = {}
        self._places = self._packer(PositionCoding(index)) if index is not None and len(index) else None
        self._identifiers: list[pl.Series] = []
        self._witnesses: list[pl.Series] = []

    def as_numbers(self) -> dict[int, NumberType]:
        """Once the first rows have shown how the numbers are spelled. A p-value's zero always needs its text."""
        layout = self._layout
        if len(self._rows) < self._n_spelled:
            return {}
        plain = dict.fromkeys(self._numbers, NumberType(pl.Float64))
        plain |= {
            site.pvalue: NumberType(pl.Float64, Decimals.LEAST)
            for site in layout.sites
            if site.pvalue is not None
        }
        plain |= dict.fromkeys(layout.variants.locus[1:], NumberType(pl.UInt32))
        as_text = {*layout.keys, *layout.identifiers.witness, *layout.variants.as_text}
        # Under a name that is a number, only its text shows a repeat of the header.
        return {
            at: each
            for at, each in plain.items()
            if at not in as_text and not is_value(self._table.names[at])
        }

    def add(self, batch: pl.DataFrame) -> None:
        table, chosen = self._table, self._layout.identifiers
        self._rows.append(batch[ROW].to_numpy())
        for at, packer in self._numbers.items():
            packer.add(batch[str(at)])
        for name, cells in variants_of(self._layout.variants, batch, table).items():
            self._variants.setdefault(name, self._packer(cells.coding)).add(cells)
        identifiers = table.column(batch, *chosen.key).cells
        if self._places is None:
            self._identifiers.append(identifiers)
        else:
            self._places.add(identifiers)
        if chosen.witness:
            self._witnesses.append(table.column(batch, *chosen.witness).cells)

    def finish(self, sites: list[str]) -> SiteTable:
        chosen = self._layout.identifiers
        numbers = {at: self._column([at], packer.packed()) for at, packer in self._numbers.items()}
        identifiers = pl.concat(self._identifiers) if self._places is None else self._places.packed()
        return SiteTable(
            place=self._table.place,
            log=self._table.log,
            identifiers=self._column(chosen.key, identifiers),
            sites=[
                SiteColumns(site, *(None if at is None else numbers[at] for at in own))
                for site, own in zip(sites, self._layout.sites, strict=True)
            ],
            variants={name: packer.packed() for name, packer in self._variants.items()},
            witness=self._column(chosen.witness, pl.concat(self._witnesses)) if chosen.witness else None,
            has_position_key=chosen.has_position_key,
        )

    def _column(self, indices: Sequence[int], stored: pl.Series | Packed) -> Column:
        table, rows = self._table, pl.Series(self._rows.whole())
        return Column(table.place, table.log, table.label(*indices), stored, rows, table.parts)


def _rows_of(sites: Column, site: str) -> pl.Series:
    wanted = sites.cells == clean_name(site)
    found = sites.cells.unique(maintain_order=True).head(limits.MAX_SITES).to_list()
    if not wanted.any():
        raise FedfwerError(
            f"{sites.place}, column {shown(sites.name)}: no row is of site {shown(site)}. The sites there "
            f"are {shown_all(found)}; check --site and --site-column."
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


def _hypothesis_rows(table: Table, layout: Layout, as_numbers: AsNumbers = dict) -> Batches:
    """The columns of the layout, in batches."""
    batches = _without_headers(table, layout, table.stream(layout.columns, as_numbers))
    for index, condition in layout.conditions:
        batches = _kept(table, index, condition, batches)
    return batches if layout.test is None else _additive(table, layout, batches)


def _stop_endless_repeats(table: Table, layout: Layout, batch: pl.DataFrame) -> None:
    """Refuse a file that repeats a row for ever without reading it all."""
    head = batch.head(_EARLY_ROWS)
    rows = list(zip(*(head[str(index)].to_list() for index in layout.keys), strict=True))
    if (
        len(rows) == _EARLY_ROWS
        and len(set(rows[_EARLY_ROWS // 2 :])) == 1
        and not layout.identifiers.has_position_key
    ):
        if layout.site is None and layout.test is None and not layout.conditions:
            check_distinct(cleaned(table.column(head, *layout.identifiers.key)))
        elif None not in rows[-1] and not layout.conditions:
            check_distinct(cleaned(table.column(head.tail(2), *layout.identifiers.key)), is_long=True)


def _without_headers(table: Table, layout: Layout, batches: Batches) -> Batches:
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
                table.note("passed over {count} repeat(s) of the header.", count=count)
            batch = batch.filter(~is_header)
        yield batch


def _with_labels(labels: list[str], cells: pl.Series) -> list[str]:
    """These labels and then the new ones among the cells, as far as a message can use them."""
    if len(labels) == _MOST_LABELS:
        return labels
    return list(dict.fromkeys([*labels, *cells.drop_nulls().unique(maintain_order=True)]))[:_MOST_LABELS]


def _kept(table: Table, index: int, condition: Condition, batches: Batches) -> Batches:
    left_out: list[str] = []
    n_rows = n_kept = 0
    for batch in batches:
        keep = _meets(table.column(batch, index), condition)
        left_out = _with_labels(left_out, batch[str(index)].filter(~keep))
        n_rows, n_kept = n_rows + batch.height, n_kept + int(keep.sum())
        yield batch.filter(keep)
    name, labels = table.label(index), shown_all(left_out, 5)
    if not n_kept:
        raise table.error(f"no row meets --keep '{condition}'. Column {shown(name)} has {labels}.")
    if n_kept < n_rows:
        which = "" if condition.relation in _ORDER or not left_out else f", whose {name} is {labels}"
        text = f"--keep '{condition}' left out {{count}} row(s){which}."
        table.note(text, count=n_rows - n_kept)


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


def _additive(table: Table, layout: Layout, batches: Batches) -> Batches:
    """The rows whose TEST is ADD, if there are any. Until one comes, the others are held back."""
    held_back: list[pl.DataFrame] | None = []
    others: list[str] = []
    n_others, lost = 0, _VariantsWithoutAdditive(table, layout)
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
        yield _without_additive(table, layout, pl.concat(held_back), shown_all(others, 5))
    elif n_others:
        text = f"left out {{count}} row(s) whose TEST is not 'ADD', but {shown_all(others, 5)}"
        table.note(f"{text}; --keep 'TEST=...' picks another.", count=n_others)
        lost.warn()


def _without_additive(table: Table, layout: Layout, frame: pl.DataFrame, found: str) -> pl.DataFrame:
    tests = frame[str(layout.test)]
    if tests.n_unique() > 1 and table.column(frame, *layout.identifiers.key).cells.is_duplicated().any():
        raise table.error(
            f"no row has the TEST 'ADD', and each variant has several: {found}. Pick one, "
            f"as with --keep 'TEST={tests[0]}'."
        )
    if len(tests):
        table.warn(f"no row has the TEST 'ADD'; check that {found} are not covariates.")
    return frame


class _VariantsWithoutAdditive:
    """Finds the variants that have no `ADD` row. Usually each run of one identifier starts with it."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table, self._key = table, layout.identifiers.key
        self._last: str | None = None
        self._kept_hashes: list[pl.Series] = []
        self._starts: list[pl.DataFrame] = []

    def add(self, batch: pl.DataFrame, is_additive: pl.Series) -> None:
        cells = self._table.column(batch, *self._key).cells
        starts_run = cells.ne_missing(cells.shift(fill_value=self._last))
        self._kept_hashes.append(cells.filter(is_additive).hash())
        self._starts.append(
            batch.select(*map(str, dict.fromkeys(self._key)), ROW).filter(starts_run & ~is_additive)
        )
        self._last = cells[-1] if len(cells) else self._last

    def warn(self) -> None:
        column = self._table.column(pl.concat(self._starts), *self._key)
        if column.cells.is_empty():
            return
        is_lost = (
            ~column.cells.hash().is_in(pl.concat(self._kept_hashes).implode()) & column.cells.is_not_null()
        )
        if is_lost.any():
            text = "{count} identifier(s) have no row whose TEST is 'ADD', and were left out."
            count, example = column.cells.filter(is_lost).n_unique(), column.cell(is_lost.arg_true()[0])
            column.warn(text, count=count, example=example)
