"""The search for the model-aware rule: the most power of the optimal policy.

At a fixed policy, power and error rates are smooth in the edges. So each step adds their slopes to the master
program as bounded columns, beside the rules that the solver has generated, and the program then moves the
edges and the mixture together. That follows the ridges on which the best designs lie.

Where the profiles are too many for that to be exact, a design that serves a range of levels competes with it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedfwer.design.cells import calibrated
from fedfwer.design.cells.calibrated import Design
from fedfwer.design.cells.problem import Problem, count_edges, quantizer, stretched, tidy
from fedfwer.optimal.build import fits_unmerged
from fedfwer.optimal.forms import rejects_of
from fedfwer.optimal.groups import PLACEMENTS, boundaries, most_groups, place
from fedfwer.optimal.profiles import count_coefficients, performance
from fedfwer.optimal.solver import Master, Solution, solve
from fedfwer.study.options.numbers import Prior
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.progress import listening, stage

_PROFILES = 2_500
_COEFFICIENTS = 120_000
_GUIDE_WORK = 4 * 10**6
_NUDGE = 1e-6


class _Point(NamedTuple):
    """A design, its atoms in order, where each group starts among them, and the policy solved on those groups."""

    z: Floats
    order: Ints
    firsts: Ints
    solution: Solution


def search(problem: Problem, prior: Prior, alpha: float, *, vary: bool) -> list[Design]:
    """Return candidates for the best design."""
    size = prior.n_hypotheses
    marginal = [replace(problem, level=level) for level in dict.fromkeys((alpha, alpha / size))]
    effort = 1 if size == 1 else 0.3
    seeds = [design for each in marginal for design in calibrated.search(each, vary=vary, effort=effort)]
    is_exact = size == 1 or (problem.is_small and fits_unmerged(problem.n_atoms, size))
    guided = [] if is_exact else _guided(problem, seeds, prior, alpha, vary=vary)
    if not problem.is_small:
        return seeds + guided
    if count_coefficients(3, size) > _COEFFICIENTS:
        return guided or seeds
    centre = quantizer(replace(problem, level=alpha / size**0.5))
    shared = [z for each, z in seeds if each.classes == problem.classes]
    starts = [*shared, *(stretched(centre, scale, shift) for scale in (1, 0.7) for shift in (0, 0.4, -0.4))]
    if problem.n_cells == 2:
        starts += [z for each in marginal for z in count_edges(each, centre)]
        starts += [tidy(np.full_like(centre, z)) for z in np.linspace(-2, 0.5, 6)]
    best = _best_of(problem, starts, prior, alpha)
    found = [(problem, best)]
    if vary and (split := problem.split()) is not None:
        finer, parents, places = split
        starts = [z for each, z in seeds if each.classes == finer.classes]
        widths = 0.25, 0.5, 1, 1.5
        starts += [stretched(z[parents], 1, places * width) for z in (best, centre) for width in widths]
        found.append((finer, _best_of(finer, starts, prior, alpha)))
    return found + (seeds if size == 1 else []) + guided


def _guided(problem: Problem, seeds: list[Design], prior: Prior, alpha: float, *, vary: bool) -> list[Design]:
    """Return a design for a large family, where the best policy nearly learns the number t of true hypotheses.

    It then tests at about Sidak's level for t, so the cells should serve all those levels, weighted by the prior.
    """
    from scipy.optimize import minimize

    levels = -np.expm1(np.log1p(-alpha) / np.maximum(np.arange(prior.n_hypotheses)[::-1], 1))
    weights = prior.weights
    typical = replace(problem, level=float(np.exp(weights @ np.log(levels))))
    if not problem.is_small:
        return calibrated.search(typical, vary=vary, effort=0.3)

    def power(each: Problem, z: Floats) -> float:
        masses = each.masses(z)
        order = np.argsort(each.atoms[0] @ np.log(masses[0] / masses[1]).ravel())
        curve = np.pad(np.cumsum(each.atom_masses(masses)[:, order], axis=1), ((0, 0), (1, 0)))
        return float(weights @ np.interp(levels, *curve))

    def climbed(each: Problem, z: Floats) -> Design:
        found = minimize(
            lambda flat: -np.log(power(each, tidy(flat.reshape(z.shape)))),
            z.ravel(),
            method="L-BFGS-B",
            options={"eps": 1e-4, "ftol": 1e-7, "maxfun": _GUIDE_WORK // (each.n_atoms + 5_000)},
        )
        return each, tidy(found.x.reshape(z.shape))

    centre = quantizer(typical)
    starts = [*seeds, *((problem, stretched(centre, scale, 0)) for scale in (1, 0.7))]
    return [max((climbed(*start) for start in starts), key=lambda design: power(*design))]


def _best_of(problem: Problem, starts: list[Floats], prior: Prior, alpha: float) -> Floats:
    """Return the best edges, after climbing a little from the better starts and all the way from the best."""
    is_tiny = problem.n_atoms <= 30 and prior.n_hypotheses <= 8
    rounds = ((12, 6), (4, 40)) if is_tiny else ((4, 8), (1, 25))
    n_tasks = len(starts) + sum(count for count, _ in rounds)
    with stage("Designing cells", n_tasks) as advance, listening(None):
        points = []
        for z in {z.tobytes(): z for z in starts}.values():
            points.append(_solved(problem, z, prior, alpha))
            advance(1)
        for count, n_steps in rounds:
            chosen, points = sorted(points, key=lambda each: -each.solution.power)[:count], []
            for point in chosen:
                points.append(_climb(problem, point, prior, alpha, n_steps))
                advance(1)
    return max(points, key=lambda each: each.solution.power).z


def _solved(problem: Problem, z: Floats, prior: Prior, alpha: float, near: Solution | None = None) -> _Point:
    masses = problem.masses(z)
    ratios = problem.atoms[0] @ np.log(masses[1] / masses[0]).ravel()
    order = np.argsort(-ratios)
    atoms = problem.atom_masses(masses)[:, order]
    n_groups = most_groups(prior.n_hypotheses, _PROFILES, _COEFFICIENTS)
    placement = PLACEMENTS[0 if prior.label == "point" or n_groups > 20 else 1]
    firsts = np.append(0, place(atoms[0], boundaries(ratios[order]), n_groups, alpha, placement) + 1)
    null, alternative = np.add.reduceat(atoms, firsts, axis=1)
    gap = 1e-8 if problem.n_atoms <= 30 else 1e-5
    start = None if near is None else near.multipliers
    return _Point(z, order, firsts, solve(null, alternative, prior.weights, alpha, gap=gap, start=start))


def _slopes(problem: Problem, point: _Point, prior: Prior) -> Floats:
    """Return the slopes in each edge of the policy's power and of its K error rates."""
    masses = problem.masses(point.z)
    atoms, counts = problem.atom_masses(masses)[:, point.order], problem.atoms[0][point.order]
    groups = np.add.reduceat(atoms, point.firsts, axis=1)
    by_cell = np.add.reduceat(atoms[:, :, None] * counts, point.firsts, axis=1)
    by_cell = by_cell.reshape(2, len(point.firsts), *masses.shape[1:]) / masses[:, None]
    by_edge = (by_cell[..., :-1] - by_cell[..., 1:]) * problem.slopes(point.z)[:, None]
    rejects = rejects_of(point.solution.weights, point.solution.actions, prior.n_hypotheses)

    def moments(at: Floats) -> Floats:
        power, fwer = performance(at[0], at[1], rejects)
        return np.append(power @ prior.weights, fwer)

    here, moves = moments(groups), np.moveaxis(by_edge.reshape(*groups.shape, -1), -1, 0)
    return np.array([(moments(groups + _NUDGE * move) - here) / _NUDGE for move in moves])


