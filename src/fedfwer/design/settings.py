"""The settings of a study whose report maps are known: scores, and the cutoff or the policy."""

from collections.abc import Sequence

from msgspec.structs import replace

from fedfwer.calibrated.laws import CellLaw, FormulaLaw
from fedfwer.design import plugin
from fedfwer.design.scoring import site_maps
from fedfwer.design.study import Study
from fedfwer.design.union import with_parts
from fedfwer.forecast.rates import rates_under
from fedfwer.procedure.compile import compile, sums_of
from fedfwer.procedure.rules import ModelAware, Procedure
from fedfwer.study.options.alternatives import Alternative, default_alternatives
from fedfwer.study.options.maps import FULL, Designed, ReportMap
from fedfwer.study.rates import Rate
from fedfwer.study.settings import Settings, SiteMap


def alternatives_of(study: Study) -> list[Alternative]:
    """Return each site's alternative: as given, as estimated from a pilot, or the default."""
    if study.pilot is not None:
        return plugin.estimated(study)
    return study.alternatives or default_alternatives(
        study.level, study.sample_sizes or [1.0] * len(study.sites)
    )


def tested_alternatives(study: Study) -> list[Alternative]:
    """Return the laws of the p-values that the effect's own side tests, for which the cells and scores are made."""
    return [study.encoding.law_for(each, study.encoding.sides[0]) for each in alternatives_of(study)]


def procedure_for(study: Study, released: Sequence[ReportMap]) -> Procedure:
    return compile(settings_for(study, released), study.n_hypotheses)


def power_of(study: Study, released: Sequence[ReportMap]) -> Rate:
    """Return the study's power with these maps, under its own alternative and prior."""
    procedure = procedure_for(study, released)
    if isinstance(procedure, ModelAware):
        return Rate(procedure.policy.power)
    return rates_under(procedure, alternatives_of(study), study.prior).mean


def settings_for(study: Study, released: Sequence[ReportMap]) -> Settings:
    """Return the settings for these maps, without warnings. A policy's `power_upper` is 1 unless it was proved."""
    is_given = study.alternatives is not None or study.pilot is not None
    shapes_cells = isinstance(study.report, Designed) or (is_given and not isinstance(study.report, list))
    uses_alternative = (shapes_cells or study.statistic.reads_alternative) and not study.follow_up
    settings = Settings(
        alpha=study.alpha,
        sites=study.sites,
        report=study.report_label,
        rule=study.rule,
        unit=1.0,
        maps=(),
        **study.statistic.stored,
        correction=study.correction.name if study.correction else None,
        missing=study.missing,
        missing_assumed=study.missing_assumed,
        direction=study.encoding.direction,
        discrete=study.encoding.is_discrete,
        sample_sizes=study.sample_sizes,
        genomic_control=study.genomic_control,
        replicability=study.replicability,
        seed=study.seed,
        deterministic_core=study.deterministic_core,
        alternative_assumed=uses_alternative and not is_given,
    )
    if study.signal == "any":
        return with_parts(settings, study, released, alternatives_of(study))
    scored = [FULL] * len(released) if study.follow_up else released
    unit, maps = site_maps(study, scored, tested_alternatives(study) if uses_alternative else None)
    settings = replace(settings, unit=unit, maps=maps)
    (total,) = sums_of(settings, study.n_hypotheses)
    if study.correction is None:
        from fedfwer.optimal.build import build_policy

        level, plug_in = (study.alpha, None) if study.pilot is None else plugin.deflate(study, released)
        policy = build_policy(
            total.tables, unit, study.prior, level, deterministic_core=study.deterministic_core
        )
        return replace(settings, policy=policy, plug_in=plug_in)
    if isinstance(total.law, CellLaw):
        return replace(settings, cutoff=total.null.cutoff(study.exact_level))
    if isinstance(total.law, FormulaLaw) and not study.correction.on_evalues:
        settings = replace(settings, real_cutoff=round(total.law.statistic_at(study.level) + 1e-9, 9))
    if study.follow_up and not released[0].is_full:
        return _with_first_round(settings, study.follow_up, released)
    return settings


def _with_first_round(full: Settings, follow_up: int, released: Sequence[ReportMap]) -> Settings:
    """Return the settings of the full data, with the cells that the sites send first."""
    sites: dict[tuple[ReportMap, float | None], list[str]] = {}
    for site, cells, each in zip(full.sites, released, full.maps_by_site(), strict=True):
        sites.setdefault((cells, each.weight), []).append(site)
    maps = (
        SiteMap(tuple(names), cells.kind, cells.edges, weight=weight)
        for (cells, weight), names in sites.items()
    )
    return replace(full, maps=tuple(maps), follow_up=follow_up)
