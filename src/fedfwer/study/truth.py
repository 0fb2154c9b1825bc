"""A protocol's maps under a true alternative, which may differ from the stated one."""

from collections.abc import Sequence

from msgspec.structs import replace

from fedfwer.study.options.alternatives import Alternative, Continuous
from fedfwer.study.settings import Settings, SiteMap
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
        masses = tuple(alternative.probabilities(site_map.edges).tolist()) if site_map.scores else ()
        found[replace(site_map, sites=tuple(names), probabilities=masses)] = alternative
    return found
