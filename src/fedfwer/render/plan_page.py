"""The page of a plan, and its plots: power or the list's length against bits, power by sites, and the cells."""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from fedfwer.planning.plan import Plan, Row
from fedfwer.planning.power import COUNT, method_text, weakness_text
from fedfwer.render.drawing import BLUE, GREY, INK, ORANGE, plot
from fedfwer.render.pages import render
from fedfwer.study.rates import Rate, rate_text

_KINDS = {"designed": (BLUE, "o"), "uniform": (ORANGE, "s")}
_THIN: dict[str, Any] = {"linewidth": 1.1, "zorder": 1}
_MOST_MAPS = 5
_SHORTEST_LIST = 0.1


def plan_page(plan: Plan) -> str:
    """Return the page: the recommendation, power or the list's length against bits, power by sites, and the cells."""
    chosen = next(row for row in plan.designs if _is_recommended(plan, row))
    edges = [list(each) for each in _distinct_edges(chosen)]
    if plan.study.encoding.has_mirrored_cells:  # Such cells are shown by their edges in |z|.
        edges = [[round(z, 3) + 0.0 for z in reversed(_z_scores(each)) if z >= 0] for each in edges]
    return render(
        "plan.html",
        plan=plan,
        chosen=chosen,
        full=next(row for row in plan.designs if row.rule == plan.rule and row.bits is None),
        rows=[(row, rate_text(Rate(row.power, row.power_standard_error))) for row in plan.designs],
        chosen_edges=edges,
        n_maps=max(len(_distinct_edges(row)) for row in plan.designs if row.rule == plan.rule),
        most_maps=_MOST_MAPS,
        bits_plot=list_plot(plan) if plan.follow_up else power_plot(plan),
        sites_plot=sites_plot(plan) if plan.by_n_sites else None,
        method=method_text(plan.study),
        weakness=weakness_text(plan.study, plan.by_n_sites) if plan.by_n_sites else "",
        cells_plot=cells_plot(plan),
    )


def _is_recommended(plan: Plan, row: Row) -> bool:
    return (row.rule, row.report) == (plan.rule, plan.report)


def _distinct_edges(row: Row) -> list[tuple[float, ...]]:
    """Return the different maps of a design, in the order of the sites."""
    return list(dict.fromkeys(map(tuple, row.edges)))


def _z_scores(edges: Iterable[float]) -> list[float]:
    return [-NormalDist().inv_cdf(edge) for edge in edges]


@plot
def power_plot(figure: Figure, plan: Plan) -> None:
    """Draw power against bits, with a panel for each rule."""
    rules = list(dict.fromkeys(row.rule for row in plan.designs))
    panels = figure.subplots(1, len(rules), sharey=True, squeeze=False)[0]
    for axes, rule in zip(panels, rules, strict=True):
        rows = [row for row in plan.designs if row.rule == rule]
        _against_bits(axes, plan, [(row, row.power) for row in rows if row.bits])
        full = next(row.power for row in rows if row.bits is None)
        axes.axhline(full, color=INK, label="full p-values", **_THIN)
        share = f"{100 * plan.retain:.4g}% of full"
        axes.axhline(plan.retain * full, color=GREY, linestyle="--", label=share, **_THIN)
        if len(rules) > 1:
            axes.set_title(rule)
    top = max(row.power for row in plan.designs) or 1.0
    panels[0].set(ylabel="Power", ylim=(-0.04 * top, 1.1 * top))
    entries: dict[str, Any] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=3)


def _against_bits(axes: Axes, plan: Plan, values: list[tuple[Row, float]]) -> None:
    """Draw a line for each kind of cells, and a ring round the recommended report."""
    for kind, (colour, marker) in _KINDS.items():
        points = [(row.bits, value) for row, value in values if row.report.startswith(kind)]
        axes.plot(*zip(*points, strict=True), marker=marker, ms=5.5, color=colour, label=f"{kind} cells")
    for row, value in values:
        if row.bits and _is_recommended(plan, row):
            axes.plot(row.bits, value, "o", ms=13, mfc="none", mec=INK, label="recommended")
    bits = sorted({row.bits for row, _ in values if row.bits})
    axes.set(xlabel="Bits per hypothesis", xticks=bits, xlim=(bits[0] - 0.3, bits[-1] + 0.3))


