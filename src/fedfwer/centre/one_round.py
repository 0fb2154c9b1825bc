"""The null-calibrated rule: a p-value for each sum of scores, the least of them over its share, then a correction."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.laws import Law, formula_log_tail, on_two_grids
from fedfwer.calibrated.null import representable
from fedfwer.calibrated.patterns import Patterns, Stack, can_table
from fedfwer.calibrated.ranks import adjust
from fedfwer.centre.decisions import Calibrated
from fedfwer.centre.tally import Tally
from fedfwer.study.pvalues import log_of
from fedfwer.study.settings import Settings
from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.support.numbers import float_above
from fedfwer.support.progress import stage
from fedfwer.support.threads import side_by_side

_TABLED_PATTERNS = 16
_FEW_PATTERNS = {1: 20_000, 2: 2_000}
"""By format version: up to this many patterns of gaps, every p-value is exact."""
_SLACK = 100
"""A bound is seldom 30 times its tail. One that could be rejected if it were this many times smaller is made exact."""


class Tails(NamedTuple):
    """One sum's p-values and their natural logarithms. `is_bound` marks those that are only upper bounds."""

    statistic: Floats
    pvalues: Floats
    logs: Floats
    is_bound: Bools | None = None


def tallies_for(settings: Settings, size: int) -> list[Tally]:
    return [Tally(each.settings, size, each.side) for each in settings.sums]


def decide(
    settings: Settings,
    tallies: Sequence[Tally],
    gaps: Gaps,
    n_hypotheses: int,
    only_pvalues: Floats | None = None,
) -> Calibrated:
    """Calibrate and correct. A study of one full report passes its coded p-values, which stand as they are."""
    if only_pvalues is not None:
        return corrected(settings, [own_pvalues(tallies[0].statistic(), only_pvalues)], n_hypotheses)
    few = gaps.numbered(_TABLED_PATTERNS)
    if few is not None and all(can_table(each.settings, len(few[0])) for each in tallies):
        return _by_table(settings, tallies, *few, n_hypotheses)
    if few is None and all(Patterns.can_serve(each.settings) for each in tallies):
        has_many = gaps.numbered(_FEW_PATTERNS[settings.version]) is None
        if has_many or settings.version > 1:
            return corrected(
                settings, _by_halves(settings, tallies, gaps, n_hypotheses, has_many), n_hypotheses
            )
    return corrected(settings, [tails_of(tally, gaps, n_hypotheses) for tally in tallies], n_hypotheses)


def _by_table(
    settings: Settings,
    tallies: Sequence[Tally],
    patterns: Sequence[tuple[int, ...]],
    numbers: Ints | None,
    n_hypotheses: int,
) -> Calibrated:
    """Sums of cells' scores take few values. So each hypothesis gets only a row in a table of p-values, and the
    correction needs only the rows' histogram. Hypothesis i has the pattern of gaps `patterns[numbers[i]]`.
    """
    by_settings = {id(each.settings): each.settings for each in tallies}
    stacks = {key: Stack(each, patterns) for key, each in by_settings.items()}
    own = [stacks[id(each.settings)] for each in tallies]
    tables = [
        _over(Tails(np.zeros(0), stack.null.pvalues, stack.null.logs), each.share)
        for stack, each in zip(own, settings.sums, strict=True)
    ]
    starts = np.cumsum([0, *(len(each.logs) for each in tables)]).tolist()
    pvalues = _end_to_end([each.pvalues for each in tables])
    logs = _end_to_end([each.logs for each in tables])
    sums = [each.sums()[0] for each in tallies]
    size = len(sums[0])
    statistic, rows, winner = np.empty(size), np.empty(size, np.int32), np.zeros(size, np.uint8)

    def fill(block: slice) -> None:
        for index, (tally, stack) in enumerate(zip(tallies, own, strict=True)):
            whole = sums[index][block]
            its_rows = stack.locate(whole, None if numbers is None else numbers[block]) + starts[index]
            its_statistic = whole * tally.settings.unit
            if index:
                wins = _wins(logs.take(its_rows), its_statistic, logs.take(rows[block]), statistic[block])
                its_rows = np.where(wins, its_rows, rows[block])
                its_statistic = np.where(wins, its_statistic, statistic[block])
                winner[block] = np.maximum(winner[block], wins * np.uint8(index))
            rows[block], statistic[block] = its_rows, its_statistic

    side_by_side(fill, blocks(size), size)
    if settings.sums[0].share < 1:
        pvalues, logs = np.minimum(pvalues, 1.0), np.minimum(logs, 0.0)
    adjusted = adjusted_pvalues(settings, pvalues, np.bincount(rows, minlength=len(pvalues)), n_hypotheses)
    return Calibrated(statistic, rows, pvalues, logs, adjusted, winner if len(tallies) > 1 else None)


