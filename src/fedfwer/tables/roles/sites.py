"""A table's sites, each with the effects, standard errors and sizes that go with its p-values.

Each choice needs evidence: a flag, a known tool, a name, or the values.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from fedfwer.support import limits
from fedfwer.support.text import clean_name
from fedfwer.tables import names
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import option
from fedfwer.tables.roles import contents, estimates
from fedfwer.tables.roles.contents import Search, keys, present
from fedfwer.tables.roles.estimates import Estimate, choose_estimate, implied_z
from fedfwer.tables.roles.pvalues import check_named, named_pvalues, own_columns, unnamed_pvalues


class SiteLayout(NamedTuple):
    """One site's columns. Without `pvalue`, the p-values come from `z`, or else from the `estimate`.

    With `controls`, `size` has the cases. `name` is the site's own in a wide table, if the user gave it.
    """

    pvalue: int | None = None
    z: int | None = None
    estimate: Estimate = Estimate()
    size: int | None = None
    controls: int | None = None
    is_size_named: bool = False
    name: str = ""
    frequency: int | None = None

    @property
    def columns(self) -> tuple[int, ...]:
        estimates = self.estimate.effect, *self.estimate.errors, self.size, self.controls, self.frequency
        return present(self.pvalue, self.z, *estimates)


def picked_sites(
    table: Table, options: TableOptions, site: str | None, *, needs_all: bool
) -> list[SiteLayout]:
    """Return the columns that --p-column and --effect-column name. In a wide table the two go in the same order.

    Among several tables, each needs only one of the names, unless it `needs_all`.
    """

    def found_here(given: tuple[str, ...]) -> Sequence[str]:
        return [name for name in given if table.matches(name)] or given

    pvalue_names = options.p_column if needs_all else found_here(options.p_column)
    columns = [table.find(name, "--p-column") for name in pvalue_names]
    effects = [table.find(name, "--effect-column") for name in found_here(options.effect_column)]
    if len(columns) <= 1:
        return [
            SiteLayout(columns[0] if columns else None, estimate=Estimate(effects[-1] if effects else None))
        ]
    if effects and len(effects) != len(columns):
        raise table.error(
            f"--p-column picks {len(columns)} columns and --effect-column {len(effects)}; give an "
            "effect for each p-value, in the same order."
        )
    pairs = [
        SiteLayout(pvalue, estimate=Estimate(effect)) for pvalue, effect in zip_longest(columns, effects)
    ]
    own = own_columns(table, columns, site)
    return [each for each in pairs if each.pvalue in own] or pairs


def named_sites(table: Table, options: TableOptions) -> list[SiteLayout]:
    """Return the sites of a lone wide table, if two or more are given as --p-column SITE=NAME."""
    given = [value.partition("=") for value in options.p_column if "=" in value and not table.matches(value)]
    if len(given) < 2:
        return []
    return [SiteLayout(table.find(column, "--p-column"), name=clean_name(site)) for site, _, column in given]


def choose_sites(search: Search, picked: list[SiteLayout], for_all: TableOptions) -> tuple[SiteLayout, ...]:
    """Return every column of each site: those that the user `picked`, and the rest by the table's own evidence.

    The sites of a wide table each take their own options from those `for_all`.
    """
    table = search.table
    sites = _found_sites(search, picked[0].estimate.effect) if picked[0].pvalue is None else picked
    columns = present(*(site.pvalue for site in sites))
    if len(sites) > 1:
        _check_wide(search, columns)
    search = search.without(*columns)
    # Where a site reads its own column of a wide table, a lone column of effects may be another's.
    has_other_pvalues = any(names.is_pvalue(table.names[index]) for index in search.free)
    is_wide = len(sites) > 1 or (has_other_pvalues and bool(own_columns(table, columns, search.site)))
    if len(sites) == 1:
        return (_with_estimates(search, sites[0], is_wide=is_wide),)
    found = []
    for at, (column, site) in enumerate(zip(columns, sites, strict=True)):
        name = site.name or (
            names.site_name(table.label(column)) if for_all.uses_effects else table.label(column)
        )
        options = for_all.for_site(name, table.matches, table.log)
        if len(options.se_column) == len(sites):  # Like the effects, these go in the order of the sites.
            options = replace(options, se_column=(options.se_column[at],))
        if len(options.interval_columns) == len(sites):
            options = replace(options, interval_columns=(options.interval_columns[at],))
        if "effect_column" in options.own:
            site = site._replace(estimate=Estimate(table.picked(options.effect_column, "--effect-column")))
        found.append(_with_estimates(replace(search, options=options), site, is_wide=True))
    return tuple(found)


def _found_sites(search: Search, effect: int | None) -> list[SiteLayout]:
    """Return the p-values by name; or else statistics that give them; or else every column of numbers."""
    table, found = search.table, named_pvalues(search)
    owners = [names.owner_of(table.names[index]) for index in found]
    may_be_sites = len(found) > 1 and search.may_be_wide and search.options.need_effects
    if not found:
        if derived := _statistics_in_place_of_pvalues(search, effect):
            return [derived]
        found = unnamed_pvalues(_without_estimates(search))
    elif may_be_sites and all(owner and find_effect(search, owner) is not None for owner in owners):
        table.warn(f"each of {table.labels(found)} was read as a site; they must be independent samples.")
    elif not search.site or found != own_columns(table, search.free, search.site):
        check_named(search, found)
    return [SiteLayout(index, estimate=Estimate(effect if len(found) == 1 else None)) for index in found]


def _check_wide(search: Search, columns: Sequence[int]) -> None:
    table = search.table
    if not search.may_be_wide:
        raise table.error(
            f"--p-column picks {table.labels(columns)}, but only one column of this table "
            "can be read. Repeat the flag only for one wide table given to analyze."
        )
    if len(columns) > limits.MAX_SITES:
        fault = f"{len(columns):,} sites is above the limit of {limits.MAX_SITES:,} sites"
        raise table.error(f"{fault}; pick fewer with --p-column.")
    for label, count in Counter(map(table.label, columns)).items():
        if count > 1:
            table.find(label, "--p-column")


def _statistics_in_place_of_pvalues(search: Search, effect: int | None) -> SiteLayout | None:
    """Return a z score, or an effect with its error or interval, if the table has them. `effect` is the user's."""
    table, tool, free = search.table, search.tool, search.free
    if search.options.scale is not None or any(names.is_adjusted(table.names[index]) for index in free):
        return None
    first = _first_estimate(search, effect, lambda *wanted: _find(search, wanted, []))
    z = _find(search, [*names.Z_SCORES, "ez"], [])
    if z is not None and (first.errors or contents.leaves_unit_range(table, z)):
        return SiteLayout(z=z, estimate=Estimate(effect))
    if z is not None and len(free) == 1:  # A column Z between 0 and 1 may be a site's p-values.
        return None if table.key(z) == "z" else SiteLayout(z=z, estimate=Estimate(effect))
    estimate = choose_estimate(search, first, None, [])
    if estimate.effect is None or not estimate.errors or table.key(estimate.effect) in names.STATISTICS:
        return None
    is_alone = sum(names.is_effect(table.names[index]) for index in free) == 1
    if estimate.effect != first.effect and not (is_alone and estimate.low is not None):
        return None  # Without a test, only an interval can show that an unusual name is the effect's.
    effect_words = names.words(table.names[estimate.effect])
    if estimate.error not in (None, first.error) and not names.shares_words(
        table.label(*estimate.errors), effect_words
    ):
        return None
    if (
        estimate.is_ratio
        and estimate.error is not None
        and not (tool.error or "log" in table.key(estimate.error))
    ):
        raise table.error(
            f"it has no p-values, and {table.quoted(estimate.error)} may be the error of the ratio "
            f"{table.quoted(estimate.effect)} or of its logarithm. Add p-values, or name the error log_OR_SE."
        )
    if level := estimates.stated_level(table, estimate):
        raise table.error(
            f"{table.labels(estimate.errors)} are a {level} interval, and only a 95% one gives a standard error here. "
            "Give the standard errors, or 95% intervals."
        )
    if estimates.is_scale_open(search, estimate):
        ratio, linear = (option("effect-scale", scale) for scale in ("ratio", "linear"))
        raise table.error(
            f"it has no p-values, and nothing shows whether {table.quoted(estimate.effect)} holds ratios or "
            f"differences, since no interval reaches below 0. Say which with {ratio} or {linear}."
        )
    return SiteLayout(estimate=estimate)


