"""The smallest and the largest full-data p-value that a hypothesis's cells allow.

A cell bounds its site's score, so the cells bound each direction's sum, and the p-value only falls as that rises.
Two sites with z between 1 and 2 have Stouffer's statistic between 1.41 and 2.83, and a two-sided p-value between
0.0047 and 0.16. The outermost cell has no best end, so it allows a p-value of 0. Where the sum may be 0, both
directions' largest p-values are at least 1/2, and twice the smaller is 1.

The scores of a cell's ends are moved outwards by far more than the round-off of anything that follows. A gap has
the very score that it has on the full data.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Literal

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.laws import real_scores, uses_logarithms
from fedfwer.calibrated.sides import agreement
from fedfwer.centre.one_round import Tails, formula_tails, over_share
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import z_of
from fedfwer.study.report import Report
from fedfwer.study.settings import Settings, SiteMap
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
        self._settings, self._reports, self._gaps = settings, reports, gaps
        self._full = settings.on_full_data()
        self._sides, self._share = [each.side for each in self._full.sums], self._full.sums[0].share
        self._maps = dict(zip(settings.sites, settings.maps_by_site(), strict=True))
        self._table = cache(self._scores_by_cell)

    def sums(self, end: End, rows: Ints | slice, answers: Mapping[str, Report] | None = None) -> Floats:
        """Each direction's sums at this end. A site's `answers`, which follow `rows`, replace its cells."""
        total = np.zeros((len(self._sides), len(self._reports[0].cells[rows])))
        for report in self._reports:
            site_map, answer = self._maps[report.site], (answers or {}).get(report.site)
            cells = report.cells[rows].astype(np.intp)
            for side, sums in zip(self._sides, total, strict=True):
                if answer is not None:
                    sums += self._answered(site_map, side, end, answer)
                elif report.signs is None:
                    sums += self._table(site_map, side, end).take(cells)
                else:
                    is_opposed = (agreement(report.signs[rows], side) <= 0) & (cells > 0)
                    sums += self._table(site_map, side, end).take(np.where(is_opposed, -1, cells))
        return total

    def tails(self, sums: Floats, rows: Ints | slice) -> Tails:
        """The study's p-values. Both directions have one null law, so the larger sum has the lesser tail."""
        return over_share(formula_tails(self._full, sums.max(axis=0), self._gaps, rows), self._share)

    def _scores_by_cell(self, site_map: SiteMap, side: str | None, end: End) -> Floats:
        """The score of a gap, those of the cells, and last that of a sign against this side."""
        settings = self._settings
        assert site_map.weight is not None
        lowest = real_scores(settings, site_map.weight, np.ones(1))[0] + _OUTWARDS[end]
        by_cell = cell_scores(settings, site_map.released, site_map.weight, end)
        by_cell = by_cell[::-1] if side == "less" and settings.is_mirrored else by_cell
        return np.array([0.0 if settings.missing == "available" else lowest, *by_cell, lowest])

    def _answered(self, site_map: SiteMap, side: str | None, end: End, answer: Report) -> Floats:
        assert site_map.weight is not None
        pvalues, gap = np.asarray(answer.cells, dtype=float), self._table(site_map, side, end)[0]
        scores = real_scores(self._settings, site_map.weight, pvalues, answer.signs, side)
        return np.where(answer.gaps, gap, scores + _OUTWARDS[end] * np.maximum(np.abs(scores), 1))
