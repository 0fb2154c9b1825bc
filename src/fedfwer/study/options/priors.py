"""Priors on the number of false hypotheses, which weight the power that is reported or maximized."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError, bad_value
from fedfwer.support.numbers import parse_numbers, show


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
