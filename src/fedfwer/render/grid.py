"""The picture of hypotheses by sites: what each site released for a few of the hypotheses.

It is a table, so that names in any script, and the cells themselves, can be read, searched and spoken. With
many sites each row becomes a strip of pixels instead.
"""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb
from matplotlib.image import imsave

from fedfwer.render.drawing import digits_apart
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import log_of
from fedfwer.study.result import Result
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.text import counted, pvalue_text

GAP = -1
_GAP_COLOUR = "#f0b43c"
_MOST_COLUMNS = 40
_MOST_PVALUE_COLUMNS = 10
_MOST_OWN_SHADES = 16
_BOUNDS = (1e-8, 1e-6, 1e-4, 0.001, 0.01, 0.05, 0.2, 0.5, 1.0)


@dataclass(frozen=True, eq=False)
class Excerpt:
    """What a page keeps of a report."""

    checksum: str
    n_gaps: int
    cells: Ints | Floats


@dataclass(frozen=True)
class Shade:
    label: str
    colour: str
    is_dark: bool = False


@dataclass(frozen=True)
class Grid:
    """`rows` has a shade and a text for each site; or `strips` has a PNG for each row, with `descriptions`."""

    shades: dict[int, Shade]
    is_by_cell: bool
    shows_text: bool
    rows: list[list[tuple[int, str]]]
    strips: list[bytes]
    descriptions: list[str]


def excerpts_of(result: Result, rows: Ints) -> dict[str, Excerpt]:
    """Go through the reports once. One that no longer belongs to the result is left out."""
    protocol, found = result.protocol, {}
    for report in result.reports or ():
        is_same = (report.fingerprint, len(report.cells)) == (protocol.fingerprint, protocol.family.n_listed)
        if is_same and report.request is None and report.site not in result.absent:
            found[report.site] = Excerpt(report.checksum, report.n_gaps, report.cells[rows])
    return found


def grid_of(result: Result, excerpts: dict[str, Excerpt], n_rows: int) -> Grid | None:
    """The picture, or None unless every report that was combined is at hand."""
    released = result.protocol.released
    if any(site not in excerpts and site not in result.absent for site in released):
        return None
    first, *others = {id(each): each for each in released.values()}.values()
    is_by_cell = not first.is_full and first.n_cells <= _MOST_OWN_SHADES and all(m == first for m in others)
    levels, texts = np.full((n_rows, len(released)), GAP), []
    for column, (site, site_map) in enumerate(released.items()):
        cells = (
            excerpts[site].cells if site in excerpts else np.full(n_rows, np.nan if site_map.is_full else 0)
        )
        levels[:, column] = cells.astype(int) - 1 if is_by_cell else _levels(site_map, cells)
        if len(released) <= _MOST_COLUMNS:
            texts.append(_texts(site_map, cells))
    shades = _shades(_cell_labels(first), 0) if is_by_cell else _bound_shades(levels)
    if (levels == GAP).any():
        shades[GAP] = Shade("gap", _GAP_COLOUR)
    if not texts:
        strips = [_strip(row, shades) for row in levels]
        return Grid(shades, is_by_cell, False, [], strips, [_description(row, shades) for row in levels])
    rows = [
        list(zip(row, words, strict=True))
        for row, words in zip(levels.tolist(), zip(*texts, strict=True), strict=True)
    ]
    is_short = all(len(text) <= 2 for column in texts for text in column)
    return Grid(shades, is_by_cell, is_short or len(released) <= _MOST_PVALUE_COLUMNS, rows, [], [])


def _levels(site_map: ReportMap, cells: Ints | Floats) -> Ints:
    """The first of the bounds that each p-value is known not to exceed: a scale that all maps share."""
    if site_map.is_full:
        upper = np.asarray(cells, dtype=float)
    else:
        upper = np.array([np.nan, *site_map.edges, 1.0])[cells.astype(int)]
    return np.where(np.isnan(upper), GAP, np.searchsorted(_BOUNDS, upper))


def _texts(site_map: ReportMap, cells: Ints | Floats) -> list[str]:
    if not site_map.is_full:
        return [str(cell) for cell in cells]
    coded = np.nan_to_num(np.asarray(cells, dtype=float), nan=1.0)
    return list(map(pvalue_text, coded, -log_of(coded) / math.log(10)))


def _cell_labels(site_map: ReportMap) -> list[str]:
    edges = (0.0, *site_map.edges, 1.0)
    digits = digits_apart(edges)
    return [
        f"{cell}: p from {low:.{digits}g} to {high:.{digits}g}"
        for cell, (low, high) in enumerate(pairwise(edges), 1)
    ]


def _bound_shades(levels: Ints) -> dict[int, Shade]:
    darkest = int(levels[levels != GAP].min(initial=len(_BOUNDS) - 3))
    return _shades([f"p \N{LESS-THAN OR EQUAL TO} {bound:g}" for bound in _BOUNDS[darkest:]], darkest)


def _shades(labels: Sequence[str], start: int) -> dict[int, Shade]:
    """One hue from dark to light, which keeps its order in grey and under any colour blindness."""
    depths = np.linspace(0.95, 0.04, len(labels)).tolist()
    return {
        level: Shade(label, to_hex(colormaps["Blues"](depth)), depth > 0.68)
        for level, (label, depth) in enumerate(zip(labels, depths, strict=True), start)
    }


def _strip(levels: Ints, shades: dict[int, Shade]) -> bytes:
    """A pixel for each site. A gap fills only the middle of its height, so that it shows without colour."""
    colours = {level: to_rgb(shade.colour) for level, shade in shades.items()}
    pixels = np.array([[colours[level] for level in levels.tolist()]] * 3)
    pixels[::2, levels == GAP] = 1.0
    stream = io.BytesIO()
    imsave(stream, pixels, format="png", origin="upper", metadata={"Software": ""})
    return stream.getvalue()


def _description(levels: Ints, shades: dict[int, Shade]) -> str:
    counts = {shade.label: int(np.count_nonzero(levels == level)) for level, shade in shades.items()}
    return "; ".join(f"{label} at {counted(count, 'site')}" for label, count in counts.items() if count)
