"""What a sum of scores sees under a true alternative, which may differ from the stated one."""

from collections.abc import Mapping

from fedfwer.calibrated.null import ScoreTable
from fedfwer.procedure.rules import Group, Sum
from fedfwer.study.options.alternatives import Alternative, Continuous
from fedfwer.support.errors import FedfwerError


def true_groups(total: Sum, truth: Mapping[str, Alternative]) -> dict[Group, Alternative]:
    """Return the groups, split where their sites' true alternatives differ, with the true cell probabilities."""
    sites: dict[tuple[Group, Alternative], list[str]] = {}
    for site, alternative in truth.items():
        group = total.by_site[site]
        is_full = not isinstance(group, ScoreTable) or group.is_cut_at_centre
        if is_full and not isinstance(alternative, Continuous):
            raise FedfwerError(f"--alternative gives cell probabilities for {site}, whose report is full.")
        sites.setdefault((group, alternative), []).append(site)
    found = {}
    for (group, alternative), names in sites.items():
        if isinstance(group, ScoreTable):
            group = group._replace(probabilities=tuple(alternative.probabilities(group.cells.edges).tolist()))
        found[group._replace(sites=tuple(names))] = alternative
    return found


def true_tables(total: Sum, truth: Mapping[str, Alternative]) -> tuple[ScoreTable, ...]:
    """Return the same groups, for a sum that scores only cells."""
    return tuple(group for group in true_groups(total, truth) if isinstance(group, ScoreTable))
