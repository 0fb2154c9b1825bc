"""Giving the columns of a table their roles, one decision at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fedfwer.study.family import Family
from fedfwer.tables import names
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import Condition, TableOptions
from fedfwer.tables.remarks import shown
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.contents import Search, ToolLayout, present, recognise
from fedfwer.tables.roles.identifiers import (
    IdentifierColumns,
    VariantColumns,
    check_one_column_of_names,
    choose_identifiers,
    choose_variant_columns,
)
from fedfwer.tables.roles.sites import SiteLayout, choose_sites, find_effect, picked_sites


class Wanted(NamedTuple):
    """Which sites to read from a table. A table of one site calls it `name`.

    With `is_only`, no other site is read. Only a table that `is_alone` in its study may be wide.
    """

    name: str
    is_only: bool = False
    is_alone: bool = False


class Layout(NamedTuple):
    """The index of the column that has each role. A wide table has several `sites`, and a long one a `site` column.

    `test` is PLINK's TEST column. With `needs_spelling`, every number must keep its text.
    """

    identifiers: IdentifierColumns
    variants: VariantColumns
    conditions: list[tuple[int, Condition]]
    test: int | None
    sites: tuple[SiteLayout, ...] = ()
    site: int | None = None
    needs_spelling: bool = False

    @property
    def keys(self) -> list[int]:
        """The columns that tell rows apart."""
        filtered = (index for index, _ in self.conditions)
        return list(dict.fromkeys(present(*self.identifiers.key, self.site, self.test, *filtered)))

    @property
    def numbers(self) -> tuple[int, ...]:
        return present(*(index for site in self.sites for index in site))

    @property
    def columns(self) -> list[int]:
        return sorted({*self.keys, *self.identifiers.witness, *self.numbers, *self.variants.columns})


def choose_layout(table: Table, options: TableOptions, wanted: Wanted, family: Family | None) -> Layout:
    """Return the roles of the columns of a table of results. The user's choices come first, and take their columns."""
    _check_short_header(table)
    everything = Search(table, recognise(table), options, list(range(len(table.names))))
    site_column = None if options.site_column is None else table.find(options.site_column, "--site-column")
    only_site = wanted.name if wanted.is_only else None
    picked = picked_sites(table, options, only_site, needs_all=wanted.is_alone or wanted.is_only)
    taken = present(*(index for site in picked for index in site), site_column)
    identifiers = choose_identifiers(everything.without(*taken), family)
    taken += identifiers.key
    if twice := [index for index, count in Counter(taken).items() if count > 1]:
        raise table.error(
            f"column {table.quoted(twice[0])} is given twice; --id-column, --p-column, "
            "--site-column and --effect-column each take a column of their own."
        )

    search = everything.without(*taken)
    if site_column is None:
        search = replace(search, site=only_site, may_be_wide=wanted.is_alone)
    sites = choose_sites(search, picked)
    search = search.without(*(site.pvalue for site in sites))
    variants = choose_variant_columns(replace(search, free=[*search.free, *identifiers.key]))
    if wanted.is_only and family is not None:  # A site adds no chromosomes or positions to the family.
        variants = variants._replace(locus=())
    conditions = _conditions(table, options, sites)
    test = _test_column(everything, taken, conditions)
    layout = Layout(identifiers, variants, conditions, test, sites, site_column, options.rounded)
    _describe(table, everything.tool, layout)
    _suggest_options(search, layout)
    return layout


def choose_family_layout(table: Table, options: TableOptions) -> Layout:
    """Choose the columns of a table that states the family: its names, and its variants if the study uses them."""
    search = Search(table, recognise(table), options, list(range(len(table.names))))
    identifiers = choose_identifiers(search, None)
    if options.id_column is None:
        check_one_column_of_names(table, identifiers.key)
    variants, conditions = choose_variant_columns(search), _conditions(table, options, ())
    layout = Layout(identifiers, variants, conditions, _test_column(search, identifiers.key, conditions))
    table.note(f"took {table.labels()} for the header.")
    _describe(table, ToolLayout(), layout)
    if identifiers.witness and contents.counts_rows(table, identifiers.key[0]):
        key, witness = table.labels(identifiers.key), table.labels(identifiers.witness)
        text = f"the family is the serial numbers in {key}, and not {witness}"
        table.warn(f"{text}; confirm that, or pick the names, with --id-column.")
    return layout


