"""`stress`: how a fixed protocol does when the world differs from the one that it was designed for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from fedfwer.calibrated.null import ScoreTable
from fedfwer.centre.one_round import exact_tails, least_of
from fedfwer.centre.tally import Tallies
from fedfwer.forecast.rates import rates_under
from fedfwer.forecast.truth import true_groups
from fedfwer.optimal.forms import Form, form_of
from fedfwer.optimal.groups import group_of
from fedfwer.planning.power import Power
from fedfwer.procedure.corrections import Ranked
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Group, ModelAware, OneRound, TwoRounds, confirmatory_of
from fedfwer.study.options.alternatives import (
    Alternative,
    Cells,
    Continuous,
    default_alternatives,
    normal_cdf,
    parse_alternatives,
)
from fedfwer.study.options.numbers import Prior, check_seed, parse_prior
from fedfwer.study.protocol import check_protocol
from fedfwer.study.pvalues import TINY
from fedfwer.study.rates import Rate, Rates
from fedfwer.study.report import Content, InCells, InFull
from fedfwer.study.settings import SiteMap
from fedfwer.support.arrays import Floats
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
    """Return the power and the error rate of a fixed protocol under another truth.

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
    settings, procedure, size = protocol.settings, protocol.procedure.on_full_data, protocol.n_hypotheses
    if alternative is None and isinstance(protocol.procedure, TwoRounds):
        level = float(procedure.level) / len(procedure.tests)
        truth = default_alternatives(level, settings.sample_sizes or [1.0] * protocol.n_sites)
    elif alternative is None:
        truth = list(map(_stored_alternative, settings.maps_by_site()))
    else:
        truth = parse_alternatives(alternative, settings.sites)
    own_prior = settings.policy.prior if settings.policy else "flat"
    weighting = parse_prior(own_prior if prior is None else prior, size)
    correlation = parse_number(correlation, "correlation")
    if not correlation:
        return Power.of(protocol, truth, weighting, rates_under(procedure, truth, weighting))
    if confirmatory_of(procedure):
        raise FedfwerError(
            "a correlation is not simulated for weights, a sequence or a graph, whose guarantee holds under any; "
            "leave it out."
        )
    least = -1 / max(size - 1, 1)
    if not least <= correlation <= 1 or size > _MOST_CORRELATED:
        raise FedfwerError(
            f"correlation {show(correlation)} among {size:,} hypotheses is out of range: it must lie between "
            f"{least:.3g} and 1, in a family of at most {_MOST_CORRELATED}."
        )
    default_count = min(max(_DEFAULT_VALUES // (size * (size + 1) * protocol.n_sites), 2_000), 10**6)
    count = default_count if n_draws is None else parse_whole(n_draws, "n_draws")
    if count < 2:
        raise FedfwerError(f"n_draws is {count}, but a standard error needs at least 2.")
    rng = np.random.default_rng(check_seed(seed))
    rates = _simulated(procedure, truth, weighting, correlation, count, rng)
    return replace(Power.of(protocol, truth, weighting, rates), correlation=correlation)


def _stored_alternative(site_map: SiteMap) -> Alternative:
    if str(site_map.alternative).startswith(("beta:", "normal:")):
        return parse_alternatives(site_map.alternative, site_map.sites[:1])[0]
    if site_map.probabilities and site_map.report != "full":
        return Cells(site_map.probabilities)
    raise FedfwerError(
        "this protocol does not hold an alternative; give the true one, as in alternative='normal:2'."
    )


def _simulated(
    procedure: OneRound | ModelAware,
    truth: Sequence[Alternative],
    prior: Prior,
    correlation: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Rates:
    """Return the rates in `n_draws` correlated families for each number of false hypotheses."""
    size = prior.n_hypotheses
    if procedure.encoding.is_discrete and not all(isinstance(each, Continuous) for each in truth):
        raise FedfwerError(
            "cell probabilities say nothing of signs; with --discrete, give normal:SHIFT or beta:THETA."
        )
    # So many draws are calibrated at once that they need the quick sums of a large family.
    procedure = replace(procedure, sums=tuple(replace(each, n_hypotheses=10**6) for each in procedure.sums))
    groups = true_groups(procedure.sums[0], dict(zip(procedure.sites, truth, strict=True)))
    if isinstance(procedure, ModelAware):
        outcome = partial(_by_policy, form_of(procedure.policy, size), np.random.default_rng(1))
    else:
        outcome = partial(_by_correction, procedure)
    power, fwer = {}, {}
    with stage("Simulating", (size + 1) * n_draws) as advance:
        for n_false in range(size + 1):
            blocks = []
            for start in range(0, n_draws, _BLOCK // size):
                count = min(_BLOCK // size, n_draws - start)
                tallies = Tallies(procedure, count * size)
                for group, alternative in groups.items():
                    for site in group.sites:
                        uniform = _copula(count, size, correlation, rng)
                        tallies.add(site, _sent(procedure, group, alternative, uniform, n_false))
                blocks.append(outcome(tallies, n_false))
                advance(count)
            found, has_error = np.hstack(blocks)
            power[n_false], fwer[n_false] = Rate.mean_of(found / max(n_false, 1)), Rate.mean_of(has_error)
    del power[0], fwer[size]
    values, errors = np.array(list(power.values())).T
    return Rates(Rate(float(values @ prior.weights), math.hypot(*(errors * prior.weights))), power, fwer)


def _copula(count: int, size: int, correlation: float, rng: np.random.Generator) -> Floats:
    """Return `count` rows of uniform values whose z scores have this correlation."""
    z = rng.standard_normal((count, size))
    mean = z.mean(axis=1, keepdims=True)
    common = math.sqrt(max(1 + (size - 1) * correlation, 0))
    return normal_cdf(math.sqrt(1 - correlation) * (z - mean) + common * mean)


def _sent(
    procedure: OneRound | ModelAware, group: Group, alternative: Alternative, uniform: Floats, n_false: int
) -> Content:
    """Return what a site of this group sends, when the first `n_false` hypotheses of each draw are false."""
    encoding, cells = procedure.encoding, procedure.released[group.sites[0]]
    has_signs = encoding.sends_signs(is_full=cells.is_full)
    if isinstance(group, ScoreTable) and not (cells.is_full or has_signs):
        drawn = cells.cells(uniform.ravel()).reshape(uniform.shape)
        drawn[:, :n_false] = 1 + np.searchsorted(np.cumsum(group.probabilities)[:-1], uniform[:, :n_false])
        return InCells(drawn.ravel(), cells.n_cells)
    uniform[:, :n_false] = cast("Continuous", alternative).quantile(uniform[:, :n_false])
    pvalues = uniform.ravel()
    if not has_signs:
        return InFull(np.maximum(pvalues, TINY))
    signs = np.where((pvalues < 0.5) == (encoding.sides[0] == "greater"), 1, -1).astype(np.int8)
    two_sided = np.maximum(2 * np.minimum(pvalues, 1 - pvalues), TINY)
    if cells.is_full:
        return InFull(two_sided, signs)
    return InCells(cells.cells(two_sided), cells.n_cells, signs)


def _by_correction(procedure: OneRound, tallies: Tallies, n_false: int) -> tuple[Floats, Floats]:
    """Return each simulated family's number of true rejections, and whether it has a false one."""
    if procedure.is_one_pvalue:
        pvalues = cast("InFull", tallies.last_added).pvalues
    else:
        tails = [exact_tails(each, procedure.no_gaps(0)) for each in tallies]
        pvalues = least_of(tails, [each.sum.share for each in tallies])[0].pvalues
    pvalues = pvalues.reshape(-1, procedure.n_hypotheses)
    families = np.sort(pvalues.reshape(-1, procedure.n_corrected), axis=1)
    cutoffs = cast("Ranked", procedure.correction).cutoffs_by_row(families, procedure.alpha)
    rejected = pvalues <= cutoffs.reshape(len(pvalues), -1)
    return rejected[:, :n_false].sum(axis=1, dtype=float), rejected[:, n_false:].any(axis=1).astype(float)


def _by_policy(form: Form, rng: np.random.Generator, tallies: Tallies, n_false: int) -> tuple[Floats, Floats]:
    """Return what `_by_correction` does for a policy, averaged exactly over its rules. A draw breaks ties."""
    groups = group_of(tallies[0].whole, form.policy.cuts).reshape(-1, form.size)
    order = np.argsort(groups + rng.random(groups.shape) / 2, axis=1)
    chances, is_false = form.chances(np.take_along_axis(groups, order, axis=1)), order < n_false
    return (chances * is_false).sum(axis=1), (chances * ~is_false).max(axis=1)
