"""The best policy whose cutoff depends on one count.

For a given screen this is a linear program: the chance of each cutoff at each count, under K error
constraints. Three things keep it small. Counts that are much closer than their standard deviation form one
run, and share their chances. A constraint is added only once it is broken, and a cutoff only once it would pay.
None of this touches validity, since all K error rates of the answer are summed exactly.
"""

from collections.abc import Iterable
from statistics import NormalDist
from typing import NamedTuple

import highspy
import numpy as np

from fedfwer.optimal.counts import Screen
from fedfwer.optimal.solver import new_program
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.progress import stage

_SLACK = 1e-6
"""The share of the level that the program leaves unused, to cover its tolerances."""
_TIE_BREAK = 1e-5
"""The weight of the flat prior, which decides at counts that the stated prior does not expect."""
_ROUGH, _FINE = 1.0, 0.35
"""The length of a run, in standard deviations of the count, while choosing the screen and afterwards."""
_MOST_ROUNDS = 200


class CountSolution(NamedTuple):
    """From the count `starts[r]` on, cutoff c has the chance `chances[r, c]`."""

    n_passing: int
    starts: Ints
    chances: Floats
    power: float


def solve_counts(
    null: Floats, alternative: Floats, prior: Floats, level: float, *, deterministic: bool = False
) -> CountSolution:
    """Choose the screen by a pattern search on its z score, and then solve more finely."""
    size, tails = len(prior), np.cumsum(null)[:-1]
    places = np.array([-NormalDist().inv_cdf(min(max(tail, 1e-300), 1 - 1e-12)) for tail in tails])
    powers: dict[int, float] = {}

    def solved(n_passing: int, run_length: float) -> CountSolution:
        program = _Program(Screen(null, alternative, n_passing, size), prior, level, run_length)
        chances = program.solve_whole() if deterministic else program.solve()
        return CountSolution(n_passing, program.starts, chances, float((chances * program.gains).sum()))

    with stage("Choosing the screen") as advance:

        def best_of(trials: Iterable[float]) -> int:
            for n_passing in sorted({int(np.argmin(np.abs(places - z))) + 1 for z in trials} - set(powers)):
                powers[n_passing] = solved(n_passing, _ROUGH).power
                advance(1)
            return max(powers, key=powers.__getitem__)

        clearest = places[np.argmax(np.cumsum(alternative - null)[:-1])]
        best = best_of(clearest + np.array([-1.2, -0.6, 0, 0.6, 1.2]))
        for step in (0.3, 0.15):
            best = best_of(places[best - 1] + np.array([-step, step]))
        return solved(best, _FINE)


def _runs(screen: Screen, level: float, run_length: float) -> Ints:
    """Return the first count of each run. Counts too far out to matter join the first run or the last."""
    size = screen.size
    rates = np.minimum([screen.true[-2, 1], screen.false[1, 1]], 1.0)
    means, variances = size * rates, size * rates * (1 - rates)
    lowest = int(np.argmax(np.cumsum(screen.true[0]) > 1e-4 * level))
    highest = size - int(np.argmax(np.cumsum(screen.false[size, ::-1]) > 1e-4 * level))
    deviations = np.sqrt(np.interp(np.arange(size + 1), means, variances))
    starts, count = [0], lowest
    while (count := count + max(1, int(run_length * deviations[count]))) <= highest:
        starts.append(count)
    return np.array(starts)


