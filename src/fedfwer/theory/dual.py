"""The dual of the best rule's program as a function, for any number of hypotheses and finitely many atoms.

A profile is a multiset of K atoms, and action l rejects its l largest likelihood ratios. With a price for the
FWER at each number j of true hypotheses,

    D(prices) = alpha * sum(prices) + sum over profiles of max over l of (power - prices . errors),

and the best power is the least value of D (Dubey and Huo 2026, "The K-hypothesis dual computation"). The
price of j is the paper's multiplier mu_j times the number of configurations, K choose j.
"""

from typing import NamedTuple

import numpy as np

from fedfwer.optimal.profiles import coefficients, count_coefficients
from fedfwer.optimal.ratio_bracket import Atoms
from fedfwer.support.arrays import Floats

_MOST_ATOMS = 400
_MOST_COEFFICIENTS = 600_000


class Minimum(NamedTuple):
    """The best prices found, and the power of a valid rule, which no value of the dual is below."""

    prices: Floats
    attained: float


class Dual:
    """`power` is by action and profile, and `errors` by j - 1, action and profile."""

    def __init__(self, atoms: Atoms, prior: Floats, alpha: float) -> None:
        self.alpha, self.size = alpha, len(prior)
        self._program = atoms.null[::-1], atoms.alternative[::-1], prior
        table = coefficients(*self._program)
        self.power = np.pad(table.gains, ((1, 0), (0, 0))).cumsum(axis=0)
        added = np.zeros((self.size, *self.power.shape))
        for position, errors in enumerate(table.errors):
            added[: len(errors), position + 1] = errors[::-1]
        self.errors = added.cumsum(axis=1)

    def __call__(self, prices: Floats) -> float:
        return float(self.alpha * prices.sum() + self.branches(prices).max(axis=0).sum())

    def branches(self, prices: Floats) -> Floats:
        """What each action is worth at each profile."""
        return np.asarray(self.power - np.einsum("j,jlp->lp", prices, self.errors))

    def minimum(self) -> Minimum:
        from fedfwer.optimal.solver import solve

        solution = solve(*self._program, self.alpha)
        return Minimum(solution.multipliers[::-1] / self.alpha, solution.power)

    def section(self, prices: Floats, j: int) -> tuple[Floats, Floats]:
        """The corners of D along price j, from 0 to 1/alpha, and its values there less a constant.

        The constant depends on the other prices and on alpha alone.
        """
        most, cost = 1 / self.alpha, self.errors[j]
        base = self.branches(np.where(np.arange(self.size) == j, 0, prices))

        # A profile rejects more than `fewer` while some larger action beats all those up to `fewer`.
        beats_all = np.full_like(base, most)
        drops = np.empty_like(base[1:])
        for fewer in range(self.size):
            gain, extra = base[fewer + 1 :] - base[fewer], cost[fewer + 1 :] - cost[fewer]
            even = np.divide(gain, extra, out=most * (gain > 0), where=(gain > 0) & (gain < most * extra))
            beats_all[fewer + 1 :] = np.minimum(beats_all[fewer + 1 :], even)
            drops[fewer] = beats_all[fewer + 1 :].max(axis=0)

        active = drops > 0
        order = np.argsort(-drops[active])
        corners = np.concatenate([[most], drops[active][order], [0.0]])
        slopes = np.append(0, np.cumsum(np.diff(cost, axis=0)[active][order]))
        values = (base - most * cost).max(axis=0).sum() + np.append(0, np.cumsum(-np.diff(corners) * slopes))
        return corners[::-1], (values + self.alpha * corners)[::-1]


def affordable_atoms(n_hypotheses: int) -> int:
    """The most atoms whose profiles are quick to go through."""
    fits = (m for m in range(2, _MOST_ATOMS) if count_coefficients(m, n_hypotheses) <= _MOST_COEFFICIENTS)
    return max(fits, default=2)
