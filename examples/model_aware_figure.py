"""Draw what the model-aware rule gains and risks: python examples/model_aware_figure.py [OUTPUT.svg]

Three sites with `normal:2`, eight designed cells and the flat prior. Hommel's correction gets the same cells and
the same statistic. Its figures are simulated, and so are the upper bounds above K = 8. It takes under three minutes.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from power_figure import BLUE, INK, ORANGE, STYLE

import fedfwer

OUTPUT = Path(__file__).parents[1] / "docs" / "figures" / "model_aware_gain.svg"
SITES, SIZES, STRESSED = ["A", "B", "C"], [2, 8, 20, 40, 100, 300, 1000], 100
SHIFTS = np.linspace(1, 3, 9)


def protocols(size):
    """The model-aware protocol, and Hommel's on its cells."""
    aware = fedfwer.make_protocol(
        SITES, size, report="designed:8", alternative="normal:2", rule="model-aware"
    )
    cells = "edges:" + ",".join(map(repr, aware.edges[0]))
    simple = {"statistic": "likelihood-ratio", "correction": "hommel"}
    return aware, fedfwer.make_protocol(SITES, size, report=cells, alternative="normal:2", **simple)


def measure():
    """Rows of K, the two powers and the bound; and of the true shift, the two powers and the policy's FWER."""
    pairs = {size: protocols(size) for size in SIZES}
    by_size = [
        [size, *(fedfwer.stress(each).power for each in pair), pair[0].settings.policy.power_upper]
        for size, pair in pairs.items()
    ]
    by_shift = []
    for shift in SHIFTS:
        found = [fedfwer.stress(each, alternative=f"normal:{shift}") for each in pairs[STRESSED]]
        by_shift.append([shift, *(each.power for each in found), found[0].fwer])
    return np.array(by_size), np.array(by_shift)


def draw(by_size, by_shift):
    figure = Figure(figsize=(10, 3.6), layout="constrained", facecolor="white")
    gain, power, error = figure.subplots(1, 3)

    def compare(axes, x, aware, hommel):
        axes.plot(x, aware, color=BLUE, marker="o", markersize=4, linewidth=2, label="model-aware")
        axes.plot(x, hommel, color=ORANGE, marker="s", markersize=4, linewidth=2, label="Hommel")

    compare(gain, *by_size.T[:3])
    gain.plot(SIZES, by_size[:, 3], color=INK, linewidth=1, linestyle="--", label="upper bound")
    gain.set(xscale="log", xlabel="Hypotheses", ylabel="Power", ylim=(0, 1.02))
    gain.set_xticks([2, 10, 100, 1000], ["2", "10", "100", "1,000"])
    gain.legend(frameon=False, loc="lower left")
    compare(power, *by_shift.T[:3])
    power.set(ylabel="Power", ylim=(0, 1.02))
    error.plot(SHIFTS, by_shift[:, 3], color=BLUE, marker="o", markersize=4, linewidth=2)
    error.axhline(0.05, color=ORANGE, linewidth=2)
    error.annotate(
        "Hommel: at most 0.05", (3, 0.05), (0, -15), textcoords="offset points", color=ORANGE, ha="right"
    )
    error.set(ylabel="FWER at the worst configuration", ylim=(0, None))
    for axes in (power, error):
        axes.set(xlabel="True shift, when 2 is stated", xticks=SHIFTS[::2])
    titles = ["The stated shift is right"]
    titles += [f"It is wrong: {what} at K = {STRESSED}" for what in ("power", "FWER")]
    for axes, title in zip((gain, power, error), titles, strict=True):
        axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    return figure


def main(output=OUTPUT):
    tables = measure()
    with style.context(["default", STYLE]):
        draw(*tables).savefig(output, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    print(*(each.round(4).tolist() for each in tables), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:2])
