"""Intervals that hold the hypotheses' p-values, which narrow as more effort is spent.

A p-value is the least, over the parts and sides of the test, of a sum's null tail over its share of the level. The
null law is that of the sites which count for the hypothesis. `cutoff` has the arguments that make each tail valid.

A rough tail comes from a short lattice. Scores of 0, 13 and 27, rounded down to tens, lose at most 7 each. So two such
sites reach 40 whenever their tens add up to 4, and only if they add up to 3.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq

from fedfwer.audit.cells import edges_of, under_null
from fedfwer.audit.exact import shortest_decimal
from fedfwer.audit.results.intervals import (
    ALL_BITS,
    Ends,
    decimal_above,
    decimal_below,
    ends_of,
    neighbours,
    outwards,
    tabulated,
    through,
)
from fedfwer.audit.results.scores import NEARLY_ONE, Received, Test, real_sums, tests_of, whole_sums
from fedfwer.audit.sums import TIE_BITS, Law, Sites, bits_for, law_of
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.progress import stage


class Effort(NamedTuple):
    """The bits kept of each real number, the lattice's slots for each site, and whether ties are settled."""

    bits: int
    slots: int | None
    settles_ties: bool = False


ROUGH, FINE, FULL, TIES = Effort(6, 32), Effort(12, 512), Effort(ALL_BITS, None), Effort(ALL_BITS, None, True)
_FEW_PATTERNS, _FEW_MIXTURES = 2_048, 8
_NEGLIGIBLE = 2.0**-200
"""No correction compares a p-value with anything so small."""


def enclose(received: Received, rows: Ints, effort: Effort) -> Floats:
    """An interval for the p-value of each of these rows."""
    if received.settings.on_full_data().is_one_pvalue:
        found = _own(received, rows)
    else:
        tails = (_tails(received, test, rows, effort) for test in tests_of(received.settings))
        found = np.min([each.reshape(2, -1, len(rows)).min(axis=1) for each in tails], axis=0)
    low, high = np.where(found[0] < _NEGLIGIBLE, 0.0, found[0]), np.maximum(found[1], _NEGLIGIBLE)
    return np.minimum([neighbours(low, effort.bits)[0], neighbours(high, effort.bits)[1]], 1.0)


def has_many_laws(received: Received) -> bool:
    """Whether gaps give so many null laws that even a rough tail for every hypothesis would be slow."""
    test = tests_of(received.settings)[0]
    kinds = {each.weight is None for each in test.settings.maps}
    if True not in kinds or received.settings.missing != "available":
        return False
    keys = _pattern_keys(_reporting(received, np.arange(received.size)))
    return received.size > _FEW_PATTERNS and len(np.unique(keys)) > (
        _FEW_MIXTURES if False in kinds else _FEW_PATTERNS
    )


def _own(received: Received, rows: Ints) -> Floats:
    """With one site there is nothing to combine."""
    (report,), edges = received.first, received.settings.maps[0].edges
    values = np.asarray(report.cells[rows], float)
    if report.n_cells is not None:
        lows, highs = np.array([1, 0, *edges]), np.array([1, *edges, 1])
        values = {"best": lows, "middle": (lows + highs) / 2, "worst": highs}[received.end][
            report.cells[rows]
        ]
    for answer in received.answers.values():
        is_listed, places = received.answered(rows)
        values[is_listed] = answer.cells[places]
    return np.tile(np.nan_to_num(values, nan=1.0), (2, 1))


