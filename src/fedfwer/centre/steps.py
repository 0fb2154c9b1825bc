"""The steps by which a graph decided a family, for a reader to check by hand."""

from fractions import Fraction
from typing import Any

from fedfwer.procedure.corrections.confirmatory import Graph
from fedfwer.support.arrays import Floats
from fedfwer.support.numbers import exact


def steps_of(graph: Graph, names: list[str], pvalues: Floats, alpha: float) -> list[dict[str, Any]]:
    """Return the rejections in turn, and then the test of each other hypothesis at the level that it ended with."""
    shares, found = dict(enumerate(graph.weights)), []

    def test(place: int, passed: dict[int, Fraction], *, is_rejected: bool) -> dict[str, Any]:
        return {
            "hypothesis": names[place],
            "level": float(exact(alpha) * shares[place]),
            "pvalue": float(pvalues[place]),
            "rejected": is_rejected,
            "passed": {names[other]: float(exact(alpha) * share) for other, share in passed.items()},
        }

    for step in graph.steps(pvalues):
        if step.adjusted > alpha:
            break
        found.append(test(step.place, step.passed, is_rejected=True))
        shares = {
            place: share + step.passed.get(place, 0) for place, share in shares.items() if place != step.place
        }
    return found + [test(place, {}, is_rejected=False) for place, share in shares.items() if share]
