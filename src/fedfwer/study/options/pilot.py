"""Pilot data, from which the plug-in rule estimates the alternative."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass


class Counts(list[int]):
    """Counts from `count_cells`, which remember the direction that they were made under."""

    def __init__(self, counts: Sequence[int] = (), direction: str | None = None) -> None:
        super().__init__(counts)
        self.direction = direction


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
    direction
        That the counts were made under this direction, by `count_cells`. Give it for counts that arrive as
        plain numbers, in a study with a direction.
    """

    counts: Mapping[str, Sequence[int]] | Sequence[Sequence[int]]
    _: KW_ONLY
    cells_from_pilot: bool = False
    failure_probability: float | None = None
    direction: str | None = None
