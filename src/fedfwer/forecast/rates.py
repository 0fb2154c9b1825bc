"""Power and FWER of a correction, by the number of false hypotheses, when hypotheses are independent.

A stepwise correction looks only at how many p-values lie below each of its thresholds. Those counts, of false
and of true hypotheses, form a chain of binomial thinnings. Up to `_EXACT_SIZE` hypotheses its law is summed.
Beyond that it is simulated in jumps, from one count to the threshold that the count earns, so that a draw costs
the same at any K.
"""

import math
from fractions import Fraction

import numpy as np

from fedfwer.calibrated.ranks import ON_RECIPROCALS, adjust, harmonic
from fedfwer.forecast.margins import Margins
from fedfwer.optimal.profiles import count_coefficients, performance, profiles_of
from fedfwer.study.options.priors import Prior
from fedfwer.study.rates import Rate, Rates
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.numbers import exact, float_below

_EXACT_SIZE = 100
_DRAWS = 20_000
_HOMMEL_DRAWS = 2_000
_HOMMEL_BINS = 400
_HOMMEL_COEFFICIENTS = 300_000


def shown_counts(size: int) -> list[int]:
    """The numbers of false hypotheses that are reported: all, or a spread of them in a large family."""
    if size <= _EXACT_SIZE:
        return list(range(size + 1))
    return sorted(
        {0, 1, 10, size - 1, *(round(size * share) for share in (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 1))}
    )


def thresholds(correction: str, alpha: float, size: int, ranks: Ints) -> Floats:
    """What the p-value of each rank is compared with. In a small family, and at rank 1, this is exact."""
    if correction == "bonferroni":
        return np.full(len(ranks), float_below(exact(alpha) / size))
    is_linear = correction in ("bh", "by")
    scale = size * (harmonic(size) if correction == "by" else 1)

    def exactly(rank: int) -> float:
        return float_below(
            exact(alpha) * (rank / Fraction(scale) if is_linear else Fraction(1, size - rank + 1))
        )

    if size <= _EXACT_SIZE:
        return np.array([exactly(rank) for rank in range(1, size + 1)])[ranks - 1]
    return np.where(
        ranks == 1, exactly(1), alpha * ranks / scale if is_linear else alpha / (size - ranks + 1)
    )


def rates_of(margins: Margins, correction: str, alpha: float, prior: Prior) -> Rates:
    size, correction = prior.n_hypotheses, ON_RECIPROCALS.get(correction, correction)
    if correction == "bonferroni":
        level, power = (
            float(cdf(thresholds(correction, alpha, size, np.ones(1, int)))[0]) for cdf in margins
        )
        counts = shown_counts(size)
        fwer = {n: Rate(-math.expm1((size - n) * math.log1p(-level)) + 0.0) for n in counts[:-1]}
        return Rates(Rate(power), dict.fromkeys(counts[1:], Rate(power)), fwer)
    if correction == "hommel" and size > 2:
        return _hommel_summed(margins, alpha, prior) or _simulated(margins, correction, alpha, prior)
    if size > _EXACT_SIZE:
        return _simulated(margins, correction, alpha, prior)
    levels = thresholds(correction, alpha, size, np.arange(1, size + 1))
    return Rates.summed(
        *_summed(margins.null(levels), margins.alternative(levels), correction == "holm"), prior
    )


def _thinnings(below: Floats, steps_down: bool) -> list[Floats]:
    """For each step, the chance that m of n undecided hypotheses stay so, at [n, m]."""
    size = len(below)
    held = np.append(1.0, 1 - below if steps_down else below[::-1])
    lost = np.diff(below, prepend=0.0) if steps_down else -np.diff(held)
    shares = np.clip(np.divide(lost, held[:-1], out=np.ones(size), where=held[:-1] > 0), 0, 1)
    n = np.arange(size + 1)
    choices = np.array(
        [[float(math.comb(row, column)) for column in range(size + 1)] for row in range(size + 1)]
    )
    leaving = np.maximum(n[:, None] - n, 0)
    matrices = [choices * (1 - share) ** n * (share**n)[leaving] for share in shares]
    return [np.where(each < 1e-60, 0.0, each) for each in matrices]


def _summed(null: Floats, alternative: Floats, steps_down: bool) -> tuple[Floats, Floats]:
    """The undecided lie above the threshold when stepping down, and below it when stepping up.

    Either way, step i ends the procedure if K - i are still undecided.
    """
    size = len(null)
    steps = list(zip(_thinnings(alternative, steps_down), _thinnings(null, steps_down), strict=True))
    power, fwer = np.zeros(size + 1), np.zeros(size + 1)
    for n_false in range(size + 1):
        ended = np.zeros((n_false + 1, size - n_false + 1))
        state = ended.copy()
        state[-1, -1] = 1.0
        undecided = np.add.outer(np.arange(len(ended)), np.arange(ended.shape[1]))
        for step, (false, true) in enumerate(steps):
            rows, columns = state.shape
            state = false[:rows, :rows].T @ state @ true[:columns, :columns]
            stops = undecided[:rows, :columns] >= size - step
            ended[:rows, :columns] += state * stops
            state = np.where(stops | (state < 1e-120), 0.0, state)[: size - step, : size - step]
        ended[0, 0] += state[0, 0]
        rejected = ended[::-1, ::-1] if steps_down else ended
        power[n_false] = rejected.sum(axis=1) @ np.arange(n_false + 1) / max(n_false, 1)
        fwer[n_false] = rejected[:, 1:].sum()
    return power[1:], fwer[:-1]