def _first_estimate(search: Search, effect: int | None, find: Callable[..., int | None]) -> Estimate:
    """Return the estimate that the options name, and otherwise the columns that `find` gets for the usual names."""
    table, tool, options = search.table, search.tool, search.options
    if effect is None:
        effect = find(*keys(tool.effect), *names.EFFECTS)
    if options.interval_columns and (not options.se_column or options.own == ("interval_columns",)):
        ends = _picked_pair(table, options.interval_columns, "--interval-columns")
        if len(ends) != 2:
            raise table.error(
                "--interval-columns needs the two ends with a comma between them, as in lower,upper."
            )
        return Estimate(effect, low=ends[0], high=ends[1])
    if options.se_column:
        return Estimate(effect, table.picked(options.se_column, "--se-column"))
    return Estimate(effect, find(*keys(tool.error), *names.ERRORS))


def _picked_pair(table: Table, values: Sequence[str], flag: str) -> list[int]:
    """Return the column that an option names, or the two that it names with a comma between them."""
    for value in reversed(values):
        pair = [value] if table.matches(value) else value.split(",")
        if len(pair) <= 2 and all(map(table.matches, pair)):
            break
    return [table.find(name, flag) for name in pair[:2]]


def _with_estimates(search: Search, site: SiteLayout, *, is_wide: bool) -> SiteLayout:
    """Add the columns that the study needs. In a wide table each must carry the site's name, as `beta_A` does."""
    table, tool, options = search.table, search.tool, search.options
    owner = [] if site.pvalue is None else names.owner_of(table.names[site.pvalue])
    if site.pvalue is not None and table.key(site.pvalue) in keys(tool.pvalue):
        owner = []

    def find(*wanted: str) -> int | None:
        own = _find(search, wanted, owner)
        return _find(search, wanted, []) if own is None and not is_wide else own

    # The rivals of a site's columns in a wide table are its own alone.
    own = _columns_of(search, owner) if is_wide else search
    if site.pvalue is not None or site.z is not None:
        effect = site.estimate.effect
        if effect is None:
            kin = [at for at in own.free if names.shares_words(table.names[at], owner)]
            effect = _find(search, [*keys(tool.effect), *names.EFFECTS], owner) if owner else None
            effect = (
                next((at for at in kin if names.is_effect(table.names[at])), None)
                if effect is None
                else effect
            )
        site = _checked(own, site, _first_estimate(search, effect, find), owner)
    if options.need_effects and site.estimate.effect is None:  # A statistic has the sign of the effect.
        site = site._replace(estimate=Estimate(find(*names.STATISTICS)))
    if options.need_effects and site.estimate.effect is None and site.z is None:
        needs = "the weighted test needs" if options.weighted_by else "--direction needs"
        if is_wide:
            raise table.error(
                f"{needs} an effect for each p-value, which a wide table lacks unless it has columns like "
                "beta_A for site A. Repeat --effect-column in the order of the sites, or give a table for each site."
            )
        fault = f"found no column of effects among {table.labels()}; pick it with {option('effect-column')}."
        raise table.error(f"{needs} the sign of each effect, but {fault}")
    return _with_sizes(search, site, find, is_wide=is_wide)


