"""`fedfwer certify`: prove a claim about power."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.options import taking, text
from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.files.atomic import check_outputs
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import wrapped
from fedfwer.workflow.save import save


class Kind(StrEnum):
    thresholds = "thresholds"
    multipliers = "multipliers"


@taking({name: STUDY_OPTIONS[name] for name in ("alpha", "prior")})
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
