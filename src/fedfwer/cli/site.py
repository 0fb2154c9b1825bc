"""A site's commands: enrol, make a report from its table, and make p-values from scores."""

from typing import Annotated, Any

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.options import taking, text
from fedfwer.comparison.cases import Columns
from fedfwer.comparison.wins import claims_of, comparison_of
from fedfwer.files.atomic import check_outputs, writing
from fedfwer.files.protocols import load_protocol, side_file
from fedfwer.files.reports import load_report
from fedfwer.files.requests import load_request
from fedfwer.files.results import TABLE_SUFFIXES, write_table
from fedfwer.render.terminal import noting_on_failure, tell
from fedfwer.study.enrolment import Enrolment
from fedfwer.study.report import Report
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import Note, counted
from fedfwer.tables.options import TABLE_OPTIONS
from fedfwer.workflow.enrol import enrol_table
from fedfwer.workflow.make_report import report_from_table
from fedfwer.workflow.save import SUFFIXES, save, suffix_of


@taking(TABLE_OPTIONS)
def enrol(
    table: Annotated[str, typer.Argument(metavar="TABLE", show_default=False)],
    site: Annotated[str, text("NAME", "The name that this site will have in the protocol.")],
    output: Annotated[
        str, text("ENROLMENT", "The file to write: .json, or .parquet for a large family.", "-o", "--output")
    ],
    key: Annotated[
        str | None, text("FILE", "For a masked study: make the private key here. It never leaves.", "--key")
    ] = None,
    unfiltered: Annotated[
        bool,
        typer.Option(
            "--unfiltered", help="Confirm that no row was left out, though nearly all p-values are small."
        ),
    ] = False,
    **options: Any,
) -> None:
    """List the hypotheses that one site can report, for init. The list holds none of its results."""
    suffix_of(output, SUFFIXES[Enrolment])
    check_outputs([output, key], [table])
    with noting_on_failure() as notes:
        made = enrol_table(site, table, options, notes.extend, key, unfiltered=unfiltered)
        save(made, output)
    print(made.summary(), flush=True)
    tell("note", notes)
    tell("warning", made.warnings)
    tell("note", [f"wrote {output}; send it to the planner, who gives all the enrolments to `fedfwer init`."])
    if key is not None:
        tell(
            "note",
            [f"keep {key} at this site, and send it to nobody. `fedfwer report --key {key}` will need it."],
        )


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
    key: flags.Key = None,
    **options: Any,
) -> None:
    """Turn one site's table into its report, and show what that discloses."""
    suffix_of(output, SUFFIXES[Report])
    check_outputs([output], [protocol, table, request, key])
    agreed = load_protocol(protocol)
    check_outputs([output], [side_file(agreed, protocol)])
    asked = None if request is None else load_request(request)
    with noting_on_failure() as notes:
        made = report_from_table(agreed, site, table, options, notes.extend, asked, key=key)
        replaces_first = asked is not None and _is_first_report(output)
        save(made, output)
    print(made.summary(), flush=True)
    tell("note", notes)
    warnings = [*(agreed.warnings if key else []), *made.warnings]
    if made.n_gaps and asked is None:
        warnings.append(
            Note(f"{made.n_gaps:,} of the family's hypotheses have no result, and are reported as gaps.")
        )
    if replaces_first:
        warnings.append(
            f"{output} held a first report, and now holds the second. The centre needs both. To make the first "
            "again, run this command on the same table without --request, and with another name after -o."
        )
    tell("warning", warnings)


def _is_first_report(path: str) -> bool:
    try:
        return load_report(path).request is None
    except FedfwerError:  # There is no such file, or it is no report.
        return False


@taking({"sheet": TABLE_OPTIONS["sheet"]})
def compare(
    models: Annotated[str, text("A,B,C", "The models' names.")],
    scores: Annotated[str | None, typer.Argument(metavar="[SCORES]", show_default=False)] = None,
    output: Annotated[
        str | None, text("TABLE", "Write the table to .csv, .tsv or .parquet.", "-o", "--output")
    ] = None,
    focal: Annotated[
        str | None, text("NAME", "Compare this model with each other. Default: all ordered pairs.")
    ] = None,
    two_sided: Annotated[
        bool, typer.Option("--two-sided", help="One claim for each pair: that either model beats the other.")
    ] = False,
    metrics: Annotated[str | None, text("M,N", "The metrics or regions, if there are several.")] = None,
    better: Annotated[
        str | None, text("SIDE", "higher (default) or lower; by metric dice=higher,hd95=lower.")
    ] = None,
    missing: Annotated[
        str | None,
        text("POLICY", "A case that lacks a score: conservative (default; no win) or available (left out)."),
    ] = None,
    case_column: Annotated[str | None, text("NAME", "The column that names the case.")] = None,
    model_column: Annotated[
        str | None, text("NAME", "The column that names the model in a long table.")
    ] = None,
    metric_column: Annotated[str | None, text("NAME", "The column that names the metric or region.")] = None,
    score_column: Annotated[str | None, text("NAME", "The column of scores in a long table.")] = None,
    **options: str | None,
) -> None:
    """Turn one site's scores into p-values that compare models.

    Each tests whether a model strictly beats another in more than half of all cases. Give the table that it
    writes to report. Without SCORES it writes the family, for init --family. The p-values are discrete and
    conservative, so the model-aware rule must not be used on them.
    """
    import polars as pl

    from fedfwer.tables.text_table import read_text_table

    suffix = "" if output is None else suffix_of(output, TABLE_SUFFIXES)
    check_outputs([output], [scores])
    claims = claims_of(models, focal, metrics, better, two_sided=two_sided)
    columns = Columns(case_column, model_column, metric_column, score_column)
    size = counted(len(claims), "hypothesis", "hypotheses")
    if scores is None:
        if any(each is not None for each in (*columns, missing, options["sheet"])):
            raise FedfwerError(
                "--missing, --sheet and the column options need a table of scores; give one, or leave them "
                "out to write the family."
            )
        frame = pl.DataFrame({"hypothesis": [claim.name for claim in claims]})
        summary, warnings = "\n".join(frame["hypothesis"]), []
        done = f"the family of {size}, as no scores were given; pass it to init --family"
    else:
        table = read_text_table(scores, sheet=options["sheet"])
        tell("note", table.notes)
        found = comparison_of(claims, table, columns, missing)
        # As text, a p-value keeps its size below the range of floats.
        pvalues = pl.Series([each.pvalue for each in found.outcomes.values()], dtype=pl.String)
        frame = found.to_frame().with_columns(pvalue=pvalues)
        summary, warnings = found.summary(), table.warnings + found.warnings
        done = f"the p-values of {size}; keep it at this site, and pass it to report"
    if output is not None:
        with writing() as open_output:
            write_table([frame], suffix, open_output(output))
    print(summary, flush=True)
    tell("warning", warnings)
    tell("note", [f"wrote {output}, {done}." if output else "add -o TABLE.csv to write the table."])
