"""The best threshold reports for normal shifts at two sites, by branch and bound in double precision.

The bound on a box is that of the threshold certificates, but the normal distribution function is evaluated
with no directed rounding, so the answer is no certificate.

The likelihood ratio is unbounded at zero, where tangents converge slowly. The Neyman-Pearson slab bound
closes those boxes. If one site's threshold is at most t, it flags a false hypothesis with probability at most
G(t). When it does not flag, the decision on that hypothesis is a test of level at most alpha / (1 - t) on the
other site's p-value. So the power is at most G(t) + (1 - G(t)) G_other(alpha / (1 - t)), for any number of
hypotheses.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from fedfwer.study.options.alternatives import Normal
from fedfwer.study.options.numbers import check_alpha, parse_prior
from fedfwer.support.arrays import Floats
from fedfwer.theory.certificates.options import check_gap, out_of_scope, small_study
from fedfwer.theory.certificates.threshold_search import Curve, Problem, branch_and_bound

_SCOPE = "this search covers 1 or 2 hypotheses at 2 sites, with normal alternatives"


@dataclass(frozen=True)
class ThresholdSearch:
    """The outcome of a search in floating point. It is no certificate.

    Attributes
    ----------
    power
        The power of the best rule found, at `thresholds`.
    power_upper
        A bound on the power of any valid rule at any thresholds, up to rounding error.
    thresholds
        One for each site.
    certified
        Always False.
    """

    power: float
    power_upper: float
    thresholds: tuple[float, float]
    certified: bool = field(default=False, init=False)

    def __str__(self) -> str:
        return (
            f"Thresholds {self.thresholds[0]:.4g} and {self.thresholds[1]:.4g} give power {self.power:.6f}, "
            f"and the search bounds all thresholds by {self.power_upper:.6f}. This is no certificate: it was "
            "computed in double precision, without directed rounding."
        )


def search_normal_thresholds(
    *,
    n_hypotheses: int,
    n_sites: int,
    alternative: str,
    alpha: float = 0.05,
    prior: str | Sequence[float] = "flat",
    gap: float = 2e-4,
) -> ThresholdSearch:
    """Search all thresholds for the best power under normal shifts, to within `gap`. This is no certificate.

    Parameters
    ----------
    n_hypotheses, n_sites
        1 or 2 hypotheses, at 2 sites.
    alternative
        "normal:2", or a shift for each site as in "normal:1,2".
    alpha, prior, gap
        As for `certify_thresholds`.

    References
    ----------
    Dubey and Huo (2026), supplement, "Oracle benchmarks and threshold searches".

    Examples
    --------
    >>> found = search_normal_thresholds(n_hypotheses=1, n_sites=2, alternative="normal:2")
    >>> round(found.power, 4), round(found.thresholds[0], 3)
    (0.7966, 0.224)
    """
    refusal = out_of_scope(n_hypotheses, n_sites, alternative, prior, _SCOPE)
    size, sites = small_study(n_hypotheses, n_sites, alternative, refusal)
    curves = [_normal_curve(site.shift) for site in sites if isinstance(site, Normal)]
    if len(curves) < len(sites):
        raise refusal
    weights = parse_prior(prior, size).weights.tolist()
    level = check_alpha(alpha)

    def slab_bound(ends: Floats) -> float:
        bounds = [1.0]
        for own, other, t in zip(curves, reversed(curves), ends[:, 1], strict=True):
            if level < 1 - t:
                flagged = own(t)[0]
                bounds.append(flagged + (1 - flagged) * other(level / (1 - t))[0])
        return min(bounds)

    search = branch_and_bound(Problem(curves, weights, level), check_gap(gap), slab_bound)
    return ThresholdSearch(search.best.power, search.upper, search.best.thresholds)


def _normal_curve(shift: float) -> Curve:
    from scipy.special import ndtr, ndtri

    def curve(t: float) -> tuple[float, float]:
        z = float(ndtri(t))
        return float(ndtr(z + shift)), math.exp(-shift * (z + shift / 2))

    return curve
