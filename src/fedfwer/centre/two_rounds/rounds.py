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
from typing import cast

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.centre.findings import Calibrated, Unresolved
from fedfwer.centre.one_round import Tails, adjusted_pvalues
from fedfwer.centre.two_rounds.bounds import Bounds
from fedfwer.centre.two_rounds.weighted import bounds_of
from fedfwer.procedure.encodings.base import End
from fedfwer.procedure.rules import TwoRounds
from fedfwer.study.options.maps import FULL
from fedfwer.study.report import InCells, InFull
from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.support.threads import side_by_side


class Rounds:
    """The centre's knowledge after the `first` reports, of which an absent site's is all gaps.

    `positions` is the shortlist: those that are on every list, and as many other candidates as the protocol allows.
    """

    def __init__(self, procedure: TwoRounds, first: Mapping[str, InCells], gaps: Gaps) -> None:
        self._procedure, self._first = procedure, first
        self._bounds, self._size = bounds_of(procedure, first, gaps), len(first[procedure.sites[0]].cells)
        self._best = np.empty(self._size)

        def fill(rows: slice) -> None:
            self._best[rows] = self._bounds.tails(self._bounds.screen(rows), rows).pvalues

        self._in_blocks(fill)
        if self._bounds.has_loose_screen:
            self._tighten()
        candidates = np.flatnonzero(self._adjusted(self._best) <= procedure.alpha)
        always = np.array(procedure.always, candidates.dtype)
        others = np.setdiff1d(candidates, always, assume_unique=True)
        self.n_candidates = len(always) + len(others)
        self.positions = np.union1d(always, self._strongest(others, procedure.longest_list - len(always)))

    def _in_blocks(self, fill: Callable[[slice], None]) -> None:
        side_by_side(fill, blocks(self._size), self._size)

    def _tighten(self) -> None:
        """Replace the screen's p-values by the best ones, wherever they can bear on a rejection."""
        procedure = self._procedure
        compared = self._best if procedure.correction.reads_kept_pvalues else self._adjusted(self._best)
        doubtful = np.flatnonzero(compared <= procedure.alpha)
        for rows in (doubtful[block] for block in blocks(len(doubtful), 2**13)):
            self._best[rows] = self._bounds.tails(self._bounds.sums("best", rows), rows).pvalues

    def _adjusted(self, pvalues: Floats) -> Floats:
        return adjusted_pvalues(self._procedure.on_full_data, pvalues)

    def _strongest(self, candidates: Ints, most: int) -> Ints:
        """Return at `most` so many, by the p-value at the middle of their cells, or first in the order of a plan."""
        if len(candidates) <= most:
            return candidates
        if self._procedure.correction.treats_hypotheses_alike:
            ranks = self._bounds.tails(self._bounds.sums("middle", candidates), candidates).logs
        else:
            ranks = self._adjusted(self._best)[candidates]
        return np.sort(candidates[np.argsort(ranks, kind="stable")[:most]])

    def decide(self, answers: Mapping[str, InFull]) -> tuple[Calibrated, Unresolved]:
        """Return the decisions, given the second reports by site, and what the full data might decide otherwise."""
        shortlist = _Shortlist(self._procedure, self._bounds, self._first, self.positions, answers)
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
        found = Calibrated(statistic, None, pvalues, logs, adjusted, winner, is_bound, self._z(shortlist))
        n_more = int(np.count_nonzero(may_be_rejected & ~is_rejected))
        return found, Unresolved(n_more, self._n_open_directions(shortlist, is_rejected & is_bound, winner))

    def _z(self, shortlist: "_Shortlist") -> Floats | None:
        """Return the signed z where every site's result is known, and NaN elsewhere."""
        if shortlist.in_full.z is None:
            return None
        z = np.full(self._size, np.nan)
        z[self.positions[shortlist.is_known]] = shortlist.in_full.z[shortlist.is_known]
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
        if self._procedure.encoding.withholds_signs:
            winner[~is_rejected] = len(self._procedure.encoding.sides)  # No side: the direction is not known.
        describe(self.positions, shortlist.sums("middle"))
        return statistic, winner


class _Shortlist:
    """What the second reports say of the list. A hypothesis `is_known` when it is so at every site."""

    def __init__(
        self,
        procedure: TwoRounds,
        bounds: Bounds,
        first: Mapping[str, InCells],
        positions: Ints,
        answers: Mapping[str, InFull],
    ) -> None:
        self._bounds, self._positions, self._answers = bounds, positions, answers
        silent = [content.take(positions).gaps for site, content in first.items() if site not in answers]
        self.is_known = np.logical_and.reduce([np.ones(len(positions), np.bool_), *silent])
        nothing = cast("InFull", procedure.encoding.all_gaps(FULL, len(positions)))
        self.in_full = bounds.in_full({site: answers.get(site, nothing) for site in first}, positions)

    def sums(self, end: End) -> Floats:
        """Return the sums: just as for full reports where they are known, and otherwise at this end."""
        if self.is_known.all():
            return self.in_full.sums
        return np.where(
            self.is_known, self.in_full.sums, self._bounds.sums(end, self._positions, self._answers)
        )

    def tails(self, end: End) -> Tails:
        tails, known = self._bounds.tails(self.sums(end), self._positions), self.in_full.tails
        return tails._replace(
            pvalues=np.where(self.is_known, known.pvalues, tails.pvalues),
            logs=np.where(self.is_known, known.logs, tails.logs),
        )
