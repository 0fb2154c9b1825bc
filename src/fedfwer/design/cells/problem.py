"""A design problem, and the probabilities that a set of edges gives.

Sites fall in classes that share their cells. Edges are held as z = Phi^-1(edge), a row for each class.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedfwer.optimal.profiles import count_profiles, profiles_of
from fedfwer.study.options.alternatives import Continuous, normal_cdf
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats

LOWEST, HIGHEST = -20.0, 6.0
SMALLEST_GAP = 2e-4
_MOST_ATOMS = 25_000
_MOST_EDGES = 100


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

    def masses(self, z: Floats) -> Floats:
        """The cells' probabilities: under the null and then the alternative, by class and cell."""
        edges = normal_cdf(z)
        found = np.empty((2, len(z), self.n_cells))
        found[0, :, :-1], found[0, :, -1] = edges, 1.0
        found[0, :, 1:] -= edges
        found[1] = [each.probabilities(row) for each, row in zip(self.alternatives, edges, strict=True)]
        return np.maximum(found, 1e-300)

    def slopes(self, z: Floats) -> Floats:
        """The mass that each edge moves into the cell below it, per unit of z, under the null and the alternative."""
        logs = [each.log_density(row) for each, row in zip(self.alternatives, normal_cdf(z), strict=True)]
        null = -(z**2) / 2 - math.log(2 * math.pi) / 2
        return np.exp([null, np.minimum(null + logs, 50)])

    def scores(self, z: Floats, masses: Floats) -> Floats:
        if self.score is not None:
            return self.score(self, z)
        return np.minimum.accumulate(np.log(masses[1] / masses[0]), axis=1)

    def atom_masses(self, masses: Floats) -> Floats:
        """The atoms' probabilities under the null and the alternative."""
        counts, logs = self.atoms
        return np.exp(np.maximum(np.log(masses).reshape(2, -1) @ counts.T + logs, -600))

    def maps(self, z: Floats) -> list[ReportMap]:
        """Each class's map, with edges of twelve digits."""
        return [ReportMap.at(sorted({float(f"{edge:.12g}") for edge in row})) for row in normal_cdf(tidy(z))]

    def maps_by_site(self, z: Floats) -> list[ReportMap]:
        maps = self.maps(z)
        return [maps[number] for number in self.classes]

    def split(self) -> "tuple[Problem, list[int], Floats] | None":
        """A small problem with each class split as finely as possible, if there is one.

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
    """Edges that increase, by at least the smallest gap, within the range that the search uses."""
    steps = SMALLEST_GAP * np.arange(z.shape[1])
    wanted = np.maximum.accumulate(np.clip(z - steps, LOWEST, HIGHEST - steps[-1]), axis=1) + steps
    return np.where(np.abs(wanted - z) < 1e-12, z, wanted)
