"""The QQ plot: the p-values against what the null gives for these very cells.

Uniform p-values follow the diagonal, but ours need not. Cells make ties, gaps mix several null laws, and a bound is
larger than the p-value that it stands for. All three pull the points down, and could hide inflation. So true
hypotheses are simulated with the study's own cells, gaps and weights, and go through the study's own calculation.
Only a weighted test on full reports needs no simulation.

The null curve comes from a seeded simulation of up to 131,072 hypotheses, with the missing values of 256 of the
study's own. It stops where fewer than 10 draws lie beyond it. It assumes uniform p-values at the sites, so discrete
tests lie below it. It is left out if values are missing and the reports were not kept.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from matplotlib.figure import Figure

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.patterns import Patterns
from fedfwer.centre.one_round import Tails, decide, least_of
from fedfwer.centre.result import Result
from fedfwer.centre.tally import Tallies
from fedfwer.centre.two_rounds.weighted import bounds_of
from fedfwer.procedure.rules import Masked, OneRound, Procedure, TwoRounds
from fedfwer.render import result_plots as plots
from fedfwer.render.drawing import GREY, ORANGE, plot
from fedfwer.render.grid import Excerpts
from fedfwer.study.report import Content, InCells, InFull
from fedfwer.support.arrays import Bools, Floats

_MOST_DRAWS = 2**17
_MOST_CELLS = 2**21
_DRAWS_PER_HYPOTHESIS = 100
_FEWEST_BEYOND = 10
"""The curve stops where fewer draws than this lie beyond it."""


@dataclass(frozen=True, eq=False)
class NullCurve:
    """The `evidence`, as -log10 p, that each of these `shares` of `n_draws` true hypotheses reached.

    A curve that is known without simulation has no draws.
    """

    shares: Floats
    evidence: Floats
    n_draws: int

    @classmethod
    def of(cls, result: Result, excerpts: Excerpts) -> "NullCurve | None":
        """Return the curve, or None if it depends on gaps or weights, and the reports are no longer at hand."""
        is_weighted = result.protocol.procedure.encoding.weighted_by is not None
        if (is_weighted and result.second is None) or isinstance(result.protocol.procedure, Masked):
            return cls._uniform(result)
        if (result.gaps is not None or is_weighted) and not excerpts.cover(result):
            return None
        protocol, size, rng = result.protocol, result.protocol.family.n_listed, np.random.default_rng(0)
        n_draws = min(_DRAWS_PER_HYPOTHESIS * size, _MOST_DRAWS, _MOST_CELLS // protocol.n_sites)
        contents, gaps = {}, protocol.procedure.no_gaps(n_draws)
        for site in protocol.sites:
            is_gap = np.resize(excerpts.gaps.get(site, False), n_draws)
            content = _null_content(protocol.procedure, site, is_gap, rng)
            if is_weighted and isinstance(content, InCells):
                content = replace(content, classes=np.resize(excerpts.classes.get(site, 0), n_draws))
            contents[site] = content
            if is_gap.any():
                gaps.add(site, is_gap)
        evidence = np.sort(_logs(result, contents, gaps, n_draws)) / -math.log(10)
        ranks = plots.thinned_ranks(n_draws)
        ranks = ranks[ranks >= max(_FEWEST_BEYOND, n_draws / (size + 1))]
        return cls(ranks / n_draws, evidence[ranks - 1], n_draws)

    @classmethod
    def _uniform(cls, result: Result) -> "NullCurve":
        """Return the curve of uniform p-values, and of 1 for each hypothesis that no site reported."""
        size = result.family.n_listed
        shares = plots.thinned_ranks(size) / (size + 1)
        reported = np.count_nonzero(result.n_reporting) / size
        return cls(shares, np.log10(np.maximum(reported / shares, 1.0)), 0)


def _null_content(procedure: Procedure, site: str, is_gap: Bools, rng: np.random.Generator) -> Content:
    """Return a report on true hypotheses, whose p-values are uniform and whose signs are fair coins."""
    cells, signs = procedure.released[site], None
    pvalues = np.where(is_gap, np.nan, 1 - rng.random(len(is_gap)))
    if procedure.encoding.sends_signs(is_full=cells.is_full):
        signs = np.where(is_gap, 0, rng.choice(np.array([-1, 1], np.int8), len(is_gap)))
    return InFull(pvalues, signs) if cells.is_full else InCells(cells.cells(pvalues), cells.n_cells, signs)


def _logs(result: Result, contents: dict[str, Content], gaps: Gaps, n_draws: int) -> Floats:
    """Return the log p-values of these reports. They are bounds of the same kind as the result's, if it has any."""
    procedure = result.protocol.procedure
    if isinstance(procedure, TwoRounds):
        bounds, everything = bounds_of(procedure, cast("dict[str, InCells]", contents), gaps), slice(None)
        return bounds.tails(bounds.sums("worst", everything), everything).logs
    assert isinstance(procedure, OneRound)
    tallies = Tallies(procedure, n_draws)
    for site, content in contents.items():
        tallies.add(site, content)
    if result.pvalue_is_bound is None or not gaps.have_patterns:
        found = decide(procedure, tallies, gaps)
        return found.logs if found.rows is None else found.logs.take(found.rows, mode="clip")
    tails = []
    for tally in tallies:
        logs = Patterns(tally.sum.scored, gaps).log_bounds(tally.whole)
        tails.append(Tails(tally.statistic(), np.exp(logs), logs))
    return least_of(tails, [tally.sum.share for tally in tallies])[0].logs


@plot
def qq_plot(figure: Figure, ranking: plots.Ranking, null: NullCurve | None) -> None:
    axes = figure.subplots()
    expected = -np.log10(ranking.ranks / (ranking.ranks[-1] + 1))
    ceiling = expected[0] + 3  # Low enough that the strongest do not flatten the bulk.
    plots.draw_ranked(axes, expected, ranking, ceiling)
    axes.plot([0, expected[0]], [0, expected[0]], ":", color=GREY, zorder=1.5, label="uniform")
    if null is not None:
        label = "null, simulated" if null.n_draws else "null"
        axes.plot(-np.log10(null.shares), null.evidence, color=ORANGE, label=label)
    plots.evidence_axis(axes, ranking, expected[0], ceiling)
    plots.label_powers(axes.xaxis)
    axes.set_xlabel("Uniform p-value at the same rank")
    plots.legend_above(figure, 3)
