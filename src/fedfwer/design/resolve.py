"""From checked options to the settings of a protocol. Every search and solve happens here, once."""

from typing import assert_never, cast

from msgspec.structs import replace

from fedfwer.design.cautions import (
    coarseness_warnings,
    one_site_warnings,
    policy_warnings,
    replicability_warnings,
)
from fedfwer.design.plugin import pilot_warnings
from fedfwer.design.settings import alternatives_of, settings_for
from fedfwer.design.study import Study
from fedfwer.design.unanimity import unanimity_maps
from fedfwer.forecast.shortlist import length_warnings
from fedfwer.procedure.compile import compile
from fedfwer.procedure.rules import ModelAware, OneRound, TwoRounds
from fedfwer.procedure.statistics.likelihood_ratio import LikelihoodRatio
from fedfwer.study.options.alternatives import Continuous
from fedfwer.study.options.maps import Designed, ReportMap
from fedfwer.study.settings import Policy, Settings

_LOOSE = 0.1


def resolve(study: Study) -> Settings:
    """Return the settings for a study, with its warnings."""
    settings = settings_for(study, report_maps(study))
    procedure = compile(settings, study.n_hypotheses)
    match procedure:
        case OneRound():
            warnings = coarseness_warnings(procedure) + one_site_warnings(procedure)
        case TwoRounds():
            warnings = length_warnings(procedure)
        case ModelAware():
            settings = replace(settings, policy=_with_upper_bound(study, procedure))
            warnings = policy_warnings(study, procedure)
        case _:
            assert_never(procedure)
    warnings += replicability_warnings(procedure) + pilot_warnings(study) + _option_warnings(study)
    return replace(settings, warnings=tuple(warnings))


def _option_warnings(study: Study) -> list[str]:
    warnings = []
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


def report_maps(study: Study) -> list[ReportMap]:
    """Return the map that each site will apply."""
    if isinstance(study.report, list):
        return study.report
    if isinstance(study.report, Designed):
        from fedfwer.design.cells import designed_maps

        return designed_maps(study, study.report.n_cells)
    alternatives = cast("list[Continuous] | None", study.alternatives)
    return unanimity_maps(study.exact_level, len(study.sites), alternatives)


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
