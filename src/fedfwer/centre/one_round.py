"""The null-calibrated rule: a p-value for each test, the least of them over its share, and then a correction."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.laws import CellLaw, FormulaLaw, MixedLaw, on_two_grids, raised
from fedfwer.calibrated.null import representable
from fedfwer.calibrated.patterns import Patterns, Stack
from fedfwer.centre.findings import Calibrated
from fedfwer.centre.signed_z import has_z, signed_z
from fedfwer.centre.tally import Tallies, Tally
from fedfwer.procedure.rules import OneRound, Sum, Weighted
from fedfwer.procedure.statistics.base import Formula
from fedfwer.study.pvalues import log_of
from fedfwer.study.report import InFull
from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.support.numbers import float_above
from fedfwer.support.progress import stage
from fedfwer.support.threads import side_by_side


class Tails(NamedTuple):
    """One test's p-values and their natural logarithms. `is_bound` marks those that are only upper bounds."""

    statistic: Floats
    pvalues: Floats
    logs: Floats
    is_bound: Bools | None = None

    def over(self, share: Fraction) -> "Tails":
        """Return the p-values divided by a share of the level, rounded up.

        A p-value stands for the decimal that it prints as, so only a short one times a power of two is exact.
        """
        if share == 1:
            return self
        times = float_above(1 / share)
        is_exact = (self.pvalues.round(14) == self.pvalues) & (math.frexp(times)[0] == 0.5)
        pvalues = self.pvalues * np.where(is_exact, times, times * (1 + 2.0**-50))
        return self._replace(pvalues=pvalues, logs=self.logs + math.log(times))

    def capped(self) -> "Tails":
        return self._replace(pvalues=np.minimum(self.pvalues, 1.0), logs=np.minimum(self.logs, 0.0))


def as_they_are(statistic: Floats, pvalues: Floats) -> Tails:
    """Return the coded p-values of a study's only report as its tails."""
    coded = np.where(np.isnan(pvalues), 1.0, pvalues)
    logs = log_of(coded)
    return Tails(statistic, np.where(coded < 0, representable(np.exp(logs) * (1 + 1e-12)), coded), logs)


def formula_tails(total: Sum, statistic: Floats, gaps: Gaps, rows: Ints | slice = slice(None)) -> Tails:
    """Return these rows' tails, where a formula gives them from the number and the weights of the reporting sites."""
    assert isinstance(total.statistic, Formula)
    count = gaps.total(np.ones(len(total.groups)), rows).astype(np.int64)
    squares = np.array([each.weight**2 if isinstance(each, Weighted) else 1.0 for each in total.groups])
    coarse, fine = (gaps.total(each, rows) for each in on_two_grids(squares))
    logs = raised(
        total.statistic.log_tail(statistic, np.maximum(count, 1), np.where(count > 0, coarse + fine, 1.0))
    )
    logs[count == 0] = 0.0
    return Tails(statistic, representable(np.exp(logs)), logs)


def least_of(tails: Sequence[Tails], shares: Sequence[Fraction]) -> tuple[Tails, Ints | None]:
    """Return the least of the tests' p-values, each over its share, and whose it is. The union bound makes it valid."""
    if len(tails) == 1:
        return tails[0], None
    best, *others = (each.over(share) for each, share in zip(tails, shares, strict=True))
    winner = np.zeros(len(best.logs), np.uint8)
    for index, other in enumerate(others, 1):
        wins = is_stronger(other.logs, other.statistic, best.logs, best.statistic)
        winner[wins] = index
        is_bound = None
        if best.is_bound is not None and other.is_bound is not None:
            is_bound = np.where(wins, other.is_bound, best.is_bound)
        statistic = np.where(wins, other.statistic, best.statistic)
        best = Tails(
            statistic, np.minimum(other.pvalues, best.pvalues), np.minimum(other.logs, best.logs), is_bound
        )
    return best.capped(), winner


def is_stronger(logs: Floats, statistic: Floats, other_logs: Floats, other_statistic: Floats) -> Bools:
    """Return where a test has the smaller p-value, or an equal one and the larger statistic."""
    return np.asarray((logs < other_logs) | ((logs == other_logs) & (statistic > other_statistic)))


_TABLED_PATTERNS = 16
_SLACK = 100
"""A bound is seldom 30 times its tail. One that could be rejected if it were this many times smaller is made exact."""


def decide(procedure: OneRound, tallies: Tallies, gaps: Gaps) -> Calibrated:
    """Return the decisions, with the signed z if the study has one."""
    found = _calibrated(procedure, tallies, gaps)
    return replace(found, z=signed_z(procedure, tallies, found.logs, gaps)) if has_z(procedure) else found


def _calibrated(procedure: OneRound, tallies: Tallies, gaps: Gaps) -> Calibrated:
    """Calibrate and correct, by the quickest way that serves these sums and patterns of gaps."""
    if procedure.is_one_pvalue:
        assert isinstance(tallies.last_added, InFull)
        return _corrected(procedure, [as_they_are(tallies[0].statistic(), tallies.last_added.pvalues)])
    sums, work = procedure.sums, procedure.pattern_work
    if all(isinstance(each.law, CellLaw) for each in sums):
        if few := gaps.numbered(_TABLED_PATTERNS):
            can_stack = all(Stack.can_serve(each.scored, len(few[0])) for each in sums)
            if can_stack and procedure.correction.treats_hypotheses_alike:
                return _by_table(procedure, tallies, *few)
        elif all(Patterns.can_serve(each.scored) for each in sums):
            has_many = gaps.numbered(work.most_exact) is None
            if has_many or not work.convolves_each:
                return _corrected(procedure, _by_halves(procedure, tallies, gaps, has_many=has_many))
    return _corrected(procedure, [exact_tails(tally, gaps) for tally in tallies])


