"""Calibrators, which turn each site's p-value into an e-value. The product over the sites is an e-value too.

By Markov's inequality min(1, 1/E) is a valid p-value, and that is the tail which these statistics give. An e-value
correction is the ordinary one, applied to it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from fedfwer.calibrated.laws import FormulaLaw, NullLaw, Reporting
from fedfwer.calibrated.scores import Scores
from fedfwer.procedure.statistics.base import SiteKind, Statistic
from fedfwer.procedure.statistics.fisher import Fisher
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import bad_value
from fedfwer.support.numbers import float_above, parse_number, show


class Calibrator(Statistic):
    @property
    def label(self) -> str:
        return f"{self.name} e-values"

    @property
    def stored(self) -> dict[str, Any]:
        return {"calibrator": self.name}


class PowerCalibrator(Calibrator, Fisher):
    """The e-value (1 - A) / p^A. Its product over the sites depends only on Fisher's statistic."""

    has_second_round = False

    def __init__(self, exponent: float) -> None:
        self.exponent, self.name = exponent, f"power:{show(exponent)}"

    def log_tail(self, total: Floats, n_sites: int | Ints, squared_weights: float | Floats) -> Floats:
        return -n_sites * math.log1p(-self.exponent) - self.exponent * total

    def law(self, reporting: Reporting) -> NullLaw:
        return FormulaLaw(partial(self.log_tail, n_sites=reporting.n_sites, squared_weights=0.0), reporting)


class ThresholdCalibrator(Calibrator):
    """The e-value that is one over the first cell's width in that cell, and 0 elsewhere."""

    name = "threshold"

    @property
    def scores_any_cells(self) -> bool:
        return False

    def cell_scores(self, kinds: Sequence[SiteKind], maps: Sequence[ReportMap], norm: float) -> list[Scores]:
        """Return 1 for the first cell and 0 for the others, so that the total counts sites."""
        return [Scores(np.eye(1, cells.n_cells)[0]) for cells in maps]

    def law(self, reporting: Reporting) -> NullLaw:
        firsts = (each.cells.upper_edges[0] ** each.repeats for each in reporting.scored)
        return _UnanimityLaw(reporting.n_sites, math.prod(firsts, start=Fraction(1)))


@dataclass(frozen=True)
class _UnanimityLaw(NullLaw):
    """The tail is `pvalue` if all the sites are in their first cell, and otherwise 1."""

    n_sites: int
    pvalue: Fraction

    def tails(self, whole: Ints, real: Floats | None = None) -> tuple[Floats, Floats]:
        log = math.log(self.pvalue.numerator) - math.log(self.pvalue.denominator)
        is_unanimous = whole == self.n_sites
        return np.where(is_unanimous, float_above(self.pvalue), 1.0), np.where(is_unanimous, log, 0.0)


def calibrator_named(name: str, place: str) -> Calibrator:
    if name == "threshold":
        return ThresholdCalibrator()
    kind, _, value = name.partition(":")
    if kind != "power" or not 0 < (exponent := parse_number(value or 0.5, place)) < 1:
        raise bad_value(f"{place}: {name!r} is not known", "use threshold, or power:A with 0 < A < 1.")
    return PowerCalibrator(exponent)
