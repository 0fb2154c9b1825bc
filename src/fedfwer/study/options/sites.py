"""The sites' names."""

from collections.abc import Iterable
from typing import Any

from fedfwer.support.errors import BadValueError, FedfwerError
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
            raise BadValueError(
                f"--sites: the name {name!r} is empty or cannot be printed", "rename the site."
            )
        if name in names[:position]:
            raise BadValueError(f"--sites: {name!r} is named twice", "give each site its own name.")
    return names


def numbered_sites(n_sites: Any) -> tuple[str, ...]:
    count = parse_whole(n_sites, "--n-sites")
    check_count("sites", count, MAX_SITES)
    return tuple(f"site{number + 1}" for number in range(count))
