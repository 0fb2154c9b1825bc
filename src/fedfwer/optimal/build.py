"""From the sites' tables to a stored policy: the exact optimum where it fits, and otherwise the best of three forms.

Each form is made in the same steps: choose the groups, solve, round the weights, and recheck.
"""

import math
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from fedfwer.calibrated.null import ScoreTable
from fedfwer.optimal.bounds import informed_bound
from fedfwer.optimal.count_solver import solve_counts
from fedfwer.optimal.forms import ByCount, Hommel, core_of, encode, rejects_of
from fedfwer.optimal.groups import (
    PLACEMENTS,
    Atoms,
    atoms_of,
    boundaries,
    group_of,
    most_groups,
    null_tails,
    place,
)
from fedfwer.optimal.profiles import performance
from fedfwer.optimal.solver import MARGIN, solve
from fedfwer.study.options.numbers import Prior
from fedfwer.study.settings import Policy, Step
from fedfwer.support import limits
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.numbers import exact
from fedfwer.support.threads import one_thread

_FINE_UNIT = 1e-11
_MERGED_PROFILES = 200_000
_TRIAL_COEFFICIENTS = 400_000
_PLENTY_OF_GROUPS = 60
_MERGED_GAP = 1e-6
_DECIMALS = 10**15
_COUNT_GROUPS = 130
_GLANCE_FAMILIES = 2_000
_GLANCE_VALUES = 300_000


class _Task(NamedTuple):
    """What is to be solved. A cut may follow each of the `allowed` atoms."""

    tables: tuple[ScoreTable, ...]
    atoms: Atoms
    allowed: Ints
    prior: Prior
    level: float
    deterministic_core: bool

    def policy(self, cuts: Ints, **form: Any) -> Policy:
        """Return a policy on these cuts, whose figures are still to be filled in."""
        blank = Policy(self.prior.label, self.level, 0.0, 1.0, tuple(cuts.tolist()), (), ())
        return replace(blank, **form)


class _Mixture(NamedTuple):
    cuts: Ints
    weights: Floats
    actions: Ints
    upper: float


@lru_cache(maxsize=8)
@one_thread()
def build_policy(
    tables: tuple[ScoreTable, ...],
    unit: float,
    prior: Prior,
    level: float,
    *,
    deterministic_core: bool = False,
) -> Policy:
    """Return the best policy within the limits on size.

    Its `power_upper` is left at 1 when the centre has merged anything that differs in likelihood ratio.
    """
    atoms, size = atoms_of(tables), prior.n_hypotheses
    task = _Task(tables, atoms, boundaries(atoms.sums * unit), prior, level, deterministic_core)
    if not fits_unmerged(len(task.allowed) + 1, size):
        return _best_form(task)
    optimum = _unmerged(task)
    is_fine = unit < _FINE_UNIT or not any(any(each.scores) for each in tables)
    upper = optimum.power_upper if is_fine and not any(each.is_cut_at_centre for each in tables) else 1.0
    # The core of the optimum can be far from optimal. It is kept unless even Hommel's rule does better.
    if deterministic_core and size > 1 and (simple := _hommel(task, optimum.power)):
        optimum = max(simple, _by_count(task) or simple, key=lambda each: each.power)
    return replace(optimum, power_upper=max(upper, optimum.power))


def fits_unmerged(n_atoms: int, size: int) -> bool:
    """Return whether the program over all profiles of atoms is within the limits."""
    if size > limits.MAX_PROFILE_HYPOTHESES:
        return False
    caps = limits.MAX_MODEL_AWARE_PROFILES, limits.MAX_MODEL_AWARE_COEFFICIENTS
    return size == 1 or n_atoms <= most_groups(size, *caps)


def _best_form(task: _Task) -> Policy:
    """Return the most powerful form. The quickest comes first, so the others can stop once they cannot reach it."""
    best = _by_count(task) or _lottery(task)
    for candidate in (_merged, _hommel):
        found = candidate(task, best.power)
        if found is not None and found.power >= best.power:
            best = found
    return best


