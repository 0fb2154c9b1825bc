"""One site's p-values, with what is known about how they were written.

P-values travel as one float array. NaN is a gap. A positive number is the p-value itself, so that a value on
a cell's edge stays on it. A negative number is log10 of a p-value below `TINY`, which a float cannot hold.
This coding keeps the order of the p-values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedfwer.support.arrays import Bools, Floats, Ints, blocks

TINY = 1e-308
"""Smaller p-values are held as their log10. A zero that comes from underflow is read as this."""

EXACT, BOUND, ROUNDED_ZERO, ROUNDED, UNSIGNED = range(5)
"""The kinds of value: as computed; the upper end of a bound such as `<0.001` or `ns`; `0.000` read as 0.0005;
the upper end of what rounds to the value, under `--rounded`; and one whose effect is missing."""
_ARRAYS = (
    "values",
    "kinds",
    "signs",
    "lower",
    "upper",
    "effects",
    "errors",
    "sizes",
    "frequencies",
    "margins",
)


@dataclass(frozen=True, eq=False)
class PValues:
    """P-values in the coding above, with arrays of the same length beside them. What is not known is None.

    `kinds` is None when all are EXACT. `signs` is the sign of each effect, 0 where it has none. `decimals` is the
    number of decimal places that the column was rounded to. Where rounding is coarse, each p-value lies between
    `lower` and `upper`. `effects`, whose null value is 0, their standard `errors`, the sample `sizes` and the effect
    allele's `frequencies` are kept only where a study uses them.
    """

    values: Floats
    kinds: Ints | None = None
    signs: Ints | None = None
    decimals: int | None = None
    lower: Floats | None = None
    upper: Floats | None = None
    effects: Floats | None = None
    errors: Floats | None = None
    sizes: Floats | None = None
    frequencies: Floats | None = None
    digits: int | None = None
    """Under masks: the significant digits to which the table's results were written."""
    margins: Floats | None = None
    """The null value of each effect, if not 0. The p-values and the signs are then those of the difference."""

    def __len__(self) -> int:
        return len(self.values)

    def arrays(self) -> dict[str, Any]:
        """Return the arrays that are known, by name."""
        return {name: each for name in _ARRAYS if (each := getattr(self, name)) is not None}

    def _mapped(self, change: Callable[[Any], Any]) -> "PValues":
        return replace(self, **{name: change(each) for name, each in self.arrays().items()})

    def take(self, rows: Ints | slice) -> "PValues":
        return self._mapped(lambda array: array[rows])

    def padded(self, size: int) -> "PValues":
        """Return these p-values with gaps at the end, up to this size."""
        return self._mapped(
            lambda array: np.append(array, np.full(size - len(array), _gap(array), array.dtype))
        )

    def is_kind(self, *kinds: int) -> Bools:
        if self.kinds is None:
            return np.full(len(self), EXACT in kinds)
        return np.isin(np.arange(UNSIGNED + 1), kinds)[self.kinds]

    def without(self, gaps: Bools) -> "PValues":
        """Return these p-values with gaps in the marked rows."""
        return self._mapped(lambda array: np.where(gaps, _gap(array), array))

    def turned(self, orientation: Ints) -> "PValues":
        """Return each effect times 1 or -1, with the other allele's frequency for -1. A 0 loses the effect."""
        return self.with_effects_turned(orientation).with_frequencies_turned(orientation)

    def with_effects_turned(self, orientation: Ints) -> "PValues":
        effects = None if self.effects is None else self.effects * orientation
        if effects is not None:
            effects[orientation == 0] = np.nan
        signs = None if self.signs is None else self.signs * orientation
        return replace(self, signs=signs, effects=effects)

    def with_frequencies_turned(self, orientation: Ints) -> "PValues":
        if self.frequencies is None:
            return self
        frequencies = self.frequencies * orientation
        frequencies += orientation < 0
        return replace(self, frequencies=frequencies)

    def rounded_up(self) -> "PValues":
        """Return each value as the upper end of the interval that rounds to it."""
        if self.upper is None:
            return self
        moved = self.is_kind(EXACT) & (self.upper != self.values) & ~np.isnan(self.values)
        kinds = np.where(moved, ROUNDED, 0 if self.kinds is None else self.kinds).astype(np.int8)
        return replace(
            self,
            values=np.where(self.is_kind(EXACT, UNSIGNED), self.upper, self.values),
            kinds=kinds,
            upper=None,
        )

    def least(self) -> Floats:
        """Return the smallest p-value that each entry may stand for."""
        least = np.where(self.is_kind(BOUND, ROUNDED_ZERO), 0.0, np.maximum(self.values, 0.0))
        if self.lower is None:
            return least
        return np.where(self.is_kind(ROUNDED), np.maximum(self.lower, 0.0), least)

    def looks_discrete(self) -> bool:
        """Return whether the larger p-values tie far more often than their rounding explains."""
        is_larger = self.values > 0.01 if self.kinds is None else (self.values > 0.01) & (self.kinds == EXACT)
        larger = self.values[is_larger]  # Thinned only now, or regular gaps could take the whole sample.
        counts = np.unique(larger[:: 1 + len(larger) // 10_000], return_counts=True)[1]
        size, n_ties = int(counts.sum()), int(counts @ (counts - 1)) // 2
        by_chance = 5 * 10.0 ** -min(self.decimals or 3, 3) * math.comb(size, 2)
        return size >= 8 and n_ties > 1 + by_chance

    def unsigned_rows(self) -> Ints:
        """Return the rows that have a p-value and no sign."""
        return np.flatnonzero((self.signs == 0) & ~np.isnan(self.values))

    def lacks_effect(self) -> Bools:
        """Return where the effect is missing, and the p-value is below 1, so that its sign would matter."""
        return self.is_kind(UNSIGNED) & (self.values < 1)


def _gap(array: Any) -> float:
    return np.nan if array.dtype.kind == "f" else 0


def scattered(array: Any, positions: Any, size: int) -> Any:
    """Move entry i to `positions[i]` among `size` gaps, dropping it where the position is -1."""
    result = np.full(size + 1, _gap(array), array.dtype)
    for rows in blocks(len(array)):
        result[positions[rows].astype(np.intp)] = array[rows]
    return result[:size]


def halved(values: Floats) -> Floats:
    """Return half of each coded p-value."""
    half: Floats = values / 2
    if (tiny := values < 2 * TINY).any():
        half[tiny] = log_of(values[tiny]) / math.log(10) - math.log10(2)
    return half


def coded(logs: Floats) -> Floats:
    """Return the coded p-values with these natural logarithms."""
    with np.errstate(under="ignore"):
        values = np.exp(logs)
    return np.where(values < TINY, logs / math.log(10), values)


def z_of(pvalues: Floats) -> Floats:
    """Return the z whose upper tail is each coded p-value."""
    from scipy.special import ndtri, ndtri_exp

    z: Floats = -ndtri(pvalues)
    if (tiny := pvalues < 0).any():
        z[tiny] = -ndtri_exp(log_of(pvalues[tiny]))
    return z


def two_sided(z: Floats) -> Floats:
    """Return the coded two-sided p-value of each z."""
    from scipy.special import log_ndtr, ndtr

    values: Floats = 2 * ndtr(-np.abs(z))
    if (tiny := values < 1e-300).any():
        values[tiny] = coded(math.log(2) + log_ndtr(-np.minimum(np.abs(z[tiny]), 1e7)))
    return values


def log_of(values: Floats) -> Floats:
    """Return natural logarithms of coded p-values. Gaps stay NaN."""
    logs: Floats = np.log(np.abs(values))
    tiny = values < 0
    if tiny.any():
        logs[tiny] = values[tiny] * math.log(10)
    return logs
