"""Cells that are mirrored about z = 0, for one round under `either`.

Near the rejection boundary a site's z is about normal, with a mean between 0 and its shift. The cells that keep the
most of the likelihood ratio there are the best quantizer of that law among mirrored ones, which Lloyd's iteration
finds. A pattern search then moves them by the power itself, since with few sites the level is spent in steps.
"""

import math

import numpy as np

from fedfwer.design.cells.calibrated import power_at
from fedfwer.design.cells.problem import HIGHEST, Problem
from fedfwer.study.options.alternatives import normal_cdf, normal_quantile
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats

_LLOYD_ROUNDS = 200
_SMALLEST_GAP = 1e-3


def search(problem: Problem) -> list[ReportMap]:
    """Each site's cells."""
    sizes = _quantizer(_boundary_means(problem), problem.n_cells // 2 - 1)
    if sizes.size and (problem.is_small or len(problem.classes) <= 8):
        sizes = _refined(problem, sizes)
    maps = [ReportMap.mirrored(row) for row in normal_cdf(-sizes)]
    return [maps[number] for number in problem.classes]


def _boundary_means(problem: Problem) -> Floats:
    """Each class's mean z where the whole sum is at its cutoff. Its shift is taken to be its median z."""
    shifts = np.array([-normal_quantile(each.quantile(np.array([0.5])))[0] for each in problem.alternatives])
    shifts = np.clip(shifts, 1e-3, None)
    cutoff = -float(normal_quantile(np.array(min(problem.level, 0.3))))
    return np.asarray(shifts * cutoff / math.sqrt(shifts**2 @ problem.repeats))


def _quantizer(means: Floats, n_edges: int) -> Floats:
    """For each mean, the increasing positive edges whose mirrored cells lose the least of a normal law about it."""
    grid = np.linspace(0, HIGHEST + 1, 1401)
    density = np.cumsum(
        np.exp(-((grid - means[:, None]) ** 2) / 6) + np.exp(-((grid + means[:, None]) ** 2) / 6), axis=1
    )
    sizes = np.array(
        [np.interp(np.arange(1, n_edges + 1) / (n_edges + 1), row / row[-1], grid) for row in density]
    )
    inner, outer = np.zeros((len(sizes), 1)), np.full((len(sizes), 1), 40.0)
    for _ in range(_LLOYD_ROUNDS if 0 < n_edges <= 32 else 0):
        weighted, total = np.zeros_like(sizes), np.zeros_like(sizes)
        for mean in (means[:, None], -means[:, None]):
            ends = np.hstack([inner, sizes, outer]) - mean
            heights = np.exp(-(ends**2) / 2) / math.sqrt(2 * math.pi)
            masses = np.where(ends[:, 1:] < 0, np.diff(normal_cdf(ends)), -np.diff(normal_cdf(-ends)))
            centres = mean - np.diff(heights) / np.maximum(masses, 1e-300)
            pull = heights[:, 1:-1] * np.diff(centres)
            weighted, total = weighted + pull * (centres[:, 1:] + centres[:, :-1]) / 2, total + pull
        sizes = weighted / total
    return _tidy(sizes)


def _tidy(sizes: Floats) -> Floats:
    steps = _SMALLEST_GAP * np.arange(1, sizes.shape[1] + 1)
    return np.asarray(np.maximum.accumulate(np.clip(sizes - steps, 0, HIGHEST + 1), axis=1) + steps)


def _refined(problem: Problem, sizes: Floats) -> Floats:
    """Try a range of stretches, and then move each edge alone in shrinking steps."""

    def power(sizes: Floats) -> float:
        return power_at(problem, np.hstack([-sizes[:, ::-1], np.zeros((len(sizes), 1)), sizes]))

    sizes = max(
        (_tidy(sizes * scale) for scale in np.linspace(0.8, 1.2, 21 if problem.is_small else 5)), key=power
    )
    best, step = power(sizes), 0.1
    budget = min(10**6 // problem.n_atoms, 1_000) if problem.is_small else 0
    moves = [sizes / sizes.mean(), *np.eye(sizes.size).reshape(-1, *sizes.shape)]
    while budget > 0 and step > 1e-3:
        before = best
        for move in (sign * each for each in moves for sign in (1, -1)):
            trial, budget = _tidy(sizes + step * move), budget - 1
            if (found := power(trial)) > best + 1e-12:
                sizes, best = trial, found
        step = step if best > before else step / 2.5
    return sizes
