"""The sites' names, and options that take a value for each site."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from fedfwer.support.errors import FedfwerError, bad_value
from fedfwer.support.limits import MAX_SITES, check_count
from fedfwer.support.numbers import parse_number, parse_numbers, parse_whole
from fedfwer.support.text import clean_name, listing

T = TypeVar("T")


def by_name(values: Any) -> Any:
    """Return a pandas series or frame whose labels are text as a dictionary, and anything else as it is."""
    if hasattr(values, "isna") and hasattr(values, "keys") and values.keys().dtype.kind not in "iu":
        return dict(values.items())
    return values


def by_site(values: Mapping[Any, T] | Iterable[T], sites: Sequence[str], place: str) -> list[T]:
    """Return one value for each site, from one value for all, a value for each in order, or values by name."""
    values = by_name(values)
    if isinstance(values, Mapping):
        named = {clean_name(name): value for name, value in values.items()}
        unknown = [name for name in named if name not in sites]
        if unknown:
            raise FedfwerError(f"{place}: there is no site {unknown[0]!r}; the sites are {listing(sites)}.")
        absent = [site for site in sites if site not in named]
        if absent:
            raise FedfwerError(f"{place}: no value for {listing(absent)}; give one for every site.")
        return [named[site] for site in sites]
    items = list(values)
    if len(items) not in (1, len(sites)):
        raise FedfwerError(
            f"{place}: {len(items)} values for {len(sites)} site(s); give one for all sites, or one for each."
        )
    return items * len(sites) if len(items) == 1 else items


def numbers_by_site(values: Any, sites: Sequence[str], place: str) -> list[float]:
    """Return one number for each site. Text is `1.5`, `1,1.5,2` or `A=1,B=1.5`."""
    if isinstance(values, str) and "=" in values:
        pairs = [item.rpartition("=") for item in values.split(",")]
        values = {name.strip(): number for name, _, number in pairs}
        if len(values) < len(pairs) or "" in values:
            raise FedfwerError(f"{place}: name each site once, as in A=1,B=1.5.")
    elif not isinstance(values, Mapping):
        values = parse_numbers(values, place)
    return [parse_number(value, place) for value in by_site(values, sites, place)]


def check_sites(sites: Any) -> tuple[str, ...]:
    """Return clean, distinct site names."""
    if not isinstance(sites, Iterable):
        raise FedfwerError(f"sites is {sites!r}; give the sites' names, such as ['A', 'B'].")
    names = tuple(map(clean_name, sites.split(",") if isinstance(sites, str) else sites))
    check_count("sites", len(names), MAX_SITES)
    for position, name in enumerate(names):
        if not name or not name.isprintable():
            raise bad_value(f"--sites: the name {name!r} is empty or cannot be printed", "rename the site.")
        if name in names[:position]:
            raise bad_value(f"--sites: {name!r} is named twice", "give each site its own name.")
    return names


def numbered_sites(n_sites: Any) -> tuple[str, ...]:
    count = parse_whole(n_sites, "--n-sites")
    check_count("sites", count, MAX_SITES)
    return tuple(f"site{number + 1}" for number in range(count))
