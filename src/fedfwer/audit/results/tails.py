"""Intervals that hold the hypotheses' p-values, which narrow as more effort is spent.

A p-value is the least, over the parts and sides of the test, of a sum's null tail over its share of the level. The
null distribution is that of the sites in the hypothesis's sum. `protocols` has the arguments that make it valid.

A rough tail comes from a short lattice. Scores of 0, 13 and 27, rounded down to tens, lose at most 7 each. So two such
sites reach 40 whenever their tens add up to 4, and only if they add up to 3.
Where nearly every hypothesis has a pattern of gaps of its own, `spectrum` encloses their tails together.

Every correction is monotone. So what the upper ends reject is proved to be rejected, and what the lower ends keep is
proved to be kept. Only the hypotheses in between need narrower intervals.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq

from fedfwer.audit.decoding import DecodedStudy, PowerCalibrator, ScoreSum, ThresholdCalibrator
from fedfwer.audit.results import spectrum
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
from fedfwer.audit.results.scores import Received, real_sums, whole_sums
from fedfwer.audit.statistics import Tail
from fedfwer.audit.sums import TIE_BITS, Distribution, Sites, bits_for, distribution_of, edges_of, under_null
from fedfwer.study.settings import SiteMap
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage


class Effort(NamedTuple):
    """The bits kept of each real number, the lattice's slots for each site, and whether ties are settled."""

    bits: int
    slots: int | None
    settles_ties: bool = False


ROUGH, FINE, FULL = Effort(6, 32), Effort(12, 512), Effort(ALL_BITS, None)
TIES = FULL._replace(settles_ties=True)
_FEW_PATTERNS, _FEW_MIXTURES = 2_048, 8
_RARE, _FEW_RARE = 8, 32
"""A pattern of gaps is rare with at most this many tails to find; so many rare ones may each have a distribution."""
_NEGLIGIBLE = 2.0**-200
"""No correction compares a p-value with anything so small."""


class Settled(NamedTuple):
    """Intervals for the p-values; the hypotheses that are surely rejected; and those that may be."""

    pvalues: Floats
    surely: Bools
    possibly: Bools


def settle(received: Received, rows: Ints | None = None, leeway: float = 1.0) -> Settled:
    """Decide the family as if only these rows, or all, had a p-value below 1, at `leeway` times alpha."""
    study, correction = received.study, received.study.correction
    alpha = min(study.alpha * leeway, (1 + study.alpha) / 2)
    pvalues, rows = np.ones((2, received.n_rows)), np.arange(received.n_rows) if rows is None else rows
    pvalues[0, rows] = 0.0

    def narrowed(chosen: Ints, effort: Effort) -> Settled:
        if len(chosen):
            low, high = enclose(received, chosen, effort)
            pvalues[:, chosen] = np.maximum(pvalues[0, chosen], low), np.minimum(pvalues[1, chosen], high)
        possibly, surely = (correction.rejected(ends, alpha, study.n_corrected) for ends in pvalues)
        return Settled(pvalues, surely, possibly)

    steps = [(FINE, "open"), (FULL, "open"), (TIES, "open")]
    if correction.reads_kept_pvalues:  # Then every p-value that may be small matters, not only the open ones.
        steps = [*steps[:2], (FINE, "small"), (FULL, "small"), steps[2], (TIES, "small")]
    found = narrowed(rows, ROUGH)
    for effort, which in steps:
        if (is_open := found.possibly & ~found.surely).any():
            chosen = is_open if which == "open" else pvalues[0] <= alpha
            try:
                found = narrowed(np.flatnonzero(chosen & (pvalues[0] < pvalues[1])), effort)
            except FedfwerError:
                break  # The distribution is too large for this effort, so what is open stays unproved.
    return found


def enclose(received: Received, rows: Ints, effort: Effort) -> Floats:
    """Return an interval for the p-value of each of these rows."""
    if received.study.has_lone_pvalue:
        found = _lone_pvalues(received, rows)
    else:
        tails = (_tails(received, summed, rows, effort) for summed in received.study.sums)
        found = np.min([each.reshape(2, -1, len(rows)).min(axis=1) for each in tails], axis=0)
    low, high = np.where(found[0] < _NEGLIGIBLE, 0.0, found[0]), np.maximum(found[1], _NEGLIGIBLE)
    return np.minimum([neighbours(low, effort.bits)[0], neighbours(high, effort.bits)[1]], 1.0)


