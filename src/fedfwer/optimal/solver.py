"""The optimal policy by column generation.

Only K constraints couple the profiles. A vector of multipliers prices them, and then each profile takes its
best action alone. That gives a deterministic rule, with a power, K error rates, and an upper bound on the
optimum. A master program of K + 1 rows mixes the rules found so far and proposes new multipliers, which are
smoothed towards the best so far. The policy is a mixture of at most K + 1 rules.
"""

import zlib
from typing import Any, NamedTuple

import highspy
import numpy as np

from fedfwer.optimal.profiles import Coefficients, coefficients
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.progress import stage
from fedfwer.support.threads import one_thread

MARGIN = 1e-10
"""The share of the level that is left unused, to cover round-off in the error rates."""

_SMOOTHING = 0.7
_MAX_ROUNDS = 1_500


class Solution(NamedTuple):
    """Rule r rejects `actions[r, i]` hypotheses at profile i and is drawn with probability `weights[r]`.

    No valid policy has more power than `upper`. `tried` has a row for every rule that was generated: its
    power, then its K error rates.
    """

    weights: Floats
    actions: Ints
    power: float
    upper: float
    multipliers: Floats
    tried: Floats


def new_program() -> highspy.Highs:
    """Return an empty, silent and deterministic linear program with tight tolerances."""
    program = highspy.Highs()
    program.setOptionValue("output_flag", False)
    program.setOptionValue("presolve", "off")
    program.setOptionValue("primal_feasibility_tolerance", 1e-10)
    program.setOptionValue("dual_feasibility_tolerance", 1e-10)
    program.setOptionValue("small_matrix_value", 1e-12)
    return program


class Master:
    """Mix columns to maximize their value, with error rates as shares of the level that add up to at most 1."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._program = new_program()
        self._program.changeObjectiveSense(highspy.ObjSense.kMaximize)
        empty = np.zeros(0, np.int32)
        for _ in range(size):
            self._program.addRow(-highspy.kHighsInf, 1 - MARGIN, 0, empty, np.zeros(0))
        self._program.addRow(1, 1, 0, empty, np.zeros(0))

    def add_rule(self, value: float, shares: Floats) -> None:
        self._add(value, np.append(shares, 1.0), 0, highspy.kHighsInf)

    def add_direction(self, slope: float, share_slopes: Floats, low: float, high: float) -> None:
        """Add a bounded step that changes the value and the error rates linearly."""
        self._add(slope, np.append(share_slopes, 0.0), low, high)

    def _add(self, value: float, column: Floats, low: float, high: float) -> None:
        rows = np.flatnonzero(np.abs(column) > 1e-12).astype(np.int32)
        self._program.addCol(value, low, high, len(rows), rows, column[rows])

    def solve(self, margin: float = MARGIN) -> tuple[float, Floats, Floats] | None:
        """Return the value, the columns' weights and the multipliers, or None if the solver gives up."""
        if margin != MARGIN:
            for row in range(self._size):
                self._program.changeRowBounds(row, -highspy.kHighsInf, 1 - margin)
        for _ in range(2):
            self._program.run()
            if self._program.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                solution = self._program.getSolution()
                multipliers = np.maximum(solution.row_dual[: self._size], 0.0)
                return self._program.getObjectiveValue(), np.array(solution.col_value), multipliers
            self._program.clearSolver()
        return None


def best_actions(table: Coefficients, multipliers: Floats) -> tuple[Ints, Floats]:
    """Return the best action at each profile, and its gain less its priced errors."""
    total = table.gains.shape[1]
    running, best, actions = np.zeros(total), np.zeros(total), np.zeros(total, np.uint8)
    for position, errors in enumerate(table.errors):
        running += table.gains[position]
        running -= multipliers[position:] @ errors
        np.maximum(actions, (running > best).view(np.uint8) * np.uint8(position + 1), out=actions)
        np.maximum(best, running, out=best)
    return actions, best


