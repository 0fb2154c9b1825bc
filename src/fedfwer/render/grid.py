"""The picture of hypotheses by sites: what each site released for a few of the hypotheses.

It is a table, so that names in any script, and the cells themselves, can be read, searched and spoken. With
many sites each row becomes a strip of pixels instead.

Colour goes by the weakest evidence that a report allows, so a cell never looks stronger than it is. Levels count
from 0, the most significant or, with signs, the most positive.
"""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb
from matplotlib.image import imsave

from fedfwer.centre.result import Result
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.rules import Masked
from fedfwer.render.drawing import digits_apart
from fedfwer.study.options.maps import FULL, ReportMap
from fedfwer.study.pvalues import log_of, two_sided, z_of
from fedfwer.study.report import Content, InCells
from fedfwer.support.arrays import Bools, Ints
from fedfwer.support.text import counted, pvalue_text

_MOST_PATTERNS = 256
_GAP_COLOUR = "#f0b43c"
_MOST_COLUMNS = 40
_MOST_PVALUE_COLUMNS = 10
_MOST_OWN_SHADES = 16
GAP = -1
_AT_MOST, _AT_LEAST = "\N{LESS-THAN OR EQUAL TO}", "\N{GREATER-THAN OR EQUAL TO}"
_BOUNDS = (1e-8, 1e-6, 1e-4, 0.001, 0.01, 0.05, 0.2, 0.5, 1.0)
_SIZES_OF_Z = (8, 6, 5, 4, 3, 2, 1, 0)


@dataclass(frozen=True, eq=False)
class Excerpt:
    """What one report released for some of the pictured hypotheses, which are at `places` in the picture."""

    checksum: str
    cells: ReportMap
    places: Ints
    content: Content


@dataclass(frozen=True, eq=False)
class Excerpts:
    """What a page keeps of the reports, which it goes through once.

    By site, these are the `first` and `second` reports, and the `gaps` and any `classes` of weights of one sample
    of the family.
    """

    first: dict[str, Excerpt] = field(default_factory=dict)
    second: dict[str, Excerpt] = field(default_factory=dict)
    gaps: dict[str, Bools] = field(default_factory=dict)
    classes: dict[str, Ints] = field(default_factory=dict)

    def cover(self, result: Result) -> bool:
        """Return whether every site that reported is at hand."""
        return all(site in self.first or site in result.absent for site in result.protocol.sites)


def excerpts_of(result: Result, pictured: Ints) -> Excerpts:
    """Return the excerpts for the pictured rows. A report that no longer belongs to the result is left out."""
    protocol, size, found = result.protocol, result.protocol.family.n_listed, Excerpts()
    sample = np.random.default_rng(0).choice(size, min(size, _MOST_PATTERNS), replace=False)
    shortlist = np.zeros(0, np.intp) if result.second is None else result.second.positions
    margins = protocol.procedure.margins
    asked = np.flatnonzero(np.isin(pictured, shortlist))
    for report in () if isinstance(protocol.procedure, Masked) else result.reports or ():
        site = report.site
        if report.fingerprint != protocol.fingerprint or site in result.absent:
            continue
        if report.request is None and report.n_hypotheses == size:
            cells, everywhere = protocol.procedure.released[site], np.arange(len(pictured))
            found.first[site] = Excerpt(
                report.checksum, cells, everywhere, report.against(margins).unmasked.take(pictured)
            )
            sampled = report.unmasked.take(sample)
            found.gaps[site] = sampled.gaps
            if isinstance(sampled, InCells) and sampled.classes is not None:
                found.classes[site] = sampled.classes
        elif report.request is not None and report.n_hypotheses == len(shortlist):
            content = report.against(None if margins is None else margins[shortlist]).unmasked.take(
                np.searchsorted(shortlist, pictured[asked])
            )
            found.second[site] = Excerpt(report.checksum, FULL, asked, content)
    found.gaps.update(dict.fromkeys(result.absent, np.ones(len(sample), np.bool_)))
    return found


