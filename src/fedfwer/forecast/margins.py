"""The distribution of one hypothesis's combined p-value, under the null and under a true alternative.

On cells it is a finite sum. Where a full report is scored by a formula, each site's score is put on a fine lattice.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from fedfwer.calibrated import sums
from fedfwer.calibrated.laws import CellLaw, FormulaLaw
from fedfwer.calibrated.null import Null, ScoreTable, null_terms
from fedfwer.forecast.lattice import law_of_small_sums, spread
from fedfwer.forecast.truth import true_groups, true_tables
from fedfwer.procedure.rules import Group, OneRound, Sum, Weighted
from fedfwer.procedure.statistics.fisher import Fisher
from fedfwer.study.options.alternatives import Alternative, Continuous, Normal
from fedfwer.study.rates import Cdf, Margins
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError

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
            smallest = procedure.alpha / procedure.n_corrected / (1.000001 if is_rough else _BELOW_BONFERRONI)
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
    smallest = procedure.alpha / procedure.n_corrected * float(total.share)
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


_NEGLIGIBLE = 1e-13
_MOST_POINTS = 2**24


def union_cdf(
    parts: Sequence[Sum], truth: Mapping[str, Alternative], smallest: float
) -> Callable[[Floats], Floats]:
    """Return the chance that one of these sums gives a p-value of at most t, for any t from `smallest` up to alpha.

    The parts read the same cells, so their chances do not add. Say that each of two sites is in cell 1 with chance 0.1
    and in cell 2 with 0.2, that one part rejects on any cell 1, and the other when both sites are in cells 1 or 2.
    They reject with chances 0.19 and 0.09, but together with 0.19 + 0.2^2 = 0.23.

    So the sites are convolved on a grid with an axis for each part. Scores are counted from a site's lowest, so a sum
    only grows, and whatever leaves the grid has been rejected for good. The accuracy is absolute, about 1e-9, which
    serves a power and not a p-value.
    """
    nulls = [each.null for each in parts]
    sites = _sites(parts, truth)
    lowest = sum(scores.min(axis=0) for scores, _ in sites)

    def cutoffs(t: Floats) -> Ints:
        """Return the first sum that rejects, by part and threshold."""
        pairs = zip(nulls, parts, strict=True)
        found = [
            null.atoms[np.searchsorted(-null.pvalues, -t * float(each.share)) - 1] + 1 for null, each in pairs
        ]
        return np.asarray(found - np.reshape(lowest, (-1, 1)))

    starts, masses = _joint_law(sites, cutoffs(np.array([smallest]))[:, 0])
    below = np.pad(masses, (1, 0))
    for axis in range(below.ndim):
        below = below.cumsum(axis)

    def cdf(t: Floats) -> Floats:
        places = np.clip(cutoffs(t) - starts[:, None], 0, np.array(masses.shape)[:, None])
        return np.asarray(np.clip(1 - below[tuple(places)], 0, 1))

    return cdf


def _sites(parts: Sequence[Sum], truth: Mapping[str, Alternative]) -> list[tuple[Ints, Floats]]:
    """Return each site's scores by cell and part, and its cells' chances. Cells that score alike are merged."""
    found = []
    for tables in zip(*(true_tables(each, truth) for each in parts), strict=True):
        scores, cells = np.unique(np.array([each.scores for each in tables]).T, axis=0, return_inverse=True)
        masses = np.bincount(cells.ravel(), tables[0].probabilities).astype(float)
        found += [(scores, masses)] * len(tables[0].sites)
    return found


def _joint_law(sites: Sequence[tuple[Ints, Floats]], ends: Ints) -> tuple[Ints, Floats]:
    """Return the masses of the sums that are all below their `ends`, and the sums at which that grid starts."""
    starts = np.zeros(len(ends), np.int64)
    masses: Floats = np.ones((1,) * len(ends))
    for scores, chances in sites:
        shifts = scores - scores.min(axis=0)
        shape = np.minimum(masses.shape + shifts.max(axis=0), ends - starts)
        if math.prod(shape.tolist()) > _MOST_POINTS:
            raise FedfwerError(
                "the parts' sums take too many values together to compute their power; make the protocol with "
                "`fedfwer init`, whose scores are coarse enough."
            )
        total = np.zeros(shape)
        for shift, chance in zip(shifts, chances, strict=True):
            kept = np.clip(shape - shift, 0, masses.shape)
            total[tuple(map(slice, shift, shift + kept))] += chance * masses[tuple(map(slice, kept))]
        cut, masses = _trimmed(total)
        starts += cut
    return starts, masses


def _trimmed(masses: Floats) -> tuple[Ints, Floats]:
    """Return the grid without its negligible rims, and how far its corner moved. One point is always left."""
    spans = []
    for axis in range(masses.ndim):
        margin = masses.sum(axis=tuple(set(range(masses.ndim)) - {axis}))
        held = np.flatnonzero(margin >= min(_NEGLIGIBLE, margin.max()))
        spans.append(slice(held[0], held[-1] + 1))
    return np.array([each.start for each in spans]), masses[tuple(spans)]
