"""Guards that compare the sites once they are joined.

The guarantee needs independent sites, but a pooled result, a second tail, a limit or a copy counts one result twice.
It also needs the whole family, but a table may have only the rows that looked promising.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from statistics import NormalDist

import numpy as np

from fedfwer.study.pvalues import PValues
from fedfwer.support.arrays import Floats
from fedfwer.support.text import listing
from fedfwer.tables import names
from fedfwer.tables.evidence.record import Shape, SiteTable
from fedfwer.tables.remarks import shown

_POOLED = frozenset(
    {"combined", "pooled", "meta", "metaanalysis", "overall", "total", "all", "joint", "summary", "merged"}
    | {
        "fisher",
        "fishers",
        "stouffer",
        "stouffers",
        "average",
        "avg",
        "min",
        "minp",
        "max",
        "minimum",
        "maximum",
    }
    | {"fixed", "random", "aggregate", "aggregated", "grand", "mean", "sum"}
)
_BESIDE_POOLED = frozenset(
    {"p", "pval", "pvalue", "value", "s", "site", "sites", "cohorts", "centres", "centers", "labs", "studies"}
    | {
        "analysis",
        "effect",
        "effects",
        "method",
        "test",
        "result",
        "model",
        "data",
        "sample",
        "fe",
        "re",
        "comb",
    }
)
_TAILS = frozenset({"tailed", "sided", "tail", "tails", "onesided", "twosided", "onetailed", "twotailed"})
_PAIRS = (
    ("lower", "upper"),
    ("low", "high"),
    ("lo", "hi"),
    ("lcl", "ucl"),
    ("ll", "ul"),
    ("less", "greater"),
)
_BESIDE_PAIRS = frozenset({"p", "ci", "95", "limit", "bound", "conf", "cl", "pvalue", "pval", "value"})
_OTHER_TAILS: tuple[Callable[[float], float], ...] = (lambda p: 2 * min(p, 1 - p), lambda p: 1 - p)
_MOST_ROWS = 12
_MOST_SITES = 100
_REMEDY = (
    "If rows were chosen by their results, the guarantee does not hold: state the whole family with "
    "--family, or its size with --n-hypotheses, and use --missing conservative."
)
_CUTS = ((0.05, 5), (0.1, 8), (0.5, 30))
"""A cut, and how many p-values must all lie below it before a table looks filtered."""


def check_sites_differ(pvalues: Mapping[str, PValues], origins: dict[str, SiteTable]) -> None:
    """Refuse a site that repeats others, where the table said what the sites are. Otherwise warn."""
    found = _by_name(list(pvalues)) or _by_values(pvalues)
    if found is None:
        return
    site, fault, is_sure = found
    origin = origins[site]
    remedies: dict[Shape, str] = {
        "wide": "Pick the sites with --p-column, or `sites` in Python.",
        "long": f"Leave its rows out with --keep '{origin.site_column}!={site}', or rename it if it is a site.",
        None: "Leave it out if so.",
    }
    text = f"{shown(site)} {fault}. The guarantee needs independent sites. {remedies[origin.shape]}"
    if origin.shape and is_sure:
        raise origin.error(f"{text}")
    origin.warn(text)


def _by_name(sites: list[str]) -> tuple[str, str, bool] | None:
    if len(sites) < 2:
        return None
    words = {site: set(names.words(site)) for site in sites}
    for site, own in words.items():
        if own & _POOLED and own <= _POOLED | _BESIDE_POOLED:
            return site, "is named like a result that pools the other sites", True
    if len(tails := [site for site, own in words.items() if own & _TAILS]) > 1:
        return tails[1], f"and {shown(tails[0])} are named like two tails of one test", True
    cores = {
        "".join(own - _BESIDE_PAIRS): site for site, own in words.items() if len(own - _BESIDE_PAIRS) == 1
    }
    for first, second in _PAIRS:
        if first in cores and second in cores:
            return (
                cores[second],
                f"and {shown(cores[first])} are named like two limits or tails of one result",
                True,
            )
    return None


def _sample(pvalues: PValues) -> Floats:
    """The first rows and some from all over, since a site may lack a whole chromosome."""
    values = pvalues.values
    return np.concatenate([values[:1000], values[1000 :: 1 + len(values) // 2000]])


def _by_values(pvalues: Mapping[str, PValues]) -> tuple[str, str, bool] | None:
    """Whether a sample of one site's p-values is a known function of the others'."""
    sites = list(pvalues)
    if not 2 <= len(sites) <= _MOST_SITES:
        return None
    sample = np.array([_sample(each) for each in pvalues.values()]).T
    usable = sample[((sample > 1e-6) & (sample < 0.999)).all(axis=1)][: 5 * _MOST_ROWS]
    rows = list(dict.fromkeys(map(tuple, usable.tolist())))[:_MOST_ROWS]
    if len(rows) < 3:
        return None
    for own, other in permutations(range(len(sites)), 2):
        for tail in _OTHER_TAILS:
            if all(_is_near(row[own], tail(row[other]), len(rows)) for row in rows):
                return (
                    sites[own],
                    f"has the other tail, or both tails, of {shown(sites[other])}",
                    len(rows) >= 5,
                )
    pools = {"Fisher's combination": _fisher, "Stouffer's combination": _stouffer}
    pools |= {"the mean": lambda others: sum(others) / len(others)} if len(rows) >= 8 else {}
    for own in range(len(sites)) if len(sites) > 2 else ():
        for label, pool in pools.items():
            if _is_pooled(rows, own, pool):
                return sites[own], f"is {label} of the other sites", True
    return None


def _is_pooled(rows: Sequence[tuple[float, ...]], own: int, pool: Callable[[Sequence[float]], float]) -> bool:
    is_copy = any(
        all(row[own] == row[other] for row in rows) for other in range(len(rows[0])) if other != own
    )
    return not is_copy and all(
        _is_near(row[own], pool(row[:own] + row[own + 1 :]), len(rows)) for row in rows
    )


def _is_near(written: float, computed: float, n_rows: int) -> bool:
    """Equal but for rounding. More rows can allow for more of it, and still not agree by chance."""
    last_place = 6e-4 if round(written, 3) == written else 0.0
    return abs(written - computed) <= max(last_place, (0.05 if n_rows >= 10 else 0.005) * min(computed, 0.5))


def _fisher(pvalues: Sequence[float]) -> float:
    total = -sum(map(math.log, pvalues))
    return sum(math.exp(k * math.log(total) - total - math.lgamma(k + 1)) for k in range(len(pvalues)))


def _stouffer(pvalues: Sequence[float]) -> float:
    normal = NormalDist()
    return normal.cdf(sum(map(normal.inv_cdf, pvalues)) / math.sqrt(len(pvalues)))


def copy_warnings(pvalues: Mapping[str, PValues]) -> list[str]:
    """Warn of sites with the same p-values: one result that is counted twice."""
    warnings = []
    first_with: dict[bytes, str] = {}
    for site, each in pvalues.items():
        sample = _sample(each)
        other = first_with.setdefault(sample.tobytes(), site)
        is_varied = len(np.unique(sample[~np.isnan(sample)])) >= 10
        if other != site and is_varied and np.array_equal(each.values, pvalues[other].values, equal_nan=True):
            warnings.append(
                f"Sites {other!r} and {site!r} have the same p-values. The guarantee needs "
                "independent sites; leave out a copy."
            )
    return warnings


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
