"""The totals of masked reports, and the intervals that they give for the statistic of the unmasked data.

A site rounds each term before it masks it, so an interval allows for the most that all those roundings can do.
docs/formats.md specifies them. Below, w is a site's weight in the study's unit, and S is the number of sites.

    count        1, or 0 for a gap, where every other term is 0 too
    score        -ln p, lowered by 2^-40 of itself, and rounded down to 30 binary places
    squared_z    z^2, to 20 binary places
    weight       w^2, within 2^-30 of itself, and then to 76 binary places
    weighted_z   w z, within 2^-23 w / root(S), and then to 76 binary places
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import median_low
from typing import NamedTuple, cast

import numpy as np

from fedfwer.audit.decoding import DecodedStudy
from fedfwer.audit.results.intervals import outwards, widened
from fedfwer.study.report import Report, UnderMasks
from fedfwer.study.settings import Masks
from fedfwer.support.arrays import Bools, Floats, Ints


class _Term(NamedTuple):
    """A term is a whole multiple of `step`, and one site's is at most `largest` in size."""

    step: float
    largest: float


_TERMS = {
    "count": _Term(1.0, 1.0),
    "score": _Term(2.0**-30, 2.0**22),
    "squared_z": _Term(2.0**-20, 2.0**28),
    "weight": _Term(2.0**-76, 2.0**40),
    "weighted_z": _Term(2.0**-76, 2.0**40),
}
_DIGIT = 2**32
"""Words are added in digits of this base, so that no sum overflows before its carry is taken."""
_TO_FLOAT = 2.0**-50
"""A total's float is within this share of it."""
_SITES_FLOATS = 2.0**-42
"""The floats in which a site found its logarithm, z or weight are taken to be within this share of the true values."""
_ROUGH = 1e-7
"""A total weight is rough if its last places are more than this share of it."""


