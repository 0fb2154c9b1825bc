"""What the sites' full results say besides the decisions: pooled effects, their spread, sizes and frequencies.

A large study's columns would take far more memory than its decisions, so they are computed only when asked for, a
block of hypotheses at a time.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedfwer.calibrated.null import representable
from fedfwer.calibrated.weighted import over_root
from fedfwer.procedure.encodings.weighted import WithWeights
from fedfwer.procedure.rules import OneRound, Weighted
from fedfwer.procedure.statistics.base import Formula
from fedfwer.study.report import InFull
from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.support.text import listing

Z_95 = 1.959963984540054
_BLOCK_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class SiteResults:
    """The results that sites sent in full, in the protocol's order of sites.

    They are those of the hypotheses at the increasing `positions`, or of all. If a site did not answer, `is_whole`
    marks the hypotheses that lack nothing for it.
    """

    procedure: OneRound
    by_site: Mapping[str, InFull]
    positions: Ints | None = None
    is_whole: Bools | None = None

    def take(self, rows: slice | Ints) -> SiteResults:
        """Return the results of these hypotheses, as if they were the family. A slice has a start and a stop."""
        places, positions = rows, None
        if self.positions is not None:
            wanted = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
            positions = np.flatnonzero(np.isin(wanted, self.positions))
            places = np.searchsorted(self.positions, wanted[positions])
        by_site = {site: each.take(places) for site, each in self.by_site.items()}
        is_whole = None if self.is_whole is None else self.is_whole[places]
        return replace(self, by_site=by_site, positions=positions, is_whole=is_whole)

    @cached_property
    def with_effects(self) -> list[str]:
        """The sites that sent effects with standard errors."""
        sites = self.by_site.items()
        return [site for site, each in sites if each.effects is not None and each.standard_errors is not None]

    @property
    def has_effects(self) -> bool:
        return bool(self.with_effects)

    @property
    def warnings(self) -> list[str]:
        sites = self.by_site.items()
        lacking = [site for site, each in sites if site not in self.with_effects and not each.gaps.all()]
        if not (self.with_effects and lacking):
            return []
        return [f"The estimates leave out {listing(lacking)}, which sent no effects with standard errors."]

    @cached_property
    def columns(self) -> dict[str, Floats]:
        """The columns that these results allow, with a value for each of their hypotheses."""
        size, found = len(next(iter(self.by_site.values())).pvalues), dict[str, Floats]()
        for rows in blocks(size, max(_BLOCK_VALUES // len(self.by_site), 2**8)) or [slice(0, 0)]:
            results = {site: each.take(rows) for site, each in self.by_site.items()}
            own = _effects([results[site] for site in self.with_effects]) | _sizes(list(results.values()))
            own |= _leave_one_out(self.procedure, results)
            for name, values in own.items():
                found.setdefault(name, np.empty(size))[rows] = values
        if self.is_whole is not None and "leave_one_out_pvalue" in found:
            found["leave_one_out_pvalue"][~self.is_whole] = np.nan
        return found


def _without_each(values: Floats) -> Floats:
    """Return, for each site, the sum of the others' values. Subtracting would lose them beside a far larger one."""
    before, after = np.zeros_like(values), np.zeros_like(values)
    for site in range(1, len(values)):
        before[site] = before[site - 1] + values[site - 1]
        after[-site - 1] = after[-site] + values[-site]
    return before + after


def fixed_effect(effect: Floats, error: Floats) -> dict[str, Floats]:
    reach = Z_95 * error
    return {
        "effect": effect,
        "standard_error": error,
        "effect_low": effect - reach,
        "effect_high": effect + reach,
    }


def heterogeneity(q: Floats, degrees: Floats) -> dict[str, Floats]:
    """Return Cochran's test. I-squared is a share, from 0 to 1 (Higgins and Thompson 2002)."""
    from scipy.special import chdtrc

    return {
        "cochran_q": q,
        "i_squared": 1 - degrees / np.maximum(q, degrees),
        "heterogeneity_pvalue": chdtrc(degrees, q),
    }


