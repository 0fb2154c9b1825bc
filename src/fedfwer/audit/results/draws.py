"""The decisions of a stored policy, with its draws taken again from the seed as docs/formats.md specifies them."""

import hashlib
import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np
from flint import fmpq

from fedfwer.audit.cells import under_null
from fedfwer.audit.exact import shortest_decimal
from fedfwer.audit.policy import decode_actions
from fedfwer.audit.results.corrections import rejected_by
from fedfwer.audit.results.scores import Received, whole_sums
from fedfwer.audit.sums import law_of
from fedfwer.study.policy import Policy
from fedfwer.support.arrays import Bools, Floats

_MASS_BITS = 128
_LEAST_MASS = 1e-25


def groups_of(received: Received, policy: Policy) -> list[int]:
    sums = whole_sums(received, received.settings, None, np.arange(received.size))
    return [sum(total < cut for cut in policy.cuts) for total in sums.tolist()]


def drawn_rejections(policy: Policy, seed: int | None, groups: Sequence[int]) -> Bools:
    size = len(groups)
    if policy.form == "hommel":
        return rejected_by("hommel", np.array([*policy.pvalues, 1.0])[list(groups)], policy.level, size)
    if policy.form == "count":
        count = sum(group < (policy.screen or 0) for group in groups)
        step = policy.steps[bisect_right([each.count for each in policy.steps], count) - 1]
        rule = _drawn_rule(step.weights, seed)
        return np.array(groups) < (0 if rule is None else step.cutoffs[rule])
    rejected = np.zeros(size, np.bool_)
    if (rule := _drawn_rule(policy.weights, seed)) is not None:
        actions = decode_actions(policy.actions[rule], math.comb(len(policy.cuts) + size, size), size)
        offset = sum(math.comb(group + k - 1, k) for k, group in enumerate(sorted(groups), 1))
        order = sorted(range(size), key=lambda position: (groups[position], _draw(seed, position)))
        rejected[order[: actions[offset]]] = True
    return rejected


def _draw(seed: int | None, label: int | str) -> int:
    return int(hashlib.sha256(f"fedfwer-policy:{seed}:{label}".encode("ascii")).hexdigest()[:16], 16)


def _drawn_rule(weights: Sequence[float], seed: int | None) -> int | None:
    """None when the draw falls in the weight that is left over."""
    remaining = fmpq(_draw(seed, "rule") + 1, 2**64)
    for rule, weight in enumerate(weights):
        if (remaining := remaining - shortest_decimal(weight)) <= 0:
            return rule
    return None


def log_ratios(received: Received, policy: Policy, groups: Sequence[int]) -> Floats:
    """The statistic of each hypothesis, in ordinary floats. It is NaN in a group with next to no mass."""
    null = [under_null(each) for each in received.settings.maps]
    alternative = [
        sites._replace(masses=[shortest_decimal(mass) for mass in each.probabilities])
        for sites, each in zip(null, received.settings.maps, strict=True)
    ]
    laws = (law_of(sites, _MASS_BITS).grouped(policy.cuts) for sites in (null, alternative))
    masses = np.array([[int(mass.p) / int(mass.q) for mass in law.least] for law in laws])
    logs = np.log(np.where(masses > _LEAST_MASS, masses, np.nan))
    return np.asarray((logs[1] - logs[0])[list(groups)])
