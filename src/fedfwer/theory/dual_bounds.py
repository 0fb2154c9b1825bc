"""What the dual says of a study: where its minimizers lie, whether it has a kink, and what a report loses.

Full p-values, and reports with too many atoms, are replaced by the two experiments of `ratio_bracket`. Each
bound takes the side that widens it, so it holds for the study itself, up to rounding error. None is a
certificate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb
from typing import Any, NamedTuple

import numpy as np

from fedfwer.design.options import planned_sites
from fedfwer.optimal.profiles import profiles_of, rank_of
from fedfwer.optimal.ratio_bracket import Atoms, Bracket, bracket_ratio, spread_between
from fedfwer.study.options.alternatives import Alternative, parse_alternatives
from fedfwer.study.options.maps import parse_report
from fedfwer.study.options.numbers import check_alpha, parse_prior
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_PROFILE_HYPOTHESES, check_count
from fedfwer.support.numbers import parse_whole
from fedfwer.support.progress import stage
from fedfwer.theory.dual import Dual, affordable_atoms

_MOST_ITERATIONS = 200
_STALLED = 1e-3  # of the box's width, in one iteration
_MOST_SCANNED = 6
_ROUNDING = 1e-11
_LEAST_BEND = 1e-7  # of what rejecting everything earns


@dataclass(frozen=True)
class MultiplierEnclosure:
    """`box[j - 1]` has the ends of mu_j, the multiplier of each error constraint with j true hypotheses."""

    box: tuple[tuple[float, float], ...]
    n_iterations: int


@dataclass(frozen=True)
class DeficitBounds:
    """The oracle's power exceeds the best power on the given reports by between `lower` and `upper`."""

    lower: float
    upper: float


@dataclass(frozen=True)
class KinkScan:
    """The oracle on merged likelihood ratios, and how often its dual bends.

    Attributes
    ----------
    power, multipliers
        The power, which is at most the oracle's, and the minimizer mu_1 to mu_K.
    kink_mass
        The null probability of the other K - 1 ratios at which the dual's integrand has a kink along the
        remaining one. The oracle active-kink condition asks that it be positive.
    """

    power: float
    multipliers: tuple[float, ...]
    kink_mass: float


class _Study(NamedTuple):
    sites: tuple[str, ...]
    alternatives: list[Alternative]
    prior: Floats
    alpha: float

    def bracket(self, report: Any) -> Bracket:
        maps = parse_report(report, self.sites)
        if not isinstance(maps, list):
            raise FedfwerError(
                f"--report {report} leaves the cells to be chosen, but this needs fixed ones; use uniform:M, "
                "threshold:T, or edges:E1,E2,... with the edges that `power` returns."
            )
        size = len(self.prior)
        return bracket_ratio(maps, self.alternatives, affordable_atoms(size), self.alpha / size)

    def duals(self, report: Any) -> list[Dual]:
        """One that is nowhere above the study's dual, and one that is nowhere below it."""
        return [Dual(atoms, self.prior, self.alpha) for atoms in self.bracket(report)]

    def multipliers(self, prices: Floats) -> tuple[float, ...]:
        return tuple(float(price) / comb(len(prices), j) for j, price in enumerate(prices, 1))


def enclose_multipliers(
    *,
    n_hypotheses: int,
    n_sites: int,
    alternative: Any,
    alpha: float = 0.05,
    prior: str | Sequence[float] = "flat",
    report: Any = "full",
) -> MultiplierEnclosure:
    """A box around every minimizer of the dual, by the antitone iteration, in floating point.

    Along one multiplier, the dual's minimizers fall as the other multipliers rise. Upper ends for the others
    therefore give a lower end for this one, and the reverse. Every iterate is an enclosure, but the iteration
    can stall at a wide one, and from three hypotheses on it usually does.

    References
    ----------
    Dubey and Huo (2026), Proposition "Enclosure of the oracle dual optima".

    Examples
    --------
    >>> (low, high), = enclose_multipliers(n_hypotheses=1, n_sites=2, alternative="beta:2").box
    >>> round(low, 1), round(high, 1)
    (2.8, 2.8)
    """
    study = _study(n_hypotheses, n_sites, alternative, alpha, prior, report)
    below, above = study.duals(report)
    size = len(study.prior)

    def minimizers(prices: Floats, j: int) -> tuple[float, float]:
        """They lie where the lower dual is at most the least value of the upper one."""
        corners, values = below.section(prices, j)
        ceiling = max(above.section(prices, j)[1].min(), values.min()) * (1 + _ROUNDING)
        first, last = np.flatnonzero(values <= ceiling)[[0, -1]]
        left, right = [first, max(first - 1, 0)], [last, min(last + 1, len(values) - 1)]
        low, high = (float(np.interp(ceiling, values[pair], corners[pair])) for pair in (left, right))
        return low, high

    low, high = np.zeros(size), np.full(size, 1 / study.alpha)
    n_iterations, before = 0, np.full(size, np.inf)
    with stage("Enclosing the multipliers") as advance:
        while n_iterations < _MOST_ITERATIONS and (high - low < before * (1 - _STALLED)).any():
            n_iterations, before = n_iterations + 1, high - low
            for j in range(size):
                low[j] = max(low[j], minimizers(high, j)[0])
                high[j] = min(high[j], minimizers(low, j)[1])
            advance(1)
    box = tuple(zip(study.multipliers(low), study.multipliers(high), strict=True))
    return MultiplierEnclosure(box, n_iterations)


