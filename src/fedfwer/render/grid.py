"""The picture of hypotheses by sites: what each site released for a few of the hypotheses.

It is a table, so that names in any script, and the cells themselves, can be read, searched and spoken. With
many sites each row becomes a strip of pixels instead.
"""

import io
import math
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.image import imsave

from fedfwer.centre.result import Result
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.render.excerpts import Excerpts
from fedfwer.render.scales import GAP, Shade, own_shades, shared_levels, shared_shades
from fedfwer.study.pvalues import log_of
from fedfwer.study.report import Content, InCells
from fedfwer.support.arrays import Ints
from fedfwer.support.text import counted, pvalue_text

_GAP_COLOUR = "#f0b43c"
_MOST_COLUMNS = 40
_MOST_PVALUE_COLUMNS = 10
_MOST_OWN_SHADES = 16


@dataclass(frozen=True)
class Grid:
    """`rows` has a shade and a text for each site; or `strips` has a PNG for each row, with `descriptions`.

    `n_in_full` counts the rows in which some site's full result is shown.
    """

    shades: dict[int, Shade]
    is_by_cell: bool
    has_cells: bool
    n_in_full: int
    shows_text: bool
    rows: list[list[tuple[int, str]]]
    strips: list[bytes]
    descriptions: list[str]


def grid_of(result: Result, excerpts: Excerpts, n_rows: int) -> Grid | None:
    """The picture, or None unless every site's report is at hand. A second report is drawn over the first."""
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
            levels[at] = shared_levels(encoding, each)
        in_full[at] = each.cells.is_full
        if len(sites) <= _MOST_COLUMNS:
            texts[at] = _texts(encoding, each.content, "cell " if is_mixed else "")
    shades = own_shades(encoding, first) if is_by_cell else shared_shades(encoding, levels)
    if (levels == GAP).any():
        shades[GAP] = Shade("gap", _GAP_COLOUR)
    kinds = is_by_cell, bool((~in_full & (levels != GAP)).any()), int(in_full.any(axis=1).sum())
    if len(sites) > _MOST_COLUMNS:
        strips = [_strip(row, shades) for row in levels]
        return Grid(shades, *kinds, False, [], strips, [_description(row, shades) for row in levels])
    rows = [list(zip(row, words, strict=True)) for row, words in zip(levels.tolist(), texts, strict=True)]
    is_short = all(len(text) <= 2 for text in texts.flat)
    return Grid(shades, *kinds, is_short or len(sites) <= _MOST_PVALUE_COLUMNS, rows, [], [])


def _texts(encoding: Encoding, content: Content, cell_label: str) -> list[str]:
    """Return the text of each cell, z or p-value. A cell's number follows the `cell_label`."""
    signs = [""] * len(content.gaps) if content.signs is None else np.array(["", "+", "-"])[content.signs]
    if isinstance(content, InCells):
        return [f"{cell_label}{sign}{cell}" for sign, cell in zip(signs, content.cells, strict=True)]
    coded = np.nan_to_num(content.pvalues, nan=1.0)
    if encoding.is_mirrored:
        return [
            f"{z:+.2f}" if z else "0" for z in encoding.view(replace(content, pvalues=coded), "greater").z()
        ]
    pvalues = map(pvalue_text, coded, -log_of(coded) / math.log(10))
    return [f"{sign}{text}" for sign, text in zip(signs, pvalues, strict=True)]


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
