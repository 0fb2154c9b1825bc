"""What the first reports allow each side's statistic to be, and what it is once the results are known in full."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache
from typing import ClassVar, NamedTuple, cast

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.centre.one_round import Tails, as_they_are, formula_tails
from fedfwer.centre.signed_z import has_z, signed_z
from fedfwer.centre.tally import Tallies
from fedfwer.procedure.encodings.base import End, Side, SideView
from fedfwer.procedure.rules import OUTWARDS, TwoRounds, Weighted
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.report import InCells, InFull
from fedfwer.support.arrays import Floats, Ints


class Known(NamedTuple):
    """What full reports give: each side's sums, the p-values, and the signed z if the study has one."""

    sums: Floats
    tails: Tails
    z: Floats | None


class Bounds(ABC):
    """What the `first` reports of all the sites allow, and any answers to the request.

    A side's statistic is called its sum. The best sum is at least that of the full data, and the worst at most.
    """

    has_loose_screen: ClassVar[bool] = False

    def __init__(self, procedure: TwoRounds, first: Mapping[str, InCells], gaps: Gaps) -> None:
        self._procedure, self._first, self._gaps = procedure, first, gaps

    @abstractmethod
    def sums(self, end: End, rows: Ints | slice, answers: Mapping[str, InFull] | None = None) -> Floats:
        """Return each side's sums at this end. A site's `answers`, which follow `rows`, replace its cells."""

    def screen(self, rows: slice) -> Floats:
        """Return sums that are at least the best ones, quickly enough for the whole family."""
        return self.sums("best", rows)

    @abstractmethod
    def tails(self, sums: Floats, rows: Ints | slice) -> Tails:
        """Return the study's p-values. Both sides have one null law, so the larger sum has the lesser tail."""

    @abstractmethod
    def in_full(self, results: Mapping[str, InFull], rows: Ints) -> Known:
        """Return what every site's `results` for these rows give, to the very digits of a study of full reports."""


class ScoreBounds(Bounds):
    """The bounds of a statistic whose weights the protocol fixes.

    A cell bounds its site's score, so the cells bound each side's sum, and the p-value only falls as that rises. Two
    sites with z between 1 and 2 have Stouffer's statistic between 1.41 and 2.83, and a two-sided p-value between 0.0047
    and 0.16. The outermost cell has no best end, so it allows a p-value of 0. Where the sum may be 0, both sides'
    largest p-values are at least 1/2, and twice the smaller is 1. A gap has the score that it has on the full data.
    """

    def __init__(self, procedure: TwoRounds, first: Mapping[str, InCells], gaps: Gaps) -> None:
        super().__init__(procedure, first, gaps)
        self._encoding = procedure.encoding
        (self._sum,) = procedure.sums
        self._table = cache(self._scores_by_code)

    def sums(self, end: End, rows: Ints | slice, answers: Mapping[str, InFull] | None = None) -> Floats:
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
        return formula_tails(self._sum, sums.max(axis=0), self._gaps, rows).over(self._sum.share).capped()

    def in_full(self, results: Mapping[str, InFull], rows: Ints) -> Known:
        full = self._procedure.on_full_data
        tallies = Tallies(full, len(rows))
        for site, each in results.items():
            tallies.add(site, each)
        sums = np.array([each.statistic() for each in tallies])
        tails = self.tails(sums, rows)
        if full.is_one_pvalue:
            tails = as_they_are(tails.statistic, results[full.sites[0]].pvalues)
        return Known(
            sums, tails, signed_z(full, tallies, tails.logs, self._gaps, rows) if has_z(full) else None
        )

    def _scores_by_code(self, group: Weighted, cells: ReportMap, side: Side, end: End) -> Ints | Floats:
        lowest = group.formula.scores(SideView(np.ones(1)), group.weight)[0] + OUTWARDS[end]
        gap = 0.0 if self._procedure.leaves_gaps_out else lowest
        return self._encoding.by_code(
            side, gap=gap, by_cell=group.at_ends(self._encoding, cells, end), at_one=lowest
        )