def has_many_patterns(received: Received) -> bool:
    """Return whether the gaps have so many patterns that even a rough tail for every hypothesis would be slow."""
    has_formula = [each.weight is not None for each in received.study.stored.maps]
    if all(has_formula) or not received.study.skips_gaps or received.n_rows <= _FEW_PATTERNS:
        return False
    keys = _pattern_keys(_reporting(received, np.arange(received.n_rows)))
    return len(np.unique(keys)) > (_FEW_MIXTURES if any(has_formula) else _FEW_PATTERNS)


def _lone_pvalues(received: Received, rows: Ints) -> Floats:
    """Return the one site's own p-values as intervals, since there is nothing to combine."""
    (sent,), edges = received.first, received.study.stored.maps[0].edges
    if sent.is_full:
        values = sent.pvalues(rows)
    else:
        lows, highs = np.array([1, 0, *edges]), np.array([1, *edges, 1])
        values = {"best": lows, "middle": (lows + highs) / 2, "worst": highs}[received.end][sent.cells(rows)]
    for second in received.second.values():
        is_shortlisted, places = received.on_shortlist(rows)
        values[is_shortlisted] = second.pvalues(places)
    return np.tile(np.nan_to_num(values, nan=1.0), (2, 1))


def _tails(received: Received, summed: ScoreSum, rows: Ints, effort: Effort) -> Floats:
    """Enclose each tail divided by its share of the level, for the rows of one side after those of the other."""
    study = received.study
    summed = summed._replace(share=summed.share / len(study.sides))
    whole = np.concatenate([whole_sums(received, summed, side, rows) for side in study.sides])
    real = np.hstack([real_sums(received, side, rows, effort.bits) for side in study.sides])
    reporting = np.tile(_reporting(received, rows), len(study.sides))
    if isinstance(study.calibrator, PowerCalibrator) or not any(each.scores for each in summed.maps):
        return _formula_tails(study, summed, whole, real, reporting, effort)
    kinds, reporting = _by_kind(summed.maps, reporting)
    found, patterns = np.ones((2, len(whole))), list(_positions_by_key(_pattern_keys(reporting)))
    rare = [same for same in patterns if len(same) <= _RARE]
    has_only_cells = study.calibrator is None and all(kind.null.scores for kind in kinds)
    if has_only_cells and effort.slots is not None and len(rare) > _FEW_RARE:
        chosen = np.concatenate(rare)
        found[:, chosen] = _tails_together(kinds, reporting[:, chosen], whole[chosen], summed.share, effort)
        patterns = [same for same in patterns if len(same) > _RARE or np.isnan(found[:, same]).any()]
    with stage("Enclosing null tails", len(patterns)) as advance:
        for same in patterns:
            found[:, same], counts = 1.0, reporting[:, same[0]].tolist()
            if present := [(kind, count) for kind, count in zip(kinds, counts, strict=True) if count]:
                found[:, same] = _pattern_tails(study, summed, present, whole[same], real[:, same], effort)
            advance(1)
    return found


class _Kind(NamedTuple):
    """Sites that one sum scores alike: a map of theirs, and its cells under the null."""

    site_map: SiteMap
    null: Sites


def _by_kind(maps: Sequence[SiteMap], reporting: Ints) -> tuple[list[_Kind], Ints]:
    """Return the kinds of site, and how many of each are in every row's sum.

    Maps that differ in one part of a union are often alike in the others, which then have far fewer patterns.
    """
    alike: dict[object, list[int]] = {}
    for number, each in enumerate(maps):
        alike.setdefault((each.report, each.edges, each.scores, each.weight), []).append(number)
    kinds = [_Kind(maps[first], under_null(maps[first])) for first, *_ in alike.values()]
    return kinds, np.array([reporting[numbers].sum(axis=0, dtype=np.int16) for numbers in alike.values()])


