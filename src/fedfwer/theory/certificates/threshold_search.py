"""Branch and bound over two sites' thresholds, in floating point.

Nothing here is a proof. The search proposes a rule, and boxes with multipliers, for `check_thresholds`, which
explains the bound and recomputes it exactly. It serves any alternatives with concave distribution functions.
"""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import comb
from typing import NamedTuple, TypeAlias

import numpy as np

from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage
from fedfwer.theory.certificates.check_thresholds import MAX_BOXES, MAX_DEPTH, box_of

Curve: TypeAlias = Callable[[float], tuple[float, float]]  # a distribution function and its density

_LOGIT_RANGE = 30.0
_STARTS = 3
_RESTARTS = 6


class Rule(NamedTuple):
    """A valid rule: `policy` is reports by nonempty rejection sets, in the checker's order."""

    power: float
    thresholds: tuple[float, float]
    policy: Floats


@dataclass(frozen=True)
class Search:
    """The best rule found, a bound on all rules, and each box's multipliers (hypotheses by corners)."""

    best: Rule
    upper: float
    boxes: dict[str, Floats]


class Problem:
    """The two linear programs: the best rule at given thresholds, and the best multipliers for a box."""

    def __init__(self, curves: Sequence[Curve], prior: Sequence[float], alpha: float) -> None:
        import highspy

        self.curves, self.alpha, k = curves, alpha, len(prior)
        self.subsets = np.array(list(product((0, 1), repeat=k)))[:, ::-1]
        false, rejected = self.subsets, self.subsets[1:]
        n_false = false.sum(axis=1)
        share = np.array([prior[n - 1] / (n * comb(k, n)) if n else 0.0 for n in n_false])
        self.reward = rejected @ false.T * share  # rejection sets by configurations
        self.errs = (rejected @ (1 - false).T > 0).astype(float)
        self.priced = np.array([k - n_false == j for j in range(1, k + 1)], dtype=float)

        # Takes a corner for the multiplier and one for each hypothesis's mass to a Bernstein coefficient.
        self.bernstein = np.zeros((4, 4**k, (k + 2) ** 2))
        for index, corners in enumerate(product(product((0, 1), repeat=2), repeat=k + 1)):
            i, j = map(sum, zip(*corners, strict=True))
            self.bernstein[*divmod(index, 4**k), i * (k + 2) + j] = 1 / (comb(k + 1, i) * comb(k + 1, j))

        self.solver = highspy.Highs()
        self.solver.setOptionValue("output_flag", False)
        self.solver.setOptionValue("presolve", "off")
        self.solver.setOptionValue("primal_feasibility_tolerance", 1e-10)
        self.solver.setOptionValue("dual_feasibility_tolerance", 1e-10)

    def best_rule(self, t1: float, t2: float) -> Rule:
        null = [[t1], [t2]]
        masses = self._masses(null, [[curve(t)[0]] for curve, (t,) in zip(self.curves, null, strict=True)])
        gain = np.einsum("hr,ah->ra", masses[..., 0], self.reward)
        spent = np.einsum("hr,ah->hra", masses[..., 0], self.errs).reshape(len(masses), -1) / self.alpha
        rows = np.vstack([spent, np.repeat(np.eye(len(gain)), gain.shape[1], axis=1)])
        policy = self._minimize(-gain.ravel() / self.alpha, rows, np.ones(len(rows)))
        policy /= max(1.0, (rows @ policy).max())
        return Rule(float(gain.ravel() @ policy), (t1, t2), policy.reshape(gain.shape))

    def bound(self, ends: Floats) -> tuple[float, Floats]:
        """The least bound on a box of sites by (low, high), and multipliers of few digits that give it."""
        tangent = []
        for curve, side in zip(self.curves, ends, strict=True):
            value, slope = curve(side.mean())
            tangent.append(value + slope * (side - side.mean()))
        masses = np.einsum("hre,ceb->hrcb", self._masses(list(ends), tangent), self.bernstein)
        gain = np.einsum("hrcb,ah->bra", masses, self.reward)
        cost = np.einsum("hrcb,ahj->brajc", masses, self.errs[..., None] * self.priced.T)
        cost = cost.reshape(*gain.shape, -1)
        budget = self.alpha * np.einsum("jh,ceb->bjc", self.priced, self.bernstein).reshape(len(gain), -1)

        # Columns: the multipliers, the largest worth for each coefficient and report, and the bound.
        n_terms, n_reports, n_actions = gain.shape
        largest = np.repeat(np.eye(n_terms * n_reports), n_actions, axis=0)
        totals = np.repeat(np.eye(n_terms), n_reports, axis=1)
        rows = np.block(
            [
                [-cost.reshape(gain.size, -1), -largest, np.zeros((gain.size, 1))],
                [budget, totals, -np.ones((n_terms, 1))],
            ]
        )
        objective = np.append(np.zeros(rows.shape[1] - 1), 1.0)
        solution = self._minimize(objective, rows, np.append(-gain.ravel(), np.zeros(n_terms)))
        mu = np.array([float(f"{round(m, 15):.8g}") for m in solution[: budget.shape[1]].tolist()])
        values = budget @ mu + np.maximum(gain - cost @ mu, 0).max(axis=2).sum(axis=1)
        return min(float(values.max()), 1.0), mu.reshape(-1, 4)

    def _masses(
        self, null: Sequence[Sequence[float] | Floats], alternative: Sequence[Sequence[float] | Floats]
    ) -> Floats:
        """Configurations by reports by choices of one end of each site's range for each hypothesis."""
        single = [
            _kron(*(np.array([flagged, np.subtract(1, flagged)]) for flagged in sites))
            for sites in (null, alternative)
        ]
        return np.array([reduce(_kron, [single[is_false] for is_false in false]) for false in self.subsets])

    def _minimize(self, objective: Floats, rows: Floats, limits: Floats) -> Floats:
        """Minimize over x >= 0 with rows @ x <= limits.

        Callers recompute what the answer attains, so a poor or failed solve costs only sharpness.
        """
        n_rows, n_columns = rows.shape
        row, column = np.nonzero(rows)
        starts = np.searchsorted(row, np.arange(n_rows))
        self.solver.clearModel()
        self.solver.addVars(n_columns, np.zeros(n_columns), np.full(n_columns, np.inf))
        self.solver.changeColsCost(n_columns, np.arange(n_columns), objective)
        self.solver.addRows(
            n_rows, np.full(n_rows, -np.inf), limits, len(row), starts, column, rows[row, column]
        )
        self.solver.run()
        solution = self.solver.getSolution()
        if not solution.value_valid:
            return np.zeros(n_columns)
        return np.maximum(np.array(solution.col_value, dtype=np.float64), 0.0)


