"""The power and the error rate of a stored policy: summed exactly, or on simulated families."""

import math
from collections.abc import Sequence

import numpy as np

from fedfwer.optimal.groups import atoms_of, group_of
from fedfwer.optimal.policy import decode, rejects_of
from fedfwer.optimal.profiles import performance
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.priors import Prior
from fedfwer.study.rates import Outcome, Rates
from fedfwer.study.settings import Settings
from fedfwer.study.truth import true_maps
from fedfwer.support.arrays import Floats, Ints


def policy_outcome(settings: Settings, size: int) -> Outcome:
    """Average over the policy's rules exactly. Ties are broken by a draw of their own."""
    policy, rng = settings.policy, np.random.default_rng(1)
    assert policy is not None
    rejects = rejects_of(policy.weights, decode(policy, size), size)
    places = np.array([[math.comb(g + k, k + 1) for g in range(len(policy.cuts) + 1)] for k in range(size)])

    def outcome(whole: Ints, _real: Floats | None, n_false: int) -> tuple[Floats, Floats]:
        groups = group_of(whole, policy.cuts).reshape(-1, size)
        order = np.argsort(groups + rng.random(groups.shape) / 2, axis=1)
        profiles = places[np.arange(size), np.take_along_axis(groups, order, axis=1)].sum(axis=1)
        chances, is_false = rejects[:, profiles].T, order < n_false
        return (chances * is_false).sum(axis=1), (chances * ~is_false).max(axis=1)

    return outcome


def policy_rates(settings: Settings, alternatives: Sequence[Alternative], prior: Prior) -> Rates:
    size, policy = prior.n_hypotheses, settings.policy
    assert policy is not None
    masses = atoms_of(tuple(true_maps(settings, alternatives))).grouped(policy.cuts)
    return Rates.summed(*performance(*masses, rejects_of(policy.weights, decode(policy, size), size)), prior)
