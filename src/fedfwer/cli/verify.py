"""`fedfwer verify`: check a claim in exact arithmetic."""

from typing import Annotated

import typer

from fedfwer.audit.verdict import Verdict
from fedfwer.files.documents import kind_of, read_text
from fedfwer.files.protocols import load_protocol
from fedfwer.support.errors import FedfwerError, InvalidMapError
from fedfwer.support.text import wrapped


def verify(file: Annotated[str, typer.Argument(metavar="FILE", show_default=False)]) -> None:
    """Check a certificate, or a protocol's error rate, without a solver.

    The exit status is 1 when any part of the claim does not follow.
    """
    from fedfwer.theory.certificates.document import MAX_BYTES

    kind = kind_of(file)
    if kind in ("report", "request"):
        raise FedfwerError(
            f"{file} is a {kind}, which makes no claim; `fedfwer inspect` checks and describes it."
        )
    if kind == "protocol":
        verdict = _verify_protocol_file(file)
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


def _verify_protocol_file(file: str) -> Verdict:
    """Edges or scores that the reader refuses fail the check. Any other fault in the file is bad input."""
    from fedfwer.audit.protocols import verify_protocol

    try:
        protocol = load_protocol(file)
    except InvalidMapError as error:
        return Verdict(False, "The protocol's rule keeps its level.", (str(error),))
    try:
        return verify_protocol(protocol)
    except FedfwerError as error:
        raise FedfwerError(f"{file}: {error}") from None