def _tails(received: Received, test: Test, rows: Ints, effort: Effort) -> Floats:
    """The tail over the share, for the rows of one side after those of the other."""
    settings, n_sides = test.settings, len(test.sides)
    whole = np.concatenate([whole_sums(received, settings, side, rows) for side in test.sides])
    real = np.hstack([real_sums(received, side, rows, effort.bits) for side in test.sides])
    reporting = np.tile(_reporting(received, rows), n_sides)
    if str(settings.calibrator).startswith("power") or not any(each.scores for each in settings.maps):
        return _by_formula(received, test, whole, real, reporting, effort)
    found, patterns = np.ones((2, len(whole))), list(_groups(_pattern_keys(reporting)))
    with stage("Enclosing null tails", len(patterns)) as advance:
        for members in patterns:
            if any(counts := reporting[:, members[0]].tolist()):
                found[:, members] = _of_pattern(
                    received, test, counts, whole[members], real[:, members], effort
                )
            advance(1)
    return found


def _reporting(received: Received, rows: Ints) -> Ints:
    """For each map and row, the number of sites that count."""
    reports = {each.site: each for each in received.first}
    counts = np.zeros((len(received.settings.maps), len(rows)), np.int16)
    for row, site_map in zip(counts, received.settings.maps, strict=True):
        for site in site_map.sites:
            row += received.counted(reports[site], rows)
    return counts


def _pattern_keys(reporting: Ints) -> Ints:
    keys = np.zeros(reporting.shape[1], np.int64)
    for counts in reporting:
        if keys.max() >= 2**50:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * (int(counts.max()) + 1) + counts
    return keys


