"""Pilot data, from which the plug-in rule estimates the alternative."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass


@dataclass(frozen=True)
class Pilot:
    """Cell counts of pilot p-values, to pass as `alternative`.

    The pilot p-values must come from false hypotheses, and be independent of each other and of the tested
    data. The model-aware rule then runs at a level lowered to pay for the estimation error (the plug-in
    proposition of Dubey and Huo, 2026), or says how large a pilot it needs.

    Parameters
    ----------
    counts
        For each site, by name or in order, the number of pilot p-values in each cell; see `count_cells`.
    cells_from_pilot
        Whether the edges were chosen after looking at this pilot. That needs a wider bound.
    failure_probability
        The paper's zeta: the chance that the error bound fails, which is paid out of alpha. By default it
        is the one that leaves the most level.
    """

    counts: Mapping[str, Sequence[int]] | Sequence[Sequence[int]]
    _: KW_ONLY
    cells_from_pilot: bool = False
    failure_probability: float | None = None
