"""Everything that `init` resolves, in the shape that the protocol file stores.

These records are format version 1. The fingerprint hashes their fields, leaving out those at their default,
so a field may be added with a default, but none may be renamed or change its meaning or its default.
"""

from typing import Literal

from fedfwer.study.options.maps import FULL, ReportMap
from fedfwer.study.policy import PlugIn, Policy
from fedfwer.study.record import Record


class SiteMap(Record, frozen=True, dict=True):
    """The sites that share a report map, scores and an alternative.

    A full report is scored by a formula with this `weight`, or else sorted into cells at the centre, and
    then has `edges` like any other. `scores` are whole multiples of the settings' `unit`, one for each cell.
    `probabilities` are those of the cells under the alternative.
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


class Settings(Record, frozen=True):
    """The study options under their usual names, and what they were resolved to.

    `cutoff` is the smallest whole number whose null tail is at most alpha/K when every site reports; it is
    absent when no sum of scores reaches it, and with e-values. When a full report is scored by a formula,
    `real_cutoff` gives that statistic instead, rounded up. `alternative_assumed` marks the default alternative.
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
    direction: Literal["greater", "less"] | None = None
    replicability: bool = False
    alternative_assumed: bool = False
    cutoff: int | None = None
    real_cutoff: float | None = None
    seed: int | None = None
    deterministic_core: bool = False
    policy: Policy | None = None
    plug_in: PlugIn | None = None
    warnings: tuple[str, ...] = ()

    @property
    def version(self) -> int:
        """The first protocol format that can store these settings."""
        return 1 if self.policy is None else self.policy.version

    @property
    def is_one_pvalue(self) -> bool:
        """Whether there is nothing to combine, so that the one full report's p-values stand as they are."""
        return len(self.sites) == 1 and self.maps[0].report == "full" and self.statistic is not None

    def maps_by_site(self) -> list[SiteMap]:
        """Each site's map, in the order of `sites`."""
        found = {site: each for each in self.maps for site in each.sites}
        return [found[site] for site in self.sites]
