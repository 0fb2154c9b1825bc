"""`fedfwer inspect`: show what a file fixes or discloses."""

from collections.abc import Callable
from typing import Annotated

import typer

from fedfwer.files.documents import kind_of
from fedfwer.files.protocols import load_protocol
from fedfwer.files.reports import load_report
from fedfwer.files.requests import load_request
from fedfwer.render.terminal import tell
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import Printable

_LOADERS: dict[str, Callable[[str], Printable]] = {
    "protocol": load_protocol,
    "request": load_request,
    "report": load_report,
}


def inspect(file: Annotated[str, typer.Argument(metavar="FILE", show_default=False)]) -> None:
    """Show what a protocol fixes, what a request asks for, or exactly what a report discloses."""
    kind = kind_of(file)
    if kind == "certificate":
        raise FedfwerError(
            f"{file} is not a protocol or a report, nor a request. If it is a certificate, use `fedfwer verify`."
        )
    found = _LOADERS[kind](file)
    print(found.summary(), flush=True)
    tell("warning", found.warnings)
