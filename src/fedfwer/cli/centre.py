"""The centre's commands, which decide the family, and what they do with a result."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from fedfwer.centre.result import Result
from fedfwer.centre.result_text import MOST_SHOWN
from fedfwer.cli import options as flags
from fedfwer.cli.advice import better_command
from fedfwer.cli.options import table_options, taking, text
from fedfwer.design.analysis_plan import Stated
from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.files.atomic import PathLike, check_outputs
from fedfwer.files.protocols import load_protocol, side_file
from fedfwer.files.reports import report_files
from fedfwer.files.results import write_json
from fedfwer.render.terminal import noting_on_failure, tell
from fedfwer.support.threads import meanwhile
from fedfwer.tables.options import TABLE_OPTIONS, TableOptions
from fedfwer.tables.remarks import UNUSED_SIGNS, Log
from fedfwer.workflow.analyze import analyze_gathered
from fedfwer.workflow.combine import combine as decide
from fedfwer.workflow.save import SUFFIXES, Exports, save_all, suffix_of
from fedfwer.workflow.shortlist import shortlist as make_request


@taking(STUDY_OPTIONS, TABLE_OPTIONS)
def analyze(
    tables: Annotated[list[str], typer.Argument(metavar="TABLE...", show_default=False)],
    family: flags.Family = None,
    n_hypotheses: flags.FamilySize = None,
    always: flags.Always = None,
    output: flags.Results = None,
    html: flags.Page = None,
    site_results: flags.SiteResults = None,
    gwas_ssf: flags.GwasSsf = None,
    json: flags.Json = False,
    save_protocol: Annotated[str | None, text("FILE", "Write the protocol that was used.")] = None,
    **options: Any,
) -> None:
    """Decide a family from all the sites' p-values, in one step.

    Give one wide table (a column for each site), one long table with --site-column, or a table for each site.
    A folder is one site's table in parts, and the name - reads standard input.
    """
    from fedfwer.tables.families import read_family
    from fedfwer.tables.gathering import gather

    exports = Exports(site_results, gwas_ssf)
    check_result_outputs(output, [html, save_protocol, *exports], [*tables, family, always, options["graph"]])
    # An export that cannot be given is refused as soon as that is known: from the options, or from the family.
    check_exports = partial(exports.check, options.get("statistic"), options.get("follow_up"))
    check_exports()
    reading, log = table_options(options), Log()
    needs = TableOptions.of({}, options)
    with noting_on_failure() as notes:
        stated = None if family is None else read_family(family, needs, log)
        notes += log.notes.lines()
        # The design needs SciPy, which is slow to load.
        loaded = meanwhile(lambda: import_module("scipy.special"), sum(map(_size_of, tables)) // 100)
        found = gather(tables, reading, family=stated, n_hypotheses=n_hypotheses)
        notes += found.notes
        found.warnings[:0] = log.warnings.lines()
        loaded()
        check_exports(found.family)
        result = analyze_gathered(found, options, always, None if family is None else Stated(source=family))
    if found.has_unused_estimates and (advice := better_command(options, result.n_hypotheses)):
        notes = [*(each for each in notes if UNUSED_SIGNS not in each), advice]
    present(result, output, html, exports, json=json, protocol=save_protocol, notes=notes)


def _size_of(table: str) -> int:
    try:
        return Path(table).stat().st_size
    except (OSError, ValueError):
        return 0


def shortlist(
    protocol: flags.ProtocolFile,
    reports: Annotated[list[str], typer.Argument(metavar="REPORT...", show_default=False)],
    output: Annotated[str, text("REQUEST", "The request to write, in JSON.", "-o", "--output")],
    allow_absent_sites: flags.AbsentSites = False,
    html: Annotated[str | None, text("PAGE", "Write the checks on the sites as an HTML page.")] = None,
) -> None:
    """Check the sites, and list the few hypotheses that the full data could reject, for the second round."""
    suffix_of(output, [".json"])
    check_outputs([output, html], [protocol, *reports])
    request = make_request(
        load_protocol(protocol), report_files(reports), allow_absent_sites=allow_absent_sites
    )
    save_all([(request, output)], pages=[(request, html)])
    print(request.summary(), flush=True)
    tell("warning", request.warnings)
    tell("note", [f"wrote {output}; each site answers it with `fedfwer report ... --request {output}`."])


def combine(
    protocol: flags.ProtocolFile,
    reports: Annotated[list[str], typer.Argument(metavar="REPORT...", show_default=False)],
    allow_absent_sites: flags.AbsentSites = False,
    output: flags.Results = None,
    html: flags.Page = None,
    site_results: flags.SiteResults = None,
    gwas_ssf: flags.GwasSsf = None,
    json: flags.Json = False,
) -> None:
    """Decide the family from the sites' reports: with --follow-up, from those of both rounds."""
    exports = Exports(site_results, gwas_ssf)
    check_result_outputs(output, [html, *exports], [protocol, *reports])
    agreed = load_protocol(protocol)
    check_outputs([output, html, *exports], [side_file(agreed, protocol)])
    exports.check(agreed.settings.statistic, agreed.settings.follow_up, agreed.family)
    result = decide(agreed, report_files(reports), allow_absent_sites=allow_absent_sites)
    present(result, output, html, exports, json=json)


def check_result_outputs(
    output: str | None, others: list[PathLike | None], inputs: list[PathLike | None]
) -> None:
    """Refuse outputs that cannot be written, before any work is done."""
    if output is not None:
        suffix_of(output, SUFFIXES[Result])
    check_outputs([output, *others], inputs)


def present(
    result: Result,
    output: str | None,
    html: str | None,
    exports: Exports,
    *,
    json: bool,
    protocol: str | None = None,
    notes: Sequence[str] = (),
) -> None:
    """Write a result's files, and then print it and its warnings."""
    warnings = save_all(
        [(result, output), (result.protocol, protocol)], [(result, html)], [(result, exports)]
    )
    if json:
        write_json(result, sys.stdout.buffer)
    else:
        print(result.summary())
    sys.stdout.flush()
    tell("note", notes)
    tell("warning", [*result.warnings, *warnings])
    if not (json or output) and result.n_rejected > MOST_SHOWN:
        tell("note", ["add -o results.csv for the full table."])
