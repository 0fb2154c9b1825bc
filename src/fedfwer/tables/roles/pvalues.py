"""Which columns hold p-values, by a known tool, by their names or else by their values."""

import re
from collections.abc import Sequence

from fedfwer.tables import names
from fedfwer.tables.containers.spelling import is_value
from fedfwer.tables.containers.table import Table
from fedfwer.tables.fit import Fit
from fedfwer.tables.remarks import option, shown
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.contents import Search, keys
from fedfwer.tables.roles.estimates import implied_z

_HAS_A_NUMBER = re.compile(r"[\W\d]*\d[.,]\d|\W*\.\d|\*+$|\d+ ?%$")
_OF_A_SITE = re.compile(r"p(val|value)?[_. ]\w", re.IGNORECASE)
"""A name like `p_2` or `p_T`, whose last word could also describe a test."""
_SHORT_STATISTICS = ("b", "d", "f", "r", "t", "z")


def named_pvalues(search: Search) -> list[int]:
    """Return the columns that a tool or their names mark as p-values, or as those of the one wanted site."""
    if (index := search.named(*keys(search.tool.pvalue))) is not None:
        return [index]
    table, candidates = search.table, _by_name(search)
    if not (own := own_columns(table, search.free, search.site)):
        return candidates
    # A site called B, SE or N must not be handed the coefficients, the standard errors or the sample sizes.
    is_other_number, others = names.is_other_number(table.names[own[0]]), search.without(own[0])
    if is_other_number or table.key(own[0]) in _SHORT_STATISTICS:
        has_errors = others.has(*names.ERRORS, "wald", "df")
        if has_errors or (contents.leaves_unit_range(table, own[0]) and _by_name(others)):
            return candidates
    rivals = [index for index in candidates if is_other_number or not names.is_qualified(table.names[index])]
    return sorted({*own, *(index for index in rivals if not _OF_A_SITE.fullmatch(table.names[index]))})


def own_columns(table: Table, among: Sequence[int], site: str | None) -> list[int]:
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


def check_named(search: Search, found: list[int]) -> None:
    """Refuse a choice between several columns, and doubt one whose name may be that of a site or of another test."""
    table, chosen = search.table, found[0]
    if len(found) > 1:
        wide = ", or repeat the flag if each is a site" if search.may_be_wide else ""
        fault = f"the columns {table.labels(found)} could each hold the p-values"
        raise table.error(f"{fault}; pick one with {option('p-column')}{wide}.")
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
    if statistic is not None:
        fits = [Fit(table.numbers(statistic).size(), implied_z(others, chosen, n_tails=n)) for n in (2, 1)]
        if all(fit.is_contradicted for fit in fits):
            row = int(fits[0].contradictions.argmax())
            pvalue, z = (table.numbers(index).value[row] for index in (chosen, statistic))
            raise table.error(
                f"column {name} has {pvalue:g} where {table.quoted(statistic)} is {z:g}, so it "
                f"belongs to another test. Pick the p-values from {table.labels()} with {option('p-column')}."
            )
    if others.where(contents.holds_fractions).free:
        fault = f"column {name} was taken for the p-values by a part of its name"
        table.warn(f"{fault}; confirm it with {option('p-column', table.label(chosen))}.")


def unnamed_pvalues(search: Search) -> list[int]:
    """Return the columns of numbers, for a table in which no name says which holds p-values."""
    table, site = search.table, search.site
    if table.names[0] in names.UNNAMED and contents.holds_digits(table, 0):  # These are row numbers.
        search = search.without(0)
    numeric = search.where(_is_numeric).free
    if not numeric or (len(numeric) > 1 and not search.may_be_wide):
        of_site = "" if site is None else f", nor one named like site {shown(site)},"
        fault = f"found no column of p-values{of_site} among {table.labels()}"
        remedy = f"pick it with {option('p-column')}"
        if search.options.weighted_by == "errors":
            remedy += (
                f". Inverse variance needs none, if you name the effects with {option('effect-column')} and their "
                f"errors with {option('se-column')}, or intervals with {option('interval-columns', 'LOW,HIGH')}"
            )
        raise table.error(f"{fault}; {remedy}.")
    for index in numeric:
        if doubt := _doubt(table, index):
            times = ", once for each site" if search.may_be_wide else ""
            raise table.error(
                f"column {table.quoted(index)} {doubt}, so it is not taken for p-values. Pick the p-values "
                f"from {table.labels()} with {option('p-column')}{times}."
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
