"""From checked options to the settings of a protocol. Every search and solve happens here, once.

The settings carry warnings about what the design cannot do, and about how an optimal rule can surprise.
"""

import math
from fractions import Fraction
from typing import assert_never

import numpy as np
from msgspec.structs import replace

from fedfwer.design.cells import report_maps
from fedfwer.design.settings import alternatives_of, procedure_for, settings_for
from fedfwer.design.study import Study
from fedfwer.forecast.rates import rates_under
from fedfwer.forecast.shortlist import length_warnings
from fedfwer.procedure.compile import compile
from fedfwer.procedure.corrections.confirmatory import Confirmatory
from fedfwer.procedure.rules import ModelAware, OneRound, Procedure, TwoRounds
from fedfwer.procedure.statistics.likelihood_ratio import LikelihoodRatio
from fedfwer.study.options.maps import Designed, ReportMap
from fedfwer.study.options.sites import by_site
from fedfwer.study.rates import Rate
from fedfwer.study.settings import Policy, Settings
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import exact, show
from fedfwer.support.text import counted, listing

_LOOSE = 0.1
_MANY_FALSE = 1.0
_WELL_USED = 2 / 3
_REMEDY = "Use --report designed:M, which fits the cells to the study."
_INSTEAD = "--rule null-calibrated --statistic likelihood-ratio"


def resolve(study: Study) -> Settings:
    """Return the settings for a study, with its warnings."""
    settings = settings_for(study, report_maps(study))
    procedure = compile(settings, study.n_hypotheses, study.numbers)
    match procedure:
        case OneRound():
            warnings = _coarseness_warnings(procedure) + _one_site_warnings(procedure)
        case TwoRounds():
            warnings = length_warnings(procedure)
        case ModelAware():
            settings = replace(settings, policy=_with_upper_bound(study, procedure))
            warnings = _policy_warnings(study, procedure)
        case _:
            assert_never(procedure)
    warnings += _replicability_warnings(procedure) + _pilot_warnings(study) + _option_warnings(study)
    return replace(settings, warnings=tuple(warnings))


def _option_warnings(study: Study) -> list[str]:
    warnings = []
    if study.has_threshold and study.alpha * study.n_hypotheses > _MANY_FALSE:
        warnings.append(
            f"--significance {show(study.alpha)} allows {study.alpha * study.n_hypotheses:,.3g} false findings on "
            f"average among {study.n_hypotheses:,} hypotheses, so it says little or nothing of the FWER. Lower it, or "
            "use --alpha."
        )
    if isinstance(study.correction, Confirmatory) and (
        n_idle := np.count_nonzero(study.correction.first_shares() == 0)
    ):
        idle = counted(int(n_idle), "hypothesis has", "hypotheses have")
        warnings.append(
            f"{idle} no weight and can be passed none, and so can never be rejected; check the plan."
        )
    if study.genomic_control:
        warnings.append(
            "--genomic-control estimates each site's factor, so the guarantee is approximate. It needs many true "
            "hypotheses, and removes true signal where that is widespread, as in expression data."
        )
    is_designed = isinstance(study.report, Designed) and not study.follow_up
    uses_alternative = is_designed or isinstance(study.statistic, LikelihoodRatio)
    uses_default = study.alternatives is None and uses_alternative
    if len(set(study.sample_sizes)) > 1 and not study.statistic.takes_weights and not uses_default:
        warnings.append(
            "--sample-sizes does not change this test, which neither weights the sites nor assumes the default "
            "alternative; --statistic stouffer weights them."
        )
    return warnings


def _with_upper_bound(study: Study, procedure: ModelAware) -> Policy:
    """Return the policy with a `power_upper`, unless its solve has proved one."""
    from fedfwer.optimal.bounds import CLOSE, upper_bound

    policy, maps = procedure.policy, list(procedure.released.values())
    if policy.power_upper != 1 and policy.level >= study.alpha:
        return policy
    # A simulated bound needs format 2, which is worth it only when the proved one says little.
    enough = policy.power + (CLOSE if policy.form != "profile" or policy.simulated else _LOOSE)
    upper, is_simulated = upper_bound(maps, alternatives_of(study), study.prior, study.alpha, enough)
    simulated = (*policy.simulated, "power_upper") if is_simulated else policy.simulated
    return replace(policy, power_upper=max(upper, policy.power), simulated=simulated)