def adjusted_pvalues(procedure: OneRound, pvalues: Floats, counts: Ints | None = None) -> Floats:
    return procedure.correction.adjust(pvalues, counts, procedure.n_corrected, procedure.alpha)


def _corrected(procedure: OneRound, tails: Sequence[Tails]) -> Calibrated:
    least, winner = least_of(tails, [total.share for total, _ in procedure.tests])
    adjusted = adjusted_pvalues(procedure, least.pvalues)
    is_bound = least.is_bound if least.is_bound is not None and least.is_bound.any() else None
    return Calibrated(least.statistic, None, least.pvalues, least.logs, adjusted, winner, is_bound)


def exact_tails(tally: Tally, gaps: Gaps) -> Tails:
    """Return one test's exact tails. If gaps are left out, each hypothesis is calibrated on the sites that have it."""
    total, whole, real, statistic = tally.sum, tally.whole, tally.real, tally.statistic()
    if not gaps.have_patterns:
        return Tails(statistic, *total.law.tails(whole, real))
    if isinstance(total.law, FormulaLaw) and not isinstance(total.law, MixedLaw):
        return formula_tails(total, statistic, gaps)
    pvalues, logs = np.ones(len(whole)), np.zeros(len(whole))
    patterns = gaps.patterns(np.arange(len(whole)))
    with stage("Calibrating patterns of gaps", len(patterns)) as advance:
        for pattern, rows in patterns:
            if any(pattern):
                law = total.law_of(pattern)
                pvalues[rows], logs[rows] = law.tails(whole[rows], None if real is None else real[rows])
            advance(1)
    return Tails(statistic, pvalues, logs)


def _by_table(
    procedure: OneRound, tallies: Tallies, patterns: Sequence[tuple[int, ...]], numbers: Ints | None
) -> Calibrated:
    """Return decisions in which each hypothesis has only a row of a table, since sums of cells take few values.

    The correction then needs only the rows' histogram. Hypothesis i has the pattern of gaps `patterns[numbers[i]]`.
    """
    stacks = {total: Stack(total.scored, patterns) for total in procedure.sums}
    nulls = [(stacks[tally.sum].null, tally.sum.share) for tally in tallies]
    tables = [Tails(np.zeros(0), null.pvalues, null.logs).over(share) for null, share in nulls]
    starts = np.cumsum([0, *(len(each.logs) for each in tables)]).tolist()
    table = Tails(
        np.zeros(0), _end_to_end([t.pvalues for t in tables]), _end_to_end([t.logs for t in tables])
    )
    wholes = [tally.whole for tally in tallies]
    size = len(wholes[0])
    statistic, rows, winner = np.empty(size), np.empty(size, np.int32), np.zeros(size, np.uint8)

    def fill(block: slice) -> None:
        for index, tally in enumerate(tallies):
            whole = wholes[index][block]
            its_rows = (
                stacks[tally.sum].locate(whole, None if numbers is None else numbers[block]) + starts[index]
            )
            its_statistic = whole * tally.sum.unit
            if index:
                logs, best_logs = table.logs.take(its_rows), table.logs.take(rows[block])
                wins = is_stronger(logs, its_statistic, best_logs, statistic[block])
                its_rows = np.where(wins, its_rows, rows[block])
                its_statistic = np.where(wins, its_statistic, statistic[block])
                winner[block] = np.maximum(winner[block], wins * np.uint8(index))
            rows[block], statistic[block] = its_rows, its_statistic

    side_by_side(fill, blocks(size), size)
    _, pvalues, logs, _ = table.capped() if procedure.sums[0].share < 1 else table
    adjusted = adjusted_pvalues(procedure, pvalues, np.bincount(rows, minlength=len(pvalues)))
    return Calibrated(statistic, rows, pvalues, logs, adjusted, winner if len(tallies) > 1 else None)


def _end_to_end(arrays: list[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _by_halves(procedure: OneRound, tallies: Tallies, gaps: Gaps, *, has_many: bool) -> list[Tails]:
    """Return exact tails or, if the patterns are many, bounds for the hypotheses that are far from rejection."""
    patterns = {total: Patterns(total.scored, gaps) for total in procedure.sums}
    bounds = [patterns[tally.sum].log_bounds(tally.whole) for tally in tallies]
    least, limit, alpha = np.min(bounds, axis=0), 0.0, procedure.alpha
    if has_many:
        hopeful = np.exp(least) / _SLACK
        is_near = adjusted_pvalues(procedure, np.where(hopeful < 0.5 / _SLACK, hopeful, 1.0)) <= alpha
        limit = math.log(_SLACK * hopeful[is_near].max(initial=alpha / procedure.n_corrected)) + 1e-9
    # The least of a hypothesis's tails is exact only if all of them are.
    found, near = [], np.flatnonzero(least <= limit)
    for tally, logs in zip(tallies, bounds, strict=True):
        exact = patterns[tally.sum].tails(tally.whole, near)
        pvalues, is_bound = representable(np.exp(logs)), np.ones(len(logs), np.bool_)
        rows, exact = near[exact > 1e-125], exact[exact > 1e-125]
        pvalues[rows], logs[rows], is_bound[rows] = exact, np.log(exact), False
        found.append(Tails(tally.statistic(), pvalues, logs, is_bound))
    return found