def _unmerged(task: _Task) -> Policy:
    """Return the optimum over all policies on the atoms, with the bound that proves it."""
    if task.prior.n_hypotheses == 1:
        return _by_profile(task, _neyman_pearson(task))
    cuts = task.atoms.sums[task.allowed]
    solution = solve(*task.atoms.grouped(cuts), task.prior.weights, task.level)
    return _by_profile(task, _Mixture(cuts, solution.weights, solution.actions, solution.upper))


def _merged(task: _Task, to_beat: float) -> Policy | None:
    """Return the optimum on as many groups as the profiles allow, unless a bound shows that it is below `to_beat`."""
    _, atoms, allowed, prior, level, _ = task
    size, weights = prior.n_hypotheses, prior.weights
    if size > limits.MAX_PROFILE_HYPOTHESES:
        return None

    def cuts_of(n_groups: int, placement: tuple[float, float]) -> Ints:
        return atoms.sums[place(atoms.null, allowed, n_groups, level, placement)]

    n_groups = most_groups(size, _MERGED_PROFILES, limits.MAX_MODEL_AWARE_COEFFICIENTS)
    fewer = max(3, most_groups(size, _MERGED_PROFILES / 50, _TRIAL_COEFFICIENTS))
    placements = [
        each
        for each in (PLACEMENTS[:1] if n_groups > _PLENTY_OF_GROUPS else PLACEMENTS)
        if informed_bound(*atoms.grouped(cuts_of(n_groups, each)), weights, level, _GLANCE_FAMILIES) > to_beat
    ]
    if not placements:
        return None
    floor = to_beat if fewer == n_groups else 0.0
    trials = {
        each: solve(*atoms.grouped(cuts_of(fewer, each)), weights, level, gap=1e-3, to_beat=floor)
        for each in placements
    }
    best = max(trials, key=lambda each: trials[each].power)
    if trials[best].upper < floor:
        return None
    cuts, start = cuts_of(n_groups, best), trials[best].multipliers
    solution = solve(*atoms.grouped(cuts), weights, level, gap=_MERGED_GAP, start=start, to_beat=to_beat)
    if solution.power < to_beat:
        return None
    return _by_profile(task, _Mixture(cuts, solution.weights, solution.actions, 1.0))


def _lottery(task: _Task) -> Policy:
    """Return the policy for reports that say nothing: it rejects all with chance `level`, or without a draw, none."""
    chance = task.level * (1 - MARGIN)
    step, power = (Step(0, (), ()), 0.0) if task.deterministic_core else (Step(0, (2,), (chance,)), chance)
    return task.policy(task.atoms.sums[:1], screen=1, steps=(step,), power=power)


def _by_count(task: _Task) -> Policy | None:
    """Return the best policy whose cutoff depends on one count."""
    _, atoms, allowed, prior, level, deterministic = task
    if len(allowed) >= _COUNT_GROUPS:
        # A draw between neighbouring cutoffs loses next to nothing when their tails are this close.
        wanted = np.geomspace(level / (20 * prior.n_hypotheses), 0.3, _COUNT_GROUPS - 16)
        below = np.searchsorted(np.cumsum(atoms.null)[allowed], [*wanted, *np.linspace(0.34, 0.98, 15)])
        allowed = allowed[np.unique(np.maximum(below - 1, 0))]
    if not len(allowed):
        return None
    cuts = atoms.sums[allowed]
    masses = atoms.grouped(cuts)
    solution = solve_counts(*masses, prior.weights, level, deterministic=deterministic)
    steps: list[Step] = []
    for count, chances in zip(solution.starts.tolist(), solution.chances, strict=True):
        step = _step(count, chances)
        if not steps or replace(steps[-1], count=count) != step:
            steps.append(step)
    policy = task.policy(cuts, screen=solution.n_passing, steps=tuple(steps))
    rates = ByCount(policy, prior.n_hypotheses).rates(*masses, prior)
    is_valid = max(rate.value for rate in rates.fwer.values()) <= level * (1 - MARGIN)
    return replace(policy, power=rates.mean.value) if is_valid else None


