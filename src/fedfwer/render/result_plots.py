"""The plots of a result: evidence against the cutoff and along the genome, and the draw of a model-aware rule."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from fedfwer.centre.findings import Drawn
from fedfwer.centre.result import Result
from fedfwer.procedure.corrections import Ranked
from fedfwer.procedure.corrections.base import Cutoff
from fedfwer.procedure.rules import ModelAware
from fedfwer.render.drawing import BLUE, GREY, INK, ORANGE, plot
from fedfwer.study.family import Family
from fedfwer.support.arrays import Bools, Floats, Ints

_MOST_POINTS = 300
_MOST_LINEAR = 60
_RANK = "Rank, strongest first"
_SPOTS = (600, 160)
_DARK, _PALE = ("#3d4652", "#7d8692"), ("#a0a8b2", "#c9ced5")
"""Neighbouring chromosomes alternate between two greys."""
_LETTERS = {"X": 1001, "Y": 1002, "XY": 1003, "M": 1004, "MT": 1004}
_SPACE = 0.08
"""The share of the width that lies between chromosomes."""
_ROOM_FOR_A_LABEL = 0.028


@dataclass(frozen=True, eq=False)
class Ranking:
    """The evidence, as -log10 p, at the ranks that are drawn. `is_bound` marks the p-values that are upper bounds."""

    correction: Ranked
    cutoff: Cutoff
    n_rejected: int
    ranks: Ints
    evidence: Floats
    is_bound: Bools

    @classmethod
    def of(cls, result: Result) -> "Ranking":
        """Thin a large family, on both a log and a linear scale, keeping the ranks beside the cutoff."""
        procedure = result.protocol.procedure
        assert not isinstance(procedure, ModelAware)
        assert result.pvalue is not None
        assert result.neg_log10_pvalue is not None
        evidence = result.neg_log10_pvalue
        size, n_rejected = len(evidence), result.n_rejected
        ranks = np.unique(np.append(thinned_ranks(size), [n_rejected, n_rejected + 1]).clip(1, size))
        rows = np.argsort(-evidence)[ranks - 1]
        correction = cast("Ranked", procedure.correction)
        cutoff = Cutoff(procedure.alpha, "the significance")
        if not procedure.has_threshold:
            cutoff = correction.cutoff(result.pvalue, result.rejected, result.n_hypotheses, result.alpha)
        return cls(correction, cutoff, n_rejected, ranks, evidence[rows], bound_marks(result)[rows])

    @property
    def line(self) -> float:
        return -math.log10(max(self.cutoff.pvalue, math.ulp(0)))

    @property
    def ceiling(self) -> float:
        """Stronger evidence is drawn at this height, so that it does not flatten the cutoff."""
        return max(4 * self.line, 20.0)


def bound_marks(result: Result) -> Bools:
    marks = result.pvalue_is_bound
    return np.zeros(result.protocol.family.n_listed, np.bool_) if marks is None else marks


def thinned_ranks(size: int) -> Ints:
    if size <= _MOST_POINTS:
        return np.arange(1, size + 1)
    ranks = [np.geomspace(1, size, 2 * _MOST_POINTS // 3), np.linspace(1, size, _MOST_POINTS // 3)]
    return np.unique(np.concatenate(ranks).round().astype(np.int64))


@plot
def evidence_plot(figure: Figure, ranking: Ranking) -> None:
    axes = figure.subplots()
    draw_ranked(axes, ranking.ranks, ranking, ranking.ceiling)
    axes.axhline(ranking.line, linestyle="--", color=ORANGE, zorder=1.5, label="cutoff")
    _rank_axis(axes, int(ranking.ranks[-1]))
    evidence_axis(axes, ranking, ranking.line, ranking.ceiling)
    legend_above(figure)


def _kinds_of_point(rejected: Bools, is_bound: Bools, beyond: Bools) -> list[tuple[str, Bools, str]]:
    """Return the label, points and marker of each kind that occurs. A bound is never a circle."""
    kinds = [
        ("bound", ~rejected & ~beyond & is_bound, "x"),
        ("not rejected", ~rejected & ~beyond & ~is_bound, "o"),
        ("not rejected, off the scale", ~rejected & beyond, "^"),
        ("rejected", rejected & ~beyond & ~is_bound, "o"),
        ("rejected on a bound", rejected & ~beyond & is_bound, "x"),
        ("rejected, off the scale", rejected & beyond, "^"),
    ]
    return [(label, chosen, marker) for label, chosen, marker in kinds if chosen.any()]


def draw_ranked(axes: Axes, places: Ints | Floats, ranking: Ranking, ceiling: float) -> None:
    heights, size = np.minimum(ranking.evidence, ceiling), 6.5 if len(places) <= _MOST_LINEAR else 4
    rejected = ranking.ranks <= ranking.n_rejected
    for label, chosen, marker in _kinds_of_point(rejected, ranking.is_bound, ranking.evidence > ceiling):
        edge, face = (BLUE, BLUE) if rejected[chosen].all() else (GREY, "white")
        axes.plot(places[chosen], heights[chosen], marker, ms=size, mec=edge, mfc=face, label=label)


def evidence_axis(axes: Axes, ranking: Ranking, least_top: float, ceiling: float) -> None:
    top = max(min(ranking.evidence[0], ceiling), least_top, 1.0)
    axes.set_ylim(-0.04 * top, 1.08 * top)
    label_powers(axes.yaxis)
    axes.set_ylabel("1 / e-value" if ranking.correction.on_evalues else "Combined p-value")


def label_powers(axis: Axis) -> None:
    """Label an axis of -log10 p with the p-values."""
    axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda power, _: f"{10**-power:g}" if 0 <= power < 4 else f"1e-{power:.0f}")


def legend_above(figure: Figure, most_columns: int = 4) -> None:
    n_labels = len(figure.axes[0].get_legend_handles_labels()[1])
    n_columns = math.ceil(n_labels / math.ceil(n_labels / most_columns))
    figure.legend(
        loc="outside upper center", ncols=n_columns, handlelength=1.4, columnspacing=0.8, fontsize=9.5
    )


@plot
def draw_plot(figure: Figure, drawn: Drawn, rows: Ints) -> None:
    """Draw the statistic and the rejection probability of the hypotheses at `rows`."""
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
    """Draw the chance of each number of rejections, and mark the number that was drawn."""
    figure.set_figheight(2.6)
    axes = figure.subplots()
    counts = np.arange(len(chances))
    others = (counts != n_rejected) & (chances > 0)
    axes.bar([n_rejected], [chances[n_rejected]], 0.6, color=BLUE, label="this draw")
    if others.any():
        axes.bar(counts[others], chances[others], 0.6, color="white", edgecolor=GREY, label="other draws")
    shown = counts if len(counts) <= _MOST_LINEAR else counts[chances > 0]
    axes.set(xlabel="Number of rejections", ylabel="Chance", ylim=(0, 1.05))
    axes.set_xlim(shown[0] - 0.6, shown[-1] + 0.6)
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


@dataclass(frozen=True, eq=False)
class Genome:
    """The family's `rows` that have a position, with their `places` from 0 to 1, and the chromosomes' labels."""

    rows: Ints
    places: Floats
    starts: Floats
    labels: dict[float, str]

    @classmethod
    def of(cls, family: Family) -> "Genome | None":
        """Lay out the chromosomes by number, then X, Y and MT, and any others in the family's order, unlabelled."""
        import polars as pl

        if not {"chromosome", "position"} <= family.variants.keys():
            return None
        name, position = pl.col("name"), pl.col("position")
        variants = (
            pl.DataFrame({each: family.variants[each].text() for each in ("chromosome", "position")})
            .select(
                position.cast(float, strict=False),
                name=pl.col("chromosome").str.to_uppercase().str.strip_prefix("CHR"),
            )
            .with_row_index()
            .filter(position.is_between(0, 1e15), name != "")
        )
        if variants.is_empty():
            return None
        number = name.str.extract(r"^([0-9]{1,3})$").cast(int)
        length = pl.col("last") - pl.col("first") + 1
        width = (1 - _SPACE) * length / length.sum() + _SPACE / pl.len()
        chromosomes = (
            variants.group_by(name, maintain_order=True)
            .agg(first=position.min(), last=position.max())
            .with_columns(order=number.fill_null(name.replace_strict(_LETTERS, default=None)))
            .sort("order", nulls_last=True, maintain_order=True)
            .with_columns(start=width.cum_sum() - width, middle=width.cum_sum() - width / 2)
            .with_columns(scale=(1 - _SPACE) / length.sum())
        )
        from_middle = (position - (pl.col("first") + pl.col("last")) / 2) * pl.col("scale")
        joined = variants.join(chromosomes, on="name", maintain_order="left")
        placed = joined.select("index", place=pl.col("middle") + from_middle)
        labels: dict[float, str] = {}
        for middle, label in chromosomes.drop_nulls("order").select("middle", "name").rows():
            if middle - max(labels, default=-1) >= _ROOM_FOR_A_LABEL:
                labels[middle] = label
        starts = chromosomes["start"].to_numpy()
        return cls(placed["index"].to_numpy(), placed["place"].to_numpy(), starts, labels)


