"""The active-kink witness for two hypotheses at two equal Beta(1, theta) sites, in floating point.

`planning.oracle` states the dual and its notation, and `certificates` proves the same facts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedfwer.planning.oracle import (
    crossing_quadratic,
    moments,
    oracle_by_quadrature,
    product_tails,
    uniform_product,
)
from fedfwer.support.arrays import Floats
from fedfwer.theory.certificates.model import MAX_THETA
from fedfwer.theory.certificates.options import exact_model

_SCOPE = (
    "this calculation covers 2 hypotheses at 2 sites with the same beta alternative, for theta above 1 and "
    f"at most {MAX_THETA}"
)


@dataclass(frozen=True)
class WitnessScan:
    """The oracle and its explicit active-kink witness, in floating point.

    Attributes
    ----------
    power
        The oracle's power.
    multipliers
        The dual's minimizer: mu_1 and mu_2 price the errors with one and with two true hypotheses.
    witness_mass
        The null probability of the values of one likelihood ratio at which, along the other, rejecting one
        and rejecting both cross at an interior point where both are worth more than rejecting none.
    slope_jump
        The smallest jump in slope at those crossings; None where there are none.
    """

    power: float
    multipliers: tuple[float, float]
    witness_mass: float
    slope_jump: float | None


def witness_scan(
    *, alternative: str, alpha: float = 0.05, prior: str | Sequence[float] = "flat"
) -> WitnessScan:
    """Solve the oracle for two hypotheses at two equal beta sites, and measure its active-kink witness.

    Under a mixed prior the kink lies along the larger likelihood ratio, and the mass is that of the smaller.
    Under the point prior it lies along the smaller, at 2 mu_1, and the mass is that of the larger.

    References
    ----------
    Dubey and Huo (2026), "The premise under a non-degenerate prior" and its table.

    Examples
    --------
    >>> scan = witness_scan(alternative="beta:2")
    >>> round(scan.power, 4), round(scan.witness_mass, 4), round(scan.slope_jump, 3)
    (0.1259, 0.0204, 0.143)
    """
    theta, weights, level = _study(alternative, alpha, prior)
    oracle = oracle_by_quadrature(theta, weights, level)
    u, v = oracle.multipliers
    if weights[0] > 0:
        start, end = witness_range(theta, weights, u, v)
        jump = u - weights[1] * end / 2
    else:
        start, end = (2 * u + v / u if u > 0 else np.inf), theta**2
        jump = start / 2
    if not start < end:
        return WitnessScan(oracle.power, oracle.multipliers, 0.0, None)
    from_start, from_end = product_tails(theta, uniform_product(theta, [start, end]))[0]
    return WitnessScan(oracle.power, oracle.multipliers, float(from_start - from_end), jump)


def in_beta_region(*, alternative: str, alpha: float = 0.05) -> bool:
    """Whether the level and theta lie in the paper's explicit region U, judged in floating point.

    In U the active-kink witness holds for two hypotheses at two equal beta sites under the point prior, so
    every finite report loses power. The condition is sufficient only: the witness also holds at many points
    outside.

    References
    ----------
    Dubey and Huo (2026), supplement, "The Beta-family active-kink certificate".

    Examples
    --------
    >>> in_beta_region(alternative="beta:2"), in_beta_region(alternative="beta:2", alpha=0.01)
    (True, False)
    """
    theta, weights, level = _study(alternative, alpha, "point")
    if theta**2 <= 53 / 15:
        return False
    left, right = moments(theta, weights, 1.0, 0.8), moments(theta, weights, 1.5, 0.0)
    return (
        max(right.fwer_one_true, left.fwer_both_true) < level < min(left.fwer_one_true, right.fwer_both_true)
    )


def witness_range(theta: float, weights: Sequence[float] | Floats, u: float, v: float) -> tuple[float, float]:
    """Under a mixed prior, the x from which the crossing's value is positive and up to which it is below c.

    The value is -v where the crossing meets z = x, so the first condition also puts the crossing above x.
    """
    a, b, c = weights[0] / 2, weights[1] / 2, theta**2
    roots = np.roots(crossing_quadratic(a, b, u, v)).real
    return float(max(roots[roots >= 0], default=np.inf)), c * u / (a + b * c)


def _study(alternative: str, alpha: float, prior: str | Sequence[float]) -> tuple[float, list[float], float]:
    model = exact_model(
        2,
        2,
        alternative,
        alpha,
        prior,
        scope=_SCOPE,
        in_scope=lambda model: 1 < model.thetas[0] == model.thetas[1] <= MAX_THETA,
    )
    return float(model.thetas[0]), [float(weight) for weight in model.prior], float(model.alpha)
