"""`--withhold-signs`: a first report has the cell of |z|, which is that of the two-sided p-value, and no sign.

Such a report stands for two signed ones. So the best end of a cell, for either side, is its largest |z| with that
side's own sign, and the worst end is the same |z| with the other. Second reports are signed as usual.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from fedfwer.procedure.encodings.base import Encoding, End, Side, SideView, ends_of
from fedfwer.procedure.encodings.discrete import Discrete
from fedfwer.procedure.encodings.mirrored import Mirrored
from fedfwer.procedure.encodings.weighted import ByErrors, BySizes
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.report import Content, InCells, InFull
from fedfwer.support.arrays import Bools, Floats, Ints


class Withheld(Encoding):
    """What withholding changes in an encoding whose full results are two-sided p-values with their signs."""

    withholds_signs = True
    worst_sign: ClassVar[int] = -1

    def sends_signs(self, *, is_full: bool) -> bool:
        return is_full

    def in_cells(self, results: InFull, cells: ReportMap, coins: Callable[[], Bools]) -> InCells:
        return InCells(self.cells_by_size(results, cells), cells.n_cells)

    def cells_by_size(self, results: InFull, cells: ReportMap) -> Ints:
        return cells.cells(results.pvalues)

    def outer_edges(self, cells: ReportMap) -> tuple[float, ...]:
        return tuple(edge / 2 for edge in cells.edges)

    def view_of_cells(self, cells: ReportMap, end: End) -> SideView:
        """Return one end of each cell. Its middle has the side's own sign, so that it ranks the candidates."""
        pvalues = ends_of(cells, "middle" if end == "middle" else "best")
        signs = np.full(cells.n_cells, self.worst_sign if end == "worst" else 1, np.int8)
        return self.view(InFull(pvalues, signs), "greater")

    def codes(self, content: InCells, side: Side) -> Ints:
        return content.cells

    def by_code(self, side: Side, *, gap: float, by_cell: Ints | Floats, at_one: float) -> Ints | Floats:
        return np.array([gap, *by_cell])

    def cell_chances(self, alternative: Alternative, side: Side, cells: ReportMap) -> Floats:
        halves = (
            each.probabilities((*self.outer_edges(cells), 0.5))
            for each in (alternative, alternative.reflected())
        )
        return np.asarray(np.add(*halves)[:-1])

    def mean_z(self, cells: ReportMap) -> Floats:
        return np.zeros(cells.n_cells)

    def own_intervals(self, cells: ReportMap) -> tuple[Floats, Floats]:
        return Encoding.own_intervals(self, cells)

    def own_pvalues(self, content: Content, cells: ReportMap) -> Floats:
        return self.own_pvalues_by_marks(content, cells)

    def sign_marks(self, content: Content, cells: ReportMap) -> Ints:
        if content.signs is not None:
            return super().sign_marks(content, cells)
        return np.where(content.gaps, ord("?"), ord("0")).astype(np.uint8)


class WithheldMirrored(Withheld, Mirrored):
    pass


class WithheldOneSided(WithheldMirrored):
    """One direction. Its full results are read as one-sided p-values, just as if the sites had sent those.

    There a result without a sign has a p-value of 1, and any cell may hold such a one.
    """

    description = "a one-sided test, from each site's two-sided p-value and sign"

    worst_sign = 0

    def one_sided(self, results: InFull, side: Side) -> Floats:
        return np.where((results.signs == 0) & ~results.gaps, 1.0, super().one_sided(results, side))

    def view(self, results: InFull, side: Side) -> SideView:
        return SideView(self.one_sided(results, side))


class WithheldDiscrete(Withheld, Discrete):
    pass


class WithheldByErrors(ByErrors, WithheldMirrored):
    pass


class WithheldBySizes(BySizes, WithheldMirrored):
    pass
