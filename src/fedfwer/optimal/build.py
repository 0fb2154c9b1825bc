"""From the sites' maps to a stored policy: choose the groups, solve, round the weights, and recheck."""

import math
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fedfwer.calibrated.null import Scored, null_of
from fedfwer.optimal.groups import PLACEMENTS, Atoms, atoms_of, boundaries, group_of, most_groups, place
from fedfwer.optimal.policy import core_of, encode, rejects_of
from fedfwer.optimal.profiles import performance
from fedfwer.optimal.solver import MARGIN, solve
from fedfwer.study.options.priors import Prior
from fedfwer.study.policy import Policy
from fedfwer.study.settings import SiteMap
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.limits import MAX_MODEL_AWARE_COEFFICIENTS, MAX_MODEL_AWARE_PROFILES
from fedfwer.support.numbers import exact
from fedfwer.support.threads import one_thread

_MERGED_PROFILES = 200_000
_TRIAL_COEFFICIENTS = 400_000
_PLENTY_OF_GROUPS = 60
_MERGED_GAP = 1e-6
_FINE_UNIT = 1e-11
_DECIMALS = 10**15


class _Mixture(NamedTuple):
    cuts: Ints
    weights: Floats
    actions: Ints
    upper: float | None


@lru_cache(maxsize=4)
@one_thread()
def build_policy(
    maps: tuple[SiteMap, ...], unit: float, prior: Prior, level: float, *, deterministic_core: bool = False
) -> Policy:
    """The best policy within the limits on size.

    Its `power_upper` is left at 1 when the centre has merged anything that differs in likelihood ratio.
    """
    atoms, size = atoms_of(maps), prior.n_hypotheses
    is_fine = unit < _FINE_UNIT or not any(any(each.scores) for each in maps)
    allowed = boundaries(atoms.sums * unit)
    cuts, weights, actions, upper = (
        _neyman_pearson(maps, atoms, allowed, level) if size == 1 else _solved(atoms, allowed, prior, level)
    )
    null, alternative = atoms.grouped(cuts)
    used = actions.any(axis=1)
    stored, actions = _decimals(weights)[used], actions[used]
    power, fwer = performance(null, alternative, rejects_of(stored, actions, size))
    if size > 1 and fwer.max() > level * (1 - MARGIN / 8):
        stored = np.floor(stored * (level * (1 - MARGIN) / fwer.max()) * _DECIMALS) / _DECIMALS
        power, _ = performance(null, alternative, rejects_of(stored, actions, size))
    stored, actions = stored[stored > 0], actions[stored > 0]
    if deterministic_core:
        stored, actions = np.ones(1), core_of(stored.tolist(), actions, len(null), size)
        power, _ = performance(null, alternative, rejects_of(stored, actions, size))
    attained = min(float(power @ prior.weights), 1.0)
    is_proved = upper is not None and is_fine and all(each.report != "full" for each in maps)
    return Policy(
        prior=prior.label,
        level=level,
        power=attained,
        power_upper=min(max(attained, upper), 1.0) if upper is not None and is_proved else 1.0,
        cuts=tuple(cuts.tolist()),
        weights=tuple(stored.tolist()),
        actions=tuple(map(encode, actions)),
    )


def _decimals(weights: Floats) -> Floats:
    """Weights whose short decimals add up to exactly 1."""
    whole = [math.floor(weight * _DECIMALS) for weight in weights.tolist()]
    whole[int(np.argmax(weights))] += _DECIMALS - sum(whole)
    return np.array([each / _DECIMALS for each in whole])


def _solved(atoms: Atoms, allowed: Ints, prior: Prior, level: float) -> _Mixture:
    size, weights = prior.n_hypotheses, prior.weights
    if len(allowed) < most_groups(size, MAX_MODEL_AWARE_PROFILES, MAX_MODEL_AWARE_COEFFICIENTS):
        solution = solve(*atoms.grouped(atoms.sums[allowed]), weights, level)
        return _Mixture(atoms.sums[allowed], solution.weights, solution.actions, solution.upper)

    def cuts_of(n_groups: int, placement: tuple[float, float]) -> Ints:
        return atoms.sums[place(atoms.null, allowed, n_groups, level, placement)]

    n_groups = most_groups(size, _MERGED_PROFILES, MAX_MODEL_AWARE_COEFFICIENTS)
    fewer = max(3, most_groups(size, _MERGED_PROFILES / 50, _TRIAL_COEFFICIENTS))
    trials = {
        each: solve(*atoms.grouped(cuts_of(fewer, each)), weights, level, gap=1e-3)
        for each in (PLACEMENTS[:1] if n_groups > _PLENTY_OF_GROUPS else PLACEMENTS)
    }
    best = max(trials, key=lambda each: trials[each].power)
    cuts = cuts_of(n_groups, best)
    solution = solve(*atoms.grouped(cuts), weights, level, gap=_MERGED_GAP, start=trials[best].multipliers)
    return _Mixture(cuts, solution.weights, solution.actions, None)


def _neyman_pearson(maps: tuple[SiteMap, ...], atoms: Atoms, allowed: Ints, level: float) -> _Mixture:
    """One hypothesis needs no program: reject the top groups, and the next with the level that is left.

    The tails are those of the null-calibrated rule, so a level that the atoms meet exactly needs no draw.
    """
    lowest = atoms.sums[np.append(allowed, -1)]
    null = null_of(tuple(Scored(each.scored, each.scores, len(each.sites)) for each in maps))
    tails = np.append(0.0, null.pvalues[null.locate(lowest)])
    tails[-1] = 1.0
    n_whole = int(np.searchsorted(tails, level, side="right")) - 1
    left = max(exact(level) * (1 - Fraction(MARGIN)) - exact(tails[n_whole]), Fraction(0))
    share = float(left / (exact(tails[n_whole + 1]) - exact(tails[n_whole])))
    around = allowed[max(n_whole - 1, 0) : n_whole + 1]
    cuts = atoms.sums[np.union1d(around, place(atoms.null, allowed, 1000, level, PLACEMENTS[0]))]
    boundary = int(group_of(lowest[n_whole : n_whole + 1], cuts)[0])
    actions = (np.arange(len(cuts) + 1) < np.array([[boundary], [boundary + 1]])).astype(np.uint8)
    masses, found = atoms.grouped(cuts)
    slope = found[boundary] / masses[boundary]
    upper = (found[:boundary].sum() + slope * (level - masses[:boundary].sum())) * (1 + 1e-12)
    share = 0.0 if share < 1e-7 and left < 1e-4 * level else share
    return _Mixture(cuts, np.array([1 - share, share]), actions, float(upper))
