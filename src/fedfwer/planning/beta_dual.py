"""The oracle for two hypotheses at two equal Beta(1, theta) sites, by quadrature of its dual.

Under the null a hypothesis has likelihood ratio c r^(theta - 1), where c = theta^2 and r is a product of two
uniforms. Sort the two ratios as x <= z, and let (a, b) be half the prior's weights on one and on two false
hypotheses. At multipliers (u, v), rejecting the larger ratio or both earns

    one  = (a + b x) z - u x - v,
    both = one + a x - (u - b x) z,

and the oracle's power is the least value over u, v >= 0 of alpha (2 u + v) + E max(0, one, both)
(Dubey and Huo 2026, "The prior-weighted dual at K = 2"). Both branches are affine in z, so the integral over
z has a closed form. What is left is smooth in r between points that solve quadratics, and Gauss-Legendre
panels that end at those points integrate it to about 1e-12.

Everything here is floating point. `fedfwer.certificates` proves the same facts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fedfwer.certificates.model import MAX_THETA
from fedfwer.certificates.options import exact_model
from fedfwer.study.arrays import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_HALVINGS = 0.5 ** np.arange(1, 45)
_SCOPE = (
    "this calculation covers 2 hypotheses at 2 sites with the same beta alternative, for theta above 1 and "
    f"at most {MAX_THETA}"
)


@dataclass(frozen=True)
class OracleSolution:
    """The oracle's power, and its multipliers for the error rates at one and at two true hypotheses."""

    power: float
    multipliers: tuple[float, float]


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


class Moments(NamedTuple):
    """What the best action at given multipliers attains."""

    power: float
    fwer_one_true: float
    fwer_both_true: float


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
    from_start, from_end = _tails(theta, _product(theta, [start, end]))[0]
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


def oracle_by_quadrature(theta: float, weights: Sequence[float] | Floats, alpha: float) -> OracleSolution:
    """Minimize the dual, for theta > 1, two weights that sum to one and a level in (0, 1).

    The dual is convex and its slopes are the unused levels, so two nested root searches find the minimum.
    """

    def best_u(v: float) -> float:
        return _first_root(lambda u: alpha - moments(theta, weights, u, v).fwer_one_true, 1 / alpha)

    v = _first_root(lambda v: alpha - moments(theta, weights, best_u(v), v).fwer_both_true, 1 / alpha)
    u = best_u(v)
    at = moments(theta, weights, u, v)
    power = at.power + 2 * u * (alpha - at.fwer_one_true) + v * (alpha - at.fwer_both_true)
    return OracleSolution(min(power, 1.0), (u, v))


def moments(theta: float, weights: Sequence[float] | Floats, u: float, v: float) -> Moments:
    """Power and error rates of the rule that takes the best action at multipliers (u, v)."""
    a, b, c = weights[0] / 2, weights[1] / 2, theta**2
    edges = _panels(theta, a, b, u, v)
    half = np.diff(edges)[:, None] / 2
    r = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    mass = -2 * np.log(r) * (half * _WEIGHTS).ravel()  # twice the density, for the two orders
    x = c * r ** (theta - 1)

    # A branch whose slope in z is not positive is itself not positive at any z >= x.
    one_from = _quotient(u * x + v, a + b * x)
    both_from = _quotient((u - a) * x + v, a + 2 * b * x - u)
    both_to = _quotient(a * x, u - b * x)

    def tails(z: Floats) -> Floats:
        return _tails(theta, np.maximum(r, _product(theta, z)))

    any_mass, any_moment = tails(np.minimum(one_from, both_from))
    both_mass, both_moment = tails(both_from) - tails(np.maximum(both_from, both_to))
    return Moments(
        power=float(mass @ ((a + b * x) * any_moment + a * x * both_mass + b * x * both_moment)),
        fwer_one_true=float(mass @ (x * any_mass + both_moment)) / 2,
        fwer_both_true=float(mass @ any_mass),
    )


def witness_range(theta: float, weights: Sequence[float] | Floats, u: float, v: float) -> tuple[float, float]:
    """Under a mixed prior, the x from which the crossing's value is positive and up to which it is below c.

    The value is -v where the crossing meets z = x, so the first condition also puts the crossing above x.
    """
    a, b, c = weights[0] / 2, weights[1] / 2, theta**2
    roots = np.roots(_crossing_quadratic(a, b, u, v)).real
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


def _first_root(increasing: Callable[[float], float], most: float) -> float:
    """Where an increasing function on [0, most] stops being negative."""
    from scipy.optimize import brentq

    if increasing(0.0) >= 0:
        return 0.0
    high = 1.0
    while high < most and increasing(high) < 0:
        high *= 4
    return float(brentq(increasing, 0.0, high, xtol=1e-15, rtol=1e-13, maxiter=500))


def _quotient(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and infinity where bottom is not positive."""
    with np.errstate(over="ignore"):
        return np.asarray(np.divide(top, bottom, out=np.full_like(top, np.inf), where=bottom > 0))


def _product(theta: float, ratio: ArrayLike) -> Floats:
    """The product of uniforms at which the likelihood ratio, clipped to its range, is `ratio`."""
    return np.asarray(np.clip(np.asarray(ratio) / theta**2, 0, 1) ** (1 / (theta - 1)))


def _tails(theta: float, r: Floats) -> Floats:
    """Null and alternative probability that the product of uniforms exceeds r: the paper's p and M."""
    log = np.log(np.maximum(r, 1e-300))
    return np.array([r * log - np.expm1(log), theta * r**theta * log - np.expm1(theta * log)])


def _crossing_quadratic(a: float, b: float, u: float, v: float) -> list[float]:
    """Coefficients in x of (u - b x) times the common value of the branches where they cross."""
    return [b * (a + u), a * a - u * u + b * v, -u * v]


def _panels(theta: float, a: float, b: float, u: float, v: float) -> Floats:
    """Edges in r: where the ends of the actions' ranges of z meet each other, x or c, and a graded mesh."""
    c = theta**2
    polynomials = [
        [b, a - u, -v],
        [2 * b, 2 * (a - u), -v],
        [b, a - u],
        [b * c - u, a * c - v],
        [2 * b * c + a - u, (a - u) * c - v],
        [a + b * c, -u * c],
        _crossing_quadratic(a, b, u, v),
    ]
    kinks = np.concatenate([np.roots(polynomial).real for polynomial in polynomials])
    graded = [_HALVINGS, _product(theta, c * _HALVINGS), np.linspace(0, 1, 17)]
    edges = np.unique(np.concatenate([_product(theta, kinks), *graded]))
    return np.asarray(edges[edges > 1e-17], dtype=np.float64)
