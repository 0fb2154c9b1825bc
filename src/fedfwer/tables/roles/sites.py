"""Which columns hold each site's p-values, effects, standard errors and sizes.

Each choice needs evidence: a flag, a known tool, a name, or the values.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from fedfwer.support import limits
from fedfwer.tables import names
from fedfwer.tables.containers.spelling import is_value
from fedfwer.tables.containers.table import Table
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import shown
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.contents import Search, keys, present

_HAS_A_NUMBER = re.compile(r"[\W\d]*\d[.,]\d|\W*\.\d|\*+$|\d+ ?%$")
_OF_A_SITE = re.compile(r"p(val|value)?[_. ]\w", re.IGNORECASE)
"""A name like `p_2` or `p_T`, whose last word could also describe a test."""
_SHORT_STATISTICS = ("b", "d", "f", "r", "t", "z")


class SiteLayout(NamedTuple):
    """One site's columns. Without `pvalue`, the p-values come from `z`, or else from `effect` and `error`."""

    pvalue: int | None = None
    z: int | None = None
    effect: int | None = None
    error: int | None = None
    size: int | None = None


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
        return [SiteLayout(pvalue=columns[0] if columns else None, effect=effects[-1] if effects else None)]
    if effects and len(effects) != len(columns):
        raise table.error(
            f"--p-column picks {len(columns)} columns and --effect-column {len(effects)}; give an "
            "effect for each p-value, in the same order."
        )
    pairs = [SiteLayout(pvalue=pvalue, effect=effect) for pvalue, effect in zip_longest(columns, effects)]
    own = _own_columns(table, columns, site)
    return [each for each in pairs if each.pvalue in own] or pairs


def choose_sites(search: Search, picked: list[SiteLayout]) -> tuple[SiteLayout, ...]:
    """Return every column of each site: those that the user `picked`, and the rest by the table's own evidence."""
    table, n_column = search.table, search.options.n_column
    sites = _found_sites(search, picked[0].effect) if picked[0].pvalue is None else picked
    columns = present(*(site.pvalue for site in sites))
    if len(sites) > 1:
        _check_wide(search, columns)
    search = search.without(*columns)
    # Where a site reads its own column of a wide table, a lone column of effects may be another's.
    has_other_pvalues = any(names.is_pvalue(table.names[index]) for index in search.free)
    is_wide = len(sites) > 1 or (has_other_pvalues and bool(_own_columns(table, columns, search.site)))
    sites = [_with_estimates(search, site, is_wide=is_wide) for site in sites]
    if n_column is not None and len(sites) > 1:
        for column, site in zip(columns, sites, strict=True):
            if site.size in table.matches(n_column):
                raise table.error(
                    f"the site in column {table.quoted(column)} has no sizes of its own. "
                    "In a wide table, --n-column N takes N_A for site A, and so on; or use --sample-sizes."
                )
    return tuple(sites)


def _found_sites(search: Search, effect: int | None) -> list[SiteLayout]:
    """Return the p-values by name; or else statistics that give them; or else every column of numbers."""
    table, found = search.table, _named_pvalues(search)
    owners = [names.owner_of(table.names[index]) for index in found]
    may_be_sites = len(found) > 1 and search.may_be_wide and search.options.need_effects
    if not found:
        if derived := _statistics_in_place_of_pvalues(search, effect):
            return [derived]
        found = _unnamed_pvalues(_without_estimates(search))
    elif may_be_sites and all(owner and find_effect(search, owner) is not None for owner in owners):
        table.warn(f"each of {table.labels(found)} was read as a site; they must be independent samples.")
    elif not search.site or found != _own_columns(table, search.free, search.site):
        _check_named(search, found)
    return [SiteLayout(pvalue=index, effect=effect if len(found) == 1 else None) for index in found]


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


def _named_pvalues(search: Search) -> list[int]:
    """Return the columns that a tool or their names mark as p-values, or as those of the one wanted site."""
    if (index := search.named(*keys(search.tool.pvalue))) is not None:
        return [index]
    table, candidates = search.table, _by_name(search)
    if not (own := _own_columns(table, search.free, search.site)):
        return candidates
    # A site called B, SE or N must not be handed the coefficients, the standard errors or the sample sizes.
    is_other_number, others = names.is_other_number(table.names[own[0]]), search.without(own[0])
    if is_other_number or table.key(own[0]) in _SHORT_STATISTICS:
        has_errors = others.has(*names.ERRORS, "wald", "df")
        if has_errors or (contents.leaves_unit_range(table, own[0]) and _by_name(others)):
            return candidates
    rivals = [index for index in candidates if is_other_number or not names.is_qualified(table.names[index])]
    return sorted({*own, *(index for index in rivals if not _OF_A_SITE.fullmatch(table.names[index]))})


