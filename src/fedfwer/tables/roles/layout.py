"""Giving the columns of a table their roles, one decision at a time."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedfwer.study.family import Family
from fedfwer.support.text import inert
from fedfwer.tables import names
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import Condition, TableOptions
from fedfwer.tables.remarks import UNUSED_SIGNS, option, shown
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.conditions import checked_conditions
from fedfwer.tables.roles.contents import Search, ToolLayout, present, recognise
from fedfwer.tables.roles.identifiers import (
    IdentifierColumns,
    VariantColumns,
    check_one_column_of_names,
    choose_identifiers,
    choose_variant_columns,
    has_names_of,
)
from fedfwer.tables.roles.sites import SiteLayout, choose_sites, find_effect, named_sites, picked_sites

FAILURES = {"errcode": "^[A-Z][A-Z_]{4}", "converged": "(?i)^(false|f|0|no)$", "converge": "^0$"}
"""The columns in which tools say that a fit failed, and the cells that say so."""


class Wanted(NamedTuple):
    """Which sites to read from a table. A table of one site calls it `name`.

    With `is_only`, no other site is read. Only a table that `is_alone` in its study may be wide.
    """

    name: str
    is_only: bool = False
    is_alone: bool = False


class Layout(NamedTuple):
    """The index of the column that has each role. A wide table has several `sites`, and a long one a `site` column.

    `options` are this table's own. `test` is PLINK's TEST column, and `status` says whether each row's fit failed.
    """

    options: TableOptions
    identifiers: IdentifierColumns
    variants: VariantColumns
    conditions: list[tuple[int, Condition]]
    test: int | None
    sites: tuple[SiteLayout, ...] = ()
    site: int | None = None
    status: int | None = None

    @property
    def keys(self) -> list[int]:
        """The columns that tell rows apart."""
        filtered = (index for index, _ in self.conditions)
        return list(dict.fromkeys(present(*self.identifiers.key, self.site, self.test, *filtered)))

    @property
    def numbers(self) -> tuple[int, ...]:
        return tuple(index for site in self.sites for index in site.columns)

    @property
    def columns(self) -> list[int]:
        return sorted(
            {
                *self.keys,
                *self.identifiers.witness,
                *self.identifiers.own_names,
                *self.identifiers.tested,
                *self.numbers,
                *present(self.status),
                *self.variants.columns,
            }
        )


def choose_layout(table: Table, for_all: TableOptions, wanted: Wanted, family: Family | None) -> Layout:
    """Return the roles of the columns of a table of results. The user's choices come first, and take their columns."""
    _check_short_header(table)
    options = for_all.for_site(wanted.name, table.matches, table.log)
    everything = Search(table, recognise(table), options, list(range(len(table.names))))
    site_column = table.picked(options.site_column, "--site-column")
    only_site = wanted.name if wanted.is_only else None
    picked = named_sites(table, for_all) if wanted.is_alone else []
    picked = picked or picked_sites(table, options, only_site, needs_all=wanted.is_alone or wanted.is_only)
    taken = present(*(index for site in picked for index in site.columns), site_column)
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
    equalities = (each for each in map(Condition.parse, options.keep) if each.relation == "=")
    values = {table.find(each.column, "--keep"): each.value for each in equalities}
    values |= dict.fromkeys(present(site_column), only_site) if only_site else {}
    sites = choose_sites(replace(search, table=_with_rows_of(table, values)), picked, for_all)
    search = search.without(*(site.pvalue for site in sites))
    variants = choose_variant_columns(replace(search, free=[*search.free, *identifiers.key]))
    if wanted.is_only and family is not None and not _needs_places(table, options, family, identifiers):
        variants = variants._replace(locus=(), reference=())
    if (
        (options.need_effects or options.is_masked)
        and variants.effect is not None
        and variants.frequency is None
    ):
        is_wanted = options.sends_frequencies or (family is not None and "frequency" in family.variants)
        own = names.frequencies_of(table.names[variants.effect]) if is_wanted else ()
        variants = variants._replace(frequency=search.named(*names.FREQUENCIES, *own))
    if options.sends_frequencies and len(sites) == 1:  # The sites of a wide table would share one column.
        sites = (sites[0]._replace(frequency=variants.frequency),)
    conditions = checked_conditions(search, sites, present(*identifiers.key, site_column))
    test = _test_column(everything, taken, conditions)
    layout = Layout(
        options, identifiers, variants, conditions, test, sites, site_column, _status_column(search)
    )
    _describe(table, everything.tool, layout)
    _suggest_options(search, layout)
    return layout


def _needs_places(
    table: Table, options: TableOptions, family: Family, identifiers: IdentifierColumns
) -> bool:
    """Return whether a site's positions are worth reading. It adds none to the family, so they serve only to match."""
    if "position" not in family.variants:
        return False
    return bool(options.is_enrolled or options.weighted_by) or not has_names_of(
        family, table, identifiers.key
    )


