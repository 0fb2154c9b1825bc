"""The centralized oracle: the most power that any valid rule has with every p-value in hand.

In general it is bracketed. For two hypotheses at two equal Beta(1, theta) sites it is found by quadrature of its dual.
Under the null a hypothesis has likelihood ratio c r^(theta - 1), where c = theta^2 and r is a product of two
uniforms. Sort the two ratios as x <= z, and let (a, b) be half the prior's weights on one and on two false
hypotheses. At multipliers (u, v), rejecting the larger ratio or both earns

    one  = (a + b x) z - u x - v,
    both = one + a x - (u - b x) z,

and the oracle's power is the least value over u, v >= 0 of alpha (2 u + v) + E max(0, one, both)
(Dubey and Huo 2026, "The prior-weighted dual at K = 2"). Both branches are affine in z, so the integral over
z has a closed form. What is left is smooth in r between points that solve quadratics, and Gauss-Legendre
panels that end at those points integrate it to about 1e-12.

Everything here is floating point. `fedfwer.theory.certificates` proves the same facts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fedfwer.design.options import planned_sites
from fedfwer.design.settings import alternatives_of, power_of
from fedfwer.design.study import Study, check_study
from fedfwer.procedure.corrections import CORRECTIONS
from fedfwer.procedure.statistics.likelihood_ratio import ModelRatio
from fedfwer.study.options.alternatives import Alternative, Beta, Normal
from fedfwer.study.options.maps import FULL
from fedfwer.support.arrays import Floats
from fedfwer.support.limits import MAX_MODEL_AWARE_HYPOTHESES

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_HALVINGS = 0.5 ** np.arange(1, 45)


@dataclass(frozen=True)
class Oracle:
    """The oracle's power lies between `power`, which a valid rule attains, and `power_upper`.

    `method` is "closed form" or "quadrature", where the two are equal, or "bracket". If `upper_is_simulated`,
    the upper end comes from a simulation, and includes a margin of four standard errors.
    """

    power: float
    power_upper: float
    method: str
    upper_is_simulated: bool = False


def oracle(
    *,
    n_hypotheses: int,
    n_sites: int,
    alternative: Any,
    alpha: float = 0.05,
    prior: str | Sequence[float] = "flat",
) -> Oracle:
    """Return the power of the best rule on full p-values, for any K and prior.

    Examples
    --------
    >>> best = oracle(n_hypotheses=2, n_sites=2, alternative="beta:2", prior="point")
    >>> round(best.power, 6), best.method
    (0.156461, 'quadrature')
    """
    options = {"alternative": alternative, "alpha": alpha, "prior": prior, "report": "full"}
    return oracle_of(check_study(planned_sites(n_sites, options), n_hypotheses, options, planning=True))


def oracle_of(study: Study) -> Oracle:
    from fedfwer.optimal.bounds import CLOSE, upper_bound

    alternatives, size = alternatives_of(study), study.n_hypotheses
    single = _one_hypothesis(alternatives, study.alpha)
    if size == 1 and single is not None:
        return Oracle(single, single, "closed form")
    first = alternatives[0]
    if size == 2 and alternatives == [first] * 2 and isinstance(first, Beta) and first.theta > 1:
        value = oracle_by_quadrature(first.theta, study.prior.weights, study.alpha).power
        return Oracle(value, value, "quadrature")
    maps, marginal = [FULL] * len(alternatives), study.with_holm()
    if size > MAX_MODEL_AWARE_HYPOTHESES:
        attainable = [replace(marginal, correction=CORRECTIONS["bonferroni"])]
    else:
        attainable = [marginal, replace(marginal, statistic=ModelRatio(), correction=None, missing=None)]
    lower = max(power_of(each, maps).value for each in attainable)
    upper, is_simulated = upper_bound(maps, alternatives, study.prior, study.alpha, lower + CLOSE)
    return Oracle(lower, max(lower, min(upper, single or 1.0)), "bracket", is_simulated)


def _one_hypothesis(alternatives: Sequence[Alternative], alpha: float) -> float | None:
    """Return the Neyman-Pearson power, where the log likelihood ratio is normal or a multiple of a Gamma variable."""
    shifts = [each.shift for each in alternatives if isinstance(each, Normal)]
    if len(shifts) == len(alternatives):
        return NormalDist().cdf(math.hypot(*shifts) + NormalDist().inv_cdf(alpha))
    first = alternatives[0]
    if isinstance(first, Beta) and len(set(alternatives)) == 1:
        from scipy.special import gammainc, gammaincinv

        return float(gammainc(len(alternatives), first.theta * gammaincinv(len(alternatives), alpha)))
    return None


class OracleSolution(NamedTuple):
    """The oracle's power, and its multipliers for the error rates at one and at two true hypotheses."""

    power: float
    multipliers: tuple[float, float]


