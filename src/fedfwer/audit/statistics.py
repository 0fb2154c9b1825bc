"""The proof of each statistic that has a formula: its score of a p-value, and the null tail of a sum of scores.

To prove another, write a `Formula` and name it in `STATISTICS`. Cells need nothing, since their scores are stored.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
from flint import arb, fmpq

from fedfwer.study.report import InFull
from fedfwer.support.arrays import Floats, Ints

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
    edge_slack = 0.0
    """How far from the score of an edge the sites may cut their cells."""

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


class PooledZ(Stouffer):
    """A weighted test: w.z / |w| over the sites that reported, with each row's weights from their reports.

    Given the weights, independent standard normal z make that a standard normal. Every z is signed, so none is raised.
    The weights that a protocol stores are for planning, and weight no score.
    """

    is_weighted = False
    assumption: str
    """What makes each z a standard normal, in the words of a verdict."""

    @abstractmethod
    def squared_weights(self, results: InFull, rows: Ints) -> Floats:
        """Return the floats from which a site finds the classes of its weights."""

    def tail(self, n_sites: int, variance: arb) -> Tail:
        scale = (2 * variance).sqrt()
        return lambda x: (x / scale).erfc() / 2


class InverseVariance(PooledZ):
    """A z is an effect over its standard error, and is cut at edges that are rounded to 9 decimal places."""

    edge_slack = 5.1e-10
    assumption = (
        "each effect over its standard error is a standard normal under the null, whatever that error is. Real "
        "estimates are only approximately so, and the error rate is then approximate too"
    )

    def squared_weights(self, results: InFull, rows: Ints) -> Floats:
        return 1 / np.square(cast("Floats", results.standard_errors)[rows])


class SampleSize(PooledZ):
    """A z comes from a two-sided p-value and a sign."""

    assumption = "each null p-value is uniform, with a symmetric sign, whatever its sample size"

    def squared_weights(self, results: InFull, rows: Ints) -> Floats:
        return cast("Floats", results.sizes)[rows]


STATISTICS: dict[str, Formula | None] = {
    "fisher": Fisher(),
    "stouffer": Stouffer(),
    "likelihood-ratio": NormalLikelihoodRatio(),
    "inverse-variance": InverseVariance(),
    "sample-size": SampleSize(),
    "custom": None,  # It scores cells only.
}
