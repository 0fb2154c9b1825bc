"""The log likelihood ratio of the alternative, which is the most powerful statistic if that is right."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from fedfwer.calibrated.scores import Scores, log_ratios, logs_of
from fedfwer.procedure.statistics.base import SiteKind, Statistic
from fedfwer.procedure.statistics.stouffer import SumOfZ
from fedfwer.study.options.alternatives import Alternative, Beta, Normal
from fedfwer.study.options.maps import ReportMap


class LikelihoodRatio(SumOfZ):
    """Under a normal shift, the log ratio of a full report is the shift times z, less half the squared shift."""

    name = "likelihood-ratio"
    reads_alternative = True
    has_second_round = False

    def cell_scores(self, kinds: Sequence[SiteKind], maps: Sequence[ReportMap], norm: float) -> list[Scores]:
        return [
            _scores(kind.alternative, cells, monotone=True) for kind, cells in zip(kinds, maps, strict=True)
        ]

    def weight_of(self, kind: SiteKind, norm: float) -> float | None:
        return (kind.alternative.shift or None) if isinstance(kind.alternative, Normal) else None

    def constant(self, weight: float) -> float:
        return -(weight**2) / 2


class ModelRatio(Statistic):
    """What the model-aware rule adds up: each cell's own ratio, even where that rises with the p-value."""

    name = "model-aware"
    reads_alternative = True
    assumptions = ()

    @property
    def stored(self) -> dict[str, Any]:
        return {}

    def cell_scores(self, kinds: Sequence[SiteKind], maps: Sequence[ReportMap], norm: float) -> list[Scores]:
        return [
            _scores(kind.alternative, cells, monotone=False) for kind, cells in zip(kinds, maps, strict=True)
        ]


def _scores(alternative: Alternative | None, cells: ReportMap, *, monotone: bool) -> Scores:
    """Return the cells' log likelihood ratios. If `monotone`, neighbouring cells whose ratios rise are pooled."""
    assert alternative is not None
    if isinstance(alternative, Beta) and alternative.theta in range(1, 25):
        power = int(alternative.theta)
        if math.lcm(*(edge.denominator for edge in cells.upper_edges)) ** power < 2**80:
            ends = pairwise((Fraction(0), *cells.upper_edges))
            return logs_of([((1 - a) ** power - (1 - b) ** power) / (b - a) for a, b in ends])
    probabilities = alternative.probabilities(cells.edges)
    values = log_ratios(cells.widths, probabilities)
    if monotone and np.diff(values).max() > 1e-9:
        from scipy.optimize import isotonic_regression

        pooled = isotonic_regression(probabilities / cells.widths, weights=cells.widths, increasing=False).x
        values = log_ratios(np.ones(len(pooled)), pooled)
    if np.abs(values).max() < 1e-9:
        values = np.zeros_like(values)
    return Scores(np.minimum.accumulate(values) if monotone else values)
