"""The p-value that each correction asks of each rank, for drawing. Decisions never come from here."""

import math

import numpy as np

from fedfwer.calibrated.corrections import ON_RECIPROCALS, harmonic
from fedfwer.study.arrays import Floats, Ints

_STEP_UP = "The last point on or above the line is rejected, and so is every point before it."
_ONE_STEP = "Every point on or above the line is rejected."
_READINGS = {
    "bonferroni": f"The threshold is alpha / K at every rank. {_ONE_STEP}",
    "holm": "The threshold is alpha / (K - rank + 1). Rejection stops at the first point below the line.",
    "hochberg": f"The threshold is alpha / (K - rank + 1). {_STEP_UP}",
    "hommel": (
        "The threshold is alpha / h, where h is the size of the largest set of hypotheses that Simes' test "
        f"does not reject (1 if there is none). {_ONE_STEP}"
    ),
    "bh": f"The threshold is alpha * rank / K. {_STEP_UP}",
    "by": f"The threshold is alpha * rank / K, divided by 1 + 1/2 + ... + 1/K. {_STEP_UP}",
}


def reading(correction: str) -> str:
    """How decisions follow from the line."""
    return _READINGS[ON_RECIPROCALS.get(correction, correction)]


def thresholds(correction: str, ranks: Ints, evidence: Floats, size: int, alpha: float) -> Floats:
    """The threshold at these ranks, which count from 1, in a family of `size` hypotheses.

    Both the result and `evidence`, which has every listed hypothesis in decreasing order, are -log10 p.
    """
    correction = ON_RECIPROCALS.get(correction, correction)
    if correction in ("holm", "hochberg"):
        divisors = size + 1.0 - ranks
    elif correction in ("bh", "by"):
        divisors = size * (harmonic(size) if correction == "by" else 1.0) / ranks
    else:
        divisor = _hommel_size(evidence, size, alpha) if correction == "hommel" else size
        divisors = np.full(len(ranks), float(divisor))
    return np.asarray(np.log10(divisors) - math.log10(alpha))


def _hommel_size(evidence: Floats, size: int, alpha: float) -> int:
    """The largest h for which Simes' test keeps the h largest p-values, or 1.

    A p-value with n larger ones rejects the h largest as soon as h > n and h (1 - p / alpha) >= n. The slack
    makes a p-value that equals its threshold count as reaching it, whatever its logarithm was rounded to.
    """
    level = -math.log10(alpha) - 1e-12
    room = 1 - 10.0 ** (level - evidence[evidence > level])
    larger = size - 1.0 - np.arange(len(room))
    needed = np.maximum(larger + 1, np.ceil(larger / room))
    return max(int(needed.min(initial=size + 1)) - 1, 1)