class Moments(NamedTuple):
    """What the best action at given multipliers attains."""

    power: float
    fwer_one_true: float
    fwer_both_true: float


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
    """Return the power and the error rates of the rule that takes the best action at multipliers (u, v)."""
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
        return product_tails(theta, np.maximum(r, uniform_product(theta, z)))

    any_mass, any_moment = tails(np.minimum(one_from, both_from))
    both_mass, both_moment = tails(both_from) - tails(np.maximum(both_from, both_to))
    return Moments(
        power=float(mass @ ((a + b * x) * any_moment + a * x * both_mass + b * x * both_moment)),
        fwer_one_true=float(mass @ (x * any_mass + both_moment)) / 2,
        fwer_both_true=float(mass @ any_mass),
    )


def _first_root(increasing: Callable[[float], float], most: float) -> float:
    """Return the point at which an increasing function on [0, most] stops being negative."""
    from scipy.optimize import brentq

    if increasing(0.0) >= 0:
        return 0.0
    high = 1.0
    while high < most and increasing(high) < 0:
        high *= 4
    return float(brentq(increasing, 0.0, high, xtol=1e-15, rtol=1e-13, maxiter=500))


def _quotient(top: Floats, bottom: Floats) -> Floats:
    """Return top / bottom, and infinity where bottom is not positive."""
    with np.errstate(over="ignore"):
        return np.asarray(np.divide(top, bottom, out=np.full_like(top, np.inf), where=bottom > 0))


def uniform_product(theta: float, ratio: ArrayLike) -> Floats:
    """Return the product of uniforms at which the likelihood ratio, clipped to its range, is `ratio`."""
    return np.asarray(np.clip(np.asarray(ratio) / theta**2, 0, 1) ** (1 / (theta - 1)))


def product_tails(theta: float, r: Floats) -> Floats:
    """Return the null and alternative chances that the product of uniforms exceeds r: the paper's p and M."""
    log = np.log(np.maximum(r, 1e-300))
    return np.array([r * log - np.expm1(log), theta * r**theta * log - np.expm1(theta * log)])


def crossing_quadratic(a: float, b: float, u: float, v: float) -> list[float]:
    """Return the coefficients in x of (u - b x) times the common value of the branches where they cross."""
    return [b * (a + u), a * a - u * u + b * v, -u * v]


def _panels(theta: float, a: float, b: float, u: float, v: float) -> Floats:
    """Return the panels' edges in r: a graded mesh, and where the actions' ranges of z meet each other, x or c."""
    c = theta**2
    polynomials = [
        [b, a - u, -v],
        [2 * b, 2 * (a - u), -v],
        [b, a - u],
        [b * c - u, a * c - v],
        [2 * b * c + a - u, (a - u) * c - v],
        [a + b * c, -u * c],
        crossing_quadratic(a, b, u, v),
    ]
    kinks = np.concatenate([np.roots(polynomial).real for polynomial in polynomials])
    graded = [_HALVINGS, uniform_product(theta, c * _HALVINGS), np.linspace(0, 1, 17)]
    edges = np.unique(np.concatenate([uniform_product(theta, kinks), *graded]))
    return np.asarray(edges[edges > 1e-17], dtype=np.float64)
