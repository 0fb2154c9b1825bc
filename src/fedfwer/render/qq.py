"""The QQ plot: the p-values against what the null gives for these very cells.

Uniform p-values follow the diagonal, but ours need not. Cells make ties, gaps mix several null laws, and a bound is
larger than the p-value that it stands for. All three pull the points down, and could hide inflation. So true
hypotheses are simulated with the study's own cells and gaps, and go through the study's own calculation.
"""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.patterns import Patterns
from fedfwer.centre import one_round as rule
from fedfwer.centre.result import Result
from fedfwer.centre.two_rounds.bounds import Bounds
from fedfwer.render.drawing import GREY, ORANGE, plot
from fedfwer.render.excerpts import Excerpts
from fedfwer.render.result_plots import (
    Ranking,
    draw_ranked,
    evidence_axis,
    label_powers,
    legend_above,
    thinned_ranks,
)
from fedfwer.study.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.support.arrays import Bools, Floats

_MOST_DRAWS = 2**17
_MOST_CELLS = 2**21
_DRAWS_PER_HYPOTHESIS = 100
_FEWEST_BEYOND = 10
"""The curve stops where fewer draws than this lie beyond it."""


@dataclass(frozen=True, eq=False)
class NullCurve:
    """The `evidence`, as -log10 p, that each of these `shares` of `n_draws` true hypotheses reached."""

    shares: Floats
    evidence: Floats
    n_draws: int

    @classmethod
    def of(cls, result: Result, excerpts: Excerpts) -> "NullCurve | None":
        """None if there are gaps, and the reports that say where are no longer at hand."""
        if result.gaps is not None and not excerpts.cover(result):
            return None
        protocol, size, rng = result.protocol, result.protocol.family.n_listed, np.random.default_rng(0)
        n_draws = min(_DRAWS_PER_HYPOTHESIS * size, _MOST_DRAWS, _MOST_CELLS // protocol.n_sites)
        reports, gaps = [], Gaps(protocol.settings, n_draws)
        for site in protocol.sites:
            is_gap = np.resize(excerpts.gaps.get(site, False), n_draws)
            reports.append(_null_report(protocol, site, is_gap, rng))
            if is_gap.any():
                gaps.add(site, is_gap)
        evidence = np.sort(_logs(result, reports, gaps)) / -math.log(10)
        ranks = thinned_ranks(n_draws)
        ranks = ranks[ranks >= max(_FEWEST_BEYOND, n_draws / (size + 1))]
        return cls(ranks / n_draws, evidence[ranks - 1], n_draws)


def _null_report(protocol: Protocol, site: str, is_gap: Bools, rng: np.random.Generator) -> Report:
    """Whether it is one-sided or two-sided, a true hypothesis's p-value is uniform, and its sign a fair coin."""
    site_map, pvalues = protocol.released[site], np.where(is_gap, np.nan, 1 - rng.random(len(is_gap)))
    beside = {}
    if protocol.settings.sends_signs(site_map.is_full):
        beside["signs"] = rng.choice(np.array([-1, 1], np.int8), len(is_gap)) * ~is_gap
    if site_map.is_full:
        return Report("", site, None, pvalues, beside=beside)
    return Report("", site, site_map.n_cells, site_map.cells(pvalues), beside=beside)


def _logs(result: Result, reports: list[Report], gaps: Gaps) -> Floats:
    """The log p-values of these reports. They are bounds of the same kind as the result's, if it has any."""
    settings = result.protocol.settings
    if settings.follow_up:
        allowed, everything = Bounds(settings, reports, gaps), slice(None)
        return allowed.tails(allowed.sums("worst", everything), everything).logs
    tallies = rule.tallies_for(settings, len(reports[0].cells))
    for tally in tallies:
        for report in reports:
            tally.add(report.site, report.cells, report.signs)
    if result.pvalue_is_bound is None or not gaps.have_patterns:
        found = rule.decide(settings, tallies, gaps, result.n_hypotheses)
        return found.logs if found.rows is None else found.logs.take(found.rows, mode="clip")
    bounds = [Patterns(each.settings, gaps).log_bounds(each.sums()[0]) for each in tallies]
    tails = [
        rule.Tails(each.statistic(), np.exp(logs), logs) for each, logs in zip(tallies, bounds, strict=True)
    ]
    return rule.least_of(settings, tails)[0].logs


@plot
def qq_plot(figure: Figure, ranking: Ranking, null: NullCurve | None) -> None:
    axes = figure.subplots()
    expected = -np.log10(ranking.ranks / (ranking.ranks[-1] + 1))
    ceiling = expected[0] + 3  # Low enough that the strongest do not flatten the bulk.
    draw_ranked(axes, expected, ranking, ceiling)
    axes.plot([0, expected[0]], [0, expected[0]], ":", color=GREY, zorder=1.5, label="uniform")
    if null is not None:
        axes.plot(-np.log10(null.shares), null.evidence, color=ORANGE, label="null, simulated")
    evidence_axis(axes, ranking, expected[0], ceiling)
    label_powers(axes.xaxis)
    axes.set_xlabel("Uniform p-value at the same rank")
    legend_above(figure, 3)
