"""A design problem, the probabilities that a set of edges gives, and structured starting points for the search.

Sites fall in classes that share their cells. Edges are held as z = Phi^-1(edge), a row for each class.

With many sites, power depends on a site's cells through a Chernoff coefficient, sum q0^(1 - t) q1^t, at the
tilt t where the rejection boundary lies. The cells that are best for it are a quantizer of the log likelihood
ratio under the tilted law, which Lloyd's iteration finds. With few sites, the best rules look like counts of
the sites below a common edge.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedfwer.optimal.profiles import count_profiles, profiles_of
from fedfwer.study.options.alternatives import Continuous, normal_cdf, normal_quantile
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats
from fedfwer.support.progress import stage

LOWEST, HIGHEST = -20.0, 6.0
SMALLEST_GAP = 2e-4
_MOST_ATOMS = 25_000
_MOST_EDGES = 100
_GRID = np.linspace(LOWEST, HIGHEST, 5_201)
_MIDDLES = np.concatenate([_GRID[:1], (_GRID[1:] + _GRID[:-1]) / 2, _GRID[-1:]])
_LLOYD_ROUNDS = 60
_BISECTIONS = 22


@dataclass(frozen=True, eq=False)
class Problem:
    """Site s is in class `classes[s]`, whose alternative is `alternatives[classes[s]]`.

    `score` gives the cells' scores when they are not log likelihood ratios. With e-values there is no level
    to spend, and a sum of scores must reach `bar` instead.
    """

    alternatives: tuple[Continuous, ...]
    classes: tuple[int, ...]
    n_cells: int
    level: float
    score: "Callable[[Problem, Floats], Floats] | None" = None
    bar: float | None = None

    @cached_property
    def repeats(self) -> list[int]:
        return list(np.bincount(self.classes).tolist())

    @cached_property
    def n_atoms(self) -> int:
        return math.prod(count_profiles(self.n_cells, count) for count in self.repeats)

    @property
    def is_small(self) -> bool:
        """Whether every way for the sites to fall in the cells can be enumerated."""
        return self.n_atoms <= _MOST_ATOMS and len(self.repeats) * (self.n_cells - 1) <= _MOST_EDGES

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        """For each atom, the number of sites in each class's each cell; and the log of its number of orderings."""
        counts, logs = np.zeros((1, 0)), np.zeros(1)
        for repeats in self.repeats:
            groups = profiles_of(self.n_cells, repeats).groups
            own = np.array([(groups == cell).sum(axis=0) for cell in range(self.n_cells)]).T
            log_factorials = np.append(0.0, np.cumsum(np.log(np.arange(1, repeats + 1))))
            counts = np.hstack([np.repeat(counts, len(own), axis=0), np.tile(own, (len(counts), 1))])
            logs = np.add.outer(logs, log_factorials[-1] - log_factorials[own].sum(axis=1)).ravel()
        return counts, logs

    @cached_property
    def _in_rows(self) -> Continuous | None:
        return self.alternatives[0].in_rows(self.alternatives)

    def _by_class(self, find: Callable[[Continuous, Floats], Floats], edges: Floats) -> Floats:
        """Return what `find` gives for each class's alternative and row of edges, in one call where that can be."""
        if self._in_rows is not None:
            return find(self._in_rows, edges)
        return np.array([find(each, row) for each, row in zip(self.alternatives, edges, strict=True)])

    def masses(self, z: Floats) -> Floats:
        """Return the cells' probabilities: under the null and then the alternative, by class and cell."""
        edges = normal_cdf(z)
        found = np.empty((2, len(z), self.n_cells))
        found[0, :, :-1], found[0, :, -1] = edges, 1.0
        found[0, :, 1:] -= edges
        found[1] = self._by_class(lambda law, points: law.probabilities(points), edges)
        return np.maximum(found, 1e-300)

    def slopes(self, z: Floats) -> Floats:
        """Return the null and alternative mass that each edge moves into the cell below it, per unit of z."""
        logs = self._by_class(lambda law, points: law.log_density(points), normal_cdf(z))
        null = -(z**2) / 2 - math.log(2 * math.pi) / 2
        return np.exp([null, np.minimum(null + logs, 50)])

    def scores(self, z: Floats, masses: Floats) -> Floats:
        if self.score is not None:
            return self.score(self, z)
        return np.minimum.accumulate(np.log(masses[1] / masses[0]), axis=1)

    def atom_masses(self, masses: Floats) -> Floats:
        """Return the atoms' probabilities under the null and the alternative."""
        counts, logs = self.atoms
        return np.exp(np.maximum(np.log(masses).reshape(2, -1) @ counts.T + logs, -600))

    def maps(self, z: Floats) -> list[ReportMap]:
        """Return each class's map, with edges of twelve digits."""
        return [ReportMap.at(sorted({float(f"{edge:.12g}") for edge in row})) for row in normal_cdf(tidy(z))]

    def maps_by_site(self, z: Floats) -> list[ReportMap]:
        maps = self.maps(z)
        return [maps[number] for number in self.classes]

    def split(self) -> "tuple[Problem, list[int], Floats] | None":
        """Return a small problem with each class split as finely as possible, if there is one.

        Also returns each new class's parent, and its place among its siblings, between -1/2 and 1/2.
        """
        for parts in range(min(max(self.repeats), 14), 1, -1):
            keys = [(own, self.classes[:site].count(own) % parts) for site, own in enumerate(self.classes)]
            distinct = sorted(set(keys))
            parents = [parent for parent, _ in distinct]
            alternatives = tuple(self.alternatives[parent] for parent in parents)
            finer = replace(self, alternatives=alternatives, classes=tuple(map(distinct.index, keys)))
            if finer.is_small:
                places = [(part + 0.5) / parents.count(parent) - 0.5 for parent, part in distinct]
                return finer, parents, np.array(places)[:, None]
        return None


