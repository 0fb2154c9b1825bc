"""A policy that lists its action at every profile.

The action is looked up, never recomputed from multipliers, so every machine takes the actions whose error
rates were summed.
"""

import base64
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedfwer.calibrated.null import ScoreTable
from fedfwer.optimal.groups import atoms_of
from fedfwer.optimal.profiles import count_coefficients, count_profiles, performance, profiles_of, rank_of
from fedfwer.study.options.numbers import Prior
from fedfwer.study.rates import Rates
from fedfwer.study.settings import Policy
from fedfwer.support import limits
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError, require
from fedfwer.support.numbers import exact


@dataclass(frozen=True)
class ByProfile:
    policy: Policy
    size: int

    def check(self) -> None:
        policy, size, n_groups = self.policy, self.size, len(self.policy.cuts) + 1
        limits.check_count("hypotheses in a profile", size, limits.MAX_PROFILE_HYPOTHESES)
        limits.check_count("profiles", count_profiles(n_groups, size), limits.MAX_MODEL_AWARE_PROFILES)
        limits.check_count(
            "coefficients", count_coefficients(n_groups, size), limits.MAX_MODEL_AWARE_COEFFICIENTS
        )
        require(
            len(policy.weights) == len(policy.actions) <= 2 * size + 2,
            "the policy needs a weight for each rule",
        )
        decode(policy, size)

    def needs_draws(self) -> bool:
        core = core_of(self.policy.weights, self._actions, len(self.policy.cuts) + 1, self.size)
        return not np.array_equal(self._actions, core)

    def worst_error(self, tables: tuple[ScoreTable, ...]) -> float:
        return float(performance(*atoms_of(tables).grouped(self.policy.cuts), self._rejects)[1].max())

    def rates(self, null: Floats, alternative: Floats, prior: Prior) -> Rates:
        return Rates.summed(*performance(null, alternative, self._rejects), prior)

    def choices(self, profile: Ints) -> tuple[Sequence[float], list[int]]:
        return self.policy.weights, self._actions[:, rank_of(profile.tolist())].tolist()

    def chances(self, profiles: Ints) -> Floats:
        return self._rejects[:, self._places[np.arange(self.size), profiles].sum(axis=1)].T

    @cached_property
    def _actions(self) -> Ints:
        return decode(self.policy, self.size)

    @cached_property
    def _rejects(self) -> Floats:
        return rejects_of(self.policy.weights, self._actions, self.size)

    @cached_property
    def _places(self) -> Ints:
        groups = range(len(self.policy.cuts) + 1)
        return np.array([[math.comb(g + k, k + 1) for g in groups] for k in range(self.size)])


def encode(actions: Ints) -> str:
    return base64.b64encode(zlib.compress(actions.astype(np.uint8).tobytes(), 9)).decode()


def decode(policy: Policy, n_hypotheses: int) -> Ints:
    """The number of rejections, by rule and profile."""
    total = count_profiles(len(policy.cuts) + 1, n_hypotheses)
    actions = np.zeros((len(policy.actions), total), np.uint8)
    for row, text in enumerate(policy.actions):
        try:
            found = zlib.decompressobj().decompress(base64.b64decode(text, validate=True), total + 1)
        except (ValueError, zlib.error):
            found = b""
        if len(found) != total or max(found) > n_hypotheses:
            raise FedfwerError(
                f"rule {row + 1} of the policy does not give an action for each of {total:,} profiles"
            )
        actions[row] = np.frombuffer(found, np.uint8)
    return actions


def rejects_of(weights: Sequence[float] | Floats, actions: Ints, n_hypotheses: int) -> Floats:
    """The chance that each position of each profile is rejected."""
    rejects = np.zeros((n_hypotheses, actions.shape[1]))
    for weight, rule in zip(weights, actions, strict=True):
        for position in range(int(rule.max())):
            rejects[position] += weight * (rule > position)
    return rejects


def core_of(weights: Sequence[float], actions: Ints, n_groups: int, n_hypotheses: int) -> Ints:
    """The deterministic core as a rule of its own: at each profile, the groups that every draw rejects whole."""
    groups = profiles_of(n_groups, n_hypotheses).groups
    if sum(map(exact, weights)) < 1:
        return np.zeros((1, groups.shape[1]), np.uint8)
    fewest = actions.min(axis=0)
    first_kept = np.vstack([groups, groups[-1] + 1])[fewest, np.arange(len(fewest))]
    return np.asarray((groups < first_kept).sum(axis=0, keepdims=True), dtype=np.uint8)
