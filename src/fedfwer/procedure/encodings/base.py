"""The plain encoding, which sends p-values as they come. The others override what signs change.

A study has one or two *sides*, each a one-sided test. An encoding answers two questions. What leaves a site? And
which p-value, or interval of p-values, does that allow for a side?
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import ClassVar, Literal, assert_never

import numpy as np

from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.maps import ReportMap, cell_type
from fedfwer.study.options.weights import WeightedBy
from fedfwer.study.pvalues import PValues, z_of
from fedfwer.study.report import Content, Estimates, InCells, InFull
from fedfwer.support.arrays import Bools, Floats, Ints, looked_up
from fedfwer.support.numbers import float_above

Side = Literal["greater", "less"]
End = Literal["best", "middle", "worst"]

NEARLY_ONE = 1e-12
"""A p-value within this of 1, or a gap, gets the z of that distance. The clipped z is stochastically below z
conditioned to exceed the clip, whose density is at most 1 / (1 - this) times the normal one."""
SYMMETRIC_NULL = (
    "each two-sided p-value is exactly uniform under a symmetric null (not discrete or conservative), "
    "and all sites code their effects alike"
)


@dataclass(frozen=True, eq=False)
class SideView:
    """Coded p-values as one side tests them. A statistic reads them as p-values or as z scores; a gap is p = 1."""

    values: Floats

    def pvalues(self) -> Floats:
        return np.where(np.isnan(self.values), 1.0, self.values)

    def z(self) -> Floats:
        return z_of(np.minimum(self.pvalues(), 1 - NEARLY_ONE))

    def is_clipped(self) -> Bools:
        """Return where a reported p-value is so near 1 that its z was raised."""
        return self.values >= 1 - NEARLY_ONE


@dataclass(frozen=True)
class Encoding:
    """The encoding of a study without a direction, whose only side is called `greater`."""

    sides: tuple[Side, ...]

    has_direction: ClassVar[bool] = False
    is_mirrored: ClassVar[bool] = False
    """Whether a result stands for its signed z. An interval of p-values then has no end that is cautious."""
    withholds_signs: ClassVar[bool] = False
    """Whether a first report has only the cell of |z|."""
    is_discrete: ClassVar[bool] = False
    """Whether a sign goes beside each two-sided p-value or its cell."""
    weighted_by: ClassVar[WeightedBy | None] = None
    """What gives each row its weight, under a weighted test."""
    description: ClassVar[str] = ""
    assumptions: ClassVar[tuple[str, ...]] = ()

    @property
    def is_two_sided(self) -> bool:
        return len(self.sides) == 2

    @property
    def has_mirrored_cells(self) -> bool:
        """Whether the cells are those of the signed z, and so mirrored about 0."""
        return self.is_mirrored and not self.withholds_signs

    @property
    def direction(self) -> Literal["greater", "less", "either"] | None:
        """The option's value."""
        if not self.has_direction:
            return None
        return "either" if self.is_two_sided else self.sides[0]

    @property
    def needs_uniform_null(self) -> bool:
        """Whether a conservative or discrete p-value breaks the guarantee."""
        return SYMMETRIC_NULL in self.assumptions

    def sends_signs(self, *, is_full: bool) -> bool:
        """Return whether a full report, or else one in cells, has an array of signs."""
        return False

    # From evidence to a report.

    def as_sent(self, evidence: PValues) -> PValues:
        """Return the p-values that a report stands for, with what is known of their precision."""
        return evidence

    def in_full(self, evidence: PValues) -> InFull:
        """Return all that the test reads of this evidence."""
        return InFull(self.as_sent(evidence).values)

    def with_estimates(self, evidence: PValues) -> InFull:
        """Return the same with the effects, standard errors and sizes that the site has: a second report."""
        results = self.in_full(evidence)
        effects, errors, sizes = (
            only_reported(each, results) for each in (evidence.effects, evidence.errors, evidence.sizes)
        )
        return replace(results, effects=effects, standard_errors=errors, sizes=sizes)

    def full_report(self, evidence: PValues) -> InFull:
        """Return what a site sends in a study of full reports. It shares no array with the evidence."""
        results = self.in_full(evidence)
        return replace(results, pvalues=results.pvalues.copy())

    def in_cells(self, results: InFull, cells: ReportMap, coins: Callable[[], Bools]) -> InCells:
        """Cut full results into cells. Nothing else goes in, so the centre can check that two rounds agree."""
        return InCells(cells.cells(results.pvalues), cells.n_cells, results.signs)

    def all_gaps(self, cells: ReportMap, size: int) -> Content:
        """Return what stands in for a site that sent nothing."""
        signs = np.zeros(size, np.int8) if self.sends_signs(is_full=cells.is_full) else None
        if cells.is_full:
            return InFull(np.full(size, np.nan), signs)
        return InCells(np.zeros(size, cell_type(cells.n_cells)), cells.n_cells, signs)

    def misfit(self, content: Content, *, is_second: bool) -> str | None:
        """Return what a report has that this encoding does not send, or lacks; or None if it fits."""
        if isinstance(content, Estimates):
            return "no p-values"
        if (content.signs is not None) != self.sends_signs(is_full=isinstance(content, InFull)):
            return "no signs" if content.signs is None else "signs"
        allowed = {"signs", "effects", "standard_errors", "sizes"} if is_second else {"signs"}
        return next((name for name in content.extras if name not in allowed), None)

    # From a report to what a side tests.

    def one_sided(self, results: InFull, side: Side) -> Floats:
        """Return the coded p-values that this side tests, with NaN for a gap."""
        return results.pvalues

    def view(self, results: InFull, side: Side) -> SideView:
        return SideView(self.one_sided(results, side))

    def view_of_cells(self, cells: ReportMap, end: End) -> SideView:
        """Return one end of each cell's interval, from the most significant for a side to the least."""
        return SideView(ends_of(cells, end))

    def codes(self, content: InCells, side: Side) -> Ints:
        """Return each hypothesis's row in the table that `by_code` makes."""
        return content.cells

    def by_code(self, side: Side, *, gap: float, by_cell: Ints | Floats, at_one: float) -> Ints | Floats:
        """Return a side's table, from its values for a gap, for its cells in order, and for a p-value of 1."""
        return np.array([gap, *by_cell])

    def law_for(self, alternative: Alternative, side: Side) -> Alternative:
        """Return the law of the p-value that a side tests, when the first side has the effect."""
        return alternative

    def cell_chances(self, alternative: Alternative, side: Side, cells: ReportMap) -> Floats:
        """Return the chance of each cell in that side's order, when the first side has the effect."""
        return self.law_for(alternative, side).probabilities(cells.edges)

    def mean_z(self, cells: ReportMap) -> Floats:
        """Return the null's mean of the signed z in each cell, given any sign beside it is positive."""
        return mean_z(cells, is_two_sided=self.sends_signs(is_full=False))

    def information(self, cells: ReportMap) -> float:
        """Return the share of the variance of a site's signed z that its report in these cells keeps."""
        return 1.0 if cells.is_full else float(cells.widths @ np.square(self.mean_z(cells)))

    # From a report to the site's own test, which is two-sided in a two-sided study.

    def own_intervals(self, cells: ReportMap) -> tuple[Floats, Floats]:
        """Return the least and the largest p-value that each cell allows. The largest are rounded up."""
        return ends_of(cells, "best"), np.array([float_above(edge) for edge in cells.upper_edges])

    def largest_pvalues(self, content: Content, cells: ReportMap) -> Floats:
        """Return the largest p-value that each entry allows, whatever its sign, with NaN for a gap."""
        if isinstance(content, InFull):
            return np.asarray(np.maximum(content.pvalues, 0.0))
        return np.append(np.nan, self.own_intervals(cells)[1]).take(content.cells)

    def own_pvalues(self, content: Content, cells: ReportMap) -> Floats:
        """Return the same, but 1 where the sign is not the one that the study looks for."""
        return self.largest_pvalues(content, cells)

    def own_pvalues_by_marks(self, content: Content, cells: ReportMap) -> Floats:
        """Return those p-values for an encoding whose reports are two-sided whatever the study's direction."""
        largest = self.largest_pvalues(content, cells)
        if self.is_two_sided:
            return largest
        own_mark = ord("-" if self.direction == "less" else "+")
        return np.where(self.sign_marks(content, cells) == own_mark, largest, 1.0)

    def sign_marks(self, content: Content, cells: ReportMap) -> Ints:
        """Return what the report shows of each sign, as the characters +, -, 0 for none, and ? for a gap."""
        if content.signs is not None:
            marks = np.frombuffer(b"0+-", np.uint8)[content.signs]
            return np.where(content.gaps, ord("?"), marks).astype(np.uint8)
        own, opposite = b"-+" if self.direction == "less" and not self.is_mirrored else b"+-"
        if isinstance(content, InFull):
            p = content.pvalues
            conditions = [np.isnan(p), p < 0.5, (p > 0.5) & (p < 1)]
            return np.select(conditions, [ord("?"), own, opposite], ord("0")).astype(np.uint8)
        halves = [ends_of(cells, "worst") <= 0.5, ends_of(cells, "best") >= 0.5]
        by_cell = np.select(halves, [own, opposite], ord("0"))
        return looked_up(np.array([ord("?"), *by_cell], np.uint8), content.cells)


