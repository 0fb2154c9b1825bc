"""One site's p-values, with what is known about how they were written.

P-values travel as one float array. NaN is a gap. A positive number is the p-value itself, so that a value on
a cell's edge stays on it. A negative number is log10 of a p-value below `TINY`, which a float cannot hold.
This coding keeps the order of the p-values.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fedfwer.support.arrays import Floats, Ints

TINY = 1e-308
"""Smaller p-values are held as their log10. A zero that comes from underflow is read as this."""

EXACT, BOUND, ROUNDED_ZERO = 0, 1, 2
"""The kinds of value: as computed; the upper end of a bound such as `<0.001` or `ns`; `0.000` read as 0.0005."""


@dataclass(frozen=True, eq=False)
class PValues:
    """P-values in the coding above, with arrays of the same length beside them.

    `kinds` is None when all are EXACT. `signs` is the sign of each effect, 0 where it is unknown, or None
    when no effects were read. `decimals` is the number of decimal places that the column was rounded to, or
    None when it does not look rounded.
    """

    values: Floats
    kinds: Ints | None = None
    signs: Ints | None = None
    decimals: int | None = None

    def __len__(self) -> int:
        return len(self.values)

    def scattered(self, positions: Ints, size: int) -> "PValues":
        """Move value i to `positions[i]` among `size` gaps, dropping it where the position is negative."""
        slots = np.where(positions < 0, size, positions)
        values = np.full(size + 1, np.nan)
        values[slots] = self.values

        def moved(flags: Ints | None) -> Ints | None:
            if flags is None:
                return None
            result = np.zeros(size + 1, np.int8)
            result[slots] = flags
            return result[:size]

        return replace(self, values=values[:size], kinds=moved(self.kinds), signs=moved(self.signs))

    def looks_discrete(self) -> bool:
        """Whether the larger p-values tie far more often than their rounding explains."""
        larger = self.values[(self.values > 0.01) & (True if self.kinds is None else self.kinds == EXACT)]
        counts = np.unique(larger[:: 1 + len(larger) // 10_000], return_counts=True)[1]
        size, n_ties = int(counts.sum()), int(counts @ (counts - 1)) // 2
        by_chance = 5 * 10.0 ** -min(self.decimals or 3, 3) * math.comb(size, 2)
        return size >= 8 and n_ties > 1 + by_chance

    def one_sided(self, direction: str) -> "PValues":
        """Turn two-sided p-values into one-sided ones, for effects `greater` or `less` than none.

        The right sign gives p/2 and the wrong sign 1 - p/2. An upper bound on p would make 1 - p/2 too
        small, so a bound with the wrong sign becomes 1. So does p = 1, which is a discrete test's cap, and
        any value without a sign.
        """
        assert self.signs is not None
        p = self.values
        gap = np.isnan(p)
        agreement = self.signs * (1 if direction == "greater" else -1)
        kinds = np.zeros(len(p), np.int8) if self.kinds is None else self.kinds
        unknown = ~gap & ((agreement == 0) | ((agreement < 0) & ((kinds != EXACT) | (p == 1))))
        right = np.where(p < 0, p - math.log10(2), p / 2)
        values = np.where(agreement > 0, right, 1 - np.maximum(p, 0) / 2)
        values[unknown] = 1.0
        return replace(self, values=values, kinds=np.where(unknown, BOUND, kinds).astype(np.int8), signs=None)


def log_of(values: Floats) -> Floats:
    """Natural logarithms of coded p-values. Gaps stay NaN."""
    logs: Floats = np.log(np.abs(values))
    tiny = values < 0
    if tiny.any():
        logs[tiny] = values[tiny] * math.log(10)
    return logs
