"""The signed z: a combined p-value on the normal scale, positive for a positive effect.

Under Stouffer's statistic it is the sum of w z over the root of the sum of w squared, over the sites that reported.
It is given only where every result is known in full and the p-value is that z's tail, so the two never disagree.
"""

import math

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.centre.tally import Tallies
from fedfwer.procedure.rules import OneRound, Sum
from fedfwer.procedure.statistics.stouffer import SumOfZ
from fedfwer.support.arrays import Floats, Ints

_LEAST_VARIANCE = 1e-12
"""Sites with less of the whole weight than this have lost their digits in the sum."""


def has_z(procedure: OneRound) -> bool:
    """Return whether the study's p-values have a z. Discrete tests' scores add up to no z of their effects."""
    if not procedure.encoding.has_direction or procedure.sums[0].tables or procedure.correction.on_evalues:
        return False
    return not (procedure.encoding.is_discrete and isinstance(procedure.statistic, SumOfZ))


def signed_z(
    procedure: OneRound, tallies: Tallies, logs: Floats, gaps: Gaps, rows: Ints | slice = slice(None)
) -> Floats:
    """Return the z of these rows, which the `tallies` and the p-values' `logs` follow, or NaN where there is none."""
    sums = [each.statistic() for each in tallies]
    signs = [-1.0 if side == "less" else 1.0 for side in procedure.encoding.sides]
    if isinstance(procedure.statistic, SumOfZ):
        z = _standardised(procedure.sums[0], procedure.statistic, np.maximum(sums[0], sums[-1]), gaps, rows)
    else:
        from scipy.special import ndtri_exp

        z = -ndtri_exp(logs - math.log(len(signs)))
    z = z * np.where(sums[-1] > sums[0], signs[-1], signs[0]) + 0.0
    lacks_z = ~np.isfinite(z)
    if gaps.counts is not None:
        lacks_z |= gaps.counts[rows] == len(procedure.sites)
    for tally in tallies:
        if tally.at_floor is not None:
            lacks_z |= tally.at_floor
    z[lacks_z] = np.nan
    return np.asarray(z)


def _standardised(total: Sum, formula: SumOfZ, sums: Floats, gaps: Gaps, rows: Ints | slice) -> Floats:
    """Return each sum in standard deviations from its null mean."""
    variance = gaps.total([group.weight**2 for group in total.weighted], rows)
    spread = np.sqrt(np.where(variance > _LEAST_VARIANCE, variance, np.nan))
    return np.asarray((sums - formula.constant(1.0) * variance) / spread)
