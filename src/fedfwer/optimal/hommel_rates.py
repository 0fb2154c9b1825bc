"""The power and the FWER of Hommel's correction, which is a null-calibrated rule and also a form of policy."""

from fractions import Fraction

import numpy as np

from fedfwer.calibrated.ranks import hommel
from fedfwer.calibrated.stepwise import EXACT_SIZE, simulated, summed
from fedfwer.optimal.profiles import count_coefficients, performance, profiles_of
from fedfwer.study.options.priors import Prior
from fedfwer.study.rates import Margins, Rates
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.numbers import exact, float_below

_DRAWS = 2_000
_BINS = 400
_COEFFICIENTS = 300_000


def hommel_rates(margins: Margins, alpha: float, prior: Prior) -> Rates:
    """Return the rates as exact sums where that is quick, and otherwise simulate them."""
    size, rng = prior.n_hypotheses, np.random.default_rng(0)
    if size <= 2:  # It is then Hochberg's correction.
        levels = _levels(alpha, size)
        power, fwer = summed(margins.null(levels), margins.alternative(levels), steps_down=False)
        return Rates.summed(power, fwer, prior)
    return _summed(margins, alpha, prior) or simulated(
        lambda n_false: _drawn(margins, alpha, size, n_false, rng), prior, _DRAWS
    )


def _levels(alpha: float, size: int) -> Floats:
    """Return every value that Hommel's procedure compares a p-value with."""
    shares = {Fraction(k, j) for j in range(1, size + 1) for k in range(1, j + 1)}
    return np.array([float_below(exact(alpha) * share) for share in sorted(shares)])


def _summed(margins: Margins, alpha: float, prior: Prior) -> Rates | None:
    """Return the rates summed over every profile of p-values between the levels, or None if they are too many."""
    size = prior.n_hypotheses
    if size > EXACT_SIZE:
        return None
    levels = _levels(alpha, size)
    null, alternative = (np.diff(cdf(levels), prepend=0.0, append=1.0) for cdf in margins)
    occupied = null + alternative > 0
    pvalues = np.append(levels, 1.0)[occupied]
    if count_coefficients(len(pvalues), size) > _COEFFICIENTS:
        return None
    profiles = pvalues[profiles_of(len(pvalues), size).groups.T]
    rejects = np.array([hommel(each, None, size, alpha) <= alpha for each in profiles], dtype=float)
    return Rates.summed(*performance(null[occupied], alternative[occupied], rejects.T), prior)


def _drawn(
    margins: Margins, alpha: float, size: int, n_false: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Draw the numbers of true and of false rejections.

    In a large family the number h of hypotheses that stand is found from a histogram, which can only raise it,
    and so errs towards less power.
    """
    if size <= 36:
        levels = _levels(alpha, size)
    else:
        half = _BINS // 2
        levels = alpha * np.union1d(np.geomspace(1 / size, 1, half), np.linspace(1 / half, 1, half))
    cdfs = margins.alternative, margins.null
    chances = [np.append(0.0, np.maximum.accumulate(cdf(levels))) for cdf in cdfs]
    counts = [
        rng.multinomial(total, np.diff(each, append=1.0))[:, :-1].cumsum(axis=1)
        for total, each in zip((n_false, size - n_false), chances, strict=True)
    ]
    through = counts[0] + counts[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        failing = np.ceil((size - through) * alpha / np.maximum(alpha - levels, 1e-14 * alpha) - 1e-9)
    standing = np.clip(np.where(through > 0, failing - 1, size).min(axis=1), 1, size)
    cutoff = np.maximum(alpha / standing, levels[0])
    bins = np.minimum(np.searchsorted(levels, cutoff * (1 - 1e-12)), len(levels) - 1)
    draws, rejected = np.arange(len(bins)), []
    for cdf, chance, count in zip(cdfs, chances, counts, strict=True):
        surely = np.where(bins > 0, count[draws, bins - 1], 0)
        below_cutoff = cdf(np.minimum(cutoff, levels[bins])) - chance[bins]
        share = below_cutoff / np.maximum(np.diff(chance)[bins], 1e-300)
        rejected.append(surely + rng.binomial(count[draws, bins] - surely, np.clip(share, 0, 1)))
    return rejected[0], rejected[1]