def _climb(problem: Problem, point: _Point, prior: Prior, alpha: float, n_steps: int) -> _Point:
    """Return a point of more power. Each edge's radius grows while it keeps its direction, and shrinks if it turns."""
    radii, last = np.full(point.z.size, 0.15 / problem.n_cells**0.5), np.zeros(point.z.size)
    slopes = _slopes(problem, point, prior)
    for _ in range(n_steps):
        master = Master(prior.n_hypotheses)
        gaps = 0.45 * np.diff(point.z, axis=1, prepend=-np.inf, append=np.inf)
        lows, highs = np.minimum(radii, gaps[:, :-1].ravel()), np.minimum(radii, gaps[:, 1:].ravel())
        for slope, low, high in zip(slopes, lows, highs, strict=True):
            master.add_direction(slope[0], slope[1:] / alpha, -low, high)
        for rule in point.solution.tried:
            master.add_rule(rule[0], rule[1:] / alpha)
        proposed = master.solve()
        if proposed is None or proposed[0] < point.solution.power * (1 + 2e-8):
            break
        step = np.where(np.abs(slopes).max(axis=1) > 1e-9, proposed[1][: len(radii)], 0.0)
        trial = _solved(problem, tidy(point.z + step.reshape(point.z.shape)), prior, alpha, point.solution)
        if trial.solution.power > point.solution.power:
            radii = np.minimum(radii * np.where(step * last < 0, 0.5, 1.3), 0.4)
            point, last, slopes = trial, step, _slopes(problem, trial, prior)
        else:
            radii = np.minimum(radii, np.abs(step).max()) * 0.4
    return point
