"""What all plots share: the style, the colours, the digits of labels, and the way from a figure to SVG.

Plots draw numbers and fixed words only. Identifiers and site names stay in the HTML, where the browser has
fonts for any script and nothing is read as mathematics.
"""

import io
import threading
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, Concatenate, ParamSpec

from matplotlib import style
from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")

# From the palette of Okabe and Ito. A marker or a dash repeats whatever a colour says.
BLUE, ORANGE = "#0072b2", "#d55e00"
INK, GREY = "#1c2430", "#6b7480"

_SIZE = (5.6, 3.7)
_STYLE: dict[Any, Any] = {
    "svg.hashsalt": "fedfwer",
    "savefig.dpi": 144,
    "font.size": 10.5,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.titlesize": "medium",
    "grid.color": "#e6e9ed",
    "legend.frameon": False,
    "legend.fontsize": 10,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
}
# Matplotlib's settings belong to the process, so two threads must not swap them at once.
_SETTINGS = threading.Lock()


def digits_apart(values: Iterable[float]) -> int:
    """Return the fewest digits, from three, with which different values look different."""
    distinct = set(values)
    return next(n for n in range(3, 18) if len({f"{value:.{n}g}" for value in distinct}) == len(distinct))


def plot(draw: Callable[Concatenate[Figure, Arguments], None]) -> Callable[Arguments, str]:
    """Turn a function that draws on a figure into one that returns SVG, whatever the user's settings."""

    @wraps(draw)
    def as_svg(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> str:
        stream = io.StringIO()
        with _SETTINGS, style.context(["default", _STYLE]):
            figure = Figure(figsize=_SIZE, layout="constrained")
            draw(figure, *arguments, **keywords)
            no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
            figure.savefig(stream, format="svg", metadata=no_metadata)
        text = stream.getvalue()
        return " ".join(text[text.index("<svg") :].split()).replace("> <", "><") + "\n"

    return as_svg
