"""The centralized oracle: the most power that any valid rule has with every p-value in hand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

from fedfwer.design.options import planned_sites
from fedfwer.design.settings import alternatives_of, power_of
from fedfwer.design.study import Study, check_study
from fedfwer.procedure.corrections import CORRECTIONS
from fedfwer.procedure.statistics.likelihood_ratio import ModelRatio
from fedfwer.study.options.alternatives import Alternative, Beta, Normal
from fedfwer.study.options.maps import FULL
from fedfwer.support.limits import MAX_MODEL_AWARE_HYPOTHESES


@dataclass(frozen=True)
class Oracle:
    """The oracle's power lies between `power`, which a valid rule attains, and `power_upper`.

    `method` is "closed form" or "quadrature", where the two are equal, or "bracket". If `upper_is_simulated`,
    the upper end comes from a simulation, and includes a margin of four standard errors.
    """

    power: float
    power_upper: float
    method: str
    upper_is_simulated: bool = False


def oracle(
    *,
    n_hypotheses: int,
    n_sites: int,
    alternative: Any,
    alpha: float = 0.05,
    prior: str | Sequence[float] = "flat",
) -> Oracle:
    """The power of the best rule on full p-values, for any K and prior.

    Examples
    --------
    >>> best = oracle(n_hypotheses=2, n_sites=2, alternative="beta:2", prior="point")
    >>> round(best.power, 6), best.method
    (0.156461, 'quadrature')
    """
    options = {"alternative": alternative, "alpha": alpha, "prior": prior, "report": "full"}
    return oracle_of(check_study(planned_sites(n_sites, options), n_hypotheses, options, planning=True))


def oracle_of(study: Study) -> Oracle:
    from fedfwer.optimal.bounds import CLOSE, upper_bound

    alternatives, size = alternatives_of(study), study.n_hypotheses
    single = _one_hypothesis(alternatives, study.alpha)
    if size == 1 and single is not None:
        return Oracle(single, single, "closed form")
    first = alternatives[0]
    if size == 2 and alternatives == [first] * 2 and isinstance(first, Beta) and first.theta > 1:
        from fedfwer.planning.quadrature import oracle_by_quadrature

        value = oracle_by_quadrature(first.theta, study.prior.weights, study.alpha).power
        return Oracle(value, value, "quadrature")
    maps, marginal = [FULL] * len(alternatives), study.with_holm()
    if size > MAX_MODEL_AWARE_HYPOTHESES:
        marginal = replace(marginal, correction=CORRECTIONS["bonferroni"])
    lower = power_of(marginal, maps).value
    if size <= MAX_MODEL_AWARE_HYPOTHESES:
        model_aware = replace(marginal, statistic=ModelRatio(), correction=None, missing=None)
        lower = max(lower, power_of(model_aware, maps).value)
    upper, is_simulated = upper_bound(maps, alternatives, study.prior, study.alpha, lower + CLOSE)
    return Oracle(lower, max(lower, min(upper, single or 1.0)), "bracket", is_simulated)


def _one_hypothesis(alternatives: Sequence[Alternative], alpha: float) -> float | None:
    """Return the Neyman-Pearson power, where the log likelihood ratio is normal or a multiple of a Gamma variable."""
    shifts = [each.shift for each in alternatives if isinstance(each, Normal)]
    if len(shifts) == len(alternatives):
        return NormalDist().cdf(math.hypot(*shifts) + NormalDist().inv_cdf(alpha))
    first = alternatives[0]
    if isinstance(first, Beta) and len(set(alternatives)) == 1:
        from scipy.special import gammainc, gammaincinv

        return float(gammainc(len(alternatives), first.theta * gammaincinv(len(alternatives), alpha)))
    return None
