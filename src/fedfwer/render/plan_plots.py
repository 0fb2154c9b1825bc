"""The plots of a plan: power against bits, and where the cells lie."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedfwer.planning.plan import Plan, Row
from fedfwer.render.drawing import BLUE, GREY, INK, ORANGE, plot

_KINDS = {"designed": (BLUE, "o"), "uniform": (ORANGE, "s")}
MOST_MAPS = 5


def is_recommended(plan: Plan, row: Row) -> bool:
    return (row.rule, row.report) == (plan.rule, plan.report)


def distinct_edges(row: Row) -> list[tuple[float, ...]]:
    """The different maps of a design, in the order of the sites."""
    return list(dict.fromkeys(map(tuple, row.edges)))


@plot
def power_plot(figure: Figure, plan: Plan) -> None:
    """A panel for each rule."""
    rules = list(dict.fromkeys(row.rule for row in plan.designs))
    panels = figure.subplots(1, len(rules), sharey=True, squeeze=False)[0]
    for axes, rule in zip(panels, rules, strict=True):
        _power_panel(axes, plan, [row for row in plan.designs if row.rule == rule])
        if len(rules) > 1:
            axes.set_title(rule)
    top = max(row.power for row in plan.designs) or 1.0
    panels[0].set(ylabel="Power", ylim=(-0.04 * top, 1.1 * top))
    entries = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=3)


def _power_panel(axes: Axes, plan: Plan, rows: list[Row]) -> None:
    for kind, (colour, marker) in _KINDS.items():
        points = [(row.bits, row.power) for row in rows if row.report.startswith(kind)]
        axes.plot(*zip(*points, strict=True), marker=marker, ms=5.5, color=colour, label=f"{kind} cells")
    full = next(row.power for row in rows if row.bits is None)
    axes.axhline(full, color=INK, linewidth=1.1, zorder=1, label="full p-values")
    share = f"{100 * plan.retain:.4g}% of full"
    axes.axhline(plan.retain * full, color=GREY, linewidth=1.1, linestyle="--", zorder=1, label=share)
    for row in rows:
        if row.bits and is_recommended(plan, row):
            axes.plot(row.bits, row.power, "o", ms=13, mfc="none", mec=INK, label="recommended")
    bits = sorted({row.bits for row in rows if row.bits})
    axes.set(xlabel="Bits per hypothesis", xticks=bits, xlim=(bits[0] - 0.3, bits[-1] + 0.3))


@plot
def cells_plot(figure: Figure, plan: Plan) -> None:
    """The edges of each design under the plan's rule, with a thin line for each map where sites differ."""
    axes = figure.subplots()
    rows = [row for kind in _KINDS for row in plan.designs if row.report.startswith(kind)]
    rows = [row for row in rows if row.rule == plan.rule]
    least = min(edges[0] for row in rows for edges in distinct_edges(row)[:MOST_MAPS])
    left = math.floor(math.log10(least) - 0.15)
    for place, row in enumerate(rows):
        colour, maps = _KINDS[row.report.partition(":")[0]][0], distinct_edges(row)[:MOST_MAPS]
        height = 0.7 / len(maps)
        for index, edges in enumerate(maps):
            low = place - 0.35 + index * height
            high = low + height * (1 if len(maps) == 1 else 0.8)
            axes.fill_between([left, 0], low, high, color=colour, alpha=0.13, linewidth=0)
            axes.vlines([math.log10(edge) for edge in edges], low, high, color=colour, linewidth=1.3)
    axes.set_yticks(range(len(rows)), [row.report for row in rows])
    for label, row in zip(axes.get_yticklabels(), rows, strict=True):
        label.set_fontweight("bold" if is_recommended(plan, row) else "normal")
    axes.set(xlim=(left, 0), ylim=(len(rows) - 0.4, -0.6), xlabel="A site's p-value (log scale)")
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    axes.xaxis.set_major_formatter(lambda power, _: f"{10**power:g}" if -4 < power <= 0 else f"1e{power:.0f}")
    axes.grid(False)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
