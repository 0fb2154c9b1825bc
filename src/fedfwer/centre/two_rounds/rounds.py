"""Two rounds that give the decisions of the full data.

Write p for the full-data p-values, which nobody sees, and R(p) for what the correction rejects. Every correction here
is monotone: smaller p-values never reject less.

1. The cells give `best` <= p, so the shortlist R(best) holds all of R(p).
2. The final p-values are p on the list, and `worst` >= p wherever a cell is all that is known. So R(final) lies within
   R(p), whatever was asked and whoever answered. The family-wise error rate is then at most that of the full data.
3. Likewise `hopeful`, which is p where it is known and `best` elsewhere, rejects all of R(p). If it rejects no more
   than the final p-values do, the two sets are R(p).
4. The full data give a rejection the side with the larger sum. That is the side on which it was proved if its sums are
   known, or if that side's worst sum is above the other's best.

The result is exact if 3 and 4 both hold. All of this is about the sites that sent a first report.

Holm's, Bonferroni's, Hochberg's and the two FDR corrections reject a set by the p-values within it alone, so for them
a whole list that every site answered is always exact. Hommel's also looks at the others, and may not be.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import cast

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.centre.findings import Calibrated, Unresolved
from fedfwer.centre.one_round import Tails, adjusted_pvalues, as_they_are, formula_tails
from fedfwer.centre.signed_z import has_z, signed_z
from fedfwer.centre.tally import Tallies
from fedfwer.procedure.encodings.base import End, Side, SideView
from fedfwer.procedure.rules import OUTWARDS, OneRound, TwoRounds, Weighted
from fedfwer.study.options.maps import FULL, ReportMap
from fedfwer.study.report import InCells, InFull
from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.support.threads import side_by_side


class Bounds:
    """What the `first` reports of all the sites allow, and any answers to the request.

    A cell bounds its site's score, so the cells bound each side's sum, and the p-value only falls as that rises. Two
    sites with z between 1 and 2 have Stouffer's statistic between 1.41 and 2.83, and a two-sided p-value between 0.0047
    and 0.16. The outermost cell has no best end, so it allows a p-value of 0. Where the sum may be 0, both sides'
    largest p-values are at least 1/2, and twice the smaller is 1. A gap has the score that it has on the full data.
    """

    def __init__(self, procedure: TwoRounds, first: Mapping[str, InCells], gaps: Gaps) -> None:
        self._procedure, self._encoding, self._first, self._gaps = procedure, procedure.encoding, first, gaps
        (self._sum,) = procedure.sums
        self._table = cache(self._scores_by_code)

    def sums(self, end: End, rows: Ints | slice, answers: Mapping[str, InFull] | None = None) -> Floats:
        """Return each side's sums at this end. A site's `answers`, which follow `rows`, replace its cells."""
        contents = {site: content.take(rows) for site, content in self._first.items()}
        size = len(next(iter(contents.values())).cells)
        total = np.zeros((len(self._encoding.sides), size))
        for site, content in contents.items():
            group, cells = cast("Weighted", self._sum.by_site[site]), self._procedure.released[site]
            for side, sums in zip(self._encoding.sides, total, strict=True):
                table = self._table(group, cells, side, end)
                if answers and site in answers:
                    scores = group.formula.scores(self._encoding.view(answers[site], side), group.weight)
                    moved = scores + OUTWARDS[end] * np.maximum(np.abs(scores), 1)
                    sums += np.where(answers[site].gaps, table[0], moved)
                else:
                    sums += table.take(self._encoding.codes(content, side))
        return total

    def tails(self, sums: Floats, rows: Ints | slice) -> Tails:
        """Return the study's p-values. Both sides have one null law, so the larger sum has the lesser tail."""
        return formula_tails(self._sum, sums.max(axis=0), self._gaps, rows).over(self._sum.share).capped()

    def _scores_by_code(self, group: Weighted, cells: ReportMap, side: Side, end: End) -> Ints | Floats:
        lowest = group.formula.scores(SideView(np.ones(1)), group.weight)[0] + OUTWARDS[end]
        gap = 0.0 if self._procedure.leaves_gaps_out else lowest
        return self._encoding.by_code(
            side, gap=gap, by_cell=group.at_ends(self._encoding, cells, end), at_one=lowest
        )


