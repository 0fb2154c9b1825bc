"""`stress`: how a fixed protocol does when the world differs from the one that it was designed for."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from msgspec.structs import replace

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.ranks import ON_RECIPROCALS
from fedfwer.centre import one_round as rule
from fedfwer.centre.tally import Tally
from fedfwer.design.performance import rates_under
from fedfwer.design.study import check_seed
from fedfwer.forecast.policies import policy_outcome
from fedfwer.forecast.rates import thresholds
from fedfwer.forecast.truth import true_maps
from fedfwer.planning.power import Power
from fedfwer.study.options.alternatives import (
    Alternative,
    Cells,
    Continuous,
    default_alternatives,
    normal_cdf,
    parse_alternatives,
)
from fedfwer.study.options.priors import Prior, parse_prior
from fedfwer.study.protocol import Protocol, check_protocol
from fedfwer.study.pvalues import TINY
from fedfwer.study.rates import Rate, Rates
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_number, parse_whole, show
from fedfwer.support.progress import stage

_BLOCK = 2**19
_DEFAULT_VALUES = 3 * 10**7
_MOST_CORRELATED = 100


def stress(
    protocol: Protocol,
    *,
    alternative: Any = None,
    correlation: float = 0.0,
    prior: str | Sequence[float] | None = None,
    n_draws: int | None = None,
    seed: int = 0,
) -> Power:
    """The power and the error rate of a fixed protocol under another truth.

    Parameters
    ----------
    alternative
        The true alternative; by default the protocol's own. The figures are as exact as those of `power`.
    correlation
        The correlation between any two hypotheses' z statistics within a site (a Gaussian copula), for up to
        100 hypotheses. Sites stay independent. The figures are then simulated.
    prior
        Weights the power; by default the policy's prior, or `flat`.
    n_draws, seed
        The simulation's size for each number of false hypotheses, and its seed.

    Examples
    --------
    >>> from fedfwer import make_protocol
    >>> protocol = make_protocol(["A", "B"], 2, report="uniform:4", rule="model-aware", alternative="normal:1")
    >>> stress(protocol).fwer <= 0.05 < stress(protocol, alternative="normal:2").fwer
    True
    """
    check_protocol(protocol)
    settings, size = protocol.settings.on_full_data(), protocol.n_hypotheses
    if alternative is None and protocol.settings.follow_up:
        truth = default_alternatives(
            settings.alpha / size / len(settings.sums), settings.sample_sizes or [1.0] * protocol.n_sites
        )
    elif alternative is None:
        truth = list(map(_stated, settings.maps_by_site()))
    else:
        truth = parse_alternatives(alternative, settings.sites)
    weighting = parse_prior(
        (settings.policy.prior if settings.policy else "flat") if prior is None else prior, size
    )
    correlation = parse_number(correlation, "correlation")
    if not correlation:
        return Power(protocol, truth, weighting, rates_under(settings, truth, weighting))
    least = -1 / max(size - 1, 1)
    if not least <= correlation <= 1 or size > _MOST_CORRELATED:
        raise FedfwerError(
            f"correlation {show(correlation)} among {size:,} hypotheses is out of range: it must lie between "
            f"{least:.3g} and 1, in a family of at most {_MOST_CORRELATED}."
        )
    fitting = min(max(_DEFAULT_VALUES // (size * (size + 1) * protocol.n_sites), 2_000), 10**6)
    count = fitting if n_draws is None else parse_whole(n_draws, "n_draws")
    if count < 2:
        raise FedfwerError(f"n_draws is {count}, but a standard error needs at least 2.")
    rates = _simulated(
        settings, truth, weighting, correlation, count, np.random.default_rng(check_seed(seed))
    )
    return Power(protocol, truth, weighting, rates, correlation=correlation)


def _stated(site_map: SiteMap) -> Alternative:
    if str(site_map.alternative).startswith(("beta:", "normal:")):
        return parse_alternatives(site_map.alternative, site_map.sites[:1])[0]
    if site_map.probabilities and site_map.report != "full":
        return Cells(site_map.probabilities)
    raise FedfwerError(
        "this protocol does not hold an alternative; give the true one, as in alternative='normal:2'."
    )


def _simulated(
    settings: Settings,
    truth: Sequence[Alternative],
    prior: Prior,
    correlation: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Rates:
    size = prior.n_hypotheses
    if settings.is_one_pvalue:  # Fisher's statistic gives those p-values back.
        settings = replace(settings, statistic="fisher", maps=(SiteMap(settings.sites, "full", weight=1.0),))
    if settings.discrete and not all(isinstance(each, Continuous) for each in truth):
        raise FedfwerError(
            "cell probabilities say nothing of signs; with --discrete, give normal:SHIFT or beta:THETA."
        )
    drawn = None if settings.policy is None else policy_outcome(settings, size)
    maps = true_maps(settings, truth)
    power, fwer = {}, {}
    with stage("Simulating", (size + 1) * n_draws) as advance:
        for n_false in range(size + 1):
            blocks = []
            for start in range(0, n_draws, _BLOCK // size):
                count = min(_BLOCK // size, n_draws - start)
                tallies = rule.tallies_for(settings, count * size)
                for site_map, alternative in maps.items():
                    for site in site_map.sites:
                        uniform = _copula(count, size, correlation, rng)
                        released = _released(settings, site_map, alternative, uniform, n_false)
                        for tally in tallies:
                            tally.add(site, *released)
                blocks.append(
                    drawn(*tallies[0].sums(), n_false)
                    if drawn
                    else _calibrated(settings, tallies, size, n_false)
                )
                advance(count)
            found, errs = np.hstack(blocks)
            power[n_false], fwer[n_false] = Rate.mean_of(found / max(n_false, 1)), Rate.mean_of(errs)
    del power[0], fwer[size]
    values, errors = np.array(list(power.values())).T
    return Rates(Rate(float(values @ prior.weights), math.hypot(*(errors * prior.weights))), power, fwer)


def _copula(count: int, size: int, correlation: float, rng: np.random.Generator) -> Floats:
    z = rng.standard_normal((count, size))
    mean = z.mean(axis=1, keepdims=True)
    common = math.sqrt(max(1 + (size - 1) * correlation, 0))
    return normal_cdf(math.sqrt(1 - correlation) * (z - mean) + common * mean)


def _released(
    settings: Settings, site_map: SiteMap, alternative: Alternative, uniform: Floats, n_false: int
) -> tuple[Ints | Floats, Ints | None]:
    """What a site releases, and any signs beside it, when the first `n_false` hypotheses of each draw are false."""
    is_full = site_map.report == "full"
    if not (is_full or settings.discrete):
        cells = site_map.released.cells(uniform.ravel()).reshape(uniform.shape)
        cells[:, :n_false] = 1 + np.searchsorted(np.cumsum(site_map.probabilities)[:-1], uniform[:, :n_false])
        return cells.ravel(), None
    uniform[:, :n_false] = cast("Continuous", alternative).quantile(uniform[:, :n_false])
    pvalues = uniform.ravel()
    if not settings.sends_signs(is_full):
        return np.maximum(pvalues, TINY), None
    signs = np.where((pvalues < 0.5) == (settings.direction != "less"), 1, -1).astype(np.int8)
    both_tails = np.maximum(2 * np.minimum(pvalues, 1 - pvalues), TINY)
    return both_tails if is_full else site_map.released.cells(both_tails), signs


def _calibrated(
    settings: Settings, tallies: Sequence[Tally], size: int, n_false: int
) -> tuple[Floats, Floats]:
    """The finds and the errors of each simulated family."""
    tails = [rule.tails_of(each, Gaps(settings, 0), 10**6) for each in tallies]
    pvalues = rule.least_of(settings, tails)[0].pvalues.reshape(-1, size)
    alpha, ranks, ordered = settings.alpha, np.arange(1, size + 1), np.sort(pvalues, axis=1)
    correction = ON_RECIPROCALS.get(str(settings.correction), str(settings.correction))
    levels = thresholds(correction, alpha, size, ranks)
    if correction == "hommel":
        standing = [j * (ordered[:, -j:] > alpha * ranks[:j] / j).all(axis=1) for j in ranks]
        cutoffs = levels[size - np.maximum(np.max(standing, axis=0), 1)]
    else:
        passes = ordered <= levels
        passes = np.logical_and.accumulate(passes, axis=1) if correction == "holm" else passes
        cutoffs = np.where(passes, levels, -1.0).max(axis=1)
    rejected = pvalues <= cutoffs[:, None]
    return rejected[:, :n_false].sum(axis=1, dtype=float), rejected[:, n_false:].any(axis=1).astype(float)
