"""Atoms of the likelihood ratio, and the groups into which the centre merges them.

An atom is one value of a hypothesis's sum of integer scores. Any partition of the atoms is itself a report,
with exact probabilities, so a policy solved on groups is valid. Merging costs only power.
"""

from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fedfwer.calibrated.null import ScoreTable, null_of
from fedfwer.calibrated.sums import Term, masses_of
from fedfwer.optimal.profiles import count_coefficients, count_profiles
from fedfwer.study.options.alternatives import normal_cdf, normal_quantile
from fedfwer.support.arrays import Floats, Ints

PLACEMENTS = ((-0.65, 1.5), (0.1, 1.0), (0.85, 1.0))
"""Where cuts may lie: the mean and spread of their z scores, counted from the z of alpha. The first suits the
point prior, which needs to tell weak evidence from none; the others suit priors with many true hypotheses."""

_TIE = 1e-11


class Atoms(NamedTuple):
    """Decreasing sums of scores, and their masses under the null and the alternative."""

    sums: Ints
    null: Floats
    alternative: Floats

    def grouped(self, cuts: Sequence[int] | Ints) -> tuple[Floats, Floats]:
        """Return the masses of the groups."""
        groups = group_of(self.sums, cuts)
        null, alternative = (np.bincount(groups, each, len(cuts) + 1).astype(float) for each in self[1:])
        return null, alternative


def group_of(sums: Ints, cuts: Sequence[int] | Ints) -> Ints:
    """Return how many of the decreasing cuts each sum is below."""
    return np.searchsorted(-np.asarray(cuts, dtype=np.int64), -sums, side="left")


@lru_cache(maxsize=4)
def atoms_of(tables: tuple[ScoreTable, ...]) -> Atoms:
    """Return the atoms of these sites' reports, under the null and under their stored probabilities."""
    terms = tuple(Term(m.scores, tuple(m.cells.widths.tolist()), len(m.sites)) for m in tables)
    sums, null = masses_of(terms)
    _, alternative = masses_of(tuple(Term(m.scores, m.probabilities, len(m.sites)) for m in tables))
    kept = np.flatnonzero(null + alternative)[::-1]
    return Atoms(sums[kept], null[kept], alternative[kept])


def null_tails(tables: tuple[ScoreTable, ...], sums: Ints) -> Floats:
    """Return the null chance of a sum at least as large as each, rounded up as the null-calibrated rule rounds it."""
    null = null_of(tuple(each.scored() for each in tables))
    return np.append(null.pvalues, 0.0)[np.searchsorted(null.atoms, sums)]


def draw_groups(
    null: Floats, alternative: Floats, n_false: Ints, size: int, rng: np.random.Generator
) -> Ints:
    """Draw a family's groups in each row. Its first `n_false` hypotheses are false."""
    is_false = np.arange(size) < n_false[:, None]
    groups = np.empty(is_false.shape, np.int64)
    for masses, chosen in ((null, ~is_false), (alternative, is_false)):
        groups[chosen] = np.searchsorted(np.cumsum(masses)[:-1], rng.random(chosen.sum()), side="right")
    return groups


def boundaries(log_ratios: Floats) -> Ints:
    """Return the atoms after which a cut may lie: those whose decreasing ratio is not tied with the next."""
    return np.flatnonzero(-np.diff(log_ratios) > _TIE)


def most_groups(n_hypotheses: int, profiles: float, coefficients: float) -> int:
    """Return the most groups within both budgets, and at least two."""

    def too_many(n_groups: int) -> bool:
        size = n_groups, n_hypotheses
        return count_profiles(*size) > profiles or count_coefficients(*size) > coefficients

    return max(2, bisect_right(range(1, int(profiles) + 1), False, key=too_many))


def place(null: Floats, allowed: Ints, n_groups: int, level: float, placement: tuple[float, float]) -> Ints:
    """Choose at most `n_groups` - 1 of the `allowed` boundaries, at even quantiles of a placement."""
    if len(allowed) < n_groups:
        return allowed
    mean, spread = placement
    z = normal_quantile(np.array(level)) - normal_quantile(np.minimum(np.cumsum(null)[allowed], 1.0))
    positions = normal_cdf((mean - z) / spread)
    midpoints = (positions[1:] + positions[:-1]) / 2

    def nearest(count: int) -> Ints:
        return np.unique(np.searchsorted(midpoints, np.arange(1, count + 1) / (count + 1)))

    # Heavy atoms attract several quantiles each, so ask for more until the groups are used up.
    counts = range(n_groups - 1, 64 * n_groups)
    fitting = bisect_right(counts, False, key=lambda count: len(nearest(count)) >= n_groups)
    return allowed[nearest(counts[fitting - 1])]
