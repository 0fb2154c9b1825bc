"""The law of what a sum of scores sees, under a true alternative that may differ from the stated one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from fedfwer.study.options.alternatives import Alternative, Cells, Continuous, Normal
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError


def true_maps(settings: Settings, alternatives: Sequence[Alternative]) -> dict[SiteMap, Alternative]:
    """The stored maps, split where the true alternatives differ, and with the true cell probabilities."""
    sites: dict[tuple[SiteMap, Alternative], list[str]] = {}
    for site, site_map, alternative in zip(
        settings.sites, settings.maps_by_site(), alternatives, strict=True
    ):
        if site_map.report == "full" and not isinstance(alternative, Continuous):
            raise FedfwerError(f"--alternative gives cell probabilities for {site}, whose report is full.")
        sites.setdefault((site_map, alternative), []).append(site)
    found = {}
    for (site_map, alternative), names in sites.items():
        masses = tuple(alternative.probabilities(site_map.edges).tolist()) if site_map.weight is None else ()
        found[replace(site_map, sites=tuple(names), probabilities=masses)] = alternative
    return found


@dataclass(frozen=True)
class _Reflected(Continuous):
    """The one-sided p-value for the direction that the effect does not have: 1 - p."""

    base: Continuous

    @property
    def label(self) -> str:
        return self.base.label

    def cdf(self, p: Floats) -> Floats:
        return self.base.sf(1 - p)

    def sf(self, p: Floats) -> Floats:
        return self.base.cdf(1 - p)

    def quantile(self, probability: Floats) -> Floats:
        return 1 - self.base.quantile(1 - probability)

    def log_density(self, p: Floats) -> Floats:
        return self.base.log_density(1 - p)


@dataclass(frozen=True)
class _RightSigned(_Reflected):
    """What `--discrete` tests: the two-sided p-value where the sign is right, and otherwise 1."""

    def cdf(self, p: Floats) -> Floats:
        return self.base.cdf(p / 2)

    def sf(self, p: Floats) -> Floats:
        return self.base.sf(p / 2)

    def quantile(self, probability: Floats) -> Floats:
        return np.minimum(2 * self.base.quantile(probability), 1.0)

    def log_density(self, p: Floats) -> Floats:
        return self.base.log_density(p / 2) - math.log(2)


def seen_by(alternative: Alternative, *, is_opposed: bool, discrete: bool) -> Alternative:
    """The law of the p-value that one direction tests. An alternative is stated for the effect's own direction."""
    if isinstance(alternative, Cells):
        never = (0.0,) * (len(alternative.masses) - 1) + (1.0,)
        return Cells(never if discrete else alternative.masses[::-1]) if is_opposed else alternative
    assert isinstance(alternative, Continuous)
    if is_opposed:
        alternative = (
            Normal(-alternative.shift) if isinstance(alternative, Normal) else _Reflected(alternative)
        )
    return _RightSigned(alternative) if discrete else alternative
