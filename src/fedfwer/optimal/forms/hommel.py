"""Hommel's correction as a policy, for the studies in which nothing that was solved does better.

It is the closure of Simes' test, which keeps its level when the true hypotheses' p-values are independent and
valid. So the FWER is within the level as soon as each group's p-value is at least its null tail. It rejects
p <= level / h, where h is the most hypotheses that Simes' test leaves standing. At level 0.05 the p-values
0.02, 0.03 and 0.6 have h = 2, as 0.03 and 0.6 stand together, so that 0.02 alone is rejected.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedfwer.calibrated.null import ScoreTable
from fedfwer.calibrated.ranks import hommel
from fedfwer.optimal.groups import draw_groups, null_tails
from fedfwer.optimal.hommel_rates import hommel_rates
from fedfwer.study.options.numbers import Prior
from fedfwer.study.rates import Cdf, Margins, Rate, Rates
from fedfwer.study.settings import Policy
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import require

_SUMMED_SIZE = 8
_VALUES = 8 * 10**6
_BLOCK = 2**18


@dataclass(frozen=True)
class Hommel:
    policy: Policy
    size: int

    def check(self) -> None:
        pvalues = list(self.policy.pvalues)
        require(
            len(pvalues) == len(self.policy.cuts) and pvalues == sorted(pvalues) and pvalues[-1] <= 1,
            "the policy needs a p-value for each cut, in increasing order",
        )

    def needs_draws(self) -> bool:
        return False

    def worst_error(self, tables: tuple[ScoreTable, ...]) -> float:
        """P-values that are too small by some factor raise the level by at most that factor."""
        tails = null_tails(tables, np.array(self.policy.cuts))
        return self.policy.level * float((tails / np.maximum(self.policy.pvalues, 1e-300)).max(initial=1.0))

    def rates(self, null: Floats, alternative: Floats, prior: Prior) -> Rates:
        rates = hommel_rates(Margins(self._cdf(null), self._cdf(alternative)), self.policy.level, prior)
        # Simes' test can use the whole level, and a sum of floats may then pass it in the last place.
        level = self.policy.level
        fwer = {n: Rate(level) if 0 < each.value - level < 1e-14 else each for n, each in rates.fwer.items()}
        return Rates(self.power(null, alternative, prior), rates.power, fwer)

    def power(self, null: Floats, alternative: Floats, prior: Prior) -> Rate:
        """The power under the prior: summed in a small family with few groups, and otherwise simulated."""
        if self.size <= _SUMMED_SIZE:
            margins = Margins(self._cdf(null), self._cdf(alternative))
            if (mean := hommel_rates(margins, self.policy.level, prior).mean).error is None:
                return mean
        return self.simulated_power(null, alternative, prior, _VALUES)

    def simulated_power(self, null: Floats, alternative: Floats, prior: Prior, n_values: int) -> Rate:
        """Families come in pairs, which share a number of false hypotheses at an even quantile of the prior."""
        size, rng, n_pairs = self.size, np.random.default_rng(0), max(n_values // (2 * self.size), 50)
        quantiles = (np.arange(n_pairs) + rng.random()) / n_pairs
        numbers = np.repeat(1 + np.searchsorted(np.cumsum(prior.weights)[:-1], quantiles), 2)
        shares = []
        for n_false in np.array_split(numbers, math.ceil(len(numbers) * size / _BLOCK)):
            groups = draw_groups(null, alternative, n_false, size, rng)
            found = self._pvalues[groups] <= self._thresholds(np.sort(groups, axis=1))
            shares.append((found & (np.arange(size) < n_false[:, None])).sum(axis=1) / n_false)
        pairs = np.concatenate(shares).reshape(-1, 2)
        return Rate(float(pairs.mean()), math.sqrt((np.diff(pairs) ** 2).sum()) / pairs.size)

    def choices(self, profile: Ints) -> tuple[Sequence[float], list[int]]:
        level = self.policy.level
        adjusted = hommel(self._pvalues, np.bincount(profile, None, len(self._pvalues)), self.size, level)
        return [1.0], [int(np.count_nonzero(adjusted[profile] <= level))]

    def chances(self, profiles: Ints) -> Floats:
        return (self._pvalues[profiles] <= self._thresholds(profiles)).astype(float)

    def _thresholds(self, profiles: Ints) -> Floats:
        """A column of level / h. A p-value with m above it fells the j largest once j (level - p) >= m level."""
        level, ordered = self.policy.level, self._pvalues[profiles]
        above = np.arange(self.size)[::-1]
        felled = np.ceil(above * level / np.maximum(level - ordered, 1e-14 * level) - 1e-9)
        standing = np.where(ordered <= level, felled - 1, self.size).min(axis=1, keepdims=True)
        return np.asarray(level * (1 + 1e-15) / np.clip(standing, 1, self.size))

    def _cdf(self, masses: Floats) -> Cdf:
        below = np.minimum(np.append(0.0, np.cumsum(masses)), 1.0)
        return lambda t: below[np.searchsorted(self._pvalues, t, side="right")]

    @cached_property
    def _pvalues(self) -> Floats:
        return np.append(self.policy.pvalues, 1.0)