def tidy(z: Floats) -> Floats:
    """Return edges that increase, by at least the smallest gap, within the range that the search uses."""
    steps = SMALLEST_GAP * np.arange(z.shape[1])
    wanted = np.maximum.accumulate(np.clip(z - steps, LOWEST, HIGHEST - steps[-1]), axis=1) + steps
    return np.where(np.abs(wanted - z) < 1e-12, z, wanted)


def saddle_tilt(log_null: Floats, scores: Floats, repeats: list[int], level: float) -> float:
    """Return the tilt at which the sum of the scores has about this null tail."""
    wanted = float(normal_quantile(np.array(min(level, 0.4)))) ** 2 / 2
    low, high = 1e-3, 1e4
    with stage("Finding the boundary", _BISECTIONS) as advance:
        for _ in range(_BISECTIONS):
            tilt = math.sqrt(low * high)
            logs = tilted(log_null, scores, tilt)
            divergence = (np.exp(logs) * (logs - log_null)).sum(axis=1) @ repeats
            low, high = (tilt, high) if divergence < wanted else (low, tilt)
            advance(1)
    return low


def tilted(log_null: Floats, scores: Floats, tilt: float) -> Floats:
    """Return the log probabilities, in each row, of the law proportional to null * exp(tilt * score)."""
    logs = log_null + tilt * scores
    logs -= logs.max(axis=1, keepdims=True)
    return np.asarray(logs - np.log(np.exp(np.maximum(logs, -600)).sum(axis=1, keepdims=True)))


def quantizer(problem: Problem) -> Floats:
    """Return each class's edges by Lloyd's iteration."""
    edges = normal_cdf(_GRID)
    log_null = np.log(np.diff(edges, prepend=0.0, append=1.0))[None, :]
    ratios = np.array([_log_ratios(each) for each in problem.alternatives])
    tilt = saddle_tilt(log_null, ratios, problem.repeats, problem.level)
    weights = np.exp(np.maximum(tilted(log_null, ratios, tilt), -600))
    rows = []
    with stage("Placing edges", len(ratios)) as advance:
        for own_ratios, own_weights in zip(ratios, weights, strict=True):
            rows.append(_lloyd(own_ratios, own_weights, problem.n_cells))
            advance(1)
    return tidy(np.array(rows))


def _log_ratios(alternative: Continuous) -> Floats:
    """Return the log density on the grid, made to fall strictly so that it can be inverted."""
    logs = np.clip(np.nan_to_num(alternative.log_density(normal_cdf(_MIDDLES))), -700, 700)
    return np.asarray(np.maximum.accumulate(logs[::-1])[::-1] - 1e-4 * _MIDDLES)


def _lloyd(ratios: Floats, weights: Floats, n_cells: int) -> Floats:
    density = np.cumsum((weights * np.gradient(ratios) ** 2) ** (1 / 3))
    z = np.interp(np.arange(1, n_cells) / n_cells * density[-1], density[:-1], _GRID)
    sums, rising = np.cumsum([weights, weights * ratios], axis=1), -ratios
    below = np.zeros((2, n_cells + 1))
    below[:, -1] = sums[:, -1]
    for _ in range(_LLOYD_ROUNDS if n_cells <= 64 else 0):
        below[:, 1:-1] = [np.interp(z, _GRID, each[:-1]) for each in sums]
        mass, moment = below[:, 1:] - below[:, :-1]
        if mass.min() < 1e-12:
            break
        means = moment / mass
        z = np.interp(-(means[1:] + means[:-1]) / 2, rising, _MIDDLES)
    return np.asarray(z)


def stretched(z: Floats, scale: float, shift: float | Floats) -> Floats:
    """Return the edges spread about their middle by `scale`, and moved by `shift` times their usual gap."""
    middle = z.mean(axis=1, keepdims=True)
    gap = np.ptp(z, axis=1, keepdims=True) / (z.shape[1] - 1) if z.shape[1] > 1 else 1.0
    return tidy(middle + scale * (z - middle) + shift * scale * gap)


def count_edges(problem: Problem, centre: Floats) -> Iterator[Floats]:
    """Yield, for each count cutoff, edges like `centre` of which one is the common edge that spends the level."""
    from scipy.special import betaincinv

    n_sites, middle = len(problem.classes), centre.shape[1] // 2
    cutoffs = np.arange(1, n_sites + 1)
    edges = betaincinv(cutoffs, n_sites - cutoffs + 1, problem.level * (1 - 1e-7))
    for z in normal_quantile(edges):
        yield tidy(centre - centre[:, middle : middle + 1] + z)
