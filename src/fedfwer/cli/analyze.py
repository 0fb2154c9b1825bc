"""`fedfwer analyze`: decide a family from all the sites' tables."""

from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.options import table_options, taking, text
from fedfwer.cli.results import check_result_outputs, present
from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.render.terminal import tell
from fedfwer.support.threads import meanwhile
from fedfwer.tables.options import TABLE_OPTIONS, TableOptions
from fedfwer.tables.remarks import Log
from fedfwer.workflow.analyze import analyze_gathered


@taking(STUDY_OPTIONS, TABLE_OPTIONS)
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
    A folder is one site's table in parts, and the name - reads standard input.
    """
    from fedfwer.tables.families import read_family
    from fedfwer.tables.gathering import gather

    check_result_outputs(output, [html, save_protocol], [*tables, family])
    reading, log = table_options(options), Log()
    stated = (
        None
        if family is None
        else read_family(family, TableOptions.of({}, options["direction"], options.get("follow_up")), log)
    )
    tell("note", log.notes.lines())
    # The design needs SciPy, which is slow to load.
    loaded = meanwhile(lambda: import_module("scipy.special"), sum(map(_size_of, tables)) // 100)
    found = gather(tables, reading, family=stated, n_hypotheses=n_hypotheses)
    tell("note", found.notes)
    found.warnings[:0] = log.warnings.lines()
    loaded()
    result = analyze_gathered(found, options)
    present(result, output, html, json, save_protocol)


def _size_of(table: str) -> int:
    try:
        return Path(table).stat().st_size
    except (OSError, ValueError):
        return 0
