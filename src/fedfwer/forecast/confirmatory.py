"""The power and the FWER of a correction that gives each hypothesis its own share, by simulation.

Which hypotheses are false matters here, so for each number of them they are drawn at random.
"""

import numpy as np

from fedfwer.calibrated.stepwise import simulated
from fedfwer.procedure.corrections.confirmatory import Confirmatory, Graph
from fedfwer.study.options.numbers import Prior
from fedfwer.study.rates import Margins, Rate, Rates
from fedfwer.support.arrays import Bools, Floats, Ints

_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 4 * 10**5, 2, 20_000


class Families:
    """Seeded families of independent hypotheses, each of whose false ones has the alternative of the `margins`."""

    def __init__(self, correction: Confirmatory, margins: Margins, alpha: float, size: int) -> None:
        self._correction, self._margins, self._alpha, self._size = correction, margins, alpha, size
        self._rng = np.random.default_rng(0)
        work = size * (max(size // 4, 1) if isinstance(correction, Graph) else 1)
        self._n_draws = int(np.clip(_WORK // work, _FEWEST_DRAWS, _MOST_DRAWS))

    def rates(self, prior: Prior) -> Rates:
        return simulated(self._found, prior, self._n_draws, self._chance_of_error)

    def by_hypothesis(self) -> list[Rate]:
        """Return each hypothesis's chance of rejection when all are false."""
        rejected = self._rejected(np.ones((self._n_draws, self._size), np.bool_), with_true=False)
        return [Rate.mean_of(column) for column in rejected.T]

    def _false(self, n_false: Ints) -> Bools:
        return self._rng.permuted(np.arange(self._size) < n_false[:, None], axis=1)

    def _found(self, n_false: Ints) -> tuple[Ints, Ints]:
        is_false = self._false(n_false)
        rejected = self._rejected(is_false, with_true=True)
        return (rejected & is_false).sum(axis=1), (rejected & ~is_false).sum(axis=1)

    def _chance_of_error(self, n_false: Ints) -> Floats:
        """Return the chance that some true hypothesis passes the level that the false ones alone leave it."""
        is_false = self._false(n_false)
        shares = self._correction.shares_after(self._rejected(is_false, with_true=False))
        chances = self._chances(shares * ~is_false, np.zeros_like(is_false))
        return np.asarray(-np.expm1(np.log1p(-chances).sum(axis=1)))

    def _rejected(self, is_false: Bools, *, with_true: bool) -> Bools:
        """Reject all that pass their shares, until no more do. A p-value is within a level if its rank is."""
        ranks = np.where(is_false | with_true, self._rng.random(is_false.shape), 1.0)
        rejected, active = np.zeros_like(is_false), np.arange(len(is_false))
        while len(active):
            passes = ranks[active] < self._chances(
                self._correction.shares_after(rejected[active]), is_false[active]
            )
            rejected[active] |= passes
            active = active[passes.any(axis=1)]
        return rejected

    def _chances(self, shares: Floats, is_false: Bools) -> Floats:
        chances = np.zeros(shares.shape)
        for cdf, is_its in ((self._margins.null, ~is_false), (self._margins.alternative, is_false)):
            if (is_tested := is_its & (shares > 0)).any():
                chances[is_tested] = cdf(self._alpha * shares[is_tested] * (1 + 1e-11))
        return chances
