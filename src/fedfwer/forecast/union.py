"""The chance that some part of a union rejects, from the joint law of the parts' sums.

The parts read the same cells, so their chances do not add. Say that each of two sites is in cell 1 with chance 0.1
and in cell 2 with 0.2, that one part rejects on any cell 1, and the other when both sites are in cells 1 or 2. They
reject with chances 0.19 and 0.09, but together with 0.19 + 0.2^2 = 0.23.

So the sites are convolved on a grid with an axis for each part. Scores are counted from a site's lowest, so a sum
only grows, and whatever leaves the grid has been rejected for good. The accuracy is absolute, about 1e-9, which
serves a power and not a p-value.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fedfwer.forecast.truth import true_tables
from fedfwer.procedure.rules import Sum
from fedfwer.study.options.alternatives import Alternative
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError

_NEGLIGIBLE = 1e-13
_MOST_POINTS = 2**24


def union_cdf(
    parts: Sequence[Sum], truth: Mapping[str, Alternative], smallest: float
) -> Callable[[Floats], Floats]:
    """Return the chance that one of these sums gives a p-value of at most t, for any t from `smallest` up to alpha."""
    nulls = [each.null for each in parts]
    sites = _sites(parts, truth)
    lowest = sum(scores.min(axis=0) for scores, _ in sites)

    def cutoffs(t: Floats) -> Ints:
        """Return the first sum that rejects, by part and threshold."""
        pairs = zip(nulls, parts, strict=True)
        found = [
            null.atoms[np.searchsorted(-null.pvalues, -t * float(each.share)) - 1] + 1 for null, each in pairs
        ]
        return np.asarray(found - np.reshape(lowest, (-1, 1)))

    starts, masses = _joint_law(sites, cutoffs(np.array([smallest]))[:, 0])
    below = np.pad(masses, (1, 0))
    for axis in range(below.ndim):
        below = below.cumsum(axis)

    def cdf(t: Floats) -> Floats:
        places = np.clip(cutoffs(t) - starts[:, None], 0, np.array(masses.shape)[:, None])
        return np.asarray(np.clip(1 - below[tuple(places)], 0, 1))

    return cdf


def _sites(parts: Sequence[Sum], truth: Mapping[str, Alternative]) -> list[tuple[Ints, Floats]]:
    """Return each site's scores by cell and part, and its cells' chances. Cells that score alike are merged."""
    found = []
    for tables in zip(*(true_tables(each, truth) for each in parts), strict=True):
        scores, cells = np.unique(np.array([each.scores for each in tables]).T, axis=0, return_inverse=True)
        masses = np.bincount(cells.ravel(), tables[0].probabilities).astype(float)
        found += [(scores, masses)] * len(tables[0].sites)
    return found


def _joint_law(sites: Sequence[tuple[Ints, Floats]], ends: Ints) -> tuple[Ints, Floats]:
    """Return the masses of the sums that are all below their `ends`, and the sums at which that grid starts."""
    starts = np.zeros(len(ends), np.int64)
    masses: Floats = np.ones((1,) * len(ends))
    for scores, chances in sites:
        shifts = scores - scores.min(axis=0)
        shape = np.minimum(masses.shape + shifts.max(axis=0), ends - starts)
        if math.prod(shape.tolist()) > _MOST_POINTS:
            raise FedfwerError(
                "the parts' sums take too many values together to compute their power; make the protocol with "
                "`fedfwer init`, whose scores are coarse enough."
            )
        total = np.zeros(shape)
        for shift, chance in zip(shifts, chances, strict=True):
            kept = np.clip(shape - shift, 0, masses.shape)
            total[tuple(map(slice, shift, shift + kept))] += chance * masses[tuple(map(slice, kept))]
        cut, masses = _trimmed(total)
        starts += cut
    return starts, masses


def _trimmed(masses: Floats) -> tuple[Ints, Floats]:
    """Return the grid without its negligible rims, and how far its corner moved. One point is always left."""
    spans = []
    for axis in range(masses.ndim):
        margin = masses.sum(axis=tuple(set(range(masses.ndim)) - {axis}))
        held = np.flatnonzero(margin >= min(_NEGLIGIBLE, margin.max()))
        spans.append(slice(held[0], held[-1] + 1))
    return np.array([each.start for each in spans]), masses[tuple(spans)]