def _coarseness_warnings(procedure: OneRound) -> list[str]:
    """Warn if the cells can never reject, can reject only in bulk, or leave much of the level unused."""
    sums, correction, size = procedure.sums, procedure.correction, procedure.n_corrected
    if sums[0].weighted:
        return []
    alpha, level = exact(procedure.alpha), procedure.level
    least_by_sum = (exact(each.law.tails(np.array([each.top]))[0][0]) / each.share for each in sums)
    smallest = min(Fraction(1), *least_by_sum)
    floor = f"no combined p-value can be below {float(smallest):.3g}"
    if isinstance(correction, Confirmatory):
        levels = procedure.alpha * correction.first_shares()
        if not (n_beyond := int(np.count_nonzero((levels > 0) & (levels < float(smallest) * (1 - 1e-9))))):
            return []
        which = counted(n_beyond, "hypothesis", "hypotheses")
        return [f"This design can never reject {which} at the level of its first test: {floor}. {_REMEDY}"]
    largest_level = alpha * correction.share_at(size, size)
    never = f"This design can never reject: {floor}, and a rejection needs"
    if not correction.steps_up and smallest > level:
        return [f"{never} alpha/K = {float(level):.3g}. {_REMEDY}"]
    if smallest > largest_level:
        return [f"{never} {float(largest_level):.3g}. {_REMEDY}"]
    if smallest > alpha * correction.share_at(1, size):
        return [
            f"This design can never reject a lone effect: {floor}, so {correction.name} rejects only when "
            f"many hypotheses have strong evidence together. {_REMEDY}"
        ]
    if correction.on_evalues:
        return []
    available = float(level * sum(each.share for each in sums))
    spent = sum(each.null.spent(level * each.share) for each in sums) / available
    if spent >= _WELL_USED:
        return []
    return [
        f"This design leaves much of its level unused: at alpha/K = {float(level):.3g} its combined "
        f"p-values are so coarse that it spends {spent:.0%} of that. {_REMEDY}"
    ]


def sites_too_weak_alone(procedure: Procedure) -> list[str]:
    """Return the sites whose first cell does not suffice for a rejection at alpha/K, whatever the others report."""
    strong: set[str] = set()
    for total in procedure.sums:
        lowest = sum(table.scores[-1] * len(table.sites) for table in total.tables)
        cutoff = total.null.cutoff(procedure.level * total.share)
        for table in total.tables:
            if cutoff is not None and lowest + table.scores[0] - table.scores[-1] >= cutoff:
                strong.update(table.sites)
    return [site for site in procedure.sites if site not in strong]


def _one_site_warnings(procedure: OneRound) -> list[str]:
    sites = sites_too_weak_alone(procedure) if procedure.has_parts else []
    if not sites:
        return []
    where = "a single site" if sites == procedure.sites else f"one of {listing(sites)} alone"
    return [
        f"These cells cannot find an effect at {where}, despite --signal any: the first cell is too wide to reach "
        "alpha/K by itself. Use --report designed:16, or --report full."
    ]


def _replicability_warnings(procedure: Procedure) -> list[str]:
    """Warn if no cell is small enough for min_sites_with_effect to pass 0, and suggest cells that are."""
    if not procedure.replicability or procedure.can_replicate():
        return []
    needed, encoding = procedure.alpha / procedure.n_corrected / len(procedure.sites), procedure.encoding
    others = procedure.released[procedure.sites[0]].edges[:15]
    edges = sorted({float(f"{edge:.2g}") for edge in (0.9 * needed / len(encoding.sides), *others)})
    if encoding.has_mirrored_cells:
        edges = list(ReportMap.mirrored(edge for edge in edges if edge < 0.5).edges)
    else:
        edges = [edge for edge in edges if edge < 0.99]
    can_add_parts = not (isinstance(procedure, ModelAware) or procedure.has_parts)
    designed = " Designed cells have one under --signal any." if can_add_parts else ""
    return [
        "min_sites_with_effect can only be 0: it needs a first cell that ends at or below alpha/(K S) = "
        f"{needed:.3g}. Use --report edges:{','.join(map(show, edges))}, or --report full.{designed}"
    ]


def _policy_warnings(study: Study, procedure: ModelAware) -> list[str]:
    policy, alternatives = procedure.policy, alternatives_of(study)
    ours = rates_under(procedure, alternatives, study.prior)
    with_holm = procedure_for(study.with_holm(), list(procedure.released.values()))
    holm = rates_under(with_holm, alternatives, study.prior)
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
            f"at {worst}). The policy is best only under the {policy.prior} prior, and can leave strong evidence "
            "unrejected."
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


def _pilot_warnings(study: Study) -> list[str]:
    """Warn if the pilot may be of two-sided p-values, which estimate another alternative than the study meets."""
    if study.pilot is None:
        return []
    counts = by_site(study.pilot.counts, study.sites, "the pilot's counts")
    direction = study.encoding.direction
    made = {getattr(each, "direction", None) or study.pilot.direction for each in counts}
    if other := made - {None, direction}:
        raise FedfwerError(
            f"the pilot was counted under the direction {other.pop()}, but the study's is "
            f"{direction or 'none'}; count it again under the study's."
        )
    if direction is None or None not in made:
        return []
    harm = "the guarantee does not hold" if study.model_aware else "the scores lose power"
    return [
        f"The pilot may not be one-sided. If it was counted from two-sided p-values, {harm}; count it with "
        f"count_cells(..., effects=..., direction={direction!r}), or say so with Pilot(..., direction=...)."
    ]
