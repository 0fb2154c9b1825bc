"""From a sum of scores to its p-value, for any set of sites that reported.

Cells contribute an integer sum. A full report that is scored by a formula contributes a real one: -log p for
Fisher's statistic, whose null sum is Gamma, or a weighted z, whose null sum is normal.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from fedfwer.calibrated.null import Null, Scored, null_of, representable
from fedfwer.calibrated.sides import one_sided, signed_z
from fedfwer.study.pvalues import log_of, z_of
from fedfwer.study.settings import Settings
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.numbers import float_above

_LEAST_VARIANCE = 2.0**-50
"""A smaller variance is lost on the grid of its sum. This one stands in, which is cautious above the mean only."""
NEARLY_ONE = 1e-12
"""A p-value within this of 1, or a gap, gets the z of that distance. The clipped z is stochastically below z
conditioned to exceed the clip, whose density is at most 1 / (1 - this) times the normal one."""

_SPECIAL_FUNCTION_ERROR = 1e-13
_MIXTURE_ERROR = 1e-10
_MIXTURE_WORK = 10**7
_MIXTURE_GRID = 256


def uses_logarithms(settings: Settings) -> bool:
    """Whether full reports are scored by -log p, and not by z."""
    return settings.statistic in ("fisher", None)


def real_scores(
    settings: Settings, weight: float, pvalues: Floats, signs: Ints | None = None, side: str | None = None
) -> Floats:
    """The scores of one full report's coded p-values, for one side if it has signs. A gap scores as p = 1."""
    gaps = np.isnan(pvalues)
    if signs is not None and settings.is_mirrored and not uses_logarithms(settings):
        z = signed_z(pvalues, signs, side)
        z[gaps] = z_of(np.array([1 - NEARLY_ONE]))[0]
    else:
        p = np.where(gaps, 1.0, pvalues if signs is None else one_sided(settings, pvalues, signs, side))
        if uses_logarithms(settings):
            return -log_of(p)
        z = z_of(np.minimum(p, 1 - NEARLY_ONE))
    return weight * z + score_offset(settings, weight)


def on_two_grids(values: Floats, largest: float = 1.0) -> tuple[Floats, Floats]:
    """Split values over two fixed grids, on which sums are exact and so do not depend on their order.

    That holds for values up to about 2^11 times `largest`. The finer grid is 2^-82 times `largest`.
    """
    coarse_shift, fine_shift = 1.5 * 2.0**12 * largest, 1.5 * 2.0**-30 * largest
    coarse = (values + coarse_shift) - coarse_shift
    return coarse, ((values - coarse) + fine_shift) - fine_shift


def score_offset(settings: Settings, weight: float) -> float:
    """The constant that turns a shift times z into the log likelihood ratio."""
    return -(weight**2) / 2 if settings.statistic == "likelihood-ratio" else 0.0


