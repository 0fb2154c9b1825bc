"""From checked options to the settings of a protocol. Every search and solve happens here, once."""

from typing import cast

from msgspec.structs import replace

from fedfwer.calibrated.reach import design_warnings
from fedfwer.design.plugin import pilot_warnings
from fedfwer.design.settings import settings_for
from fedfwer.design.unanimity import unanimity_maps
from fedfwer.study.options.alternatives import Continuous
from fedfwer.study.options.maps import Designed, ReportMap
from fedfwer.study.options.study import Study
from fedfwer.study.settings import Settings
from fedfwer.support.numbers import exact


def resolve(study: Study) -> Settings:
    """The settings for a study, with its warnings."""
    settings = settings_for(study, report_maps(study))
    if settings.policy is not None:
        from fedfwer.design.review import reviewed

        settings = reviewed(study, settings)
    return replace(
        settings,
        warnings=(*settings.warnings, *design_warnings(settings, study.n_hypotheses), *pilot_warnings(study)),
    )


def report_maps(study: Study) -> list[ReportMap]:
    """The map that each site will apply."""
    if isinstance(study.report, list):
        return study.report
    if isinstance(study.report, Designed):
        from fedfwer.design.cells import designed_maps

        return designed_maps(study, study.report.n_cells)
    level = exact(study.alpha) / study.n_hypotheses
    return unanimity_maps(level, len(study.sites), cast("list[Continuous] | None", study.alternatives))
