"""Checks on a stored policy, which a person or another program may have written."""

import math

import numpy as np

from fedfwer.optimal.groups import atoms_of
from fedfwer.optimal.policy import core_of, decode, rejects_of
from fedfwer.optimal.profiles import count_coefficients, count_profiles, performance
from fedfwer.study.options.alternatives import parse_alternatives
from fedfwer.study.options.priors import parse_prior
from fedfwer.study.policy import Policy
from fedfwer.study.settings import Settings
from fedfwer.support import limits
from fedfwer.support.errors import require
from fedfwer.support.numbers import exact, show


def check_policy(settings: Settings, policy: Policy, size: int) -> None:
    limits.check_count("model-aware hypotheses", size, limits.MAX_MODEL_AWARE_HYPOTHESES)
    parse_prior(policy.prior, size)
    n_groups = len(policy.cuts) + 1
    limits.check_count("profiles", count_profiles(n_groups, size), limits.MAX_MODEL_AWARE_PROFILES)
    limits.check_count(
        "coefficients", count_coefficients(n_groups, size), limits.MAX_MODEL_AWARE_COEFFICIENTS
    )
    is_sorted = list(policy.cuts) == sorted(set(policy.cuts))[::-1]
    require(is_sorted and all(abs(cut) < 2**60 for cut in policy.cuts), "the policy's cuts must decrease")
    require(
        len(policy.weights) == len(policy.actions) <= 2 * size + 2, "the policy needs a weight for each rule"
    )
    numbers = [*policy.weights, policy.level, policy.power, policy.power_upper]
    if settings.plug_in is not None:
        numbers += [settings.plug_in.failure_probability, settings.plug_in.distance]
    require(
        all(math.isfinite(number) and number >= 0 for number in numbers),
        "the policy has a negative or infinite number",
    )
    decode(policy, size)


def check_level(settings: Settings, policy: Policy, n_hypotheses: int) -> None:
    """Refuse a policy whose error rate, summed again from its stored form, is above its level."""
    for each in settings.maps:
        if str(each.alternative).startswith(("beta:", "normal:")):
            stated = parse_alternatives(each.alternative, each.sites[:1])[0].probabilities(each.edges)
            fits = np.allclose(each.probabilities, stated, rtol=1e-8, atol=1e-14)
            require(fits, f"the protocol's probabilities are not those of {each.alternative}")
    total = sum(map(exact, policy.weights))
    require(total <= 1, f"the policy's weights add up to {float(total)!r}, above 1")
    spent = settings.plug_in
    room = settings.alpha - (
        0 if spent is None else (n_hypotheses - 1) * spent.distance + spent.failure_probability
    )
    level = min(room, policy.level)
    actions = decode(policy, n_hypotheses)
    if settings.deterministic_core:
        core = core_of(policy.weights, actions, len(policy.cuts) + 1, n_hypotheses)
        require(np.array_equal(actions, core), "the policy needs a draw, but has no seed")
    rejects = rejects_of(policy.weights, actions, n_hypotheses)
    worst = float(performance(*atoms_of(settings.maps).grouped(policy.cuts), rejects)[1].max())
    require(
        worst <= level * (1 + 1e-13),
        f"the policy's error rate is {worst!r}, above its level, {show(level)}",
    )
