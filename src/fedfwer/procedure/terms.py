"""What a site adds to each of a masked study's totals, as whole numbers. docs/formats.md specifies them.

A total with all the digits of a float would give away more than itself: where tables are printed to a few digits, only
one choice of the sites' values adds up to it. So each term is first rounded, as coarsely as a z within 1e-6 allows.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import median_low
from typing import NamedTuple, cast

import numpy as np

from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.encodings.weighted import WithWeights
from fedfwer.study.pvalues import log_of
from fedfwer.study.report import InFull
from fedfwer.study.settings import Masks
from fedfwer.support.arrays import Floats, Words
from fedfwer.support.words import from_words, to_words


class Term(NamedTuple):
    """A number in `n_words` of 64 bits, with so many binary `places`. No total wraps round if none is above `largest`.

    `fault` says, in a user's words, why one would be.
    """

    n_words: int
    places: int
    largest: float
    fault: str

    def words(self, values: Floats) -> Words:
        return to_words(np.rint(np.ldexp(values, self.places)), self.n_words)

    def values(self, words: Words) -> Floats:
        return np.ldexp(from_words(words), -self.places)


_WIDE = 76
TERMS = {
    "count": Term(1, 0, 1, ""),
    "score": Term(1, 30, 2**22, "its p-value is below 1e-1800000"),
    "squared_z": Term(1, 20, 2**28, "its z is beyond 16,384"),
    "weight": Term(2, _WIDE, 2**40, "its weight is over a million times the usual one"),
    "weighted_z": Term(2, _WIDE, 2**40, "its weight or its z is too large"),
    "size": Term(1, 8, 2**40, "its sample size is above a trillion"),
    "alleles": Term(1, 8, 2**40, "its sample size is above a trillion"),
}
"""In the order of a report. Up to 1,024 sites' terms add up to less than half of their words' range."""
_WEIGHT_BITS = 30


class Terms(ABC):
    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The `TERMS` that the study has."""

    @abstractmethod
    def of(self, results: InFull) -> dict[str, Floats]:
        """Return one site's terms, which are 0 for a gap."""


class FisherTerms(Terms):
    """The score is -ln p, rounded down, so that no total is above that of full reports."""

    @property
    def names(self) -> list[str]:
        return ["count", "score"]

    def of(self, results: InFull) -> dict[str, Floats]:
        scores, places = np.nan_to_num(-log_of(results.pvalues)) * (1 - 2.0**-40), TERMS["score"].places
        return {"count": 1.0 - results.gaps, "score": np.ldexp(np.floor(np.ldexp(scores, places)), -places)}


@dataclass(frozen=True)
class WeightedTerms(Terms):
    """`weight` is the squared weight, over 4 to the power `scale`. `alleles` is the size times the frequency."""

    encoding: WithWeights
    n_sites: int
    scale: int
    has_sizes: bool
    has_frequencies: bool

    @property
    def names(self) -> list[str]:
        is_sent = {
            "size": self.has_sizes and self.encoding.weighted_by == "errors",
            "alleles": self.has_frequencies,
        }
        return ["count", "squared_z", "weight", "weighted_z", *(name for name in is_sent if is_sent[name])]

    def of(self, results: InFull) -> dict[str, Floats]:
        z, squares = self.encoding.terms(results)
        squares = np.ldexp(squares, -2 * self.scale)
        weights = np.sqrt(squares)
        found = {
            "count": 1.0 - results.gaps,
            "squared_z": np.square(z),
            "weight": _rounded(squares, squares, _WEIGHT_BITS),
            "weighted_z": _rounded(weights * z, weights, 23 + ((self.n_sites - 1).bit_length() + 1) // 2),
        }
        if self.has_sizes:
            found["size"] = np.nan_to_num(cast("Floats", results.sizes))
        if self.has_frequencies:
            found["alleles"] = found["size"] * np.nan_to_num(cast("Floats", results.frequencies))
        return {name: found[name] for name in self.names}

    def z(self, totals: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Return the pooled z, and how far from it that of the full reports can be; or NaN if no weight is left."""
        last_places = totals["count"] * 2.0**-_WIDE
        squares = np.where(totals["weight"] > 2 * last_places, totals["weight"], np.nan)
        z = totals["weighted_z"] / np.sqrt(squares)
        by_rounding = 2.0**-22 + np.abs(z) * 2.0 ** (1 - _WEIGHT_BITS)
        return z, by_rounding + last_places / np.sqrt(squares) + np.abs(z) * last_places / squares


def _rounded(values: Floats, beside: Floats, n_bits: int) -> Floats:
    """Return the values rounded at the place of the last of so many leading bits of the numbers `beside` them."""
    places = n_bits - np.frexp(beside)[1]
    return np.asarray(np.ldexp(np.rint(np.ldexp(values, places)), -places))


def terms_for(encoding: Encoding, masks: Masks, n_sites: int, *, has_sizes: bool) -> Terms:
    """Return the terms of a study. Under inverse variance, the median site's typical error sets their scale."""
    if not isinstance(encoding, WithWeights):
        return FisherTerms()
    scale = -int(np.frexp(median_low(masks.errors))[1]) if masks.errors else 0
    return WeightedTerms(encoding, n_sites, scale, has_sizes, masks.frequencies and has_sizes)
