"""Fisher's statistic: the sum of -log p, which is a Gamma variable under the null."""

import math
from collections.abc import Sequence

import numpy as np

from fedfwer.calibrated.scores import Scores, logs_of
from fedfwer.procedure.encodings.base import SideView
from fedfwer.procedure.statistics.base import Formula, SiteKind
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import log_of
from fedfwer.support.arrays import Floats, Ints


class Fisher(Formula):
    name = "fisher"

    def cell_scores(self, kinds: Sequence[SiteKind], maps: Sequence[ReportMap], norm: float) -> list[Scores]:
        """Return the score of each cell's upper edge, as in the paper."""
        return [logs_of([1 / edge for edge in cells.upper_edges]) for cells in maps]

    def scores(self, view: SideView, weight: float) -> Floats:
        return -log_of(view.pvalues())

    def log_tail(self, total: Floats, n_sites: int | Ints, squared_weights: float | Floats) -> Floats:
        return _log_gamma_tail(np.broadcast_to(n_sites, total.shape), np.maximum(total, 0.0))

    def lowest_score(self, weight: float) -> float:
        return 0.0

    def pvalue_at(self, above_lowest: Floats, weight: float) -> Floats:
        return np.exp(-above_lowest)


def _log_gamma_tail(shapes: Ints, x: Floats) -> Floats:
    """Return the log tail of a Gamma law. Where SciPy's tail underflows, its finite series takes over."""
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
