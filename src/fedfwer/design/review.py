"""A solved policy's upper bound, and warnings about the ways in which an optimal rule can surprise."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from fedfwer.design.performance import rates_under, with_holm
from fedfwer.design.settings import alternatives_of, settings_for
from fedfwer.optimal.groups import most_groups
from fedfwer.optimal.ratio_bracket import Atoms, bracket_ratio
from fedfwer.optimal.solver import solve
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.options.priors import Prior
from fedfwer.study.options.study import Study
from fedfwer.study.settings import Settings
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import listing

_FINE_ATOMS = 700
_FEWEST_KNOTS = 6
_INSTEAD = "--rule null-calibrated --statistic likelihood-ratio"


def upper_bound(
    maps: Sequence[ReportMap], alternatives: Sequence[Alternative], prior: Prior, alpha: float
) -> float:
    """No valid rule on these reports has more power.

    It is the smaller of the Neyman-Pearson power of one hypothesis and the optimum of a more informative
    experiment with few atoms. It is 1 for a full report whose density is not monotone.
    """
    try:
        bound = _neyman_pearson(bracket_ratio(maps, alternatives, _FINE_ATOMS, alpha).spread, alpha)
    except FedfwerError:
        return 1.0
    size = prior.n_hypotheses
    if 1 < size <= 100 and (n_knots := most_groups(size, 100_000, 10**7)) >= _FEWEST_KNOTS:
        null, alternative = bracket_ratio(maps, alternatives, n_knots, alpha).spread
        bound = min(bound, solve(null[::-1], alternative[::-1], prior.weights, alpha, gap=1e-5).upper)
    return min(bound * (1 + 1e-10), 1.0)


def _neyman_pearson(atoms: Atoms, alpha: float) -> float:
    levels, powers = (np.append(0.0, np.cumsum(masses[::-1])) for masses in atoms)
    return float(np.interp(alpha, levels, powers))


def reviewed(study: Study, settings: Settings) -> Settings:
    """The settings with a proved `power_upper`, and with warnings."""
    policy, alternatives = settings.policy, alternatives_of(study)
    assert policy is not None
    maps = [each.released for each in settings.maps_by_site()]
    if policy.power_upper == 1 or policy.level < study.alpha:
        upper = upper_bound(maps, alternatives, study.prior, study.alpha)
        settings = replace(settings, policy=replace(policy, power_upper=max(upper, policy.power)))
    ours = rates_under(settings, alternatives, study.prior)
    holm = rates_under(settings_for(with_holm(study), maps), alternatives, study.prior)
    warnings = []
    behind = {n: holm.power[n].value - each.value for n, each in ours.power.items()}
    if holm.mean.value > ours.mean.value + 1e-4:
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
    return replace(settings, warnings=tuple(warnings))
