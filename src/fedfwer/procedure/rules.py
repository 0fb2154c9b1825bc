"""The kinds of procedure, and their sums of scores. `compile` makes one, and the rules see only these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.laws import NullLaw, Reporting
from fedfwer.calibrated.null import Null, Scored, ScoreTable, null_of
from fedfwer.procedure.corrections import Correction
from fedfwer.procedure.corrections.confirmatory import Confirmatory, usual_share
from fedfwer.procedure.encodings.base import Encoding, End, Side
from fedfwer.procedure.statistics.base import Formula, Statistic
from fedfwer.procedure.terms import Terms
from fedfwer.study.options.maps import FULL, ReportMap
from fedfwer.study.settings import Masks, PlugIn, Policy
from fedfwer.support.arrays import Floats
from fedfwer.support.numbers import exact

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


@dataclass(frozen=True, eq=False, kw_only=True)
class _Procedure:
    """What all procedures have. `released` has the map that each site applies, in the sites' order."""

    alpha: float
    """What a hypothesis's adjusted p-value is compared with."""
    n_hypotheses: int
    has_threshold: bool
    """Whether `alpha` is a significance threshold, at which each hypothesis is tested as if it were the only one."""
    encoding: Encoding
    released: Mapping[str, ReportMap]
    sums: tuple[Sum, ...]
    leaves_gaps_out: bool
    """Whether a hypothesis is tested on the sites that reported it. If not, a gap has the lowest score."""
    checks_filters: bool
    """Whether that was only a default, so that a table that looks filtered by its results is refused."""
    genomic_control: bool
    replicability: bool
    sample_sizes: Mapping[str, float]
    """By site, if the protocol has them."""
    measure: str | None
    """The kind of ratio whose logarithms the effects are, if the study says so."""
    margins: Floats | None
    """Each hypothesis's null value on the scale of the effects, unless all are 0."""

    @property
    def sites(self) -> list[str]:
        return list(self.released)

    @property
    def n_corrected(self) -> int:
        """The size of the family that the correction sees."""
        return 1 if self.has_threshold else self.n_hypotheses

    @property
    def level(self) -> Fraction:
        """The level at which a hypothesis is rejected whatever the others show: alpha/K, or the threshold.

        Where each has a level of its own, this is the usual one, and serves designs and forecasts only.
        """
        return exact(self.alpha) * usual_share(getattr(self, "correction", None), self.n_corrected)

    @property
    def statistic(self) -> Statistic:
        return self.sums[0].statistic

    @property
    def has_parts(self) -> bool:
        return bool(self.sums[0].part)

    @property
    def tests(self) -> list[tuple[Sum, Side]]:
        """Each sum for each side. A hypothesis's p-value is the least of theirs, each over its share."""
        return [(each, side) for each in self.sums for side in self.encoding.sides]

    def no_gaps(self, size: int) -> Gaps:
        """Return an empty record of the gaps of so many hypotheses."""
        return Gaps([group.sites for group in self.sums[0].groups], size, are_left_out=self.leaves_gaps_out)

    def sees_full_results(self, site: str) -> bool:
        """Return whether any of this site's results can reach the centre in full."""
        return self.released[site].is_full

    @property
    def information_disclosed(self) -> float | None:
        """The share of a site's signed z that its first report keeps, where that is largest; None without signs."""
        if not self.encoding.has_direction:
            return None
        if self.margins is not None and self.margins.any() and self.encoding.withholds_signs:
            return 1.0  # The distance from a margin to one side gives the effect's own sign away.
        return max(map(self.encoding.information, set(self.released.values())))

    def can_replicate(self) -> bool:
        """Return whether some site can report a p-value so small that min_sites_with_effect passes 0."""
        needed = exact(self.alpha) / self.n_corrected / len(self.released)
        needed /= 2 if self.encoding.has_mirrored_cells else 1
        return any(
            self.sees_full_results(s) or each.upper_edges[0] <= needed for s, each in self.released.items()
        )


class PatternWork(NamedTuple):
    """How the null tails are found when the gaps have many patterns.

    Up to `most_exact` patterns every p-value is exact, and beyond that those far from rejection are upper bounds. If
    `convolves_each`, each exact pattern is convolved by itself, and otherwise patterns share the laws of their halves.
    """

    most_exact: int
    convolves_each: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class OneRound(_Procedure):
    """The null-calibrated rule: a p-value for each hypothesis, and then a correction."""

    correction: Correction
    pattern_work: PatternWork

    @property
    def on_full_data(self) -> Self:
        return self

    @property
    def is_one_pvalue(self) -> bool:
        """Whether there is nothing to combine, so that the one full report's p-values stand as they are."""
        is_one_full = list(self.released.values()) == [FULL]
        return is_one_full and not self.correction.on_evalues and not self.encoding.sends_signs(is_full=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Masked(OneRound):
    """The rule of full reports, of which the centre gets only the totals of each site's `terms`."""

    masks: Masks
    terms: Terms
    min_sites: int
    """The fewest sites that any total rests on."""

    @property
    def information_disclosed(self) -> float | None:
        """The heaviest site's share of the total weight."""
        if not self.encoding.has_direction:
            return None
        squares = [error**-2 for error in self.masks.errors] or list(self.sample_sizes.values())
        return max(squares) / sum(squares) if squares else 1 / len(self.released)


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoRounds(_Procedure):
    """Cells first, and then the full results of at most `longest_list` hypotheses.

    The decisions are those of `on_full_data`, which is the same study with full reports.
    """

    on_full_data: OneRound
    longest_list: int
    most_requests: int
    """How many different requests a site answers. Together they have at most `longest_list` hypotheses."""
    always: tuple[int, ...]
    """The places, from 0, of the hypotheses that are on every list."""

    @property
    def correction(self) -> Correction:
        return self.on_full_data.correction

    def sees_full_results(self, site: str) -> bool:
        return True


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelAware(_Procedure):
    """A solved policy, which is valid under the stated alternative. Without a `seed` it draws nothing."""

    policy: Policy
    seed: int | None
    plug_in: PlugIn | None

    @property
    def on_full_data(self) -> Self:
        return self


Procedure: TypeAlias = OneRound | TwoRounds | ModelAware


def confirmatory_of(procedure: Procedure) -> Confirmatory | None:
    """Return the procedure's correction, if that gives each hypothesis a share of its own."""
    return (
        None
        if isinstance(procedure, ModelAware) or not isinstance(procedure.correction, Confirmatory)
        else procedure.correction
    )
