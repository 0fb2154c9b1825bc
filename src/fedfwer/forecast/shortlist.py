"""How long the shortlist will be, before any data is seen."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedfwer.centre.two_rounds.bounds import cell_scores
from fedfwer.forecast.truth import seen_by
from fedfwer.study.options.alternatives import Alternative, Normal
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.settings import Settings
from fedfwer.support.text import counted

_POINTS = 2**12


class Forecast(NamedTuple):
    """The chances that a true and a false hypothesis are listed, at Bonferroni's level and without gaps."""

    true: float
    false: float

    def length(self, n_hypotheses: int, n_false: int = 0) -> float:
        return (n_hypotheses - n_false) * self.true + n_false * self.false


def forecast_of(settings: Settings, alternatives: Sequence[Alternative]) -> Forecast:
    cells = [each.released for each in settings.maps_by_site()]
    return Forecast(chance_listed(settings, cells), chance_listed(settings, cells, alternatives))


def chance_listed(
    settings: Settings, cells: Sequence[ReportMap], alternatives: Sequence[Alternative] | None = None
) -> float:
    """The chance that the best ends of these cells reach the full data's cutoff; by default under the null."""
    weights = [each.weight or 1.0 for each in settings.maps_by_site()]
    sites = Counter(zip(cells, weights, alternatives or [Normal(0.0)] * len(cells), strict=True))
    if alternatives is None:
        return min(len(settings.sums) * _chance(settings, sites, is_opposed=False), 1.0)
    return min(
        sum(_chance(settings, sites, is_opposed=bool(index)) for index in range(len(settings.sums))), 1.0
    )


def _chance(
    settings: Settings, sites: Counter[tuple[ReportMap, float, Alternative]], *, is_opposed: bool
) -> float:
    """For one direction: some site is in its outermost cell, or the others' sum is large. It is a forecast, so a
    Fourier transform on a lattice is accurate enough.
    """
    scores = [cell_scores(settings, cells, weight, "best")[1:] for cells, weight, _ in sites]
    lowest = sum(count * each[-1] for count, each in zip(sites.values(), scores, strict=True))
    n_points = max(_POINTS, 2 ** (256 * sites.total()).bit_length())
    step = max(sum(count * np.ptp(each) for count, each in zip(sites.values(), scores, strict=True)), 1e-9)
    step /= n_points - 1 - sites.total()
    transform, log_inside = np.ones(n_points // 2 + 1, complex), 0.0
    for ((cells, _, alternative), count), own in zip(sites.items(), scores, strict=True):
        masses = seen_by(alternative, is_opposed=is_opposed, discrete=settings.discrete).probabilities(
            cells.edges
        )
        # Each score is shared between the two points around it, which keeps the mean.
        slots, share = np.divmod((own - own[-1]) / step, 1)
        shared = np.append(masses[1:] * (1 - share), masses[1:] * share)
        transform *= (
            np.fft.rfft(np.bincount(np.append(slots, slots + 1).astype(np.intp), shared, n_points)) ** count
        )
        log_inside += count * math.log1p(-min(masses[0], 1 - 1e-16))
    first = max(math.ceil(((settings.real_cutoff or 0.0) - lowest) / step), 0)
    return max(float(np.fft.irfft(transform)[first:].sum()), 0.0) - math.expm1(log_inside)


def length_warnings(settings: Settings, n_hypotheses: int) -> list[str]:
    """Warn when true hypotheses alone may take half of the list's room."""
    if not settings.follow_up or settings.follow_up >= n_hypotheses:
        return []
    expected = n_hypotheses * chance_listed(settings, [each.released for each in settings.maps_by_site()])
    likely = expected + 3 * math.sqrt(expected)
    if 2 * likely <= settings.follow_up:
        return []
    true = counted(max(round(expected), 1), "true hypothesis", "true hypotheses")
    return [
        f"--follow-up {settings.follow_up:,} is likely to be too small: about {true} will be "
        f"listed, besides the findings. A list that is cut stays valid, but is not exact. Allow at least "
        f"{min(math.ceil(2 * likely) + 1, n_hypotheses):,}, or use more cells."
    ]
