"""Unanimity thresholds: their product is the level, and their elasticities are equal.

See "Optimal unanimity thresholds" in Dubey and Huo (2026). The thresholds are rounded so that their product,
as decimals, is at most the level: a product one bit above it would never reject.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from fedfwer.study.options.alternatives import Continuous
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats
from fedfwer.support.numbers import float_below

_LOG_RANGE = (-60.0, -1e-9)
_MARGIN = 1e-13


def unanimity_maps(
    level: Fraction, n_sites: int, alternatives: Sequence[Continuous] | None
) -> list[ReportMap]:
    """Return a map with one threshold for each site."""
    if n_sites == 1:
        return [ReportMap.at([float_below(level)])]
    total = math.log(level)
    logs = [total / n_sites] * n_sites
    if alternatives is not None and len(set(alternatives)) > 1:
        found = _equal_elasticities(alternatives, total)
        logs = max(logs, found, key=lambda each: _log_power(alternatives, each))
    return [ReportMap.at([math.exp(log) * (1 - _MARGIN)]) for log in logs]


def _log_power(alternatives: Sequence[Continuous], logs: Sequence[float]) -> float:
    chances = (float(each.cdf(np.exp([log]))[0]) for each, log in zip(alternatives, logs, strict=True))
    return sum(math.log(max(chance, 1e-300)) for chance in chances)


def _equal_elasticities(alternatives: Sequence[Continuous], total: float) -> list[float]:
    """Return log thresholds that add up to `total`, by nested bisection on a shrinking grid of elasticities."""
    low, high = 0.0, 1.0
    for _ in range(8):
        elasticities = np.linspace(low, high, 33)
        logs = {each: _log_thresholds(each, elasticities) for each in dict.fromkeys(alternatives)}
        sums = np.sum([logs[each] for each in alternatives], axis=0)
        row = int(np.clip(np.count_nonzero(sums > total), 1, 32))
        low, high = elasticities[row - 1], elasticities[row]
    # Where an elasticity is flat, the sum jumps; the thresholds on the way between are all equally good.
    share = float(np.clip((sums[row - 1] - total) / max(sums[row - 1] - sums[row], 1e-300), 0, 1))
    found = [float((1 - share) * logs[each][row - 1] + share * logs[each][row]) for each in alternatives]
    return [log * total / math.fsum(found) for log in found]


def _log_thresholds(alternative: Continuous, elasticities: Floats) -> Floats:
    """Return the log t at which t g(t) / G(t) falls to each elasticity."""
    low, high = (np.full(len(elasticities), end) for end in _LOG_RANGE)
    for _ in range(56):
        middle = (low + high) / 2
        t = np.exp(middle)
        above = np.exp(middle + alternative.log_density(t)) > elasticities * alternative.cdf(t)
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return low
