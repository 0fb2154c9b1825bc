"""Draw the README's picture of power against bits: python examples/power_figure.py [OUTPUT.svg]

A million hypotheses at five sites, with Bonferroni's correction and the default alternative: the normal shift
at which full p-values have power 0.8. Nothing is simulated.
"""

import sys
from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

import fedfwer

OUTPUT = Path(__file__).parents[1] / "docs" / "figures" / "power_against_bits.svg"
BLUE, ORANGE, INK = "#0072b2", "#b84f00", "#1c2430"
STYLE = {
    "svg.hashsalt": "fedfwer",
    "font.size": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#6b7480",
}


def draw(plan):
    figure = Figure(figsize=(6.4, 3.5), layout="constrained", facecolor="white")
    figure.get_layout_engine().set(w_pad=0.15, h_pad=0.12)
    axes = figure.subplots()

    def label(text, place, offset, colour, align="center"):
        axes.annotate(text, place, offset, textcoords="offset points", color=colour, ha=align)

    full = next(row["power"] for row in plan.rows if row["report"] == "full")
    axes.axhline(full, color=INK, linewidth=1.1, linestyle="--")
    label(f"full p-values: {full:.2f}", (1, full), (-14, 6), INK, "left")
    for kind, name, colour, marker, rise, name_rise in [
        ("designed", "designed cells", BLUE, "o", -18, -36),
        ("uniform", "equal-width cells", ORANGE, "s", 9, 27),
    ]:
        points = [(row["bits"], row["power"]) for row in plan.rows if row["report"].startswith(kind)]
        axes.plot(*zip(*points, strict=True), marker=marker, color=colour, linewidth=2)
        for point in points:
            label(f"{point[1]:.2f}", point, (0, rise), colour)
        label(name, points[2], (0, name_rise), colour)
    axes.set(xlabel="Bits that a site releases per hypothesis", xticks=[1, 2, 3, 4], xlim=(0.8, 4.2))
    axes.set(ylabel="Power", ylim=(-0.04, 0.92))
    title = f"{plan.n_hypotheses:,} hypotheses, {plan.n_sites} sites, FWER at most {plan.alpha}"
    axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    return figure


def main(output=OUTPUT):
    plan = fedfwer.plan(n_hypotheses=10**6, n_sites=5, correction="bonferroni")
    with style.context(["default", STYLE]):
        draw(plan).savefig(output, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    print(plan)


if __name__ == "__main__":
    main(*sys.argv[1:2])
