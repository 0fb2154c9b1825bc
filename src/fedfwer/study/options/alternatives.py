"""Alternatives: the distribution of a site's p-value when the hypothesis is false, or a pilot that estimates it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from fedfwer.study.options.sites import by_site, numbers_by_site
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_numbers, show

_FORMS = "beta:THETA, normal:SHIFT (either with a value per site) or cells:P1,P2,..."


class Alternative(ABC):
    @property
    @abstractmethod
    def label(self) -> str:
        """How the protocol names it."""

    @abstractmethod
    def probabilities(self, edges: Sequence[float] | Floats) -> Floats:
        """Return the probability of each cell between these interior edges."""

    @abstractmethod
    def reflected(self) -> "Alternative":
        """Return the law of 1 - p, which is the one-sided p-value for the direction that the effect does not have."""


class Continuous(Alternative):
    """An alternative that is known at every p-value, so that cells can be designed for it."""

    @abstractmethod
    def cdf(self, p: Floats) -> Floats: ...

    @abstractmethod
    def sf(self, p: Floats) -> Floats: ...

    @abstractmethod
    def quantile(self, probability: Floats) -> Floats: ...

    @abstractmethod
    def log_density(self, p: Floats) -> Floats:
        """Return the log likelihood ratio against the uniform null; it may be infinite at 0 and 1."""

    def probabilities(self, edges: Sequence[float] | Floats) -> Floats:
        # Each cell is a difference in the nearer tail, which keeps small probabilities accurate.
        points = np.asarray(edges, dtype=float)
        below, above = np.empty((2, *points.shape[:-1], points.shape[-1] + 2))
        below[..., 0], below[..., 1:-1], below[..., -1] = 0.0, self.cdf(points), 1.0
        above[..., 0], above[..., 1:-1], above[..., -1] = 1.0, self.sf(points), 0.0
        from_below, from_above = below[..., 1:] - below[..., :-1], above[..., :-1] - above[..., 1:]
        return np.asarray(np.maximum(np.where(below[..., 1:] <= 0.5, from_below, from_above), 0.0))

    def reflected(self) -> "Continuous":
        return _Reflected(self)

    @classmethod
    def in_rows(cls, laws: Sequence["Continuous"]) -> "Continuous | None":
        """Return one law that gives each row of p-values to its own of these laws, if they can be so joined."""
        return None


@dataclass(frozen=True)
class _Reflected(Continuous):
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
class Beta(Continuous):
    """Beta(1, theta), with density theta (1 - p)^(theta - 1)."""

    theta: float

    @property
    def label(self) -> str:
        return f"beta:{show(self.theta)}"

    def cdf(self, p: Floats) -> Floats:
        return np.asarray(-np.expm1(self.theta * _log_complement(p)))

    def sf(self, p: Floats) -> Floats:
        return np.asarray(np.exp(self.theta * _log_complement(p)))

    def quantile(self, probability: Floats) -> Floats:
        return np.asarray(-np.expm1(_log_complement(probability) / self.theta))

    def log_density(self, p: Floats) -> Floats:
        if self.theta == 1:
            return np.zeros_like(p)
        return math.log(self.theta) + (self.theta - 1) * _log_complement(p)


@dataclass(frozen=True)
class Normal(Continuous):
    """The one-sided p-value of a z statistic with mean `shift`."""

    shift: float

    @property
    def label(self) -> str:
        return f"normal:{show(self.shift)}"

    def cdf(self, p: Floats) -> Floats:
        return normal_cdf(normal_quantile(p) + self.shift)

    def sf(self, p: Floats) -> Floats:
        return normal_cdf(-normal_quantile(p) - self.shift)

    def quantile(self, probability: Floats) -> Floats:
        return normal_cdf(normal_quantile(probability) - self.shift)

    def log_density(self, p: Floats) -> Floats:
        if not np.count_nonzero(self.shift):
            return np.zeros_like(p)
        return -self.shift * normal_quantile(p) - self.shift**2 / 2

    def reflected(self) -> "Normal":
        return Normal(-self.shift)

    @classmethod
    def in_rows(cls, laws: Sequence[Continuous]) -> "Normal | None":
        shifts: Any = np.array([[each.shift] for each in laws if isinstance(each, Normal) and each.shift])
        return Normal(shifts) if len(shifts) == len(laws) else None


@dataclass(frozen=True)
class Distribution(Continuous):
    """A continuous SciPy distribution on [0, 1], frozen or of the newer kind that has `icdf`."""

    law: Any

    @property
    def label(self) -> str:
        return "scipy"

    def _call(self, names: tuple[str, ...], values: Floats) -> Floats:
        method = next(getattr(self.law, name) for name in names if hasattr(self.law, name))
        with np.errstate(all="ignore"):
            return np.asarray(method(values), dtype=float)

    def cdf(self, p: Floats) -> Floats:
        return self._call(("cdf",), p)

    def sf(self, p: Floats) -> Floats:
        return self._call(("sf", "ccdf"), p)

    def quantile(self, probability: Floats) -> Floats:
        return self._call(("ppf", "icdf"), probability)

    def log_density(self, p: Floats) -> Floats:
        return self._call(("logpdf",), p)


@dataclass(frozen=True)
class Cells(Alternative):
    """The probability of each cell, given directly."""

    masses: tuple[float, ...]

    @property
    def label(self) -> str:
        return "cells"

    def probabilities(self, edges: Sequence[float] | Floats) -> Floats:
        if len(edges) + 1 != len(self.masses):
            raise FedfwerError(
                f"--alternative gives {len(self.masses)} cell probabilities, but the report does not have "
                "that many cells; give one for each cell of a uniform, threshold or edges report."
            )
        return np.array(self.masses)

    def reflected(self) -> "Cells":
        return Cells(self.masses[::-1])


def normal_cdf(z: Floats) -> Floats:
    from scipy.special import ndtr

    return np.asarray(ndtr(z))


def normal_quantile(probability: Floats) -> Floats:
    from scipy.special import ndtri

    return np.asarray(ndtri(probability))


def _log_complement(p: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log1p(-p)


def default_alternatives(level: float, sizes: Sequence[float]) -> list[Alternative]:
    """Return shifts in proportion to the roots of the sizes, at which full p-values have power 0.8 at this level."""
    quantile = NormalDist().inv_cdf
    overall, total = max(quantile(0.8) - quantile(level), 0.1), math.fsum(sizes)
    return [Normal(float(f"{overall / math.sqrt(total / size):.6g}")) for size in sizes]


def parse_alternatives(alternative: Any, sites: Sequence[str]) -> list[Alternative]:
    """Read the `alternative` option, and return one alternative for each site."""
    if isinstance(alternative, str):
        return _parse_text(alternative, sites)
    if isinstance(alternative, Alternative):
        return [alternative] * len(sites)
    if hasattr(alternative, "cdf"):
        return [_distribution(alternative)] * len(sites)
    if isinstance(alternative, Iterable) and not isinstance(alternative, Mapping):
        alternative = list(alternative)
        if all(isinstance(item, Real) for item in alternative):
            return [_cells(alternative, "--alternative")] * len(sites)
    if not isinstance(alternative, Mapping | list):
        raise FedfwerError(f"--alternative: {alternative!r} is not an alternative; use {_FORMS}")
    each = by_site(alternative, sites, "--alternative")
    return [parse_alternatives(item, [site])[0] for site, item in zip(sites, each, strict=True)]


def describe_alternatives(labels: Sequence[str]) -> str:
    """Return the sites' alternatives in one phrase, spelled as the option is where it can be."""
    if len(set(labels)) == 1:
        return labels[0]
    kinds, _, values = zip(*(label.partition(":") for label in labels), strict=True)
    return f"{kinds[0]}:{','.join(values)}" if len(set(kinds)) == 1 else "; ".join(labels)


