"""Effects that only some sites have, and what the usual tests on full p-values find of them.

Every such effect is sized alike: the best test for it, which knows the sites that have it, has power 0.8 at
Bonferroni's level. At 0.05/10^6 that is a shift of 6.17 at one site, or of 3.08 at each of four.
"""

import math
from collections import Counter
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from fedfwer.design.study import Study
from fedfwer.forecast.lattice import law_of_sum
from fedfwer.study.options.alternatives import Continuous, normal_cdf, normal_quantile
from fedfwer.support.arrays import Floats

_POINTS = 2**12


def overall_shift(level: float) -> float:
    """Return the mean z at which a one-sided test at this level has power 0.8."""
    quantile = NormalDist().inv_cdf
    return max(quantile(0.8) - quantile(level), 0.1)


def site_weights(study: Study) -> Floats:
    """Return the sites' relative shifts, with a mean square of 1: by the stated alternative's median z, or by size."""
    weights = np.sqrt(study.sample_sizes or np.ones(len(study.sites)))
    stated = [each for each in study.alternatives or () if isinstance(each, Continuous)]
    if len(stated) == len(weights):
        medians = np.array([each.quantile(np.array([0.5]))[0] for each in stated])
        weights = np.clip(-normal_quantile(medians), 1e-3, 40)
    return np.asarray((weights / math.sqrt(np.mean(weights**2))).round(9))


def shifts_at(n_with_effect: int, weights: Floats, level: float) -> Floats:
    """Return each site's shift when only so many have the effect: those of the largest weights."""
    shifts = np.zeros(len(weights))
    chosen = np.argsort(-weights, kind="stable")[:n_with_effect]
    shifts[chosen] = weights[chosen]
    return shifts * overall_shift(level) / math.hypot(*shifts)


def spread_counts(n_sites: int, most: int) -> list[int]:
    """Return numbers of sites from 1 to all: each of them, or `most` that rise about geometrically."""
    counts = [1]
    for left in range(min(most, n_sites) - 1, 0, -1):
        counts.append(max(counts[-1] + 1, round(counts[-1] * (n_sites / counts[-1]) ** (1 / left))))
    return counts


def stouffer_power(shifts: Floats, weights: Floats, level: float, *, is_signed: bool) -> float:
    """Return the power of the weighted sum of z scores. If `is_signed`, each direction has this level."""
    mean, cutoff = float(shifts @ weights) / math.hypot(*weights), -NormalDist().inv_cdf(level)
    return NormalDist().cdf(mean - cutoff) + (NormalDist().cdf(-mean - cutoff) if is_signed else 0.0)


def fisher_power(shifts: Sequence[float] | Floats, level: float, *, is_signed: bool) -> float:
    """Return the power of Fisher's test, to about 1e-4. If `is_signed`, it is two-sided, at twice this level."""
    from scipy.special import gammainccinv

    n_tails = 2 if is_signed else 1
    cutoff = gammainccinv(len(shifts), level * n_tails)
    ends = (np.arange(_POINTS) + 0.5) * cutoff / (_POINTS - 0.5)
    z = -normal_quantile(np.exp(-np.minimum(ends, 700)) / n_tails)
    # Damping by e^-20 over the transform's length keeps large sums from wrapping round to small ones.
    damping = np.exp(-10 * np.arange(_POINTS) / _POINTS)
    sites = []
    for shift, repeats in Counter(shifts).items():
        below = normal_cdf(z - shift) - normal_cdf(-z - shift) if is_signed else normal_cdf(z - shift)
        sites.append((np.diff(below, prepend=0.0) * damping, repeats))
    return float(np.clip(1 - (law_of_sum(sites, 2 * _POINTS)[:_POINTS] / damping).sum(), 0, 1))
