"""Which columns hold the p-values. Each step needs evidence: a flag, a known tool, a name, or the values."""

import math
import re

from fedfwer.tables import names
from fedfwer.tables.containers.spelling import is_value
from fedfwer.tables.containers.table import Table
from fedfwer.tables.remarks import shown
from fedfwer.tables.roles import contents
from fedfwer.tables.roles.known import ToolLayout, keys

_HAS_A_NUMBER = re.compile(r"[\W\d]*\d[.,]\d|\W*\.\d|\*+$|\d+ ?%$")
_SHORT_STATISTICS = ("b", "d", "f", "r", "t", "z")


def named_pvalues(table: Table, tool: ToolLayout, free: list[int], site: str | None) -> list[int]:
    """The columns that a tool or their names mark as p-values. `site` is the one site that is wanted."""
    if (index := contents.named(table, free, keys(tool.pvalue))) is not None:
        return [index]
    candidates = _by_name(table, free)
    own = [] if site is None else own_columns(table, free, site)
    if not own:
        return candidates
    name = table.names[own[0]]
    # A site called B, SE or N must not be handed the coefficients, the standard errors or the sample sizes.
    is_statistic = names.is_other_number(name) or names.key(name) in _SHORT_STATISTICS
    if is_statistic and _has_statistics(table, free, own[0]):
        return candidates
    rivals = [i for i in candidates if names.is_other_number(name) or not names.is_qualified(table.names[i])]
    return sorted({*own, *(index for index in rivals if not _is_a_sites(table, index))})


def own_columns(table: Table, among: list[int], site: str) -> list[int]:
    """The columns named `site`, or else those named like `p_site`."""
    own = [index for index in table.matches(site) if index in among]
    return own or [index for index in among if names.is_pvalue_of(table.names[index], site)]


def _is_a_sites(table: Table, index: int) -> bool:
    """Whether the name is like `p_2` or `p_T`, whose last word could also describe a test."""
    return re.fullmatch(r"p(val|value)?[_. ]\w", table.names[index], re.IGNORECASE) is not None


def _by_name(table: Table, free: list[int]) -> list[int]:
    found = [index for index in free if names.is_pvalue(table.names[index])]
    found = [index for index in found if not names.may_be_adjusted(table.names[index])] or found
    if any(not names.is_qualified(table.names[index]) for index in found):
        return found
    others = [index for index in free if names.is_pvalue_by_another_word(table.names[index])]
    return sorted({*found, *(index for index in others if contents.could_hold_pvalues(table, index))})


def _has_statistics(table: Table, free: list[int], own: int) -> bool:
    """Whether this is one site's table of results, and not a wide one."""
    others = [index for index in free if index != own]
    has_errors = contents.named(table, others, (*names.ERRORS, "wald", "df")) is not None
    return has_errors or (contents.leaves_unit_range(table, own) and bool(_by_name(table, others)))


def check_named(table: Table, found: list[int], tool: ToolLayout, free: list[int], may_be_wide: bool) -> None:
    """Refuse a choice between several columns, and doubt one whose name may be that of another test."""
    if len(found) > 1:
        wide = ", or repeat the flag if each is a site" if may_be_wide else ""
        raise table.error(
            f"the columns {table.labels(found)} could each hold the p-values; pick one with --p-column{wide}."
        )
    (chosen,) = found
    if names.key(table.names[chosen]) in keys(tool.pvalue):
        return
    others = [index for index in free if index != chosen]
    if may_be_wide:
        _warn_of_other_sites(table, chosen, others)
    if names.is_qualified(table.names[chosen]) and not names.may_be_adjusted(table.names[chosen]):
        _doubt_other_test(table, chosen, others)


def _warn_of_other_sites(table: Table, chosen: int, others: list[int]) -> None:
    """One of the sites of a wide table may be called P, or a combined p-value may stand beside them."""
    if contents.named(table, others, (*names.EFFECTS, *names.CHROMOSOMES, *names.ERRORS)) is not None:
        return
    unread = [
        i for i in others if contents.could_hold_pvalues(table, i) and not _is_explained(table.names[i])
    ]
    if unread:
        table.warn(
            f"only {table.quoted(chosen)} was read as p-values, and not {table.labels(unread)}; "
            "if the columns are sites, name each with --p-column."
        )


def _is_explained(name: str) -> bool:
    return names.is_other_number(name) or names.may_be_adjusted(name)


def _doubt_other_test(table: Table, chosen: int, others: list[int]) -> None:
    """`Levene p` is a p-value, but not that of the table's test. A statistic beside it can show that."""
    name = table.quoted(chosen)
    statistic = contents.named(table, others, names.STATISTICS)
    if statistic is not None and names.scale_of(table.names[chosen]) == "p":
        pairs = [
            (contents.number_at(row, statistic), contents.number_at(row, chosen)) for row in table.sample
        ]
        pairs = [pair for pair in pairs if not math.isnan(sum(pair))]
        misfits = [(z, p) for z, p in pairs if not _could_follow(z, p)]
        if len(misfits) > len(pairs) / 10:
            raise table.error(
                f"column {name} has {misfits[0][1]:g} where {table.quoted(statistic)} is "
                f"{misfits[0][0]:g}, so it belongs to another test. Pick the p-values from {table.labels()} with "
                "--p-column."
            )
    if any(contents.holds_fractions(table, index) for index in others):
        text = f"column {name} was taken for the p-values by a part of its name; confirm it with --p-column."
        table.warn(text)


def _could_follow(statistic: float, pvalue: float) -> bool:
    """Whether the p-value is near one tail of the statistic, or both, allowing for few degrees of freedom."""
    tail = math.erfc(abs(statistic) / math.sqrt(2)) / 2
    return any(-0.02 < pvalue - each < 0.1 for each in (tail, 2 * tail)) or -0.1 < pvalue - (1 - tail) < 0.02


def unnamed_pvalues(table: Table, free: list[int], may_be_wide: bool, site: str | None) -> list[int]:
    """The columns of numbers, when no name says which holds p-values."""
    columns = [index for index in free if not _is_row_numbers(table, index)]
    numeric = [index for index in columns if _is_numeric(table, index)]
    if not numeric or (len(numeric) > 1 and not may_be_wide):
        of_site = "" if site is None else f", nor one named like site {shown(site)},"
        raise table.error(
            f"found no column of p-values{of_site} among {table.labels()}; pick it with --p-column."
        )
    for index in numeric:
        if doubt := _doubt(table, index):
            raise table.error(
                f"column {table.quoted(index)} {doubt}, so it is not taken for "
                f"p-values. Pick the p-values from {table.labels()} with --p-column"
                f"{', once for each site' if may_be_wide else ''}."
            )
    text = [index for index in columns if index not in numeric and table.sampled(index)]
    if text and may_be_wide:
        table.warn(f"left out the column(s) of text {table.labels(text)}.")
    if site is not None:
        table.warn(
            f"no column is named like site {shown(site)}, so {table.labels(numeric)} was read as its "
            "p-values; confirm that with --p-column."
        )
    return numeric


def _is_row_numbers(table: Table, index: int) -> bool:
    return index == 0 and table.names[0] in names.UNNAMED and contents.holds_digits(table, 0)


def _is_numeric(table: Table, index: int) -> bool:
    """A named column that is empty counts, since it may be a site with nothing but gaps."""
    cells = table.sampled(index)
    if not cells:
        return bool(table.names[index])
    has_number = any(is_value(cell) or _HAS_A_NUMBER.match(cell) for cell in cells)
    return has_number and not contents.holds_words(table, index)


def _doubt(table: Table, index: int) -> str | None:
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
