"""Adding up the sites' scores as their reports arrive, in any order, without keeping the reports."""

import math
from typing import cast

import numpy as np

from fedfwer.calibrated.laws import on_two_grids
from fedfwer.calibrated.null import ScoreTable
from fedfwer.procedure.encodings.base import Side
from fedfwer.procedure.rules import Procedure, Sum, Weighted
from fedfwer.study.report import Content, InCells, InFull
from fedfwer.support.arrays import Bools, Floats, Ints, blocks

_BLOCK = 2**17
_PACKED_CODES = 2**13


class Tally:
    """The running value of one sum, for one side, for each of `size` hypotheses.

    A gap scores as the least significant cell, or adds nothing if gaps are left out.
    """

    def __init__(self, procedure: Procedure, total: Sum, side: Side, size: int) -> None:
        self.sum = total
        self.at_floor: Bools | None = None
        """Where some site's score is at a floor that can hide an effect elsewhere."""
        self._encoding, self._side, self._leaves_gaps_out = (
            procedure.encoding,
            side,
            procedure.leaves_gaps_out,
        )
        self._whole = np.zeros(size, np.int64)
        self._real: tuple[Floats, Floats] | None = None
        self._waiting: list[tuple[Ints, Ints]] = []

    def add(self, site: str, content: Content) -> None:
        group = self.sum.by_site[site]
        if isinstance(group, ScoreTable):
            self._add_cells(group, content)
        else:
            self._add_full(group, cast("InFull", content))

    def _add_cells(self, group: ScoreTable, content: Content) -> None:
        gap, scores = 0 if self._leaves_gaps_out else group.scores[-1], np.array(group.scores, np.int64)
        if isinstance(content, InCells):
            codes = self._encoding.codes(content, self._side)
            table = self._encoding.by_code(self._side, gap=gap, by_cell=scores, at_one=scores[-1])
        else:
            codes = group.cells.cells(self._encoding.one_sided(content, self._side))
            table = np.append(gap, scores)
        if len(table) * math.prod(len(other) for _, other in self._waiting) > _PACKED_CODES:
            self._flush()
        self._waiting.append((codes, cast("Ints", table)))

    def _flush(self) -> None:
        """Pack the waiting sites' codes into one, so that one look-up serves them all."""
        if not self._waiting:
            return
        joint = np.zeros(1, np.int64)
        for _, table in self._waiting:
            joint = np.add.outer(joint, table).ravel()
        for rows in blocks(len(self._whole), _BLOCK):
            packed = self._waiting[0][0][rows].astype(np.uint16)
            for codes, table in self._waiting[1:]:
                packed *= len(table)
                packed += codes[rows]
            self._whole[rows] += joint.take(packed, mode="wrap")
        self._waiting.clear()

    def _add_full(self, group: Weighted, results: InFull) -> None:
        view, gaps = self._encoding.view(results, self._side), results.gaps
        scores = group.formula.scores(view, group.weight)
        if group.formula.floor_warning:
            at_floor = view.is_clipped() if self._leaves_gaps_out else view.is_clipped() | gaps
            self.at_floor = at_floor if self.at_floor is None else self.at_floor | at_floor
        if self._leaves_gaps_out:
            scores[gaps] = 0.0
        if self._real is None:
            self._real = np.zeros(len(scores)), np.zeros(len(scores))
        for total, part in zip(self._real, on_two_grids(scores, 2.0**20), strict=True):
            total += part

    @property
    def whole(self) -> Ints:
        """The sums of the cells' scores, in the sum's unit."""
        self._flush()
        return self._whole

    @property
    def real(self) -> Floats | None:
        """The sums of the full reports' scores, if any site has them."""
        return None if self._real is None else self._real[0] + self._real[1]

    def statistic(self) -> Floats:
        real = self.real
        return self.whole * self.sum.unit + (0.0 if real is None else real)


class Tallies(list[Tally]):
    """A tally for each of a procedure's tests."""

    def __init__(self, procedure: Procedure, size: int) -> None:
        super().__init__(Tally(procedure, total, side, size) for total, side in procedure.tests)
        self.last_added: Content | None = None

    def add(self, site: str, content: Content) -> None:
        self.last_added = content
        for tally in self:
            tally.add(site, content)