def _columns_of(search: Search, owner: list[str]) -> Search:
    """Return the columns that carry a site's whole name, and not that of another site whose name contains it."""
    if not owner:
        return search.without(*search.free)
    carrying = {name: set(own) for name in search.table.names if set(owner) <= set(own := names.words(name))}
    owners = [set(names.owner_of(name)) for name in carrying if names.is_pvalue(name)]
    longer = [each for each in owners if each > set(owner)]
    own_names = {name for name, words in carrying.items() if not any(each <= words for each in longer)}
    return search.where(lambda table, at: table.names[at] in own_names)


def _checked(search: Search, site: SiteLayout, first: Estimate, owner: list[str]) -> SiteLayout:
    """Return the site with the estimate that belongs to its test, if the study uses one."""
    table, options, pvalue = search.table, search.options, site.pvalue
    if pvalue is None:
        estimate = choose_estimate(search, first, table.numbers(site.z).size(), owner)
        return site._replace(estimate=estimate) if options.uses_effects else site
    name, one_sided = table.quoted(pvalue), estimates.one_sided_reading(search, pvalue, first, owner)
    if options.need_effects and (one_sided or names.is_one_sided(table.names[pvalue])):
        fault = f"the p-values in {name} are one-sided, and --direction needs two-sided ones"
        if not (one_sided and estimates.is_walds(search, one_sided, implied_z(search, pvalue, n_tails=1))):
            raise table.error(f"{fault}. Give those, which are twice the smaller of p and 1 - p.")
        table.warn(f"{fault}, so those were computed from the estimates.")
        return site._replace(pvalue=None, estimate=one_sided)
    signs = np.sign(one_sided.sampled(table)[0].value) if one_sided else np.zeros(0)
    if (signs > 0).any() and (signs < 0).any() and not (table.numbers(pvalue).value > 0.5).any():
        table.warn(f"{name} has the smaller tail of each effect, which is no valid p-value; double them.")
    if not options.uses_effects:
        return site
    estimate = one_sided or choose_estimate(search, first, implied_z(search, pvalue), owner)
    return site._replace(estimate=one_sided or estimates.check_same_test(search, pvalue, estimate, owner))


