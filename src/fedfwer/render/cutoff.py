"""The one p-value at which a correction ended up dividing the family. Decisions never come from here.

A stepwise correction has a level for each rank, but a picture of those misleads: under Holm a point may reach
its level and still not be rejected, and under a step-up rule the reverse. The level at which the steps
stopped has every rejection on one side, and nothing else.
"""

from bisect import bisect_left
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from fedfwer.calibrated.ranks import ON_RECIPROCALS, harmonic, scaled
from fedfwer.centre.result import Result
from fedfwer.support.arrays import Floats
from fedfwer.support.numbers import exact, float_below


@dataclass(frozen=True)
class Cutoff:
    """A hypothesis is rejected exactly when its p-value is at most `pvalue`, which is `formula`."""

    pvalue: float
    formula: str


def cutoff_of(result: Result) -> Cutoff:
    """The cutoff of a result under the null-calibrated rule."""
    named, size, n_rejected = result.protocol.settings.correction, result.n_hypotheses, result.n_rejected
    assert named is not None
    assert result.pvalue is not None
    correction, last = ON_RECIPROCALS.get(named, named), max(n_rejected, 1)
    if correction == "bh":
        share, formula = Fraction(last, size), f"alpha * {last:,} / {size:,}"
    elif correction == "by":
        share = last / Fraction(size * harmonic(size))
        formula = f"alpha * {last:,} / ({size:,} * {harmonic(size):.4g})"
    else:
        if correction == "hommel":
            # The decisions settle round-off among collinear p-values conservatively, as if h were larger.
            kept = result.pvalue[~result.rejected].min(initial=1.0)
            least = exact(result.alpha) // exact(kept) + 1
            divisor = max(_hommel_size(result.pvalue, size, result.alpha), least)
        else:
            divisor = {"bonferroni": size, "holm": size - n_rejected, "hochberg": size - last + 1}[correction]
        share, formula = Fraction(1, max(divisor, 1)), f"alpha / {divisor:,}" if divisor > 1 else "alpha"
    return Cutoff(float_below(exact(result.alpha) * share), formula)


def _hommel_size(pvalues: Floats, size: int, alpha: float) -> int:
    """The largest h for which Simes' test keeps the h largest p-values. It then rejects every larger set."""
    small = np.sort(pvalues[pvalues <= alpha])

    def is_rejected(count: int) -> bool:
        among = small[size - count :]
        return bool((scaled(among, count, np.arange(1, len(among) + 1), alpha) <= alpha).any())

    return bisect_left(range(1, size + 1), True, key=is_rejected)
