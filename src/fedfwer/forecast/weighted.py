"""How often a weighted test lists a hypothesis. Its classes allow no sum on a lattice, so this simulates.

A true hypothesis is listed so rarely that the draws are shifted to where half of them are, and weighted back.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from fedfwer.calibrated.weighted import largest_z
from fedfwer.procedure.encodings.weighted import CLASS_WIDTH, WithWeights
from fedfwer.procedure.rules import Procedure, TwoRounds, Weighted
from fedfwer.study.options.alternatives import Alternative, Continuous, normal_quantile
from fedfwer.support.arrays import Floats

_VALUES, _BISECTIONS = 2**17, 4
_FEWEST_DRAWS, _MOST_DRAWS = 500, 10_000


def weights_assumed(procedure: Procedure) -> str | None:
    """Return what the forecasts of a weighted test assume of its weights, or None for any other test."""
    if not procedure.encoding.weighted_by:
        return None
    is_equal = len({group.weight for group in procedure.sums[0].weighted}) == 1
    weights = "equal (--sample-sizes says otherwise)" if is_equal else "the roots of their sample sizes"
    text = f"The sites' weights are taken to be {weights}, for every hypothesis."
    if isinstance(procedure, TwoRounds):
        text += (
            " Each may lie anywhere in its class. Weights that vary more between sites make the list shorter."
        )
    return text


def chance_with_classes(procedure: TwoRounds, alternatives: Sequence[Alternative] | None) -> float:
    """Return the chance that the first reports allow a rejection at the first step's level."""
    draws, cutoff = _Draws(procedure), procedure.sums[0].real_cutoff or 0.0
    n_sides = len(procedure.encoding.sides)
    if alternatives is not None:
        pairs = zip(
            cast("Sequence[Continuous]", alternatives), draws.rng.random(draws.noise.shape), strict=True
        )
        z = -normal_quantile(np.clip([law.quantile(uniform) for law, uniform in pairs], 1e-300, 1 - 1e-16))
        return float(np.mean(np.max([draws.best(sign * z) for sign in (1, -1)[:n_sides]], axis=0) >= cutoff))
    if procedure.encoding.withholds_signs:
        return _chance_without_signs(procedure, draws, cutoff)
    at_cutoff = draws.best(draws.noise + cutoff * draws.weights, has_outermost=False)
    shift = max(2 * cutoff - float(np.median(at_cutoff)), 0.0)
    z = draws.noise + shift * draws.weights
    best = draws.best(z)
    ratios = np.exp(shift**2 / 2 - shift * (draws.weights * z).sum(axis=0))
    inside = float(np.mean(ratios * ((best >= cutoff) & np.isfinite(best))))
    return min(n_sides * (inside + _outermost(procedure)), 1.0)


def _chance_without_signs(procedure: TwoRounds, draws: "_Draws", cutoff: float) -> float:
    """Return the null chance when only |z| is known. The draws are tilted along the weights, and then folded."""
    from scipy.special import log_ndtr, ndtri

    def tilted(shift: float) -> Floats:
        """Draw each |z| from the null's law times exp(mean |z|), which is a normal one that is cut at 0."""
        means = shift * draws.weights
        return np.asarray(means - ndtri(np.exp(log_ndtr(draws.noise) + log_ndtr(means))))

    low, high = 0.0, cutoff
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_enough = np.median(draws.best(tilted(middle), has_outermost=False)) >= cutoff
        low, high = (low, middle) if is_enough else (middle, high)
    z, means = tilted(low), low * draws.weights
    ratios = np.exp((means**2 / 2 + math.log(2) + log_ndtr(means) - means * z).sum(axis=0))
    best = draws.best(z)
    return min(float(np.mean(ratios * ((best >= cutoff) & np.isfinite(best)))) + _outermost(procedure), 1.0)


def _outermost(procedure: TwoRounds) -> float:
    """Return the null chance that some site is in its first cell."""
    return -math.expm1(sum(math.log1p(-cells.edges[0]) for cells in procedure.released.values()))


class _Draws:
    """Seeded null z scores, with a row for each site, and where each site's weight lies in its class."""

    def __init__(self, procedure: TwoRounds) -> None:
        encoding, by_site = cast("WithWeights", procedure.encoding), procedure.sums[0].by_site
        ends = {cells: encoding.z_of_cells(cells, "best")[::-1] for cells in set(procedure.released.values())}
        self._best_ends = [ends[cells] for cells in procedure.released.values()]
        self.weights = np.array([[cast("Weighted", by_site[site]).weight] for site in procedure.sites])
        self._is_unsigned = encoding.withholds_signs
        self.rng = np.random.default_rng(0)
        shape = len(self.weights), min(max(_VALUES // len(self.weights), _FEWEST_DRAWS), _MOST_DRAWS)
        self.noise = self.rng.standard_normal(shape)
        self._low = self.weights / CLASS_WIDTH ** self.rng.random(shape)

    def best(self, z: Floats, *, has_outermost: bool = True) -> Floats:
        """Return the largest pooled z that each draw's reports allow. Without an outermost cell, a z there is known."""
        z = np.abs(z) if self._is_unsigned else z
        ends = np.array(
            [each[np.searchsorted(each, own)] for each, own in zip(self._best_ends, z, strict=True)]
        )
        ends = ends if has_outermost else np.where(np.isinf(ends), z, ends)
        return largest_z(ends, self._low, CLASS_WIDTH * self._low)
