"""Power and error rates, as each rule computes them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from fedfwer.study.options.numbers import Prior
from fedfwer.support.arrays import Floats


class Rate(NamedTuple):
    """A value, and its standard error if it was simulated."""

    value: float
    error: float | None = None

    @classmethod
    def mean_of(cls, draws: Floats) -> "Rate":
        return cls(float(draws.mean()), float(draws.std(ddof=1) / math.sqrt(len(draws))))


class Rates(NamedTuple):
    """The power under the prior; and the power and the FWER by the number of false hypotheses."""

    mean: Rate
    power: dict[int, Rate]
    fwer: dict[int, Rate]

    @classmethod
    def summed(cls, power: Floats, fwer: Floats, prior: Prior) -> "Rates":
        """Return the rates, given the power at 1 to K false hypotheses and the FWER at 0 to K - 1."""
        by_false = {n: Rate(min(value, 1.0)) for n, value in enumerate(power.tolist(), 1)}
        return cls(
            Rate(min(float(power @ prior.weights), 1.0)), by_false, dict(enumerate(map(Rate, fwer.tolist())))
        )


Cdf = Callable[[Floats], Floats]


class Margins(NamedTuple):
    """The chance that a hypothesis's p-value is at most t, for any t that a correction can compare it with."""

    null: Cdf
    alternative: Cdf


def rate_text(rate: Rate | None) -> str:
    if rate is None:
        return "-"
    text = f"{rate.value:.4f}" if rate.value == 0 or rate.value >= 1e-3 else f"{rate.value:.2e}"
    return text if rate.error is None else f"{text} ({rate.error:.4f})"