@dataclass(frozen=True, eq=False)
class Totals:
    """Each term's total over all the sites, as a float. `sites` are those whose reports went into them."""

    study: DecodedStudy
    sites: list[str]
    values: Mapping[str, Floats]

    @classmethod
    def of(cls, study: DecodedStudy, reports: Iterable[Report]) -> "Totals":
        """Add up the reports, one at a time."""
        names = ["count", "squared_z", "weight", "weighted_z"] if study.pooled else ["count", "score"]
        sites, sums = [], dict.fromkeys(names, np.zeros(1, np.int64))
        for report in reports:
            sites.append(report.site)
            for name in names:
                words = cast("UnderMasks", report.content).words[name]
                digits = [digit for word in words for digit in np.divmod(word, np.uint64(_DIGIT))[::-1]]
                sums[name] = sums[name] + np.array(digits, np.int64)
        return cls(study, sites, {name: _signed(sums[name]) * _TERMS[name].step for name in names})

    @property
    def counts(self) -> Ints:
        """The number of sites that have each hypothesis."""
        return self.values["count"].astype(np.int64)

    @property
    def _masks(self) -> Masks:
        return cast("Masks", self.study.stored.masks)

    def masks_cancel(self) -> bool:
        """Return whether the totals are ones that the sites' terms can add up to. A leftover mask makes them random."""
        stored, counts = self.study.stored, self.values["count"]
        if sorted(self.sites) != sorted(stored.sites) or counts.sum() != sum(self._masks.counts):
            return False
        fits = (counts >= (stored.min_sites or 1)) & (counts <= len(stored.sites))
        for name, total in self.values.items():
            most = counts * _TERMS[name].largest
            fits &= (total <= most) & (total >= (-most if name == "weighted_z" else 0))
        if self.study.pooled and fits.all():  # By Cauchy and Schwarz, the pooled z is at most |z| in size.
            rows = np.arange(len(counts))
            (low, high), length = self._pooled_z(rows), self._length_of_z(rows)
            fits = (low <= length) & (-length <= high)
        return bool(fits.all())

    def sums(self, side: int, rows: Ints) -> Floats:
        """Enclose a side's statistic of the unmasked data: Fisher's sum, or the pooled z."""
        if not self.study.pooled:
            low, high = self._total("score", rows)
            most = (high + self._last_places("score", rows)) * (1 + 2.0**-40 + 2 * _SITES_FLOATS)
            return np.array([low, most])
        z = self._pooled_z(rows)
        if margins := self.study.margins:
            z = widened(z, margins.errors(rows) * self._norms(rows)[1] * self._unit)
        return z if side > 0 else -z[::-1]

    def statistics(self, side: int) -> Floats:
        """Return a side's statistic as a results file gives it, in ordinary floats."""
        if not self.study.pooled:
            return self.values["score"]
        squares, step = self.values["weight"], _TERMS["weight"].step
        z = side * self.values["weighted_z"] / np.sqrt(np.maximum(squares, step))
        return np.where(
            squares > 2 * self.counts * step, z, 0.0
        )  # A weight within its last places says nothing.

    def fixed_effects(self) -> tuple[Floats, Floats]:
        """Return each pooled effect and its standard error under inverse variance, in ordinary floats."""
        squares = self.values["weight"]
        errors = np.where(squares > 0, squares, np.nan) ** -0.5 / self._unit
        margins = self.study.margins
        return self.statistics(1) * errors + (margins.values if margins else 0.0), errors

    def rough(self) -> Bools:
        """Mark the hypotheses with so little weight that the totals have lost digits of their z."""
        if not self.study.pooled:
            return np.zeros(len(self.counts), np.bool_)
        return np.asarray(self.counts * _TERMS["weight"].step > _ROUGH * self.values["weight"])

    @property
    def _unit(self) -> float:
        """The unit of a weight, which is the power of two that the median site's typical error sets."""
        return 2.0 ** -math.frexp(median_low(self._masks.errors))[1] if self._masks.errors else 1.0

    def _pooled_z(self, rows: Ints) -> Floats:
        """Enclose w.z / |w|.

        The roundings of the terms w z come to at most 2^-23 sum(w) / root(S), which is at most 2^-23 |w|. Those of
        the sites' floats are a share of sum(w |z|), which is at most |w| |z|.
        """
        products = widened(self._total("weighted_z", rows), self._last_places("weighted_z", rows) / 2)
        quotients = products[:, None] / self._norms(rows)
        z = outwards(np.array([quotients[0].min(axis=0), quotients[1].max(axis=0)]))
        return widened(z, 2.0**-23 + _SITES_FLOATS * self._length_of_z(rows))

    def _norms(self, rows: Ints) -> Floats:
        """Enclose |w|. Its lower end is 0 if the total is no larger than its last places."""
        squares = widened(self._total("weight", rows), self._last_places("weight", rows) / 2)
        squares = widened(squares, np.abs(squares) * (2.0**-30 + _SITES_FLOATS))
        return np.maximum(outwards(np.sqrt(np.maximum(squares, 0.0))), 0.0)

    def _length_of_z(self, rows: Ints) -> Floats:
        """Return a bound on |z|, the root of the sum of the sites' squared z."""
        squares = self._total("squared_z", rows)[1] + self._last_places("squared_z", rows)
        return np.asarray(np.sqrt(squares) * (1 + 2 * _SITES_FLOATS))

    def _total(self, name: str, rows: Ints) -> Floats:
        total = self.values[name][rows]
        return widened(np.array([total, total]), np.abs(total) * _TO_FLOAT)

    def _last_places(self, name: str, rows: Ints) -> Floats:
        """Return one step of a term for each site that has the hypothesis."""
        return np.asarray(self.values["count"][rows] * _TERMS[name].step)


def _signed(sums: Ints) -> Floats:
    """Return the numbers in two's complement whose digits, from the lowest, add up to these rows before any carry.

    The floats are exact until they pass 2^53, and no later digit can cancel so large a one.
    """
    digits, carry = [], np.zeros(1, np.int64)
    for row in sums:
        carry, digit = np.divmod(row + carry, _DIGIT)
        digits.append(digit)
    value = -(digits[-1] >= _DIGIT // 2).astype(float)
    for digit in reversed(digits):
        value = value * _DIGIT + digit
    return np.asarray(value)