def _parse_text(text: str, sites: Sequence[str]) -> list[Alternative]:
    place = f"--alternative {text}"
    kind, _, values = (part.strip() for part in text.partition(":"))
    if kind == "cells" and values:
        return [_cells(values, place)] * len(sites)
    if kind not in ("beta", "normal") or not values:
        raise FedfwerError(f"--alternative: {text!r} is not an alternative; use {_FORMS}")
    name, least, most = ("theta", 1, 10**9) if kind == "beta" else ("the shift", 0, 30)
    numbers = numbers_by_site(values, sites, place)
    for number in numbers:
        if not least <= number <= most:
            raise FedfwerError(
                f"{place}: {name} is {show(number)}, but must lie between {least} (no effect) and {most:,}."
            )
    return [Beta(number) if kind == "beta" else Normal(number) for number in numbers]


def _cells(values: Any, place: str) -> Cells:
    masses = parse_numbers(values, place)
    total = math.fsum(masses)
    if abs(total - 1) > 1e-6 or min(masses) < 0:
        raise FedfwerError(
            f"{place}: cell probabilities must be at least 0 and add up to 1, but these add up to {total:g}. "
            "For a value per site, write beta:2,4 or normal:1,1.5."
        )
    return Cells(tuple(mass / total for mass in masses))


def _distribution(law: Any) -> Distribution:
    distribution = Distribution(law)
    try:
        ends = distribution.cdf(np.array([0.0, 1.0]))
    except TypeError:
        ends = np.array([np.nan, np.nan])
    if not (hasattr(law, "logpdf") and ends[0] == 0 and ends[1] == 1):
        raise FedfwerError(
            "--alternative: a SciPy distribution must be continuous, have its parameters set, and lie on "
            "[0, 1], as scipy.stats.beta(0.5, 1) does."
        )
    return distribution


class Counts(list[int]):
    """Counts from `count_cells`, which remember the direction that they were made under."""

    def __init__(self, counts: Sequence[int] = (), direction: str | None = None) -> None:
        super().__init__(counts)
        self.direction = direction


@dataclass(frozen=True)
class Pilot:
    """Cell counts of pilot p-values, to pass as `alternative`.

    The pilot p-values must come from false hypotheses, and be independent of each other and of the tested
    data. The model-aware rule then runs at a level lowered to pay for the estimation error (the plug-in
    proposition of Dubey and Huo, 2026), or says how large a pilot it needs.

    Parameters
    ----------
    counts
        For each site, by name or in order, the number of pilot p-values in each cell; see `count_cells`.
    cells_from_pilot
        Whether the edges were chosen after looking at this pilot. That needs a wider bound.
    failure_probability
        The paper's zeta: the chance that the error bound fails, which is paid out of alpha. By default it
        is the one that leaves the most level.
    direction
        That the counts were made under this direction, by `count_cells`. Give it for counts that arrive as
        plain numbers, in a study with a direction.
    """

    counts: Mapping[str, Sequence[int]] | Sequence[Sequence[int]]
    _: KW_ONLY
    cells_from_pilot: bool = False
    failure_probability: float | None = None
    direction: str | None = None
