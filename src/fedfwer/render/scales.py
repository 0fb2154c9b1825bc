"""The colour scales of the grid: from what a site released to a level, and from a level to its shade.

A scale goes by the weakest evidence that a report allows, so a cell never looks stronger than it is. Levels count
from 0, the most significant or, with signs, the most positive.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from fedfwer.procedure.encodings.base import Encoding
from fedfwer.render.drawing import digits_apart
from fedfwer.render.excerpts import Excerpt
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import two_sided, z_of
from fedfwer.support.arrays import Ints

GAP = -1
_AT_MOST, _AT_LEAST = "\N{LESS-THAN OR EQUAL TO}", "\N{GREATER-THAN OR EQUAL TO}"
_BOUNDS = (1e-8, 1e-6, 1e-4, 0.001, 0.01, 0.05, 0.2, 0.5, 1.0)
_SIZES_OF_Z = (8, 6, 5, 4, 3, 2, 1, 0)


@dataclass(frozen=True)
class Shade:
    """`mark` is the sign, for a cell that has no room for more."""

    label: str
    colour: str
    is_dark: bool = False
    mark: str = ""


def z_edges(cells: ReportMap) -> list[str]:
    """The edges of mirrored cells as z scores, from the most positive."""
    edges = np.array(cells.edges)
    z = np.where(edges <= 0.5, z_of(edges), -z_of(edges[::-1])) + 0.0
    digits = digits_apart(z.tolist())
    return [f"{each:.{digits}g}" for each in z]


def own_shades(encoding: Encoding, cells: ReportMap) -> dict[int, Shade]:
    """A shade for each cell of the one map that all sites use."""
    if encoding.is_mirrored:
        z = z_edges(cells)
        ranges = [f"above {z[0]}", *(f"from {low} to {high}" for high, low in pairwise(z)), f"below {z[-1]}"]
        return _diverging([f"{cell}: z {text}" for cell, text in enumerate(ranges, 1)], 0)
    edges = (0.0, *cells.edges, 1.0)
    digits = digits_apart(edges)
    ranges = [f"from {low:.{digits}g} to {high:.{digits}g}" for low, high in pairwise(edges)]
    return _one_hue([f"{cell}: p {text}" for cell, text in enumerate(ranges, 1)], 0)


def shared_levels(encoding: Encoding, excerpt: Excerpt) -> Ints:
    """The first of the bounds that each p-value is known not to exceed: a scale that all maps share."""
    largest = encoding.largest_pvalues(excerpt.content, excerpt.cells)
    bounds = two_sided(np.array(_SIZES_OF_Z, float)) if encoding.is_mirrored else np.array(_BOUNDS)
    levels = np.searchsorted(bounds, largest)
    if encoding.sends_signs(is_full=True):
        marks, middle = encoding.sign_marks(excerpt.content, excerpt.cells), len(bounds)
        levels = np.select([marks == ord("+"), marks == ord("-")], [levels, 2 * middle - levels], middle)
    return np.where(np.isnan(largest), GAP, levels)


def shared_shades(encoding: Encoding, levels: Ints) -> dict[int, Shade]:
    """The shared scale, as far out as these levels go."""
    used = levels[levels != GAP]
    if encoding.is_mirrored:
        above = [f"z {_AT_LEAST} {size}" if size else "z > 0" for size in _SIZES_OF_Z]
        below = [f"z {_AT_MOST} -{size}" if size else "z < 0" for size in _SIZES_OF_Z]
    else:
        plain = [f"p {_AT_MOST} {bound:g}" for bound in _BOUNDS]
        if not encoding.is_discrete:
            darkest = int(used.min(initial=len(plain) - 3))
            return _one_hue(plain[darkest:], darkest)
        above, below = ([f"{sign}, {label}" for label in plain] for sign in ("positive", "negative"))
    middle = len(above)
    darkest = int(np.minimum(used, 2 * middle - used).min(initial=middle - 3))
    shades = _diverging([*above[darkest:], "no sign", *reversed(below[darkest:])], darkest)
    return {level: shade for level, shade in shades.items() if level != middle or middle in used}


def _one_hue(labels: Sequence[str], start: int) -> dict[int, Shade]:
    """From dark to light, which keeps its order in grey and under any colour blindness."""
    depths = np.linspace(0.95, 0.04, len(labels)).tolist()
    return {
        level: Shade(label, to_hex(colormaps["Blues"](depth)), depth > 0.68)
        for level, (label, depth) in enumerate(zip(labels, depths, strict=True), start)
    }


def _diverging(labels: Sequence[str], start: int) -> dict[int, Shade]:
    """From dark red for positive effects, through white, to dark blue for negative ones."""
    offsets = np.arange(len(labels)) * 2 / (len(labels) - 1) - 1
    return {
        level: Shade(
            label,
            to_hex(colormaps["RdBu"](0.5 + 0.45 * offset)),
            abs(offset) > 0.7,
            "+0-"[int(np.sign(offset)) + 1],
        )
        for level, (label, offset) in enumerate(zip(labels, offsets.tolist(), strict=True), start)
    }
