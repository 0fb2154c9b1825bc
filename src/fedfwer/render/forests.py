"""Forest plots: each site's estimate of a finding, above the pooled ones.

A forest is a table with a drawing in each row, so that the sites' names stay in the HTML, where they wrap. Everything
is placed by its effect, which is the logarithm of any ratio, so an axis of ratios is a log axis.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from fedfwer.centre.estimates import Z_95, SiteResults
from fedfwer.centre.result import Result
from fedfwer.render.findings import estimates_at, heterogeneity_text
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.text import LARGEST_LOG, interval_text

_MOST_FORESTS = 6
_MOST_SITES = 25
_MARGIN = 0.04
_ROOM_FOR_A_TICK = 0.17
"""The share of the axis that lies between two labels, at least."""


class Interval(NamedTuple):
    """An estimate and its standard error, and the ends of its 95% interval."""

    label: str
    effect: float
    error: float

    @property
    def low(self) -> float:
        return self.effect - Z_95 * self.error

    @property
    def high(self) -> float:
        return self.effect + Z_95 * self.error


class Axis(NamedTuple):
    """The effects from `low` to `high`, which are labelled with their exponentials if they are those of a ratio."""

    low: float
    high: float
    is_ratio: bool

    @classmethod
    def around(cls, intervals: list[Interval], *, is_ratio: bool) -> "Axis":
        """Return an axis that holds every interval, and the line of no effect."""
        ends = [0.0, *(end for each in intervals for end in (each.low, each.high))]
        margin = _MARGIN * (max(ends) - min(ends))
        return cls(min(ends) - margin, max(ends) + margin, is_ratio)

    def place(self, effect: float) -> str:
        """Return how far along the axis an effect lies, as a percentage."""
        return f"{(effect - self.low) / (self.high - self.low):.1%}"

    def text(self, interval: Interval) -> str:
        """Return an estimate and its interval, whose ends stay on one line on a narrow screen."""
        text = interval_text(interval.effect, interval.low, interval.high, is_ratio=self.is_ratio)
        return text.replace(" to ", "\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}")

    @property
    def ticks(self) -> dict[float, str]:
        """The labels by their effects: the most round numbers that have room. The effect 0 always has one."""
        room, best = _ROOM_FOR_A_TICK * (self.high - self.low), {0.0: "1" if self.is_ratio else "0"}
        for values in self._round_numbers():
            effects = np.log(values) if self.is_ratio else values
            pairs = zip((effects + 0.0).tolist(), (values + 0.0).tolist(), strict=True)
            found = {effect: f"{value:g}" for effect, value in pairs if self.low <= effect <= self.high}
            if 0 in found and len(found) > len(best) and all(b - a >= room for a, b in pairwise(found)):
                best = found
        return best

    def _round_numbers(self) -> Iterator[Floats]:
        """Yield increasing sets of labels, with the roundest first."""
        if not self.is_ratio:
            yield from _even_steps(self.low, self.high)
            return
        logs = np.clip([self.low, self.high], -LARGEST_LOG, LARGEST_LOG)
        for powers in _even_steps(*logs / math.log(10)):
            yield 10 ** powers[(powers == powers.round()) & (abs(powers) < 308)]
        for digits in ([1, 3], [1, 2, 5]):
            yield np.outer(10.0 ** np.arange(-3, 4), digits).ravel()
        yield 2.0 ** np.arange(-4, 5)
        yield np.array([0.35, 0.5, 0.7, 1, 1.4, 2, 2.8])
        for steps in _even_steps(*np.expm1(logs)):
            yield 1 + steps[steps > -1]


def _even_steps(low: float, high: float) -> Iterator[Floats]:
    """Yield evenly spaced round numbers that cover this range, in ever more steps."""
    for n_steps in range(2, 8):
        yield np.asarray(MaxNLocator(n_steps, steps=[1, 2, 5, 10]).tick_values(low, high))


@dataclass(frozen=True)
class Forest:
    """The most precise of the `n_sites` that have an estimate, in the protocol's order, and the pooled estimates."""

    name: str
    effect_allele: str | None
    sites: list[Interval]
    n_sites: int
    pooled: list[Interval]
    axis: Axis
    columns: dict[str, float]
    """The finding's values in the result's columns of estimates."""

    @property
    def heterogeneity(self) -> str:
        """The sentence that says how far the sites' effects differ."""
        pvalue = heterogeneity_text(self.columns["heterogeneity_pvalue"])
        return (
            f"I\N{SUPERSCRIPT TWO} = {self.columns['i_squared']:.0%}, "
            f"\N{GREEK SMALL LETTER TAU}\N{SUPERSCRIPT TWO} = {self.columns['tau_squared']:.2g}; "
            f"Cochran's p {pvalue if pvalue.startswith('<') else f'= {pvalue}'}."
        )

    def radius(self, site: Interval) -> str:
        """Return the size of a site's dot, which grows with its weight in the fixed effect."""
        return f"{1.5 + 4 * self.pooled[0].error / site.error:.1f}"


def forests_of(result: Result, findings: Ints) -> list[Forest]:
    """Return the forests of the first of these rows that have an estimate."""
    if not isinstance(result.in_full, SiteResults) or not result.in_full.has_effects:
        return []
    rows = findings[np.isfinite(estimates_at(result.in_full, findings)["effect"])][:_MOST_FORESTS]
    return [_forest(result, row, result.in_full.take(np.array([row]))) for row in rows.tolist()]


def _forest(result: Result, row: int, sent: SiteResults) -> Forest:
    """Return the forest of one row of the result, from what the sites `sent` for that row alone."""
    family, columns = result.family, {name: float(column[0]) for name, column in sent.columns.items()}
    pooled = [Interval("fixed effect", columns["effect"], columns["standard_error"])]
    # The error of a site that counted is at least the pooled one.
    sites = [
        Interval(site, float(each.effects[0]), float(each.standard_errors[0]))
        for site, each in sent.by_site.items()
        if each.effects is not None and each.standard_errors is not None
        if np.isfinite(each.effects[0]) and pooled[0].error / 2 < each.standard_errors[0] < np.inf
    ]
    if len(sites) > 1:
        pooled.append(Interval("random effects", columns["random_effect"], columns["random_standard_error"]))
    precise = set(sorted(sites, key=lambda each: each.error)[:_MOST_SITES])
    drawn = [each for each in sites if each in precise]
    return Forest(
        family.identifiers[row],
        family.variants["effect_allele"].take(slice(row, row + 1)).text()[0] if family.has_alleles else None,
        drawn,
        len(sites),
        pooled,
        Axis.around([*drawn, *pooled], is_ratio=result.protocol.procedure.measure is not None),
        columns,
    )
