"""What a results file states, and whether it is about this study and these reports at all.

A table carries no fingerprint, and no results file carries the reports' checksums. But each row has a statistic and a
count of reporting sites, which another study or a changed report does not give. They are compared in ordinary floats,
since no proof rests on them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fedfwer.audit.results.scores import Received, statistics
from fedfwer.study.protocol import StoredProtocol
from fedfwer.support.arrays import Bools, Floats
from fedfwer.support.text import counted

if TYPE_CHECKING:
    import polars as pl

FLAGS = ("rejected", "followed_up")
ESTIMATES = ("effect", "standard_error")
NUMBERS = (
    "statistic",
    "z",
    "pvalue",
    "adjusted_pvalue",
    "n_reporting",
    "min_sites_with_effect",
    "margin",
    *ESTIMATES,
)
ALLELES = ("effect_allele", "other_allele")
TEXTS = ("hypothesis", "direction", "part", *ALLELES)
_TOLERANCE = 1e-6
_PRINTED = 1e-5
_MOST_NAMED = 10


@dataclass(frozen=True, eq=False)
class Claims:
    """A results file's `rows`, with `hypothesis`, `rejected` and any other columns above; and its other fields."""

    rows: pl.DataFrame
    overall: Mapping[str, Any]

    def __contains__(self, column: str) -> bool:
        return column in self.rows

    def flags(self, column: str) -> Bools:
        return self.rows[column].to_numpy()

    def numbers(self, column: str) -> Floats:
        """Return a column, with NaN where the file has no value."""
        return self.rows[column].cast(float).to_numpy() if column in self else np.full(len(self.rows), np.nan)

    def may_be(self, column: str, text: str) -> Bools:
        if column not in self:
            return np.ones(len(self.rows), np.bool_)
        return self.rows[column].eq_missing(text).to_numpy()

    def named(self, marked: Bools) -> str:
        return _named(self.rows["hypothesis"].filter(marked))


class OtherStudyError(Exception):
    """The results are not about this protocol's family, so there is nothing to prove."""


def _named(names: pl.Series) -> str:
    """Count and name hypotheses, as in `2 hypotheses ('x', 'y')`."""
    shown = [repr(name) for name in names.head(_MOST_NAMED)]
    if len(names) > _MOST_NAMED:
        shown.append("...")
    return f"{counted(len(names), 'hypothesis', 'hypotheses')} ({', '.join(shown)})"


def in_family_order(claims: Claims, protocol: StoredProtocol) -> Claims:
    stated = claims.overall.get("fingerprint", protocol.fingerprint)
    if stated != protocol.fingerprint:
        raise OtherStudyError(
            f"the results are those of another study: their protocol is {stated[:12]!r}, not "
            f"{protocol.fingerprint[:12]!r}"
        )
    family, names = protocol.family.identifiers, claims.rows["hypothesis"]
    if names.equals(family):
        return claims
    faults = {
        "have {} that the protocol's family lacks": names.filter(~names.is_in(family.implode())),
        "have more than one row for {}": names.filter(names.is_duplicated()).unique(maintain_order=True),
        "have no row for {}": family.filter(~family.is_in(names.implode())),
    }
    for fault, found in faults.items():
        if len(found):
            raise OtherStudyError(
                f"the results {fault.format(_named(found))}, so they are those of another study, or were edited"
            )
    ordered = family.to_frame("hypothesis").join(claims.rows, "hypothesis", "left", maintain_order="left")
    return replace(claims, rows=ordered)


def disagreements(
    claims: Claims, protocol: StoredProtocol, received: Received, drawn: Floats | None
) -> list[str]:
    """Say where the file's descriptions are not those of these reports. `drawn` has a policy's statistics."""
    facts = {
        "alpha": protocol.alpha,
        "significance": protocol.settings.significance,
        "n_hypotheses": protocol.n_hypotheses,
        "n_sites": protocol.n_sites,
        "n_rejected": int(claims.flags("rejected").sum()),
    }
    reasons = [
        f"the results give {name} as {claims.overall[name]}, but it is {'not set' if value is None else value}"
        for name, value in facts.items()
        if claims.overall.get(name, value) != value
    ]
    for column in ALLELES:  # A direction means nothing without its allele.
        if column in claims and column in protocol.family.variants:
            is_other = (
                (claims.rows[column] != protocol.family.variants[column].text()).fill_null(False).to_numpy()
            )
            reasons += (
                [f"the {column} of {claims.named(is_other)} is not the protocol's"] if is_other.any() else []
            )
    if "margin" in claims:
        margins = protocol.family.numbers.get("margin", np.nan)
        if (is_other := ~np.isclose(claims.numbers("margin"), margins, _PRINTED, 0, equal_nan=True)).any():
            reasons.append(f"the margin of {claims.named(is_other)} is not the protocol's")
    differs = {}
    if "statistic" in claims:
        fits = _fits(claims, received) if drawn is None else _is_near(claims, drawn) | np.isnan(drawn)
        differs["statistic"] = ~fits
    if "n_reporting" in claims:
        differs["n_reporting"] = claims.numbers("n_reporting") != received.n_reporting()
    return reasons + [
        f"the reports do not give the {column} of {claims.named(marked)}: a report or the results were changed, or "
        "the results are those of another study"
        for column, marked in differs.items()
        if marked.any()
    ]


def _fits(claims: Claims, received: Received) -> Bools:
    """Mark the rows whose statistic is the sum of the part and the direction that they name.

    Where signs are withheld, a hypothesis that is neither listed nor rejected must name no direction.
    """
    study, fits = received.study, np.zeros(received.n_rows, np.bool_)
    is_unsigned = ~claims.flags("rejected") & study.stored.withhold_signs
    is_unsigned[received.shortlisted] = False
    for summed in study.sums:
        for side in study.sides:
            matches = _is_near(claims, statistics(received, summed, side))
            if summed.part:
                matches &= claims.may_be("part", summed.part)
            if study.is_directed:
                matches &= np.where(
                    is_unsigned,
                    claims.may_be("direction", "?"),
                    claims.may_be("direction", "-" if side < 0 else "+"),
                )
            fits |= matches
    return fits


def _is_near(claims: Claims, expected: Floats) -> Bools:
    return np.isclose(claims.numbers("statistic"), expected, _TOLERANCE, _TOLERANCE)
