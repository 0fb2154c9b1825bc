"""Multiplicity corrections, computed on a histogram of p-values.

Combined p-values take few distinct values, so each distinct value is adjusted once. Hypotheses of the family
that are not in the histogram count as p = 1. A hypothesis is rejected when its adjusted p-value is at most
alpha; a product that lands within round-off of alpha is settled in fractions.
"""

import math
from fractions import Fraction

import numpy as np

from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.numbers import exact, float_above

ON_RECIPROCALS = {"e-bonferroni": "bonferroni", "e-bh": "bh"}
"""An e-value correction is the ordinary one, applied to min(1, 1/E)."""


def adjust(pvalues: Floats, counts: Ints | None, size: int, correction: str, alpha: float) -> Floats:
    """The adjusted value of each p-value, where `counts[i]` of `size` hypotheses have `pvalues[i]`.

    Without `counts`, each p-value occurs once. A value that never occurs is adjusted to 1.
    """
    correction = ON_RECIPROCALS.get(correction, correction)
    if correction == "bonferroni":
        return np.minimum(scaled(pvalues, size, 1, alpha), 1.0)
    # Under Holm, anything above 1 / (hypotheses left) is adjusted to 1, so most of a family needs no sort.
    wanted = (
        pvalues < _holm_ceiling(pvalues, size) if correction == "holm" and counts is None else pvalues < 1
    )
    rows = np.flatnonzero(wanted if counts is None else wanted & (counts > 0))
    rows = rows[np.argsort(pvalues[rows])]
    p, repeats = pvalues[rows], np.ones(len(rows), np.int64) if counts is None else counts[rows]
    through = np.cumsum(repeats)
    if correction == "holm":
        ordered = np.maximum.accumulate(scaled(p, size - through + repeats, 1, alpha))
    elif correction == "hommel":
        ordered = _hommel(p, repeats, size, alpha)
    else:
        if correction == "hochberg":
            each = scaled(p, size - through + 1, 1, alpha)
        else:
            each = scaled(p, size * (harmonic(size) if correction == "by" else 1), through, alpha)
        ordered = np.minimum.accumulate(each[::-1])[::-1]
    adjusted = np.ones(len(pvalues))
    adjusted[rows] = np.minimum(ordered, 1.0)
    return adjusted


def _holm_ceiling(pvalues: Floats, size: int) -> float:
    """A value from which Holm's adjusted p-values are all 1."""
    return 2.5 / size if 2 * np.count_nonzero(pvalues < 2.5 / size) <= size else 1.0


def harmonic(size: int) -> float:
    """1 + 1/2 + ... + 1/size, never too small."""
    if size <= 2:
        return 0.5 + size / 2
    if size < 10_000:
        return math.fsum(1 / term for term in range(1, size + 1)) * (1 + 1e-15)
    return (math.log(size) + np.euler_gamma + 1 / (2 * size) - 1 / (12 * size**2)) * (1 + 1e-15)


def scaled(pvalues: Floats, times: Ints | float, over: Ints | float, alpha: float) -> Floats:
    """`pvalues * times / over`, on the correct side of alpha."""
    result: Floats = pvalues * times / over
    close = np.flatnonzero(np.abs(result - alpha) < 1e-14 * alpha)
    if len(close):
        columns = [np.broadcast_to(each, result.shape)[close] for each in (pvalues, times, over)]
        cases, which = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        settled = [float_above(exact(p) * Fraction(a) / Fraction(b)) for p, a, b in cases.tolist()]
        result[close] = np.array(settled)[which.ravel()]
    return result


def _hommel(pvalues: Floats, repeats: Ints, size: int, alpha: float) -> Floats:
    """Hommel's adjustment of increasing p-values, by the convex hull of Meijer, Krebs and Goeman (2019).

    The Simes test of the j largest p-values is j times the least slope from (size - j, 0) to a point
    (rank, p) on its right, and that point is a vertex of the lower convex hull. If round-off picks a
    neighbouring vertex, the slope is larger, which is conservative.
    """
    from scipy.optimize import isotonic_regression

    n_listed = int(repeats.sum())
    if not n_listed:
        return pvalues
    ranks, p = np.cumsum(repeats), pvalues
    if len(p) > 1:
        vertices = isotonic_regression(np.diff(p) / repeats[1:], weights=repeats[1:].astype(float)).blocks
        ranks, p = ranks[vertices], p[vertices]
    with np.errstate(divide="ignore", over="ignore"):
        crossings = np.maximum.accumulate(ranks[:-1] - np.diff(ranks) * (p[:-1] / np.diff(p)))
    # Index d stands for the set without the d smallest p-values. Smaller sets hold only p = 1.
    dropped = np.arange(n_listed)
    touch = np.searchsorted(crossings, dropped, side="right")
    simes = np.minimum(scaled(p[touch], size - dropped, ranks[touch] - dropped, alpha), 1.0)
    worst = np.append(np.maximum.accumulate(simes), 1.0)
    # The adjusted value is the least over h of max(h p, the worst Simes test of more than h hypotheses).
    smaller_sizes = size - 1 - dropped
    with np.errstate(divide="ignore"):
        turn = np.searchsorted(worst[:-1] / smaller_sizes, pvalues, side="right")
    return np.asarray(np.minimum(scaled(pvalues, size - turn, 1, alpha), worst[turn]))