def _effects(sites: list[InFull]) -> dict[str, Floats]:
    """Return the fixed effect, Cochran's test, and the random effects of DerSimonian and Laird (1986).

    What too few sites give is NaN.
    """
    if not sites:
        return {}
    effects, errors = (
        np.array([each.effects for each in sites]),
        np.array([each.standard_errors for each in sites]),
    )
    usable = np.isfinite(effects) & (errors > 1e-150) & (errors < 1e150)
    effects, variances = np.where(usable, effects, 0.0), np.where(usable, errors, 1.0) ** 2
    n_usable = usable.sum(axis=0)

    def pooled(weights: Floats) -> tuple[Floats, Floats]:
        total = np.where(n_usable > 0, weights.sum(axis=0), np.nan)
        return (weights * effects).sum(axis=0) / total, total

    weights = usable / variances
    effect, total = pooled(weights)
    error, degrees = total**-0.5, np.where(n_usable > 1, n_usable - 1, np.nan)
    q = np.where(n_usable > 1, (weights * (effects - effect) ** 2).sum(axis=0), np.nan)
    scale = np.where(n_usable > 1, (weights / total * _without_each(weights)).sum(axis=0), np.nan)
    tau_squared = np.where(n_usable == 1, 0.0, np.maximum(q - degrees, 0.0) / scale)
    random_effect, random_total = pooled(usable / (variances + tau_squared))
    return {
        **fixed_effect(effect, error),
        **heterogeneity(q, degrees),
        "tau_squared": tau_squared,
        "random_effect": random_effect,
        "random_standard_error": random_total**-0.5,
    }


def _sizes(sites: list[InFull]) -> dict[str, Floats]:
    """Return the total size, if every site that reported gave its own, and the mean of the frequencies that were sent.

    That mean is weighted by the sizes or, where one of those is not known, by inverse variance.
    """

    def stacked(name: str) -> Floats:
        unknown = np.full(len(sites[0].pvalues), np.nan)
        return np.array([unknown if (own := getattr(each, name)) is None else own for each in sites])

    found, sizes = {}, stacked("sizes")
    if any(each.sizes is not None for each in sites):
        total = np.where([each.gaps for each in sites], 0.0, sizes).sum(axis=0)
        found["n"] = np.where(total > 0, total, np.nan)
    if any(each.frequencies is not None for each in sites):
        frequencies = stacked("frequencies")
        is_given = ~np.isnan(frequencies)
        weights = np.where(is_given, sizes, 0.0)
        if (lacks_size := np.isnan(weights).any(axis=0)).any():
            weights = np.where(lacks_size & is_given, stacked("standard_errors") ** -2, weights)
        total = np.where(is_given.any(axis=0), weights.sum(axis=0), np.nan)
        found["frequency"] = np.minimum(
            (weights * np.where(is_given, frequencies, 0.0)).sum(axis=0) / total, 1.0
        )
    return found


def _leave_one_out(procedure: OneRound, results: Mapping[str, InFull]) -> dict[str, Floats]:
    """Return the largest p-value of the study's test without one of the sites that reported, if two or more did."""
    if len(results) < 2:
        return {}
    is_reported = ~np.array([each.gaps for each in results.values()])
    encoding = procedure.encoding
    if isinstance(encoding, WithWeights):
        logs = _weighted_logs(encoding, results, is_reported)
    else:
        logs = _formula_logs(procedure, results, is_reported)
    pvalues = representable(np.exp(logs + math.log(len(encoding.sides))))
    return {"leave_one_out_pvalue": np.where(is_reported.sum(axis=0) > 1, pvalues, np.nan)}


def _weighted_logs(encoding: WithWeights, results: Mapping[str, InFull], is_reported: Bools) -> Floats:
    from scipy.special import log_ndtr

    z, squares = map(np.array, zip(*map(encoding.terms, results.values()), strict=True))
    pooled = over_root(_without_each(np.sqrt(squares) * z), _without_each(squares))
    strength = (
        np.abs(pooled) if encoding.is_two_sided else -pooled if encoding.direction == "less" else pooled
    )
    return np.asarray(log_ndtr(-np.where(is_reported, strength, np.inf).min(axis=0)))


def _formula_logs(procedure: OneRound, results: Mapping[str, InFull], is_reported: Bools) -> Floats:
    (total,) = procedure.sums
    formula, groups = total.statistic, [total.by_site[site] for site in results]
    assert isinstance(formula, Formula)
    weights = np.array([[group.weight] for group in groups if isinstance(group, Weighted)])
    counts = is_reported if procedure.leaves_gaps_out else np.ones_like(is_reported)
    sums = []
    for side in procedure.encoding.sides:
        views = (procedure.encoding.view(each, side) for each in results.values())
        scores = np.array(
            [formula.scores(view, weight) for view, (weight,) in zip(views, weights, strict=True)]
        )
        sums.append(_without_each(np.where(counts, scores, 0.0)))
    n_others, squares = np.maximum(counts.sum(axis=0) - counts, 1), _without_each(counts * weights**2)
    logs = formula.log_tail(np.max(sums, axis=0), n_others, squares)
    return np.asarray(np.where(is_reported, logs, -np.inf).max(axis=0))
