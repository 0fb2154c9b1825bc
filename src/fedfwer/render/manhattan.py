"""The Manhattan plot: evidence along the genome.

Points that fall on one spot are drawn once, and as pixels, so neither the time nor the size grows with the family.
"""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from fedfwer.centre.result import Result
from fedfwer.render.drawing import BLUE, ORANGE, plot
from fedfwer.render.result_plots import Ranking, bound_marks, evidence_axis, kinds_of_point, legend_above
from fedfwer.study.family import Family
from fedfwer.support.arrays import Bools, Floats, Ints

_SPOTS = (600, 160)
_DARK, _PALE = ("#3d4652", "#7d8692"), ("#a0a8b2", "#c9ced5")
"""Neighbouring chromosomes alternate between two greys."""
_LETTERS = {"X": 1001, "Y": 1002, "XY": 1003, "M": 1004, "MT": 1004}
_SPACE = 0.08
"""The share of the width that lies between chromosomes."""
_ROOM_FOR_A_LABEL = 0.028


@dataclass(frozen=True, eq=False)
class Genome:
    """The family's `rows` that have a position, with their `places` from 0 to 1, and the chromosomes' labels."""

    rows: Ints
    places: Floats
    starts: Floats
    labels: dict[float, str]

    @classmethod
    def of(cls, family: Family) -> "Genome | None":
        """Chromosomes go by number, then X, Y and MT. Any others follow in the family's order, without labels."""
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
        placed = variants.join(chromosomes, on="name", maintain_order="left").select(
            "index", place=pl.col("middle") + from_middle
        )
        labels: dict[float, str] = {}
        for middle, label in chromosomes.drop_nulls("order").select("middle", "name").rows():
            if middle - max(labels, default=-1) >= _ROOM_FOR_A_LABEL:
                labels[middle] = label
        return cls(
            placed["index"].to_numpy(), placed["place"].to_numpy(), chromosomes["start"].to_numpy(), labels
        )


@plot
def manhattan_plot(figure: Figure, genome: Genome, result: Result, ranking: Ranking) -> None:
    assert result.neg_log10_pvalue is not None
    figure.set_size_inches(8.6, 3.5)
    axes = figure.subplots()
    evidence = result.neg_log10_pvalue[genome.rows]
    heights, beyond = np.minimum(evidence, ranking.ceiling), evidence > ranking.ceiling
    rejected, is_bound = result.rejected[genome.rows], bound_marks(result)[genome.rows]
    is_odd = np.searchsorted(genome.starts, genome.places) % 2 == 1
    for label, chosen, marker, is_rejected in kinds_of_point(rejected, is_bound, beyond):
        colours = (BLUE, BLUE) if is_rejected else _PALE if marker == "x" else _DARK
        axes.plot([], [], marker, ms=4, color=colours[0], label=label)
        for colour, among in zip(colours, (chosen & is_odd, chosen & ~is_odd), strict=True):
            rows = _one_for_each_spot(genome.places, heights, among)
            axes.plot(
                genome.places[rows], heights[rows], marker, ms=3, color=colour, aa=False, rasterized=True
            )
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
