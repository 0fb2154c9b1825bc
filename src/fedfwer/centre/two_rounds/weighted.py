"""The bounds of a weighted test, whose first reports confine each z to a cell and each weight to a class."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import assert_never, cast

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.weighted import largest_z, over_root, rough_bound, rough_largest_z
from fedfwer.centre.one_round import Tails
from fedfwer.centre.two_rounds.bounds import Bounds, Known, ScoreBounds
from fedfwer.centre.weighted import by_side, empty_rows, normal_tails, z_of_all
from fedfwer.procedure.encodings.base import End, Side
from fedfwer.procedure.encodings.weighted import CLASS_WIDTH, WithWeights, least_weights
from fedfwer.procedure.rules import OUTWARDS, TwoRounds
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.report import InCells, InFull
from fedfwer.support.arrays import Floats, Ints

_OPPOSITE: dict[Side, Side] = {"greater": "less", "less": "greater"}


def bounds_of(procedure: TwoRounds, first: Mapping[str, InCells], gaps: Gaps) -> Bounds:
    """Return the bounds that suit this procedure's statistic."""
    return (WeightedBounds if procedure.encoding.weighted_by else ScoreBounds)(procedure, first, gaps)


class WeightedBounds(Bounds):
    """A side's sum is the pooled z, with the sign that is the side's own.

    The best sum is the largest over every z and weight that the reports allow. The worst is the rough bound of the
    opposite side, turned round. It is only what stands for a hypothesis that nobody asked about, or nobody answered.
    """

    has_loose_screen = True

    def __init__(self, procedure: TwoRounds, first: Mapping[str, InCells], gaps: Gaps) -> None:
        super().__init__(procedure, first, gaps)
        self._encoding = cast("WithWeights", procedure.encoding)
        self._z_by_cell = cache(self._z_at_end)

    def sums(self, end: End, rows: Ints | slice, answers: Mapping[str, InFull] | None = None) -> Floats:
        sides, opposites = self._encoding.sides, [_OPPOSITE[side] for side in self._encoding.sides]
        match end:
            case "best":
                return np.array([largest_z(*self._ranges(side, "best", rows, answers)) for side in sides])
            case "worst" if not answers:
                return -self._rough(opposites, rows)
            case "worst":
                return -np.array(
                    [rough_largest_z(*self._ranges(side, "best", rows, answers)) for side in opposites]
                )
            case "middle":
                if self._encoding.withholds_signs:
                    return np.array([self._middle(side, rows, answers) for side in sides])
                return by_side(self._procedure, self._middle("greater", rows, answers))
            case _:
                assert_never(end)

    def _middle(self, side: Side, rows: Ints | slice, answers: Mapping[str, InFull] | None) -> Floats:
        total, squares = np.zeros(1), np.zeros(1)
        for z, low, high in self._sites(side, "middle", rows, answers):
            total, squares = total + z * np.sqrt(low * high), squares + low * high
        return over_root(total, squares)

    def screen(self, rows: slice) -> Floats:
        return self._rough(list(self._encoding.sides), rows)

    def tails(self, sums: Floats, rows: Ints | slice) -> Tails:
        return normal_tails(self._procedure, sums, empty_rows(self._procedure, self._gaps, rows))

    def in_full(self, results: Mapping[str, InFull], rows: Ints) -> Known:
        z = z_of_all(self._procedure, results.values())
        sums, is_empty = by_side(self._procedure, z), empty_rows(self._procedure, self._gaps, rows)
        return Known(sums, self.tails(sums, rows), np.where(is_empty, np.nan, z))

    def _rough(self, sides: list[Side], rows: Ints | slice) -> Floats:
        """Return the rough bounds from the first reports alone, with one look-up for each site and side."""
        totals, squares = [np.zeros(1) for _ in sides], np.zeros(1)
        for site, whole in self._first.items():
            content = whole.take(rows)
            low = least_weights(content)
            squares = squares + low * low
            for at, side in enumerate(sides):
                z = self._z_by_cell(self._procedure.released[site], side, "best")
                totals[at] = totals[at] + low * np.where(z > 0, z * CLASS_WIDTH, z).take(content.cells)
        return np.array([rough_bound(total, squares, CLASS_WIDTH**2 * squares) for total in totals])

    def _ranges(
        self, side: Side, end: End, rows: Ints | slice, answers: Mapping[str, InFull] | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return all that `_sites` yields, with a row for each site."""
        z, low, high = map(np.array, zip(*self._sites(side, end, rows, answers), strict=True))
        return z, low, high

    def _sites(
        self, side: Side, end: End, rows: Ints | slice, answers: Mapping[str, InFull] | None
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield each site's z for this side at this end, and its least and its largest weight."""
        for site, whole in self._first.items():
            if answers and site in answers:
                z, squares = self._encoding.terms(answers[site])
                moved = (-z if side == "less" else z) + OUTWARDS[end] * np.maximum(np.abs(z), 1)
                yield moved, np.sqrt(squares), np.sqrt(squares)
            else:
                content = whole.take(rows)
                low = least_weights(content)
                z = self._z_by_cell(self._procedure.released[site], side, end).take(content.cells)
                yield z, low, CLASS_WIDTH * low

    def _z_at_end(self, cells: ReportMap, side: Side, end: End) -> Floats:
        """Return the side's z at this end of each cell, after that of a gap."""
        by_cell = self._encoding.z_of_cells(cells, end) + OUTWARDS[end]
        return np.asarray(self._encoding.by_code(side, gap=0.0, by_cell=by_cell, at_one=0.0), float)
