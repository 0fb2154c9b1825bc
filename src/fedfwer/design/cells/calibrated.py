"""The search for the null-calibrated rule: the most power at level alpha/K.

While the atoms can be enumerated, fix the set of rejected atoms. Its power and its level are then smooth in the
edges, so a constrained optimizer spends the level exactly; then the set is chosen afresh. With more atoms the
level is nearly spent anyway, and a pattern search refines the quantizer.

Under `either` the cells are mirrored about z = 0. Near the rejection boundary a site's z is about normal, with a mean
between 0 and its shift. The cells that keep the most of the likelihood ratio there are the best quantizer of that law
among mirrored ones, which Lloyd's iteration finds. A pattern search then moves them by the power itself, since with
few sites the level is spent in steps.
"""

import math
import warnings
from collections.abc import Sequence
from itertools import product

import numpy as np

from fedfwer.design.cells.problem import (
    HIGHEST,
    LOWEST,
    SMALLEST_GAP,
    Problem,
    count_edges,
    quantizer,
    saddle_tilt,
    stretched,
    tidy,
    tilted,
)
from fedfwer.forecast.lattice import law_in_quarters, law_of_sum
from fedfwer.study.options.alternatives import normal_cdf, normal_quantile
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.progress import stage

_MARGIN = 1e-7
_TIE = 1e-9
_SLOTS = 2**14
_SCALES = (1.0, 0.75, 0.55, 1.25)
_SHIFTS = (0.0, 0.25, -0.25, 0.5, -0.5)

Design = tuple[Problem, Floats]
_MIRRORED_LLOYD_ROUNDS = 200
_MIRRORED_GAP = 1e-3


def search(problem: Problem, *, vary: bool, effort: float = 1.0) -> list[Design]:
    """Return the best design with shared cells, and then the best with varied ones if `vary`."""
    centre = quantizer(problem)
    if not problem.is_small or problem.bar is not None:
        return [(problem, _pattern_search(problem, centre))]
    starts = [*_around(centre, [0.0]), *count_edges(problem, centre), *_staircases(problem, centre)]
    shared = _best_of(problem, starts, effort)
    if not vary or (split := problem.split()) is None:
        return [(problem, shared)]
    finer, parents, places = split
    starts = _around(centre[parents], [places, places / 2])
    starts += _around(shared[parents], [places / 2, places / 5])
    return [(problem, shared), (finer, _best_of(finer, starts, effort))]


def _around(centre: Floats, offsets: Sequence[float | Floats]) -> list[Floats]:
    scales = _SCALES if centre.shape[1] > 1 else (1.0, 0.5, 1.7)
    moves = product(scales, _SHIFTS, offsets)
    return [stretched(centre, scale, shift + offset) for scale, shift, offset in moves]


def _staircases(problem: Problem, centre: Floats) -> list[Floats]:
    """Return edges fitted to rules that add up the cells' numbers. With few sites these put every edge to use."""
    if len(problem.classes) > 4 or problem.n_atoms > 5_000:
        return []
    totals = problem.atoms[0] @ np.tile(np.arange(problem.n_cells), len(centre))
    null = problem.atom_masses(problem.masses(centre))[0]
    nearest = int(np.searchsorted(np.cumsum(np.bincount(totals.astype(int), null)), problem.level))
    cutoffs = {problem.n_cells - 2, problem.n_cells - 1, nearest - 1, nearest}
    regions = [np.flatnonzero(totals <= cutoff) for cutoff in sorted(cutoffs) if 0 <= cutoff < totals.max()]
    return [_fit(problem, centre, region) for region in regions]


def _best_of(problem: Problem, starts: list[Floats], effort: float) -> Floats:
    """Return the best climb from the starts that would do best if the boundary atom could be split."""
    n_climbs = int(np.clip(effort * 2e5 / (problem.n_atoms + 15_000), 2, 40))
    promise = [-_ranked(problem, z)[3] for z in starts]
    climbed = []
    with stage("Designing cells", min(n_climbs, len(starts))) as advance:
        for index in np.argsort(promise, kind="stable")[:n_climbs]:
            climbed.append(_climb(problem, starts[index]))
            advance(1)
    return max([*climbed, *starts[:1]], key=lambda z: power_at(problem, z))


def _ranked(problem: Problem, z: Floats) -> tuple[Ints, tuple[int, int], float, float]:
    """Return the atoms' order, the number rejected, and the power: each of those two without and with a draw."""
    masses = problem.masses(z)
    sums = problem.atoms[0] @ problem.scores(z, masses).ravel()
    order = np.argsort(-sums)
    ends = np.append(0, np.flatnonzero(np.append(-np.diff(sums[order]) > _TIE, True)) + 1)
    null, found = np.pad(np.cumsum(problem.atom_masses(masses)[:, order], axis=1), ((0, 0), (1, 0)))[:, ends]
    row = min(int(np.searchsorted(null, problem.level * (1 - _MARGIN / 10), side="right")), len(ends) - 1) - 1
    if problem.bar is not None:
        row = min(int(np.count_nonzero(sums[order[ends[1:] - 1]] >= problem.bar + _TIE)), len(ends) - 2)
    return order, (ends[row], ends[row + 1]), float(found[row]), float(np.interp(problem.level, null, found))