def _check_short_header(table: Table) -> None:
    """Refuse a header that is one field short if it seems that the last column has no name, and not R's first."""
    if not table.has_short_header:
        return
    fault = "the rows have one field more than the header"
    for index, name in enumerate(table.names[1:], 1):
        is_number = names.is_pvalue(name) or names.is_other_number(name)
        has_numbers_for_names = names.is_identifier(name) and contents.holds_fractions(table, index)
        if has_numbers_for_names or (is_number and contents.holds_words(table, index)):
            cell = f"{shown(table.sampled(index)[0])} under {shown(name)}"
            raise table.error(f"{fault}. Read as row names, that puts {cell}. Give every column a name.")
    first = table.names[1]
    is_known = names.is_pvalue(first) or names.is_other_number(first) or names.is_result(first)
    if any(map(names.is_pvalue, table.names[2:])) and not is_known and contents.holds_fractions(table, 1):
        table.warn(f"{fault}, and the first was read as row names; check that.")


def _conditions(
    table: Table, options: TableOptions, sites: Sequence[SiteLayout]
) -> list[tuple[int, Condition]]:
    """Return each --keep with its column. Refuse one on a result, which would void the guarantee."""
    results = {index for site in sites for index in (site.pvalue, site.z, site.effect)}
    found = [(table.find(each.column, "--keep"), each) for each in map(Condition.parse, options.keep)]
    for index, condition in found:
        if index in results or names.is_result(table.names[index]):
            raise table.error(
                f"--keep '{condition}' chooses rows by a p-value, an effect or a test statistic, "
                "which voids the guarantee. Keep rows only by what is known before the test, such as TEST or INFO."
            )
    return found


def _test_column(
    everything: Search, taken: Sequence[int], conditions: list[tuple[int, Condition]]
) -> int | None:
    """Return PLINK's TEST column, which tells a variant's rows from those of the covariates, unless --keep does."""
    test = everything.without(*taken).named("test")
    if test is None or test in dict(conditions):
        return None
    is_genetic = everything.has(*names.CHROMOSOMES, "snp", "a1")
    return test if is_genetic or everything.table.names[test] == "TEST" else None


def _describe(table: Table, tool: ToolLayout, layout: Layout) -> None:
    """Note which column got each role."""
    roles = {
        "p-values": present(*(site.pvalue for site in layout.sites)),
        "two-sided p-values": present(*(site.z for site in layout.sites)),
        "sites": present(layout.site),
        "effects": present(*(site.effect for site in layout.sites)),
        "standard errors": present(*(site.error for site in layout.sites)),
        "sizes": present(*(site.size for site in layout.sites)),
        "effect alleles": present(layout.variants.effect),
        "other alleles": layout.variants.others,
    }
    parts = {role: f"; {role} from {table.labels(indices)}" for role, indices in roles.items() if indices}
    if layout.sites and (effect := layout.sites[0].effect) is not None:
        parts["effects"] += f", compared with {1 if names.is_ratio(table.names[effect]) else 0}"
    writer = f" (as {tool.name} writes)" if tool.effect else ""
    table.note(f"identifiers from {table.quoted(*layout.identifiers.key)}{''.join(parts.values())}{writer}.")


def _suggest_options(search: Search, layout: Layout) -> None:
    """Name the columns that were not read, and that an option would put to use."""
    table, options = search.table, search.options
    sites = search.named(*names.SITES) if layout.site is None else None
    if sites is not None and sites not in dict(layout.conditions):
        text = f"column {table.quoted(sites)} was not read; if it names the sites, use --site-column."
        if len(set(table.sampled(sites))) > 1 and not contents.holds_fractions(table, sites):
            table.warn(text)
    if options.is_either and options.n_column is None and search.has(*names.SIZES):
        table.note("it has sample sizes; sites are weighted only by --sample-sizes or --n-column.")
    if not options.need_effects and find_effect(search, []) is not None:
        remedy = "--direction either uses them, and usually finds more"
        table.note(f"the signs of the effects were not used; {remedy}.")
