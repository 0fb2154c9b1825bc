"""Two finite experiments between which a hypothesis's likelihood ratio lies.

Merging neighbouring ratios loses information. Spreading each ratio's mass to the two knots around it, with
both its null and its alternative mass kept, adds information. The expectation of anything convex in the
ratio, such as the dual's integrand, therefore lies between its values under the two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedfwer.study.options.alternatives import Alternative, Continuous
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage

_WORKING_ATOMS = 700
_EXTREME = 1e100  # a ratio beyond it, or below its inverse, is no knot


class Atoms(NamedTuple):
    """Null and alternative masses, in increasing order of their ratio, which may be 0 or infinite."""

    null: Floats
    alternative: Floats

    @property
    def ratios(self) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return self.alternative / self.null


class Bracket(NamedTuple):
    merged: Atoms
    spread: Atoms


def bracket_ratio(
    maps: Sequence[ReportMap], alternatives: Sequence[Alternative], n_atoms: int, level: float
) -> Bracket:
    """Return at most `n_atoms` atoms on each side, placed for tests near `level`. Few enough atoms stay exact."""
    total = Bracket(*[Atoms(np.ones(1), np.ones(1))] * 2)
    with stage("Combining the sites", len(maps)) as advance:
        for report, alternative in zip(maps, alternatives, strict=True):
            if report.is_full:
                site = _full_site(alternative)
            else:
                atoms = _sorted(report.widths, alternative.probabilities(report.edges))
                site = Bracket(atoms, atoms)
            total = Bracket(*map(_product, *(_reduce(each, _WORKING_ATOMS, level) for each in (total, site))))
            advance(1)
    return _reduce(total, n_atoms, level)


def spread_between(atoms: Atoms, low: Floats, high: Floats) -> tuple[Atoms, Atoms]:
    """Return the parts of each atom that go to the ratios low < high on either side of its own."""
    excess = np.maximum(atoms.alternative - low * atoms.null, 0) / (1 - low / high)
    up = np.minimum(excess / high, atoms.null)
    down = atoms.null - up
    return Atoms(down, low * down), Atoms(up, np.minimum(excess, atoms.alternative))


def _full_site(alternative: Alternative) -> Bracket:
    """Return a bracket from fine cells. A monotone density's values at a cell's edges bound the ratios within."""
    if not isinstance(alternative, Continuous):
        raise FedfwerError(
            "--alternative: cell probabilities say nothing of full p-values, which the oracle reads; give "
            "beta:THETA, normal:SHIFT or a SciPy distribution."
        )
    even = np.linspace(0, 1, 2001)[1:-1]
    tails = np.geomspace(1e-15, 1e-3, 300)
    inside = np.concatenate([even, alternative.quantile(even), tails, 1 - tails[150:]])
    inside = np.unique(inside[(inside > 0) & (inside < 1)])
    inside = inside[np.diff(inside, prepend=0) > 1e-7 * inside]
    edges = np.concatenate([[0.0], inside, [1.0]])
    cells = Atoms(np.diff(edges), alternative.probabilities(inside))
    with np.errstate(over="ignore"):
        density = np.exp(alternative.log_density(edges))
    high, low = density[:-1], density[1:]
    if not ((low <= high * (1 + 1e-9)).all() and np.isfinite(low).all()):
        raise FedfwerError(
            "--alternative is out of scope: with full p-values these tools need a density that never rises "
            "with the p-value, as beta:THETA and normal:SHIFT have."
        )
    low = np.minimum(low, cells.ratios)
    high = np.maximum(np.maximum(high, cells.ratios), low + 1e-9 * low + 1 / _EXTREME)
    down, up = spread_between(cells, low, high)
    return Bracket(_sorted(*cells), _sorted(*np.hstack([down, up])))


def _product(first: Atoms, second: Atoms) -> Atoms:
    return _sorted(*(np.outer(*masses).ravel() for masses in zip(first, second, strict=True)))


def _sorted(null: Floats, alternative: Floats) -> Atoms:
    """Return the atoms in order of ratio, without empty ones, and joined where ratios differ only by rounding."""
    occupied = null + alternative > 0
    atoms = Atoms(null[occupied], alternative[occupied])
    order = np.argsort(atoms.ratios)
    ratios = atoms.ratios[order]
    starts = np.flatnonzero(np.append(True, ratios[1:] * (1 - 1e-13) > ratios[:-1]))
    return _joined(Atoms(*(masses[order] for masses in atoms)), starts)


def _joined(atoms: Atoms, starts: Ints) -> Atoms:
    return Atoms(*(np.add.reduceat(masses, starts) for masses in atoms))


def _reduce(bracket: Bracket, n_atoms: int, level: float) -> Bracket:
    merged, spread = bracket
    if len(merged.null) > n_atoms:
        merged = _joined(merged, np.union1d(0, _cuts(merged, n_atoms - 1, level)))
    if len(spread.null) > n_atoms:
        ratios = spread.ratios
        first = ratios[0] if ratios[0] > 1 / _EXTREME else 0.0
        last = ratios[-1] if ratios[-1] < _EXTREME else np.inf
        inside = np.clip(ratios[_cuts(spread, n_atoms - 2, level)], 1 / _EXTREME, _EXTREME)
        knots = np.unique([first, last, *inside])
        left = np.minimum(np.searchsorted(knots, ratios, side="right"), len(knots) - 1) - 1
        targets = np.append(left, left + 1)
        parts = np.hstack(spread_between(spread, knots[left], knots[left + 1]))
        spread = _sorted(*(np.bincount(targets, masses).astype(float) for masses in parts))
    return Bracket(merged, spread)


def _cuts(atoms: Atoms, count: int, level: float) -> Ints:
    """Return positions that are even in a blend of the null mass, the alternative mass and the log null tail."""
    tail = np.cumsum(atoms.null[::-1])[::-1]
    depth = np.log(np.maximum(tail, level / 30)) / np.log(level / 30)
    position = (1 - tail + np.cumsum(atoms.alternative) + depth) / 3
    targets = np.linspace(0, position[-1], count + 2)[1:-1]
    return np.minimum(np.searchsorted(position, targets), len(tail) - 1)
