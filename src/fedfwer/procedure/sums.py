"""A sum of the sites' scores. A study has one, or under `--signal any` one for each part."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from fedfwer.calibrated.laws import NullLaw, Reporting
from fedfwer.calibrated.null import Null, Scored, ScoreTable, null_of
from fedfwer.procedure.encodings.base import Encoding, End
from fedfwer.procedure.statistics.base import Formula, Statistic
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats

OUTWARDS: dict[End, float] = {"best": 1e-9, "middle": 0.0, "worst": -1e-9}
"""The score at a cell's end is moved by this, which is far more than the round-off of anything that follows."""


class Weighted(NamedTuple):
    """Sites whose full results a formula scores, with one weight."""

    sites: tuple[str, ...]
    formula: Formula
    weight: float

    def at_ends(self, encoding: Encoding, cells: ReportMap, end: End) -> Floats:
        """Return the score at one end of each cell. The best and the worst enclose that of any result in it."""
        with np.errstate(divide="ignore"):
            return self.formula.scores(encoding.view_of_cells(cells, end), self.weight) + OUTWARDS[end]


Group: TypeAlias = ScoreTable | Weighted


@dataclass(frozen=True, eq=False)
class Sum:
    """Each side tests this sum at this `share` of the level. Whole scores are multiples of `unit`.

    `part` is its name, if the study has several. The cutoffs are as the protocol stores them: they describe the
    test and serve forecasts, and no decision uses them.
    """

    statistic: Statistic
    groups: tuple[Group, ...]
    unit: float
    n_hypotheses: int
    share: Fraction = Fraction(1)
    part: str = ""
    cutoff: int | None = None
    real_cutoff: float | None = None

    @cached_property
    def by_site(self) -> dict[str, Group]:
        return {site: group for group in self.groups for site in group.sites}

    @cached_property
    def tables(self) -> tuple[ScoreTable, ...]:
        return tuple(group for group in self.groups if isinstance(group, ScoreTable))

    @cached_property
    def weighted(self) -> tuple[Weighted, ...]:
        return tuple(group for group in self.groups if isinstance(group, Weighted))

    @property
    def scored(self) -> tuple[Scored, ...]:
        return tuple(table.scored() for table in self.tables)

    @property
    def null(self) -> Null:
        """The null distribution of the whole scores, when every site reports."""
        return null_of(self.scored)

    @property
    def top(self) -> int:
        """The whole sum when every site is in its first cell."""
        return sum(table.scores[0] * len(table.sites) for table in self.tables)

    @cached_property
    def law(self) -> NullLaw:
        """The null law when every site reports."""
        return self.law_of([len(group.sites) for group in self.groups])

    def law_of(self, pattern: Sequence[int]) -> NullLaw:
        """Return the null law when `pattern[i]` of the sites of `groups[i]` report."""
        scored, weights = [], []
        for group, count in zip(self.groups, pattern, strict=True):
            if isinstance(group, Weighted):
                weights += [group.weight] * count
            elif count:
                scored.append(group.scored(count))
        return self.statistic.law(Reporting(tuple(scored), self.unit, tuple(weights), self.n_hypotheses))
