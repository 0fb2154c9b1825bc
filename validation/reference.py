"""Plain calculations that share no code with fedfwer. They serve only to check the reasons for exceptions."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import ndtr, ndtri

from validation.studies import ALPHA

_OPTIMAL_WITHIN = 1e-9


def uniform_power_one(n_cells: int) -> float:
    """The Neyman-Pearson power of one hypothesis on equal cells at two Beta(1, 2) sites."""
    ratios = np.sort(_uniform_ratios(n_cells))[::-1]
    return float(ratios @ np.clip(ALPHA * ratios.size - np.arange(ratios.size), 0, 1) / ratios.size)


def holm_power_two(shift: float) -> float:
    """Holm's power when both hypotheses are false and each has one normal statistic."""
    first, second = ndtr(shift + ndtri([ALPHA / 2, ALPHA]))
    return float(first + (second - first) * first)


def optimal_policy_ranges(
    edges: Sequence[Sequence[float]], assumed: Sequence[float], true: Sequence[float]
) -> dict[str, tuple[float, float]]:
    """The least and the most true `power` and `fwer` of policies that are optimal for the assumed shifts.

    There are two hypotheses and the prior is the point prior. The program has two variables for each ordered
    pair of reports: the chances of rejecting the first hypothesis alone, and both. The second hypothesis is
    treated alike, and one is rejected alone only if its assumed likelihood ratio is at least the other's.
    """
    null, believed, real = (_report_masses(edges, shifts) for shifts in ([0] * len(edges), assumed, true))
    ratios = believed / null
    first, second = np.indices((len(null), len(null))).reshape(2, -1)
    keep = ratios[first] >= ratios[second]
    first, second = first[keep], second[keep]
    orders = np.where(first == second, 0.5, 1.0)

    def rates(alternative: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients of the power, and of the FWER with one true hypothesis and with two."""
        both_false, both_true = (orders * each[first] * each[second] for each in (alternative, null))
        first_true = orders * null[first] * alternative[second]
        second_true = orders * alternative[first] * null[second]
        return (
            np.concatenate([both_false, 2 * both_false]),
            np.concatenate([first_true, first_true + second_true]),
            np.concatenate([2 * both_true, 2 * both_true]),
        )

    power, one_true, two_true = rates(believed)
    rows = sparse.vstack([sparse.hstack([sparse.eye(len(first))] * 2), 1e4 * np.array([one_true, two_true])])
    limits = np.append(np.ones(len(first)), [1e4 * ALPHA] * 2)

    def least(objective: np.ndarray) -> float:
        found = linprog(1e4 * objective, rows, limits)
        if not found.success:
            raise RuntimeError(f"the reference program failed: {found.message}")
        return found.fun / 1e4

    floor = -least(-power) - _OPTIMAL_WITHIN
    rows, limits = sparse.vstack([rows, -1e4 * power[None]]), np.append(limits, -1e4 * floor)
    power, one_true, two_true = ((least(each), -least(-each)) for each in rates(real))
    return {"power": power, "fwer": (max(one_true[0], two_true[0]), max(one_true[1], two_true[1]))}


def _uniform_ratios(n_cells: int) -> np.ndarray:
    odd = 2 * np.arange(n_cells) + 1
    return np.outer(odd, odd).ravel() / n_cells**2


def _report_masses(edges: Sequence[Sequence[float]], shifts: Sequence[float]) -> np.ndarray:
    cells = (np.diff(ndtr(ndtri([0, *own, 1]) + shift)) for own, shift in zip(edges, shifts, strict=True))
    return reduce(np.multiply.outer, cells).ravel()
