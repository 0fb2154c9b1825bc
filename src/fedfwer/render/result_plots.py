"""The plots of a result: evidence against the cutoff, and the draw of a model-aware rule."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from fedfwer.calibrated.corrections import ON_RECIPROCALS
from fedfwer.render.cutoff import Cutoff, cutoff_of
from fedfwer.render.drawing import BLUE, GREY, INK, ORANGE, plot
from fedfwer.study.decisions import Drawn
from fedfwer.study.result import Result
from fedfwer.support.arrays import Floats, Ints

_MOST_POINTS = 300
_MOST_LINEAR = 60
_RANK = "Rank, strongest first"


@dataclass(frozen=True, eq=False)
class Ranking:
    """The evidence, as -log10 p, at the ranks that are drawn."""

    correction: str
    cutoff: Cutoff
    n_rejected: int
    ranks: Ints
    evidence: Floats

    @classmethod
    def of(cls, result: Result) -> "Ranking":
        """Thin a large family, on both a log and a linear scale, keeping the ranks beside the cutoff."""
        correction = result.protocol.settings.correction
        assert correction is not None
        assert result.neg_log10_pvalue is not None
        evidence = np.sort(result.neg_log10_pvalue)[::-1]
        size, n_rejected = len(evidence), result.n_rejected
        ranks = np.arange(1, size + 1) if size <= _MOST_POINTS else _spread(size)
        ranks = np.unique(np.append(ranks, [n_rejected, n_rejected + 1]).clip(1, size))
        return cls(correction, cutoff_of(result), n_rejected, ranks, evidence[ranks - 1])

    @property
    def line(self) -> float:
        return -math.log10(max(self.cutoff.pvalue, math.ulp(0)))

    @property
    def ceiling(self) -> float:
        """Stronger evidence is drawn at this height, so that it does not flatten the cutoff."""
        return max(4 * self.line, 20.0)


def _spread(size: int) -> Ints:
    ranks = [np.geomspace(1, size, 2 * _MOST_POINTS // 3), np.linspace(1, size, _MOST_POINTS // 3)]
    return np.concatenate(ranks).round().astype(np.int64)


@plot
def evidence_plot(figure: Figure, ranking: Ranking) -> None:
    axes = figure.subplots()
    ranks, heights = ranking.ranks, np.minimum(ranking.evidence, ranking.ceiling)
    rejected, beyond = ranks <= ranking.n_rejected, ranking.evidence > ranking.ceiling
    size = 6.5 if len(ranks) <= _MOST_LINEAR else 4
    for label, chosen, marker, edge, face in [
        ("not rejected", ~rejected, "o", GREY, "white"),
        ("rejected", rejected & ~beyond, "o", BLUE, BLUE),
        ("rejected, off the scale", beyond, "^", BLUE, BLUE),
    ]:
        if chosen.any():
            axes.plot(ranks[chosen], heights[chosen], marker, ms=size, mec=edge, mfc=face, label=label)
    axes.axhline(ranking.line, linestyle="--", color=ORANGE, zorder=1.5, label="cutoff")
    _rank_axis(axes, int(ranks[-1]))
    top = max(heights.max(), ranking.line, 1.0)
    axes.set_ylim(-0.04 * top, 1.08 * top)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(
        lambda power, _: f"{10**-power:g}" if 0 <= power < 4 else f"1e-{power:.0f}"
    )
    axes.set_ylabel("1 / e-value" if ranking.correction in ON_RECIPROCALS else "Combined p-value")
    figure.legend(loc="outside upper center", ncols=4, handlelength=1.4, columnspacing=0.8, fontsize=9.5)


@plot
def draw_plot(figure: Figure, drawn: Drawn, rows: Ints) -> None:
    """The statistic and the rejection probability of the hypotheses at `rows`."""
    figure.set_figheight(4.4)
    above, below = figure.subplots(2, sharex=True)
    ranks, core, rejected = np.arange(1, len(rows) + 1), drawn.core[rows], drawn.rejected[rows]
    for label, chosen, marker, edge, face in [
        ("deterministic core", core, "s", INK, INK),
        ("rejected in this draw", rejected & ~core, "o", BLUE, BLUE),
        ("not rejected", ~rejected, "o", GREY, "white"),
    ]:
        if chosen.any():
            above.plot(ranks[chosen], drawn.statistic[rows][chosen], marker, mec=edge, mfc=face, label=label)
            below.plot(ranks[chosen], drawn.probabilities[rows][chosen], marker, mec=edge, mfc=face)
    below.vlines(ranks, 0, drawn.probabilities[rows], color=GREY, linewidth=1, zorder=1)
    above.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    above.margins(y=0.15)
    above.set_ylabel("Log likelihood\nratio")
    below.set(ylabel="Rejection\nprobability", ylim=(-0.08, 1.08), yticks=[0, 0.5, 1])
    _rank_axis(below, len(rows))
    figure.align_ylabels()
    figure.legend(loc="outside upper center", ncols=3, handlelength=1)


@plot
def counts_plot(figure: Figure, chances: Floats, n_rejected: int) -> None:
    """The chance of each number of rejections, with the number that was drawn."""
    figure.set_figheight(2.6)
    axes = figure.subplots()
    counts = np.arange(len(chances))
    others = (counts != n_rejected) & (chances > 0)
    axes.bar([n_rejected], [chances[n_rejected]], 0.6, color=BLUE, label="this draw")
    if others.any():
        axes.bar(counts[others], chances[others], 0.6, color="white", edgecolor=GREY, label="other draws")
    axes.set(xlabel="Number of rejections", ylabel="Chance", ylim=(0, 1.05), xlim=(-0.6, counts[-1] + 0.6))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper center", ncols=2)


def _rank_axis(axes: Axes, last: int) -> None:
    if last > _MOST_LINEAR:
        axes.set(xscale="log", xlim=(0.8, 1.25 * last), xlabel=f"{_RANK} (log scale)")
        powers = range(0, len(str(last)), 1 if last < 10**6 else 2)
        axes.set_xticks([10**power for power in powers], [f"{10**power:,}" for power in powers])
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.set(xlim=(0.4, last + 0.6), xlabel=_RANK)
        axes.set_xticks(range(1, last + 1) if last <= 16 else [1, *range(5, last + 1, 5)])