def only_reported(values: Floats | None, results: InFull) -> Floats | None:
    """Return a copy of the values, with NaN for any that is infinite, and wherever the results have a gap."""
    return None if values is None else np.where(np.isfinite(values) & ~results.gaps, values, np.nan)


def ends_of(cells: ReportMap, end: End) -> Floats:
    """Return the smallest, the middle or the largest p-value of each cell."""
    lows, highs = np.array([0, *cells.edges]), np.array([*cells.edges, 1])
    match end:
        case "best":
            return lows
        case "middle":
            return np.asarray((lows + highs) / 2)
        case "worst":
            return highs
        case _:
            assert_never(end)


def mean_z(cells: ReportMap, *, is_two_sided: bool) -> Floats:
    """Return the null's mean z in each cell of a one-sided p-value, or its mean |z| in each of a two-sided one."""
    normal, share = NormalDist(), 0.5 if is_two_sided else 1.0
    edges = (share * edge for edge in (0.0, *cells.edges, 1.0))
    density = [normal.pdf(normal.inv_cdf(edge)) if 0 < edge < 1 else 0.0 for edge in edges]
    return np.asarray(np.diff(density) / (share * cells.widths))


def agreement(signs: Ints | None, side: Side) -> Ints:
    """Return 1 where a sign is the side's own, -1 where it is the opposite, and 0 where there is none."""
    assert signs is not None
    return -signs if side == "less" else signs
