"""The pooled z of a weighted test, Z = w.z / |w|, and its bounds when each z and each weight is known only roughly.

Arrays have a row for each site and a column for each hypothesis. A gap has a weight of 0, and a z of 0.
"""

from collections.abc import Iterable

import numpy as np

from fedfwer.support.arrays import Floats

_MOST_STEPS = 200
_SETTLED = 1e-8
"""The search for the largest Z stops once its proof leaves less room than this."""


def pooled_z(sites: Iterable[tuple[Floats, Floats]]) -> Floats:
    """Return Z from each site's z and squared weights, or 0 where none has any. The sites are added up in order."""
    total, squares = np.zeros(1), np.zeros(1)
    for z, squared_weights in sites:
        total, squares = total + np.sqrt(squared_weights) * z, squares + squared_weights
    return over_root(total, squares)


def over_root(total: Floats, squares: Floats) -> Floats:
    return np.asarray(total / np.sqrt(np.where(squares > 0, squares, 1.0)))


def rough_bound(largest_total: Floats, least_squares: Floats, most_squares: Floats) -> Floats:
    """Return an upper bound on Z, from the largest w.z and the range of |w|^2, as if they were unrelated."""
    return over_root(largest_total, np.where(largest_total > 0, least_squares, most_squares))


def rough_largest_z(z: Floats, low: Floats, high: Floats) -> Floats:
    """Return that bound, when each weight lies from `low` to `high`."""
    largest_total = (z * np.where(z > 0, high, low)).sum(axis=0)
    return rough_bound(largest_total, np.square(low).sum(axis=0), np.square(high).sum(axis=0))


def largest_z(z: Floats, low: Floats, high: Floats) -> Floats:
    """Return an upper bound on Z over those weights. Where it is positive, it is the largest Z itself, or nearly.

    The best weights are t z, cut to their ranges, for one number t; and then t = |w|^2 / w.z. Repeating those two steps
    never lowers Z. But that proves nothing, so each step's weights serve only to make a bound: see `_room_above`.
    """
    bound = rough_largest_z(z, low, high)
    rows = np.flatnonzero((bound > 0) & np.isfinite(bound))
    z, low, high = z[:, rows], low[:, rows], high[:, rows]
    weights = np.where(z > 0, high, low)
    for _ in range(_MOST_STEPS):
        total, squares = (weights * z).sum(axis=0), np.square(weights).sum(axis=0)
        reached = np.maximum(total, 0.0) / np.sqrt(squares)
        room = _room_above(reached, weights / np.sqrt(squares), z, low, high)
        bound[rows] = np.minimum(bound[rows], reached + room)
        goes_on = (room > _SETTLED) & (total > 0)
        if not goes_on.any():
            break
        rows, z, low, high = rows[goes_on], z[:, goes_on], low[:, goes_on], high[:, goes_on]
        weights = np.clip(z * (squares[goes_on] / total[goes_on]), low, high)
    return bound


def _room_above(reached: Floats, unit: Floats, z: Floats, low: Floats, high: Floats) -> Floats:
    """Return how far any weights in the ranges can take Z above `reached`, which is not negative.

    For a `unit` vector u, |w| >= u.w. So w.z - c |w| is at most the sum of w (z - c u), and each term of that is
    largest at an end of its range. If their sum is e, then Z <= c + e / |w|.
    """
    slopes = z - reached * unit
    excess = (slopes * np.where(slopes > 0, high, low)).sum(axis=0)
    return over_root(np.maximum(excess, 0.0), np.square(low).sum(axis=0))