def deficit_bounds(
    *,
    n_hypotheses: int,
    n_sites: int,
    report: Any,
    alternative: Any,
    alpha: float = 0.05,
    prior: str | Sequence[float] = "flat",
) -> DeficitBounds:
    """The two-sided conditional-Jensen bound on the power that fixed reports lose, in floating point.

    Averaging the likelihood ratio within cells lowers the dual. The drop at the oracle's multipliers is a
    lower bound on the deficit, and the drop at the reports' own multipliers is an upper bound.

    References
    ----------
    Dubey and Huo (2026), "Strict loss and the sharp rate under multiplicity".

    Examples
    --------
    >>> bounds = deficit_bounds(n_hypotheses=2, n_sites=2, report="uniform:8", alternative="beta:2")
    >>> 0 < bounds.lower < bounds.upper < 0.002
    True
    """
    study = _study(n_hypotheses, n_sites, alternative, alpha, prior, report)
    reports_below, reports_above = study.duals(report)
    oracle_below, oracle_above = study.duals("full")
    oracle, reports = oracle_below.minimum(), reports_below.minimum()
    lower = max(oracle.attained - reports_above(oracle.prices), 0.0)
    return DeficitBounds(lower, max(min(oracle_above(reports.prices), 1.0) - reports.attained, lower))


def kink_scan(
    *,
    n_hypotheses: int,
    n_sites: int,
    alternative: Any,
    alpha: float = 0.05,
    prior: str | Sequence[float] = "flat",
) -> KinkScan:
    """Look for any kink in the oracle's dual, for up to 6 hypotheses. This is an estimate, not a bound.

    A convex function has a kink somewhere in the ratio's range exactly when it lies below its chord at 1.
    With a kink every finite report loses power. Without one, as with weak signals and a prior on one false
    hypothesis, a report may lose nothing.

    References
    ----------
    Dubey and Huo (2026), Definition "Oracle active-kink condition".

    Examples
    --------
    >>> kink_scan(n_hypotheses=3, n_sites=2, alternative="beta:2").kink_mass > 0
    True
    """
    study = _study(n_hypotheses, n_sites, alternative, alpha, prior, "full")
    if len(study.prior) > _MOST_SCANNED:
        raise FedfwerError(
            f"--n-hypotheses {n_hypotheses} is out of scope: the scan covers at most {_MOST_SCANNED} "
            "hypotheses, beyond which it keeps too few likelihood ratios. `deficit_bounds` takes more."
        )
    atoms, spread = study.bracket("full")
    dual = Dual(atoms, study.prior, study.alpha)
    prices, power = dual.minimum()
    if not dual(prices) * (1 - _LEAST_BEND) < power < 1 - _LEAST_BEND:
        raise FedfwerError(
            f"--alternative {alternative!r}: at a power of {power:.9g}, floating point cannot locate the "
            "dual's minimizer well enough to see a kink; try a more moderate signal or level."
        )
    low, high = spread.ratios[:1], spread.ratios[-1:]
    mass = _kink_mass(study, atoms, low, high, prices) if low[0] < 1 - _LEAST_BEND else 0.0
    return KinkScan(power, study.multipliers(prices), mass)


def _kink_mass(study: _Study, atoms: Atoms, low: Floats, high: Floats, prices: Floats) -> float:
    """Add the ratio 1, and its two parts at the ratios low and high, to each profile of K - 1 atoms."""
    size, middle = len(study.prior), Atoms(np.ones(1), np.ones(1))
    masses = np.hstack([middle, *spread_between(middle, low, high), atoms])
    order = np.argsort(np.concatenate([[1], low, high, atoms.ratios]))
    dual = Dual(Atoms(*masses[:, order]), study.prior, study.alpha)
    groups = np.argsort(order[::-1]).tolist()
    others = list(combinations_with_replacement(groups[3:], size - 1))
    at_one, at_low, at_high = ([rank_of(sorted([*rest, added])) for rest in others] for added in groups[:3])
    worth = dual.branches(prices).max(axis=0)
    bent = worth[at_low] + worth[at_high] - worth[at_one] > _LEAST_BEND * dual.power[-1, at_one]
    profiles = profiles_of(len(order), size)
    null = masses[0, order[::-1]][profiles.groups[:, at_one]].prod(axis=0) * profiles.orderings[at_one]
    return min(float(null[bent].sum()) / size, 1.0)


def _study(
    n_hypotheses: int, n_sites: int, alternative: Any, alpha: float, prior: Any, report: Any
) -> _Study:
    size = parse_whole(n_hypotheses, "--n-hypotheses")
    check_count("hypotheses", size, MAX_PROFILE_HYPOTHESES)
    sites = planned_sites(n_sites, {"alternative": alternative, "report": report})
    alternatives = parse_alternatives(alternative, sites)
    return _Study(sites, alternatives, parse_prior(prior, size).weights, check_alpha(alpha))
