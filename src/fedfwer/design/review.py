"""A solved policy's upper bound, and warnings about the ways in which an optimal rule can surprise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from fedfwer.design.settings import alternatives_of, procedure_for
from fedfwer.design.study import Study
from fedfwer.forecast.rates import rates_under
from fedfwer.optimal.groups import most_groups
from fedfwer.optimal.informed import informed_bound, neyman_pearson
from fedfwer.optimal.ratio_bracket import bracket_ratio
from fedfwer.optimal.sampled import sampled_bound
from fedfwer.optimal.solver import solve
from fedfwer.procedure.rules import ModelAware
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.options.numbers import Prior
from fedfwer.study.rates import Rate
from fedfwer.study.settings import Policy
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_MODEL_AWARE_HYPOTHESES, MAX_PROFILE_HYPOTHESES
from fedfwer.support.text import listing

_FINE_ATOMS = 700
_FEWEST_KNOTS = 6
_INFORMED_VALUES = 2 * 10**6
CLOSE = 0.01
"""A proved bound that is this close to an attained power needs no simulated one beside it."""
_LOOSE = 0.1
_INSTEAD = "--rule null-calibrated --statistic likelihood-ratio"


class Bound(NamedTuple):
    value: float
    is_simulated: bool = False


def upper_bound(
    maps: Sequence[ReportMap], alternatives: Sequence[Alternative], prior: Prior, alpha: float, enough: float
) -> Bound:
    """Return a power that no valid rule on these reports exceeds.

    Two bounds are proved: the Neyman-Pearson power of one hypothesis, and the optimum of a more informative
    experiment with few atoms. If both are above `enough`, a third is simulated. The bound is 1 for a full
    report whose density is not monotone.
    """
    try:
        fine = _spread(maps, alternatives, _FINE_ATOMS, alpha)
    except FedfwerError:
        return Bound(1.0)
    size, bound = prior.n_hypotheses, neyman_pearson(*fine, alpha)
    if 1 < size <= MAX_PROFILE_HYPOTHESES and (n_knots := most_groups(size, 100_000, 10**7)) >= _FEWEST_KNOTS:
        coarse = _spread(maps, alternatives, n_knots, alpha)
        bound = min(bound, solve(*coarse, prior.weights, alpha, gap=1e-5).upper)
    bound = min(bound * (1 + 1e-10), 1.0)
    if bound > enough and 1 < size <= MAX_MODEL_AWARE_HYPOTHESES:
        if size <= MAX_PROFILE_HYPOTHESES:
            simulated = sampled_bound(*fine, prior.weights, alpha)
        else:
            simulated = informed_bound(*fine, prior.weights, alpha, max(_INFORMED_VALUES // size, 4_000))
        if simulated < bound - 1e-6:
            return Bound(simulated, is_simulated=True)
    return Bound(bound)


def _spread(
    maps: Sequence[ReportMap], alternatives: Sequence[Alternative], n_atoms: int, alpha: float
) -> tuple[Floats, Floats]:
    null, alternative = bracket_ratio(maps, alternatives, n_atoms, alpha).spread
    return null[::-1], alternative[::-1]


def with_upper_bound(study: Study, procedure: ModelAware) -> Policy:
    """Return the policy with a `power_upper`, unless its solve has proved one."""
    policy, maps = procedure.policy, list(procedure.released.values())
    if policy.power_upper != 1 and policy.level >= study.alpha:
        return policy
    # A simulated bound needs format 2, which is worth it only when the proved one says little.
    enough = policy.power + (CLOSE if policy.form != "profile" or policy.simulated else _LOOSE)
    upper, is_simulated = upper_bound(maps, alternatives_of(study), study.prior, study.alpha, enough)
    simulated = (*policy.simulated, "power_upper") if is_simulated else policy.simulated
    return replace(policy, power_upper=max(upper, policy.power), simulated=simulated)


def policy_warnings(study: Study, procedure: ModelAware) -> list[str]:
    policy, alternatives = procedure.policy, alternatives_of(study)
    ours = rates_under(procedure, alternatives, study.prior)
    holm = rates_under(
        procedure_for(study.with_holm(), list(procedure.released.values())), alternatives, study.prior
    )
    warnings = []
    behind = {n: _lead(each, ours.power[n]) for n, each in holm.power.items()}
    if _lead(holm.mean, ours.mean) > 1e-4:
        warnings.append(
            f"Holm's rule on the same reports has more power under this prior ({holm.mean.value:.3f} against "
            f"{ours.mean.value:.3f}) and needs fewer assumptions; use {_INSTEAD}."
        )
    elif counts := [n for n, gap in behind.items() if gap > 0.005]:
        worst = max(counts, key=behind.__getitem__)
        warnings.append(
            f"Holm's rule on the same reports has more power when {listing(list(map(str, counts)))} of the "
            f"hypotheses are false ({holm.power[worst].value:.3f} against {ours.power[worst].value:.3f} "
            f"at {worst}). "
            f"The policy is best only under the {policy.prior} prior, and can leave strong evidence unrejected."
        )
    if policy.power == 0:
        warnings.append("This design can never reject: every rejection needs a draw. Use finer cells.")
    elif policy.power < 1.2 * policy.level and not study.deterministic_core:
        warnings.append(
            f"The policy barely uses the data: its power, {policy.power:.4f}, is close to that of rejecting "
            "everything with probability alpha. Its rejections say little; test fewer hypotheses or gather more data."
        )
    return warnings


def _lead(first: Rate, second: Rate) -> float:
    """Return how far the first is ahead, beyond the noise of any simulation."""
    return first.value - second.value - 3 * math.hypot(first.error or 0.0, second.error or 0.0)
