"""Signs that the tables list only the rows that looked promising, and not the whole family."""

from collections.abc import Mapping

import numpy as np

from fedfwer.study.pvalues import PValues
from fedfwer.support.text import listing

_REMEDY = (
    "If rows were chosen by their results, the guarantee does not hold: state the whole family with "
    "--family, or its size with --n-hypotheses, and use --missing conservative."
)
_CUTS = ((0.05, 5), (0.1, 8), (0.5, 30))
"""A cut, and how many p-values must all lie below it before a table looks filtered."""


def selection_warnings(pvalues: Mapping[str, PValues], n_rows: dict[str, int], n_listed: int) -> list[str]:
    """Warn when the union of the sites' rows may be less than the family that they tested."""
    warnings = []
    if short := [site for site, count in n_rows.items() if count < n_listed]:
        warnings.append(
            f"The sites' identifiers differ: the family is their union, {n_listed:,} hypotheses, of which "
            f"site {short[0]!r} lists {n_rows[short[0]]:,}. {_REMEDY}"
        )
    cuts = {site: cut for site, each in pvalues.items() if (cut := _cut(each)) is not None}
    if cuts:
        warnings.append(
            f"The rows look filtered: no p-value is above {max(cuts.values())} at site(s) "
            f"{listing(list(map(repr, cuts)), 5)}. {_REMEDY}"
        )
    elif _every_row_is_significant(pvalues, n_listed):
        warnings.append(f"The rows look filtered: each has a p-value of at most 0.05 at some site. {_REMEDY}")
    return warnings


def _cut(pvalues: PValues) -> float | None:
    largest = np.fmax.reduce(pvalues.values)
    for cut, least in _CUTS:
        if largest <= cut and np.count_nonzero(~np.isnan(pvalues.values)) >= least:
            return cut
    return None


def _every_row_is_significant(pvalues: Mapping[str, PValues], n_listed: int) -> bool:
    """Whether that is so, and would be rare by chance even if half of the hypotheses were false."""
    by_chance = 1 - 0.95 ** len(pvalues) / 2
    if by_chance**n_listed > 0.01:
        return False
    for n_rows in (1000, n_listed):
        significant = np.zeros(min(n_rows, n_listed), np.bool_)
        for each in pvalues.values():
            significant |= each.values[:n_rows] <= 0.05
        if not significant.all():
            return False
    return True
