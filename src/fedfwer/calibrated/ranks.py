"""The arithmetic that corrections share, on a histogram of p-values.

Combined p-values take few distinct values, so each distinct value is adjusted once. Hypotheses of the family
that are not in the histogram count as p = 1. A hypothesis is rejected when its adjusted p-value is at most
alpha; a product that lands within round-off of alpha is settled in fractions.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.numbers import exact, float_above


def in_order(
    pvalues: Floats, counts: Ints | None, adjust: Callable[[Floats, Ints], Floats], ceiling: float = 1.0
) -> Floats:
    """Return each p-value's adjusted value, given by `adjust` from the increasing p-values and their counts.

    Without `counts`, each p-value occurs once. One that never occurs, or is not below `ceiling`, is adjusted to 1.
    """
    is_wanted = pvalues < ceiling
    rows = np.flatnonzero(is_wanted if counts is None else is_wanted & (counts > 0))
    rows = rows[np.argsort(pvalues[rows])]
    repeats = np.ones(len(rows), np.int64) if counts is None else counts[rows]
    adjusted = np.ones(len(pvalues))
    adjusted[rows] = np.minimum(adjust(pvalues[rows], repeats), 1.0)
    return adjusted


def harmonic(size: int) -> float:
    """Return 1 + 1/2 + ... + 1/size, never too small."""
    if size <= 2:
        return 0.5 + size / 2
    if size < 10_000:
        return math.fsum(1 / term for term in range(1, size + 1)) * (1 + 1e-15)
    return (math.log(size) + np.euler_gamma + 1 / (2 * size) - 1 / (12 * size**2)) * (1 + 1e-15)


def scaled(pvalues: Floats, times: Ints | float, over: Ints | float, alpha: float) -> Floats:
    """Return `pvalues * times / over`, on the correct side of alpha."""
    result: Floats = pvalues * times / over
    close = np.flatnonzero(np.abs(result - alpha) < 1e-14 * alpha)
    if len(close):
        columns = [np.broadcast_to(each, result.shape)[close] for each in (pvalues, times, over)]
        cases, which = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        settled = [float_above(exact(p) * Fraction(a) / Fraction(b)) for p, a, b in cases.tolist()]
        result[close] = np.array(settled)[which.ravel()]
    return result


def hommel(pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
    """Return Hommel's adjusted p-values, which the model-aware rule uses too."""
    return in_order(pvalues, counts, lambda ordered, repeats: _hommel(ordered, repeats, size, alpha))


def _hommel(pvalues: Floats, repeats: Ints, size: int, alpha: float) -> Floats:
    """Return Hommel's adjustment of increasing p-values, by the convex hull of Meijer, Krebs and Goeman (2019).

    The Simes test of the j largest p-values is j times the least slope from (size - j, 0) to a point
    (rank, p) on its right, and that point is a vertex of the lower convex hull. If round-off picks a
    neighbouring vertex, the slope is larger, which is conservative.
    """
    from scipy.optimize import isotonic_regression

    n_given = int(repeats.sum())
    if not n_given:
        return pvalues
    ranks, p = np.cumsum(repeats), pvalues
    if len(p) > 1:
        vertices = isotonic_regression(np.diff(p) / repeats[1:], weights=repeats[1:].astype(float)).blocks
        ranks, p = ranks[vertices], p[vertices]
    with np.errstate(divide="ignore", over="ignore"):
        crossings = np.maximum.accumulate(ranks[:-1] - np.diff(ranks) * (p[:-1] / np.diff(p)))
    # Index d stands for the set without the d smallest p-values. Smaller sets hold only p = 1.
    dropped = np.arange(n_given)
    touch = np.searchsorted(crossings, dropped, side="right")
    simes = np.minimum(scaled(p[touch], size - dropped, ranks[touch] - dropped, alpha), 1.0)
    worst = np.append(np.maximum.accumulate(simes), 1.0)
    # The adjusted value is the least over h of max(h p, the worst Simes test of more than h hypotheses).
    smaller_sizes = size - 1 - dropped
    with np.errstate(divide="ignore"):
        turn = np.searchsorted(worst[:-1] / smaller_sizes, pvalues, side="right")
    return np.asarray(np.minimum(scaled(pvalues, size - turn, 1, alpha), worst[turn]))
