"""From checked options to the settings of a protocol. Every search and solve happens here, once."""

from itertools import chain
from typing import cast

from msgspec.structs import replace

from fedfwer.design.cautions import design_warnings
from fedfwer.design.plugin import pilot_warnings
from fedfwer.design.settings import settings_for
from fedfwer.design.study import Study
from fedfwer.design.unanimity import unanimity_maps
from fedfwer.forecast.shortlist import length_warnings
from fedfwer.study.options.alternatives import Continuous
from fedfwer.study.options.maps import Designed, ReportMap
from fedfwer.study.settings import Settings


def resolve(study: Study) -> Settings:
    """The settings for a study, with its warnings."""
    settings = settings_for(study, report_maps(study))
    if settings.policy is not None:
        from fedfwer.design.review import reviewed

        settings = reviewed(study, settings)
    size = study.n_hypotheses
    found = (
        design_warnings(settings, size),
        length_warnings(settings, size),
        pilot_warnings(study),
        _option_warnings(study),
    )
    return replace(settings, warnings=(*settings.warnings, *chain(*found)))


def _option_warnings(study: Study) -> list[str]:
    warnings = []
    if study.genomic_control:
        warnings.append(
            "--genomic-control estimates each site's factor, so the guarantee is approximate. It needs many true "
            "hypotheses, and removes true signal where that is widespread, as in expression data."
        )
    is_designed = isinstance(study.report, Designed) and not study.follow_up
    by_alternative = study.alternatives is None and (is_designed or study.statistic == "likelihood-ratio")
    if len(set(study.sample_sizes)) > 1 and study.statistic != "stouffer" and not by_alternative:
        warnings.append(
            "--sample-sizes does not change this test, which neither weights the sites nor assumes the default "
            "alternative; --statistic stouffer weights them."
        )
    return warnings


def report_maps(study: Study) -> list[ReportMap]:
    """The map that each site will apply."""
    if isinstance(study.report, list):
        return study.report
    if isinstance(study.report, Designed):
        from fedfwer.design.cells import designed_maps

        return designed_maps(study, study.report.n_cells)
    return unanimity_maps(
        study.exact_level, len(study.sites), cast("list[Continuous] | None", study.alternatives)
    )
