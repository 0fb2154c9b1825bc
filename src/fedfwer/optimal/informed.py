"""An upper bound on the power in a large family: that of the best rule that is told how many are false.

Told that f of the K hypotheses are false, a rule has one error rate to keep. So for any price m >= 0, its power
is at most m alpha + E max over l of (found(l) - m error(l)). Here found(l) is the share of the false hypotheses
that the l largest likelihood ratios are expected to hold, given the data, and error(l) is the chance that they
hold a true one. With K = 2, f = 1 and the ratios 9 and 1, found is 0, 0.9, 1 and error is 0, 0.1, 1.

The expectation is simulated, so the bound carries a margin for that. The prices come from other draws.
"""

import math

import numpy as np

from fedfwer.optimal.groups import draw_groups
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.progress import stage
from fedfwer.support.threads import one_thread

_BANDS = 20
_PILOT_SHARE = 6
_STANDARD_ERRORS = 4
_UNSEEN = 10
"""A kind of family that would be expected this many times is missed with a chance of exp(-10)."""
_LARGEST_LOG_RATIO = 100
_BLOCK = 2**14


def neyman_pearson(null: Floats, alternative: Floats, level: float) -> float:
    """The most power for one hypothesis, from groups in decreasing order of their ratio."""
    levels, powers = (np.append(0.0, np.cumsum(masses)) for masses in (null, alternative))
    return float(np.interp(level, levels, powers))


def margin(variance: float, n_families: float) -> float:
    """What a bound adds for its error, when it is a mean over families of values between 0 and 1."""
    return _STANDARD_ERRORS * math.sqrt(variance) + _UNSEEN / n_families


@one_thread()
def informed_bound(null: Floats, alternative: Floats, prior: Floats, level: float, n_families: int) -> float:
    """No valid rule on groups with these masses has more power, unless the simulation is off by its margin.

    Neighbouring numbers of false hypotheses form a band, and share a price. At no number can the power pass
    that of one hypothesis tested alone, so a band takes that value where it is the smaller.
    """
    size, rng = len(prior), np.random.default_rng(0)
    families = _Families(null, alternative, size, rng)
    alone = neyman_pearson(null, alternative, level)
    prices = np.geomspace(1e-3, 1 / level, 40)
    total, variance = prior[-1] * alone, 0.0
    with stage("Bounding the power", 1.0) as advance:
        for band in _bands(prior[:-1]):
            weight = prior[band - 1].sum()
            count = max(math.ceil(weight * n_families), 4 * _PILOT_SHARE)
            pilot, numbers = (
                rng.choice(band, n, p=prior[band - 1] / weight) for n in (count // _PILOT_SHARE, count)
            )
            trials = families.worth(pilot, prices).mean(axis=0) + prices * level
            if trials.min() < alone:
                price = prices[[np.argmin(trials)]]
                values = families.worth(numbers, price) + price * level
                total += weight * values.mean()
                variance += weight**2 * values.var(ddof=1) / count
            else:
                total += weight * alone
            advance(weight)
    return min(float(total) + margin(variance, n_families), alone)


def _bands(weights: Floats) -> list[Ints]:
    """The numbers of false hypotheses that have any weight, in runs of about equal weight."""
    numbers = np.flatnonzero(weights) + 1
    labels = np.floor((np.cumsum(weights) - weights / 2)[numbers - 1] * _BANDS)
    return [numbers[labels == label] for label in np.unique(labels)]


class _Families:
    def __init__(self, null: Floats, alternative: Floats, size: int, rng: np.random.Generator) -> None:
        logs = np.log(np.maximum(alternative, 1e-300)) - np.log(np.maximum(null, 1e-300))
        self._ratios = np.exp(np.clip(logs, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
        self._masses = null, alternative
        self._size, self._rng = size, rng

    def worth(self, n_false: Ints, prices: Floats) -> Floats:
        """Draw a family for each number of false hypotheses. For each price, give its best found - price * error."""
        rows = []
        for numbers in np.array_split(np.sort(n_false), math.ceil(len(n_false) * self._size / _BLOCK)):
            ratios = self._ratios[draw_groups(*self._masses, numbers, self._size, self._rng)]
            found, errors = posterior(-np.sort(-ratios, axis=1), numbers)
            rows.append((found[:, None] - prices[:, None] * errors[:, None]).max(axis=2, initial=0.0))
        return np.vstack(rows)


def posterior(ratios: Floats, n_false: Ints) -> tuple[Floats, Floats]:
    """found(l) and error(l) for l from 1 to K, for each row of decreasing ratios, with 0 < `n_false` < K.

    Let each hypothesis be true independently, at odds of t / (f ratio), where t = K - f. Conditional on t being
    true, that is the posterior. The chance of t is a mean of the count's characteristic function over n evenly
    spaced angles. That also counts t + n and t - n, so n is many standard deviations of the count.
    """
    size = ratios.shape[1]
    n_true = size - n_false
    odds = ratios * (n_false / n_true)[:, None]
    false, true = odds / (1 + odds), 1 / (1 + odds)
    reach = 6 * np.sqrt((false * true).sum(axis=1)) + np.abs(true.sum(axis=1) - n_true) / 2 + 6
    half = min(math.ceil(reach.max()), size // 2 + 1)
    angles = 2 * np.pi * np.arange(half + 1) / (2 * half + 1)  # An odd number, so that no factor is 0.
    weights = np.exp(-1j * np.outer(n_true, angles)) * np.where(angles > 0, 2, 1)  # The rest are conjugates.
    factors = 1 + true[:, :, None] * np.expm1(1j * angles)
    onwards = np.cumprod(factors[:, ::-1], axis=1)[:, ::-1]
    from_each = (onwards @ weights[:, :, None])[:, :, 0].real
    without_each = (np.reciprocal(factors) @ (onwards[:, 0] * weights)[:, :, None])[:, :, 0].real
    total = from_each[:, :1]
    all_false = np.cumprod(false, axis=1) * np.pad(from_each[:, 1:], ((0, 0), (0, 1))) / total
    return np.cumsum(false * without_each / total, axis=1) / n_false[:, None], 1 - all_false
