"""Adding up the sites' scores as their reports arrive, in any order, without keeping the reports."""

import math
from typing import cast

import numpy as np

from fedfwer.calibrated.laws import real_scores, uses_logarithms
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.arrays import Bools, Floats, Ints

_BLOCK = 2**16
_PACKED_CODES = 2**13
_COARSE, _FINE = 1.5 * 2.0**32, 1.5 * 2.0**-10


class Tally:
    """Running sums for `size` hypotheses.

    A gap scores as the least significant cell, or adds nothing when gaps are `available`. Then `patterns`
    counts each hypothesis's gaps among the sites of each map, as the digits of one or more integers.
    """

    def __init__(self, settings: Settings, size: int) -> None:
        self.settings = settings
        self.gaps: Ints | None = None
        self.vetoed: Bools | None = None
        """Where a z score is at its floor, for a gap or a p-value of 1."""
        self.patterns: dict[int, Ints] = {}
        self._whole = np.zeros(size, np.int64)
        self._real: tuple[Floats, Floats] | None = None
        self._waiting: list[tuple[Ints, Ints]] = []
        self._map_of = {site: index for index, each in enumerate(settings.maps) for site in each.sites}
        self._digits: list[tuple[int, int, int]] = []
        word, place = 0, 1
        for each in settings.maps:
            base = len(each.sites) + 1
            word, place = (word, place) if place * base < 2**62 else (word + 1, 1)
            self._digits.append((word, place, base))
            place *= base

    def add(self, site: str, released: Ints | Floats, n_gaps: int) -> None:
        """Count one site's cells, or its coded p-values if its report is full."""
        index = self._map_of[site]
        site_map = self.settings.maps[index]
        available = self.settings.missing == "available"
        if n_gaps:
            gaps = np.isnan(released) if site_map.report == "full" else released == 0
            self.gaps = np.zeros(len(gaps), np.int16) if self.gaps is None else self.gaps
            self.gaps += gaps
            if available:
                word, place, _ = self._digits[index]
                self.patterns.setdefault(word, np.zeros(len(gaps), np.int64))[gaps] += place
        if site_map.weight is None:
            self._add_cells(site_map, released, available)
        else:
            scores = real_scores(self.settings, site_map.weight, np.asarray(released, dtype=float))
            if not uses_logarithms(self.settings):
                at_floor = released == 1 if available else ~(released < 1)
                self.vetoed = at_floor if self.vetoed is None else self.vetoed | at_floor
            self._add_real(np.where(gaps, 0.0, scores) if n_gaps and available else scores)

    def _add_cells(self, site_map: SiteMap, released: Ints | Floats, available: bool) -> None:
        is_full = site_map.report == "full"
        cells = site_map.scored.cells(np.asarray(released, dtype=float)) if is_full else np.asarray(released)
        table = np.array([0 if available else site_map.scores[-1], *site_map.scores], dtype=np.int64)
        if len(table) * math.prod(len(other) for _, other in self._waiting) > _PACKED_CODES:
            self._flush()
        self._waiting.append((cast("Ints", cells), table))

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
        """Split scores over two fixed grids, on which sums are exact and so do not depend on the order."""
        if self._real is None:
            self._real = np.zeros(len(scores)), np.zeros(len(scores))
        coarse, fine = self._real
        rounded = (scores + _COARSE) - _COARSE
        coarse += rounded
        fine += ((scores - rounded) + _FINE) - _FINE

    def sums(self) -> tuple[Ints, Floats | None]:
        """The integer sums, and the real ones if any site has them."""
        self._flush()
        return self._whole, None if self._real is None else self._real[0] + self._real[1]

    def by_pattern(self) -> tuple[list[list[int]], Ints]:
        """For each pattern of gaps, how many sites of each map reported; and each hypothesis's pattern."""
        words = sorted(self.patterns)
        if len(words) == 1:
            codes, which = np.unique(self.patterns[words[0]], return_inverse=True)
        else:
            stacked = np.column_stack([self.patterns[word] for word in words])
            codes, which = np.unique(stacked, axis=0, return_inverse=True)
        found = [dict(zip(words, row, strict=True)) for row in codes.reshape(-1, len(words)).tolist()]
        reporting = [
            [base - 1 - row.get(word, 0) // place % base for word, place, base in self._digits]
            for row in found
        ]
        return reporting, which.ravel()