def _own_columns(table: Table, among: Sequence[int], site: str | None) -> list[int]:
    """Return the columns named `site`, or else those named like `p_site`."""
    if site is None:
        return []
    own = [index for index in table.matches(site) if index in among]
    return own or [index for index in among if names.is_pvalue_of(table.names[index], site)]


def _by_name(search: Search) -> list[int]:
    """Return the columns named like p-values. Unless one has a bare name, add those named like SPSS's `Sig.`."""
    table = search.table
    found = [index for index in search.free if names.is_pvalue(table.names[index])]
    found = [index for index in found if not names.may_be_adjusted(table.names[index])] or found
    if any(not names.is_qualified(table.names[index]) for index in found):
        return found
    others = [index for index in search.free if names.is_pvalue_by_another_word(table.names[index])]
    return sorted({*found, *(index for index in others if contents.could_hold_pvalues(table, index))})


def _check_named(search: Search, found: list[int]) -> None:
    """Refuse a choice between several columns, and doubt one whose name may be that of a site or of another test."""
    table, chosen = search.table, found[0]
    if len(found) > 1:
        wide = ", or repeat the flag if each is a site" if search.may_be_wide else ""
        fault = f"the columns {table.labels(found)} could each hold the p-values"
        raise table.error(f"{fault}; pick one with --p-column{wide}.")
    if table.key(chosen) in keys(search.tool.pvalue):
        return
    others = search.without(chosen)
    # One of the sites of a wide table may be called P, or a combined p-value may stand beside them.
    may_be_sites = search.may_be_wide and not others.has(*names.EFFECTS, *names.CHROMOSOMES, *names.ERRORS)
    if may_be_sites and (unread := others.where(_may_be_a_site).free):
        table.warn(
            f"only {table.quoted(chosen)} was read as p-values, and not {table.labels(unread)}; "
            "if the columns are sites, name each with --p-column."
        )
    if names.is_qualified(table.names[chosen]) and not names.may_be_adjusted(table.names[chosen]):
        _doubt_other_test(others, chosen)


def _may_be_a_site(table: Table, index: int) -> bool:
    is_explained = names.is_other_number(table.names[index]) or names.may_be_adjusted(table.names[index])
    return not is_explained and contents.could_hold_pvalues(table, index)


def _doubt_other_test(others: Search, chosen: int) -> None:
    """Warn that a column such as `Levene p` may be another test's. Refuse it if a statistic beside it shows that."""
    table, statistic = others.table, others.named(*names.STATISTICS)
    name = table.quoted(chosen)
    if statistic is not None and names.scale_of(table.names[chosen]) == "p":
        pairs = [(_number_at(row, statistic), _number_at(row, chosen)) for row in table.sample]
        pairs = [pair for pair in pairs if not math.isnan(sum(pair))]
        misfits = [(z, p) for z, p in pairs if not _could_follow(z, p)]
        if len(misfits) > len(pairs) / 10:
            raise table.error(
                f"column {name} has {misfits[0][1]:g} where {table.quoted(statistic)} is {misfits[0][0]:g}, so it "
                f"belongs to another test. Pick the p-values from {table.labels()} with --p-column."
            )
    if others.where(contents.holds_fractions).free:
        fault = f"column {name} was taken for the p-values by a part of its name"
        table.warn(f"{fault}; confirm it with --p-column.")


def _number_at(row: list[str], index: int) -> float:
    try:
        return float(row[index].replace(",", "."))
    except (ValueError, IndexError):
        return math.nan


def _could_follow(statistic: float, pvalue: float) -> bool:
    """Return whether the p-value is near one tail of the statistic, or both, allowing for few degrees of freedom."""
    tail = math.erfc(abs(statistic) / math.sqrt(2)) / 2
    return any(-0.02 < pvalue - each < 0.1 for each in (tail, 2 * tail)) or -0.1 < pvalue - (1 - tail) < 0.02


def _unnamed_pvalues(search: Search) -> list[int]:
    """Return the columns of numbers, for a table in which no name says which holds p-values."""
    table, site = search.table, search.site
    if table.names[0] in names.UNNAMED and contents.holds_digits(table, 0):  # These are row numbers.
        search = search.without(0)
    numeric = search.where(_is_numeric).free
    if not numeric or (len(numeric) > 1 and not search.may_be_wide):
        of_site = "" if site is None else f", nor one named like site {shown(site)},"
        fault = f"found no column of p-values{of_site} among {table.labels()}"
        raise table.error(f"{fault}; pick it with --p-column.")
    for index in numeric:
        if doubt := _doubt(table, index):
            times = ", once for each site" if search.may_be_wide else ""
            raise table.error(
                f"column {table.quoted(index)} {doubt}, so it is not taken for p-values. Pick the p-values "
                f"from {table.labels()} with --p-column{times}."
            )
    text = [index for index in search.free if index not in numeric and table.sampled(index)]
    if text and search.may_be_wide:
        table.warn(f"left out the column(s) of text {table.labels(text)}.")
    if site is not None:
        fault = f"no column is named like site {shown(site)}, so {table.labels(numeric)} was read"
        table.warn(f"{fault} as its p-values; confirm that with --p-column.")
    return numeric


