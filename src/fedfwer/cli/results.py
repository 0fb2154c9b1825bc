"""What analyze, combine and collect do with a result."""

import sys

from fedfwer.centre.result import Result
from fedfwer.centre.result_text import MOST_SHOWN
from fedfwer.files.atomic import PathLike, check_outputs
from fedfwer.files.results import write_json
from fedfwer.render.terminal import tell
from fedfwer.workflow.save import SUFFIXES, save_all, suffix_of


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
