"""Loci: the rejected variants, gathered round the strongest ones. They describe, and the guarantee is for variants."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fedfwer.study.family import Family
from fedfwer.support.arrays import Floats, Ints

if TYPE_CHECKING:
    import polars as pl

REACH = 500_000
"""A lead variant gathers those within so many bases on either side."""


@dataclass(frozen=True, eq=False)
class Loci:
    """The rejected variants at the increasing `rows`, and for each the row of its lead variant and that one's name."""

    rows: Ints
    leads: Ints
    names: pl.Series

    def take(self, rows: slice) -> Loci:
        """Return those in these rows, as if they were the family. Their leads may lie outside it."""
        inside = slice(*np.searchsorted(self.rows, [rows.start, rows.stop]).tolist())
        return Loci(self.rows[inside] - rows.start, self.leads[inside] - rows.start, self.names[inside])


def has_loci(family: Family) -> bool:
    return {"chromosome", "position"} <= family.variants.keys()


def loci_of(family: Family, rows: Ints, evidence: Floats) -> Loci:
    """Return the loci of the rejected `rows`, whose strengths are `evidence`.

    The strongest variant that has no locus yet starts one, and takes all the others within reach that have none. A
    variant without a place is a locus of its own.
    """
    import polars as pl

    chromosomes = family.variants["chromosome"].take(rows).text().str.to_uppercase().str.strip_prefix("CHR")
    positions = family.variants["position"].take(rows).text().cast(pl.Float64, strict=False)
    places = (chromosomes.rank("dense").cast(pl.Float64) * 2.0**34 + positions).to_numpy()
    along = np.argsort(places, kind="stable")[: np.count_nonzero(~np.isnan(places))]
    ordered, leads = places[along], np.full(len(rows), -1)
    for lead in np.argsort(-evidence, kind="stable").tolist():
        if leads[lead] < 0:
            leads[lead] = lead
            start = np.searchsorted(ordered, places[lead] - REACH, "left")
            near = along[start : np.searchsorted(ordered, places[lead] + REACH, "right")]
            leads[near[leads[near] < 0]] = lead
    return Loci(rows, rows[leads], family.identifiers.gather(rows[leads]))
