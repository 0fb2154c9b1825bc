"""Upper bounds on the power of any valid rule. `upper_bound` proves two, and may simulate one of two more.

`informed_bound`, for a large family, is the power of the best rule that is told that f of the K hypotheses are false.
Such a rule has one error rate to keep. So for any price m >= 0, its power is at most
m alpha + E max over l of (found(l) - m error(l)). Here found(l) is the share of the false hypotheses that the l
largest likelihood ratios are expected to hold, given the data, and error(l) is the chance that they hold a true one.
With K = 2, f = 1 and the ratios 9 and 1, found is 0, 0.9, 1 and error is 0, 0.1, 1.

`sampled_bound` is the dual, for profiles that are too many to list. For any multipliers m >= 0, no valid rule has more
power than alpha sum(m) plus the sum, over all profiles, of the best action's gain less its priced errors.

Both choose their prices or multipliers on one sample and estimate the bound on another, with a margin for that.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedfwer.optimal.groups import draw_groups, most_groups
from fedfwer.optimal.profiles import Coefficients, Profiles, chances_by_false, coefficients_at
from fedfwer.optimal.ratio_bracket import bracket_ratio
from fedfwer.optimal.solver import best_actions, solve, solve_table
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.options.numbers import Prior
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_MODEL_AWARE_HYPOTHESES, MAX_PROFILE_HYPOTHESES
from fedfwer.support.progress import stage
from fedfwer.support.threads import one_thread

CLOSE = 0.01
"""A proved bound that is this close to an attained power needs no simulated one beside it."""
_FINE_ATOMS = 700
_FEWEST_KNOTS = 6
_INFORMED_VALUES = 2 * 10**6
_BANDS = 20
_PILOT_SHARE = 6
_STANDARD_ERRORS = 4
_UNSEEN = 10
"""A kind of family that would be expected this many times is missed with a chance of exp(-10)."""
_LARGEST_LOG_RATIO = 100
_BLOCK_VALUES = 2**14
_SAMPLE_COEFFICIENTS = 6 * 10**6
_MOST_PROFILES = 10_000
_N_SAMPLES = 6


class Bound(NamedTuple):
    value: float
    is_simulated: bool = False


def upper_bound(
    maps: Sequence[ReportMap], alternatives: Sequence[Alternative], prior: Prior, alpha: float, enough: float
) -> Bound:
    """Return a power that no valid rule on these reports exceeds.

    Two bounds are proved: the Neyman-Pearson power of one hypothesis, and the optimum of a more informative
    experiment with few atoms. If both are above `enough`, a third is simulated. The bound is 1 for a full
    report whose density is not monotone.
    """

    def spread(n_atoms: int) -> tuple[Floats, Floats]:
        null, alternative = bracket_ratio(maps, alternatives, n_atoms, alpha).spread
        return null[::-1], alternative[::-1]

    try:
        fine = spread(_FINE_ATOMS)
    except FedfwerError:
        return Bound(1.0)
    size, bound = prior.n_hypotheses, neyman_pearson(*fine, alpha)
    if 1 < size <= MAX_PROFILE_HYPOTHESES and (n_knots := most_groups(size, 100_000, 10**7)) >= _FEWEST_KNOTS:
        bound = min(bound, solve(*spread(n_knots), prior.weights, alpha, gap=1e-5).upper)
    bound = min(bound * (1 + 1e-10), 1.0)
    if bound > enough and 1 < size <= MAX_MODEL_AWARE_HYPOTHESES:
        if size <= MAX_PROFILE_HYPOTHESES:
            simulated = sampled_bound(*fine, prior.weights, alpha)
        else:
            simulated = informed_bound(*fine, prior.weights, alpha, max(_INFORMED_VALUES // size, 4_000))
        if simulated < bound - 1e-6:
            return Bound(simulated, is_simulated=True)
    return Bound(bound)


def neyman_pearson(null: Floats, alternative: Floats, level: float) -> float:
    """Return the most power for one hypothesis, from groups in decreasing order of their ratio."""
    levels, powers = (np.append(0.0, np.cumsum(masses)) for masses in (null, alternative))
    return float(np.interp(level, levels, powers))


def _margin(variance: float, n_families: float) -> float:
    """Return what a bound adds for its error, when it is a mean over families of values between 0 and 1."""
    return _STANDARD_ERRORS * math.sqrt(variance) + _UNSEEN / n_families


@one_thread()
def informed_bound(null: Floats, alternative: Floats, prior: Floats, level: float, n_families: int) -> float:
    """Return a power that no valid rule on these groups exceeds, unless the simulation is off by its margin.

    Neighbouring numbers of false hypotheses form a band, and share a price. At no number can the power pass
    that of one hypothesis tested alone, so a band takes that value where it is the smaller.
    """
    size, rng = len(prior), np.random.default_rng(0)
    alone = neyman_pearson(null, alternative, level)
    prices = np.geomspace(1e-3, 1 / level, 40)
    logs = np.log(np.maximum(alternative, 1e-300)) - np.log(np.maximum(null, 1e-300))
    group_ratios = np.exp(np.clip(logs, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))

    def worth(n_false: Ints, prices: Floats) -> Floats:
        """Return the best found - price * error at each price, in a family drawn for each of `n_false`."""
        rows = []
        for numbers in np.array_split(np.sort(n_false), math.ceil(len(n_false) * size / _BLOCK_VALUES)):
            ratios = group_ratios[draw_groups(null, alternative, numbers, size, rng)]
            found, errors = posterior(-np.sort(-ratios, axis=1), numbers)
            rows.append((found[:, None] - prices[:, None] * errors[:, None]).max(axis=2, initial=0.0))
        return np.vstack(rows)

    total, variance = prior[-1] * alone, 0.0
    with stage("Bounding the power", 1.0) as advance:
        for band in _bands(prior[:-1]):
            weight = prior[band - 1].sum()
            count = max(math.ceil(weight * n_families), 4 * _PILOT_SHARE)
            pilot = rng.choice(band, count // _PILOT_SHARE, p=prior[band - 1] / weight)
            numbers = rng.choice(band, count, p=prior[band - 1] / weight)
            trials = worth(pilot, prices).mean(axis=0) + prices * level
            if trials.min() < alone:
                price = prices[[np.argmin(trials)]]
                values = worth(numbers, price) + price * level
                total += weight * values.mean()
                variance += weight**2 * values.var(ddof=1) / count
            else:
                total += weight * alone
            advance(weight)
    return min(float(total) + _margin(variance, n_families), alone)


def _bands(weights: Floats) -> list[Ints]:
    """Return the numbers of false hypotheses that have any weight, in runs of about equal weight."""
    numbers = np.flatnonzero(weights) + 1
    labels = np.floor((np.cumsum(weights) - weights / 2)[numbers - 1] * _BANDS)
    return [numbers[labels == label] for label in np.unique(labels)]


def posterior(ratios: Floats, n_false: Ints) -> tuple[Floats, Floats]:
    """Return found(l) and error(l) for l from 1 to K, for each row of decreasing ratios, with 0 < `n_false` < K.

    Let each hypothesis be true independently, at odds of t / (f ratio), where t = K - f. Conditional on t being
    true, that is the posterior. The chance of t is a mean of the count's characteristic function over n evenly
    spaced angles. That also counts t + n and t - n, so n is many standard deviations of the count.
    """
    size = ratios.shape[1]
    n_true = size - n_false
    odds = ratios * (n_false / n_true)[:, None]
    false, true = odds / (1 + odds), 1 / (1 + odds)
    half_width = 6 * np.sqrt((false * true).sum(axis=1)) + np.abs(true.sum(axis=1) - n_true) / 2 + 6
    half = min(math.ceil(half_width.max()), size // 2 + 1)
    angles = 2 * np.pi * np.arange(half + 1) / (2 * half + 1)  # An odd number, so that no factor is 0.
    weights = np.exp(-1j * np.outer(n_true, angles)) * np.where(angles > 0, 2, 1)  # The rest are conjugates.
    factors = 1 + true[:, :, None] * np.expm1(1j * angles)
    onwards = np.cumprod(factors[:, ::-1], axis=1)[:, ::-1]
    from_each = (onwards @ weights[:, :, None])[:, :, 0].real
    without_each = (np.reciprocal(factors) @ (onwards[:, 0] * weights)[:, :, None])[:, :, 0].real
    total = from_each[:, :1]
    all_false = np.cumprod(false, axis=1) * np.pad(from_each[:, 1:], ((0, 0), (0, 1))) / total
    return np.cumsum(false * without_each / total, axis=1) / n_false[:, None], 1 - all_false


@one_thread()
def sampled_bound(null: Floats, alternative: Floats, prior: Floats, level: float) -> float:
    """Return a power that no valid rule on these groups exceeds, unless the simulation is off by its margin."""
    size, rng = len(prior), np.random.default_rng(0)
    n_pairs = min(_SAMPLE_COEFFICIENTS // size**2, _MOST_PROFILES // 2)
    multipliers = solve_table(_sample(null, alternative, prior, n_pairs, rng), level, gap=2e-3).multipliers
    blocks = []
    with stage("Bounding the power", _N_SAMPLES) as advance:
        for _ in range(_N_SAMPLES):
            sample = _sample(null, alternative, prior, n_pairs, rng)
            blocks.append(best_actions(sample, multipliers / level)[1])
            advance(1)
    pairs = np.concatenate(blocks).reshape(-1, 2) / _N_SAMPLES
    # A profile's gain is at most twice its share of the sample.
    return float(multipliers.sum() + pairs.sum()) + _margin((np.diff(pairs) ** 2).sum(), pairs.size / 2)


def _sample(
    null: Floats, alternative: Floats, prior: Floats, n_pairs: int, rng: np.random.Generator
) -> Coefficients:
    """Return the coefficients of random profiles, weighted so that their sums estimate those over all profiles.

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