def power_at(problem: Problem, z: Floats) -> float:
    """Return the power at the problem's level: summed if the problem is small, and otherwise on a lattice."""
    if problem.is_small:
        return _ranked(problem, z)[2]
    masses = problem.masses(z)
    scores = problem.scores(z, masses)
    lowest = float(scores[:, -1] @ problem.repeats)
    scores = scores - scores[:, -1:]
    size = _SLOTS if len(problem.classes) <= 50 else 4 * _SLOTS
    unit = max(float(scores[:, 0] @ problem.repeats), 1e-9) / (size - len(problem.classes))
    whole = np.rint(scores / unit).astype(np.intp)
    # A bar's search starts from the best of powers that may tie but for round-off, so its order of sums is fixed.
    add_up = law_in_quarters if problem.bar is None else law_of_sum

    def convolved(cells: Floats) -> Floats:
        by_score = (np.bincount(places, row).astype(float) for places, row in zip(whole, cells, strict=True))
        return np.maximum(add_up(list(zip(by_score, problem.repeats, strict=True)), size), 0.0)

    found = np.append(0.0, np.cumsum(convolved(masses[1])[::-1]))
    if problem.bar is not None:
        return float(found[int(np.clip(size - np.ceil((problem.bar - lowest) / unit), 0, size))])
    # The transform is accurate near the mean, so the null is tilted to put its mean at the cutoff.
    log_null = np.log(masses[0])
    tilt = saddle_tilt(log_null, whole * unit, problem.repeats, problem.level)
    logs = tilted(log_null, whole * unit, tilt)
    scale = (log_null[:, 0] + tilt * unit * whole[:, 0] - logs[:, 0]) @ problem.repeats
    null = convolved(np.exp(logs)) * np.exp(np.minimum(scale - tilt * unit * np.arange(size), 50))
    return float(found[np.searchsorted(np.cumsum(null[::-1]), problem.level, side="right")])


def _climb(problem: Problem, z: Floats) -> Floats:
    """Return better edges, by choosing the rejected atoms and fitting the edges to them in turn."""
    best, best_power = z, power_at(problem, z)
    seen: set[bytes] = set()
    for round_ in range(6):
        order, sizes, _, _ = _ranked(problem, z)
        regions = [np.sort(order[:size]) for size in sizes if 0 < size < len(order)]
        fitted = [_fit(problem, z, region) for region in regions if region.tobytes() not in seen]
        seen.update(region.tobytes() for region in regions)
        if not fitted:
            break
        power, z = max(((power_at(problem, each), each) for each in fitted), key=lambda pair: pair[0])
        if power > best_power + 1e-9:
            best, best_power = z, power
        elif round_:
            break
    return best


def _fit(problem: Problem, z: Floats, region: Ints) -> Floats:
    """Return the edges at which these atoms have the most power within the level."""
    from scipy.optimize import minimize

    counts, logs = (each[region] for each in problem.atoms)
    memo: dict[bytes, tuple[Floats, Floats]] = {}

    def log_totals(steps: Floats) -> tuple[Floats, Floats]:
        """Return the logs of the level and of the power, and their gradients in the first edges and the gaps."""
        if (key := steps.tobytes()) not in memo:
            edges = np.minimum(steps.reshape(z.shape).cumsum(axis=1), HIGHEST + 1)
            masses = problem.masses(edges)
            exponents = np.log(masses).reshape(2, -1) @ counts.T + logs
            largest = exponents.max(axis=1, keepdims=True)
            exponents -= largest
            atoms = np.exp(np.maximum(exponents, -600, out=exponents), out=exponents)
            totals = atoms.sum(axis=1, keepdims=True)
            by_cell = (atoms @ counts / totals).reshape(masses.shape) / masses
            by_edge = (by_cell[..., :-1] - by_cell[..., 1:]) * problem.slopes(edges)
            by_step = by_edge[..., ::-1].cumsum(axis=-1)[..., ::-1]
            memo[key] = (largest + np.log(totals)).ravel(), by_step.reshape(2, -1).clip(-1e6, 1e6)
        return memo[key]

    start = np.diff(z, axis=1, prepend=0.0).ravel()
    # Near power 1, what matters is the chance of a miss.
    scale = 1 / min(max(-log_totals(start)[0][1], 1e-6), 1.0)
    room = np.log(problem.level) - _MARGIN
    bounds = [(LOWEST, HIGHEST), *[(SMALLEST_GAP, HIGHEST - LOWEST)] * (z.shape[1] - 1)] * len(z)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = minimize(
            lambda steps: -scale * log_totals(steps)[0][1],
            start,
            jac=lambda steps: -scale * log_totals(steps)[1][1],
            method="SLSQP",
            bounds=bounds,
            constraints={
                "type": "ineq",
                "fun": lambda steps: room - log_totals(steps)[0][0],
                "jac": lambda steps: -log_totals(steps)[1][0],
            },
            options={"maxiter": 60, "ftol": 1e-9},
        )
    return tidy(np.cumsum(found.x.reshape(z.shape), axis=1)) if np.isfinite(found.x).all() else z


