"""The settings of a study whose report maps are known: scores, and the cutoff or the policy."""

from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from fedfwer.calibrated.laws import Law
from fedfwer.design import plugin
from fedfwer.design.cautions import cutoff_of, statistic_at
from fedfwer.design.scoring import site_maps
from fedfwer.design.study import Study
from fedfwer.design.union import with_parts
from fedfwer.forecast.truth import seen_by
from fedfwer.study.options.alternatives import Alternative, default_alternatives
from fedfwer.study.options.maps import FULL, Designed, ReportMap
from fedfwer.study.settings import Settings, SiteMap


def alternatives_of(study: Study) -> list[Alternative]:
    """Each site's alternative: as given, as estimated from a pilot, or the default."""
    if study.pilot is not None:
        return plugin.estimated(study)
    return study.alternatives or default_alternatives(
        study.level, study.sample_sizes or [1.0] * len(study.sites)
    )


def tested_alternatives(study: Study) -> list[Alternative]:
    """The laws of the p-values that the effect's own direction tests, which the cells and scores are made for."""
    return [seen_by(each, is_opposed=False, discrete=study.discrete) for each in alternatives_of(study)]


def settings_for(study: Study, released: Sequence[ReportMap]) -> Settings:
    """The settings for these maps, without warnings. A policy's `power_upper` is 1 unless the solve proved it."""
    is_given = study.alternatives is not None or study.pilot is not None
    is_used = study.model_aware or study.statistic == "likelihood-ratio" or isinstance(study.report, Designed)
    is_used |= is_given and not isinstance(study.report, list)
    is_used &= not study.follow_up
    names = """rule statistic correction calibrator missing missing_assumed direction sample_sizes discrete
        genomic_control replicability seed deterministic_core"""
    copied: dict[str, Any] = {name: getattr(study, name) for name in names.split()}
    settings = Settings(
        alpha=study.alpha,
        sites=study.sites,
        report=study.report_label,
        unit=1.0,
        maps=(),
        alternative_assumed=is_used and not is_given,
        **copied,
    )
    if study.signal == "any":
        return with_parts(settings, study, released, alternatives_of(study))
    scored = [FULL] * len(released) if study.follow_up else released
    unit, maps = site_maps(study, scored, tested_alternatives(study) if is_used else None)
    settings = replace(settings, unit=unit, maps=maps)
    if study.model_aware:
        from fedfwer.optimal.build import build_policy

        level, plug_in = (study.alpha, None) if study.pilot is None else plugin.deflate(study, released)
        policy = build_policy(maps, unit, study.prior, level, deterministic_core=study.deterministic_core)
        return replace(settings, policy=policy, plug_in=plug_in)
    law = Law.of(settings, study.n_hypotheses)
    if law.is_exact_tail:
        return replace(settings, cutoff=cutoff_of(law, study.exact_level))
    if study.calibrator is None:
        settings = replace(settings, real_cutoff=round(statistic_at(law, study.level) + 1e-9, 9))
    return (
        _with_first_round(settings, study.follow_up, released)
        if study.follow_up and not released[0].is_full
        else settings
    )


def _with_first_round(full: Settings, follow_up: int, released: Sequence[ReportMap]) -> Settings:
    """The settings of the full data, with the cells that the sites send first."""
    sites: dict[tuple[ReportMap, float | None], list[str]] = {}
    for site, cells, each in zip(full.sites, released, full.maps_by_site(), strict=True):
        sites.setdefault((cells, each.weight), []).append(site)
    maps = (
        SiteMap(tuple(names), cells.kind, cells.edges, weight=weight)
        for (cells, weight), names in sites.items()
    )
    return replace(full, maps=tuple(maps), follow_up=follow_up)