def _tails_together(
    kinds: Sequence[_Kind], reporting: Ints, whole: Ints, share: fmpq, effort: Effort
) -> Floats:
    """Enclose the tails of many patterns at once. They are NaN where that cannot keep the effort's bits."""
    most = [
        kind.null._replace(repeats=int(counts.max())) for kind, counts in zip(kinds, reporting, strict=True)
    ]
    step, rounded, slacks = _coarsened(most, effort)
    cuts = _cuts(whole, step, np.array(slacks) @ reporting)
    tails = spectrum.tails_between(rounded, reporting, cuts, effort.bits)
    return outwards(tails * np.array(ends_of(1 / arb(share)))[:, None])


def _reporting(received: Received, rows: Ints) -> Ints:
    """Return, for each map and row, the number of its sites that are in the sum. Masked sites count as one map."""
    if received.totals:
        return received.n_in_sum()[None, rows]
    by_site, maps = {each.site: each for each in received.first}, received.study.stored.maps
    counts = np.zeros((len(maps), len(rows)), np.int16)
    for row, site_map in zip(counts, maps, strict=True):
        for site in site_map.sites:
            row += received.in_sum(by_site[site], rows)
    return counts


def _pattern_keys(reporting: Ints) -> Ints:
    """Return a number for each row, which is the same where the counts of every map are."""
    keys = np.zeros(reporting.shape[1], np.int64)
    for counts in reporting:
        if keys.max() >= 2**50:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * (int(counts.max()) + 1) + counts
    return keys