def _is_numeric(table: Table, index: int) -> bool:
    """Return whether a column has numbers. A named empty one counts, as it may be a site with nothing but gaps."""
    cells = table.sampled(index)
    if not cells:
        return bool(table.names[index])
    has_number = any(is_value(cell) or _HAS_A_NUMBER.match(cell) for cell in cells)
    return has_number and not contents.holds_words(table, index)


def _doubt(table: Table, index: int) -> str | None:
    """Return why a column of numbers may not be p-values, or None."""
    name, cells, written = table.names[index], table.sampled(index), contents.written(table, index)
    if not name:
        return "has no name"
    if names.is_adjusted(name):
        return "is named like p-values that were already adjusted"
    if names.is_other_number(name):
        return "is named like another kind of number"
    if len(cells) > 1 and set(cells) <= {"0", "1"} and "0" in cells:
        return "holds only 0 and 1"
    if len(written) > 1 and all(re.fullmatch(r"[1-9]\d+(\.0)?", cell) for cell in written):
        return f"holds only whole numbers such as {shown(written[0])}, as a sample size does"
    return None


def _statistics_in_place_of_pvalues(search: Search, effect: int | None) -> SiteLayout | None:
    """Return a z score, or an effect with its standard error, if the table has them. `effect` is the user's choice."""
    table, tool, free = search.table, search.tool, search.free
    if search.options.scale is not None or any(names.is_adjusted(table.names[index]) for index in free):
        return None
    found = find_effect(search, []) if effect is None else effect
    error = _find(search, [*keys(tool.error), *names.ERRORS], [])
    z = _find(search, [*names.Z_SCORES, "ez"], [])
    if z is not None and (error is not None or contents.leaves_unit_range(table, z)):
        return SiteLayout(z=z, effect=effect)
    if z is not None and len(free) == 1:  # A column Z between 0 and 1 may be a site's p-values.
        return None if table.key(z) == "z" else SiteLayout(z=z, effect=effect)
    if found is None or error is None or table.key(found) in names.STATISTICS:
        return None
    if names.is_ratio(table.names[found]) and not tool.error and "log" not in table.key(error):
        raise table.error(
            f"it has no p-values, and {table.quoted(error)} may be the error of the ratio "
            f"{table.quoted(found)} or of its logarithm. Add p-values, or name the error log_OR_SE."
        )
    return SiteLayout(effect=found, error=error)


def _with_estimates(search: Search, site: SiteLayout, *, is_wide: bool) -> SiteLayout:
    """Add the columns that the study needs. In a wide table each must carry the site's name, as `beta_A` does."""
    table, tool, options = search.table, search.tool, search.options
    owner = [] if site.pvalue is None else names.owner_of(table.names[site.pvalue])

    def find(*wanted: str) -> int | None:
        own = _find(search, wanted, owner)
        return _find(search, wanted, []) if own is None and not is_wide else own

    if options.uses_effects and site.effect is None:
        statistics = names.STATISTICS if options.need_effects else ()  # They have the signs of the effects.
        site = site._replace(effect=find(*keys(tool.effect), *names.EFFECTS, *statistics))
    if options.need_effects and site.effect is None and site.z is None:
        if is_wide:
            raise table.error(
                "--direction needs an effect for each p-value, which a wide table lacks unless it has columns like "
                "beta_A for site A. Repeat --effect-column in the order of the sites, or give a table for each site."
            )
        fault = f"found no column of effects among {table.labels()}; pick it with --effect-column."
        raise table.error(f"--direction needs the sign of each effect, but {fault}")
    has_estimate = site.effect is not None and table.key(site.effect) not in names.STATISTICS
    if options.need_estimates and has_estimate and site.error is None:
        site = site._replace(error=find(*keys(tool.error), *names.ERRORS))
    if options.n_column is not None:
        own = find(names.key(options.n_column)) if is_wide else None
        return site._replace(size=table.find(options.n_column, "--n-column") if own is None else own)
    return site._replace(size=find(*keys(tool.size), *names.SIZES)) if options.need_estimates else site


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