@dataclass(frozen=True, eq=False)
class Law:
    """The null law of the statistic when `reporting[i]` of the sites of `settings.maps[i]` report."""

    settings: Settings
    n_hypotheses: int
    reporting: Sequence[int]

    @classmethod
    def of(cls, settings: Settings, n_hypotheses: int) -> "Law":
        """The law when every site reports."""
        return cls(settings, n_hypotheses, [len(each.sites) for each in settings.maps])

    @cached_property
    def scored(self) -> tuple[Scored, ...]:
        pairs = zip(self.settings.maps, self.reporting, strict=True)
        return tuple(
            Scored(each.scored, each.scores, count) for each, count in pairs if count and each.scores
        )

    @cached_property
    def weights(self) -> list[float]:
        """The weight of each full report that is scored by a formula."""
        pairs = zip(self.settings.maps, self.reporting, strict=True)
        return [each.weight for each, count in pairs if each.weight is not None for _ in range(count)]

    @property
    def top(self) -> int:
        """The integer sum when every site is in its first cell."""
        return sum(each.scores[0] * each.repeats for each in self.scored)

    @property
    def is_exact_tail(self) -> bool:
        """Whether p-values are the rows of `null`."""
        return not self.weights and self.settings.calibrator is None

    @cached_property
    def null(self) -> Null:
        return null_of(self.scored)

    def tails(self, whole: Ints, real: Floats | None = None) -> tuple[Floats, Floats]:
        """P-values and their natural logarithms, for integer sums and the real sums beside them."""
        if self.is_exact_tail:
            rows = self.null.locate(whole)
            return self.null.pvalues[rows], self.null.logs[rows]
        if self.settings.calibrator == "threshold":
            firsts = (each.cells.upper_edges[0] ** each.repeats for each in self.scored)
            product = math.prod(firsts, start=Fraction(1))
            log = math.log(product.numerator) - math.log(product.denominator)
            unanimous = whole == sum(self.reporting)
            return np.where(unanimous, float_above(product), 1.0), np.where(unanimous, log, 0.0)
        logs = self.log_tail(whole * self.settings.unit + (0.0 if real is None else real))
        return representable(np.exp(logs)), logs

    def log_tail(self, statistic: Floats) -> Floats:
        """The log p-value of a statistic that has a real part, or that a power calibrator reads."""
        if self.scored and self.settings.calibrator is None:
            return _raised(self._mixed(statistic))
        return formula_log_tail(self.settings, statistic, sum(self.reporting), self._variance)

    @cached_property
    def _variance(self) -> float:
        coarse, fine = on_two_grids(np.square(self.weights))
        return float(coarse.sum() + fine.sum())

    def _mixed(self, statistic: Floats) -> Floats:
        """Average the continuous tail over the atoms. In a large family the statistic is rounded down."""
        from scipy.special import logsumexp

        atoms, logs = self.null.atoms * self.settings.unit, self.null.logs
        if self.n_hypotheses * len(atoms) > _MIXTURE_WORK:
            statistic = np.floor(statistic * _MIXTURE_GRID) / _MIXTURE_GRID
        with np.errstate(divide="ignore"):
            log_masses = logs + np.log(-np.expm1(np.minimum(np.diff(logs, append=-np.inf), 0.0)))
        values, rows = np.unique(statistic, return_inverse=True)
        blocks = np.array_split(values, 1 + len(values) * len(atoms) // 2**20)
        parts = [
            logsumexp(
                _continuous(self.settings, x[:, None] - atoms, len(self.weights), self._variance)
                + log_masses,
                axis=1,
            )
            for x in blocks
            if len(x)
        ]
        return np.asarray(np.concatenate(parts)[rows] + _MIXTURE_ERROR)


def formula_log_tail(
    settings: Settings, statistic: Floats, count: int | Ints, variance: float | Floats
) -> Floats:
    """The log p-value where a formula gives it: for `count` full reports whose squared weights add up to
    `variance`, or for as many e-values. Both may differ from one hypothesis to the next.
    """
    if settings.calibrator is None:
        return _raised(_continuous(settings, statistic, count, variance))
    exponent = float(settings.calibrator.partition(":")[2])
    return _raised(-count * math.log1p(-exponent) - exponent * statistic)


def _raised(logs: Floats) -> Floats:
    return np.minimum(logs * (1 - 1e-15) + _SPECIAL_FUNCTION_ERROR, 0.0)


def _continuous(settings: Settings, x: Floats, count: int | Ints, variance: float | Floats) -> Floats:
    from scipy.special import log_ndtr

    if uses_logarithms(settings):
        return _log_gamma_tail(np.broadcast_to(count, x.shape), np.maximum(x, 0.0))
    mean = score_offset(settings, 1.0) * variance
    clipping = -count * math.log1p(-1.001 * NEARLY_ONE)
    logs = log_ndtr((mean - x) / np.sqrt(np.maximum(variance, _LEAST_VARIANCE))) + clipping
    return (
        np.where((variance < _LEAST_VARIANCE) & (x <= math.sqrt(_LEAST_VARIANCE)), 0.0, logs)
        if np.any(variance < _LEAST_VARIANCE)
        else logs
    )


def _log_gamma_tail(shapes: Ints, x: Floats) -> Floats:
    from scipy.special import gammaincc

    tails = gammaincc(shapes, x)
    logs: Floats = np.log(np.maximum(tails, 1e-280))
    is_deep = tails <= 1e-280
    for shape in np.unique(shapes[is_deep]).tolist():
        deep = is_deep & (shapes == shape)
        far = np.minimum(x[deep], 1e300)
        series = np.ones_like(far)
        for term in range(1, shape):
            series = 1 + series * term / far
        logs[deep] = (shape - 1) * np.log(far) - far - math.lgamma(shape) + np.log(series)
    return logs
