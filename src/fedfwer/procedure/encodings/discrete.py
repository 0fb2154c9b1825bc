"""`--discrete`: a site sends each two-sided p-value, or its cell, with the sign of the effect.

A side tests the two-sided p-value where the sign is its own, and 1 where the sign is wrong or absent. That is never
below the two-sided p-value, so it is valid whenever that is, whatever the signs do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedfwer.procedure.encodings.base import Encoding, Side, agreement
from fedfwer.study.options.alternatives import Alternative, Cells, Continuous
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import PValues
from fedfwer.study.report import Content, InCells, InFull
from fedfwer.support.arrays import Floats, Ints


class Discrete(Encoding):
    has_direction = True
    is_discrete = True
    description = "sites send each effect's sign too, and their tests may be discrete"

    def sends_signs(self, *, is_full: bool) -> bool:
        return True

    def in_full(self, evidence: PValues) -> InFull:
        assert evidence.signs is not None
        return InFull(evidence.values, np.where(np.isnan(evidence.values), 0, evidence.signs))

    def one_sided(self, results: InFull, side: Side) -> Floats:
        return np.where((agreement(results.signs, side) > 0) | results.gaps, results.pvalues, 1.0)

    def codes(self, content: InCells, side: Side) -> Ints:
        """Return each cell, or the code after the last cell's where the sign is not the side's own."""
        is_kept = (agreement(content.signs, side) > 0) | content.gaps
        return np.where(is_kept, content.cells, np.uint16(content.n_cells + 1))

    def by_code(self, side: Side, *, gap: float, by_cell: Ints | Floats, at_one: float) -> Ints | Floats:
        return np.array([gap, *by_cell, at_one])

    def law_for(self, alternative: Alternative, side: Side) -> Alternative:
        has_effect = side == self.sides[0]
        if isinstance(alternative, Continuous):
            return _RightSigned(alternative if has_effect else alternative.reflected())
        assert isinstance(alternative, Cells)
        return alternative if has_effect else Cells((*(0.0 for _ in alternative.masses[1:]), 1.0))

    def own_pvalues(self, content: Content, cells: ReportMap) -> Floats:
        return self.own_pvalues_by_marks(content, cells)


@dataclass(frozen=True)
class _RightSigned(Continuous):
    """The law of the two-sided p-value where the sign is right, and otherwise 1, given the one-sided one's."""

    base: Continuous

    @property
    def label(self) -> str:
        return self.base.label

    def cdf(self, p: Floats) -> Floats:
        return self.base.cdf(p / 2)

    def sf(self, p: Floats) -> Floats:
        return self.base.sf(p / 2)

    def quantile(self, probability: Floats) -> Floats:
        return np.minimum(2 * self.base.quantile(probability), 1.0)

    def log_density(self, p: Floats) -> Floats:
        return self.base.log_density(p / 2) - math.log(2)

    @classmethod
    def in_rows(cls, laws: Sequence[Continuous]) -> Continuous | None:
        bases = [each.base for each in laws if isinstance(each, _RightSigned)]
        joined = bases[0].in_rows(bases) if len(bases) == len(laws) else None
        return None if joined is None else _RightSigned(joined)
