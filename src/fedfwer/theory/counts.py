"""Count tests: all sites flag p-values at or below one threshold t, and the centre counts the flags.

Under the null the count N is Binomial(S, t). The test at level alpha/K rejects when N reaches a cutoff, and
with some probability when N is one short, so that it uses the whole level. For equal sites with a
non-increasing density, no test of one hypothesis on these reports has more power (Dubey and Huo 2026,
Proposition "Optimal null calibration at a single hypothesis").

By hand: two sites, t = 0.2 and level 0.05. Two flags have probability 0.04 and one has 0.32, so the cutoff is
2, and one flag rejects with probability 0.01 / 0.32.

Null tails are whole numbers over a power of the threshold's denominator, so every decision is exact.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from flint import fmpz_poly

from fedfwer.design.options import planned_sites
from fedfwer.study.options.alternatives import Alternative, Beta, Continuous, Normal, parse_alternatives
from fedfwer.study.options.maps import parse_report
from fedfwer.study.options.numbers import check_alpha, check_seed
from fedfwer.study.options.sites import numbered_sites
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_HYPOTHESES, MAX_SITES, check_count
from fedfwer.support.numbers import exact, float_below, parse_whole, show

_DRAWS = 2**64
_LEAD = 1e-9  # in the log odds of rejecting; a smaller one may be rounding


@dataclass(frozen=True)
class CountRule:
    """A count test of each hypothesis at level alpha/K, and what it attains.

    Attributes
    ----------
    threshold
        A site flags a p-value at or below this.
    cutoff
        This many flags or more always reject. It is S + 1 where even S flags are too likely.
    boundary_probability
        The probability of rejecting with one flag fewer.
    level
        The probability of rejecting a true hypothesis, at most alpha/K.
    power
        The probability of rejecting a false one.
    """

    threshold: float
    cutoff: int
    boundary_probability: float
    level: float
    power: float


@dataclass(frozen=True, eq=False)
class CountTest:
    """The decisions of the randomized count test. Each array has an item for each hypothesis.

    Attributes
    ----------
    pvalue
        P(more flags) + V P(as many flags) under the null, where V is the hypothesis's draw.
    rejected
        Whether that p-value is at most alpha/K, decided exactly.
    rejection_probability
        The probability of rejecting over all draws. Where it is 1, the decision needs no draw.
    seed
        The seed of the draws.
    guarantee
        What is controlled, and under which assumptions.
    """

    pvalue: Floats
    rejected: Bools
    rejection_probability: Floats
    seed: int
    guarantee: str


class _Calibration(NamedTuple):
    """`tails[n] / tails[0]` is P(N >= n). One flag short of `cutoff` rejects in `draws` of all draws."""

    tails: list[int]
    cutoff: int
    draws: int


def count_test(
    *, counts: Sequence[int] | Ints, n_sites: int, report: str, alpha: float = 0.05, seed: int | None = None
) -> CountTest:
    """Test a family from the number of sites that flagged each hypothesis, each at exactly alpha/K.

    The draw for the hypothesis at position i, from 0, is (D + 1) / 2^64. D is the first 8 bytes, big-endian,
    of the SHA-256 of the ASCII text "fedfwer-count-test:SEED:i".

    Parameters
    ----------
    counts
        The flags of each of the K hypotheses in the family, from 0 to `n_sites`.
    report
        "threshold:T", the same at every site and fixed before any data is seen.
    seed
        Drawn afresh when not given. Fix it beforehand: the guarantee covers one draw.

    Examples
    --------
    >>> result = count_test(counts=[3, 2, 0], n_sites=3, report="threshold:0.2", seed=1)
    >>> result.rejection_probability.round(4)
    array([1.    , 0.0903, 0.    ])
    """
    sites = numbered_sites(n_sites)
    flags = _check_counts(counts, len(sites))
    level, seed = _level(alpha, len(flags)), check_seed(seed)
    tails, cutoff, draws = _calibrate(len(sites), _common_threshold(report, sites), level)
    drawn = np.fromiter((_draw(seed, position) for position in range(len(flags))), np.uint64, len(flags))
    shares = np.array([tail / tails[0] for tail in tails])
    pvalue = shares[flags + 1] + (drawn + 1.0) / _DRAWS * (shares[flags] - shares[flags + 1])
    certain, boundary = flags >= cutoff, flags == cutoff - 1
    arrays = (
        np.clip(pvalue, np.finfo(float).tiny, 1),
        certain | (boundary & (drawn < np.uint64(draws))),
        certain + boundary * float_below(Fraction(draws, _DRAWS)),
    )
    for array in arrays:
        array.flags.writeable = False
    guarantee = (
        f"The family-wise error rate is at most {show(check_alpha(alpha))} if, for each true hypothesis, the "
        "sites' p-values are valid and independent. It covers one draw: a seed chosen after seeing the "
        "counts voids it."
    )
    return CountTest(*arrays, seed, guarantee)


def count_test_power(
    *, n_hypotheses: int, n_sites: int, report: str, alternative: Any, alpha: float = 0.05
) -> CountRule:
    """The cutoff, level and power of `count_test`. The sites share a threshold, but may differ in effect.

    Examples
    --------
    >>> rule = count_test_power(n_hypotheses=1, n_sites=2, report="threshold:0.2", alternative="beta:2")
    >>> rule.cutoff, rule.boundary_probability, round(rule.power, 6)
    (2, 0.03125, 0.144)
    """
    sites = planned_sites(n_sites, {"alternative": alternative})
    threshold = _common_threshold(report, sites)
    calibration = _calibrate(len(sites), threshold, _level(alpha, n_hypotheses))
    return _rule(threshold, calibration, parse_alternatives(alternative, sites))


def best_count_test(*, n_hypotheses: int, n_sites: int, alternative: Any, alpha: float = 0.05) -> CountRule:
    """The common threshold and cutoff with the most power at level alpha/K and no draw, for equal sites.

    Each cutoff is given the largest threshold that it allows. The winner's is rounded down until its exact
    level is at most alpha/K.

    References
    ----------
    Dubey and Huo (2026), "Scaling in the number of sites and heterogeneity".

    Examples
    --------
    >>> rule = best_count_test(n_hypotheses=1, n_sites=10, alternative="beta:2")
    >>> rule.cutoff, round(rule.threshold, 4), round(rule.power, 4)
    (9, 0.6058, 0.5247)
    """
    sites = planned_sites(n_sites, {"alternative": alternative})
    site, level = common_alternative(alternative, sites), _level(alpha, n_hypotheses)
    thresholds, odds = _log_odds(site, len(sites), np.arange(1, len(sites) + 1), float(level))
    cutoff = int(odds.argmax()) + 1
    threshold = min(float(thresholds[cutoff - 1]), math.nextafter(1, 0))
    step = math.ulp(threshold)
    while (calibration := _calibrate(len(sites), threshold, level)).cutoff > cutoff:
        threshold, step = threshold - step, 2 * step
    return _rule(threshold, calibration._replace(draws=0), [site] * len(sites))


def unanimity_onset(*, alternative: Any, n_hypotheses: int = 1, alpha: float = 0.05) -> int | None:
    """The number of equal sites from which a lower cutoff always beats unanimity, up to 1,000 sites.

    The rivals are those of `best_count_test`. Unequal thresholds may overtake unanimity sooner. The answer is
    None if unanimity is not behind at 1,000 sites.

    References
    ----------
    Dubey and Huo (2026), Proposition "Large-S distribution of the threshold-report deficit".

    Examples
    --------
    >>> unanimity_onset(alternative="beta:2")
    8
    """
    site, level = common_alternative(alternative, numbered_sites(1)), float(_level(alpha, n_hypotheses))

    def is_behind(n_sites: int, least_cutoff: int) -> bool:
        odds = _log_odds(site, n_sites, np.arange(least_cutoff, n_sites + 1), level)[1]
        return bool(odds.max() > odds[-1] + _LEAD)

    n_sites = MAX_SITES
    while n_sites > 1 and (is_behind(n_sites, n_sites - 1) or is_behind(n_sites, 1)):
        n_sites -= 1
    return n_sites + 1 if n_sites < MAX_SITES else None


def common_alternative(alternative: Any, sites: Sequence[str]) -> Continuous:
    first, *others = parse_alternatives(alternative, sites)
    if not isinstance(first, Continuous) or any(other != first for other in others):
        raise FedfwerError(
            f"--alternative {alternative!r} is out of scope: this covers equal sites, with an alternative "
            "that is known at every threshold. Give one, such as beta:2, or use `plan` for unequal sites."
        )
    return first


def _level(alpha: float, n_hypotheses: int) -> Fraction:
    size = parse_whole(n_hypotheses, "--n-hypotheses")
    check_count("hypotheses", size, MAX_HYPOTHESES)
    return exact(check_alpha(alpha)) / size


def _common_threshold(report: str, sites: Sequence[str]) -> float:
    maps = parse_report(report, sites)
    if not isinstance(maps, list) or len(set(maps)) > 1 or maps[0].n_cells != 2:
        raise FedfwerError(
            f"--report {report!r}: a count test needs one threshold that all sites share; write threshold:T, "
            "with T from `best_count_test` if you have none."
        )
    return maps[0].edges[0]


def _check_counts(counts: Sequence[int] | Ints, n_sites: int) -> Ints:
    rule = f"give a list with a whole number from 0 to {n_sites} for each hypothesis"
    try:
        values = np.asarray(counts, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise FedfwerError(f"counts: these are not all numbers; {rule}.") from None
    if values.ndim != 1 or not values.size:
        raise FedfwerError(f"counts has the shape {values.shape}; {rule}.")
    wrong = np.flatnonzero(~np.isin(values, np.arange(n_sites + 1)))
    if wrong.size:
        raise FedfwerError(f"counts[{wrong[0]}] is {show(values[wrong[0]])}; {rule}.")
    return values.astype(np.int64)


def _calibrate(n_sites: int, threshold: float, level: Fraction) -> _Calibration:
    flagged, whole = exact(threshold).as_integer_ratio()
    masses = [int(mass) for mass in (fmpz_poly([whole - flagged, flagged]) ** n_sites).coeffs()]
    tails = list(accumulate(reversed(masses), initial=0))[::-1]
    budget = level.numerator * tails[0]
    cutoff = next(count for count, tail in enumerate(tails) if tail * level.denominator <= budget)
    unused = budget - tails[cutoff] * level.denominator
    return _Calibration(tails, cutoff, unused * _DRAWS // (masses[cutoff - 1] * level.denominator))


def _draw(seed: int, position: int) -> int:
    return int.from_bytes(
        hashlib.sha256(f"fedfwer-count-test:{seed}:{position}".encode()).digest()[:8], "big"
    )


def _rule(threshold: float, calibration: _Calibration, sites: Sequence[Alternative]) -> CountRule:
    tails, cutoff, draws = calibration
    boundary = Fraction(draws, _DRAWS)
    level = (tails[cutoff] + boundary * (tails[cutoff - 1] - tails[cutoff])) / tails[0]
    masses = reduce(np.convolve, (site.probabilities([threshold])[::-1] for site in sites))
    power = float(masses[cutoff:].sum() + float(boundary) * masses[cutoff - 1])
    return CountRule(threshold, cutoff, abs(float_below(boundary)), abs(float_below(level)), min(power, 1.0))


def _log_odds(site: Continuous, n_sites: int, cutoffs: Ints, level: float) -> tuple[Floats, Floats]:
    """Each cutoff's largest threshold, and its log odds of rejecting, which rank powers near 0 and near 1."""
    from scipy.special import betaincinv, gammaln, log_ndtr, ndtri

    thresholds = betaincinv(cutoffs, n_sites - cutoffs + 1, level)
    with np.errstate(divide="ignore"):
        hit = np.log(site.cdf(thresholds))
        if isinstance(site, Beta):
            miss = site.theta * np.log1p(-thresholds)
        elif isinstance(site, Normal):
            miss = log_ndtr(-ndtri(thresholds) - site.shift)
        else:
            miss = np.log(site.sf(thresholds))
    hit, miss = np.maximum([hit, miss], -1e300)[..., None]  # so that no flags times log 0 is 0
    flags = np.arange(n_sites + 1)
    terms = flags * hit + (n_sites - flags) * miss - gammaln(flags + 1) - gammaln(n_sites - flags + 1)
    rejects = flags >= cutoffs[:, None]
    power, rest = (
        np.logaddexp.reduce(np.where(side, terms, -np.inf), axis=1) for side in (rejects, ~rejects)
    )
    return thresholds, power - rest