def _best_rule(table: Coefficients, multipliers: Floats) -> tuple[Ints, Floats]:
    """Return the best action at each profile, and that rule's power and error rates."""
    actions, _ = best_actions(table, multipliers)
    moments = np.zeros(len(table.gains) + 1)
    for position in range(int(actions.max())):
        rejected = (actions > position).astype(float)
        moments[0] += table.gains[position] @ rejected
        moments[1 + position :] += table.errors[position] @ rejected
    return actions, moments


def solve(q0: Floats, q1: Floats, prior: Floats, level: float, **options: Any) -> Solution:
    """Return the best policy on groups with these masses. The options are those of `solve_table`."""
    return solve_table(coefficients(q0, q1, prior), level, **options)


@one_thread()
def solve_table(
    table: Coefficients, level: float, *, gap: float = 1e-9, start: Floats | None = None, to_beat: float = 0.0
) -> Solution:
    """Maximize the power, to within a share `gap` of it, with every error rate below `level`.

    It stops early, with a valid policy, once it has proved that none has the power `to_beat`.
    """
    size = len(table.gains)
    master = Master(size)
    rules = [zlib.compress(bytes(table.gains.shape[1]), 1)]
    tried: list[Floats] = [np.zeros(size + 1)]
    master.add_rule(0.0, np.zeros(size))
    upper = 1.0
    centre: Floats = np.zeros(size)
    trial = np.full(size, 0.3 / size) if start is None else start
    # Powers are scaled by this, so that the solver's absolute tolerances suit a small level too.
    scale = 1 / max(min(1.0, 20 * level), 1e-4)
    solved, smoothing = master.solve(), 0.1
    assert solved is not None
    with stage("Solving the policy") as advance:
        for _ in range(_MAX_ROUNDS):
            actions, moments = _best_rule(table, trial / level)
            shares = moments[1:] / level
            bound = moments[0] + trial @ (1 - shares)
            if bound < upper:
                upper, centre = bound, trial
            value, _, proposed = solved
            helps = len(rules) == 1 or scale * moments[0] + proposed @ (1 - shares) > value * (1 + gap / 4)
            if helps and not (np.array(tried) == moments).all(axis=1).any():
                rules.append(zlib.compress(actions.tobytes(), 1))
                tried.append(moments)
                master.add_rule(scale * moments[0], shares)
                solved, smoothing = master.solve() or solved, _SMOOTHING
            elif smoothing == 0:
                break
            else:
                smoothing = 0.0 if smoothing < 0.4 else smoothing / 2
            if upper - solved[0] / scale <= gap * upper or upper < to_beat:
                break
            trial = smoothing * centre + (1 - smoothing) * solved[2] / scale
            advance(1)
    columns = np.array(tried)
    weights = _valid_weights(master, solved[1], columns[:, 1:] / level)
    used = np.flatnonzero(weights)
    chosen = np.array([np.frombuffer(zlib.decompress(rules[index]), np.uint8) for index in used])
    power = float(weights @ columns[:, 0])
    upper = min(1.0, max(power, float(upper) * (1 + 1e-12)))
    return Solution(weights[used], chosen, power, upper, centre, columns)


def _valid_weights(master: Master, weights: Floats, shares: Floats) -> Floats:
    """Return weights that keep every error rate below the level, whatever the solver's tolerances let through."""

    def cleaned(weights: Floats, least: float) -> tuple[Floats, float]:
        kept = np.zeros(len(shares))
        matters = (weights > least) | (weights * shares[: len(weights)].max(axis=1) > 1e-4)
        kept[: len(weights)] = np.where(matters, weights, 0.0)
        kept /= kept.sum()
        return kept, float((kept @ shares).max())

    # A rule that uses the level almost exactly needs no sliver of another, which would empty its core.
    kept, share = cleaned(weights, 1e-7)
    if share <= 1 - MARGIN / 4:
        return kept
    for margin in (1e-9, 1e-8, None):
        kept, share = cleaned(weights, 0.0)
        if share <= 1 - MARGIN / 4:
            return kept
        solved = master.solve(margin) if margin else None
        weights = weights if solved is None else solved[1]
    kept *= (1 - MARGIN) / share
    kept[0] += 1 - kept.sum()
    return kept