def _simulated(margins: Margins, correction: str, alpha: float, prior: Prior) -> Rates:
    size, rng = prior.n_hypotheses, np.random.default_rng(0)
    n_draws = _HOMMEL_DRAWS if correction == "hommel" else _DRAWS

    def draw(n_false: Ints) -> tuple[Floats, Floats]:
        if correction == "hommel":
            found, errors = _hommel_drawn(margins, alpha, size, n_false, rng)
        else:
            found, errors = _jumps(margins, correction, alpha, size, n_false, size - n_false, rng)
        return found / np.maximum(n_false, 1), (errors > 0).astype(float)

    power, fwer = {}, {}
    for count in shown_counts(size):
        n_false = np.full(n_draws, count)
        shares, errs = draw(n_false)
        if correction == "holm" and count < size:
            # Holm errs exactly when a true hypothesis passes the threshold that the false ones reach alone.
            alone, _ = _jumps(margins, correction, alpha, size, n_false, 0 * n_false, rng)
            errs = -np.expm1(
                (size - count) * np.log1p(-margins.null(thresholds("holm", alpha, size, alone + 1)))
            )
        power[count], fwer[count] = Rate.mean_of(shares), Rate.mean_of(errs + 0.0)
    del power[0], fwer[size]
    if prior.label == "point":
        return Rates(power[size], power, fwer)
    quantiles = (np.arange(5 * n_draws) + 0.5) / (5 * n_draws)
    counts = (
        np.searchsorted(np.cumsum(prior.weights), quantiles)
        if prior.given
        else (quantiles * size).astype(int)
    )
    return Rates(Rate.mean_of(draw(np.minimum(counts + 1, size))[0]), power, fwer)


def _jumps(
    margins: Margins,
    correction: str,
    alpha: float,
    size: int,
    n_false: Ints,
    n_true: Ints,
    rng: np.random.Generator,
) -> tuple[Ints, Ints]:
    """Draw the numbers of true and of false rejections."""
    steps_down = correction == "holm"
    totals = np.array([n_false, n_true])
    undecided, held = totals.copy(), np.ones(totals.shape)
    active = np.arange(totals.shape[1])
    while len(active):
        before = undecided[:, active].sum(axis=0)
        ranks = totals[:, active].sum(axis=0) - before + 1 if steps_down else before
        levels = thresholds(correction, alpha, size, ranks)
        below = np.array([margins.alternative(levels), margins.null(levels)])
        staying = 1 - below if steps_down else below
        shares = np.clip(staying / np.maximum(held[:, active], 1e-300), 0, 1)
        undecided[:, active], held[:, active] = rng.binomial(undecided[:, active], shares), staying
        after = undecided[:, active].sum(axis=0)
        active = active[(after < before) & (after > 0)]
    found, errors = totals - undecided if steps_down else undecided
    return found, errors


def _hommel_levels(alpha: float, size: int) -> Floats:
    """Every value that Hommel's procedure compares a p-value with."""
    shares = {Fraction(k, j) for j in range(1, size + 1) for k in range(1, j + 1)}
    return np.array([float_below(exact(alpha) * share) for share in sorted(shares)])


def _hommel_summed(margins: Margins, alpha: float, prior: Prior) -> Rates | None:
    """Run the correction on every profile of p-values between those levels, if the profiles are few."""
    size = prior.n_hypotheses
    if size > _EXACT_SIZE:
        return None
    levels = _hommel_levels(alpha, size)
    null, alternative = (np.diff(cdf(levels), prepend=0.0, append=1.0) for cdf in margins)
    occupied = null + alternative > 0
    pvalues = np.append(levels, 1.0)[occupied]
    if count_coefficients(len(pvalues), size) > _HOMMEL_COEFFICIENTS:
        return None
    profiles = pvalues[profiles_of(len(pvalues), size).groups.T]
    rejects = np.array([adjust(each, None, size, "hommel", alpha) <= alpha for each in profiles], dtype=float)
    return Rates.summed(*performance(null[occupied], alternative[occupied], rejects.T), prior)


def _hommel_drawn(
    margins: Margins, alpha: float, size: int, n_false: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Hommel rejects p <= alpha/h, where h is the most hypotheses that Simes' test leaves standing.

    In a large family h is found from a histogram, which can only raise it, and so errs towards less power.
    """
    if size <= 36:
        levels = _hommel_levels(alpha, size)
    else:
        half = _HOMMEL_BINS // 2
        levels = alpha * np.union1d(np.geomspace(1 / size, 1, half), np.linspace(1 / half, 1, half))
    cdfs = margins.alternative, margins.null
    chances = [np.append(0.0, np.maximum.accumulate(cdf(levels))) for cdf in cdfs]
    counts = [
        rng.multinomial(total, np.diff(each, append=1.0))[:, :-1].cumsum(axis=1)
        for total, each in zip((n_false, size - n_false), chances, strict=True)
    ]
    through = counts[0] + counts[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        failing = np.ceil((size - through) * alpha / np.maximum(alpha - levels, 1e-14 * alpha) - 1e-9)
    standing = np.clip(np.where(through > 0, failing - 1, size).min(axis=1), 1, size)
    cutoff = np.maximum(alpha / standing, levels[0])
    bins = np.minimum(np.searchsorted(levels, cutoff * (1 - 1e-12)), len(levels) - 1)
    draws, rejected = np.arange(len(bins)), []
    for cdf, chance, count in zip(cdfs, chances, counts, strict=True):
        surely = np.where(bins > 0, count[draws, bins - 1], 0)
        share = (cdf(np.minimum(cutoff, levels[bins])) - chance[bins]) / np.maximum(
            np.diff(chance)[bins], 1e-300
        )
        rejected.append(surely + rng.binomial(count[draws, bins] - surely, np.clip(share, 0, 1)))
    return rejected[0], rejected[1]
