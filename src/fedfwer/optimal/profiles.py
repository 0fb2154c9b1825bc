"""Profiles, and what each action at a profile adds to the power and to the error rates.

Hypotheses fall in groups, numbered from the most significant, with probabilities q0 under the null and q1
under the alternative. A profile is the sorted list of the K hypotheses' groups. A rule rejects the first l
positions of each profile. With K = 2 and profile (a, b), rejecting a alone errs with probability
2 q0[a] q0[b] when both are true, and q0[a] q1[b] when one is false; rejecting b too adds q1[a] q0[b] to that.

In general, position k adds the probability that it holds the first true hypothesis. That is a sum of products
of probabilities, so nothing cancels and nothing overflows, unlike in the paper's difference of symmetric
polynomials in the likelihood ratios (its section on the K-hypothesis dual).
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fedfwer.support.arrays import Floats, Ints

_BLOCK_VALUES = 2**20


def count_profiles(n_groups: int, n_hypotheses: int) -> int:
    return math.comb(n_groups + n_hypotheses - 1, n_hypotheses)


def count_coefficients(n_groups: int, n_hypotheses: int) -> int:
    return count_profiles(n_groups, n_hypotheses) * n_hypotheses * (n_hypotheses + 1) // 2


def rank_of(profile: list[int]) -> int:
    """Return a sorted profile's place among all, which are ordered by their last group, then the one before."""
    return sum(math.comb(group + position, position + 1) for position, group in enumerate(profile))


class Profiles(NamedTuple):
    """`groups[k, i]` is the group at position k of profile i, which `orderings[i]` labelled lists share."""

    groups: Ints
    orderings: Floats

    def blocks(self, q0: Floats, q1: Floats) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield ranges of profiles, with their orderings and each position's two probabilities."""
        size, total = self.groups.shape
        width = max(256, _BLOCK_VALUES // size**2)
        for start in range(0, total, width):
            span = slice(start, start + width)
            yield span, self.orderings[span], q0[self.groups[:, span]], q1[self.groups[:, span]]


@lru_cache(maxsize=4)
def profiles_of(n_groups: int, n_hypotheses: int) -> Profiles:
    """Return all profiles, in the order of `rank_of`."""
    groups = np.arange(n_groups, dtype=np.int32)[None, :]
    orderings, run = np.ones(n_groups), np.ones(n_groups)
    for size in range(1, n_hypotheses):
        lengths = np.searchsorted(groups[-1], np.arange(n_groups), side="right")
        last = np.repeat(np.arange(n_groups, dtype=np.int32), lengths)
        earlier = np.arange(len(last)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        run = np.where(groups[-1, earlier] == last, run[earlier] + 1, 1)
        orderings = orderings[earlier] * (size + 1) / run
        groups = np.vstack([groups[:, earlier], last])
    return Profiles(groups, orderings)


def _with_position(by_false: Floats, null: Floats, alternative: Floats) -> Floats:
    """Return `by_false` with one more position. Its row j sums over the ways to make j positions false."""
    extended = np.zeros((len(by_false) + 1, by_false.shape[1]))
    np.multiply(by_false, null, out=extended[:-1])
    extended[1:] += by_false * alternative
    return extended


def _choices(size: int) -> Floats:
    return np.array([float(math.comb(size, n_false)) for n_false in range(size + 1)])


def chances_by_false(null: Floats, alternative: Floats) -> Floats:
    """Return at [f, i] the chance of one ordering of profile i when f hypotheses, chosen at random, are false."""
    sums: Floats = np.ones((1, null.shape[1]))
    for position in zip(null, alternative, strict=True):
        sums = _with_position(sums, *position)
    return sums / _choices(len(null))[:, None]


def _errors(orderings: Floats, null: Floats, alternative: Floats) -> Iterator[tuple[int, Floats]]:
    """Yield each position k, with what rejecting it adds to the error rates at k, ..., K - 1 false hypotheses."""
    size = len(null)
    leading = np.cumprod(np.vstack([orderings, alternative[:-1]]), axis=0) * null
    later: Floats = np.ones((1, len(orderings)))
    choices = _choices(size)
    for position in reversed(range(size)):
        yield position, later * leading[position] / choices[position:size, None]
        later = _with_position(later, null[position], alternative[position])


def _gains(orderings: Floats, null: Floats, alternative: Floats, prior: Floats) -> Floats:
    """Return what rejecting each position adds to the power under the prior."""
    size = len(null)
    worth = [np.append(0.0, prior / np.arange(1, size + 1) / _choices(size)[1:])[:, None]]
    for position in reversed(range(1, size)):
        worth.append(null[position] * worth[-1][:-1] + alternative[position] * worth[-1][1:])
    earlier, gains = orderings[None, :], np.empty_like(null)
    for position in range(size):
        gains[position] = alternative[position] * (earlier * worth.pop()[1:]).sum(axis=0)
        earlier = _with_position(earlier, null[position], alternative[position])
    return gains


class Coefficients(NamedTuple):
    """`gains[k, i]`, and `errors[k][j, i]` for k + j false hypotheses, at position k of profile i."""

    gains: Floats
    errors: Sequence[Floats]


def coefficients(q0: Floats, q1: Floats, prior: Floats) -> Coefficients:
    return coefficients_at(profiles_of(len(q0), len(prior)), q0, q1, prior)


def coefficients_at(profiles: Profiles, q0: Floats, q1: Floats, prior: Floats) -> Coefficients:
    size, total = profiles.groups.shape
    gains, errors = np.empty((size, total)), [np.empty((size - k, total)) for k in range(size)]
    for span, orderings, null, alternative in profiles.blocks(q0, q1):
        gains[:, span] = _gains(orderings, null, alternative, prior)
        for position, added in _errors(orderings, null, alternative):
            errors[position][:, span] = added
    for each in (gains, *errors):
        each[each < 1e-200] = 0.0  # Subnormal numbers are slow.
    return Coefficients(gains, errors)


def performance(q0: Floats, q1: Floats, rejects: Floats) -> tuple[Floats, Floats]:
    """Return the power at 1 to K false hypotheses, and the error rate at 0 to K - 1.

    `rejects[k, i]` is the probability that position k of profile i is rejected.
    """
    size = len(rejects)
    found, fwer = np.zeros(size + 1), np.zeros(size)
    for span, orderings, null, alternative in profiles_of(len(q0), size).blocks(q0, q1):
        for position, added in _errors(orderings, null, alternative):
            fwer[position:] += (added * rejects[position, span]).sum(axis=1)
        earlier = orderings[None, :]
        hits: Floats = np.zeros((1, len(orderings)))
        for position in range(size):
            hits = _with_position(hits, null[position], alternative[position])
            hits[1:] += earlier * (alternative[position] * rejects[position, span])
            earlier = _with_position(earlier, null[position], alternative[position])
        found += hits.sum(axis=1)
    return found[1:] / np.arange(1, size + 1) / _choices(size)[1:], fwer
