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

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fedfwer.calibrated import rule
from fedfwer.calibrated.follow_up.bounds import Bounds, End
from fedfwer.calibrated.gaps import Gaps
from fedfwer.study.decisions import Calibrated
from fedfwer.study.report import Report
from fedfwer.study.settings import Settings
from fedfwer.support.arrays import Bools, Ints


class Rounds:
    """The centre's knowledge after the first round. `reports` has one for every site, all gaps for an absent one."""

    def __init__(self, settings: Settings, n_hypotheses: int, reports: Sequence[Report], gaps: Gaps) -> None:
        self._settings, self._n_hypotheses, self._reports, self._gaps = settings, n_hypotheses, reports, gaps
        self._bounds = Bounds(settings, reports, gaps)
        self._best = self._bounds.tails("best")
        candidates = np.flatnonzero(self._rejected(self._best))
        self.n_candidates = len(candidates)
        self.positions = self._strongest(candidates)

    def _strongest(self, candidates: Ints) -> Ints:
        """As many as the protocol allows, by the p-value at the middle of their cells."""
        if len(candidates) <= (self._settings.follow_up or 0):
            return candidates
        logs = rule.least_of(self._settings, self._bounds.tails("middle", candidates))[0].logs
        return np.sort(candidates[np.argsort(logs, kind="stable")[: self._settings.follow_up]])

    def decide(self, answers: Mapping[str, Report]) -> tuple[Calibrated, int]:
        """The decisions, given the second reports by site; and how many more the full data might reject."""
        is_known, known = self._known(answers)
        final = self._with_answers(self._bounds.tails("worst"), "worst", answers, is_known, known)
        hopeful = self._with_answers(self._best, "best", answers, is_known, known)
        found = rule.corrected(self._settings, final, self._n_hypotheses)
        n_unresolved = np.count_nonzero(self._rejected(hopeful) & (found.adjusted > self._settings.alpha))

        middle = self._with_answers(self._bounds.tails("middle"), "middle", answers, is_known, known)
        is_bound = np.ones(len(found.pvalues), np.bool_)
        is_bound[self.positions[is_known]] = False
        return replace(self._described(found, middle), is_bound=is_bound), int(n_unresolved)

    def _described(self, found: Calibrated, middle: list[rule.Tails]) -> Calibrated:
        """A bound says little of the direction or the size of a sum, so those come from the middle of the cells.

        But a rejection keeps the direction in which it was proved.
        """
        typical, winner = rule.least_of(self._settings, middle)
        if winner is None or found.winner is None:
            return replace(found, statistic=typical.statistic)
        winner = np.where(found.adjusted <= self._settings.alpha, found.winner, winner)
        return replace(found, statistic=np.choose(winner, [each.statistic for each in middle]), winner=winner)

    def _known(self, answers: Mapping[str, Report]) -> tuple[Bools, list[rule.Tails]]:
        """Which of the list are known at every site; and their tails, computed just as for full reports."""
        full, size = self._settings.on_full_data(), len(self.positions)
        tallies, is_known = rule.tallies_for(full, size), np.ones(size, np.bool_)
        for report in self._reports:
            answer = answers.get(report.site)
            is_known &= report.gaps[self.positions] | (answer is not None)
            pvalues, signs = (np.full(size, np.nan), None) if answer is None else (answer.cells, answer.signs)
            for tally in tallies:
                tally.add(report.site, pvalues, signs)
        if full.is_one_pvalue:
            return is_known, [rule.own_pvalues(tallies[0].statistic(), np.asarray(pvalues, dtype=float))]
        return is_known, [
            rule.formula_tails(full, each.statistic(), self._gaps, self.positions) for each in tallies
        ]

    def _with_answers(
        self,
        tails: list[rule.Tails],
        end: End,
        answers: Mapping[str, Report],
        is_known: Bools,
        known: list[rule.Tails],
    ) -> list[rule.Tails]:
        """These bounds, with what the second reports say of the list."""
        found = []
        for everything, bounded, exact in zip(
            tails, self._bounds.tails(end, self.positions, answers), known, strict=True
        ):
            arrays = [array.copy() for array in everything[:3]]
            for array, bound, value in zip(arrays, bounded[:3], exact[:3], strict=True):
                array[self.positions] = np.where(is_known, value, bound)
            found.append(rule.Tails(arrays[0], arrays[1], arrays[2]))
        return found

    def _rejected(self, tails: list[rule.Tails]) -> Bools:
        return rule.corrected(self._settings, tails, self._n_hypotheses).adjusted <= self._settings.alpha
