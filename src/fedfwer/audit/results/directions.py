"""Check the direction of each rejection, and the signed z.

A rejection has the direction of the test that gives its p-value. The two sides of one sum have one null distribution,
so of those it is the side with the larger sum, or the positive one if they are equal. Only where the parts of a test
lean different ways do their tails have to be compared. Before a second round, the sums that prove a rejection are
those of the cells' worst ends.
"""

import math
from dataclasses import replace

import numpy as np

from fedfwer.audit.decoding import ScoreSum
from fedfwer.audit.results.claims import Claims
from fedfwer.audit.results.intervals import ALL_BITS, outwards
from fedfwer.audit.results.scores import Received, real_sums, statistics, whole_sums
from fedfwer.audit.results.tails import FINE, FULL, ROUGH, TIES, enclose
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.errors import FedfwerError

_TIED_SUMS, _TIED_TAILS = 1e-7, 1.0001
"""The centre works in floats, so it may take either of two sums this far apart, or of two tails in this ratio."""
_PRINTED = 1e-5
_SIGNS = {1: "+", -1: "-"}


def faults_in_directions(claims: Claims, received: Received, unchecked: list[str]) -> list[str]:
    """Name the rejections whose direction the reports do not give, and add to `unchecked` those that have a tie."""
    if "direction" not in claims:
        return []
    if not received.study.is_directed:
        return ["the protocol tests no direction, but the results have a column direction"]
    rejected = claims.flags("rejected")
    allowed = allowed_sides(received, rejected)
    stated = np.array([claims.may_be("direction", _SIGNS[side]) for side in received.study.sides])
    if (is_tied := allowed.sum(axis=0) > 1).any():
        unchecked.append(
            f"the direction of {claims.named(is_tied)}, where the two sides are too close to order"
        )
    if (wrong := rejected & ~(allowed & stated).any(axis=0)).any():
        return [
            f"the reports do not give the direction of {claims.named(wrong)}: the results must have been changed"
        ]
    return []


def allowed_sides(received: Received, rejected: Bools) -> Bools:
    """Mark, by side and row, the sides that may give each rejection its p-value. Only a tie allows both."""
    study, rows, worst = received.study, np.flatnonzero(rejected), replace(received, end="worst")
    allowed = np.tile(rejected, (len(study.sides), 1))
    if len(study.sides) == 2 and len(rows):
        leading = np.array([_leading_sides(worst, summed, rows) for summed in study.sums])
        allowed[:, rows] = _sides_of_least_tail(worst, rows, leading)
    return allowed


def _leading_sides(received: Received, summed: ScoreSum, rows: Ints) -> Bools:
    """Mark, by side and row, the side with the larger sum."""
    if all(each.weight is None for each in summed.maps):
        positive, negative = (whole_sums(received, summed, side, rows) for side in (1, -1))
        return np.array([positive >= negative, negative > positive])
    leading = np.ones((2, len(rows)), np.bool_)
    for bits in (ROUGH.bits, ALL_BITS):
        if (is_open := leading.all(axis=0)).any():
            sums = np.array([_sums(received, summed, side, rows[is_open], bits) for side in (1, -1)])
            highs, other_lows = sums[:, 1], sums[::-1, 0]
            leading[:, is_open] = ~(highs < other_lows - _TIED_SUMS * np.maximum(np.abs(other_lows), 1))
    return leading


def _sums(received: Received, summed: ScoreSum, side: int, rows: Ints, bits: int) -> Floats:
    """Enclose a side's sums, without the penalty, which is the same on both sides."""
    whole = outwards(np.tile(whole_sums(received, summed, side, rows).astype(float), (2, 1)))
    return outwards(outwards(whole * summed.unit) + real_sums(received, side, rows, bits))