def _groups(keys: Ints) -> Iterator[Ints]:
    order = np.argsort(keys, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _on_grid(intervals: Floats, effort: Effort) -> Floats:
    """Widen to multiples of a power of two, so that few distinct tails are needed."""
    if effort.bits == ALL_BITS:
        return intervals
    scale = 2.0**effort.bits
    wider = np.array([np.floor(intervals[0] * scale), np.ceil(intervals[1] * scale)]) / scale
    return np.where(np.abs(intervals) < 2**40, wider, intervals)


def _by_formula(
    received: Received, test: Test, whole: Ints, real: Floats, reporting: Ints, effort: Effort
) -> Floats:
    """A normal or Gamma tail, or the reciprocal of an e-value. Each depends on the gaps through a count alone."""
    settings = test.settings
    if settings.calibrator is not None:
        # The whole sum as a float, the unit as a float and their product are each rounded once.
        cells = outwards(outwards(outwards(outwards(np.tile(whole * settings.unit, (2, 1))))))
        real = outwards(real + cells)
    elif not received.uses_logarithms:
        variance = np.zeros_like(real)
        for counts, site_map in zip(reporting, settings.maps, strict=True):
            square = np.array(ends_of(arb(site_map.weight) ** 2))[:, None]
            variance = outwards(variance + outwards(square * counts))
        spread = outwards(np.sqrt(np.maximum(variance, 0.0)))
        quotients = real[:, None] / np.where(spread > 0, spread, 0.0)
        real = outwards(np.array([quotients[0].min(axis=0), quotients[1].max(axis=0)]))
    found, counts = np.ones_like(real), reporting.sum(axis=0)
    for members in _groups(counts):
        if count := int(counts[members[0]]):
            tail = partial(_over_share, _formula(received, count, arb(1)), test.share)
            found[:, members] = through(tail, _on_grid(real[:, members], effort))
    return found


def _over_share(tail: Callable[[arb], arb], share: fmpq, statistic: float) -> Ends:
    if math.isnan(statistic):
        return 0.0, 1.0
    if math.isinf(statistic):
        return (0.0, 0.0) if statistic > 0 else (1.0, 1.0)
    return ends_of(tail(arb(statistic)) / share)


def _formula(received: Received, count: int, variance: arb) -> Callable[[arb], arb]:
    """The null tail of the real part, for so many sites."""
    if (calibrator := received.settings.calibrator) is not None:
        exponent = shortest_decimal(float(calibrator.partition(":")[2]))
        return lambda x: (-count * arb(1 - exponent).log() - exponent * x).exp()
    if received.uses_logarithms:
        return partial(_gamma_tail, count)
    scale, clipping = (2 * variance).sqrt(), arb(NEARLY_ONE) ** count
    return lambda x: (x / scale).erfc() / (2 * clipping)


def _gamma_tail(shape: int, x: arb) -> arb:
    if x > 0:
        return x.gamma_upper(shape, regularized=1)
    return arb(1) if x <= 0 else arb(1).union(1 - x.upper())


def _of_pattern(
    received: Received, test: Test, counts: list[int], whole: Ints, real: Floats, effort: Effort
) -> Floats:
    """The tails of hypotheses for which `counts[i]` of the sites of map i count."""
    maps = [(each, count) for each, count in zip(test.settings.maps, counts, strict=True) if count]
    if test.settings.calibrator == "threshold":
        product = math.prod((edges_of(each)[0] ** count for each, count in maps), start=1 / test.share)
        return np.where(whole == sum(counts), [[decimal_below(product)], [decimal_above(product)]], 1.0)
    sites = [under_null(each)._replace(repeats=count) for each, count in maps if each.scores]
    level = shortest_decimal(received.settings.alpha) * test.share / received.n_hypotheses
    lattice = _lattice(sites, effort, TIE_BITS if effort.settles_ties else bits_for(level))
    weights = [arb(each.weight) for each, count in maps if each.weight is not None for _ in range(count)]
    if not weights:
        return _of_cells(lattice, whole, test.share, effort)
    tail = _formula(received, len(weights), sum((each**2 for each in weights), arb(0)))
    return _of_mixture(lattice, tail, test, whole, real, effort)


class _Lattice(NamedTuple):
    """The sum of scores is `step` times a variable with this law, plus at most `slack`."""

    law: Law
    step: int
    slack: int


def _lattice(sites: list[Sites], effort: Effort, bits: int) -> _Lattice:
    step = 1
    if effort.slots is not None and sites:
        span = sum((max(each.scores) - min(each.scores)) * each.repeats for each in sites)
        step = span // (effort.slots * sum(each.repeats for each in sites)) + 1
    slack = sum(max(score % step for score in each.scores) * each.repeats for each in sites)
    rounded = [each._replace(scores=[score // step for score in each.scores]) for each in sites]
    return _Lattice(law_of(rounded, bits), step, slack)


def _of_cells(lattice: _Lattice, whole: Ints, share: fmpq, effort: Effort) -> Floats:
    needed = np.concatenate([-(-whole // lattice.step), -((lattice.slack - whole) // lattice.step)])
    cuts, places = np.unique(needed, return_inverse=True)
    least, lost = lattice.law.grouped(cuts.tolist())
    tails = list(accumulate(least[:-1]))[::-1]
    if effort.slots is None:
        ends = [(decimal_below(each / share), decimal_above((each + lost) / share)) for each in tails]
    else:
        ends = [ends_of(arb(each).union(arb(each + lost)) / share) for each in tails]
    table, (lows, highs) = np.array(ends), places.reshape(2, -1)
    return np.array([table[lows, 0], table[highs, 1]])


def _of_mixture(
    lattice: _Lattice, tail: Callable[[arb], arb], test: Test, whole: Ints, real: Floats, effort: Effort
) -> Floats:
    """Average the real part's tail over the atoms of the whole part."""
    law, unit = lattice.law, arb(test.settings.unit)
    atoms = [(unit * (atom * lattice.step), numerator) for atom, numerator in law.atoms() if numerator]
    lost = arb(0).union(arb(law.denominator - sum(numerator for _, numerator in atoms)))

    def mixed(shift: arb, x: arb) -> arb:
        return sum((tail(x - shift - atom) * numerator for atom, numerator in atoms), lost) / law.denominator

    cells = outwards(outwards(np.tile(whole.astype(float), (2, 1))) * test.settings.unit)
    low, high = _on_grid(outwards(cells + real), effort)
    least = tabulated(partial(_over_share, partial(mixed, arb(0)), test.share), high)
    most = tabulated(partial(_over_share, partial(mixed, unit * lattice.slack), test.share), low)
    return np.array([least[0], most[1]])
