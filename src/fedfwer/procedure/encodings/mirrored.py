"""`--direction either`: a site sends its signed z, or the cell of it among cells that are mirrored about 0.

The null z of a site is symmetric, so the one-sided p-values for `greater` and for `less` are each uniform. Each side
is tested as any one-sided study is, and twice the smaller p-value is valid by the union bound. The second side reads
the same cells backwards.

A z of 0 lies on the edge between the two middle cells. It stands for a z that is near 0 and whose sign was lost, so
a fair coin gives it back a sign with the right law. That is exact if every such z came from the middle cells; a site
warns when one did not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

import numpy as np

from fedfwer.procedure.encodings.base import SYMMETRIC_NULL, Encoding, End, Side, SideView, agreement, ends_of
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.maps import ReportMap, cell_type
from fedfwer.study.pvalues import PValues, halved, z_of
from fedfwer.study.report import InCells, InFull
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.numbers import float_above


class Mirrored(Encoding):
    has_direction = True
    is_mirrored = True
    description = "a two-sided test of one common direction, from each site's signed z"
    assumptions: ClassVar[tuple[str, ...]] = (SYMMETRIC_NULL,)

    def sends_signs(self, *, is_full: bool) -> bool:
        return is_full

    def in_full(self, evidence: PValues) -> InFull:
        """Return the signed results. A p-value of 1 or an effect of 0 is z = 0, and a missing effect is a gap."""
        assert evidence.signs is not None
        pvalues, unsigned = evidence.values, evidence.unsigned_rows()
        if len(unsigned):
            pvalues = pvalues.copy()
            pvalues[unsigned] = np.where(evidence.take(unsigned).lacks_effect(), np.nan, 1.0)
        return InFull(pvalues, np.where(pvalues < 1, evidence.signs, 0))

    def in_cells(self, results: InFull, cells: ReportMap, coins: Callable[[], Bools]) -> InCells:
        """Return the cell of each signed z. Only its size is compared with the edges, so both signs are cut alike."""
        n_cells, signs = cells.n_cells, agreement(results.signs, "greater")
        if_positive: Ints = self.cells_by_size(results, cells).astype(cell_type(n_cells), copy=False)
        is_negative = ((signs < 0) | ((signs == 0) & coins())) & (if_positive > 0)
        to_mirror_image = n_cells - if_positive - if_positive + 1
        return InCells(if_positive + is_negative * to_mirror_image, n_cells)

    def cells_by_size(self, results: InFull, cells: ReportMap) -> Ints:
        """Return the cell that each z would have if it were positive, or 0 for a gap."""
        return ReportMap(cells.kind, tuple(2 * edge for edge in self.outer_edges(cells))).cells(
            results.pvalues
        )

    def outer_edges(self, cells: ReportMap) -> tuple[float, ...]:
        """Return the edges that cut a positive z, as one-sided p-values."""
        return cells.edges[: (cells.n_cells - 1) // 2]

    def one_sided(self, results: InFull, side: Side) -> Floats:
        return _one_sided(results.pvalues, agreement(results.signs, side))

    def view(self, results: InFull, side: Side) -> SideView:
        return _SignedView(results.pvalues, agreement(results.signs, side))

    def view_of_cells(self, cells: ReportMap, end: End) -> SideView:
        opposite: dict[End, End] = {"best": "worst", "middle": "middle", "worst": "best"}
        return _MirroredEnds(ends_of(cells, end), ends_of(cells, opposite[end])[::-1])

    def by_code(self, side: Side, *, gap: float, by_cell: Ints | Floats, at_one: float) -> Ints | Floats:
        return np.array([gap, *(by_cell[::-1] if side == "less" else by_cell)])

    def law_for(self, alternative: Alternative, side: Side) -> Alternative:
        return alternative if side == self.sides[0] else alternative.reflected()

    def own_intervals(self, cells: ReportMap) -> tuple[Floats, Floats]:
        lows, highs = ends_of(cells, "best"), cells.upper_edges
        largest = (min(2 * min(pair), Fraction(1)) for pair in zip(highs, highs[::-1], strict=True))
        return 2 * np.minimum(lows, lows[::-1]), np.array([float_above(each) for each in largest])


def _one_sided(two_sided: Floats, agrees: Ints) -> Floats:
    return np.where(agrees > 0, halved(two_sided), 1 - np.maximum(two_sided, 0) / 2)


@dataclass(frozen=True, eq=False)
class _SignedView(SideView):
    """Here `values` are two-sided. Going through one-sided p-values would lose a z that is far on the other side."""

    agrees: Ints

    def pvalues(self) -> Floats:
        return SideView(_one_sided(self.values, self.agrees)).pvalues()

    def z(self) -> Floats:
        z: Floats = self.agrees * z_of(halved(self.values))
        z[np.isnan(self.values)] = SideView(np.ones(1)).z()
        return z

    def is_clipped(self) -> Bools:
        return np.zeros(len(self.values), np.bool_)


@dataclass(frozen=True, eq=False)
class _MirroredEnds(SideView):
    """The ends of cells. `complements` has 1 minus each, with the digits that a value near 1 has lost."""

    complements: Floats

    def z(self) -> Floats:
        return np.where(self.values <= 0.5, z_of(self.values), -z_of(self.complements))
