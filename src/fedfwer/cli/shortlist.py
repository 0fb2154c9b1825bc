"""`fedfwer shortlist`: from the first reports, the request for the second round."""

from typing import Annotated

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.options import text
from fedfwer.files.atomic import check_outputs
from fedfwer.files.protocols import load_protocol
from fedfwer.files.reports import ReportFiles
from fedfwer.render.terminal import tell
from fedfwer.study.request import Request
from fedfwer.workflow import shortlist as workflow
from fedfwer.workflow.save import SUFFIXES, save, suffix_of


def shortlist(
    protocol: flags.ProtocolFile,
    reports: Annotated[list[str], typer.Argument(metavar="REPORT...", show_default=False)],
    output: Annotated[str, text("REQUEST", "The request to write, in JSON.", "-o", "--output")],
    allow_absent_sites: flags.AbsentSites = False,
) -> None:
    """List the few hypotheses that the full data could reject, for the second round."""
    suffix_of(output, SUFFIXES[Request])
    check_outputs([output], [protocol, *reports])
    request = workflow.shortlist(
        load_protocol(protocol), ReportFiles(reports), allow_absent_sites=allow_absent_sites
    )
    save(request, output)
    print(request.summary(), flush=True)
    tell("warning", request.warnings)
    tell("note", [f"wrote {output}; each site answers it with `fedfwer report ... --request {output}`."])