@dataclass(frozen=True)
class Shade:
    """`mark` is the sign, for a cell that has no room for more."""

    label: str
    colour: str
    is_dark: bool = False
    mark: str = ""


@dataclass(frozen=True)
class Grid:
    """`rows` has a shade and a text for each site; or `strips` has a PNG for each row, with `descriptions`.

    `n_in_full` counts the rows in which some site's full result is shown.
    """

    shades: dict[int, Shade]
    is_by_cell: bool
    has_cells: bool
    n_in_full: int
    shows_text: bool = False
    rows: Sequence[list[tuple[int, str]]] = ()
    strips: Sequence[bytes] = ()
    descriptions: Sequence[str] = ()


def grid_of(result: Result, excerpts: Excerpts, n_rows: int) -> Grid | None:
    """Return the picture, or None unless every site's report is at hand. A second report is drawn over the first."""
    if not excerpts.cover(result):
        return None
    encoding, sites = result.protocol.procedure.encoding, result.protocol.sites
    drawn = [
        (column, by_site[site])
        for by_site in (excerpts.first, excerpts.second)
        for column, site in enumerate(sites)
        if site in by_site and len(by_site[site].places)
    ]
    first, *others = {id(each.cells): each.cells for _, each in drawn}.values()
    has_few_cells = not first.is_full and first.n_cells <= _MOST_OWN_SHADES
    is_by_cell = has_few_cells and not encoding.is_discrete and all(each == first for each in others)
    shape = n_rows, len(sites)
    levels, in_full, texts = np.full(shape, GAP), np.zeros(shape, np.bool_), np.full(shape, "", object)
    is_mixed = len({each.is_full for each in (first, *others)}) > 1
    for column, each in drawn:
        at = each.places, column
        if is_by_cell and isinstance(each.content, InCells):
            levels[at] = each.content.cells.astype(int) - 1
        else:
            levels[at] = _shared_levels(encoding, each)
        in_full[at] = each.cells.is_full
        if len(sites) <= _MOST_COLUMNS:
            texts[at] = _texts(encoding, each.content, "cell " if is_mixed else "")
    shades = _own_shades(encoding, first) if is_by_cell else _shared_shades(encoding, levels)
    if (levels == GAP).any():
        shades[GAP] = Shade("gap", _GAP_COLOUR)
    has_cells = bool((~in_full & (levels != GAP)).any())
    grid = Grid(shades, is_by_cell, has_cells, n_in_full=int(in_full.any(axis=1).sum()))
    if len(sites) > _MOST_COLUMNS:
        strips = [_strip(row, shades) for row in levels]
        return replace(grid, strips=strips, descriptions=[_description(row, shades) for row in levels])
    rows = [list(zip(row, words, strict=True)) for row, words in zip(levels.tolist(), texts, strict=True)]
    is_short = all(len(text) <= 2 for text in texts.flat)
    return replace(grid, shows_text=is_short or len(sites) <= _MOST_PVALUE_COLUMNS, rows=rows)


def _texts(encoding: Encoding, content: Content, cell_label: str) -> list[str]:
    """Return the text of each cell, z or p-value. A cell's number follows the `cell_label`."""
    signs = [""] * len(content.gaps) if content.signs is None else np.array(["", "+", "-"])[content.signs]
    if isinstance(content, InCells):
        return [f"{cell_label}{sign}{cell}" for sign, cell in zip(signs, content.cells, strict=True)]
    coded = np.nan_to_num(content.pvalues, nan=1.0)
    if encoding.is_mirrored:
        scores = encoding.view(replace(content, pvalues=coded), "greater").z()
        return [f"{z:+.2f}" if z else "0" for z in scores]
    pvalues = map(pvalue_text, coded, -log_of(coded) / math.log(10))
    return [f"{sign}{text}" for sign, text in zip(signs, pvalues, strict=True)]