def choose_family_layout(table: Table, options: TableOptions) -> Layout:
    """Choose the columns of a table that states the family: its names, and its variants if the study uses them."""
    search = Search(table, recognise(table), options, list(range(len(table.names))))
    identifiers = choose_identifiers(search, None)
    if not options.id_column:
        check_one_column_of_names(table, identifiers.key)
    variants, conditions = choose_variant_columns(search), checked_conditions(search, (), identifiers.key)
    layout = Layout(
        options, identifiers, variants, conditions, _test_column(search, identifiers.key, conditions)
    )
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


def _with_rows_of(table: Table, values: dict[int, str]) -> Table:
    """Return the table with the sampled numbers of only the rows that have these values, if any row has."""
    unwanted = frozenset(
        at for index, value in values.items() for at, cell in enumerate(table.cells(index)) if cell != value
    )
    return replace(table, unwanted=unwanted) if 0 < len(unwanted) < len(table.sample) else table


def _status_column(search: Search) -> int | None:
    """Return the column that says which fits failed. If it seems to say so of most, it has another convention."""
    if (index := search.named(*FAILURES)) is None:
        return None
    table = search.table
    n_failed = sum(bool(re.match(FAILURES[table.key(index)], cell)) for cell in table.sampled(index))
    return index if n_failed <= len(table.sample) / 2 or table.key(index) == "errcode" else None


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
        "effects": present(*(site.estimate.effect for site in layout.sites)),
        "standard errors": present(*(index for site in layout.sites for index in site.estimate.errors)),
        "sizes": present(*(index for site in layout.sites for index in (site.size, site.controls))),
        "frequencies": present(layout.variants.frequency),
        "effect alleles": present(layout.variants.effect),
        "other alleles": layout.variants.others,
    }
    parts = {role: f"; {role} from {table.labels(indices)}" for role, indices in roles.items() if indices}
    if layout.sites and (estimate := layout.sites[0].estimate).effect is not None:
        parts["effects"] += f", compared with {1 if estimate.is_ratio else 0}"
        if estimate.has_error_of_ratio:
            parts["standard errors"] += ", as those of the ratios"
    writer = f" (as {tool.name} writes)" if tool.effect else ""
    text = f"identifiers from {table.quoted(*layout.identifiers.key)}{''.join(parts.values())}{writer}."
    table.note(text, row=_as_understood(table, layout) if layout.sites else "")


def _as_understood(table: Table, layout: Layout) -> str:
    """Return the first whole row in words, such as "rs11: effect +0.19 (0.05) for A against G"."""
    site, variants = layout.sites[0], layout.variants
    effects, errors = (each.value for each in site.estimate.sampled(table))
    wanted = {at: each.value for at, each in layout.conditions if each.relation == "="}
    wanted |= dict.fromkeys(present(layout.test), "ADD")
    number = present(site.estimate.effect, site.pvalue, site.z)[0]
    for at, row in enumerate(table.sample):
        cells = dict(enumerate(row))
        values = table.numbers(number).value if site.estimate.effect is None else effects
        if np.isnan(values[at]) or any(cells.get(i) != each for i, each in wanted.items()):
            continue
        name = inert(":".join(cells.get(index, "") for index in layout.identifiers.key))[:60]
        if site.estimate.effect is None:
            return f"{name}: {table.label(number)} = {cells[number]}"
        text = f"{name}: effect {effects[at]:+.3g}" + ("" if np.isnan(errors[at]) else f" ({errors[at]:.3g})")
        alleles = dict.fromkeys(
            inert(cells.get(index, ""))[:20] for index in present(variants.effect, *variants.others)
        )
        text += f" for {' against '.join(list(alleles)[:2])}" if alleles else ""
        return f"{text}, the logarithm of {cells[number]}" if site.estimate.is_ratio else text
    return ""


def _suggest_options(search: Search, layout: Layout) -> None:
    """Name the columns that were not read, and that an option would put to use."""
    table, options = search.table, search.options
    sites = search.named(*names.SITES) if layout.site is None else None
    if sites is not None and sites not in dict(layout.conditions):
        remedy = f"if it names the sites, use {option('site-column', table.label(sites))}"
        text = f"column {table.quoted(sites)} was not read; {remedy}."
        if len(set(table.sampled(sites))) > 1 and not contents.holds_fractions(table, sites):
            table.warn(text)
    if options.is_either and not (options.n_column or options.weighted_by) and search.has(*names.SIZES):
        table.note("it has sample sizes; sites are weighted only by --sample-sizes or --n-column.")
    has_unused_signs = (
        not (options.need_effects or options.is_enrolling) and find_effect(search, []) is not None
    )
    table.log.unused_estimates.append(has_unused_signs and search.has(*names.ERRORS))
    if has_unused_signs:
        table.note(f"{UNUSED_SIGNS}; --direction either uses them, and usually finds more.")
