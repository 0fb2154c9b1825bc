"""The weighted tests: a site sends its signed z, whatever the direction, and with it the weight of each row.

A first report has the cell of z, and the *class* of the weight: its logarithm to the base root 2, rounded down. A full
or second report has the effect, its standard error, the size and the frequency.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from fedfwer.procedure.encodings.base import End, agreement, only_reported
from fedfwer.procedure.encodings.mirrored import Mirrored
from fedfwer.study.options.maps import ReportMap, cell_type
from fedfwer.study.options.weights import LARGEST_CLASS, is_in_scale
from fedfwer.study.pvalues import PValues, halved, z_of
from fedfwer.study.report import Content, Estimates, InCells, InFull
from fedfwer.support.arrays import Bools, Floats, Ints, blocks

_PLACES = 9
"""An edge's z is rounded to so many decimal places, so that every program cuts at the very same number."""
CLASS_WIDTH = math.sqrt(2)
_LEAST_WEIGHTS = 2.0 ** (np.arange(-LARGEST_CLASS, LARGEST_CLASS + 1) / 2)


def least_weights(content: InCells) -> Floats:
    """Return the least weight that each class allows, or 0 for a gap. The largest is `CLASS_WIDTH` times that."""
    assert content.classes is not None
    return np.asarray(_LEAST_WEIGHTS.take(content.classes + LARGEST_CLASS) * (content.cells > 0))


class WithWeights(Mirrored, ABC):
    assumptions = ()

    @property
    def needs_uniform_null(self) -> bool:
        return False

    @abstractmethod
    def z(self, results: InFull) -> Floats:
        """Return each signed z, with NaN for a gap."""

    @abstractmethod
    def squared_weights(self, results: InFull) -> Floats:
        """Return the square of each weight. That of a gap means nothing."""

    def z_of_cells(self, cells: ReportMap, end: End) -> Floats:
        """Return the z at one end of each cell, from the most positive. The first cell's best end is infinite."""
        with np.errstate(divide="ignore"):
            return self.view_of_cells(cells, end).z()

    def terms(self, results: InFull) -> tuple[Floats, Floats]:
        """Return each z and its squared weight, which are both 0 for a gap."""
        z, squares, gaps = self.z(results), self.squared_weights(results), results.gaps
        return (np.where(gaps, 0.0, z), np.where(gaps, 0.0, squares)) if gaps.any() else (z, squares)

    def with_estimates(self, evidence: PValues) -> InFull:
        results = super().with_estimates(evidence)
        return replace(results, frequencies=only_reported(evidence.frequencies, results))

    def full_report(self, evidence: PValues) -> InFull:
        return self.with_estimates(evidence)

    def in_cells(self, results: InFull, cells: ReportMap, coins: Callable[[], Bools]) -> InCells:
        content = super().in_cells(results, cells, coins)
        classes = np.empty(len(content.cells), np.int16)
        for rows in blocks(len(classes)):
            # The exponent of a float is its logarithm to the base 2, rounded down, plus 1.
            exponents = np.frexp(self.squared_weights(results.take(rows)))[1]
            classes[rows] = (exponents - 1) * (content.cells[rows] > 0)
        return replace(content, classes=classes)

    def all_gaps(self, cells: ReportMap, size: int) -> Content:
        if not cells.is_full:
            return InCells(
                np.zeros(size, cell_type(cells.n_cells)), cells.n_cells, None, np.zeros(size, np.int16)
            )
        gaps = np.broadcast_to(np.nan, size)
        return self.in_full(
            PValues(gaps, signs=np.zeros(size, np.int8), effects=gaps, errors=gaps, sizes=gaps)
        )

    def misfit(self, content: Content, *, is_second: bool) -> str | None:
        if isinstance(content, InCells):
            return None if list(content.extras) == ["classes"] else "other values than cells and classes"
        return self._misfit_in_full(content)

    @abstractmethod
    def _misfit_in_full(self, results: InFull) -> str | None: ...

    def own_pvalues(self, content: Content, cells: ReportMap) -> Floats:
        return self.own_pvalues_by_marks(content, cells)


class ByErrors(WithWeights):
    """Inverse variance: z is the effect over its standard error, and the weight is 1 over that error."""

    weighted_by = "errors"
    description = "each site's z is its effect over its standard error, and its weight is 1 over that error"

    def z(self, results: InFull) -> Floats:
        effects, margins = cast("Floats", results.effects), cast("Estimates", results).margins
        return (effects if margins is None else effects - margins) / cast("Floats", results.standard_errors)

    def squared_weights(self, results: InFull) -> Floats:
        return 1 / np.square(cast("Floats", results.standard_errors))

    def in_full(self, evidence: PValues) -> InFull:
        """Return the estimates. The evidence's p-values were computed from them, so a report may share that array."""
        return Estimates(
            evidence.values, evidence.signs, evidence.effects, evidence.errors, margins=evidence.margins
        )

    def cuts(self, cells: ReportMap) -> Floats:
        """Return the decreasing sizes of z at which the cells meet."""
        return z_of(np.array(self.outer_edges(cells))).round(_PLACES)

    def cells_by_size(self, results: InFull, cells: ReportMap) -> Ints:
        """Compare z itself with the edges, which needs no special function. One on an edge is in the outer cell."""
        edges = self.cuts(cells)
        found = np.empty(len(results.pvalues), cell_type(cells.n_cells))
        for rows in blocks(len(found)):
            size, block = np.abs(self.z(results.take(rows))), found[rows]
            block[:] = ~np.isnan(size)
            for edge in edges:
                block += (size < edge).view(np.uint8)
        return found

    def own_intervals(self, cells: ReportMap) -> tuple[Floats, Floats]:
        """Allow for the rounding of the edges' z, which moves a p-value by less than this factor."""
        least, largest = super().own_intervals(cells)
        return least, np.minimum(largest * (1 + 1e-7), 1.0)

    def _misfit_in_full(self, results: InFull) -> str | None:
        return None if isinstance(results, Estimates) else "p-values"


class BySizes(WithWeights):
    """Sample size: z comes from the p-value and the sign, and the weight is the root of the row's size."""

    weighted_by = "sizes"
    description = (
        "each site's z comes from its p-value and sign, and its weight is the root of its sample size"
    )

    @property
    def needs_uniform_null(self) -> bool:
        return True

    def z(self, results: InFull) -> Floats:
        return agreement(results.signs, "greater") * z_of(halved(results.pvalues))

    def squared_weights(self, results: InFull) -> Floats:
        assert results.sizes is not None
        return results.sizes

    def in_full(self, evidence: PValues) -> InFull:
        return replace(super().in_full(evidence), sizes=evidence.sizes)

    def _misfit_in_full(self, results: InFull) -> str | None:
        if isinstance(results, Estimates) or results.signs is None:
            return "no p-values with signs"
        has_sizes = results.sizes is not None and (is_in_scale(results.sizes) | results.gaps).all()
        return None if has_sizes else "p-values without a size"
