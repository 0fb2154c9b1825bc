"""Null tails for many patterns of gaps at once, from the sum's characteristic function, with a proved error.

Let a sum X lie in 0 to n - 1, and let w = exp(2 pi i / n). For any tilt t > 0, let r = exp(-t), let M be the mean of
exp(tX), and let f(k) be the mean of exp(tX) w^(kX) over M. Inverting f and summing a geometric series gives

    P(X >= x) = M r^x (1 / n) sum of f(k) (w^(-kx) - r^(n - x)) / (1 - r w^(-k)), over k from 0 to n - 1.

M and f(k) are products, with a factor for each site that reported. No factor of f is above 1 in size, so a frequency k
whose product has become negligible stays so, and is dropped. With many sites few are left, which is why this is quick.

The constants are rounded from balls, and floats are then only added and multiplied. Each such step errs by less than
2^-50 of the sizes involved, and the errors of a product's factors add. So the sum over k has a small absolute error.
It is small beside the sum too if the tilt moves X to near x, so several tilts are tried. Each gives a true enclosure.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from flint import acb, arb, ctx, fmpq
from numpy.typing import NDArray

from fedfwer.audit.results.intervals import ends_of, outwards, tabulated
from fedfwer.audit.sums import Sites
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.progress import stage

Complexes: TypeAlias = NDArray[np.complex128]

_PRECISION = 128
_STEP_ERROR = 2.0**-50
_NEGLIGIBLE = 2.0**-44
_TILTS = (2, 7, 14, 28)
"""Each would move a normal sum by so many standard deviations."""
_BLOCK = 2**21


class _Tilted(NamedTuple):
    """A site's scores above its lowest, their tilted masses, and the logarithm of its factor of M."""

    scores: Ints
    masses: Floats
    log_scale: float


def tails_between(sites: Sequence[Sites], counts: Ints, cuts: Ints, bits: int) -> Floats:
    """Return a lower bound on each sum's tail at its first cut, and an upper bound on that at its second.

    Sum j has `counts[i, j]` sites like `sites[i]`, and at most its `repeats`. Its cuts are `cuts[:, j]`. Both bounds
    are NaN unless they are right to so many bits.
    """
    cuts = cuts - np.array([min(each.scores) for each in sites]) @ counts
    deviation = max(math.sqrt(sum(_variance(each) * each.repeats for each in sites)), 1.0)
    low, high = np.zeros(cuts.shape), np.ones(cuts.shape)
    is_loose = np.ones(cuts.shape[1], np.bool_)
    with ctx.workprec(_PRECISION):
        for tilt in _TILTS:
            if len(loose := np.flatnonzero(is_loose)):
                below, above = _enclosed(sites, counts[:, loose], cuts[:, loose], tilt / deviation)
                low[:, loose], high[:, loose] = np.fmax(low[:, loose], below), np.fmin(high[:, loose], above)
                is_loose[:] = (high > low * (1 + 2.0**-bits)).any(axis=0)
    return np.where(is_loose, np.nan, [low[0], high[1]])


def _variance(site: Sites) -> float:
    """Return about the variance of a site's score. It only chooses the tilts."""
    scores, masses = np.array(site.scores, float), np.array([float(arb(each)) for each in site.masses])
    return float(masses @ (scores - masses @ scores) ** 2)


def _enclosed(sites: Sequence[Sites], counts: Ints, cuts: Ints, tilt: float) -> Floats:
    """Return the lower and the upper ends of the tails at these cuts, from one tilt."""
    tilted = [_tilted(each, tilt) for each in sites]
    span = sum(int(own.scores.max()) * each.repeats for own, each in zip(tilted, sites, strict=True))
    n_points = 2 ** max(span.bit_length(), 1) + 1
    cuts = np.clip(cuts, 0, n_points)
    sums, weight = _sums_over_frequencies(tilted, counts, cuts, tilt, n_points)
    n_steps = sum((len(each.scores) + 4) * each.repeats for each in sites) + n_points + 16
    error = weight * (2 * _NEGLIGIBLE + n_steps * _STEP_ERROR)
    sums = np.maximum(outwards(np.array([sums.ravel() - error, sums.ravel() + error])), 0.0)
    return outwards(sums * _scales(tilted, counts, cuts, tilt)).reshape(2, *cuts.shape)


