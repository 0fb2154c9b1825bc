"""The proof of each statistic that has a formula: its score of a p-value, and the null tail of a sum of scores.

To prove another, write a `Formula` and name it in `STATISTICS`. Cells need nothing, since their scores are stored.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from flint import arb, fmpq

from fedfwer.support.arrays import Floats

Tail = Callable[[arb], arb]
"""A function that bounds the null probability that a sum is at least its argument."""


class Formula(ABC):
    """Scores a full p-value, which it is given as a natural logarithm. The score must never rise with p."""

    is_weighted = False
    """Whether a score is multiplied by its site's weight. The tail may then depend only on sum / root(variance)."""
    penalty = fmpq(0)
    """The statistic is the sum of scores, less this multiple of the sum of the squared weights."""
    score_of_zero = math.inf
    ceiling = 1.0
    """Where the score of 1 is minus infinity, a gap and any larger unsigned p-value are scored as this p-value."""

    @abstractmethod
    def score(self, log: arb) -> arb: ...

    @abstractmethod
    def float_scores(self, logs: Floats) -> Floats:
        """Return the scores in ordinary floats, on which no proof rests."""

    @abstractmethod
    def tail(self, n_sites: int, variance: arb) -> Tail:
        """Return the null tail of the sum over `n_sites` sites, whose squared weights add up to `variance`."""

    def opposite_score(self, log: arb) -> arb:
        """Return the score of 1 - p."""
        return self.score((-log.exp()).log1p())

    def opposite_float_scores(self, logs: Floats) -> Floats:
        return self.float_scores(np.log1p(-np.exp(logs)))


class Fisher(Formula):
    """The score is -log p, whose null sum is Gamma."""

    def score(self, log: arb) -> arb:
        return -log

    def float_scores(self, logs: Floats) -> Floats:
        return -logs

    def tail(self, n_sites: int, variance: arb) -> Tail:
        return partial(_gamma_tail, n_sites)


def _gamma_tail(shape: int, x: arb) -> arb:
    if x > 0:
        return x.gamma_upper(shape, regularized=1)
    return arb(1) if x <= 0 else arb(1).union(1 - x.upper())


class Stouffer(Formula):
    """The score is a weighted z, whose null sum is normal.

    A z is raised to the z of the ceiling when it is below it. The raised z is stochastically below z conditioned
    to exceed that point, whose density is at most 1 / ceiling times the normal one.
    """

    is_weighted = True
    ceiling = 1 - 1e-12

    def score(self, log: arb) -> arb:
        if log < -1e15:  # The inverse gives up here, and z is within 1 below this root.
            return (-2 * log).sqrt() - arb(0).union(arb(1))
        return (2 * log.exp()).erfcinv() * arb(2).sqrt()

    def float_scores(self, logs: Floats) -> Floats:
        from scipy.special import ndtri_exp

        return np.asarray(-ndtri_exp(np.minimum(logs, math.log(self.ceiling))))

    def tail(self, n_sites: int, variance: arb) -> Tail:
        scale, clipping = (2 * variance).sqrt(), arb(self.ceiling) ** n_sites
        return lambda x: (x / scale).erfc() / (2 * clipping)

    def opposite_score(self, log: arb) -> arb:
        return -self.score(log)

    def opposite_float_scores(self, logs: Floats) -> Floats:
        return -self.float_scores(logs)


class NormalLikelihoodRatio(Stouffer):
    """The log likelihood ratio of a normal shift w is w z - w^2 / 2."""

    penalty = fmpq(1, 2)


STATISTICS: dict[str, Formula | None] = {
    "fisher": Fisher(),
    "stouffer": Stouffer(),
    "likelihood-ratio": NormalLikelihoodRatio(),
    "custom": None,  # It scores cells only.
}
