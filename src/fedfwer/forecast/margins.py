"""The distribution of one hypothesis's combined p-value, under the null and under a true alternative.

On cells it is a finite sum. Where a full report is scored by a formula, each site's score is put on a fine
lattice and convolved by Fourier transform: a power needs absolute accuracy only, unlike a p-value.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from msgspec.structs import replace

from fedfwer.calibrated import sums
from fedfwer.calibrated.laws import Law, score_offset, uses_logarithms
from fedfwer.design.cautions import statistic_at
from fedfwer.forecast.truth import seen_by, true_maps
from fedfwer.forecast.union import union_cdf
from fedfwer.study.options.alternatives import Alternative, Continuous, Normal, normal_cdf
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.arrays import Floats

Cdf = Callable[[Floats], Floats]

_POINTS = 2**16
_ROUGH_SLOTS = 2**14
_BELOW_BONFERRONI = 20
"""No correction compares a p-value with less than alpha/K over this. The harmonic sum of `by` stays below it."""
_TABLE = 2_049
_LOWEST_Z = -7.04


class Margins(NamedTuple):
    """The chance that the p-value is at most t, for any t that a correction can compare it with."""

    null: Cdf
    alternative: Cdf


def margins_of(
    settings: Settings, n_hypotheses: int, alternatives: Sequence[Alternative], *, is_rough: bool = False
) -> Margins:
    """Under `either` the two directions' chances are added. They overlap only where both would reject at once.

    The null chances of a union's parts are added too, which gives an upper bound. If `is_rough`, t is at least
    alpha/K, and a sum with many values is put on a lattice, which moves a power by a few thousandths.
    """
    every, nulls, trues = settings.on_full_data().sums, [], []
    for is_opposed in dict.fromkeys(each.is_opposed for each in every):
        parts = [each for each in every if each.is_opposed == is_opposed]
        seen = [seen_by(each, is_opposed=is_opposed, discrete=settings.discrete) for each in alternatives]
        if settings.parts:
            smallest = settings.alpha / n_hypotheses / (1.000001 if is_rough else _BELOW_BONFERRONI)
            nulls += [(_exact_null(Law.of(each.settings, n_hypotheses)), float(each.share)) for each in parts]
            trues.append((union_cdf(parts, n_hypotheses, seen, smallest), 1.0))
        else:
            null, true = _of_one_sum(parts[0].settings, n_hypotheses, seen, is_rough)
            nulls.append((null, float(parts[0].share)))
            trues.append((true, float(parts[0].share)))
    return Margins(_added(nulls), _added(trues))


def _added(shared: Sequence[tuple[Cdf, float]]) -> Cdf:
    return lambda t: np.minimum(sum(cdf(t * share) for cdf, share in shared), 1.0)


def _exact_null(law: Law) -> Cdf:
    tails = np.append(0.0, law.null.pvalues[::-1])
    return lambda t: tails[np.searchsorted(tails, t, side="right") - 1]


def _of_one_sum(
    settings: Settings, n_hypotheses: int, alternatives: Sequence[Alternative], is_rough: bool
) -> Margins:
    law, truth = Law.of(settings, n_hypotheses), true_maps(settings, alternatives)
    if settings.is_one_pvalue:
        return Margins(lambda t: t, cast("Continuous", alternatives[0]).cdf)
    if law.weights:
        return _continuous(law, truth)
    terms = [sums.Term(each.scores, each.probabilities, len(each.sites)) for each in truth]
    true = _on_atoms(law, terms, is_rough)
    if law.is_exact_tail:
        return Margins(_exact_null(law), true)
    null = [sums.Term(each.scores, tuple(each.cells.widths.tolist()), each.repeats) for each in law.scored]
    return Margins(_on_atoms(law, null, is_rough), true)


def _on_atoms(law: Law, terms: Sequence[sums.Term], is_rough: bool) -> Cdf:
    step, span = 1, len(sums.lattice_of(tuple(terms))) * sums.lattice_of(tuple(terms)).step
    if is_rough and law.is_exact_tail and len(law.null.atoms) > _ROUGH_SLOTS:
        step = span // max(_ROUGH_SLOTS, 32 * len(law.settings.sites)) + 1
    elif not law.is_exact_tail and span > 2**20 and sums.listed(tuple(terms)) is None:
        step = span // int(min(2**20, 2e9 / sums.work_per_slot(tuple(terms)))) + 1
    if step > 1:
        terms = [term._replace(scores=tuple(round(score / step) for score in term.scores)) for term in terms]
    atoms, masses = sums.masses_of(tuple(terms))
    wholes = atoms * step
    if law.is_exact_tail and step > 1:  # Rounding moves a sum off its atom, so go back to the nearest.
        known = law.null.atoms
        wholes = known[np.searchsorted(known[:-1] + np.diff(known) // 2, wholes)]
    pvalues = np.maximum.accumulate(law.tails(wholes)[0][::-1])
    chances = np.minimum(np.append(0.0, np.cumsum(masses[::-1])), 1.0)
    return lambda t: chances[np.searchsorted(pvalues, t, side="right")]


def _continuous(law: Law, truth: dict[SiteMap, Alternative]) -> Margins:
    settings, alpha = law.settings, law.settings.alpha
    smallest = alpha / law.n_hypotheses * float(settings.sums[0].share)
    ends = [statistic_at(law, each) for each in (alpha, smallest, smallest / _BELOW_BONFERRONI)]
    grid = np.unique(np.append(np.linspace(ends[0], ends[2], _TABLE), ends[1]))
    logs = np.minimum.accumulate(law.log_tail(grid))[::-1]

    def cdf(tails: Floats) -> Cdf:
        return lambda t: np.interp(np.log(t), logs, tails[::-1])

    true = cdf(_true_tails(settings, truth, grid))
    if settings.calibrator is None:
        return Margins(lambda t: t, true)
    if not law.scored:
        fisher = Law.of(replace(settings, calibrator=None, statistic="fisher"), law.n_hypotheses)
        return Margins(cdf(np.exp(fisher.log_tail(grid))), true)
    # Markov's inequality caps the transform's noise, which is near 1e-14.
    null = cdf(_true_tails(settings, {_as_null(each): Normal(0.0) for each in truth}, grid))
    return Margins(lambda t: np.minimum(null(t), t), true)


def _as_null(site_map: SiteMap) -> SiteMap:
    return replace(site_map, probabilities=tuple(site_map.scored.widths.tolist()) if site_map.scores else ())


def _true_tails(settings: Settings, truth: dict[SiteMap, Alternative], grid: Floats) -> Floats:
    """The chance that the statistic is at least each point of the increasing grid."""
    shifts = Counter[tuple[float, float]]()
    for each, alternative in truth.items():
        if each.weight is not None and isinstance(alternative, Normal) and not uses_logarithms(settings):
            shifts[each.weight, alternative.shift] += len(each.sites)
    if shifts.total() == len(settings.sites):
        mean = sum(n * (w * shift + score_offset(settings, w)) for (w, shift), n in shifts.items())
        return normal_cdf((mean - grid) / math.sqrt(sum(n * w**2 for (w, _), n in shifts.items())))

    from scipy.signal import fftconvolve

    lowest = sum(len(each.sites) * _lowest_score(settings, each) for each in truth)
    step = max(float(grid[-1]) - lowest, 1e-3) / (_POINTS - 2)
    total = np.eye(1, _POINTS)[0]
    for each, alternative in truth.items():
        masses, repeats = _on_lattice(settings, each, alternative, step), len(each.sites)
        while repeats:
            total = fftconvolve(total, masses)[:_POINTS] if repeats % 2 else total
            repeats //= 2
            masses = fftconvolve(masses, masses)[:_POINTS] if repeats else masses
    upper_ends = lowest + (np.arange(_POINTS) + 0.5) * step
    return np.minimum.accumulate(np.clip(1 - np.interp(grid, upper_ends, np.cumsum(total), left=0.0), 0, 1))


def _lowest_score(settings: Settings, site_map: SiteMap) -> float:
    if site_map.weight is None:
        return site_map.scores[-1] * settings.unit
    return (
        0.0
        if uses_logarithms(settings)
        else site_map.weight * _LOWEST_Z + score_offset(settings, site_map.weight)
    )


def _on_lattice(settings: Settings, site_map: SiteMap, alternative: Alternative, step: float) -> Floats:
    """The masses of a site's score above its lowest, at multiples of `step`; those beyond the lattice are lost."""
    if site_map.weight is None:
        places = np.minimum((np.array(site_map.scores) - site_map.scores[-1]) * settings.unit / step, _POINTS)
        below, share, masses = places.astype(np.intp), places % 1, np.array(site_map.probabilities)
        both = np.bincount(
            np.append(below, below + 1), np.append(masses * (1 - share), masses * share), _POINTS
        )
        return both[:_POINTS].astype(float)
    ends = (np.arange(_POINTS) + 0.5) * step
    pvalues = np.exp(-ends) if uses_logarithms(settings) else normal_cdf(-_LOWEST_Z - ends / site_map.weight)
    return np.diff(cast("Continuous", alternative).sf(pvalues), prepend=0.0)
