"""The stored policy: its encoding, its exact performance, and its decisions on real reports.

Everything here works from the stored form alone, with no solver. Which action a profile takes is looked up,
never recomputed from multipliers, so every machine takes the actions whose error rates were summed.
"""

import base64
import hashlib
import zlib
from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate

import numpy as np

from fedfwer.calibrated.scores import log_ratios
from fedfwer.optimal.groups import atoms_of, group_of
from fedfwer.optimal.profiles import count_profiles, profiles_of, rank_of
from fedfwer.study.decisions import Drawn
from fedfwer.study.policy import Policy
from fedfwer.study.settings import Settings
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import exact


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


def _draw(seed: int | None, purpose: object) -> int:
    """A whole number below 2^64. docs/formats.md specifies it."""
    return int.from_bytes(hashlib.sha256(f"fedfwer-policy:{seed}:{purpose}".encode()).digest()[:8], "big")


def decide(settings: Settings, sums: Ints) -> Drawn:
    """Draw a rule, and reject as many of the most significant hypotheses as it says, breaking ties at random."""
    policy, size = settings.policy, len(sums)
    assert policy is not None
    groups = group_of(sums, policy.cuts)
    profile = np.sort(groups)
    counts = decode(policy, size)[:, rank_of(profile.tolist())]
    weights = [exact(weight) for weight in policy.weights]
    chances = [1 - sum(weights, Fraction(0))] + [Fraction(0)] * size
    for weight, count in zip(weights, counts.tolist(), strict=True):
        chances[count] += weight

    uniform = Fraction(_draw(settings.seed, "rule") + 1, 2**64)
    drawn = next((int(n) for n, end in zip(counts, accumulate(weights), strict=True) if uniform <= end), 0)
    order = sorted(range(size), key=lambda index: (groups[index], _draw(settings.seed, index)))
    rejected = np.zeros(size, np.bool_)
    rejected[order[:drawn]] = True

    starts, stops = np.searchsorted(profile, [groups, groups + 1]).tolist()
    probabilities = [
        sum(
            chance * Fraction(min(max(count, start), stop) - start, stop - start)
            for count, chance in enumerate(chances)
        )
        for start, stop in zip(starts, stops, strict=True)
    ]
    null, alternative = atoms_of(settings.maps).grouped(policy.cuts)
    return Drawn(
        statistic=log_ratios(np.maximum(null, 1e-300), alternative)[groups],
        rejected=rejected,
        probabilities=np.array(probabilities, dtype=float),
        core=np.array([chance == 1 for chance in probabilities]),
        count_probabilities=np.array(chances, dtype=float),
    )
