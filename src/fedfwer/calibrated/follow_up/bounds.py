"""The smallest and the largest full-data p-value that a hypothesis's cells allow.

A cell bounds its site's score, so the cells bound each direction's sum, and the p-value only falls as that rises.
Two sites with z between 1 and 2 have Stouffer's statistic between 1.41 and 2.83, and a two-sided p-value between
0.0047 and 0.16. The outermost cell has no best end, so it allows a p-value of 0. Where the sum may be 0, both
directions' largest p-values are at least 1/2, and twice the smaller is 1.

The scores of a cell's ends are moved outwards by far more than the round-off of anything that follows. A gap has
the very score that it has on the full data.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.laws import real_scores, uses_logarithms
from fedfwer.calibrated.rule import Tails, formula_tails
from fedfwer.calibrated.sides import agreement
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import z_of
from fedfwer.study.report import Report
from fedfwer.study.settings import Settings
from fedfwer.support.arrays import Floats, Ints

End = Literal["best", "middle", "worst"]
_OUTWARDS = {"best": 1e-9, "middle": 0.0, "worst": -1e-9}


def cell_scores(settings: Settings, cells: ReportMap, weight: float, end: End) -> Floats:
    """The full-data score at one end of each cell, for a direction that reads the cells forwards."""
    lows, highs = np.array([0, *cells.edges]), np.array([*cells.edges, 1])
    pvalues = {"best": lows, "middle": (lows + highs) / 2, "worst": highs}[end]
    scores: Floats
    with np.errstate(divide="ignore"):
        if settings.is_mirrored and not uses_logarithms(settings):
            opposite = {"best": highs, "middle": (lows + highs) / 2, "worst": lows}[end][::-1]
            scores = weight * np.where(pvalues <= 0.5, z_of(pvalues), -z_of(opposite))
        else:
            scores = real_scores(settings, weight, pvalues)
    return scores + _OUTWARDS[end]


class Bounds:
    """What the first reports, and any second ones, allow."""

    def __init__(self, settings: Settings, reports: Sequence[Report], gaps: Gaps) -> None:
        self._settings, self._full, self._reports, self._gaps = (
            settings,
            settings.on_full_data(),
            reports,
            gaps,
        )
        self._maps = dict(zip(settings.sites, settings.maps_by_site(), strict=True))

    def tails(
        self, end: End, rows: Ints | slice = slice(None), answers: Mapping[str, Report] | None = None
    ) -> list[Tails]:
        """Each direction's tails at this end. A site's `answers`, which follow `rows`, replace its cells."""
        found = []
        for side, *_ in self._full.sums:
            scores = (
                self._scores(report, side, end, rows, (answers or {}).get(report.site))
                for report in self._reports
            )
            total = next(scores)
            for each in scores:
                total += each
            found.append(formula_tails(self._full, total, self._gaps, rows))
        return found

    def _scores(
        self, report: Report, side: str | None, end: End, rows: Ints | slice, answer: Report | None
    ) -> Floats:
        settings, site_map = self._settings, self._maps[report.site]
        assert site_map.weight is not None
        lowest = real_scores(settings, site_map.weight, np.ones(1))[0] + _OUTWARDS[end]
        gap = 0.0 if settings.missing == "available" else lowest
        if answer is not None:
            scores = real_scores(
                settings, site_map.weight, np.asarray(answer.cells, dtype=float), answer.signs, side
            )
            return np.where(answer.gaps, gap, scores + _OUTWARDS[end] * np.maximum(np.abs(scores), 1))
        by_cell = cell_scores(settings, site_map.released, site_map.weight, end)
        cells = report.cells[rows].astype(np.intp)
        if report.signs is not None:
            cells[(agreement(report.signs[rows], side) <= 0) & (cells > 0)] = -1
        elif side == "less":
            by_cell = by_cell[::-1]
        return np.array([gap, *by_cell, lowest])[cells]
