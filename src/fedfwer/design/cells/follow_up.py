"""Cells for the first of two rounds, which make the shortlist short.

A hypothesis is shortlisted when the best ends of its cells could reject. Narrow cells keep those ends near the truth,
but the outermost cell has none, so its edge must lie far out. The edges are therefore spread from the middle to a z
of 3 to 6, much further than those for one round. The search tries a grid of such spreads, shared by all sites.
"""

from itertools import product

import numpy as np

from fedfwer.forecast.shortlist import chance_shortlisted
from fedfwer.procedure.rules import OneRound
from fedfwer.study.options.alternatives import normal_cdf
from fedfwer.study.options.maps import ReportMap

_OUTERMOST = np.arange(1.0, 6.6, 0.25).tolist()
_INNERMOST = (-1.5, -0.75, 0.0, 0.5, 1.0)
_BENDS = (0.7, 0.85, 1.0, 1.2, 1.5)


def first_round_cells(full: OneRound, n_cells: int) -> ReportMap:
    """Return the cells that shortlist the fewest true hypotheses, given the study on the full data."""
    is_mirrored = full.encoding.is_mirrored

    def cells(outermost: float, innermost: float, bend: float) -> ReportMap:
        n_edges = n_cells // 2 if is_mirrored else n_cells - 1
        steps = np.linspace(0, 1, n_edges) ** bend if n_edges > 1 else np.array([float(not is_mirrored)])
        edges = normal_cdf(-innermost - (outermost - innermost) * steps[::-1])
        return (
            ReportMap.mirrored(edges)
            if is_mirrored
            else ReportMap.at(float(f"{each:.10g}") for each in edges)
        )

    def chance(spread: tuple[float, float, float]) -> float:
        return chance_shortlisted(full, [cells(*spread)] * len(full.sites))

    best = (4.0, 0.0, 1.0)
    for _ in range(2):
        best = min(((each, *best[1:]) for each in _OUTERMOST if each > best[1]), key=chance)
        inner = [each for each in _INNERMOST if each < best[0]]
        best = min(
            ((best[0], *each) for each in product([0.0] if is_mirrored else inner, _BENDS)), key=chance
        )
    return cells(*best)