@plot
def manhattan_plot(figure: Figure, genome: Genome, result: Result, ranking: Ranking) -> None:
    """Draw the evidence along the genome.

    Points on one spot are drawn once, and as pixels, so neither the time nor the size grows with the family.
    """
    assert result.neg_log10_pvalue is not None
    figure.set_size_inches(8.6, 3.5)
    axes = figure.subplots()
    evidence = result.neg_log10_pvalue[genome.rows]
    heights, beyond = np.minimum(evidence, ranking.ceiling), evidence > ranking.ceiling
    rejected, is_bound = result.rejected[genome.rows], bound_marks(result)[genome.rows]
    is_odd = np.searchsorted(genome.starts, genome.places) % 2 == 1
    for label, chosen, marker in _kinds_of_point(rejected, is_bound, beyond):
        greys = _PALE if marker == "x" else _DARK
        colours = (BLUE, BLUE) if rejected[chosen].all() else greys
        axes.plot([], [], marker, ms=4, color=colours[0], label=label)
        for colour, among in zip(colours, (chosen & is_odd, chosen & ~is_odd), strict=True):
            rows = _one_for_each_spot(genome.places, heights, among)
            x, y = genome.places[rows], heights[rows]
            axes.plot(x, y, marker, ms=3, color=colour, aa=False, rasterized=True)
    axes.axhline(ranking.line, linestyle="--", color=ORANGE, zorder=1.5, label="cutoff")
    axes.set(xlim=(-0.01, 1.01), xlabel="Chromosome")
    axes.set_xticks(list(genome.labels), list(genome.labels.values()), fontsize=9)
    evidence_axis(axes, ranking, ranking.line, ranking.ceiling)
    legend_above(figure, 6)


def _one_for_each_spot(places: Floats, heights: Floats, among: Bools) -> Ints:
    rows = np.flatnonzero(among)
    columns = (places[rows] * _SPOTS[0]).astype(np.intp)
    levels = (heights[rows] / heights.max(initial=1.0) * _SPOTS[1]).astype(np.intp)
    spots = np.full((_SPOTS[0] + 1, _SPOTS[1] + 1), -1)
    spots[columns, levels] = rows
    return spots[spots >= 0]
