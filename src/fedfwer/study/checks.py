"""What the checks on the sites found, as a request and a result carry it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from fedfwer.support.arrays import Floats
from fedfwer.support.text import inert, listing, table

_OTHER_UNIT, _WITHOUT_SIZES = 2.0, 10.0
"""Standard errors that are so many times the others', for the site's size or if that is not known, get a warning."""


class SiteCheck(NamedTuple):
    """One site's figures. Those that its reports do not show are None."""

    site: str
    n_gaps: int
    inflation: float | None
    """The genomic inflation factor as the site's cells show it, or a lower bound on it."""
    inflation_is_bound: bool = False
    signs: float | None = None
    """A z score that is negative if its signs oppose the other sites'."""
    relative_error: float | None = None
    """Its standard errors over the usual site's, after allowing for the sizes if those are known."""
    agreement: float | None = None
    """Its mean correlation with the other sites."""
    pooled_inflation: float | None = None
    """The factor by which that would inflate the pooled chi-square, if it all came from shared samples."""

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name in _ALWAYS or _is_shown(value)}


_ALWAYS = ("site", "n_gaps", "inflation")


def _is_shown(value: object) -> bool:
    return value is not None and value is not False


@dataclass(frozen=True, eq=False)
class Review:
    """The checks on all the sites. `doubts` has the sites that someone should look into, each with a few words."""

    sites: tuple[SiteCheck, ...]
    doubts: Mapping[str, list[str]]
    warnings: tuple[str, ...]
    correlations: Floats
    """Between each two sites, with NaN where too few hypotheses show it."""

    def columns(self) -> dict[str, list[str]]:
        """Return the table of sites as text, without the columns that no site has a figure for."""

        def texts(field: str, form: str) -> list[str]:
            return [
                "" if (value := getattr(each, field)) is None else format(value, form) for each in self.sites
            ]

        bounds = [">=" if each.inflation_is_bound else "" for each in self.sites]
        columns = {
            "site": [inert(each.site) for each in self.sites],
            "gaps": texts("n_gaps", ","),
            "inflation": [
                bound + text for bound, text in zip(bounds, texts("inflation", ".2f"), strict=True)
            ],
            "signs (z)": texts("signs", "+.1f"),
            "relative error": texts("relative_error", "#.3g"),
            "agreement": texts("agreement", ".3f"),
            "pooled inflation": texts("pooled_inflation", ".3f"),
            "to check": [", ".join(self.doubts.get(each.site, [])) for each in self.sites],
        }
        return {name: each for name, each in columns.items() if any(each)}

    def doubts_line(self) -> str:
        """Return a sentence that names the sites to look into, or nothing."""
        doubts = [f"{inert(site)} ({', '.join(faults)})" for site, faults in self.doubts.items()]
        return f"Check before you rely on this: {listing(doubts)}. The warnings say why." if doubts else ""

    def lines(self) -> list[str]:
        columns = self.columns()
        return table(list(columns), list(zip(*columns.values(), strict=True)))


def in_other_units(ratios: Mapping[str, float], *, has_sizes: bool) -> dict[str, float]:
    """Return the sites whose errors, over the median site's, are far from 1. Of two, it could be either."""
    if len(ratios) == 2:  # Their median lies between them.
        ratios = {site: ratio**2 for site, ratio in ratios.items()}
    limit = _OTHER_UNIT if has_sizes else _WITHOUT_SIZES
    return {site: ratio for site, ratio in ratios.items() if not 1 / limit <= ratio <= limit}


def unit_warnings(ratios: Mapping[str, float], *, has_sizes: bool, then: str) -> list[str]:
    """Warn of the sites whose standard errors seem to be in another unit, and say to do `then` once that is mended."""
    basis = "for its size" if has_sizes else "and the sizes are not known"
    otherwise = (
        "If it has few cases, its size should be the effective one, as --n-column CASES,CONTROLS gives."
        if has_sizes
        else "If its size explains that, give the protocol --sample-sizes."
    )
    return [
        f"Site {site}: its standard errors are {ratio:.2g} times the other sites', {basis}. Its effects may be in "
        f"another unit, which misleads inverse variance and the pooled effects. Have it rescale its effects and "
        f"errors, and {then}. {otherwise}"
        for site, ratio in in_other_units(ratios, has_sizes=has_sizes).items()
    ]
