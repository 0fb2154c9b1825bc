"""The settings of a study whose report maps are known: scores, and the cutoff or the policy."""

from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from fedfwer.calibrated.laws import Law
from fedfwer.calibrated.reach import cutoff_of, statistic_at
from fedfwer.design import plugin
from fedfwer.design.scoring import site_maps
from fedfwer.study.options.alternatives import Alternative, default_alternative
from fedfwer.study.options.maps import Designed, ReportMap
from fedfwer.study.options.study import Study
from fedfwer.study.settings import Settings
from fedfwer.support.numbers import exact


def alternatives_of(study: Study) -> list[Alternative]:
    """Each site's alternative: as given, as estimated from a pilot, or the default."""
    if study.pilot is not None:
        return plugin.estimated(study)
    return study.alternatives or [default_alternative(study.level, len(study.sites))] * len(study.sites)


def settings_for(study: Study, released: Sequence[ReportMap]) -> Settings:
    """The settings for these maps, without warnings. A policy's `power_upper` is 1 unless the solve proved it."""
    is_given = study.alternatives is not None or study.pilot is not None
    is_used = study.model_aware or study.statistic == "likelihood-ratio" or isinstance(study.report, Designed)
    is_used |= is_given and not isinstance(study.report, list)
    unit, maps = site_maps(study, released, alternatives_of(study) if is_used else None)
    names = "rule statistic correction calibrator missing direction replicability seed deterministic_core"
    copied: dict[str, Any] = {name: getattr(study, name) for name in names.split()}
    settings = Settings(
        alpha=study.alpha,
        sites=study.sites,
        report=study.report_label,
        unit=unit,
        maps=maps,
        alternative_assumed=is_used and not is_given,
        **copied,
    )
    if study.model_aware:
        from fedfwer.optimal.build import build_policy

        level, plug_in = (study.alpha, None) if study.pilot is None else plugin.deflate(study, released)
        policy = build_policy(maps, unit, study.prior, level, deterministic_core=study.deterministic_core)
        return replace(settings, policy=policy, plug_in=plug_in)
    law = Law.of(settings, study.n_hypotheses)
    if law.is_exact_tail:
        return replace(settings, cutoff=cutoff_of(law, exact(study.alpha) / study.n_hypotheses))
    if study.calibrator is None:
        return replace(settings, real_cutoff=round(statistic_at(law, study.level) + 1e-9, 9))
    return settings
