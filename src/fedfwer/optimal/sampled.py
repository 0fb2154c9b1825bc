"""An upper bound on the power when the profiles are too many to list: the dual, on a sample of them.

For any multipliers m >= 0, no valid rule has more power than alpha sum(m) plus the sum, over all profiles, of
the best action's gain less its priced errors. The multipliers are those that solve the program on one sample
of profiles. That sum is then estimated on another, so the bound carries a margin for the simulation.
"""

import numpy as np

from fedfwer.optimal.groups import draw_groups
from fedfwer.optimal.informed import margin
from fedfwer.optimal.profiles import Coefficients, Profiles, chances_by_false, coefficients_at
from fedfwer.optimal.solver import best_actions, solve_table
from fedfwer.support.arrays import Floats
from fedfwer.support.progress import stage
from fedfwer.support.threads import one_thread

_COEFFICIENTS = 6 * 10**6
_MOST_PROFILES = 10_000
_BLOCKS = 6


@one_thread()
def sampled_bound(null: Floats, alternative: Floats, prior: Floats, level: float) -> float:
    """No valid rule on groups with these masses has more power, unless the simulation is off by its margin."""
    size, rng = len(prior), np.random.default_rng(0)
    n_pairs = min(_COEFFICIENTS // size**2, _MOST_PROFILES // 2)
    multipliers = solve_table(_sample(null, alternative, prior, n_pairs, rng), level, gap=2e-3).multipliers
    blocks = []
    with stage("Bounding the power", _BLOCKS) as advance:
        for _ in range(_BLOCKS):
            blocks.append(
                best_actions(_sample(null, alternative, prior, n_pairs, rng), multipliers / level)[1]
            )
            advance(1)
    pairs = np.concatenate(blocks).reshape(-1, 2) / _BLOCKS
    # A profile's gain is at most twice its share of the sample.
    return float(multipliers.sum() + pairs.sum()) + margin((np.diff(pairs) ** 2).sum(), pairs.size / 2)


def _sample(
    null: Floats, alternative: Floats, prior: Floats, n_pairs: int, rng: np.random.Generator
) -> Coefficients:
    """The coefficients of random profiles, weighted so that their sums estimate those over all profiles.

    Each pair has a stratum of the number of false hypotheses, whose law is half the prior and half even.
    """
    size = len(prior)
    law = (np.append(0.0, prior) + 1 / (size + 1)) / 2
    quantiles = (np.arange(2 * n_pairs) // 2 + rng.random(2 * n_pairs)) / n_pairs
    n_false = np.searchsorted(np.cumsum(law)[:-1], quantiles)
    groups = np.sort(draw_groups(null, alternative, n_false, size, rng), axis=1).T
    # Only each group's ratio matters, and this scale keeps the products far from underflow.
    q0, q1 = (each / np.maximum(null + alternative, 1e-300) for each in (null, alternative))
    weights = 1 / (2 * n_pairs * (law @ chances_by_false(q0[groups], q1[groups])))
    return coefficients_at(Profiles(groups, weights), q0, q1, prior)
