"""`fedfwer verify`: check a claim in exact arithmetic."""

from typing import Annotated

import typer

from fedfwer.audit.verdict import Verdict
from fedfwer.cli import options as flags
from fedfwer.files.documents import kind_of, read_text
from fedfwer.files.protocols import load_protocol
from fedfwer.files.reports import ReportFiles
from fedfwer.support.errors import FedfwerError, InvalidMapError
from fedfwer.support.text import wrapped
from fedfwer.workflow import verify as auditor


def verify(
    file: Annotated[str, typer.Argument(metavar="FILE", show_default=False)],
    reports: Annotated[list[str] | None, typer.Argument(metavar="[REPORT]...", show_default=False)] = None,
    results: Annotated[
        str | None,
        typer.Option(
            "--results",
            metavar="FILE",
            help="Prove each rejection in this file, from the protocol and the reports.",
        ),
    ] = None,
    allow_absent_sites: flags.AbsentSites = False,
) -> None:
    """Check a certificate, a protocol's error rate, or a study's rejections, in exact arithmetic.

    FILE is a certificate or a protocol. The exit status is 1 when any part of the claim does not follow.
    """
    from fedfwer.theory.certificates.document import MAX_BYTES

    kind = kind_of(file)
    if kind != "protocol" and (reports or results is not None):
        raise FedfwerError(
            f"{file} is not a protocol. Check the order of the files: the protocol comes first."
        )
    if kind in ("report", "request"):
        raise FedfwerError(
            f"{file} is a {kind}, which makes no claim; `fedfwer inspect` checks and describes it."
        )
    if kind == "protocol":
        verdict = _verify_study(file, reports, results, allow_absent_sites)
    else:
        from fedfwer.theory.certificates.verify import verify_certificate

        content = read_text(file, MAX_BYTES, "check that it is a certificate.")
        try:
            verdict = verify_certificate(content)
        except FedfwerError as error:
            raise FedfwerError(f"{file}: {error}") from None
    print("\n".join(line for paragraph in str(verdict).split("\n") for line in wrapped(paragraph)))
    if not verdict.holds:
        raise typer.Exit(1)


def _verify_study(
    file: str, reports: list[str] | None, results: str | None, allow_absent_sites: bool
) -> Verdict:
    """Edges or scores that the reader refuses fail the check. Any other fault in the file is bad input."""
    from fedfwer.audit.protocols import verify_protocol

    try:
        protocol = load_protocol(file)
    except InvalidMapError as error:
        return Verdict(False, "The protocol's rule keeps its level.", (str(error),))
    if reports or results is not None:
        received = ReportFiles(reports) if reports else None
        return auditor.verify(protocol, received, results, allow_absent_sites=allow_absent_sites)
    try:
        return verify_protocol(protocol)
    except FedfwerError as error:
        raise FedfwerError(f"{file}: {error}") from None