def branch_and_bound(
    problem: Problem, gap: float, shortcut: Callable[[Floats], float] | None = None
) -> Search:
    """Halve boxes, the most promising first, until each bound is within `gap` of the best rule.

    `shortcut` is a cheaper bound on a box, tried first. A box that it closes gets no multipliers.
    """
    with stage("Finding good thresholds"):
        best = _first_rule(problem)
    boxes: dict[str, Floats] = {}
    upper = 0.0
    waiting = [(-1.0, "")]
    with stage("Bounding boxes of thresholds") as advance:
        while waiting:
            _, path = heapq.heappop(waiting)
            ends = np.array([[float(end) for end in side] for side in box_of(path)])
            bound = shortcut(ends) if shortcut else np.inf
            multipliers: Floats = np.empty((0, 4))
            if bound > best.power + gap:
                bound, multipliers = problem.bound(ends)
            if bound > best.power and (middle := problem.best_rule(*ends.mean(axis=1))).power > best.power:
                best = _polish(problem, middle)
            if bound <= best.power + gap:
                boxes[path], upper = multipliers, max(upper, bound)
            elif len(path) < MAX_DEPTH and len(boxes) + len(waiting) + 2 <= MAX_BOXES:
                heapq.heappush(waiting, (-bound, path + "0"))
                heapq.heappush(waiting, (-bound, path + "1"))
            else:
                raise FedfwerError(
                    f"--gap: about {gap:.2g} was not reached within {MAX_BOXES:,} boxes and {MAX_DEPTH} "
                    f"halvings (the best power is {best.power:.9g}, and one bound is {bound:.9g}); "
                    "use a wider gap."
                )
            advance(1)
    return Search(best, max(upper, best.power), dict(sorted(boxes.items())))


def _kron(first: Floats, second: Floats) -> Floats:
    """The Kronecker product of two matrices, without the overhead of NumPy's."""
    return (first[:, None, :, None] * second[:, None, :]).reshape(len(first) * len(second), -1)


def _first_rule(problem: Problem) -> Rule:
    """Polish the best few points of a grid: the power has several local maxima."""
    grid = np.geomspace(problem.alpha / 4, 0.95, 16).tolist()
    rules = sorted((problem.best_rule(t1, t2) for t1 in grid for t2 in grid), key=lambda rule: -rule.power)
    return max((_polish(problem, rule) for rule in rules[:_STARTS]), key=lambda rule: rule.power)


def _polish(problem: Problem, rule: Rule) -> Rule:
    """Climb to a local maximum. Maxima lie on ridges, where a simplex can stall, so it is restarted."""
    from scipy.optimize import minimize
    from scipy.special import expit, logit

    def rule_at(logits: Floats) -> Rule:
        t1, t2 = expit(np.clip(logits, -_LOGIT_RANGE, _LOGIT_RANGE)).tolist()
        return problem.best_rule(t1, t2)

    for restart in range(_RESTARTS):
        start = np.clip(logit(rule.thresholds), -_LOGIT_RANGE, _LOGIT_RANGE)
        simplex = start + 0.1 * (-0.3) ** restart * np.array([[0, 0], [1, 0.2], [-0.3, 1]])
        options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-13 * rule.power, "maxfev": 400}
        found = minimize(lambda x: -rule_at(x).power, start, method="Nelder-Mead", options=options)
        before, rule = rule.power, max(rule, rule_at(found.x), key=lambda rule: rule.power)
        if rule.power <= before * (1 + 1e-12):
            break
    return rule
