"""Rates: how fast misses vanish with more sites, and the deficit with more cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedfwer.study.options.alternatives import Beta, parse_alternatives
from fedfwer.study.options.numbers import check_alpha
from fedfwer.study.options.sites import numbered_sites
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_numbers, show
from fedfwer.theory.certificates.model import MAX_THETA

_LEAST_THETA = 1.001  # below it, the divergences are lost to cancellation


@dataclass(frozen=True)
class SiteExponents:
    """How the probability of missing one false hypothesis falls as the number S of equal sites grows.

    Attributes
    ----------
    full_exponent
        With full p-values it is exp(-S (full_exponent + o(1))).
    threshold_exponent, threshold
        The same for the best one-bit reports, and the common threshold that attains it.
    unanimity_order, unanimity_constant
        Under unanimity it is only about unanimity_constant / S^unanimity_order.
    """

    full_exponent: float
    threshold_exponent: float
    threshold: float
    unanimity_order: float
    unanimity_constant: float


@dataclass(frozen=True)
class DeficitRate:
    """The fit deficit = constant / M^exponent, for M cells."""

    exponent: float
    constant: float


def large_site_exponents(*, alternative: str, alpha: float = 0.05) -> SiteExponents:
    """The rates at which one hypothesis is missed at many equal beta sites. Only the constant needs `alpha`.

    References
    ----------
    Dubey and Huo (2026), Proposition "Large-S distribution of the threshold-report deficit".

    Examples
    --------
    >>> rates = large_site_exponents(alternative="beta:2")
    >>> round(rates.full_exponent, 4), round(rates.threshold_exponent, 4)
    (0.3069, 0.1792)
    """
    from scipy.optimize import minimize_scalar

    (site,) = parse_alternatives(alternative, numbered_sites(1))
    if not isinstance(site, Beta) or not _LEAST_THETA <= site.theta <= MAX_THETA:
        raise FedfwerError(
            f"--alternative {alternative!r} is out of scope: the exponents cover equal beta sites, for theta "
            f"from {_LEAST_THETA} to {MAX_THETA}. `best_count_test` gives the power of other equal sites."
        )
    theta, level = site.theta, check_alpha(alpha)

    def divergence(t: Floats) -> Floats:
        """Of the alternative's bit from the null's."""
        return np.asarray(t * np.log(t / site.cdf(t)) - (theta - 1) * (1 - t) * np.log1p(-t))

    grid = np.linspace(0, 1, 201)[1:-1]
    peak = grid[divergence(grid).argmax()]
    best = minimize_scalar(
        lambda t: -divergence(t),
        bounds=(peak - 0.005, peak + 0.005),
        method="bounded",
        options={"xatol": 1e-10},
    )
    return SiteExponents(
        full_exponent=theta - 1 - math.log(theta),
        threshold_exponent=-float(best.fun),
        threshold=float(best.x),
        unanimity_order=theta - 1,
        unanimity_constant=(-math.log(level)) ** theta,
    )


def fit_deficit_rate(*, n_cells: Sequence[int] | Ints, deficits: Sequence[float] | Floats) -> DeficitRate:
    """Fit a line, by least squares, to the log deficit against the log number of cells.

    Theory gives the exponent 2 for smooth, bounded likelihood ratios (Dubey and Huo 2026, Theorem
    "Finite-report loss and the optimal componentwise resolution rate").

    Examples
    --------
    >>> round(fit_deficit_rate(n_cells=[8, 16, 32], deficits=[1.27e-3, 3.19e-4, 8.71e-5]).exponent, 2)
    1.93
    """
    cells, losses = parse_numbers(n_cells, "n_cells"), parse_numbers(deficits, "deficits")
    if len(cells) != len(losses) or len(set(cells)) < 2:
        raise FedfwerError(
            f"n_cells has {len(cells)} value(s) and deficits has {len(losses)}; a fit needs a deficit for "
            "each number of cells, and at least two different numbers."
        )
    for position, (count, loss) in enumerate(zip(cells, losses, strict=True)):
        if count < 1 or not count.is_integer():
            raise FedfwerError(f"n_cells[{position}] is {show(count)}; give a whole number of at least 1.")
        if not 0 < loss <= 1:
            raise FedfwerError(
                f"deficits[{position}] is {show(loss)}, but must be above 0 and at most 1; leave out a "
                "deficit that is too small to measure."
            )
    slope, intercept = np.polyfit(np.log(cells), np.log(losses), 1)
    with np.errstate(over="ignore"):
        return DeficitRate(-float(slope), float(np.exp(intercept)))