def _end_to_end(arrays: list[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def own_pvalues(statistic: Floats, pvalues: Floats) -> Tails:
    coded = np.where(np.isnan(pvalues), 1.0, pvalues)
    logs = log_of(coded)
    return Tails(statistic, np.where(coded < 0, representable(np.exp(logs) * (1 + 1e-12)), coded), logs)


def corrected(settings: Settings, tails: Sequence[Tails], n_hypotheses: int) -> Calibrated:
    least, winner = least_of(settings, tails)
    adjusted = adjusted_pvalues(settings, least.pvalues, None, n_hypotheses)
    is_bound = least.is_bound if least.is_bound is not None and least.is_bound.any() else None
    return Calibrated(least.statistic, None, least.pvalues, least.logs, adjusted, winner, is_bound)


def least_of(settings: Settings, tails: Sequence[Tails]) -> tuple[Tails, Ints | None]:
    """The least of the sums' p-values, each over its share, which is valid by the union bound; and whose it is."""
    if len(tails) == 1:
        return tails[0], None
    best, *others = (_over(each, own.share) for each, own in zip(tails, settings.sums, strict=True))
    winner = np.zeros(len(best.logs), np.uint8)
    for index, other in enumerate(others, 1):
        wins = _wins(other.logs, other.statistic, best.logs, best.statistic)
        winner[wins] = index
        best = Tails(
            np.where(wins, other.statistic, best.statistic),
            np.minimum(other.pvalues, best.pvalues),
            np.minimum(other.logs, best.logs),
            None
            if best.is_bound is None or other.is_bound is None
            else np.where(wins, other.is_bound, best.is_bound),
        )
    return _capped(best), winner


def _wins(logs: Floats, statistic: Floats, best_logs: Floats, best_statistic: Floats) -> Bools:
    return np.asarray((logs < best_logs) | ((logs == best_logs) & (statistic > best_statistic)))


def _capped(tails: Tails) -> Tails:
    return tails._replace(pvalues=np.minimum(tails.pvalues, 1.0), logs=np.minimum(tails.logs, 0.0))


def over_share(tails: Tails, share: Fraction) -> Tails:
    """The study's p-values, from those of the sum that has the least."""
    return _capped(_over(tails, share))


def _over(tails: Tails, share: Fraction) -> Tails:
    """A p-value stands for the decimal that it prints as, so only a short one times a power of two is exact."""
    if share == 1:
        return tails
    times = float_above(1 / share)
    is_exact = (tails.pvalues.round(14) == tails.pvalues) & (math.frexp(times)[0] == 0.5)
    pvalues = tails.pvalues * np.where(is_exact, times, times * (1 + 2.0**-50))
    return tails._replace(pvalues=pvalues, logs=tails.logs + math.log(times))


def adjusted_pvalues(settings: Settings, pvalues: Floats, counts: Ints | None, n_hypotheses: int) -> Floats:
    assert settings.correction is not None
    return adjust(pvalues, counts, n_hypotheses, settings.correction, settings.alpha)


def tails_of(tally: Tally, gaps: Gaps, n_hypotheses: int) -> Tails:
    """One sum's exact tails. Under `available`, each hypothesis is calibrated on the sites that reported it."""
    settings, (whole, real), statistic = tally.settings, tally.sums(), tally.statistic()
    law = Law.of(settings, n_hypotheses)
    if not gaps.have_patterns:
        return Tails(statistic, *law.tails(whole, real))
    if not law.scored or str(settings.calibrator).startswith("power"):
        return formula_tails(settings, statistic, gaps)
    pvalues, logs = np.ones(len(whole)), np.zeros(len(whole))
    patterns = gaps.patterns(np.arange(len(whole)))
    with stage("Calibrating patterns of gaps", len(patterns)) as advance:
        for reporting, rows in patterns:
            if any(reporting):
                law = Law(settings, n_hypotheses, reporting)
                pvalues[rows], logs[rows] = law.tails(whole[rows], None if real is None else real[rows])
            advance(1)
    return Tails(statistic, pvalues, logs)


def formula_tails(
    settings: Settings, statistic: Floats, gaps: Gaps, rows: Ints | slice = slice(None)
) -> Tails:
    """The tails of these rows, where a formula gives them from the number and the weights of the sites."""
    count = gaps.total([1.0] * len(settings.maps), rows).astype(np.int64)
    coarse, fine = on_two_grids(np.array([(each.weight or 1.0) ** 2 for each in settings.maps]))
    variance = gaps.total(coarse, rows) + gaps.total(fine, rows)
    logs = formula_log_tail(settings, statistic, np.maximum(count, 1), np.where(count > 0, variance, 1.0))
    logs[count == 0] = 0.0
    return Tails(statistic, representable(np.exp(logs)), logs)


def _by_halves(
    settings: Settings, tallies: Sequence[Tally], gaps: Gaps, n_hypotheses: int, has_many: bool
) -> list[Tails]:
    """Bounds for all, and exact tails for all or, where patterns are many, for those that could be rejected."""
    laws = {id(each.settings): each.settings for each in tallies}
    patterns = {key: Patterns(each, gaps) for key, each in laws.items()}
    bounds = [patterns[id(each.settings)].log_bounds(each.sums()[0]) for each in tallies]
    least, limit = np.min(bounds, axis=0), 0.0
    if has_many:
        hopeful = np.exp(least) / _SLACK
        is_near = (
            adjusted_pvalues(settings, np.where(hopeful < 0.5 / _SLACK, hopeful, 1.0), None, n_hypotheses)
            <= settings.alpha
        )
        limit = math.log(_SLACK * hopeful[is_near].max(initial=settings.alpha / n_hypotheses)) + 1e-9
    # The least of a hypothesis's tails is exact only if all of them are.
    found, near = [], np.flatnonzero(least <= limit)
    for tally, logs in zip(tallies, bounds, strict=True):
        exact = patterns[id(tally.settings)].tails(tally.sums()[0], near)
        pvalues, is_bound = representable(np.exp(logs)), np.ones(len(logs), np.bool_)
        rows, exact = near[exact > 1e-125], exact[exact > 1e-125]
        pvalues[rows], logs[rows], is_bound[rows] = exact, np.log(exact), False
        found.append(Tails(tally.statistic(), pvalues, logs, is_bound))
    return found
