"""Giving the columns of a table their roles, one decision at a time."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fedfwer.study.family import Family
from fedfwer.support import limits
from fedfwer.tables import names
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import Condition, TableOptions
from fedfwer.tables.remarks import shown
from fedfwer.tables.roles import contents, estimates, pvalues
from fedfwer.tables.roles.estimates import SiteLayout
from fedfwer.tables.roles.identifiers import IdentifierColumns, check_one_column_of_names, choose_identifiers
from fedfwer.tables.roles.known import ToolLayout, recognise
from fedfwer.tables.roles.variants import VariantColumns, choose_variant_columns


class Wanted(NamedTuple):
    """Which sites to read from a table. A table of one site calls it `name`.

    With `is_only`, no other site is read. Only a table that `is_alone` in its study may be wide.
    """

    name: str
    is_only: bool = False
    is_alone: bool = False


@dataclass(frozen=True)
class Layout:
    """Indices of columns. A wide table has several `sites`, and a long one a `site` column."""

    identifiers: IdentifierColumns
    sites: tuple[SiteLayout, ...] = ()
    site: int | None = None
    test: int | None = None
    conditions: tuple[tuple[int, Condition], ...] = ()
    variants: VariantColumns = field(default_factory=VariantColumns)
    needs_spelling: bool = False
    """Whether every number must keep its text."""

    @property
    def keys(self) -> list[int]:
        """The columns that tell rows apart."""
        chosen = (self.site, self.test, *(index for index, _ in self.conditions))
        return list(dict.fromkeys([*self.identifiers.key, *(index for index in chosen if index is not None)]))

    @property
    def columns(self) -> list[int]:
        own = [index for site in self.sites for index in site.columns]
        return sorted({*self.keys, *self.identifiers.witness, *own, *self.variants.columns})


def choose_layout(table: Table, options: TableOptions, wanted: Wanted, family: Family | None) -> Layout:
    """Choose the columns."""
    alone, site = wanted.is_alone, wanted.name if wanted.is_only else None
    check_header_fits(table)
    tool = recognise(table)
    site_column = None if options.site_column is None else table.find(options.site_column, "--site-column")
    picked = _picked_sites(table, options, alone, site)
    taken = [index for each in picked for index in each.columns] + (
        [] if site_column is None else [site_column]
    )
    identifiers = choose_identifiers(table, tool, options, taken, family)
    taken += identifiers.key
    _check_each_once(table, taken)

    free = [index for index in range(len(table.names)) if index not in taken]
    may_be_wide, own = alone and site_column is None, site if site_column is None else None
    if picked[0].pvalue is None:
        picked = _found_sites(table, tool, options, free, picked[0].effect, may_be_wide, own)
    if len(picked) > 1:
        _check_wide(table, picked, may_be_wide)
    free = [index for index in free if all(index != each.pvalue for each in picked)]
    is_wide = len(picked) > 1 or _is_one_of_many(table, picked[0], own, free)
    sites = tuple(estimates.with_estimates(table, tool, options, free, each, is_wide) for each in picked)

    if options.n_column is not None and len(sites) > 1:
        _check_own_sizes(table, options.n_column, sites)

    variants = VariantColumns()
    if options.uses_effects:
        variants = choose_variant_columns(table, tool, options, [*free, *identifiers.key])
        if site is not None and family is not None:  # A site adds no places to the family.
            variants = variants._replace(place=())
    conditions = conditions_of(table, options, [index for each in sites for index in each[:3]])
    test = find_test(table, taken, conditions)
    layout = Layout(identifiers, sites, site_column, test, conditions, variants, options.rounded)
    _describe(table, tool, layout)
    _suggest_options(table, tool, options, layout, free)
    return layout


def choose_family_layout(table: Table, options: TableOptions) -> Layout:
    """Choose the columns of a table that states the family: its names, and its variants if the study uses them."""
    tool, everything = recognise(table), list(range(len(table.names)))
    identifiers = choose_identifiers(table, tool, options, [], None)
    if options.id_column is None:
        check_one_column_of_names(table, identifiers.key)
    variants = (
        choose_variant_columns(table, tool, options, everything) if options.uses_effects else VariantColumns()
    )
    conditions = conditions_of(table, options, [])
    layout = Layout(
        identifiers, (), None, find_test(table, list(identifiers.key), conditions), conditions, variants
    )
    table.note(f"took {table.labels()} for the header.")
    _describe(table, ToolLayout(), layout)
    if identifiers.witness and contents.counts_rows(table, identifiers.key[0]):
        key, witness = table.labels(identifiers.key), table.labels(identifiers.witness)
        text = f"the family is the serial numbers in {key}, and not {witness}"
        table.warn(f"{text}; confirm that, or pick the names, with --id-column.")
    return layout


def check_header_fits(table: Table) -> None:
    """A header that is one field short is R's, unless it is the last column that has no name."""
    if not table.has_short_header:
        return
    for index, name in enumerate(table.names[1:], 1):
        is_number = names.is_pvalue(name) or names.is_other_number(name)
        if (names.is_identifier(name) and contents.holds_fractions(table, index)) or (
            is_number and contents.holds_words(table, index)
        ):
            raise table.error(
                f"the rows have one field more than the header. Read as row names, that puts "
                f"{shown(table.sampled(index)[0])} under {shown(name)}. Give every column a name."
            )
    first = table.names[1]
    is_known = names.is_pvalue(first) or names.is_other_number(first) or names.is_result(first)
    if any(map(names.is_pvalue, table.names[2:])) and not is_known and contents.holds_fractions(table, 1):
        text = (
            "the rows have one field more than the header, and the first was read as row names; check that."
        )
        table.warn(text)


