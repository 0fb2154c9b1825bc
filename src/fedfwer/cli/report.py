"""`fedfwer report`: turn one site's table into its report."""

from typing import Annotated, Any

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.options import taking, text
from fedfwer.files.atomic import check_outputs
from fedfwer.files.protocols import load_protocol, side_file
from fedfwer.files.requests import load_request
from fedfwer.render.terminal import tell
from fedfwer.study.report import Report
from fedfwer.tables.options import TABLE_OPTIONS
from fedfwer.workflow.make_report import report_from_table
from fedfwer.workflow.save import SUFFIXES, save, suffix_of


@taking(TABLE_OPTIONS)
def report(
    protocol: flags.ProtocolFile,
    table: Annotated[str, typer.Argument(metavar="TABLE", show_default=False)],
    site: Annotated[str, text("NAME", "This site's name in the protocol.")],
    output: Annotated[
        str, text("REPORT", "The report to write: .json, or .parquet for a large family.", "-o", "--output")
    ],
    request: Annotated[
        str | None, text("FILE", "Make the second report, for this request from shortlist.", "--request")
    ] = None,
    **options: Any,
) -> None:
    """Turn one site's table into its report, and show what that discloses."""
    suffix_of(output, SUFFIXES[Report])
    check_outputs([output], [protocol, table, request])
    agreed = load_protocol(protocol)
    check_outputs([output], [side_file(agreed, protocol)])
    asked = None if request is None else load_request(request)
    made = report_from_table(agreed, site, table, options, lambda notes: tell("note", notes), asked)
    save(made, output)
    print(made.summary(), flush=True)
    warnings = made.warnings
    if made.n_gaps and asked is None:
        warnings.append(
            f"{made.n_gaps:,} of the family's hypotheses have no p-value, and are reported as gaps."
        )
    tell("warning", warnings)
