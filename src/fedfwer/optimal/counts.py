"""The exact power and error rates of a policy whose cutoff depends on one count.

The count N is the number of hypotheses that pass a screen. It tells how many hypotheses are false, and so how
bold the cutoff can be. With t true and f false hypotheses, N = j + i, where the j true and the i false ones
that pass are independent binomials. Given j and i, a cutoff errs unless each true hypothesis misses it.

Take K = 2, a screen that a true hypothesis passes with probability 0.1 and a false one with 0.9, and reject
those that pass when N = 2. The FWER is 0.1 * 0.1 with no false hypothesis, and 0.1 * 0.9 with one.

Only nonnegative terms are added, so a small rate keeps its relative accuracy.
"""

from functools import cached_property

import numpy as np

from fedfwer.support.arrays import Floats, Ints

_NEGLIGIBLE = 1e-150
"""Smaller chances count as 0, because their products are subnormal numbers, which are slow."""


class Screen:
    """K hypotheses in groups with these masses, of which the first `n_passing` groups pass the screen.

    Cutoff c rejects the first c groups. A policy is an array of the chance of each cutoff at each count.
    """

    def __init__(self, null: Floats, alternative: Floats, n_passing: int, size: int) -> None:
        self.size = size
        self.true = _binomials(null, n_passing, size)[::-1].copy()
        """At [f, j], the chance that j true hypotheses pass when f are false."""
        self.false = _binomials(alternative, n_passing, size)
        """At [f, i], the chance that i false hypotheses pass."""
        self._null_shares = _shares(null, n_passing)
        self._found_shares = _shares(alternative, n_passing)
        self._numbers = np.arange(size + 1)

    def performance(self, policy: Floats) -> tuple[Floats, Floats]:
        """Return the power at 1 to K false hypotheses, and the error rate at 0 to K - 1."""
        passed, failed = (policy @ shares for shares in self._found_shares)
        counts, i = self._counts, self._numbers
        found = (self.true @ passed[counts]) * i + (self.true @ failed[counts]) * (i[:, None] - i)
        return (found * self.false).sum(axis=1)[1:] / i[1:], self.fwer(policy)

    def fwer(self, policy: Floats) -> Floats:
        among_passed, among_failed = (each @ policy.T for each in self._errors)
        errors = self.true @ np.take_along_axis(among_passed, self._counts, axis=1)
        errors += self.true[:, :1] * among_failed[::-1]
        return np.asarray((errors * self.false).sum(axis=1)[:-1])

    def gains(self, prior: Floats) -> Floats:
        """Return what each cutoff at each count adds to the power under the prior."""
        i = self._numbers
        weighted = self.false * np.append(0.0, prior / i[1:])[:, None]
        passed, failed = (
            np.bincount(self._counts.ravel(), (self.true.T @ _flushed(weighted * number)).ravel())
            for number in (i, i[:, None] - i)
        )
        return np.outer(passed, self._found_shares[0]) + np.outer(failed, self._found_shares[1])

    def errors(self, n_false: int, starts: Ints) -> Floats:
        """Return what each cutoff adds to one error rate in each run of counts, to about 1e-16, for the search."""
        j = np.flatnonzero(self.true[n_false] > 1e-20)
        below = np.append(0.0, np.cumsum(self.false[n_false]))
        in_run = np.diff(below[np.maximum(np.append(starts, self.size + 1)[:, None] - j, 0)], axis=0)
        none_passes = np.add.reduceat(self.false[n_false], starts) * self.true[n_false, 0]
        among_passed, among_failed = self._errors
        errors = (in_run * self.true[n_false, j]) @ among_passed[j]
        return np.asarray(errors + np.outer(none_passes, among_failed[self.size - n_false]))

    @cached_property
    def _counts(self) -> Ints:
        """The count j + i at [j, i]. Pairs that add up to more than K have no chance."""
        return np.minimum(np.add.outer(self._numbers, self._numbers), self.size)

    @cached_property
    def _errors(self) -> list[Floats]:
        """At [n, c], the chance that cutoff c rejects any of n true hypotheses that passed, and of n that failed."""
        with np.errstate(divide="ignore"):
            misses = [np.maximum(np.log1p(-shares), -1e3) for shares in self._null_shares]
        return [-np.expm1(np.outer(self._numbers, each)) for each in misses]


def _binomials(masses: Floats, n_passing: int, size: int) -> Floats:
    """Return the chance that k of n hypotheses pass, at [n, k]."""
    passes, fails = masses[:n_passing].sum(), masses[n_passing:].sum()
    table = np.zeros((size + 1, size + 1))
    table[0, 0] = 1.0
    for n in range(size):
        table[n + 1, : n + 1] = table[n, : n + 1] * fails
        table[n + 1, 1 : n + 2] += table[n, : n + 1] * passes
    return _flushed(table)


def _flushed(chances: Floats) -> Floats:
    return np.where(chances < _NEGLIGIBLE, 0.0, chances)


def _shares(masses: Floats, n_passing: int) -> list[Floats]:
    """Return the share that each cutoff rejects of the hypotheses that pass, and of those that fail."""
    passes = np.arange(len(masses)) < n_passing
    totals = [np.append(0.0, np.cumsum(masses * side)) for side in (passes, ~passes)]
    return [each / (each[-1] or 1.0) for each in totals]
