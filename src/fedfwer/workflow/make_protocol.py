"""The planner's step: fix the analysis before any data is seen."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Unpack

from fedfwer.design.options import StudyOptions
from fedfwer.design.resolve import resolve
from fedfwer.design.study import check_study
from fedfwer.files.checks import check_form
from fedfwer.procedure.protocol import Protocol
from fedfwer.study.family import Family
from fedfwer.study.options.sites import check_sites
from fedfwer.tables.options import TableOptions


def make_protocol(
    sites: Sequence[str], hypotheses: int | Iterable[object] | PathLike[str], **options: Unpack[StudyOptions]
) -> Protocol:
    """Fix a study: its sites, its family, each site's cells, and the rule that will decide it.

    Parameters
    ----------
    sites
        The sites' names.
    hypotheses
        The hypotheses' names, or their number, in which case they are named 1 to K. A file as for `--family`, a
        frame, or a table from `read_table` also gives their alleles and positions.
    **options
        The study options of docs/commands.md, such as `alpha`, `report`, `rule` and `alternative`.

    Examples
    --------
    >>> protocol = make_protocol(sites=["A", "B"], hypotheses=5, report="unanimity")
    >>> [round(edges[0], 6) for edges in protocol.edges]
    [0.1, 0.1]
    """
    if type(hypotheses) is int:  # A numbered family does without Polars, which is slow to load.
        return protocol_for(sites, Family(hypotheses), options)
    from fedfwer.tables.objects import family_of

    needs = TableOptions.of({}, options)
    return protocol_for(sites, family_of(hypotheses, needs), options)


def protocol_for(sites: Sequence[str] | str, family: Family, options: Mapping[str, Any]) -> Protocol:
    settings = resolve(check_study(check_sites(sites), family.size, options))
    check_form(settings, family.size)  # Nothing is run that a reader of its file would refuse.
    return Protocol(family, settings)
