"""Checks on a stored policy, which a person or another program may have written."""

import math
from itertools import chain

import numpy as np

from fedfwer.optimal.forms import form_of
from fedfwer.procedure.rules import ModelAware
from fedfwer.study.options.alternatives import parse_alternatives
from fedfwer.study.options.numbers import check_seed
from fedfwer.study.options.priors import parse_prior
from fedfwer.study.settings import Policy, Settings
from fedfwer.support import limits
from fedfwer.support.errors import require
from fedfwer.support.numbers import exact, show


def check_policy(settings: Settings, policy: Policy, size: int) -> None:
    require((settings.seed is None) == settings.deterministic_core, "a randomized policy needs a seed")
    check_seed(settings.seed)
    limits.check_count("model-aware hypotheses", size, limits.MAX_MODEL_AWARE_HYPOTHESES)
    parse_prior(policy.prior, size)
    is_sorted = list(policy.cuts) == sorted(set(policy.cuts))[::-1]
    require(is_sorted and all(abs(cut) < 2**60 for cut in policy.cuts), "the policy's cuts must decrease")
    parts = policy.weights or policy.actions, policy.screen is not None or policy.steps, policy.pvalues
    require(sum(map(bool, parts)) <= 1, "the policy takes only one of actions, steps and pvalues")
    numbers = [*chain(*_lotteries(policy)), *policy.pvalues, policy.level, policy.power, policy.power_upper]
    if settings.plug_in is not None:
        numbers += [settings.plug_in.failure_probability, settings.plug_in.distance]
    require(
        all(math.isfinite(number) and number >= 0 for number in numbers),
        "the policy has a negative or infinite number",
    )
    form_of(policy, size).check()


def _lotteries(policy: Policy) -> list[tuple[float, ...]]:
    return [policy.weights, *(step.weights for step in policy.steps)]


def check_level(settings: Settings, procedure: ModelAware) -> None:
    """Refuse a policy whose error rate, summed again from its stored form, is above its level."""
    policy, n_hypotheses = procedure.policy, procedure.n_hypotheses
    for each in settings.maps:
        if str(each.alternative).startswith(("beta:", "normal:")):
            stated = parse_alternatives(each.alternative, each.sites[:1])[0].probabilities(each.edges)
            fits = np.allclose(each.probabilities, stated, rtol=1e-8, atol=1e-14)
            require(fits, f"the protocol's probabilities are not those of {each.alternative}")
    total = max(sum(map(exact, weights)) for weights in _lotteries(policy))
    require(total <= 1, f"the policy's weights add up to {float(total)!r}, above 1")
    spent = settings.plug_in
    room = settings.alpha - (
        0 if spent is None else (n_hypotheses - 1) * spent.distance + spent.failure_probability
    )
    level = min(room, policy.level)
    form = form_of(policy, n_hypotheses)
    if settings.deterministic_core:
        require(not form.needs_draws(), "the policy needs a draw, but has no seed")
    worst = form.worst_error(procedure.sums[0].tables)
    require(
        worst <= level * (1 + 1e-13),
        f"the policy's error rate is {worst!r}, above its level, {show(level)}",
    )
