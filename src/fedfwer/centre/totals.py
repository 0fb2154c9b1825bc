"""The totals of masked reports, once their masks have cancelled, and the estimates that they give."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from fedfwer.centre.estimates import fixed_effect, heterogeneity
from fedfwer.procedure.rules import Masked
from fedfwer.procedure.terms import TERMS, WeightedTerms
from fedfwer.study.report import Report, UnderMasks
from fedfwer.support.arrays import Floats, Ints, Words, blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.support.words import add_to


@dataclass(frozen=True, eq=False)
class Totals:
    """Each of the terms, added up over the sites. To a result it stands for the sites' own, which nobody has."""

    procedure: Masked
    words: Mapping[str, Words]
    margins: Floats | None
    positions: None = None
    """They are those of every hypothesis."""

    @classmethod
    def of(cls, procedure: Masked, reports: Iterable[Report], size: int) -> Totals:
        """Add up the reports, one at a time, and refuse them unless their masks cancel."""
        words = {name: np.zeros((TERMS[name].n_words, size), np.uint64) for name in procedure.terms.names}
        for report in reports:
            for name, total in words.items():
                add_to(total, cast("UnderMasks", report.content).words[name])
            del report
        totals = cls(procedure, words, procedure.margins)
        if totals.counts.sum(dtype=np.int64) != sum(procedure.masks.counts) or not all(
            map(totals._are_possible, blocks(size))
        ):
            raise FedfwerError(
                "the masks do not cancel, so these reports give no totals. Some site's report was not made by "
                "`fedfwer report` with its own key under this protocol, and the reports cannot show whose. Have every "
                "site compare its report's checksum with that of the file here, which `fedfwer inspect` prints."
            )
        return totals

    def _are_possible(self, rows: slice) -> bool:
        """Return whether true terms could give these totals. Under a mask that is left over, each is random."""
        totals = self.values(rows)
        counts = totals["count"]
        checks = [counts >= self.procedure.min_sites, counts <= len(self.procedure.sites)]
        for name, values in totals.items():
            least = -np.inf if name == "weighted_z" else 0.0
            checks += [values >= least, np.abs(values) <= counts * TERMS[name].largest]
        if isinstance(self.procedure.terms, WeightedTerms):  # Cochran's Q is never negative.
            z, allowance = self.procedure.terms.z(totals)
            checks.append(~(np.abs(z) - allowance > np.sqrt(np.abs(totals["squared_z"]) + counts * 2.0**-20)))
        return all(each.all() for each in checks)

    def take(self, rows: slice | Ints) -> Totals:
        words = {name: each[:, rows] for name, each in self.words.items()}
        return replace(self, words=words, margins=None if self.margins is None else self.margins[rows])

    @property
    def counts(self) -> Ints:
        return np.asarray(self.words["count"][0], np.int16)

    def values(self, rows: slice = slice(None)) -> dict[str, Floats]:
        return {name: TERMS[name].values(each[:, rows]) for name, each in self.words.items()}

    @property
    def has_effects(self) -> bool:
        return self.procedure.encoding.weighted_by == "errors"

    @cached_property
    def columns(self) -> dict[str, Floats]:
        """The columns that the totals allow. Without effects, Cochran's test is of the z scores, as METAL's is."""
        terms, totals = self.procedure.terms, self.values()
        if not isinstance(terms, WeightedTerms):
            return {}
        z, weight = terms.z(totals)[0], np.where(totals["weight"] > 0, totals["weight"], np.nan)
        found = heterogeneity(np.maximum(totals["squared_z"] - np.square(z), 0.0), totals["count"] - 1)
        if self.has_effects:
            errors = np.ldexp(weight**-0.5, -terms.scale)
            found |= fixed_effect(z * errors + (0.0 if self.margins is None else self.margins), errors)
        if terms.has_sizes:
            found["n"] = totals.get("size", weight)
        if terms.has_frequencies:
            found["frequency"] = np.clip(totals["alleles"] / found["n"], 0.0, 1.0)
        return found