def _with_sizes(
    search: Search, site: SiteLayout, find: Callable[..., int | None], *, is_wide: bool
) -> SiteLayout:
    """Add the sample sizes, or the numbers of cases and controls, if the user or the study asks for them."""
    table, options = search.table, search.options
    if options.n_column and is_wide and "n_column" not in options.own:
        columns = present(*(find(names.key(name)) for name in options.n_column[-1].split(",")[:2]))
        if not columns and search.site is None:
            table.find(options.n_column[-1], "--n-column")
            raise table.error(
                f"the site in column {table.quoted(*present(site.pvalue))} has no sizes of its own. "
                "In a wide table, --n-column N takes N_A for site A, and so on; or use --sample-sizes."
            )
        columns = columns or tuple(_picked_pair(table, options.n_column, "--n-column"))
    elif options.n_column:
        columns = tuple(_picked_pair(table, options.n_column, "--n-column"))
    elif options.need_estimates:
        both = present(find(*names.CASES), find(*names.CONTROLS))
        columns = present(find(*keys(search.tool.size), *names.SIZES)) or (both if len(both) == 2 else ())
    else:
        return site
    size, controls = (*columns, None, None)[:2]
    return site._replace(size=size, controls=controls, is_size_named=bool(options.n_column))


def find_effect(search: Search, owner: list[str]) -> int | None:
    return _find(search, [*keys(search.tool.effect), *names.EFFECTS], owner)


def _find(search: Search, wanted: Sequence[str], owner: list[str]) -> int | None:
    """Return the column of numbers with the first of these names, alone or joined to the words of the `owner`."""
    numeric = search.where(lambda table, index: not contents.holds_words(table, index))
    if own := "".join(owner):  # Whole words must match, or the site E would find the column SE.
        numeric = numeric.where(lambda table, index: set(owner) < set(names.words(table.names[index])))
    spellings = [each for key in wanted for each in (key + own, own + key)]
    found = numeric.where(contents.is_filled).named(*spellings)
    return numeric.named(*spellings) if found is None else found


def _without_estimates(search: Search) -> Search:
    """Leave out columns such as `beta_A` and `se_A`, where `A` is a column too."""
    owners = {search.table.key(index) for index in search.free}
    roles = (*names.EFFECTS, *names.ERRORS, *names.SIZES)
    keys = {key for own in owners if own for role in roles for key in (role + own, own + role)}
    return search.where(lambda table, at: table.key(at) not in keys or len(names.words(table.names[at])) < 2)