def _step(count: int, chances: Floats) -> Step:
    """Return a step with chances rounded down to short decimals. If they nearly sum to 1, the first takes the rest."""
    whole = np.floor(np.append(0.0, chances[1:]) * _DECIMALS).astype(np.int64)
    cutoffs = np.flatnonzero(whole > 1e-9 * whole.max())
    whole = whole[cutoffs]
    if whole.sum() > _DECIMALS:
        whole[np.argmax(whole)] -= whole.sum() - _DECIMALS
    elif whole.sum() > _DECIMALS * (1 - 1e-7):
        whole[0] += _DECIMALS - whole.sum()
    return Step(count, tuple(cutoffs.tolist()), tuple((whole / _DECIMALS).tolist()))


def _hommel(task: _Task, to_beat: float) -> Policy | None:
    """Return Hommel's correction on the null tails, if its power is above `to_beat` by more than its own error."""
    tables, atoms, allowed, prior, level, _ = task
    size, tails = prior.n_hypotheses, null_tails(tables, atoms.sums[allowed])
    # It compares p-values only with level * k / j, so the last atom within each of those is all that it needs.
    levels = level * np.concatenate([np.arange(1, j + 1) / j for j in range(1, size + 1)])
    within = np.union1d(*(np.searchsorted(tails, levels * (1 + side)) for side in (-1e-12, 1e-12)))
    kept = within[within > 0] - 1
    if not len(kept):
        return None
    cuts = atoms.sums[allowed[kept]]
    form = Hommel(task.policy(cuts, pvalues=tuple(tails[kept].tolist())), size)
    masses = atoms.grouped(cuts)
    glance = form.simulated_power(*masses, prior, _GLANCE_VALUES)
    if glance.value + 5 * (glance.error or 0.0) + 10 * size / _GLANCE_VALUES < to_beat:
        return None
    power, error = form.power(*masses, prior)
    if power - (1e-9 if error is None else max(2 * error, 1e-6)) <= to_beat:
        return None
    return replace(form.policy, power=power, simulated=() if error is None else ("power",))


def _by_profile(task: _Task, mixture: _Mixture) -> Policy:
    """Return the mixture as a stored policy, with its weights rounded and its error rates checked again."""
    size, level = task.prior.n_hypotheses, task.level
    null, alternative = task.atoms.grouped(mixture.cuts)
    used = mixture.actions.any(axis=1)
    stored, actions = _decimals(mixture.weights)[used], mixture.actions[used]
    power, fwer = performance(null, alternative, rejects_of(stored, actions, size))
    if size > 1 and fwer.max() > level * (1 - MARGIN / 8):
        stored = np.floor(stored * (level * (1 - MARGIN) / fwer.max()) * _DECIMALS) / _DECIMALS
        power, _ = performance(null, alternative, rejects_of(stored, actions, size))
    stored, actions = stored[stored > 0], actions[stored > 0]
    if task.deterministic_core:
        stored, actions = np.ones(1), core_of(stored.tolist(), actions, len(null), size)
        power, _ = performance(null, alternative, rejects_of(stored, actions, size))
    attained = min(float(power @ task.prior.weights), 1.0)
    upper = min(max(attained, mixture.upper), 1.0)
    weights, rules = tuple(stored.tolist()), tuple(map(encode, actions))
    return task.policy(mixture.cuts, power=attained, power_upper=upper, weights=weights, actions=rules)


def _decimals(weights: Floats) -> Floats:
    """Return weights whose short decimals add up to exactly 1."""
    whole = [math.floor(weight * _DECIMALS) for weight in weights.tolist()]
    whole[int(np.argmax(weights))] += _DECIMALS - sum(whole)
    return np.array([each / _DECIMALS for each in whole])


def _neyman_pearson(task: _Task) -> _Mixture:
    """Return the rule for one hypothesis, with no program: it rejects the top groups, then spends the level left.

    The tails are those of the null-calibrated rule, so a level that the atoms meet exactly needs no draw.
    """
    tables, atoms, allowed, _, level, _ = task
    lowest = atoms.sums[np.append(allowed, -1)]
    tails = np.append(0.0, null_tails(tables, lowest))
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
