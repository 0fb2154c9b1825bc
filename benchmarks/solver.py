"""The model-aware solver: against the paper's epigraph program, and as the problem grows."""

import statistics
import time
from fractions import Fraction

import numpy as np

import fedfwer
from benchmarks.measure import call, print_table, timed

ALPHA = 0.05
SIZES = [
    *((2, 2, f"uniform:{n_cells}", "beta:2") for n_cells in (8, 32, 64, 128)),
    (5, 2, "uniform:9", "normal:2"),  # Just inside both caps on the unmerged program.
    *((size, 3, "uniform:4", "normal:1.5") for size in (2, 4, 8, 16)),
    *((size, 3, "threshold:0.2", "normal:1.5") for size in (8, 16, 50, 100)),
    *((size, 1, "full", "normal:2") for size in (3, 12)),
    *((size, 3, "designed:8", "normal:2") for size in (2, 8, 20, 40, 100, 300, 1000)),
]


def epigraph(n_cells: int) -> float:
    """The dual of Dubey and Huo (2026) at K = S = 2, beta:2 and the point prior, as the paper writes it.

    It has a variable for each pair of atoms, above each of that pair's two actions, and two multipliers.
    """
    from scipy import optimize, sparse

    ratios = [2 - Fraction(2 * cell + 1, n_cells) for cell in range(n_cells)]
    atoms, counts = np.unique([float(a * b) for a in ratios for b in ratios], return_counts=True)
    masses = counts / n_cells**2
    low, high = np.triu_indices(len(atoms))
    weights = masses[low] * masses[high] * np.where(low == high, 1, 2)
    small, large, ones = atoms[low], atoms[high], np.ones(len(low))
    multipliers = np.column_stack([np.append(small, small + large), np.append(ones, ones)])
    own = sparse.vstack([sparse.identity(len(low))] * 2)
    return optimize.linprog(
        np.concatenate([[2 * ALPHA, ALPHA], weights]),
        A_ub=-sparse.hstack([multipliers, own]),
        b_ub=-np.append(small * large / 2, small * large),
        method="highs",
    ).fun


def _protocol(size: int, n_sites: int, report: str, alternative: str, prior: str) -> fedfwer.Protocol:
    sites = list(map(str, range(n_sites)))
    return fedfwer.make_protocol(
        sites, size, report=report, rule="model-aware", alternative=alternative, prior=prior
    )


def _ours() -> tuple[float, float]:
    _protocol(2, 2, "uniform:2", "beta:2", "point")  # Loads the libraries, and caches nothing of the next.
    protocol, seconds = timed(_protocol, 2, 2, "uniform:32", "beta:2", "point")
    return fedfwer.stress(protocol).power, seconds


def _peer() -> tuple[float, float]:
    epigraph(2)
    return timed(epigraph, 32)


def against_epigraph() -> None:
    turns = [(call(_ours)[0], call(_peer)[0]) for _ in range(3)]
    ours, peer = (
        (runs[0][0], statistics.median(seconds for _, seconds in runs)) for runs in zip(*turns, strict=True)
    )
    rows = {"`make_protocol`, to the stored policy": ours, "the epigraph program in SciPy's HiGHS": peer}
    print_table(
        ["K = S = 2, `beta:2`, `uniform:32`, point prior", "Power", "Seconds", "Time against ours"],
        (
            [label, f"{power:.7f}", f"{seconds:.3g}", f"{seconds / ours[1]:.0f}"]
            for label, (power, seconds) in rows.items()
        ),
    )


def _bracket(size: int, n_sites: int, report: str, alternative: str) -> list[str]:
    """The policy's form, its power and its bound, and the processor time that they took."""
    start = time.process_time()
    policy = _protocol(size, n_sites, report, alternative, "flat").settings.policy
    seconds = time.process_time() - start
    ends = " to ".join(dict.fromkeys(f"{end:.4f}" for end in (policy.power, policy.power_upper)))
    return [policy.form, ends + " (simulated)" * ("power_upper" in policy.simulated), f"{seconds:.3g}"]


def by_size() -> None:
    def row(case: tuple[int, int, str, str]) -> list[object]:
        figures, cost = call(_bracket, *case)
        return [*case[:2], f"`{case[2]}`", f"`{case[3]}`", *figures, cost.cells()[1]]

    print_table(["K", "S", "Report", "Alternative", "Form", "Power", "Seconds", "Peak MiB"], map(row, SIZES))
