"""Two rounds that give the decisions of the full data.

Write p for the full-data p-values, which nobody sees, and R(p) for what the correction rejects. Every correction here
is monotone: smaller p-values never reject less.

1. The cells give `best` <= p, so the shortlist R(best) holds all of R(p).
2. The final p-values are p on the list, and `worst` >= p wherever a cell is all that is known. So R(final) lies within
   R(p), whatever was listed and whoever answered. The family-wise error rate is then at most that of the full data.
3. Likewise `hopeful`, which is p where it is known and `best` elsewhere, rejects all of R(p). If it rejects no more
   than the final p-values do, the two sets are R(p), and the result is exact.

Holm's, Bonferroni's, Hochberg's and the two FDR corrections reject a set by the p-values within it alone, so for them
a whole list that every site answered is always exact. Hommel's also looks at the others, and may not be.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.centre import one_round as rule
from fedfwer.centre.decisions import Calibrated
from fedfwer.centre.two_rounds.bounds import Bounds, End
from fedfwer.study.report import Report
from fedfwer.study.settings import Settings
from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.support.threads import side_by_side


class Rounds:
    """The centre's knowledge after the first round. `reports` has one for every site, all gaps for an absent one."""

    def __init__(self, settings: Settings, n_hypotheses: int, reports: Sequence[Report], gaps: Gaps) -> None:
        self._settings, self._n_hypotheses, self._reports = settings, n_hypotheses, reports
        self._bounds, self._size = Bounds(settings, reports, gaps), len(reports[0].cells)
        self._best = np.empty(self._size)

        def fill(rows: slice) -> None:
            self._best[rows] = self._bounds.tails(self._bounds.sums("best", rows), rows).pvalues

        self._in_blocks(fill)
        candidates = np.flatnonzero(self._adjusted(self._best) <= settings.alpha)
        self.n_candidates = len(candidates)
        self.positions = self._strongest(candidates)

    def _in_blocks(self, fill: Callable[[slice], None]) -> None:
        side_by_side(fill, blocks(self._size), self._size)

    def _adjusted(self, pvalues: Floats) -> Floats:
        return rule.adjusted_pvalues(self._settings, pvalues, None, self._n_hypotheses)

    def _strongest(self, candidates: Ints) -> Ints:
        """As many as the protocol allows, by the p-value at the middle of their cells."""
        if len(candidates) <= (self._settings.follow_up or 0):
            return candidates
        logs = self._bounds.tails(self._bounds.sums("middle", candidates), candidates).logs
        return np.sort(candidates[np.argsort(logs, kind="stable")[: self._settings.follow_up]])

    def decide(self, answers: Mapping[str, Report]) -> tuple[Calibrated, int]:
        """The decisions, given the second reports by site; and how many more the full data might reject."""
        listed = _Listed(self._settings, self._bounds, self._reports, self.positions, answers)
        hopeful = self._best.copy()
        hopeful[self.positions] = listed.tails("best").pvalues
        may_be_rejected = self._adjusted(hopeful) <= self._settings.alpha
        del hopeful

        pvalues, logs, proved_in = self._final(listed)
        adjusted = self._adjusted(pvalues)
        is_rejected = adjusted <= self._settings.alpha
        statistic, winner = self._described(listed, is_rejected, proved_in)
        is_bound = np.ones(self._size, np.bool_)
        is_bound[self.positions[listed.is_known]] = False
        found = Calibrated(statistic, None, pvalues, logs, adjusted, winner, is_bound)
        return found, int(np.count_nonzero(may_be_rejected & ~is_rejected))

    def _final(self, listed: "_Listed") -> tuple[Floats, Floats, Bools]:
        """The final p-values, their logarithms, and whether it is the second direction that gives them."""
        pvalues, logs, is_second = np.empty(self._size), np.empty(self._size), np.empty(self._size, np.bool_)

        def fill(rows: slice) -> None:
            sums = self._bounds.sums("worst", rows)
            pvalues[rows], logs[rows] = self._bounds.tails(sums, rows)[1:3]
            is_second[rows] = sums[-1] > sums[0]

        self._in_blocks(fill)
        sums = listed.sums("worst")
        pvalues[self.positions], logs[self.positions] = listed.tails("worst")[1:3]
        is_second[self.positions] = sums[-1] > sums[0]
        return pvalues, logs, is_second

    def _described(self, listed: "_Listed", is_rejected: Bools, proved_second: Bools) -> tuple[Floats, Ints]:
        """A bound says little of the size or the direction of a sum, so those come from the middle of the cells.

        But a rejection keeps the direction in which it was proved.
        """
        statistic, winner = np.empty(self._size), np.empty(self._size, np.uint8)

        def describe(rows: Ints | slice, sums: Floats) -> None:
            is_second = np.where(is_rejected[rows], proved_second[rows], sums[-1] > sums[0])
            statistic[rows], winner[rows] = np.where(is_second, sums[-1], sums[0]), is_second

        self._in_blocks(lambda rows: describe(rows, self._bounds.sums("middle", rows)))
        describe(self.positions, listed.sums("middle"))
        return statistic, winner


class _Listed:
    """What the second reports say of the list. A hypothesis `is_known` when it is so at every site."""

    def __init__(
        self,
        settings: Settings,
        bounds: Bounds,
        reports: Sequence[Report],
        positions: Ints,
        answers: Mapping[str, Report],
    ) -> None:
        self._bounds, self._positions, self._answers = bounds, positions, answers
        full, size = settings.on_full_data(), len(positions)
        tallies, self.is_known = rule.tallies_for(full, size), np.ones(size, np.bool_)
        for report in reports:
            answer = answers.get(report.site)
            self.is_known &= (report.cells[positions] == 0) | (answer is not None)
            pvalues, signs = (np.full(size, np.nan), None) if answer is None else (answer.cells, answer.signs)
            for tally in tallies:
                tally.add(report.site, pvalues, signs)
        self._known_sums = np.array([each.statistic() for each in tallies])
        self._only_pvalues = np.asarray(pvalues, dtype=float) if full.is_one_pvalue else None

    def sums(self, end: End) -> Floats:
        """Those that are known are added up just as for full reports. The others are at this end."""
        return np.where(
            self.is_known, self._known_sums, self._bounds.sums(end, self._positions, self._answers)
        )

    def tails(self, end: End) -> rule.Tails:
        tails = self._bounds.tails(self.sums(end), self._positions)
        if self._only_pvalues is None:
            return tails
        own = rule.own_pvalues(tails.statistic, self._only_pvalues)
        return tails._replace(
            pvalues=np.where(self.is_known, own.pvalues, tails.pvalues),
            logs=np.where(self.is_known, own.logs, tails.logs),
        )
