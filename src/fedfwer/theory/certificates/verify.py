"""The checker's entry point. It uses rationals and balls, and imports no solver and no search."""

from fedfwer.audit.verdict import Verdict
from fedfwer.theory.certificates.check_multipliers import check_multipliers
from fedfwer.theory.certificates.check_thresholds import check_thresholds
from fedfwer.theory.certificates.document import read_document
from fedfwer.theory.certificates.model import read_model

_CHECKS = {"thresholds": check_thresholds, "multipliers": check_multipliers}


def verify_certificate(text: str | bytes) -> Verdict:
    """Recompute everything that a certificate states, in exact or outward-rounded arithmetic.

    Parameters
    ----------
    text
        The certificate's JSON: the contents of its file, or `Certificate.to_json()`.

    Returns
    -------
    Verdict
        `holds` is False when any part of the claim does not follow from the evidence stored with it.

    Raises
    ------
    FedfwerError
        If the text is not a certificate, is of a newer format, or is beyond the limits on size.
    """
    document = read_document(text)
    check = _CHECKS.get(document["kind"].text())
    if check is None:
        raise document["kind"].refusal(" or ".join(map(repr, _CHECKS)))
    return check(document, read_model(document))
