"""Prove the levels at which the active-kink witness holds, with no optimizer at all.

For two hypotheses at two equal Beta(1, theta) sites under the point prior, the witness inequalities hold
throughout the fixed box [1, 3/2] x [0, 4/5] once theta^2 > 53/15. The box holds every minimizer of the dual
whenever the level lies between the error rates at two of its corners. Those levels are the section at theta
of the region U of Dubey and Huo (2026), "The Beta-family active-kink certificate".
"""

from fractions import Fraction

from flint import fmpq

from fedfwer.audit.exact import round_down, round_up, to_fraction
from fedfwer.theory.certificates.error_rates import enclose_error_rates
from fedfwer.theory.certificates.model import MAX_THETA
from fedfwer.theory.certificates.options import exact_model

_BINS = 4_096
_DIGITS = 5
_STRICTLY = fmpq(1, 10**20)
_SCOPE = f"the explicit region covers two sites with the same beta alternative, for theta up to {MAX_THETA}"


def certify_beta_levels(*, alternative: str) -> tuple[Fraction, Fraction] | None:
    """A closed interval of levels, each proved in ball arithmetic to lie in the paper's explicit region.

    At those levels every finite report loses power, for two hypotheses at two sites under the point prior.

    Parameters
    ----------
    alternative
        "beta:THETA", the same at both sites.

    Returns
    -------
    tuple of Fraction, or None
        The ends, rounded inwards; None where no level could be proved.

    References
    ----------
    Dubey and Huo (2026), supplement, Corollary "An optimizer-free multiplicity family", which gives the
    levels from 0.03512 to 0.05384 at theta = 2.
    """
    model = exact_model(
        2,
        2,
        alternative,
        0.05,
        "point",
        scope=_SCOPE,
        in_scope=lambda model: 1 < model.thetas[0] == model.thetas[1] <= MAX_THETA,
    )
    theta = model.thetas[0]
    if theta**2 <= fmpq(53, 15):
        return None
    left, top = enclose_error_rates(theta, model.prior, fmpq(1), fmpq(4, 5), _BINS)
    right, bottom = enclose_error_rates(theta, model.prior, fmpq(3, 2), fmpq(0), _BINS)
    least = round_up(max(right.high, top.high) + _STRICTLY, _DIGITS)
    most = round_down(min(left.low, bottom.low) - _STRICTLY, _DIGITS)
    return (to_fraction(least), to_fraction(most)) if least <= most else None