@plot
def list_plot(figure: Figure, plan: Plan) -> None:
    """Draw the list's length against bits, which before a second round buy a shorter list and no power."""
    assert plan.follow_up is not None
    axes = figure.subplots()
    lengths = [(row, max(row.expected_shortlist or 0, _SHORTEST_LIST)) for row in plan.designs if row.bits]
    _against_bits(axes, plan, lengths)
    axes.axhline(plan.follow_up, color=INK, label="longest list", **_THIN)
    axes.axhline(plan.follow_up / 10, color=GREY, linestyle="--", label="a tenth of it", **_THIN)
    axes.set(ylabel="True hypotheses listed (log scale)", yscale="log")
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.yaxis.set_minor_locator(NullLocator())
    figure.legend(loc="outside upper center", ncols=3)


@plot
def sites_plot(figure: Figure, plan: Plan) -> None:
    """Draw power against the number of sites with the effect."""
    axes, rows = figure.subplots(), plan.by_n_sites or []
    counts = [row[COUNT] for row in rows]
    for (name, label), (colour, marker) in zip(plan.by_sites_labels.items(), _KINDS.values(), strict=False):
        axes.plot(counts, [row[name] for row in rows], marker=marker, ms=5.5, color=colour, label=label)
    for test, colour, dashes in (("Fisher", INK, "-"), ("Stouffer", GREY, "--")):
        powers = [row[f"{test.lower()}_power"] for row in rows]
        axes.plot(counts, powers, dashes, color=colour, label=f"{test}, full p-values", **_THIN)
    is_spread = len(counts) < counts[-1]
    axes.set(xscale="log" if is_spread else "linear", ylim=(-0.035, 0.87))
    axes.set_ylabel(f"Power at {plan.study.level_name}")
    axes.set_xlabel("Sites with the effect (log scale)" if is_spread else "Sites with the effect")
    axes.set_xticks(counts, [f"{count:,}" for count in counts])
    axes.xaxis.set_minor_locator(NullLocator())
    figure.legend(loc="outside upper center", ncols=2)


@plot
def cells_plot(figure: Figure, plan: Plan) -> None:
    """Draw the edges of each design under the plan's rule, with a thin line for each map where sites differ.

    Mirrored cells are drawn by z, since a log scale of p-values would crowd half of them against 1.
    """
    axes = figure.subplots()
    rows = [row for kind in _KINDS for row in plan.designs if row.report.startswith(kind)]
    rows = [row for row in rows if row.rule == plan.rule]
    least = min(edges[0] for row in rows for edges in _distinct_edges(row)[:_MOST_MAPS])
    by_z, widest = plan.study.encoding.has_mirrored_cells, math.ceil(_z_scores((least,))[0] + 0.3)
    ends = (-widest, widest) if by_z else (math.floor(math.log10(least) - 0.15), 0)
    for place, row in enumerate(rows):
        colour, maps = _KINDS[row.report.partition(":")[0]][0], _distinct_edges(row)[:_MOST_MAPS]
        height = 0.7 / len(maps)
        for index, edges in enumerate(maps):
            low = place - 0.35 + index * height
            high = low + height * (1 if len(maps) == 1 else 0.8)
            axes.fill_between(ends, low, high, color=colour, alpha=0.13, linewidth=0)
            places = _z_scores(edges) if by_z else list(map(math.log10, edges))
            axes.vlines(places, low, high, color=colour, linewidth=1.3)
    axes.set_yticks(range(len(rows)), [row.report for row in rows])
    for label, row in zip(axes.get_yticklabels(), rows, strict=True):
        label.set_fontweight("bold" if _is_recommended(plan, row) else "normal")
    axes.set(xlim=ends, ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlabel("A site's signed z" if by_z else "A site's p-value (log scale)")
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    if not by_z:
        axes.xaxis.set_major_formatter(lambda x, _: f"{10**x:g}" if -4 < x <= 0 else f"1e{x:.0f}")
    axes.grid(False)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
