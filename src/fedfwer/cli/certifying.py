"""The methodologist's and the auditor's commands: certify and verify."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from fedfwer.certificates.verdict import Verdict
from fedfwer.cli import options as flags
from fedfwer.cli.options import STUDY, taking, text
from fedfwer.files.atomic import check_outputs
from fedfwer.files.documents import kind_of, read_text
from fedfwer.files.protocols import load_protocol
from fedfwer.files.saving import save
from fedfwer.study.errors import FedfwerError, InvalidMapError
from fedfwer.study.summary import wrapped


class Kind(StrEnum):
    thresholds = "thresholds"
    multipliers = "multipliers"


@taking({name: STUDY[name] for name in ("alpha", "prior")})
def certify(
    kind: Annotated[Kind, typer.Argument(metavar="thresholds|multipliers", show_default=False)],
    n_hypotheses: flags.Hypotheses,
    n_sites: flags.Sites,
    alternative: Annotated[str, text("LAW", "beta:THETA, or a theta for each site.")],
    output: Annotated[str, text("CERTIFICATE", "The certificate to write, in JSON.", "-o", "--output")],
    gap: Annotated[
        float | None, text("GAP", "For thresholds: the most between the bounds. Default: 2e-4.")
    ] = None,
    rule: Annotated[str, text("RULE", "Certificates are about the model-aware rule.")] = "model-aware",
    **options: Any,
) -> None:
    """Prove a claim about power in exact or outward-rounded arithmetic.

    thresholds: bounds on the best power of one-bit reports. multipliers: a box around the oracle's multipliers.
    """
    from fedfwer import theory

    if rule != "model-aware":
        raise FedfwerError(f"--rule {rule} is out of scope: certificates are about the model-aware rule.")
    if gap is not None and kind is Kind.multipliers:
        raise FedfwerError("--gap has no effect on a multipliers certificate; leave it out.")
    check_outputs([output])
    given = {name: value for name, value in {**options, "gap": gap}.items() if value is not None}
    search = theory.certify_thresholds if kind is Kind.thresholds else theory.certify_multipliers
    certificate = search(n_hypotheses=n_hypotheses, n_sites=n_sites, alternative=alternative, **given)
    save(certificate, output)
    print("\n".join(wrapped(f"Certified. {certificate.claim}")))


def verify(file: Annotated[str, typer.Argument(metavar="FILE", show_default=False)]) -> None:
    """Check a certificate, or a protocol's error rate, without a solver.

    The exit status is 1 when any part of the claim does not follow.
    """
    from fedfwer.certificates.document import MAX_BYTES

    kind = kind_of(file)
    if kind == "report":
        raise FedfwerError(
            f"{file} is a report, which makes no claim; `fedfwer inspect` checks and describes it."
        )
    if kind == "protocol":
        verdict = _verify_protocol_file(file)
    else:
        from fedfwer.certificates.verify import verify_certificate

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
    from fedfwer.certificates.audit import verify_protocol

    try:
        protocol = load_protocol(file)
    except InvalidMapError as error:
        return Verdict(False, "The protocol's rule keeps its level.", (str(error),))
    try:
        return verify_protocol(protocol)
    except FedfwerError as error:
        raise FedfwerError(f"{file}: {error}") from None
