"""The paper's numerical figures, recomputed. Crosses mark the values in the paper's tables."""

import io
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from validation import multiplicity, resolution, synthetic
from validation.studies import oracle

# From the palette of Okabe and Ito. A marker or a hatch repeats whatever a colour says.
_COLOURS = ("#0072b2", "#d55e00", "#009e73")
_MARKERS = ("o", "s")
_HATCHES = ("", "//", "\\\\")
_GREY = "#6b7480"
_STYLE = {
    "svg.hashsalt": "fedfwer",
    "svg.fonttype": "none",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "hatch.color": "white",
    "legend.frameon": False,
}


def as_svg(draw: Callable[[Axes, Axes], None]) -> str:
    """Draw two panels."""
    stream = io.StringIO()
    with style.context(["default", _STYLE]):
        figure = Figure(figsize=(9.6, 3.9), layout="constrained")
        draw(*figure.subplots(1, 2))
        figure.savefig(stream, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    text = stream.getvalue()
    return " ".join(text[text.index("<svg") :].split()).replace("> <", "><") + "\n"


def draw_resolution(left: Axes, right: Axes) -> None:
    for (size, lines), colour, marker in zip(resolution.TABLE.items(), _COLOURS, _MARKERS, strict=False):
        cells = np.array(sorted({*lines, *resolution.FITTED[size]}))
        deficits = np.array([resolution.deficit(size, n_cells) for n_cells in cells.tolist()])
        for column, (axes, ours) in enumerate(((left, deficits), (right, cells**2 * deficits))):
            axes.plot(
                cells, ours, color=colour, marker=marker, markerfacecolor="white", ms=8, label=f"K = {size}"
            )
            _crosses(axes, list(lines), [line.split()[column] for line in lines.values()], size == 2)
    ends = np.array([2, 1024])
    left.plot(ends, 0.5 / ends**2, color=_GREY, linestyle="--", label="slope of 1/M²")
    left.set(title="(a) Deficit of uniform reports", ylabel="deficit", yscale="log")
    left.set_yticks([1e-7, 1e-5, 1e-3, 1e-1], ["1e-7", "1e-5", "1e-3", "1e-1"])
    right.set(title="(b) Scaled deficit", ylabel="M² times the deficit", ylim=(0, 0.2))
    ticks = [2**power for power in range(1, 11)]
    for axes in (left, right):
        axes.set(xscale="log", xlabel="cells, M")
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.legend()


def draw_aggregation(left: Axes, right: Axes) -> None:
    for (n_sites, lines), colour, marker in zip(multiplicity.TABLE.items(), _COLOURS, _MARKERS, strict=False):
        gains = [100 * multiplicity.gain(size, n_sites) for size in lines]
        left.plot(
            list(lines),
            gains,
            color=colour,
            marker=marker,
            markerfacecolor="white",
            ms=8,
            label=f"S = {n_sites}",
        )
        _crosses(left, list(lines), [line.split()[2].rstrip("%") for line in lines.values()], n_sites == 3)
    left.set(
        title="(c) Gain of the model-aware rule, one bit", xlabel="hypotheses, K", ylabel="gain in power, %"
    )
    left.legend()

    places, width = np.arange(len(synthetic.TABLE)), 0.27
    ours = np.array([synthetic.powers(report) for report in synthetic.TABLE])
    for column, rule in enumerate(synthetic.RULES):
        at = places + (column - 1) * width
        right.bar(at, ours[:, column], width, color=_COLOURS[column], hatch=_HATCHES[column], label=rule)
        _crosses(right, at, [line.split()[column] for line in synthetic.TABLE.values()], False)
    right.axhline(oracle(2, 3, synthetic.TRUTH), color=_GREY, linestyle=":", label="oracle")
    right.set(title="(d) Power at three shifted sites", xlabel="report", ylabel="power", ylim=(0, 1.1))
    right.set_xticks(places, synthetic.TABLE)
    right.set_yticks(np.linspace(0, 1, 6))
    right.legend(ncols=2, loc="upper center", borderaxespad=0)


def _crosses(axes: Axes, places: Sequence[float], printed: Sequence[str], is_named: bool) -> None:
    values = [float(each) for each in printed]
    axes.plot(places, values, "x", color="black", ms=4, zorder=3, label="paper" if is_named else None)