class Rounds:
    """The centre's knowledge after the `first` reports, of which an absent site's is all gaps.

    `positions` is the shortlist: as many of the `n_candidates` as the protocol allows.
    """

    def __init__(self, procedure: TwoRounds, first: Mapping[str, InCells], gaps: Gaps) -> None:
        self._procedure, self._first, self._gaps = procedure, first, gaps
        self._bounds, self._size = Bounds(procedure, first, gaps), len(first[procedure.sites[0]].cells)
        self._best = np.empty(self._size)

        def fill(rows: slice) -> None:
            self._best[rows] = self._bounds.tails(self._bounds.sums("best", rows), rows).pvalues

        self._in_blocks(fill)
        candidates = np.flatnonzero(self._adjusted(self._best) <= procedure.alpha)
        self.n_candidates = len(candidates)
        self.positions = self._strongest(candidates)

    def _in_blocks(self, fill: Callable[[slice], None]) -> None:
        side_by_side(fill, blocks(self._size), self._size)

    def _adjusted(self, pvalues: Floats) -> Floats:
        return adjusted_pvalues(self._procedure.on_full_data, pvalues)

    def _strongest(self, candidates: Ints) -> Ints:
        """Return as many as the protocol allows, by the p-value at the middle of their cells."""
        if len(candidates) <= self._procedure.longest_list:
            return candidates
        logs = self._bounds.tails(self._bounds.sums("middle", candidates), candidates).logs
        return np.sort(candidates[np.argsort(logs, kind="stable")[: self._procedure.longest_list]])

    def decide(self, answers: Mapping[str, InFull]) -> tuple[Calibrated, Unresolved]:
        """Return the decisions, given the second reports by site, and what the full data might decide otherwise."""
        shortlist = _Shortlist(
            self._procedure.on_full_data, self._bounds, self._first, self.positions, answers
        )
        hopeful = self._best.copy()
        hopeful[self.positions] = shortlist.tails("best").pvalues
        may_be_rejected = self._adjusted(hopeful) <= self._procedure.alpha
        del hopeful

        pvalues, logs, proved_second = self._final(shortlist)
        adjusted = self._adjusted(pvalues)
        is_rejected = adjusted <= self._procedure.alpha
        statistic, winner = self._described(shortlist, is_rejected, proved_second)
        is_bound = np.ones(self._size, np.bool_)
        is_bound[self.positions[shortlist.is_known]] = False
        found = Calibrated(
            statistic, None, pvalues, logs, adjusted, winner, is_bound, self._z(shortlist, logs)
        )
        n_more = int(np.count_nonzero(may_be_rejected & ~is_rejected))
        return found, Unresolved(n_more, self._n_open_directions(shortlist, is_rejected & is_bound, winner))

    def _z(self, shortlist: "_Shortlist", logs: Floats) -> Floats | None:
        """Return the signed z where every site's result is known, and NaN elsewhere."""
        full, rows = self._procedure.on_full_data, self.positions
        if not has_z(full):
            return None
        z, of_list = (
            np.full(self._size, np.nan),
            signed_z(full, shortlist.tallies, logs[rows], self._gaps, rows),
        )
        z[rows[shortlist.is_known]] = of_list[shortlist.is_known]
        return z

    def _n_open_directions(self, shortlist: "_Shortlist", is_rejected_by_bound: Bools, winner: Ints) -> int:
        """Return how many of these rejections might have the larger sum on the other side, in the full data."""
        if not self._procedure.encoding.is_two_sided:
            return 0
        rows = np.flatnonzero(is_rejected_by_bound)
        is_listed, is_among_rows = np.isin(rows, self.positions), is_rejected_by_bound[self.positions]

        def sums_at(end: End, sides: Ints) -> Floats:
            sums = self._bounds.sums(end, rows)
            sums[:, is_listed] = shortlist.sums(end)[:, is_among_rows]
            return np.asarray(np.where(sides == 1, sums[1], sums[0]))

        return int(np.count_nonzero(sums_at("worst", winner[rows]) <= sums_at("best", 1 - winner[rows])))

    def _final(self, shortlist: "_Shortlist") -> tuple[Floats, Floats, Bools]:
        """Return the final p-values, their logarithms, and whether it is the second side that gives them."""
        pvalues, logs, is_second = np.empty(self._size), np.empty(self._size), np.empty(self._size, np.bool_)

        def fill(rows: slice) -> None:
            sums = self._bounds.sums("worst", rows)
            pvalues[rows], logs[rows] = self._bounds.tails(sums, rows)[1:3]
            is_second[rows] = sums[-1] > sums[0]

        self._in_blocks(fill)
        sums = shortlist.sums("worst")
        pvalues[self.positions], logs[self.positions] = shortlist.tails("worst")[1:3]
        is_second[self.positions] = sums[-1] > sums[0]
        return pvalues, logs, is_second

    def _described(
        self, shortlist: "_Shortlist", is_rejected: Bools, proved_second: Bools
    ) -> tuple[Floats, Ints]:
        """Return each hypothesis's statistic and side. Bounds say little of those, so they come from cells' middles.

        But a rejection keeps the side on which it was proved.
        """
        statistic, winner = np.empty(self._size), np.empty(self._size, np.uint8)

        def describe(rows: Ints | slice, sums: Floats) -> None:
            is_second = np.where(is_rejected[rows], proved_second[rows], sums[-1] > sums[0])
            statistic[rows], winner[rows] = np.where(is_second, sums[-1], sums[0]), is_second

        self._in_blocks(lambda rows: describe(rows, self._bounds.sums("middle", rows)))
        describe(self.positions, shortlist.sums("middle"))
        return statistic, winner


class _Shortlist:
    """What the second reports say of the list. A hypothesis `is_known` when it is so at every site."""

    def __init__(
        self,
        full: OneRound,
        bounds: Bounds,
        first: Mapping[str, InCells],
        positions: Ints,
        answers: Mapping[str, InFull],
    ) -> None:
        self._bounds, self._positions, self._answers = bounds, positions, answers
        tallies, self.is_known = Tallies(full, len(positions)), np.ones(len(positions), np.bool_)
        for site, content in first.items():
            if site in answers:
                tallies.add(site, answers[site])
            else:
                tallies.add(site, full.encoding.all_gaps(FULL, len(positions)))
                self.is_known &= content.take(positions).gaps
        self.tallies = tallies
        self._known_sums = np.array([each.statistic() for each in tallies])
        self._only_answer = answers.get(full.sites[0]) if full.is_one_pvalue else None

    def sums(self, end: End) -> Floats:
        """Return the sums: just as for full reports where they are known, and otherwise at this end."""
        return np.where(
            self.is_known, self._known_sums, self._bounds.sums(end, self._positions, self._answers)
        )

    def tails(self, end: End) -> Tails:
        tails = self._bounds.tails(self.sums(end), self._positions)
        if self._only_answer is None:
            return tails
        own = as_they_are(tails.statistic, self._only_answer.pvalues)
        return tails._replace(
            pvalues=np.where(self.is_known, own.pvalues, tails.pvalues),
            logs=np.where(self.is_known, own.logs, tails.logs),
        )
