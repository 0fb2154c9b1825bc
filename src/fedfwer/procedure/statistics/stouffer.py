"""Stouffer's statistic: a weighted sum of z scores, which is normal under the null."""

import math
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from fedfwer.calibrated.scores import Scores
from fedfwer.procedure.encodings.base import NEARLY_ONE, SideView
from fedfwer.procedure.statistics.base import Formula, SiteKind
from fedfwer.study.options.alternatives import Alternative, Normal, normal_cdf, normal_quantile
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.numbers import exact

_LEAST_VARIANCE = 2.0**-50
"""A smaller variance is lost on the grid of its sum. This one stands in, which is cautious above the mean only."""
_LOWEST_Z = -7.04


class SumOfZ(Formula):
    """A statistic that scores a full report by its weight times z, plus a constant."""

    floor_warning = (
        "Under Stouffer's statistic that counts as z = -7, as does any lower z, and can hide an effect elsewhere. Use "
        "--statistic fisher, or for gaps --missing available."
    )

    def constant(self, weight: float) -> float:
        """Return what is added to a site's score. It must be a multiple of the squared weight."""
        return 0.0

    def scores(self, view: SideView, weight: float) -> Floats:
        return weight * view.z() + self.constant(weight)

    def log_tail(self, total: Floats, n_sites: int | Ints, squared_weights: float | Floats) -> Floats:
        from scipy.special import log_ndtr

        mean = self.constant(1.0) * squared_weights
        clipping = -n_sites * math.log1p(-1.001 * NEARLY_ONE)
        logs: Floats = (
            log_ndtr((mean - total) / np.sqrt(np.maximum(squared_weights, _LEAST_VARIANCE))) + clipping
        )
        if np.any(is_lost := squared_weights < _LEAST_VARIANCE):
            return np.where(is_lost & (total <= math.sqrt(_LEAST_VARIANCE)), 0.0, logs)
        return logs

    def lowest_score(self, weight: float) -> float:
        return weight * _LOWEST_Z + self.constant(weight)

    def pvalue_at(self, above_lowest: Floats, weight: float) -> Floats:
        return normal_cdf(-_LOWEST_Z - above_lowest / weight)

    def true_tails(self, sites: Sequence[tuple[float, Alternative, int]], totals: Floats) -> Floats | None:
        """Return the tails of a normal total, if every alternative is a normal shift."""
        shifts = Counter[tuple[float, float]]()
        for weight, alternative, count in sites:
            if not isinstance(alternative, Normal):
                return None
            shifts[weight, alternative.shift] += count
        mean = sum(n * (w * shift + self.constant(w)) for (w, shift), n in shifts.items())
        return normal_cdf((mean - totals) / math.sqrt(sum(n * w**2 for (w, _), n in shifts.items())))


class Stouffer(SumOfZ):
    name = "stouffer"
    takes_weights = True

    def cell_scores(self, kinds: Sequence[SiteKind], maps: Sequence[ReportMap], norm: float) -> list[Scores]:
        """Return each cell's null mean of z. Mirrored cells cancel exactly, as do weights in a simple ratio."""
        weights = [kind.weight for kind in kinds]
        scale = Fraction(math.lcm(*(exact(weight).denominator for weight in weights)))
        scale /= math.gcd(*(int(exact(weight) * scale) for weight in weights))
        pairs = zip(map(_mean_z, maps), weights, strict=True)
        if max(weights) * scale > 1000:
            return [Scores(z * weight / norm) for z, weight in pairs]
        return [
            Scores(z * float(1 / scale) / norm, multiple=int(exact(weight) * scale)) for z, weight in pairs
        ]


def _mean_z(cells: ReportMap) -> Floats:
    """Return the null mean of z in each cell. Each edge is taken from the nearer tail, which keeps its digits."""
    nearer = np.array([min(edge, 1 - edge) for edge in cells.upper_edges[:-1]], dtype=float)
    density = np.exp(-(normal_quantile(nearer) ** 2) / 2) / math.sqrt(2 * math.pi)
    return np.minimum.accumulate(np.diff(density, prepend=0.0, append=0.0) / cells.widths)
