"""A policy whose cutoff depends on the number of hypotheses that pass a screen. `counts` has its rates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedfwer.calibrated.null import ScoreTable
from fedfwer.optimal.counts import Screen
from fedfwer.optimal.groups import atoms_of
from fedfwer.study.options.numbers import Prior
from fedfwer.study.rates import Rates
from fedfwer.study.settings import Policy
from fedfwer.support import limits
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import require


@dataclass(frozen=True)
class ByCount:
    policy: Policy
    size: int

    def check(self) -> None:
        n_groups, counts = len(self.policy.cuts) + 1, [step.count for step in self.policy.steps]
        limits.check_count("groups", n_groups, limits.MAX_COUNT_GROUPS)
        require(0 < self._n_passing < n_groups, f"the policy's screen must lie between 1 and {n_groups - 1}")
        require(
            counts[:1] == [0] and counts == sorted(set(counts)) and counts[-1] <= self.size,
            f"the counts of the policy's steps must increase from 0 to at most {self.size:,}",
        )
        for step in self.policy.steps:
            is_sorted = list(step.cutoffs) == sorted(set(step.cutoffs))
            require(
                is_sorted and all(0 < cutoff <= n_groups for cutoff in step.cutoffs),
                f"the cutoffs at count {step.count} must increase from at least 1 to at most {n_groups}",
            )
            require(
                len(step.weights) == len(step.cutoffs), f"each cutoff at count {step.count} needs a weight"
            )

    def needs_draws(self) -> bool:
        return any(step.weights not in ((), (1.0,)) for step in self.policy.steps)

    def worst_error(self, tables: tuple[ScoreTable, ...]) -> float:
        screen = Screen(*atoms_of(tables).grouped(self.policy.cuts), self._n_passing, self.size)
        return float(screen.fwer(self._table).max())

    def rates(self, null: Floats, alternative: Floats, prior: Prior) -> Rates:
        screen = Screen(null, alternative, self._n_passing, self.size)
        return Rates.summed(*screen.performance(self._table), prior)

    def choices(self, profile: Ints) -> tuple[Sequence[float], list[int]]:
        step = self.policy.steps[self._step_at[np.count_nonzero(profile < self._n_passing)]]
        return step.weights, np.searchsorted(profile, step.cutoffs).tolist()

    def chances(self, profiles: Ints) -> Floats:
        beyond = np.cumsum(self._table[:, ::-1], axis=1)[:, ::-1]
        return np.asarray(beyond[(profiles < self._n_passing).sum(axis=1, keepdims=True), profiles + 1])

    @property
    def _n_passing(self) -> int:
        return self.policy.screen or 0

    @cached_property
    def _step_at(self) -> Ints:
        starts = [step.count for step in self.policy.steps]
        return np.searchsorted(starts, np.arange(self.size + 1), side="right") - 1

    @cached_property
    def _table(self) -> Floats:
        """The chance of each cutoff at each count."""
        table = np.zeros((len(self.policy.steps), len(self.policy.cuts) + 2))
        for row, step in zip(table, self.policy.steps, strict=True):
            row[list(step.cutoffs)] = step.weights
        return table[self._step_at]