def _tilted(site: Sites, tilt: float) -> _Tilted:
    scores = np.array(site.scores) - min(site.scores)
    weights = [
        (arb(tilt) * score).exp() * mass for score, mass in zip(scores.tolist(), site.masses, strict=True)
    ]
    scale = sum(weights, arb(0))
    return _Tilted(scores, np.array([float(each / scale) for each in weights]), float(scale.log()))


def _scales(sites: Sequence[_Tilted], counts: Ints, cuts: Ints, tilt: float) -> Floats:
    """Return an interval for M r^x at each cut."""
    gained, lost = np.array([each.log_scale for each in sites]) @ counts, tilt * cuts
    logs, errors = (gained - lost).ravel(), (len(sites) + 4) * _STEP_ERROR * (1 + gained + lost).ravel()
    ends = tabulated(lambda log: ends_of(arb(log).exp()), np.append(logs - errors, logs + errors))
    return np.array([np.maximum(ends[0, : len(logs)], 0.0), ends[1, len(logs) :]])


def _sums_over_frequencies(
    sites: Sequence[_Tilted], counts: Ints, cuts: Ints, tilt: float, n_points: int
) -> tuple[Floats, float]:
    """Return the sum over k at each cut, over n; and a bound on how much an error in every f(k) is magnified.

    n is odd, so the terms for k and n - k are conjugates, and the first stands for both.
    """
    roots, kernel = _roots(n_points), _kernel(n_points, tilt)
    wrapped = tabulated(
        lambda left: ends_of((-arb(tilt) * left).exp()), (n_points - cuts).ravel().astype(float)
    )[1]
    sums, width = np.empty(cuts.shape), max(_BLOCK // n_points, 1)
    with stage("Enclosing null tails together", counts.shape[1]) as advance:
        for start in range(0, counts.shape[1], width):
            block = slice(start, start + width)
            frequencies, products = _characteristic(sites, counts[:, block], roots)
            products *= kernel[frequencies]
            for row, own_wrapped in enumerate(wrapped.reshape(cuts.shape)[:, block]):
                turns = roots[-np.outer(cuts[row, block], frequencies) % n_points]
                sums[row, block] = (products * (turns - own_wrapped[:, None])).real.sum(axis=1)
            advance(len(products))
    return sums, 3 * float(np.abs(kernel).sum())


@lru_cache(maxsize=4)
def _exact_roots(n_points: int) -> list[acb]:
    return [acb(fmpq(2 * k, n_points)).exp_pi_i() for k in range(n_points // 2 + 1)]


def _roots(n_points: int) -> Complexes:
    """Return w^k for every k."""
    half = np.array([complex(each) for each in _exact_roots(n_points)])
    return np.append(half, half[:0:-1].conj())


def _kernel(n_points: int, tilt: float) -> Complexes:
    """Return 1 / (n (1 - r w^(-k))) for k up to n / 2, doubled where it stands for two terms."""
    ratio = (-arb(tilt)).exp()
    kernel = np.array([complex(2 / (n_points * (1 - ratio * each))) for each in _exact_roots(n_points)])
    kernel[0] /= 2
    return kernel.conj()


def _characteristic(sites: Sequence[_Tilted], counts: Ints, roots: Complexes) -> tuple[Ints, Complexes]:
    """Return the frequencies that are not negligible, and f at each of them, with a row for each sum."""
    frequencies = np.arange(len(roots) // 2 + 1)
    products = np.ones((counts.shape[1], len(frequencies)), np.complex128)
    widest_first = sorted(zip(sites, counts, strict=True), key=lambda pair: -pair[0].scores.max())
    for number, ((scores, masses, _), own_counts) in enumerate(widest_first):
        factor = (masses[:, None] * roots[np.outer(scores, frequencies) % len(roots)]).sum(axis=0)
        for digit in range(int(own_counts.max()).bit_length()):  # The power is taken by squaring.
            np.multiply(products, factor, out=products, where=(own_counts[:, None] >> digit) % 2 == 1)
            factor = factor * factor
        if number % 8 == 7:  # Looking takes longer than a site does.
            is_kept = np.abs(products).max(axis=0) > _NEGLIGIBLE
            frequencies, products = frequencies[is_kept], products.compress(is_kept, axis=1)
    return frequencies, products
