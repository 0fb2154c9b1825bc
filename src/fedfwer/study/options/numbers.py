"""The level, the seed and the prior, which come from options and from stored files alike.

A prior is on the number of false hypotheses, and weights the power that is reported or maximized.
"""

import secrets
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError, bad_value
from fedfwer.support.numbers import exact, float_above, parse_number, parse_numbers, parse_whole, show

SMALLEST_ALPHA = 1e-12
SMALLEST_SIGNIFICANCE = 1e-18


def check_alpha(alpha: Any) -> float:
    level = parse_number(alpha, "--alpha")
    if not SMALLEST_ALPHA <= level < 1:
        raise bad_value(
            f"--alpha is {show(level)}, but must be at least {SMALLEST_ALPHA} and below 1",
            "for 5% write 0.05.",
        )
    return level


def check_significance(significance: Any) -> float:
    threshold = parse_number(significance, "--significance")
    if not SMALLEST_SIGNIFICANCE <= threshold < 1:
        raise bad_value(
            f"--significance is {show(threshold)}, but must be at least {SMALLEST_SIGNIFICANCE} and below 1",
            "give the largest p-value to reject, such as 5e-8.",
        )
    return threshold


def fwer_bound(significance: float, n_hypotheses: int) -> float:
    """Return the union bound on the FWER, when each hypothesis is tested at this threshold."""
    return min(float_above(exact(significance) * n_hypotheses), 1.0)


def check_seed(seed: Any) -> int:
    """Return the seed that was given, or a fresh one that a JSON reader holds exactly."""
    number = 2**52 + secrets.randbits(52) if seed is None else parse_whole(seed, "--seed")
    if not 0 <= number < 2**63:
        raise FedfwerError(f"--seed is {number}, but must lie between 0 and 2**63 - 1.")
    return number


@dataclass(frozen=True)
class Prior:
    """A distribution on 1 to K. Only `given` weights are stored, since K may be many millions."""

    n_hypotheses: int
    label: str
    given: tuple[float, ...] = ()

    @property
    def weights(self) -> Floats:
        """The probabilities of 1 to K false hypotheses."""
        if self.given:
            return np.array([each / sum(self.given) for each in self.given])
        if self.label == "flat":
            return np.full(self.n_hypotheses, 1 / self.n_hypotheses)
        weights = np.zeros(self.n_hypotheses)
        weights[-1] = 1.0
        return weights


def parse_prior(prior: Any, n_hypotheses: int) -> Prior:
    """Read the `prior` option: `flat`, `point`, or K weights in any scale."""
    if isinstance(prior, str) and prior in ("flat", "point"):
        return Prior(n_hypotheses, prior)
    rule = f"use flat, point, or {n_hypotheses} weights for 1 to {n_hypotheses} false hypotheses."
    try:
        given = parse_numbers(prior, "--prior")
    except FedfwerError:
        raise bad_value(f"--prior: {prior!r} is not a prior", rule) from None
    if len(given) != n_hypotheses:
        raise bad_value(f"--prior has {len(given)} weight(s)", rule)
    if min(given) < 0 or not 0 < sum(given) < float("inf"):
        raise FedfwerError(f"--prior {prior}: weights must be at least 0, and not all 0.")
    return Prior(n_hypotheses, ",".join(map(show, given)), tuple(given))
