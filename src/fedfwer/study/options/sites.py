"""The sites' names."""

from collections.abc import Iterable, Mapping
from typing import Any

from fedfwer.study.options.by_site import by_name
from fedfwer.study.options.pilot import Pilot
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_SITES, check_count
from fedfwer.support.numbers import parse_whole
from fedfwer.support.text import clean_name


def check_sites(sites: Any) -> tuple[str, ...]:
    """Clean, distinct site names."""
    if not isinstance(sites, Iterable):
        raise FedfwerError(f"sites is {sites!r}; give the sites' names, such as ['A', 'B'].")
    names = tuple(map(clean_name, sites.split(",") if isinstance(sites, str) else sites))
    check_count("sites", len(names), MAX_SITES)
    for position, name in enumerate(names):
        if not name or not name.isprintable():
            raise FedfwerError(f"--sites: the name {name!r} is empty or cannot be printed; rename the site.")
        if name in names[:position]:
            raise FedfwerError(f"--sites: {name!r} is named twice; give each site its own name.")
    return names


def numbered_sites(n_sites: Any) -> tuple[str, ...]:
    count = parse_whole(n_sites, "--n-sites")
    check_count("sites", count, MAX_SITES)
    return tuple(f"site{number + 1}" for number in range(count))


def planned_sites(n_sites: Any, options: Mapping[str, Any]) -> tuple[str, ...]:
    """Site names for a study that has only a count: those that an option gives, or else numbered ones."""
    numbered = numbered_sites(n_sites)
    for value in (options.get(name) for name in ("alternative", "weights", "sample_sizes", "report")):
        value = by_name(value.counts if isinstance(value, Pilot) else value)
        if isinstance(value, str) and "=" in value:
            value = {item.rpartition("=")[0]: item for item in value.split(":", 1)[-1].split(",")}
        if isinstance(value, Mapping) and len(value) == len(numbered):
            return check_sites(value)
        if isinstance(value, Mapping) and "" not in value:
            raise FedfwerError(
                f"--n-sites is {len(numbered):,}, but an option names {len(value):,}; give a value for each site."
            )
    return numbered
