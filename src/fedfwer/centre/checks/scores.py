"""A report as the checks read it: a rough z for each hypothesis, whatever the encoding."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from fedfwer.procedure.encodings.base import Encoding, mean_z
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.report import Content, InCells
from fedfwer.support.arrays import Floats, Ints

CLIP = 2.5
"""Correlations are those of z scores that are clipped here, so that a few strong effects do not make them."""
_NORMAL = NormalDist()
_FINE = ReportMap.mirrored(_NORMAL.cdf(-0.135 * step) for step in range(1, 25))
"""The cells into which the checks sort a full report."""


@dataclass(frozen=True, eq=False)
class Scores:
    """Some rows of a report, each in one of `cells` or 0 for a gap.

    If the cells are `folded`, they are those of a one-sided p-value, and so show the sign by themselves.
    """

    cells: ReportMap
    codes: Ints
    signs: Ints | None
    is_folded: bool

    @classmethod
    def of(cls, encoding: Encoding, cells: ReportMap, content: Content) -> Self:
        is_folded = encoding.has_direction and content.signs is None and not encoding.withholds_signs
        if isinstance(content, InCells):
            return cls(cells, content.cells, content.signs, is_folded)
        return cls(_FINE, _FINE.cells(content.pvalues), content.signs, is_folded)

    @property
    def has_signs(self) -> bool:
        return self.is_folded or self.signs is not None

    @property
    def counts(self) -> Ints:
        return np.bincount(self.codes.astype(np.intp), minlength=self.cells.n_cells + 1)[1:]

    @property
    def by_cell(self) -> Floats:
        """The null's mean z in each cell, or its mean |z| if the signs are sent apart."""
        return mean_z(self.cells, is_two_sided=self.signs is not None)

    def z(self, clip: float = np.inf, gap: float = np.nan) -> Floats:
        z = np.append(gap, np.clip(self.by_cell, -clip, clip)).astype(np.float32).take(self.codes)
        return z if self.signs is None else z * self.signs