def _strip(levels: Ints, shades: dict[int, Shade]) -> bytes:
    """Return a PNG with a pixel for each site. A gap fills only the middle third, so that it shows without colour."""
    colours = {level: to_rgb(shade.colour) for level, shade in shades.items()}
    pixels = np.array([[colours[level] for level in levels.tolist()]] * 3)
    pixels[::2, levels == GAP] = 1.0
    stream = io.BytesIO()
    imsave(stream, pixels, format="png", origin="upper", metadata={"Software": ""})
    return stream.getvalue()


def _description(levels: Ints, shades: dict[int, Shade]) -> str:
    counts = {shade.label: int(np.count_nonzero(levels == level)) for level, shade in shades.items()}
    return "; ".join(f"{label} at {counted(count, 'site')}" for label, count in counts.items() if count)


def z_edges(cells: ReportMap) -> list[str]:
    """Return the edges of mirrored cells as z scores, from the most positive."""
    edges = np.array(cells.edges)
    z = np.where(edges <= 0.5, z_of(edges), -z_of(edges[::-1])) + 0.0
    digits = digits_apart(z.tolist())
    return [f"{each:.{digits}g}" for each in z]


def _own_shades(encoding: Encoding, cells: ReportMap) -> dict[int, Shade]:
    """Return a shade for each cell of the one map that all sites use."""
    if encoding.has_mirrored_cells:
        z = z_edges(cells)
        ranges = [f"above {z[0]}", *(f"from {low} to {high}" for high, low in pairwise(z)), f"below {z[-1]}"]
        return _diverging([f"{cell}: z {text}" for cell, text in enumerate(ranges, 1)], 0)
    edges = (0.0, *cells.edges, 1.0)
    digits = digits_apart(edges)
    ranges = [f"from {low:.{digits}g} to {high:.{digits}g}" for low, high in pairwise(edges)]
    return _one_hue([f"{cell}: p {text}" for cell, text in enumerate(ranges, 1)], 0)


def _shared_levels(encoding: Encoding, excerpt: Excerpt) -> Ints:
    """Return the first of the bounds that each p-value is known not to exceed: a scale that all maps share."""
    largest = encoding.largest_pvalues(excerpt.content, excerpt.cells)
    bounds = two_sided(np.array(_SIZES_OF_Z, float)) if encoding.is_mirrored else np.array(_BOUNDS)
    levels = np.searchsorted(bounds, largest)
    if encoding.sends_signs(is_full=True):
        marks, middle = encoding.sign_marks(excerpt.content, excerpt.cells), len(bounds)
        levels = np.select([marks == ord("+"), marks == ord("-")], [levels, 2 * middle - levels], middle)
    return np.where(np.isnan(largest), GAP, levels)


def _shared_shades(encoding: Encoding, levels: Ints) -> dict[int, Shade]:
    """Return the shared scale, as far out as these levels go."""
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
    """Return shades from dark to light, which keep their order in grey and under any colour blindness."""
    depths = np.linspace(0.95, 0.04, len(labels)).tolist()
    return {
        level: Shade(label, to_hex(colormaps["Blues"](depth)), is_dark=depth > 0.68)
        for level, (label, depth) in enumerate(zip(labels, depths, strict=True), start)
    }


def _diverging(labels: Sequence[str], start: int) -> dict[int, Shade]:
    """Return shades from dark red for positive effects, through white, to dark blue for negative ones."""
    offsets = np.arange(len(labels)) * 2 / (len(labels) - 1) - 1
    shades = {}
    for level, (label, offset) in enumerate(zip(labels, offsets.tolist(), strict=True), start):
        colour, mark = to_hex(colormaps["RdBu"](0.5 + 0.45 * offset)), "+0-"[int(np.sign(offset)) + 1]
        shades[level] = Shade(label, colour, is_dark=abs(offset) > 0.7, mark=mark)
    return shades
