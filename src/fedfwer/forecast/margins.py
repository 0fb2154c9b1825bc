"""The distribution of one hypothesis's combined p-value, under the null and under a true alternative.

On cells it is a finite sum. Where a full report is scored by a formula, each site's score is put on a fine lattice.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from fedfwer.calibrated import sums
from fedfwer.calibrated.laws import CellLaw, FormulaLaw
from fedfwer.calibrated.null import Null, ScoreTable, null_terms
from fedfwer.forecast.lattice import law_of_small_sums, spread
from fedfwer.forecast.truth import true_groups, true_tables
from fedfwer.forecast.union import union_cdf
from fedfwer.procedure.rules import Group, OneRound, Sum, Weighted
from fedfwer.procedure.statistics.fisher import Fisher
from fedfwer.study.options.alternatives import Alternative, Continuous, Normal
from fedfwer.study.rates import Cdf, Margins
from fedfwer.support.arrays import Floats

_POINTS = 2**16
_ROUGH_SLOTS = 2**14
_BELOW_BONFERRONI = 20
"""No correction compares a p-value with less than alpha/K over this. The harmonic sum of `by` stays below it."""
_TABLE = 2_049


def margins_of(
    procedure: OneRound, alternatives: Sequence[Alternative], *, is_rough: bool = False
) -> Margins:
    """Return the p-value's distributions. Two sides' chances are added, since both hardly ever reject at once.

    The null chances of a union's parts are added too, which gives an upper bound. If `is_rough`, t is at least
    alpha/K, and a sum with many values is put on a lattice, which moves a power by a few thousandths.
    """
    nulls, trues = [], []
    for side in procedure.encoding.sides:
        seen = (procedure.encoding.law_for(each, side) for each in alternatives)
        truth = dict(zip(procedure.sites, seen, strict=True))
        if procedure.has_parts:
            smallest = (
                procedure.alpha / procedure.n_hypotheses / (1.000001 if is_rough else _BELOW_BONFERRONI)
            )
            nulls += [(_exact_null(each.null), float(each.share)) for each in procedure.sums]
            trues.append((union_cdf(procedure.sums, truth, smallest), 1.0))
        else:
            null, true = _of_one_sum(procedure, truth, is_rough=is_rough)
            nulls.append((null, float(procedure.sums[0].share)))
            trues.append((true, float(procedure.sums[0].share)))
    return Margins(_added(nulls), _added(trues))


def _added(shared: Sequence[tuple[Cdf, float]]) -> Cdf:
    return lambda t: np.minimum(sum(cdf(t * share) for cdf, share in shared), 1.0)


def _exact_null(null: Null) -> Cdf:
    tails = np.append(0.0, null.pvalues[::-1])
    return lambda t: tails[np.searchsorted(tails, t, side="right") - 1]


def _of_one_sum(procedure: OneRound, truth: Mapping[str, Alternative], *, is_rough: bool) -> Margins:
    (total,) = procedure.sums
    groups = true_groups(total, truth)
    if procedure.is_one_pvalue:
        return Margins(lambda t: t, cast("Continuous", truth[procedure.sites[0]]).cdf)
    if total.weighted:
        return _continuous(procedure, groups)
    terms = tuple(
        sums.Term(each.scores, each.probabilities, len(each.sites)) for each in true_tables(total, truth)
    )
    true = _on_atoms(total, terms, is_rough=is_rough)
    if isinstance(total.law, CellLaw):
        return Margins(_exact_null(total.null), true)
    return Margins(_on_atoms(total, null_terms(total.scored), is_rough=is_rough), true)


def _on_atoms(total: Sum, terms: sums.Terms, *, is_rough: bool) -> Cdf:
    """Return the p-value's distribution when the sites' cells have the masses of these terms."""
    is_exact, lattice = isinstance(total.law, CellLaw), sums.lattice_of(terms)
    step, span = 1, len(lattice) * lattice.step
    if is_rough and is_exact and len(total.null.atoms) > _ROUGH_SLOTS:
        step = span // max(_ROUGH_SLOTS, 32 * len(total.by_site)) + 1
    elif not is_exact and span > 2**20 and sums.enumerated(terms) is None:
        step = span // int(min(2**20, 2e9 / sums.work_per_slot(terms))) + 1
    if step > 1:
        terms = tuple(
            term._replace(scores=tuple(round(score / step) for score in term.scores)) for term in terms
        )
    atoms, masses = sums.masses_of(terms)
    wholes = atoms * step
    if is_exact and step > 1:  # Rounding moves a sum off its atom, so go back to the nearest.
        known = total.null.atoms
        wholes = known[np.searchsorted(known[:-1] + np.diff(known) // 2, wholes)]
    pvalues = np.maximum.accumulate(total.law.tails(wholes)[0][::-1])
    chances = np.minimum(np.append(0.0, np.cumsum(masses[::-1])), 1.0)
    return lambda t: chances[np.searchsorted(pvalues, t, side="right")]


def _continuous(procedure: OneRound, truth: Mapping[Group, Alternative]) -> Margins:
    """Return the margins of a sum with a real part, by interpolation over the totals that can be rejected."""
    (total,) = procedure.sums
    law = cast("FormulaLaw", total.law)
    smallest = procedure.alpha / procedure.n_hypotheses * float(total.share)
    ends = [law.statistic_at(each) for each in (procedure.alpha, smallest, smallest / _BELOW_BONFERRONI)]
    grid = np.unique(np.append(np.linspace(ends[0], ends[2], _TABLE), ends[1]))
    logs = np.minimum.accumulate(law.log_tail(grid))[::-1]

    def cdf(tails: Floats) -> Cdf:
        return lambda t: np.interp(np.log(t), logs, tails[::-1])

    true = cdf(_true_tails(total, truth, grid))
    if not procedure.correction.on_evalues:
        return Margins(lambda t: t, true)
    if not total.tables:
        fisher = cast("FormulaLaw", replace(total, statistic=Fisher()).law)
        return Margins(cdf(np.exp(fisher.log_tail(grid))), true)
    # Markov's inequality caps the transform's noise, which is near 1e-14.
    null = cdf(_true_tails(total, true_groups(total, dict.fromkeys(total.by_site, Normal(0.0))), grid))
    return Margins(lambda t: np.minimum(null(t), t), true)


def _true_tails(total: Sum, truth: Mapping[Group, Alternative], grid: Floats) -> Floats:
    """Return the chance that the statistic is at least each point of the increasing grid."""
    weighted = [
        (each.weight, law, len(each.sites)) for each, law in truth.items() if isinstance(each, Weighted)
    ]
    if not total.tables and (tails := total.weighted[0].formula.true_tails(weighted, grid)) is not None:
        return tails
    lowest = sum(len(group.sites) * _lowest_score(group, total.unit) for group in truth)
    step = max(float(grid[-1]) - lowest, 1e-3) / (_POINTS - 2)
    sites = ((_on_lattice(group, law, total.unit, step), len(group.sites)) for group, law in truth.items())
    below = np.cumsum(law_of_small_sums(sites, _POINTS))
    upper_ends = lowest + (np.arange(_POINTS) + 0.5) * step
    return np.minimum.accumulate(np.clip(1 - np.interp(grid, upper_ends, below, left=0.0), 0, 1))


def _lowest_score(group: Group, unit: float) -> float:
    if isinstance(group, ScoreTable):
        return group.scores[-1] * unit
    return group.formula.lowest_score(group.weight)


def _on_lattice(group: Group, alternative: Alternative, unit: float, step: float) -> Floats:
    """Return the masses of a site's score above its lowest, at multiples of `step`, as far as the lattice goes."""
    if isinstance(group, ScoreTable):
        places = np.minimum((np.array(group.scores) - group.scores[-1]) * unit / step, _POINTS)
        return spread(places, np.array(group.probabilities), _POINTS)
    pvalues = group.formula.pvalue_at((np.arange(_POINTS) + 0.5) * step, group.weight)
    return np.diff(cast("Continuous", alternative).sf(pvalues), prepend=0.0)