def _positions_by_key(keys: Ints) -> Iterator[Ints]:
    order = np.argsort(keys, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _on_grid(intervals: Floats, effort: Effort) -> Floats:
    """Widen to multiples of a power of two, so that few distinct tails are needed."""
    if effort.bits == ALL_BITS:
        return intervals
    scale = 2.0**effort.bits
    wider = np.array([np.floor(intervals[0] * scale), np.ceil(intervals[1] * scale)]) / scale
    return np.where(np.abs(intervals) < 2**40, wider, intervals)


def _formula_tails(
    study: DecodedStudy, summed: ScoreSum, whole: Ints, real: Floats, reporting: Ints, effort: Effort
) -> Floats:
    """Enclose a formula's tail, or the reciprocal of an e-value. Each depends on the gaps through a count alone."""
    power = study.calibrator if isinstance(study.calibrator, PowerCalibrator) else None
    if power is not None:
        # The whole sum as a float, the unit as a float and their product are each rounded once.
        cells = outwards(outwards(outwards(outwards(np.tile(whole * summed.unit, (2, 1))))))
        real = outwards(real + cells)
    elif study.formula.is_weighted:
        variance = np.zeros_like(real)
        for counts, site_map in zip(reporting, summed.maps, strict=True):
            square = np.array(ends_of(arb(site_map.weight) ** 2))[:, None]
            variance = outwards(variance + outwards(square * counts))
        spread = outwards(np.sqrt(np.maximum(variance, 0.0)))
        quotients = real[:, None] / np.where(spread > 0, spread, 0.0)
        real = outwards(np.array([quotients[0].min(axis=0), quotients[1].max(axis=0)]))
    found, counts = np.ones_like(real), reporting.sum(axis=0)
    for same in _positions_by_key(counts):
        if count := int(counts[same[0]]):
            tail = study.formula.tail(count, arb(1)) if power is None else power.tail(count)
            on_grid = _on_grid(real[:, same], effort)
            found[:, same] = through(partial(_tail_over_share, tail, summed.share), on_grid)
    return found


def _tail_over_share(tail: Tail, share: fmpq, statistic: float) -> Ends:
    if math.isnan(statistic):
        return 0.0, 1.0
    if math.isinf(statistic):
        return (0.0, 0.0) if statistic > 0 else (1.0, 1.0)
    return ends_of(tail(arb(statistic)) / share)


def _pattern_tails(
    study: DecodedStudy,
    summed: ScoreSum,
    present: Sequence[tuple[_Kind, int]],
    whole: Ints,
    real: Floats,
    effort: Effort,
) -> Floats:
    """Enclose the tails of hypotheses whose sum has so many sites of each of these kinds."""
    maps = [(kind.site_map, count) for kind, count in present]
    if isinstance(study.calibrator, ThresholdCalibrator):
        product = math.prod((edges_of(each)[0] ** count for each, count in maps), start=1 / summed.share)
        ends = [[decimal_below(product)], [decimal_above(product)]]
        return np.where(whole == sum(count for _, count in maps), ends, 1.0)
    sites = [kind.null._replace(repeats=count) for kind, count in present if kind.null.scores]
    level = study.level * summed.share
    lattice = _lattice(sites, effort, TIE_BITS if effort.settles_ties else bits_for(level))
    weights = [arb(each.weight) for each, count in maps if each.weight is not None for _ in range(count)]
    if not weights:
        return _cell_tails(lattice, whole, summed.share, effort)
    tail = study.formula.tail(len(weights), sum((each**2 for each in weights), arb(0)))
    return _mixture_tails(lattice, tail, summed, whole, real, effort)


class _Lattice(NamedTuple):
    """The sum of scores is `step` times a variable with this distribution, plus at most `slack`."""

    distribution: Distribution
    step: int
    slack: int


def _lattice(sites: list[Sites], effort: Effort, bits: int) -> _Lattice:
    step, rounded, slacks = _coarsened(sites, effort)
    slack = sum(own * each.repeats for own, each in zip(slacks, sites, strict=True))
    return _Lattice(distribution_of(rounded, bits), step, slack)


def _coarsened(sites: list[Sites], effort: Effort) -> tuple[int, list[Sites], list[int]]:
    """Return the effort's step, the sites with their scores in whole steps, and the most that each site loses."""
    step = 1
    if effort.slots is not None and any(each.repeats for each in sites):
        span = sum((max(each.scores) - min(each.scores)) * each.repeats for each in sites)
        step = span // (effort.slots * sum(each.repeats for each in sites)) + 1
    rounded = [each._replace(scores=[score // step for score in each.scores]) for each in sites]
    return step, rounded, [max(score % step for score in each.scores) for each in sites]


def _cuts(whole: Ints, step: int, slack: int | Ints) -> Ints:
    """Return the number of steps that is enough to reach each whole sum, and the number that is needed."""
    return np.array([-(-whole // step), -((slack - whole) // step)])


def _cell_tails(lattice: _Lattice, whole: Ints, share: fmpq, effort: Effort) -> Floats:
    cuts, places = np.unique(_cuts(whole, lattice.step, lattice.slack), return_inverse=True)
    least, lost = lattice.distribution.grouped(cuts.tolist())
    tails = list(accumulate(least[:-1]))[::-1]
    if effort.slots is None:
        ends = [(decimal_below(t / share), decimal_above((t + lost) / share)) for t in tails]
    else:
        ends = [ends_of(arb(each).union(arb(each + lost)) / share) for each in tails]
    table, (lows, highs) = np.array(ends), places.reshape(2, -1)
    return np.array([table[lows, 0], table[highs, 1]])


def _mixture_tails(
    lattice: _Lattice, tail: Tail, summed: ScoreSum, whole: Ints, real: Floats, effort: Effort
) -> Floats:
    """Average the real part's tail over the atoms of the whole part."""
    unit, denominator = arb(summed.unit), lattice.distribution.denominator
    atoms = [(unit * (atom * lattice.step), mass) for atom, mass in lattice.distribution.atoms() if mass]
    lost = arb(0).union(arb(denominator - sum(mass for _, mass in atoms)))

    def mixed(shift: arb, x: arb) -> arb:
        return sum((tail(x - shift - atom) * mass for atom, mass in atoms), lost) / denominator

    cells = outwards(outwards(np.tile(whole.astype(float), (2, 1))) * summed.unit)
    low, high = _on_grid(outwards(cells + real), effort)
    least = tabulated(partial(_tail_over_share, partial(mixed, arb(0)), summed.share), high)
    most = tabulated(partial(_tail_over_share, partial(mixed, unit * lattice.slack), summed.share), low)
    return np.array([least[0], most[1]])
