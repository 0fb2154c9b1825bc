"""The audit of a protocol. It reads only the stored numbers, and shares no code with either rule."""

from flint import ctx

from fedfwer.audit.cells import PRECISION
from fedfwer.audit.cutoff import check_cutoff
from fedfwer.audit.policy import check_policy
from fedfwer.audit.verdict import Verdict
from fedfwer.study.protocol import Protocol
from fedfwer.support.errors import FedfwerError


def verify_protocol(protocol: Protocol) -> Verdict:
    """Recompute a protocol's error rate in exact or outward-rounded arithmetic.

    A model-aware policy must have FWER at most alpha at every configuration, and the power that it states.
    A null-calibrated protocol must test each hypothesis at a level of at most alpha/K.

    Parameters
    ----------
    protocol
        From `fedfwer.make_protocol` or `fedfwer.load_protocol`.

    Returns
    -------
    Verdict
        Its `claim` names the protocol's fingerprint, and says what was checked and what was not.

    Raises
    ------
    FedfwerError
        If the alternative is not known, or the sum of scores takes too many values to check.

    Examples
    --------
    >>> import fedfwer
    >>> verify_protocol(fedfwer.make_protocol(["A", "B"], 5, report="unanimity")).holds
    True
    """
    if not isinstance(protocol, Protocol):
        raise FedfwerError(
            f"verify_protocol takes a protocol, not a {type(protocol).__name__}; read a file with "
            "fedfwer.load_protocol."
        )
    settings, size = protocol.settings, protocol.n_hypotheses
    with ctx.workprec(PRECISION):
        if settings.policy is None:
            verdict = check_cutoff(settings, size)
        else:
            verdict = check_policy(settings, settings.policy, size)
    return Verdict(verdict.holds, f"{verdict.claim} Protocol {protocol.fingerprint}.", verdict.reasons)
