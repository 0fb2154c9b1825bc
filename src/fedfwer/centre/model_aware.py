"""A stored policy's decisions on real reports."""

import hashlib
from fractions import Fraction
from itertools import accumulate

import numpy as np

from fedfwer.calibrated.scores import log_ratios
from fedfwer.centre.findings import Drawn
from fedfwer.optimal.forms import form_of
from fedfwer.optimal.groups import atoms_of, group_of
from fedfwer.procedure.rules import ModelAware
from fedfwer.support.arrays import Ints
from fedfwer.support.numbers import exact


def _draw(seed: int | None, purpose: object) -> int:
    """Return a whole number below 2^64. docs/formats.md specifies it."""
    return int.from_bytes(hashlib.sha256(f"fedfwer-policy:{seed}:{purpose}".encode()).digest()[:8], "big")


def decide(procedure: ModelAware, sums: Ints) -> Drawn:
    """Draw a rule, and reject as many of the most significant hypotheses as it says, breaking ties at random."""
    policy, size = procedure.policy, len(sums)
    groups = group_of(sums, policy.cuts)
    profile = np.sort(groups)
    stored, counts = form_of(policy, size).choices(profile)
    weights = [exact(weight) for weight in stored]
    chances = [1 - sum(weights, Fraction(0))] + [Fraction(0)] * size
    for weight, count in zip(weights, counts, strict=True):
        chances[count] += weight

    uniform = Fraction(_draw(procedure.seed, "rule") + 1, 2**64)
    drawn = next((n for n, end in zip(counts, accumulate(weights), strict=True) if uniform <= end), 0)
    order = sorted(range(size), key=lambda index: (groups[index], _draw(procedure.seed, index)))
    rejected = np.zeros(size, np.bool_)
    rejected[order[:drawn]] = True

    possible = [(count, chance) for count, chance in enumerate(chances) if chance]
    starts, stops = np.searchsorted(profile, [groups, groups + 1]).tolist()
    probabilities = [
        sum(
            chance * Fraction(min(max(count, start), stop) - start, stop - start)
            for count, chance in possible
        )
        for start, stop in zip(starts, stops, strict=True)
    ]
    null, alternative = atoms_of(procedure.sums[0].tables).grouped(policy.cuts)
    return Drawn(
        statistic=log_ratios(np.maximum(null, 1e-300), alternative)[groups],
        rejected=rejected,
        probabilities=np.array(probabilities, dtype=float),
        core=np.array([chance == 1 for chance in probabilities]),
        count_probabilities=np.array(chances, dtype=float),
    )
