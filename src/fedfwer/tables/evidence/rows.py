"""From a table's rows to packed columns with roles, parted by site.

Repeated headers, PLINK's covariates and the rows that fail --keep hold no hypotheses. Each of those filters passes
batches on as they are read, and says at the end what it left out.
"""

import operator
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
from fedfwer.support.packed import Coding, Counts, Decimals, Growing, Letters, Packed, Packer, Shares, Words
from fedfwer.support.text import clean_name
from fedfwer.tables import names
from fedfwer.tables.containers.spelling import GAPS, NOT_A_NUMBER, is_value, tidied
from fedfwer.tables.containers.table import ROW, AsNumbers, Column, NumberType, Table
from fedfwer.tables.evidence.identifiers import (
    Index,
    PositionCoding,
    PositionOrPlaceCoding,
    check_distinct,
    cleaned,
)
from fedfwer.tables.evidence.record import N_SPELLED, Shape, SiteColumns, SiteTable
from fedfwer.tables.evidence.variants import (
    UNORDERED,
    are_indels,
    has_places,
    orders_of,
    packed_orders,
    place_names,
    taken,
    with_names_by_place,
    with_omitted_alleles,
)
from fedfwer.tables.options import Condition, TableOptions
from fedfwer.tables.remarks import Located, option, shown, shown_all
from fedfwer.tables.roles.contents import present
from fedfwer.tables.roles.identifiers import VariantColumns
from fedfwer.tables.roles.layout import FAILURES, Layout, Wanted
from fedfwer.tables.roles.sites import SiteLayout

Batches = Iterator[pl.DataFrame]
_INFINITE = r"(?i)^[-+\u2212]?(inf|infinity|\u221e)$"
_THOUSANDS = "[,'\u2019 \u00a0\u202f]"
_EARLY_ROWS = 64
_MOST_LABELS = 1000
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
BASES = "ACGT"
COMPLEMENTS = dict(zip(BASES, "TGCA", strict=True))
_ALLELES = Letters(BASES)
_CHROMOSOMES = [*map(str, range(1, 100)), "X", "Y", "XY", "M", "MT"]
_SPELLINGS = {**dict(zip("1234", BASES, strict=True)), **dict.fromkeys(["0", ".", "NA", "#NA", "?", "N"])}

CODINGS: dict[str, Coding] = {
    "chromosome": Words(prefix + name for prefix in ("", "chr") for name in _CHROMOSOMES),
    "position": Counts(),
    "effect_allele": _ALLELES,
    "other_allele": _ALLELES,
    "frequency": Shares(),
}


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


def sites_of(table: Table, options: TableOptions) -> list[str]:
    """Return the sites that a long table has rows for, among those that --keep leaves."""
    (index,) = present(table.picked(options.site_column, "--site-column"))
    conditions = [(table.find(each.column, "--keep"), each) for each in map(Condition.parse, options.keep)]
    frame = table.read(sorted({index, *dict(conditions)}))
    frame = frame.filter(frame[str(index)].ne_missing(table.names[index]))
    for at, condition in conditions:
        frame = frame.filter(_meets(table.column(frame, at), condition))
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
    for batch in _hypothesis_rows(table, layout, packing.as_numbers):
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
        variants = _packed_variants(self._layout.variants, batch, table)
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


def _hypothesis_rows(table: Table, layout: Layout, as_numbers: AsNumbers = dict) -> Batches:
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
        keep = _meets(table.column(batch, index), condition)
        left_out = _with_labels(left_out, batch[str(index)].filter(~keep))
        n_rows, n_kept = n_rows + batch.height, n_kept + int(keep.sum())
        yield batch.filter(keep)
    name, labels = table.label(index), shown_all(left_out, 5)
    if not n_kept:
        raise table.error(f"no row meets --keep '{condition}'. Column {shown(name)} has {labels}.")
    if n_kept < n_rows:
        which = "" if condition.relation in _ORDER or not left_out else f", whose {name} is {labels}"
        table.note(f"--keep '{condition}' left out {{count}} row(s){which}.", count=n_rows - n_kept)


def _meets(column: Column, condition: Condition) -> pl.Series:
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