def _picked_sites(table: Table, options: TableOptions, alone: bool, site: str | None) -> list[SiteLayout]:
    """The columns that --p-column and --effect-column name. In a wide table the two go in the same order."""
    columns = contents.flagged(table, options.p_column, "--p-column", needs_all=alone or site is not None)
    effects = contents.flagged(table, options.effect_column, "--effect-column")
    if len(columns) <= 1:
        return [SiteLayout(pvalue=next(iter(columns), None), effect=effects[-1] if effects else None)]
    if effects and len(effects) != len(columns):
        raise table.error(
            f"--p-column picks {len(columns)} columns and --effect-column {len(effects)}; give an "
            "effect for each p-value, in the same order."
        )
    pairs = [
        SiteLayout(pvalue=each, effect=effects[at] if effects else None) for at, each in enumerate(columns)
    ]
    own = [] if site is None else pvalues.own_columns(table, columns, site)
    return [each for each in pairs if each.pvalue in own] or pairs


def _found_sites(
    table: Table,
    tool: ToolLayout,
    options: TableOptions,
    free: list[int],
    effect: int | None,
    may_be_wide: bool,
    site: str | None,
) -> list[SiteLayout]:
    """The p-values by name; or else statistics that give them; or else every column of numbers."""
    found = pvalues.named_pvalues(table, tool, free, site)
    if (
        len(found) > 1
        and may_be_wide
        and options.need_effects
        and _each_has_effects(table, tool, free, found)
    ):
        text = f"each of {table.labels(found)} was read as a site; they must be independent samples."
        table.warn(text)
    elif found and not (site and pvalues.own_columns(table, free, site) == found):
        pvalues.check_named(table, found, tool, free, may_be_wide)
    elif not found and (
        derived := estimates.statistics_in_place_of_pvalues(table, tool, options, free, effect)
    ):
        return [derived._replace(effect=derived.effect if effect is None else effect)]
    elif not found:
        found = pvalues.unnamed_pvalues(table, _without_estimates(table, tool, free), may_be_wide, site)
    return [SiteLayout(pvalue=index, effect=effect if len(found) == 1 else None) for index in found]


def _each_has_effects(table: Table, tool: ToolLayout, free: list[int], found: list[int]) -> bool:
    owners = [names.owner_of(table.names[index]) for index in found]
    return all(owner and estimates.find_effect(table, tool, free, owner) is not None for owner in owners)


def _without_estimates(table: Table, tool: ToolLayout, free: list[int]) -> list[int]:
    """Leave out columns such as `beta_A` and `se_A`, where `A` is a column too."""
    owners = {names.key(table.names[index]) for index in free}
    prefixes = (*names.EFFECTS, *names.ERRORS, *names.SIZES)
    of_a_site = {key for own in owners if own for each in prefixes for key in (each + own, own + each)}

    def is_estimate(name: str) -> bool:
        return len(names.words(name)) > 1 and names.key(name) in of_a_site

    return [index for index in free if not is_estimate(table.names[index])]


def _is_one_of_many(table: Table, chosen: SiteLayout, site: str | None, free: list[int]) -> bool:
    """Whether a site reads its own column of a wide table, where a lone column of effects may be another's."""
    if site is None or chosen.pvalue is None or not pvalues.own_columns(table, [chosen.pvalue], site):
        return False
    return sum(names.is_pvalue(table.names[index]) for index in free) > 0


