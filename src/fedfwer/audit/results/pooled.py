"""Intervals for the pooled z of a weighted test, Z = w.z / |w|, when each weight is known only to lie in a range.

`z` has intervals, by site and row. `weights` has the ends of the ranges, likewise. Both are 0 for a gap.

Rounding is allowed for once in each sum over the sites. Each float operation errs by at most 2^-53 of its result, so a
sum of S terms, each of them k roundings from its true value, errs by less than (S + k) 2^-52 of the sum of their sizes.
That also covers the roundings which made a z, a weight or its class from an effect, its margin and its error.
"""

import numpy as np

from fedfwer.audit.results.intervals import outwards
from fedfwer.support.arrays import Floats

_ROUNDINGS = 10
"""No term of a sum is more roundings than this from its true value."""
_UNDERFLOW = 1e-200
"""More than a sum can lose to underflow, and far less than any squared weight."""
_DOWN_AND_UP = np.array([[-1.0], [1.0]])
_FEWEST_STEPS = 8
"""With fewer bits than this, the search for the best weights is not worth its time."""


def least(z: Floats, weights: Floats) -> Floats:
    """Enclose the least numerator over the denominator that is worst for it. No weights in the ranges give less.

    Where every weight is known, that is Z itself. It is 0 where no site reported.
    """
    totals, norms = _sum(np.minimum(z * weights[0], z * weights[1])), norms_of(weights)
    return _unless_empty(outwards(np.minimum(totals / norms[0], totals / norms[1])), weights)


def largest(z: Floats, weights: Floats, bits: int) -> Floats:
    """Enclose the largest Z over the ranges, to about so many bits.

    Where no Z is positive, the largest numerator over the largest denominator stands for it, and is no less.
    """
    totals, norms = _sum(np.maximum(z * weights[0], z * weights[1])), norms_of(weights)
    found = outwards(np.array([totals[0] / norms[1], (totals[1] / norms).max(axis=0)]))
    if bits >= _FEWEST_STEPS:
        rows = np.flatnonzero((totals[0] > 0) & np.isfinite(totals[1]))
        slopes = totals[1, rows] / norms[::-1, rows] ** 2
        reached, bound = _near_best_weights(z[:, :, rows], weights[:, :, rows], slopes, bits)
        found[:, rows] = np.maximum(found[0, rows], reached), np.minimum(found[1, rows], bound)
    return _unless_empty(found, weights)


def _near_best_weights(z: Floats, weights: Floats, slopes: Floats, n_steps: int) -> tuple[Floats, Floats]:
    """Search for the best weights, and return a Z that they reach and a bound that no weights pass."""
    slope = _best_slope(z[1], weights, slopes, n_steps)
    best = np.clip(z[1] / slope, *weights)
    return least(z, np.array([best, best]))[0], _bound_from(slope * best, z[1], weights)


def _best_slope(z: Floats, weights: Floats, bracket: Floats, n_steps: int) -> Floats:
    """Find by bisection the s for which z / s, cut to the ranges, are the best weights. No proof rests on it.

    At those weights s |w|^2 = w.z, and the difference of the two sides rises with s.
    """
    low, high = bracket
    for _ in range(n_steps):
        middle = (low + high) / 2
        tried = np.clip(z / middle, *weights)
        is_above = (tried * (middle * tried - z)).sum(axis=0) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return np.asarray(high)


def _bound_from(guess: Floats, z: Floats, weights: Floats) -> Floats:
    """Return an upper bound on Z over the ranges, which is valid whatever the `guess` v.

    By Cauchy and Schwarz, w.z is at most |w| |v| + w.(z - v). Each term of the last is largest at an end of its range.
    """
    terms = ((z - guess) * weights).max(axis=0)
    excess = _sum(np.array([terms, terms]), weights[1] * (np.abs(z) + np.abs(guess)))
    room = outwards(np.maximum(excess, 0.0) / norms_of(weights)[0])
    return np.asarray(outwards(norms_of(np.array([guess, guess])) + room)[1])


def _sum(terms: Floats, sizes: Floats | None = None) -> Floats:
    """Enclose a sum of intervals over the sites. `sizes` are those of the terms before anything in them cancelled."""
    total, size = terms.sum(axis=1), (np.abs(terms) if sizes is None else sizes).sum(axis=-2)
    error = (terms.shape[1] + _ROUNDINGS) * 2.0**-52 * size + _UNDERFLOW
    return np.asarray(np.where(np.isinf(total), total, total + _DOWN_AND_UP * error))


def norms_of(weights: Floats) -> Floats:
    """Enclose |w| over the ranges."""
    return outwards(np.sqrt(np.maximum(_sum(weights * weights), 0.0)))


def _unless_empty(found: Floats, weights: Floats) -> Floats:
    """Put 0 in the rows that no site reported."""
    return np.where(weights[1].any(axis=0), found, 0.0)
