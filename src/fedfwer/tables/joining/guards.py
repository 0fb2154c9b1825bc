"""Guards that compare the sites once they are joined.

The guarantee needs independent sites, but a pooled result, a second tail, a limit or a copy counts one result twice.
It also needs the whole family, but a table may have only the rows that looked promising.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import permutations, product
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fedfwer.study.pvalues import PValues
from fedfwer.support.arrays import Floats
from fedfwer.support.text import Note, listing
from fedfwer.tables import names
from fedfwer.tables.evidence.record import Shape, SiteTable
from fedfwer.tables.remarks import shown

_POOLED = frozenset(
    {"combined", "pooled", "meta", "metaanalysis", "overall", "total", "all", "joint", "summary", "merged"}
    | {"fisher", "fishers", "stouffer", "stouffers", "fixed", "random", "aggregate", "aggregated"}
    | {"average", "avg", "min", "minp", "max", "minimum", "maximum", "grand", "mean", "sum"}
)
_BESIDE_POOLED = frozenset(
    {"p", "pval", "pvalue", "value", "s", "site", "sites", "cohorts", "centres", "centers", "labs", "studies"}
    | {"analysis", "effect", "effects", "method", "test", "result", "model", "data", "sample"}
    | {"fe", "re", "comb"}
)
_TAILS = frozenset({"tailed", "sided", "tail", "tails", "onesided", "twosided", "onetailed", "twotailed"})
_PAIRS = {"lower": "upper", "low": "high", "lo": "hi", "lcl": "ucl", "ll": "ul", "less": "greater"}
_BESIDE_PAIRS = frozenset({"p", "ci", "95", "limit", "bound", "conf", "cl", "pvalue", "pval", "value"})
_OTHER_TAILS: tuple[Callable[[float], float], ...] = (lambda p: 2 * min(p, 1 - p), lambda p: 1 - p)
_MOST_ROWS = 12
_MOST_SITES = 100
_MOSTLY = 0.75
"""If every site lists this share of the family, the differences are those that real tables usually have."""
_NO_CHANCE = 1e-6
_REMEDY = (
    "If rows were chosen by their results, the guarantee does not hold: state the whole family with "
    "--family, or its size with --n-hypotheses, and use --missing conservative. A weighted test needs every row."
)
_CUTS = ((0.05, 5), (0.1, 8), (0.5, 30))
"""A cut, and how many p-values must all lie below it before a table looks filtered."""


class _Repeat(NamedTuple):
    site: str
    fault: str
    is_sure: bool = True


def check_sites_differ(pvalues: Mapping[str, PValues], origins: dict[str, SiteTable]) -> None:
    """Refuse a site that repeats others, where the table said what the sites are. Otherwise warn."""
    repeat = _by_name(list(pvalues)) or _by_values(pvalues)
    if repeat is None:
        return
    site, origin = repeat.site, origins[repeat.site]
    remedies: dict[Shape, str] = {
        "wide": "Pick the sites with --p-column, or `sites` in Python.",
        "long": f"Leave its rows out with --keep '{origin.site_column}!={site}', or rename it if it is a site.",
        None: "Leave it out if so.",
    }
    text = f"{shown(site)} {repeat.fault}. The guarantee needs independent sites. {remedies[origin.shape]}"
    if origin.shape and repeat.is_sure:
        raise origin.error(text)
    origin.warn(text)


def _by_name(sites: list[str]) -> _Repeat | None:
    """Return a site that is named like a pool of the others, or like another tail or limit of one."""
    if len(sites) < 2:
        return None
    words = {site: set(names.words(site)) for site in sites}
    for site, own in words.items():
        if own & _POOLED and own <= _POOLED | _BESIDE_POOLED:
            return _Repeat(site, "is named like a result that pools the other sites")
    if len(tails := [site for site, own in words.items() if own & _TAILS]) > 1:
        return _Repeat(tails[1], f"and {shown(tails[0])} are named like two tails of one test")
    cores = {core.pop(): site for site, own in words.items() if len(core := own - _BESIDE_PAIRS) == 1}
    for first, second in _PAIRS.items():
        if first in cores and second in cores:
            fault = f"and {shown(cores[first])} are named like two limits or tails of one result"
            return _Repeat(cores[second], fault)
    return None


def _sample(pvalues: PValues) -> Floats:
    """Return the first rows and some from all over, since a site may lack a whole chromosome."""
    values = pvalues.values
    return np.concatenate([values[:1000], values[1000 :: 1 + len(values) // 2000]])


def _by_values(pvalues: Mapping[str, PValues]) -> _Repeat | None:
    """Return a site whose p-values, in a sample of rows, are a known function of the others'."""
    sites = list(pvalues)
    if not 2 <= len(sites) <= _MOST_SITES:
        return None
    sample = np.array([_sample(each) for each in pvalues.values()]).T
    usable = sample[((sample > 1e-6) & (sample < 0.999)).all(axis=1)][: 5 * _MOST_ROWS]
    rows = list(dict.fromkeys(map(tuple, usable.tolist())))[:_MOST_ROWS]
    if len(rows) < 3:
        return None
    for (own, other), tail in product(permutations(range(len(sites)), 2), _OTHER_TAILS):
        if all(_is_near(row[own], tail(row[other]), len(rows)) for row in rows):
            tails = f"the other tail, or both tails, of {shown(sites[other])}"
            chance = math.prod(_chance_of_match(row[own], tail(row[other])) for row in rows)
            is_sure = len(rows) >= 5 and chance < _NO_CHANCE and _mostly_agree(sample[:, [own, other]], tail)
            return _Repeat(sites[own], f"{'has' if is_sure else 'seems to have'} {tails}", is_sure)
    pools = {"Fisher's combination": _fisher, "Stouffer's combination": _stouffer}
    if len(rows) >= 8:
        pools["the mean"] = lambda pvalues: sum(pvalues) / len(pvalues)
    for own, label in product(range(len(sites)), pools):
        if len(sites) > 2 and _is_pooled(rows, own, pools[label]):
            return _Repeat(sites[own], f"is {label} of the other sites")
    return None


