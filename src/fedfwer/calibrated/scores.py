"""Scores for cells, as whole multiples of one unit, so that ties are decided on integers.

Cells (1, 4) and (2, 2) of a uniform report have the same Fisher statistic, because 1 * 4 = 2 * 2. Rounding
each logarithm by itself could split that tie. So the logarithm of a rational number is the sum of the rounded
logarithms of its prime factors, and equal products get equal sums.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from fedfwer.calibrated import sums
from fedfwer.calibrated.null import Scored, null_terms
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError

SMALLEST_LOG_RATIO = -700.0
_LATTICE_WORK = 3e9


@dataclass(frozen=True, eq=False)
class Scores:
    """A score for each cell, with what is known about its exact form.

    The scores are `multiple` times `values`, and `values` are the logarithms of `ratios` when those are given.
    """

    values: Floats
    ratios: tuple[Fraction, ...] | None = None
    multiple: int = 1

    @property
    def real(self) -> Floats:
        return self.multiple * self.values

    def integers(self, unit: float) -> tuple[int, ...]:
        if self.ratios is None:
            return tuple(self.multiple * round(value / unit) for value in self.values.tolist())
        logs = [_whole_log(r.numerator, unit) - _whole_log(r.denominator, unit) for r in self.ratios]
        return tuple(np.minimum.accumulate(logs).tolist())


@lru_cache(maxsize=2**14)
def _whole_log(number: int, unit: float) -> int:
    if number < 2**16:  # Loading FLINT takes a tenth of a second, which uniform cells need not pay.
        prime = next((each for each in range(2, math.isqrt(number) + 1) if number % each == 0), number)
        return round(math.log(prime) / unit) + (_whole_log(number // prime, unit) if prime < number else 0)
    from flint import fmpz

    return sum(int(power) * round(math.log(int(prime)) / unit) for prime, power in fmpz(number).factor())


def logs_of(ratios: Sequence[Fraction]) -> Scores:
    """Return the scores that are the logarithms of these ratios, which do not increase."""
    return Scores(np.log(np.array(ratios, dtype=float)), tuple(ratios))


def log_ratios(widths: Floats, probabilities: Floats) -> Floats:
    """Return the log likelihood ratio of each cell, kept finite where the alternative has no mass."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.maximum(np.log(probabilities) - np.log(widths), SMALLEST_LOG_RATIO))


def _decimal_unit(scores: Sequence[Scores], largest: float) -> float | None:
    """Return the power of ten of which all scores are multiples, if any, so that 0.1 + 0.2 ties with 0.3."""
    if largest and any(each.ratios is not None for each in scores):
        return None  # These are rounded prime by prime, which needs a fine unit even if the sum is round.
    for places in range(7):
        if largest * 10**places < 2**50 and all(
            (each.values == each.values.round(places)).all() for each in scores
        ):
            return float(f"1e-{places}")
    return None


def to_integers(
    maps: Sequence[ReportMap],
    scores: Sequence[Scores],
    repeats: Sequence[int],
    *,
    lattice: float | None = None,
    most_slots: int | None = 2**20,
    most_atoms: int = sums.MAX_ATOMS,
) -> tuple[float, tuple[Scored, ...]]:
    """Choose the unit, and return it with the scores as multiples of it.

    The unit is as fine as a float while the atoms can be enumerated. Otherwise it is the finest that can be
    convolved in a few seconds, unless `most_slots` is None, and scores go to the nearest multiple.
    On a given `lattice` they are rounded down, as in the paper's FeTS section.
    """

    def scored(convert: Callable[[Scores], Sequence[int]]) -> tuple[Scored, ...]:
        rows = zip(maps, scores, repeats, strict=True)
        return tuple(Scored(cells, tuple(map(int, convert(each))), count) for cells, each, count in rows)

    largest = sum(count * np.abs(each.real).max() for each, count in zip(scores, repeats, strict=True))
    if lattice is not None:
        if largest / lattice >= 2**59:
            raise FedfwerError(
                f"--lattice {lattice:g} is too fine for sums up to {largest:.3g}; use a coarser one."
            )
        return lattice, scored(lambda each: np.floor(each.real / lattice + 1e-9).tolist())
    unit = _decimal_unit(scores, largest) or 2.0 ** (math.ceil(math.log2(largest)) - 52)
    fine = scored(lambda each: each.integers(unit))
    if most_slots is None:
        return unit, fine
    terms = null_terms(fine)
    n_slots = int(min(most_slots, sums.affordable_slots(terms, _LATTICE_WORK)))
    points = sums.lattice_of(terms)
    if len(points) <= n_slots or sums.most_atoms(terms) <= most_atoms:
        return unit, fine
    found = sums.enumerated(terms)
    if found is not None and len(found.atoms) <= most_atoms:
        return unit, fine
    coarse = float(f"{1.05 * unit * (points[-1] - points[0]) / n_slots:.2g}")
    return coarse, scored(lambda each: np.rint(each.real / coarse).tolist())
