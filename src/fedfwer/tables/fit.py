"""How well a table's columns agree with each other.

A table says most things twice: the size of z follows from the p-value, and also from the effect over its error. An
effect of 0.2 with an error of 0.05 is z = 4, which fits a p-value of 6e-5 and contradicts one of 0.5. The two need not
be equal, since numbers are rounded, and a t test or a likelihood ratio test is not Wald's. So `misfit` only ranks
readings of a table, and a contradiction is a difference that none of those causes explains.
"""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fedfwer.support.arrays import Bools, Floats

Z_95 = 1.959963984540054
_NUMBER = re.compile(r"([-+]?)(\d*)(?:[.,](\d*))?(?:[ed]([-+]?\d+))?\**", re.IGNORECASE)
_MOST_CONTRADICTED = 0.1
_NOISE = 0.02
"""A misfit below this is no reason to prefer another reading."""


class Range(NamedTuple):
    """Numbers as they were written, and the least and the largest that round to them. NaN is unknown."""

    value: Floats
    low: Floats
    high: Floats

    @classmethod
    def written(cls, cells: Iterable[object]) -> "Range":
        values, halves = np.array([_parsed(str(cell)) for cell in cells]).reshape(-1, 2).T
        return cls(values, values - halves, values + halves)

    def log(self) -> "Range":
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.log(np.where(self.value > 0, self.value, np.nan))
            return Range(value, np.log(np.maximum(self.low, 0)), np.log(self.high))

    def size(self) -> "Range":
        """Return the absolute values."""
        nearest = np.maximum(np.maximum(self.low, -self.high), 0)
        return Range(np.abs(self.value), nearest, np.maximum(self.high, -self.low))

    def over(self, other: "Range") -> "Range":
        """Return the quotients of these numbers, which are not negative, by those of the others that are positive."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            value = self.value / np.where(other.value > 0, other.value, np.nan)
            return Range(value, self.low / other.high, self.high / np.maximum(other.low, 0))

    def error_of_interval(self, upper: "Range") -> "Range":
        """Return the standard errors of the 95% intervals from these lower ends to the `upper` ones."""
        with np.errstate(invalid="ignore"):
            widths = upper.value - self.value, upper.low - self.high, upper.high - self.low
        return Range(*(width / (2 * Z_95) for width in widths))


def _parsed(cell: str) -> tuple[float, float]:
    """Return a number and half of its last place. Anything else, or a number beyond the floats, is NaN."""
    found = _NUMBER.fullmatch(cell.replace("\u2212", "-"))
    if found is None or not (found[2] or found[3]) or len(found[4] or "") > 4:
        return math.nan, math.nan
    fraction, exponent = found[3] or "", int(found[4] or 0)
    value = float(f"{found[1]}0{found[2]}.{fraction}0e{exponent}")
    if not math.isfinite(value) or abs(exponent) > 300:
        return math.nan, math.nan
    return value, float(f"5e{exponent - len(fraction) - 1}")


def on_own_scale(
    effect: Range,
    error: Range,
    interval: tuple[Range, Range] | None,
    *,
    is_ratio: bool,
    has_error_of_ratio: bool,
) -> tuple[Range, Range]:
    """Return effects whose null value is 0, and their standard errors, from the numbers as they were written."""
    if interval is not None:
        low, high = (end.log() if is_ratio else end for end in interval)
        error = low.error_of_interval(high)
    elif has_error_of_ratio:
        error = error.over(effect)
    return effect.log() if is_ratio else effect, error


def z_of_pvalues(written: Range, scale: str = "p", *, n_tails: int = 2) -> Range:
    """Return the size of the z that each p-value stands for, if it is on this scale and has so many tails."""
    logs = written.log()
    if scale != "p":
        size, base = written.size(), 1.0 if scale.endswith("ln") else math.log(10)
        logs = Range(-base * size.value, -base * size.high, -base * size.low)
    z = [np.array([_z_of_log(log - math.log(n_tails)) for log in each.tolist()]) for each in logs]
    return Range(np.where(np.isfinite(z[0]), z[0], np.nan), z[2], z[1]).size()


@lru_cache(2**12)  # Each reading of a table asks about the same first rows.
def _z_of_log(log: float) -> float:
    """Return the z whose upper tail has this logarithm, well enough to compare columns."""
    if math.isnan(log) or log == -math.inf:
        return -log
    if log < -700:
        return math.sqrt(-2 * log - math.log(-4 * math.pi * log))
    return -NormalDist().inv_cdf(min(math.exp(log), 1 - 1e-16))


class Fit(NamedTuple):
    """How the z that an estimate `stated` agrees with the one that the test `implied`, in the rows that have both."""

    stated: Range
    implied: Range

    @property
    def n_rows(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.stated.value + self.implied.value)))

    @property
    def misfit(self) -> float:
        """The relative difference that nine rows in ten stay within, or infinity without any row."""
        gaps = np.abs(self.stated.value - self.implied.value) / (0.25 + self.implied.value)
        return float(np.nanquantile(gaps, 0.9, method="higher")) if self.n_rows else math.inf

    @property
    def beyond_rounding(self) -> Bools:
        """Which rows differ by more than rounding explains."""
        return (self.implied.low > self.stated.high) | (self.implied.high < self.stated.low)

    @property
    def contradictions(self) -> Bools:
        """Which p-values are far smaller than Wald's, or larger than a t test's with two degrees of freedom."""
        least = self.stated.low
        is_too_small = self.implied.low > 1.5 * self.stated.high + 0.5
        is_too_large = self.implied.high < 0.7 * np.minimum(least, 1 + np.log(np.maximum(least, 1))) - 0.3
        return np.asarray((is_too_small | is_too_large) & ~np.isnan(self.stated.value + self.implied.value))

    @property
    def is_contradicted(self) -> bool:
        return bool(np.count_nonzero(self.contradictions) > _MOST_CONTRADICTED * self.n_rows)

    def beats(self, other: "Fit") -> bool:
        """Return whether this reading holds up, and is clearly better than the other."""
        if not self.n_rows or self.is_contradicted:
            return False
        is_comparable = self.n_rows >= 0.75 * other.n_rows
        return other.is_contradicted or (is_comparable and other.misfit > max(3 * self.misfit, _NOISE))


def rank_correlation(first: Floats, second: Floats) -> tuple[float, int]:
    """Return Spearman's correlation in the rows that have both numbers, and how many rows those are."""
    is_known = ~np.isnan(first + second)

    def ranks(values: Floats) -> Floats:
        _, places, counts = np.unique(values[is_known], return_inverse=True, return_counts=True)
        return np.asarray((np.cumsum(counts) - (counts + is_known.sum()) / 2)[places])

    ours, theirs = ranks(first), ranks(second)
    spread = math.sqrt((ours @ ours) * (theirs @ theirs))
    return float(ours @ theirs) / spread if spread else 0.0, len(ours)
