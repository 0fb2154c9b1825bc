"""The pictures of a small family: its graph, and one forest plot of all its endpoints."""

import cmath
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fedfwer.centre.result import Result
from fedfwer.procedure.corrections.confirmatory import Graph
from fedfwer.render.forests import Axis, Interval
from fedfwer.support.limits import MAX_GRAPH_HYPOTHESES
from fedfwer.support.text import interval_text

_NODE, _BEND = 19, 0.12
_MOST_LABELS = 24
_ALIKE = 10
"""Differences share an axis only if their errors are within this factor, since their units may differ."""


class Node(NamedTuple):
    name: str
    centre: complex
    outwards: complex
    weight: str
    is_rejected: bool


class Arrow(NamedTuple):
    path: str
    middle: complex
    label: str
    was_used: bool


class Drawing(NamedTuple):
    """A graph on a circle of this `radius` about 0. Points are complex numbers."""

    radius: float
    nodes: list[Node]
    arrows: list[Arrow]


def drawing_of(graph: Graph, result: Result) -> Drawing:
    size = len(graph.weights)
    radius = max(125, 17 * size)
    rays = [-1j * cmath.exp(2j * math.pi * at / size) for at in range(size)]
    weights = map(_short, graph.weights)
    nodes = list(
        map(
            Node,
            result.protocol.hypotheses,
            (radius * ray for ray in rays),
            rays,
            weights,
            result.rejected.tolist(),
        )
    )
    edges = [
        (a, b, share)
        for a, row in zip(nodes, graph.transitions, strict=True)
        for b, share in zip(nodes, row, strict=True)
        if share
    ]
    return Drawing(
        radius,
        nodes,
        [_arrow(a, b, _short(share) if len(edges) <= _MOST_LABELS else "") for a, b, share in edges],
    )


def _short(share: Fraction) -> str:
    return text if len(text := str(share)) <= 4 else f"{float(share):.2g}"


def _arrow(source: Node, target: Node, label: str) -> Arrow:
    """Return a curve between two nodes' rims. It bends to one side, so that the way back is apart from it."""
    start, end = source.centre, target.centre
    control = (start + end) / 2 - 1j * _BEND * (end - start)
    start += _NODE * (control - start) / abs(control - start)
    end += (_NODE + 2) * (control - end) / abs(control - end)
    path = f"M{start.real:.1f} {start.imag:.1f}Q{control.real:.1f} {control.imag:.1f} {end.real:.1f} {end.imag:.1f}"
    return Arrow(path, 0.36 * start + 0.48 * control + 0.16 * end, label, source.is_rejected)


@dataclass(frozen=True)
class Endpoint:
    """The `drawn` interval, the ends of the simultaneous one and the `margin` are on the plot's axis."""

    drawn: Interval
    simultaneous: tuple[float, float]
    margin: float | None
    text: str
    is_rejected: bool


class Endpoints(NamedTuple):
    """Every hypothesis by name, with None where it has no estimate. If `is_standardised`, the axis is in errors."""

    rows: dict[str, Endpoint | None]
    axis: Axis
    is_standardised: bool


def endpoints_of(result: Result) -> Endpoints | None:
    """Return the forest of a small family that has estimates, in the family's order."""
    if result.n_hypotheses > MAX_GRAPH_HYPOTHESES or result.effect is None or np.isnan(result.effect).all():
        return None
    procedure, errors = result.protocol.procedure, np.asarray(result.standard_error)
    is_ratio = procedure.measure is not None
    is_standardised = not is_ratio and np.nanmax(errors) > _ALIKE * np.nanmin(errors)

    def endpoint(at: int, name: str) -> Endpoint | None:
        effect, low, high = (
            float(getattr(result, each)[at]) for each in ("effect", "simultaneous_low", "simultaneous_high")
        )
        if math.isnan(effect):
            return None
        own, unit = Interval(name, effect, errors[at]), errors[at] if is_standardised else 1.0
        margin = None if procedure.margins is None else procedure.margins[at] / unit
        text = interval_text(effect, own.low, own.high, is_ratio=is_ratio)
        return Endpoint(
            Interval(name, effect / unit, errors[at] / unit),
            (low / unit, high / unit),
            margin,
            text,
            bool(result.rejected[at]),
        )

    rows = {name: endpoint(at, name) for at, name in enumerate(result.family.identifiers)}
    ends = [
        end
        for each in rows.values()
        if each
        for end in (*each.simultaneous, each.drawn.low, each.drawn.high, each.margin or 0.0)
    ]
    return Endpoints(
        rows, Axis.around([Interval("", end, 0.0) for end in ends], is_ratio=is_ratio), bool(is_standardised)
    )
