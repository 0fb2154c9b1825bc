"""`fedfwer combine`: decide the family from the sites' reports."""

from typing import Annotated

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.results import check_result_outputs, present
from fedfwer.files.atomic import check_outputs
from fedfwer.files.protocols import load_protocol, side_file
from fedfwer.files.reports import ReportFiles
from fedfwer.workflow import combine as centre


def combine(
    protocol: flags.ProtocolFile,
    reports: Annotated[list[str], typer.Argument(metavar="REPORT...", show_default=False)],
    allow_absent_sites: flags.AbsentSites = False,
    output: flags.Results = None,
    html: flags.Page = None,
    json: flags.Json = False,
) -> None:
    """Decide the family from the sites' reports: with --follow-up, from those of both rounds."""
    check_result_outputs(output, [html], [protocol, *reports])
    agreed = load_protocol(protocol)
    check_outputs([output, html], [side_file(agreed, protocol)])
    present(
        centre.combine(agreed, ReportFiles(reports), allow_absent_sites=allow_absent_sites),
        output,
        html,
        json,
    )
