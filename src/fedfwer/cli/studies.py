"""The commands that run a study: analyze, init, report, inspect and combine."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.options import STUDY, TABLE, taking, text
from fedfwer.files.atomic import PathLike, check_outputs
from fedfwer.files.documents import kind_of
from fedfwer.files.protocols import load_protocol, side_file
from fedfwer.files.reports import ReportFiles, load_report
from fedfwer.files.results import write_json
from fedfwer.files.saving import SUFFIXES, save, save_all, suffix_of
from fedfwer.render.terminal import tell
from fedfwer.study.errors import FedfwerError
from fedfwer.study.family import Family
from fedfwer.study.report import Report
from fedfwer.study.result import MOST_SHOWN, Result
from fedfwer.workflow import centre
from fedfwer.workflow.analysis import analyze_family
from fedfwer.workflow.protocols import protocol_for
from fedfwer.workflow.reports import known_site, report_of

if TYPE_CHECKING:
    from fedfwer.files.tables import TableOptions


@taking(STUDY, TABLE)
def analyze(
    tables: Annotated[list[str], typer.Argument(metavar="TABLE...", show_default=False)],
    family: flags.Family = None,
    n_hypotheses: flags.FamilySize = None,
    output: flags.Results = None,
    html: flags.Page = None,
    json: flags.Json = False,
    save_protocol: Annotated[str | None, text("FILE", "Write the protocol that was used.")] = None,
    **options: Any,
) -> None:
    """Decide a family from all the sites' p-values, in one step.

    Give one wide table (a column for each site), one long table with --site-column, or a table for each site.
    The name - reads standard input.
    """
    from fedfwer.files.tables import gather, read_family

    check_result_outputs(output, [html, save_protocol], [*tables, family])
    reading = _table_options(options, None if options["direction"] == "none" else options["direction"])
    stated = None if family is None else read_family(family)
    found = gather(tables, reading, family=stated, n_hypotheses=n_hypotheses)
    tell("note", found.notes)
    result = analyze_family(found.family, found.pvalues, options, found.warnings)
    present(result, output, html, json, save_protocol)


@taking(STUDY)
def init(
    sites: Annotated[str, text("A,B,C", "The sites' names.")],
    output: Annotated[str, text("PROTOCOL", "The protocol file to write, in TOML.", "-o", "--output")],
    family: flags.Family = None,
    n_hypotheses: flags.FamilySize = None,
    **options: Any,
) -> None:
    """Fix the sites, the family, the cells and the rule in a protocol.

    Run it before any data is seen. With --n-hypotheses, the hypotheses are named 1 to K.
    """
    check_outputs([output], [family])
    if family is not None and n_hypotheses is None:
        from fedfwer.files.tables import read_family

        stated = read_family(family)
    elif family is None and n_hypotheses is not None:
        stated = Family(n_hypotheses)
    else:
        raise FedfwerError("state the family with either --family or --n-hypotheses.")
    protocol = protocol_for(sites, stated, options)
    save(protocol, output)
    print(protocol.summary(), flush=True)
    tell("warning", protocol.warnings)
    side = side_file(protocol, output)
    tell(
        "note",
        [f"wrote {output}{f' and {side}' if side else ''}; send {'both' if side else 'it'} to every site."],
    )


@taking(TABLE)
def report(
    protocol: flags.ProtocolFile,
    table: Annotated[str, typer.Argument(metavar="TABLE", show_default=False)],
    site: Annotated[str, text("NAME", "This site's name in the protocol.")],
    output: Annotated[
        str, text("REPORT", "The report to write: .json, or .parquet for a large family.", "-o", "--output")
    ],
    **options: Any,
) -> None:
    """Turn one site's table into its report, and show what that discloses."""
    from fedfwer.files.tables import read_site

    suffix_of(output, SUFFIXES[Report])
    check_outputs([output], [protocol, table])
    agreed = load_protocol(protocol)
    site = known_site(agreed, site)
    found = read_site(
        table, _table_options(options, agreed.settings.direction), site=site, family=agreed.family
    )
    tell("note", found.notes)
    made = report_of(agreed, site, found.pvalues.popitem()[1], found.warnings)
    save(made, output)
    print(made.summary(), flush=True)
    gaps = [f"{made.n_gaps:,} of the family's hypotheses have no p-value, and are reported as gaps."]
    tell("warning", made.warnings + gaps * (made.n_gaps > 0))


def inspect(file: Annotated[str, typer.Argument(metavar="FILE", show_default=False)]) -> None:
    """Show what a protocol fixes, or exactly what a report discloses."""
    kind = kind_of(file)
    if kind == "certificate":
        raise FedfwerError(
            f"{file} is not a protocol or a report. If it is a certificate, use `fedfwer verify`."
        )
    found = load_protocol(file) if kind == "protocol" else load_report(file)
    print(found.summary(), flush=True)
    tell("warning", found.warnings)


def combine(
    protocol: flags.ProtocolFile,
    reports: Annotated[list[str], typer.Argument(metavar="REPORT...", show_default=False)],
    allow_absent_sites: flags.AbsentSites = False,
    output: flags.Results = None,
    html: flags.Page = None,
    json: flags.Json = False,
) -> None:
    """Decide the family from the sites' reports."""
    check_result_outputs(output, [html], [protocol, *reports])
    agreed = load_protocol(protocol)
    check_outputs([output, html], [side_file(agreed, protocol)])
    present(
        centre.combine(agreed, ReportFiles(reports), allow_absent_sites=allow_absent_sites),
        output,
        html,
        json,
    )


def check_result_outputs(output: str | None, others: list[str | None], inputs: list[PathLike | None]) -> None:
    """Refuse outputs that cannot be written, before any work is done."""
    if output is not None:
        suffix_of(output, SUFFIXES[Result])
    check_outputs([output, *others], inputs)


def present(
    result: Result, output: str | None, html: str | None, json: bool, protocol: str | None = None
) -> None:
    """Write a result's files, and then print it and its warnings."""
    save_all([(result, output), (result.protocol, protocol)], pages=[(result, html)])
    if json:
        write_json(result, sys.stdout.buffer)
    else:
        print(result.summary())
    sys.stdout.flush()
    tell("warning", result.warnings)
    if not (json or output) and result.n_rejected > MOST_SHOWN:
        tell("note", ["add -o results.csv for the full table."])


def _table_options(options: dict[str, Any], direction: str | None) -> "TableOptions":
    """Take the table options out of `options`."""
    from fedfwer.files.tables import TableOptions

    given = {name: options.pop(name) for name in TABLE}
    return TableOptions(
        p_columns=tuple(given.pop("p_column") or ()), need_effects=direction is not None, **given
    )
