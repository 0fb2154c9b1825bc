"""The command line: parse, call, print. Heavy libraries are imported by the commands that use them."""

import errno
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from fedfwer._version import __version__
from fedfwer.cli import auditor, centre, federation, planner, site
from fedfwer.cli.help import write_options
from fedfwer.cli.stopping import exit_on_signals, is_for_lack_of_memory, out_of_memory, watch_limits
from fedfwer.render.terminal import showing_progress, tell
from fedfwer.support.errors import FedfwerError


class _Command(TyperCommand):
    def get_help(self, ctx: Any) -> str:
        """Return the help, without the escape that Typer 0.20 puts before [required] even in plain text."""
        return super().get_help(ctx).replace("\\[", "[")

    def format_options(self, ctx: Any, formatter: Any) -> None:
        write_options(self.get_params(ctx), ctx, formatter)

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:  # Typer would exit with 1, which means that a claim does not hold.
            raise typer.Exit(2) from None


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
app.suggest_commands = False  # Click makes the same suggestion.
for command in (
    centre.analyze,
    planner.plan,
    planner.power,
    site.enrol,
    planner.init,
    planner.page,
    site.report,
    centre.shortlist,
    auditor.inspect,
    centre.combine,
    federation.link,
    federation.node,
    federation.admit,
    federation.collect,
    site.compare,
    auditor.certify,
    auditor.verify,
):
    app.command(cls=_Command)(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"fedfwer {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Meta-analysis across sites that cannot share their results, with a guarantee on the family-wise error rate.

    Each site runs enrol, a planner runs init, each site runs report, and the centre runs combine. With --follow-up,
    the centre first runs shortlist, and the sites report again. Whoever holds all the tables can run analyze instead.
    """


def main() -> None:
    """Exit with 0 when done, 1 when a certificate does not hold, and 2 on bad input or usage."""
    exit_on_signals()
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # The stream was closed.
            setattr(sys, name, Path(os.devnull).open("w"))  # noqa: SIM115
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        watch_limits()
        try:
            with showing_progress():
                app(prog_name="fedfwer")
        finally:
            sys.stdout.flush()
    except (SystemExit, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in a Rust library is no Exception.
        if is_for_lack_of_memory(error):
            tell("error", [out_of_memory()])
        elif isinstance(error, FedfwerError):
            tell("error", [str(error)])
        elif isinstance(error, OSError):
            _tell_system_error(error)
        else:
            raise
        sys.exit(2)


def _tell_system_error(error: OSError) -> None:
    """Report an OSError. Files report their own, so it is most often standard output that is full or closed."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python's last flush fails too.
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        tell("error", [f"cannot write {error.filename or 'the output'}: {error.strerror}. Free some space."])
    elif not isinstance(error, BrokenPipeError):
        tell("error", [str(error)])
