"""The power and the error rate of a stored policy: summed exactly, or on simulated families."""

from collections.abc import Sequence

import numpy as np

from fedfwer.forecast.truth import true_maps
from fedfwer.optimal.forms import form_of
from fedfwer.optimal.groups import atoms_of, group_of
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.priors import Prior
from fedfwer.study.rates import Outcome, Rates
from fedfwer.study.settings import Settings
from fedfwer.support.arrays import Floats, Ints


def policy_outcome(settings: Settings, size: int) -> Outcome:
    """Average over the policy's rules exactly. Ties are broken by a draw of their own."""
    policy, rng = settings.policy, np.random.default_rng(1)
    assert policy is not None
    form = form_of(policy, size)

    def outcome(whole: Ints, _real: Floats | None, n_false: int) -> tuple[Floats, Floats]:
        groups = group_of(whole, policy.cuts).reshape(-1, size)
        order = np.argsort(groups + rng.random(groups.shape) / 2, axis=1)
        chances, is_false = form.chances(np.take_along_axis(groups, order, axis=1)), order < n_false
        return (chances * is_false).sum(axis=1), (chances * ~is_false).max(axis=1)

    return outcome


def policy_rates(settings: Settings, alternatives: Sequence[Alternative], prior: Prior) -> Rates:
    size, policy = prior.n_hypotheses, settings.policy
    assert policy is not None
    masses = atoms_of(tuple(true_maps(settings, alternatives))).grouped(policy.cuts)
    return form_of(policy, size).rates(*masses, prior)
