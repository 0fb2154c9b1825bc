"""Everything that `init` resolves, in the shape that the protocol file stores.

The fingerprint hashes these records' fields, leaving out those at their default. So a field may be added with a
default, in a new format version, but none may be renamed or change its meaning or its default.
"""

from fractions import Fraction
from typing import Literal, NamedTuple

import msgspec

from fedfwer.study.options.maps import FULL, ReportMap
from fedfwer.study.policy import PlugIn, Policy
from fedfwer.study.record import Record
from fedfwer.support.numbers import exact


class SiteMap(Record, frozen=True, dict=True):
    """The sites that share a report map, scores and an alternative.

    A full report is scored by a formula with this `weight`, or else sorted into cells at the centre, and
    then has `edges` like any other. `scores` are whole multiples of the settings' `unit`, one for each cell.
    `probabilities` are those of the cells under the alternative. Before a second round, cells have `edges` and the
    `weight` of the full p-value, and no scores. Where the settings have `parts`, those hold the scores.
    """

    sites: tuple[str, ...]
    report: Literal["uniform", "edges", "full"]
    edges: tuple[float, ...] = ()
    scores: tuple[int, ...] = ()
    weight: float | None = None
    alternative: str | None = None
    probabilities: tuple[float, ...] = ()

    @property
    def released(self) -> ReportMap:
        """The map that the sites apply."""
        return FULL if self.report == "full" else self.scored

    @property
    def scored(self) -> ReportMap:
        """The map whose cells the centre scores."""
        if "scored" not in self.__dict__:
            kind: Literal["uniform", "edges"] = "uniform" if self.report == "uniform" else "edges"
            self.__dict__["scored"] = ReportMap(kind, self.edges) if self.edges else FULL
        scored: ReportMap = self.__dict__["scored"]
        return scored


class Part(Record, frozen=True):
    """One of the sums that test a hypothesis under `signal = "any"`, at its `share` of the level.

    `scores` has a row for each of the settings' maps, in whole multiples of this `unit`. `cutoff` is as in the
    settings, at that share of the level.
    """

    name: str
    share: float
    unit: float
    scores: tuple[tuple[int, ...], ...]
    cutoff: int | None = None


class Settings(Record, frozen=True):
    """The study options under their usual names, and what they were resolved to.

    `cutoff` is the smallest whole number whose null tail is at most alpha/K when every site reports; it is
    absent when no sum of scores reaches it, and with e-values. When a full report is scored by a formula,
    `real_cutoff` gives that statistic instead, rounded up. `alternative_assumed` marks the default alternative,
    and `missing_assumed` that `available` was a default. Under `either`, a cutoff is that of each direction at
    alpha/(2K).
    """

    alpha: float
    sites: tuple[str, ...]
    report: str
    rule: Literal["null-calibrated", "model-aware"]
    unit: float
    maps: tuple[SiteMap, ...]
    statistic: Literal["fisher", "stouffer", "likelihood-ratio", "custom"] | None = None
    correction: (
        Literal["holm", "bonferroni", "hochberg", "hommel", "bh", "by", "e-bonferroni", "e-bh"] | None
    ) = None
    calibrator: str | None = None
    missing: Literal["conservative", "available"] | None = None
    direction: Literal["greater", "less", "either"] | None = None
    replicability: bool = False
    alternative_assumed: bool = False
    cutoff: int | None = None
    real_cutoff: float | None = None
    seed: int | None = None
    deterministic_core: bool = False
    policy: Policy | None = None
    plug_in: PlugIn | None = None
    warnings: tuple[str, ...] = ()
    sample_sizes: tuple[float, ...] = ()
    discrete: bool = False
    genomic_control: bool = False
    missing_assumed: bool = False
    follow_up: int | None = None
    signal: Literal["shared", "any"] = "shared"
    parts: tuple[Part, ...] = ()

    @property
    def version(self) -> int:
        """The first protocol format that can store these settings."""
        is_new = self.direction == "either" or self.sample_sizes or self.discrete or self.genomic_control
        return (
            2 if is_new or self.follow_up or self.parts else 1 if self.policy is None else self.policy.version
        )

    @property
    def is_mirrored(self) -> bool:
        """Whether a site sends its signed z, or the cell of it."""
        return self.direction == "either" and not self.discrete

    def sends_signs(self, is_full: bool) -> bool:
        """Whether a report has a sign beside each two-sided p-value, or beside its cell."""
        return self.discrete or (self.is_mirrored and is_full)

    @property
    def sums(self) -> list["Sum"]:
        """The sums of scores that test a hypothesis. Its p-value is the least of theirs, each over its share.

        There is one for each part and side. The sides of a part follow each other, and share their settings.
        """
        sides = (
            ["greater", "less"] if self.direction == "either" else [self.direction if self.discrete else None]
        )
        views = [(each.name, exact(each.share), self.scored_by(each)) for each in self.parts]
        return [
            Sum(side, share / len(sides), view, name)
            for name, share, view in views or [("", Fraction(1), self)]
            for side in sides
        ]

    def scored_by(self, part: Part) -> "Settings":
        """This study as if that part were its only sum of scores."""
        rows = zip(self.maps, part.scores, strict=True)
        maps = tuple(msgspec.structs.replace(each, scores=scores) for each, scores in rows)
        return msgspec.structs.replace(
            self, unit=part.unit, cutoff=part.cutoff, maps=maps, signal="shared", parts=()
        )

    def on_full_data(self) -> "Settings":
        """The study whose decisions a second round gives: this one, with full reports."""
        maps = tuple(SiteMap(each.sites, "full", weight=each.weight) for each in self.maps)
        return (
            msgspec.structs.replace(self, report="full", maps=maps, follow_up=None)
            if self.follow_up
            else self
        )

    @property
    def is_one_pvalue(self) -> bool:
        """Whether there is nothing to combine, so that the one full report's p-values stand as they are."""
        is_one_full = len(self.sites) == 1 and self.maps[0].report == "full"
        return is_one_full and self.statistic is not None and not self.sends_signs(True)

    def maps_by_site(self) -> list[SiteMap]:
        """Each site's map, in the order of `sites`."""
        found = {site: each for each in self.maps for site in each.sites}
        return [found[site] for site in self.sites]


class Sum(NamedTuple):
    """One sum of the sites' scores, which `settings` gives, with its share of the level.

    `side` is the direction that the centre reads from signed reports. It is None where the sites' p-values are
    tested as they come. `part` is the name of the part, if the study has parts.
    """

    side: str | None
    share: Fraction
    settings: Settings
    part: str = ""

    @property
    def is_opposed(self) -> bool:
        """Whether this is the second direction of `either`. An alternative is stated for the first."""
        return self.settings.direction == "either" and self.side == "less"