def _check_each_once(table: Table, taken: list[int]) -> None:
    if len(set(taken)) < len(taken):
        twice = next(index for index in taken if taken.count(index) > 1)
        raise table.error(
            f"column {table.quoted(twice)} is given twice; --id-column, --p-column, "
            "--site-column and --effect-column each take a column of their own."
        )


def _check_wide(table: Table, sites: list[SiteLayout], may_be_wide: bool) -> None:
    columns = [each.pvalue for each in sites if each.pvalue is not None]
    if not may_be_wide:
        raise table.error(
            f"--p-column picks {table.labels(columns)}, but only one column of this table "
            "can be read. Repeat the flag only for one wide table given to analyze."
        )
    if len(columns) > limits.MAX_SITES:
        raise table.error(
            f"{len(columns):,} sites is above the limit of {limits.MAX_SITES:,} sites; "
            "pick fewer with --p-column."
        )
    labels = [table.label(index) for index in columns]
    for label in labels:
        if labels.count(label) > 1:
            table.find(label, "--p-column")


def _check_own_sizes(table: Table, name: str, sites: tuple[SiteLayout, ...]) -> None:
    for each in sites:
        if each.pvalue is not None and each.size in table.matches(name):
            raise table.error(
                f"the site in column {table.quoted(each.pvalue)} has no sizes of its own. "
                "In a wide table, --n-column N takes N_A for site A, and so on; or use --sample-sizes."
            )


def conditions_of(
    table: Table, options: TableOptions, results: list[int | None]
) -> tuple[tuple[int, Condition], ...]:
    """The column of each --keep. Rows that are chosen by their results would void the guarantee."""
    found = tuple((table.find(each.column, "--keep"), each) for each in options.conditions)
    for index, condition in found:
        if index in results or names.is_result(table.names[index]):
            raise table.error(
                f"--keep '{condition}' chooses rows by a p-value, an effect or a test statistic, "
                "which voids the guarantee. Keep rows only by what is known before the test, such as TEST or INFO."
            )
    return found


def find_test(table: Table, taken: list[int], conditions: tuple[tuple[int, Condition], ...]) -> int | None:
    """PLINK's `TEST` column, which tells a variant's rows from those of the covariates, unless --keep does."""
    everything = range(len(table.names))
    test = contents.named(table, [index for index in everything if index not in taken], ["test"])
    if test is None or test in [index for index, _ in conditions]:
        return None
    is_genetic = contents.named(table, everything, (*names.CHROMOSOMES, "snp", "a1")) is not None
    return test if is_genetic or table.names[test] == "TEST" else None


def _describe(table: Table, tool: ToolLayout, layout: Layout) -> None:
    def role(label: str, indices: list[int | None]) -> list[str]:
        found = [index for index in indices if index is not None]
        return [f"{label} from {table.labels(found)}"] * bool(found)

    parts = [f"identifiers from {shown(':'.join(map(table.label, layout.identifiers.key)))}"]
    parts += role("p-values", [each.pvalue for each in layout.sites])
    parts += role("two-sided p-values", [each.z for each in layout.sites])
    parts += role("sites", [layout.site])
    parts += role("effects", [each.effect for each in layout.sites])
    if layout.sites and (effect := layout.sites[0].effect) is not None:
        parts[-1] += f", compared with {int(names.is_ratio(table.names[effect]))}"
    parts += role("standard errors", [each.error for each in layout.sites])
    parts += role("sizes", [each.size for each in layout.sites])
    parts += role("effect alleles", [layout.variants.effect]) + role(
        "other alleles", [*layout.variants.others]
    )
    table.note("; ".join(parts) + (f" (as {tool.name} writes)." if tool.effect else "."))


def _suggest_options(
    table: Table, tool: ToolLayout, options: TableOptions, layout: Layout, free: list[int]
) -> None:
    """Name the columns that were not read, and that an option would put to use."""
    sites = contents.named(table, free, names.SITES) if layout.site is None else None
    is_unread = sites not in [None, *(index for index, _ in layout.conditions)]
    if (
        sites is not None
        and is_unread
        and len(set(table.sampled(sites))) > 1
        and not contents.holds_fractions(table, sites)
    ):
        text = f"column {table.quoted(sites)} was not read; if it names the sites, use --site-column."
        table.warn(text)
    if (
        options.is_either
        and options.n_column is None
        and contents.named(table, free, names.SIZES) is not None
    ):
        table.note("it has sample sizes; sites are weighted only by --sample-sizes or --n-column.")
    if not options.need_effects and estimates.find_effect(table, tool, free, []) is not None:
        text = "the signs of the effects were not used; --direction either uses them, and usually finds more."
        table.note(text)