class _Program:
    """A row for each run, whose chances add up to at most 1, and then one for each constraint so far.

    Error rates are shares of the level. A cutoff that would spend the level many times over is measured in a
    smaller unit than 1, so that the solver's absolute tolerances suit any level.
    """

    def __init__(self, screen: Screen, prior: Floats, level: float, run_length: float) -> None:
        self._screen, self._level = screen, level
        self.starts = _runs(screen, level, run_length)
        self.gains = np.add.reduceat(screen.gains(prior + _TIE_BREAK / len(prior)), self.starts)
        first = np.unique(np.linspace(0, screen.size - 1, len(self.starts) // 2 + 2).round().astype(int))
        self._units = np.ones(self.gains.shape)
        self._units /= np.maximum(self._errors_at(first).max(axis=0), 1.0).reshape(self.gains.shape)
        self._values = self.gains * self._units
        self._values /= self._values.max(axis=1).sum() or 1.0
        self._lengths = np.diff(self.starts, append=screen.size + 1)
        self._is_open = np.ones(self.gains.shape, bool)
        self._is_open[:, 0] = False
        self._columns: Ints = np.zeros(0, np.int64)
        self._constraints: list[int] = []
        self._errors = np.zeros((0, self.gains.size))
        self._program = new_program()
        self._program.setOptionValue("primal_feasibility_tolerance", 1e-8)
        self._program.setOptionValue("dual_feasibility_tolerance", 1e-9)
        # Scaling would blow up the binomials' far tails, and the simplex method then often fails.
        self._program.setOptionValue("simplex_scale_strategy", 0)
        self._program.setOptionValue("ipm_iteration_limit", 200)
        self._program.changeObjectiveSense(highspy.ObjSense.kMaximize)
        for _ in self.starts:
            self._program.addRow(-highspy.kHighsInf, 1, 0, np.zeros(0, np.int32), np.zeros(0))
        self._add_constraints(first)
        self._add_columns(np.arange(len(self.starts)) * self.gains.shape[1] + 1)

    def solve(self) -> Floats:
        """Return the chance of each cutoff in each run. If the solver gives up, scale its last answer to be valid."""
        chances = np.zeros(self.gains.shape)
        for _ in range(_MOST_ROUNDS):
            if (solution := self._run()) is None:
                break
            chances = np.zeros(self.gains.shape)
            chances.flat[self._columns] = np.maximum(solution.col_value, 0.0)
            chances *= self._units
            if len(paying := self._paying(np.maximum(solution.row_dual, 0.0))):
                self._add_columns(paying)
                continue
            shares = self._shares(chances)
            if not len(broken := self._broken(shares)):
                if shares.max() <= 1 - _SLACK / 10:
                    return chances
                break
            self._add_constraints(broken)
        return chances * (1 - _SLACK) / max(float(self._shares(chances).max()), 1 - _SLACK)

    def solve_whole(self) -> Floats:
        """Return one cutoff in each run: round some runs down, let the others use what that frees, and repeat."""
        cutoffs = np.arange(self.gains.shape[1])
        while True:
            chances = self.solve() * self._is_open
            rounded = np.floor(chances @ cutoffs + 1e-8).astype(int)
            mixed = np.flatnonzero(((chances > 0) & (cutoffs > rounded[:, None])).any(axis=1))
            if not len(mixed):
                return np.where(cutoffs == rounded[:, None], 1.0, 0.0)
            for run in mixed[np.argsort(-(chances * self.gains).sum(axis=1)[mixed], kind="stable")][::4]:
                self._is_open[run, rounded[run] + 1 :] = False
            closed = np.flatnonzero(~self._is_open.flat[self._columns]).astype(np.int32)
            self._program.changeColsBounds(len(closed), closed, np.zeros(len(closed)), np.zeros(len(closed)))

    def _run(self) -> highspy.HighsSolution | None:
        for method in ("simplex", "ipm"):
            self._program.setOptionValue("solver", method)
            self._program.run()
            if self._program.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return self._program.getSolution()
            self._program.clearSolver()
        return None

    def _paying(self, prices: Floats) -> Ints:
        """Return the new cutoff that would add the most in each run, where it would add enough."""
        n_runs = len(self.starts)
        costs = prices[:n_runs, None] * self._units + (prices[n_runs:] @ self._errors).reshape(n_runs, -1)
        profits = self._values - costs
        profits[~self._is_open] = 0.0
        profits.flat[self._columns] = 0.0
        best = np.arange(n_runs) * profits.shape[1] + profits.argmax(axis=1)
        return np.extract(profits.flat[best] > 2e-9, best)

    def _shares(self, chances: Floats) -> Floats:
        """Return the K error rates as shares of the level."""
        return self._screen.fwer(np.repeat(chances, self._lengths, axis=0)) / self._level

    def _broken(self, shares: Floats) -> Ints:
        """Return the new numbers of false hypotheses at which the error rate peaks above the level."""
        shares = shares.copy()
        shares[self._constraints] = 0.0
        around = np.pad(shares, 1)
        return np.flatnonzero((shares > 1 - _SLACK / 2) & (shares >= np.maximum(around[:-2], around[2:])))

    def _errors_at(self, numbers: Ints) -> Floats:
        """Return a row for each number of false hypotheses, with an entry for each run and cutoff."""
        rows = [(self._screen.errors(n, self.starts) * self._units).ravel() for n in numbers.tolist()]
        return np.array(rows) / self._level

    def _add_constraints(self, numbers: Ints) -> None:
        errors = self._errors_at(numbers)
        errors[errors < 1e-10] = 0.0
        for row in errors[:, self._columns]:
            used = np.flatnonzero(row).astype(np.int32)
            self._program.addRow(-highspy.kHighsInf, 1 - _SLACK, len(used), used, row[used])
        self._constraints += numbers.tolist()
        self._errors = np.vstack([self._errors, errors])

    def _add_columns(self, columns: Ints) -> None:
        n_runs, n_cutoffs = self.gains.shape
        for column, errors in zip(columns.tolist(), self._errors[:, columns].T, strict=True):
            used = np.flatnonzero(errors)
            rows = np.append(column // n_cutoffs, n_runs + used)
            entries = np.append(self._units.flat[column], errors[used])
            value = self._values.flat[column]
            self._program.addCol(value, 0, highspy.kHighsInf, len(rows), rows.astype(np.int32), entries)
        self._columns = np.append(self._columns, columns)