def _packed_variants(columns: VariantColumns, batch: pl.DataFrame, source: Table) -> dict[str, Packed]:
    """Return a batch's loci and alleles: in capitals, and on the forward strand where a column gives the strand."""
    found = {}
    if columns.locus:
        chromosomes, positions = (batch[str(index)] for index in columns.locus)
        found["chromosome"] = Packed.of(CODINGS["chromosome"], chromosomes)
        numbers = _whole_numbers(positions)
        found["position"] = Packed.of(CODINGS["position"], numbers)
        if numbers.null_count() > positions.null_count():
            is_lost = (
                numbers.is_null() & ~tidied(positions.cast(pl.String)).is_in([*GAPS, *NOT_A_NUMBER])
            ).fill_null(False)
            text = "{count} position(s) are no numbers, and were left out."
            source.column(batch, columns.locus[1]).warn_of(is_lost.arg_true().to_numpy(), text)
    if columns.effect is not None:
        written = [batch[str(index)] for index in (columns.effect, *columns.others)]
        strand = None if columns.strand is None else batch[str(columns.strand)]
        if columns.frequency is not None:
            shares = batch[str(columns.frequency)]
            shares = (
                _frequencies(source.column(batch, columns.frequency))
                if columns.is_frequency_named
                else shares
            )
            found["frequency"] = Packed.of(CODINGS["frequency"], shares)
        found |= zip(("effect_allele", "other_allele"), _alleles(written, strand, source), strict=False)
        if columns.locus and len(written) == 3:
            found["other_allele"] = _with_every_allele(found["other_allele"], *written[1:])
        if columns.reference:
            found[ORDER] = packed_orders(orders_of(*(batch[str(index)] for index in columns.reference)))
    return found


def _with_every_allele(other: Packed, reference: pl.Series, alternative: pl.Series) -> Packed:
    """Return the other alleles, but a list of all where ALT has several, since the effect need not be against REF."""
    rows = alternative.str.contains(",", literal=True).arg_true().to_numpy()
    if not len(rows):
        return other
    listed = (reference.gather(rows) + "," + alternative.gather(rows)).str.to_uppercase()
    return other.replaced(rows, Packed.of(_ALLELES, listed))


def _frequencies(column: Column) -> pl.Series:
    numbers = column.numbers()
    column.refuse(
        (numbers < 0) | (numbers > 1), f"is no frequency from 0 to 1; check {option('frequency-column')}."
    )
    return pl.Series(numbers)


def _whole_numbers(cells: pl.Series) -> pl.Series:
    """Return positions as integers, also where 100000 is written 1e+05, 100000.0 or 100,000. Anything else is null."""
    numbers = cells if cells.dtype.is_integer() else cells.cast(pl.Int64, strict=False)
    if numbers.null_count() == cells.null_count():
        return numbers
    if cells.dtype == pl.String:
        cells = cells.str.strip_chars()
        is_grouped = cells.str.contains(
            rf"^[1-9]\d{{0,2}}(({_THOUSANDS}\d{{3}})+|(\.\d{{3}}){{2,}})$"
        ).fill_null(False)
        cells = cells.str.replace_all(r"\D", "").zip_with(is_grouped, cells)
    return cells.cast(pl.Float64, strict=False).cast(pl.Int64, strict=False)


def _alleles(written: list[pl.Series], strand: pl.Series | None, source: Located) -> list[Packed]:
    """Return the effect allele and the other, which is whichever of up to two further columns differs from it."""
    if len(written) == 2 and strand is None:
        packed = [Packed.of(_ALLELES, each) for each in written]
        if all(_normalised(each.odd_cells).equals(each.odd_cells) for each in packed if len(each.odd_rows)):
            return packed
    effect, *others = map(_normalised, written)
    found = [effect, others[0].zip_with(others[0] != effect, others[-1])] if others else [effect]
    if count := int((effect != written[0]).sum()):
        text = "read the alleles of {count} variant(s) from lower case, or from 1 to 4 for A, C, G and T."
        source.note(text, count=count)
    if strand is not None and (is_reverse := strand.is_in(["-", "-1", "rev", "R"]).fill_null(False)).any():
        found = [complement(each).zip_with(is_reverse, each) for each in found]
        text = "turned {count} variant(s) to the forward strand, as the strand column says."
        source.note(text, count=int(is_reverse.sum()))
    return [Packed.of(_ALLELES, each) for each in found]


def _normalised(cells: pl.Series) -> pl.Series:
    if cells.is_in(list(BASES)).all():
        return cells
    return cells.str.to_uppercase().str.replace_all(r"\s", "").replace(_SPELLINGS)


def complement(cells: pl.Series) -> pl.Series:
    """Return the same alleles on the other strand. Codes such as I and D stay as they are."""
    turned = cells.str.reverse().str.replace_many(COMPLEMENTS)
    return turned.zip_with(cells.str.contains("^[ACGT]+$").fill_null(False), cells)
