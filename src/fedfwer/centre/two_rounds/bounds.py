"""The smallest and the largest full-data p-value that a hypothesis's cells allow.

A cell bounds its site's score, so the cells bound each side's sum, and the p-value only falls as that rises.
Two sites with z between 1 and 2 have Stouffer's statistic between 1.41 and 2.83, and a two-sided p-value between
0.0047 and 0.16. The outermost cell has no best end, so it allows a p-value of 0. Where the sum may be 0, both
sides' largest p-values are at least 1/2, and twice the smaller is 1.

A gap has the very score that it has on the full data.
"""

from collections.abc import Mapping
from functools import cache
from typing import cast

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.centre.tails import Tails, formula_tails
from fedfwer.procedure.encodings.base import End, Side, SideView
from fedfwer.procedure.rules import TwoRounds
from fedfwer.procedure.sums import OUTWARDS, Weighted
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.report import InCells, InFull
from fedfwer.support.arrays import Floats, Ints


class Bounds:
    """What the `first` reports of all the sites allow, and any answers to the request."""

    def __init__(self, procedure: TwoRounds, first: Mapping[str, InCells], gaps: Gaps) -> None:
        self._procedure, self._encoding, self._first, self._gaps = procedure, procedure.encoding, first, gaps
        (self._sum,) = procedure.sums
        self._table = cache(self._scores_by_code)

    def sums(self, end: End, rows: Ints | slice, answers: Mapping[str, InFull] | None = None) -> Floats:
        """Return each side's sums at this end. A site's `answers`, which follow `rows`, replace its cells."""
        contents = {site: content.take(rows) for site, content in self._first.items()}
        size = len(next(iter(contents.values())).cells)
        total = np.zeros((len(self._encoding.sides), size))
        for site, content in contents.items():
            group, cells = cast("Weighted", self._sum.by_site[site]), self._procedure.released[site]
            for side, sums in zip(self._encoding.sides, total, strict=True):
                table = self._table(group, cells, side, end)
                if answers and site in answers:
                    scores = group.formula.scores(self._encoding.view(answers[site], side), group.weight)
                    moved = scores + OUTWARDS[end] * np.maximum(np.abs(scores), 1)
                    sums += np.where(answers[site].gaps, table[0], moved)
                else:
                    sums += table.take(self._encoding.codes(content, side))
        return total

    def tails(self, sums: Floats, rows: Ints | slice) -> Tails:
        """Return the study's p-values. Both sides have one null law, so the larger sum has the lesser tail."""
        return formula_tails(self._sum, sums.max(axis=0), self._gaps, rows).over(self._sum.share).capped()

    def _scores_by_code(self, group: Weighted, cells: ReportMap, side: Side, end: End) -> Ints | Floats:
        lowest = group.formula.scores(SideView(np.ones(1)), group.weight)[0] + OUTWARDS[end]
        gap = 0.0 if self._procedure.leaves_gaps_out else lowest
        return self._encoding.by_code(
            side, gap=gap, by_cell=group.at_ends(self._encoding, cells, end), at_one=lowest
        )