def _sides_of_least_tail(received: Received, rows: Ints, leading: Bools) -> Bools:
    """Return the `leading` sides, which are by part, side and row, of the parts that may have the least tail."""
    sides = np.asarray(leading.any(axis=0))
    parts = [replace(received, study=replace(received.study, sums=(each,))) for each in received.study.sums]
    for effort in (ROUGH, FINE, FULL, TIES):
        if len(parts) == 1 or not (is_open := sides.all(axis=0)).any():
            break
        try:
            tails = np.array([enclose(part, rows[is_open], effort) for part in parts])
        except FedfwerError:
            break  # The distribution is too large for this effort, so what is open is named as unchecked.
        may_be_least = tails[:, 0] <= tails[:, 1].min(axis=0) * _TIED_TAILS
        sides[:, is_open] = (leading[:, :, is_open] & may_be_least[:, None]).any(axis=0)
    return sides


def open_directions(received: Received, rejected: Bools) -> Bools:
    """Mark the rejections of two rounds in which neither side's worst sum is proved to be above the other's best."""
    if len(received.study.sides) == 1:
        return np.zeros_like(rejected)
    is_open, (summed,) = rejected & ~received.known_in_full(), received.study.sums
    worst, best = replace(received, end="worst"), replace(received, end="best")
    for bits in (ROUGH.bits, ALL_BITS):
        for side in (1, -1):
            if len(rows := np.flatnonzero(is_open)):
                least = _sums(worst, summed, side, rows, bits)[0]
                is_open[rows] = ~(least > _sums(best, summed, -side, rows, bits)[1])
    return is_open


def faults_in_z(claims: Claims, received: Received) -> list[str]:
    """Name each z that is not the one of these reports. It is compared in floats, since no proof rests on it."""
    study, stated = received.study, claims.numbers("z")
    has_formula = study.calibrator is None and all(each.weight is not None for each in study.stored.maps)
    wrong = ~np.isnan(stated)
    if wrong.any() and study.is_directed and has_formula:
        wrong &= ~(received.known_in_full() & _fits_z(claims, received))
    if wrong.any():
        return [
            f"the reports do not give the z of {claims.named(wrong)}: a report or the results were changed"
        ]
    return []


def _fits_z(claims: Claims, received: Received) -> Bools:
    """Mark the rows whose z is that of the side with the larger sum, and has the sign of the stated direction."""
    from scipy.special import log_ndtr

    study, stated, rows = received.study, claims.numbers("z"), np.arange(received.n_rows)
    n_sites, variance = received.n_in_sum(), np.zeros(len(rows))
    for sent, site_map in received.with_maps(study.stored.maps):
        variance += received.in_sum(sent, rows) * (site_map.weight or 0.0) ** 2
    sums = [statistics(received, study.sums[0], side) for side in study.sides]
    largest, fits = np.max(sums, axis=0), np.zeros(len(rows), np.bool_)
    for side, own in zip(study.sides, sums, strict=True):
        if study.pooled:
            is_near = np.isclose(side * stated, own, _PRINTED, _PRINTED) & (n_sites > 0)
        elif study.formula.is_weighted:
            z = (own + float(study.formula.penalty) * variance) / np.sqrt(variance)
            is_near = np.isclose(side * stated, z, _PRINTED, _PRINTED)
        else:
            logs = np.minimum(_log_gamma_tails(own, n_sites), -math.log(len(sums)))
            is_near = np.isclose(log_ndtr(-side * stated), logs, _PRINTED, _PRINTED)
        is_leading = np.isclose(own, largest, _TIED_SUMS, _TIED_SUMS)
        fits |= is_near & is_leading & claims.may_be("direction", _SIGNS[side])
    return fits


def _log_gamma_tails(sums: Floats, n_sites: Ints) -> Floats:
    """Return the logarithm of the null tail of each of Fisher's sums, which is a Poisson sum of `n_sites` terms."""
    logs, log_sums = np.zeros(len(sums)), np.log(np.maximum(sums, 0.0))
    for power in range(1, int(n_sites.max())):
        logs = np.where(power < n_sites, np.logaddexp(logs, power * log_sums - math.lgamma(power + 1)), logs)
    return np.asarray(logs - sums)
