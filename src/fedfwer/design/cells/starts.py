"""Structured starting points for the search.

With many sites, power depends on a site's cells through a Chernoff coefficient, sum q0^(1 - t) q1^t, at the
tilt t where the rejection boundary lies. The cells that are best for it are a quantizer of the log likelihood
ratio under the tilted law, which Lloyd's iteration finds. With few sites, the best rules look like counts of
the sites below a common edge.
"""

import math
from collections.abc import Iterator

import numpy as np

from fedfwer.design.cells.problem import HIGHEST, LOWEST, Problem, tidy
from fedfwer.study.options.alternatives import Continuous, normal_cdf, normal_quantile
from fedfwer.support.arrays import Floats

_GRID = np.linspace(LOWEST, HIGHEST, 5_201)
_MIDDLES = np.concatenate([_GRID[:1], (_GRID[1:] + _GRID[:-1]) / 2, _GRID[-1:]])
_LLOYD_ROUNDS = 60


def saddle_tilt(log_null: Floats, scores: Floats, repeats: list[int], level: float) -> float:
    """The tilt at which the sum of the scores has about this null tail."""
    wanted = float(normal_quantile(np.array(min(level, 0.4)))) ** 2 / 2
    low, high = 1e-3, 1e4
    for _ in range(22):
        tilt = math.sqrt(low * high)
        logs = tilted(log_null, scores, tilt)
        divergence = (np.exp(logs) * (logs - log_null)).sum(axis=1) @ repeats
        low, high = (tilt, high) if divergence < wanted else (low, tilt)
    return low


def tilted(log_null: Floats, scores: Floats, tilt: float) -> Floats:
    """The log probabilities, in each row, of the law proportional to null * exp(tilt * score)."""
    logs = log_null + tilt * scores
    logs -= logs.max(axis=1, keepdims=True)
    return np.asarray(logs - np.log(np.exp(np.maximum(logs, -600)).sum(axis=1, keepdims=True)))


def quantizer(problem: Problem) -> Floats:
    """Each class's edges by Lloyd's iteration."""
    edges = normal_cdf(_GRID)
    log_null = np.log(np.diff(edges, prepend=0.0, append=1.0))[None, :]
    ratios = np.array([_log_ratios(each) for each in problem.alternatives])
    weights = np.exp(
        np.maximum(
            tilted(log_null, ratios, saddle_tilt(log_null, ratios, problem.repeats, problem.level)), -600
        )
    )
    return tidy(np.array([_lloyd(*row, problem.n_cells) for row in zip(ratios, weights, strict=True)]))


def _log_ratios(alternative: Continuous) -> Floats:
    """The log density on the grid, made to fall strictly so that it can be inverted."""
    logs = np.clip(np.nan_to_num(alternative.log_density(normal_cdf(_MIDDLES))), -700, 700)
    return np.asarray(np.maximum.accumulate(logs[::-1])[::-1] - 1e-4 * _MIDDLES)


def _lloyd(ratios: Floats, weights: Floats, n_cells: int) -> Floats:
    density = np.cumsum((weights * np.gradient(ratios) ** 2) ** (1 / 3))
    z = np.interp(np.arange(1, n_cells) / n_cells * density[-1], density[:-1], _GRID)
    sums = np.cumsum(weights), np.cumsum(weights * ratios)
    for _ in range(_LLOYD_ROUNDS if n_cells <= 64 else 0):
        mass, moment = (
            np.diff(np.interp(z, _GRID, each[:-1]), prepend=0.0, append=each[-1]) for each in sums
        )
        if mass.min() < 1e-12:
            break
        means = moment / mass
        z = np.interp(-(means[1:] + means[:-1]) / 2, -ratios, _MIDDLES)
    return np.asarray(z)


def stretched(z: Floats, scale: float, shift: float | Floats) -> Floats:
    """Edges spread about their middle by `scale`, and moved by `shift` times their usual gap."""
    middle = z.mean(axis=1, keepdims=True)
    gap = np.ptp(z, axis=1, keepdims=True) / (z.shape[1] - 1) if z.shape[1] > 1 else 1.0
    return tidy(middle + scale * (z - middle) + shift * scale * gap)


def count_edges(problem: Problem, centre: Floats) -> Iterator[Floats]:
    """For each count cutoff, edges like `centre` of which one is the common edge that spends the level."""
    from scipy.special import betaincinv

    n_sites, middle = len(problem.classes), centre.shape[1] // 2
    cutoffs = np.arange(1, n_sites + 1)
    edges = betaincinv(cutoffs, n_sites - cutoffs + 1, problem.level * (1 - 1e-7))
    for z in normal_quantile(edges):
        yield tidy(centre - centre[:, middle : middle + 1] + z)
