"""The rules of a graph, and of the weights and margins of a family. Files and Python both pass through here."""

import re
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from fedfwer.study.settings import StoredGraph
from fedfwer.support.arrays import Bools, Floats
from fedfwer.support.errors import bad_value, require
from fedfwer.support.limits import MAX_GRAPH_HYPOTHESES
from fedfwer.support.numbers import show

Place = Callable[[int], str]
"""Says where the entry for the hypothesis at this place of the family came from."""
_NUMBER = r"[-+]?(\d{1,30}[.,]?\d{0,30}|[.,]\d{1,30})([eE][-+]?\d{1,2})?"


def parse_share(text: str, place: str) -> Fraction:
    """Return a decimal or a fraction. One that a program printed to its last digit is the fraction behind it."""
    if mixed := re.fullmatch(
        r"(\d{1,30}) +(\d+ */ *\d+)", text.strip()
    ):  # A spreadsheet writes 9/8 as 1 1/8.
        return int(mixed[1]) + parse_share(mixed[2], place)
    parts = [each.strip() for each in text.split("/")]
    if len(parts) > 2 or not all(re.fullmatch(_NUMBER, each) for each in parts):
        raise bad_value(
            f"{place}: {text!r} is not a number", "write one such as 0.5 or 1/3, and no date or percent sign."
        )
    top, bottom, *_ = (Fraction(each.replace(",", ".")) for each in (*parts, "1"))
    if not bottom:
        raise bad_value(f"{place}: {text!r} divides by 0", "write a fraction such as 1/3.")
    short = (top / bottom).limit_denominator(10_000)
    return short if short and abs(top / bottom - short) < short / 10**14 else top / bottom


def checked_graph(
    graph: StoredGraph, size: int, place: Place = lambda at: f"row {at + 1} of the graph"
) -> tuple[list[Fraction], list[list[Fraction]]]:
    """Return a graph's weights and transitions, unless they could spend more than alpha."""
    check_graph_size(size)
    is_square = {len(graph.weights), len(graph.transitions), *map(len, graph.transitions)} == {size}
    require(is_square, "the graph needs a weight, a row and a column for each hypothesis")
    weights = [parse_share(each, place(at)) for at, each in enumerate(graph.weights)]
    rows = [[parse_share(each, place(at)) for each in row] for at, row in enumerate(graph.transitions)]
    for at, row in enumerate(rows):
        if (least := min(weights[at], *row)) < 0:
            raise bad_value(f"{place(at)}: {least} is negative", "a weight or a share lies between 0 and 1.")
        if row[at]:
            raise bad_value(f"{place(at)}: it passes {row[at]} to itself", "write 0 in its own column.")
        if sum(row) > 1:
            raise bad_value(f"{place(at)}: the shares that it passes on {_too_much(row)}", _AS_FRACTIONS)
        if sum(weights[: at + 1]) > 1:
            raise bad_value(
                f"{place(at)}: down to here the weights {_too_much(weights[: at + 1])}", _AS_FRACTIONS
            )
    if not any(weights):
        raise bad_value(
            f"{place(0)} and all the others have a weight of 0", "give one a share of alpha to start with."
        )
    return weights, rows


_AS_FRACTIONS = "lower them, or write rounded ones as fractions such as 2/3."


def _too_much(shares: Sequence[Fraction]) -> str:
    return f"add up to {show(float(sum(shares)))}, but may add up to at most 1"


def check_graph_size(size: int) -> None:
    if size > MAX_GRAPH_HYPOTHESES:
        raise bad_value(
            f"{size:,} hypotheses is above a graph's limit of {MAX_GRAPH_HYPOTHESES}",
            "use --hypothesis-weights or --correction fixed-sequence, which serve any number.",
        )


def check_weights(weights: Floats, place: Place) -> None:
    is_allowed = (weights == 0) | ((weights >= 1e-100) & (weights <= 1e100))
    _refuse(
        ~is_allowed, weights, place, "weight", "a weight is 0 or positive, and each hypothesis needs one."
    )
    if not weights.any():
        raise bad_value(
            f"{place(0)} and all the others have a weight of 0", "give at least one a positive weight."
        )


def check_margins(margins: Floats, place: Place, measure: str | None) -> None:
    if measure is None:
        rule = "each hypothesis needs its null value, which is 0 for a plain test of superiority."
        _refuse(~(np.abs(margins) <= 1e50), margins, place, "margin", rule)
    else:
        rule = f"under --measure {measure} a margin is a positive ratio, which is 1 for a plain test of superiority."
        _refuse(~((margins >= 1e-50) & (margins <= 1e50)), margins, place, "margin", rule)


def _refuse(is_faulty: Bools, values: Floats, place: Place, what: str, rule: str) -> None:
    if is_faulty.any():
        at = int(is_faulty.argmax())
        raise bad_value(
            f"{place(at)}: the {what} is {'missing' if np.isnan(values[at]) else show(values[at])}", rule
        )