def _is_pooled(rows: Sequence[tuple[float, ...]], own: int, pool: Callable[[Sequence[float]], float]) -> bool:
    columns = list(zip(*rows, strict=True))
    pooled = (_is_near(row[own], pool(row[:own] + row[own + 1 :]), len(rows)) for row in rows)
    return columns.count(columns[own]) == 1 and all(pooled)


def _is_near(written: float, computed: float, n_rows: int) -> bool:
    """Return whether they are equal but for rounding. More rows allow for more of it, and still rule out chance."""
    last_place = 6e-4 if round(written, 3) == written else 0.0
    return abs(written - computed) <= max(last_place, (0.05 if n_rows >= 10 else 0.005) * min(computed, 0.5))


def _chance_of_match(written: float, computed: float) -> float:
    """Return roughly how often an unrelated p-value of this size, with as few digits, would come as near."""
    last_place = next((10.0**-places for places in range(1, 9) if round(written, places) == written), 0.0)
    return min(max(last_place, 2 * abs(written - computed)) / min(written, 1 - written), 1.0)


def _mostly_agree(pairs: Floats, tail: Callable[[float], float]) -> bool:
    """Return whether the first of each pair is about that tail of the second, also where either is near 0 or 1."""
    known = np.maximum(pairs[~np.isnan(pairs).any(axis=1)], 0).tolist()
    return sum(abs(own - tail(other)) < 0.03 for own, other in known) >= 0.9 * len(known)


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
        fewest = min(short, key=n_rows.__getitem__)
        may_be_chosen = n_rows[fewest] < _MOSTLY * n_listed
        site = fewest if may_be_chosen else short[0]
        text = (
            f"The sites' identifiers differ: the family is their union, {n_listed:,} hypotheses, of which "
            f"site {site!r} lists {n_rows[site]:,}."
        )
        warnings.append(
            f"{text} {_REMEDY}"
            if may_be_chosen
            else Note(f"{text} The guarantee needs that no row was chosen by its result.")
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
    """Return the lowest of the usual cuts that all of these p-values pass, if they are many enough to show it."""
    largest = np.fmax.reduce(pvalues.values)
    for cut, least in _CUTS:
        if largest <= cut and np.count_nonzero(~np.isnan(pvalues.values)) >= least:
            return cut
    return None


def _every_row_is_significant(pvalues: Mapping[str, PValues], n_listed: int) -> bool:
    """Return whether each row is significant somewhere, and that would be rare even if half the nulls were false."""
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
