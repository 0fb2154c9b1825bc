"""Each site's cells: as given, at unanimity thresholds, or designed to give the study the most power.

Power is not smooth in the edges and has many local maxima, so the search starts from structure (`problem`) and
then climbs (`calibrated`, `model_aware`). It draws nothing and counts work, not time, so it is deterministic.
Its own figures only rank candidates: the winner is chosen by the power of the rule that would really be run,
with uniform cells among the candidates.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import product
from typing import cast

import numpy as np

from fedfwer.design.cells.calibrated import mirrored_search, power_at, search
from fedfwer.design.cells.problem import Problem
from fedfwer.design.settings import alternatives_of, kinds_of, power_of, procedure_for, tested_alternatives
from fedfwer.design.study import Study
from fedfwer.design.union import union_cells
from fedfwer.forecast.lattice import AddUp, law_in_quarters, law_of_sum
from fedfwer.forecast.margins import margins_of
from fedfwer.forecast.rates import at_level
from fedfwer.forecast.shortlist import chance_shortlisted
from fedfwer.procedure.corrections import CORRECTIONS
from fedfwer.procedure.corrections.confirmatory import Confirmatory
from fedfwer.procedure.rules import OneRound
from fedfwer.procedure.statistics.base import SiteKind
from fedfwer.procedure.statistics.evalues import Calibrator, PowerCalibrator, ThresholdCalibrator
from fedfwer.study.options.alternatives import Continuous, normal_cdf, normal_quantile
from fedfwer.study.options.maps import FULL, Designed, ReportMap
from fedfwer.support.arrays import Floats
from fedfwer.support.numbers import exact, float_below
from fedfwer.support.progress import stage
from fedfwer.support.threads import one_thread

_CLEAR_LEAD = 0.01
_OUTERMOST = np.arange(1.0, 6.6, 0.25).tolist()
_INNERMOST = (-1.5, -0.75, 0.0, 0.5, 1.0)
_BENDS = (0.7, 0.85, 1.0, 1.2, 1.5)
_NEARLY_ALL = 1 - 1e-9
_LOG_RANGE = (-60.0, -1e-9)
_UNANIMITY_MARGIN = 1e-13

_Spread = tuple[float, float, float]
"""The z of the outermost edge and of the innermost, and the bend of the steps between them."""


def report_maps(study: Study) -> list[ReportMap]:
    """Return the map that each site will apply."""
    if isinstance(study.report, list):
        return study.report
    if isinstance(study.correction, Confirmatory) and study.share is None and not study.follow_up:
        return _for_own_levels(study, study.correction)
    if isinstance(study.report, Designed):
        return _designed_maps(study, study.report.n_cells)
    alternatives = cast("list[Continuous] | None", study.alternatives)
    return _unanimity_maps(study.exact_level, len(study.sites), alternatives)


def _for_own_levels(study: Study, correction: Confirmatory) -> list[ReportMap]:
    """Return maps for hypotheses that are first tested at different levels, though all share the same cells.

    Cells spend nearly all of the one level that they are designed for. So a few of the levels are tried, and the cells
    that have the most power on average over all of them are kept.
    """
    shares, truth = correction.first_shares(), alternatives_of(study)
    shares = shares[shares > 0]
    tried = np.unique(np.quantile(shares, [0.0, 0.25, 0.5, 0.75, 1.0], method="lower")).tolist()
    stated = replace(study, alternatives=truth) if isinstance(study.report, Designed) else study
    candidates = [report_maps(replace(stated, share=exact(share))) for share in tried]

    def mean_power(maps: list[ReportMap]) -> float:
        chance = margins_of(cast("OneRound", procedure_for(study, maps)), truth).alternative
        return float(chance(study.alpha * shares[:: 1 + len(shares) // 1000]).mean())

    return candidates[0] if len(candidates) == 1 else max(candidates, key=mean_power)


@one_thread()
def _designed_maps(study: Study, n_cells: int) -> list[ReportMap]:
    """Return a map of `n_cells` cells for each site."""
    alternatives = cast("list[Continuous]", tested_alternatives(study))
    n_sites = len(study.sites)
    if study.signal == "any":
        return [union_cells(study, n_cells)] * n_sites
    if study.follow_up:
        full = cast("OneRound", procedure_for(study, [FULL] * n_sites))
        return [_first_round_cells(replace(full, encoding=study.encoding), n_cells)] * n_sites
    is_one_test = n_sites == 1 and (study.n_hypotheses == 1 or not study.model_aware)
    is_threshold = isinstance(study.statistic, ThresholdCalibrator)
    if is_threshold or (is_one_test and not isinstance(study.statistic, Calibrator)):
        firsts = _unanimity_maps(study.exact_level, n_sites, alternatives)
        return [_ladder(each.edges[0], study, n_cells) for each in firsts]
    problem = _problem(study, kinds_of(study, [FULL] * n_sites, alternatives), n_cells)
    if study.encoding.is_mirrored:
        return mirrored_search(problem)
    uniform = [ReportMap.uniform(n_cells)] * n_sites
    if study.model_aware:
        from fedfwer.design.cells import model_aware

        found = model_aware.search(problem, study.prior, study.alpha, vary=study.vary_cells)
    else:
        found = search(problem, vary=study.vary_cells)
        even = np.tile(normal_quantile(np.array(uniform[0].edges)), (len(problem.repeats), 1))
        if not problem.is_small and power_at(*found[0]) > power_at(problem, even) + _CLEAR_LEAD:
            return problem.maps_by_site(found[0][1])
    candidates = dict.fromkeys([*(tuple(each.maps_by_site(z)) for each, z in found), tuple(uniform)])
    return list(max(candidates, key=lambda maps: _true_power(study, maps)))


def _ladder(first: float, study: Study, n_cells: int) -> ReportMap:
    """Return cells whose edges rise geometrically from the one that matters, for a correction's later steps."""
    top = study.alpha if 2 * first <= study.alpha and len(study.sites) == 1 else (1 + first) / 2
    if study.encoding.is_mirrored:  # Mirrored edges have 15 places, and the first must not be rounded up.
        outermost = math.floor(float(f"{first * (1 - 1e-9):.10g}") * 1e15) / 1e15
        return ReportMap.mirrored(np.geomspace(np.clip(outermost, 1e-15, 0.4), 0.5, n_cells // 2)[:-1])
    later = np.geomspace(first, top, n_cells - 1)[1:]
    return ReportMap.at([first, *(float(f"{edge:.12g}") for edge in later)])


def _problem(study: Study, kinds: Sequence[SiteKind], n_cells: int) -> Problem:
    distinct = list(dict.fromkeys(kinds))
    classes = tuple(distinct.index(kind) for kind in kinds)

    def score(problem: Problem, z: Floats) -> Floats:
        members = [kinds[problem.classes.index(number)] for number in range(len(z))]
        scores = study.statistic.cell_scores(members, problem.maps(z), study.norm)
        return np.array([each.real for each in scores])

    bar = None
    if isinstance(study.statistic, PowerCalibrator):
        exponent = study.statistic.exponent
        bar = float(-np.log(study.level) - len(kinds) * np.log1p(-exponent)) / exponent
    alternatives = tuple(cast("Continuous", kind.alternative) for kind in distinct)
    own_score = None if study.statistic.reads_alternative else score
    return Problem(alternatives, classes, n_cells, study.level, own_score, bar)


def _true_power(study: Study, maps: Sequence[ReportMap]) -> float:
    """Return the power of the policy on these maps, or else that of Bonferroni's correction."""
    if isinstance(study.correction, Confirmatory):
        margins = margins_of(cast("OneRound", procedure_for(study, maps)), alternatives_of(study))
        return at_level(margins.alternative, study.exact_level * len(study.encoding.sides))
    if study.correction is not None:
        name = "e-bonferroni" if study.correction.on_evalues else "bonferroni"
        study = replace(study, correction=CORRECTIONS[name])
    return power_of(study, maps).value


def _first_round_cells(full: OneRound, n_cells: int) -> ReportMap:
    """Return the first round's cells that shortlist the fewest true hypotheses, given the study on the full data.

    A hypothesis is shortlisted when the best ends of its cells could reject. Narrow cells keep those ends near the
    truth, but the outermost cell has none, so its edge must lie far out. So the edges are spread from the middle to a z
    of 3 to 6, much further than those for one round. The search tries a grid of such spreads, shared by all sites.
    """
    is_mirrored, is_unsigned = full.encoding.has_mirrored_cells, full.encoding.withholds_signs
    only_step = 0.0 if is_mirrored else 1.0

    def cells(outermost: float, innermost: float, bend: float) -> ReportMap:
        if is_unsigned:
            sizes = outermost * np.linspace(1, 0, n_cells)[:-1] ** bend
            return ReportMap.at(float(f"{each:.10g}") for each in 2 * normal_cdf(-sizes))
        n_edges = n_cells // 2 if is_mirrored else n_cells - 1
        steps = np.linspace(0, 1, n_edges) ** bend if n_edges > 1 else np.array([only_step])
        edges = normal_cdf(-innermost - (outermost - innermost) * steps[::-1])
        if is_mirrored:
            return ReportMap.mirrored(edges)
        return ReportMap.at(float(f"{each:.10g}") for each in edges)

    @cache
    def chance(spread: _Spread, add_up: AddUp) -> float:
        return chance_shortlisted(full, [cells(*spread)] * len(full.sites), add_up=add_up)

    def shortest(spreads: Sequence[_Spread], add_up: AddUp = law_in_quarters) -> _Spread:
        with stage("Designing cells", len(spreads)) as advance:
            for each in spreads:
                chance(each, add_up)
                advance(1)
        best = min(spreads, key=lambda each: chance(each, add_up))
        # Where one side lists nearly everything, round-off picks the winner, so its order of sums is fixed.
        is_tied = len(full.encoding.sides) == 1 and chance(best, add_up) > _NEARLY_ALL
        return shortest(spreads, law_of_sum) if is_tied and add_up is not law_of_sum else best

    best = (4.0, 0.0, 1.0)
    for _ in range(2):
        best = shortest([(each, *best[1:]) for each in _OUTERMOST if each > best[1]])
        inner = [0.0] if is_mirrored or is_unsigned else [each for each in _INNERMOST if each < best[0]]
        best = shortest([(best[0], *each) for each in product(inner, _BENDS)])
    return cells(*best)


def _unanimity_maps(
    level: Fraction, n_sites: int, alternatives: Sequence[Continuous] | None
) -> list[ReportMap]:
    """Return a threshold for each site, such that their product is the level and their elasticities are equal.

    See "Optimal unanimity thresholds" in Dubey and Huo (2026). The thresholds are rounded so that their product,
    as decimals, is at most the level: a product one bit above it would never reject.
    """
    if n_sites == 1:
        return [ReportMap.at([float_below(level)])]
    total = math.log(level)
    logs = [total / n_sites] * n_sites
    if alternatives is not None and len(set(alternatives)) > 1:
        found = _equal_elasticities(alternatives, total)
        logs = max(logs, found, key=lambda each: _log_power(alternatives, each))
    return [ReportMap.at([math.exp(log) * (1 - _UNANIMITY_MARGIN)]) for log in logs]


def _log_power(alternatives: Sequence[Continuous], logs: Sequence[float]) -> float:
    chances = (float(each.cdf(np.exp([log]))[0]) for each, log in zip(alternatives, logs, strict=True))
    return sum(math.log(max(chance, 1e-300)) for chance in chances)


def _equal_elasticities(alternatives: Sequence[Continuous], total: float) -> list[float]:
    """Return log thresholds that add up to `total`, by nested bisection on a shrinking grid of elasticities."""
    low, high = 0.0, 1.0
    for _ in range(8):
        elasticities = np.linspace(low, high, 33)
        logs = {each: _log_thresholds(each, elasticities) for each in dict.fromkeys(alternatives)}
        sums = np.sum([logs[each] for each in alternatives], axis=0)
        row = int(np.clip(np.count_nonzero(sums > total), 1, 32))
        low, high = elasticities[row - 1], elasticities[row]
    # Where an elasticity is flat, the sum jumps; the thresholds on the way between are all equally good.
    share = float(np.clip((sums[row - 1] - total) / max(sums[row - 1] - sums[row], 1e-300), 0, 1))
    found = [float((1 - share) * logs[each][row - 1] + share * logs[each][row]) for each in alternatives]
    return [log * total / math.fsum(found) for log in found]


def _log_thresholds(alternative: Continuous, elasticities: Floats) -> Floats:
    """Return the log t at which t g(t) / G(t) falls to each elasticity."""
    low, high = (np.full(len(elasticities), end) for end in _LOG_RANGE)
    for _ in range(56):
        middle = (low + high) / 2
        t = np.exp(middle)
        above = np.exp(middle + alternative.log_density(t)) > elasticities * alternative.cdf(t)
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return low
