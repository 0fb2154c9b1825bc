"""Forest plots of the strongest findings: each site's effect, and the inverse-variance estimate.

They are tables with a drawing in each row, so that the sites' names stay in the HTML.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedfwer.centre.result import Result
from fedfwer.support.arrays import Ints

_MOST_FORESTS = 6
_MOST_SITES = 25
_Z_95 = 1.959963984540054


class Interval(NamedTuple):
    """An estimate and its 95% interval. `share` is its weight in the pooled estimate."""

    site: str
    effect: float
    low: float
    high: float
    share: float

    @classmethod
    def of(cls, site: str, effect: float, error: float, pooled_error: float) -> "Interval":
        return cls(site, effect, effect - _Z_95 * error, effect + _Z_95 * error, (pooled_error / error) ** 2)


@dataclass(frozen=True)
class Forest:
    """One finding, with the most precise of the `n_sites` that have an estimate, in the protocol's order."""

    name: str
    effect_allele: str | None
    sites: list[Interval]
    n_sites: int
    pooled: Interval
    i_squared: float
    heterogeneity_pvalue: float

    def place(self, effect: float) -> str:
        """Return where an effect lies on an axis that holds every interval, and 0."""
        ends = [0.0, *(end for each in (*self.sites, self.pooled) for end in (each.low, each.high))]
        return f"{(effect - min(ends)) / (max(ends) - min(ends)):.1%}"


def forests_of(result: Result, strongest: Ints) -> list[Forest]:
    """Return the forests of the first rejections among these rows that have an estimate."""
    if result.effect is None:
        return []
    rows = strongest[result.rejected[strongest] & np.isfinite(result.effect[strongest])]
    return [_forest(result, row) for row in rows[:_MOST_FORESTS].tolist()]


def _forest(result: Result, row: int) -> Forest:
    second, family = result.second, result.protocol.family
    assert second is not None
    at = np.searchsorted(second.positions, row)
    pooled = {name: float(column[at]) for name, column in second.estimates.items()}
    error = pooled["standard_error"]
    # The error of a site that counted is at least the pooled one.
    sites = [
        Interval.of(site, float(effects[at]), float(errors[at]), error)
        for site, (effects, errors) in second.effects.items()
        if np.isfinite(effects[at]) and error / 2 < errors[at] < np.inf
    ]
    precise = set(sorted(sites, key=lambda each: -each.share)[:_MOST_SITES])
    return Forest(
        family.identifiers[row],
        family.variants["effect_allele"].take(slice(row, row + 1)).text()[0] if family.has_alleles else None,
        [each for each in sites if each in precise],
        len(sites),
        Interval.of("combined", pooled["effect"], error, error),
        pooled["i_squared"],
        pooled["heterogeneity_pvalue"],
    )