def _pattern_search(problem: Problem, z: Floats) -> Floats:
    """Return better edges, by moving all together, and then each alone if they are few, in shrinking steps."""
    budget = 3_000 if problem.is_small else max(360 // (len(z) + 1), 6)
    if problem.bar is not None:  # Far from the bar there is no slope to follow.
        shifted = [tidy(z + shift) for shift in np.linspace(-4, 1, 11)]
        z = max(shifted, key=lambda each: power_at(problem, each))
    best, step = power_at(problem, z), 0.2
    alone = list(np.eye(z.size).reshape(-1, *z.shape)) if z.size <= 16 else []
    with stage("Designing cells", budget) as advance:
        while budget > 0 and step > 1e-4:
            before = best
            for move in (np.ones_like(z), z - z.mean(axis=1, keepdims=True), *alone):
                for sign in (1, -1) if budget > 0 and move.any() else ():
                    trial, budget = tidy(z + sign * step * move), budget - 1
                    advance(1)
                    if (power := power_at(problem, trial)) > best + 1e-12:
                        z, best = trial, power
                        break
            step = step if best > before else step / 2.5
    return z


def mirrored_search(problem: Problem) -> list[ReportMap]:
    """Return each site's mirrored cells."""
    sizes = _mirrored_quantizer(_boundary_means(problem), problem.n_cells // 2 - 1)
    if sizes.size and (problem.is_small or len(problem.classes) <= 8):
        sizes = _refined(problem, sizes)
    maps = [ReportMap.mirrored(row) for row in normal_cdf(-sizes)]
    return [maps[number] for number in problem.classes]


def _boundary_means(problem: Problem) -> Floats:
    """Return each class's mean z where the whole sum is at its cutoff. Its shift is taken to be its median z."""
    shifts = np.array([-normal_quantile(each.quantile(np.array([0.5])))[0] for each in problem.alternatives])
    shifts = np.clip(shifts, 1e-3, None)
    cutoff = -float(normal_quantile(np.array(min(problem.level, 0.3))))
    return np.asarray(shifts * cutoff / math.sqrt(shifts**2 @ problem.repeats))


def _mirrored_quantizer(means: Floats, n_edges: int) -> Floats:
    """Return for each mean the rising positive edges whose mirrored cells lose the least of a normal law about it."""
    grid = np.linspace(0, HIGHEST + 1, 1401)
    heights = np.exp(-((grid - means[:, None]) ** 2) / 6) + np.exp(-((grid + means[:, None]) ** 2) / 6)
    quantiles = np.arange(1, n_edges + 1) / (n_edges + 1)
    sizes = np.array([np.interp(quantiles, row / row[-1], grid) for row in np.cumsum(heights, axis=1)])
    inner, outer = np.zeros((len(sizes), 1)), np.full((len(sizes), 1), 40.0)
    for _ in range(_MIRRORED_LLOYD_ROUNDS if 0 < n_edges <= 32 else 0):
        weighted, total = np.zeros_like(sizes), np.zeros_like(sizes)
        for mean in (means[:, None], -means[:, None]):
            ends = np.hstack([inner, sizes, outer]) - mean
            heights = np.exp(-(ends**2) / 2) / math.sqrt(2 * math.pi)
            masses = np.where(ends[:, 1:] < 0, np.diff(normal_cdf(ends)), -np.diff(normal_cdf(-ends)))
            centres = mean - np.diff(heights) / np.maximum(masses, 1e-300)
            pull = heights[:, 1:-1] * np.diff(centres)
            weighted, total = weighted + pull * (centres[:, 1:] + centres[:, :-1]) / 2, total + pull
        sizes = weighted / total
    return _tidy_sizes(sizes)


def _tidy_sizes(sizes: Floats) -> Floats:
    steps = _MIRRORED_GAP * np.arange(1, sizes.shape[1] + 1)
    return np.asarray(np.maximum.accumulate(np.clip(sizes - steps, 0, HIGHEST + 1), axis=1) + steps)


def _refined(problem: Problem, sizes: Floats) -> Floats:
    """Return better mirrored edges, by trying a range of stretches and then moving each in shrinking steps."""

    def power(sizes: Floats) -> float:
        return power_at(problem, np.hstack([-sizes[:, ::-1], np.zeros((len(sizes), 1)), sizes]))

    scales = np.linspace(0.8, 1.2, 21 if problem.is_small else 5)
    sizes = max((_tidy_sizes(sizes * scale) for scale in scales), key=power)
    best, step = power(sizes), 0.1
    budget = min(10**6 // problem.n_atoms, 1_000) if problem.is_small else 0
    moves = [sizes / sizes.mean(), *np.eye(sizes.size).reshape(-1, *sizes.shape)]
    while budget > 0 and step > 1e-3:
        before = best
        for move in (sign * each for each in moves for sign in (1, -1)):
            trial, budget = _tidy_sizes(sizes + step * move), budget - 1
            if (found := power(trial)) > best + 1e-12:
                sizes, best = trial, found
        step = step if best > before else step / 2.5
    return sizes
