"""Adding up the sites' scores as their reports arrive, in any order, without keeping the reports."""

import math
from typing import cast

import numpy as np

from fedfwer.calibrated.laws import NEARLY_ONE, on_two_grids, real_scores, uses_logarithms
from fedfwer.calibrated.sides import agreement, one_sided
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.arrays import Bools, Floats, Ints

_BLOCK = 2**17
_PACKED_CODES = 2**13


class Tally:
    """One running sum for each of `size` hypotheses. `side` is the direction to read from signed reports.

    A gap scores as the least significant cell, or adds nothing when gaps are `available`.
    """

    def __init__(self, settings: Settings, size: int, side: str | None = None) -> None:
        self.settings, self.side = settings, side
        self.vetoed: Bools | None = None
        """Where a z score is at its floor, for a gap or a p-value at or near 1."""
        self._whole = np.zeros(size, np.int64)
        self._real: tuple[Floats, Floats] | None = None
        self._waiting: list[tuple[Ints, Ints]] = []
        self._map_of = {site: each for each in settings.maps for site in each.sites}
        self._is_available = settings.missing == "available"

    def add(self, site: str, released: Ints | Floats, signs: Ints | None = None) -> None:
        """Count one site's cells, or its coded p-values if its report is full."""
        site_map = self._map_of[site]
        if site_map.weight is None:
            self._add_cells(site_map, released, signs)
            return
        pvalues = np.asarray(released, dtype=float)
        scores, gaps = (
            real_scores(self.settings, site_map.weight, pvalues, signs, self.side),
            np.isnan(pvalues),
        )
        if not uses_logarithms(self.settings):
            at_floor = gaps & (not self._is_available)
            if not self.settings.is_mirrored:
                tested = pvalues if signs is None else one_sided(self.settings, pvalues, signs, self.side)
                at_floor |= tested >= 1 - NEARLY_ONE
            self.vetoed = at_floor if self.vetoed is None else self.vetoed | at_floor
        self._add_real(np.where(gaps, 0.0, scores) if self._is_available else scores)

    def _add_cells(self, site_map: SiteMap, released: Ints | Floats, signs: Ints | None) -> None:
        cells, scores = cast("Ints", released), site_map.scores
        if site_map.report == "full":
            pvalues = np.asarray(released, dtype=float)
            cells = site_map.scored.cells(
                pvalues if signs is None else one_sided(self.settings, pvalues, signs, self.side)
            )
        elif signs is not None:
            cells = np.where((agreement(signs, self.side) > 0) | (cells == 0), cells, len(scores))
        elif self.side == "less":
            scores = scores[::-1]
        table = np.array([0 if self._is_available else site_map.scores[-1], *scores], dtype=np.int64)
        if len(table) * math.prod(len(other) for _, other in self._waiting) > _PACKED_CODES:
            self._flush()
        self._waiting.append((cells, table))

    def _flush(self) -> None:
        """Pack the waiting sites' cells into one code, so that one look-up serves them all."""
        if not self._waiting:
            return
        joint = np.zeros(1, np.int64)
        for _, table in self._waiting:
            joint = np.add.outer(joint, table).ravel()
        for start in range(0, len(self._whole), _BLOCK):
            rows = slice(start, start + _BLOCK)
            codes = self._waiting[0][0][rows].astype(np.uint16)
            for cells, table in self._waiting[1:]:
                codes *= len(table)
                codes += cells[rows]
            self._whole[rows] += joint.take(codes, mode="wrap")
        self._waiting.clear()

    def _add_real(self, scores: Floats) -> None:
        if self._real is None:
            self._real = np.zeros(len(scores)), np.zeros(len(scores))
        for total, part in zip(self._real, on_two_grids(scores, 2.0**20), strict=True):
            total += part

    def sums(self) -> tuple[Ints, Floats | None]:
        """The integer sums, and the real ones if any site has them."""
        self._flush()
        return self._whole, None if self._real is None else self._real[0] + self._real[1]

    def statistic(self) -> Floats:
        whole, real = self.sums()
        return whole * self.settings.unit + (0.0 if real is None else real)
