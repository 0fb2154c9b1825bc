"""The settings of a study whose report maps are known: the centre's cells, the scores, and the cutoff or policy.

Under the plug-in rule the cells' probabilities come from pilot counts. If the sites' estimates are within a total
variation of epsilon in all, except with probability zeta, then a policy solved at alpha - (K - 1) epsilon - zeta has
a family-wise error rate of at most alpha. See "Plug-in model-aware aggregation" in Dubey and Huo (2026).
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from msgspec.structs import replace

from fedfwer.calibrated import scores
from fedfwer.calibrated.laws import CellLaw, FormulaLaw
from fedfwer.calibrated.sums import MAX_ATOMS
from fedfwer.design.study import Study
from fedfwer.design.union import with_parts
from fedfwer.forecast.rates import rates_under
from fedfwer.procedure.compile import compile, sums_of
from fedfwer.procedure.rules import ModelAware, Procedure
from fedfwer.procedure.statistics.base import SiteKind
from fedfwer.procedure.statistics.custom import Custom
from fedfwer.procedure.statistics.evalues import Calibrator
from fedfwer.study.options.alternatives import (
    Alternative,
    Cells,
    Continuous,
    default_alternatives,
    normal_cdf,
)
from fedfwer.study.options.maps import FULL, Designed, ReportMap
from fedfwer.study.options.sites import by_site
from fedfwer.study.rates import Rate
from fedfwer.study.settings import Masks, PlugIn, Settings, SiteMap
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_number, parse_whole, show


def alternatives_of(study: Study) -> list[Alternative]:
    """Return each site's alternative: as given, as estimated from a pilot, or the default."""
    if study.pilot is not None:
        return _estimated_alternatives(study)
    sizes = study.sample_sizes or [1.0] * len(study.sites)
    return study.alternatives or default_alternatives(study.level, sizes)


def tested_alternatives(study: Study) -> list[Alternative]:
    """Return the laws of the p-values that the effect's own side tests, for which the cells and scores are made."""
    return [study.encoding.law_for(each, study.encoding.sides[0]) for each in alternatives_of(study)]


def procedure_for(study: Study, released: Sequence[ReportMap]) -> Procedure:
    return compile(settings_for(study, released), study.n_hypotheses, study.numbers)


def power_of(study: Study, released: Sequence[ReportMap]) -> Rate:
    """Return the study's power with these maps, under its own alternative and prior."""
    procedure = procedure_for(study, released)
    if isinstance(procedure, ModelAware):
        return Rate(procedure.policy.power)
    return rates_under(procedure, alternatives_of(study), study.prior).mean


def settings_for(study: Study, released: Sequence[ReportMap]) -> Settings:
    """Return the settings for these maps, without warnings. A policy's `power_upper` is 1 unless it was proved."""
    is_given = study.alternatives is not None or study.pilot is not None
    shapes_cells = isinstance(study.report, Designed) or (is_given and not isinstance(study.report, list))
    uses_alternative = (shapes_cells or study.statistic.reads_alternative) and not study.follow_up
    settings = Settings(
        alpha=study.fwer,
        significance=study.alpha if study.has_threshold else None,
        measure=study.measure,
        graph=study.graph,
        sites=study.sites,
        report=study.report_label,
        rule=study.rule,
        unit=1.0,
        maps=(),
        **study.statistic.stored,
        correction=study.correction.name if study.correction else None,
        missing=study.missing,
        missing_assumed=study.missing_assumed,
        direction=study.encoding.direction,
        discrete=study.encoding.is_discrete,
        sample_sizes=study.sample_sizes,
        genomic_control=study.genomic_control,
        replicability=study.replicability,
        seed=study.seed,
        deterministic_core=study.deterministic_core,
        alternative_assumed=uses_alternative and not is_given,
        masks=Masks() if study.is_masked and all(each.is_full for each in released) else None,
    )
    if study.signal == "any":
        return with_parts(settings, study, released, alternatives_of(study))
    scored = [FULL] * len(released) if study.follow_up else released
    unit, maps = _site_maps(study, scored, tested_alternatives(study) if uses_alternative else None)
    settings = replace(settings, unit=unit, maps=maps)
    (total,) = sums_of(settings, study.n_hypotheses)
    if study.correction is None:
        from fedfwer.optimal.build import build_policy

        level, plug_in = (study.alpha, None) if study.pilot is None else _deflated_level(study, released)
        core = study.deterministic_core
        policy = build_policy(total.tables, unit, study.prior, level, deterministic_core=core)
        return replace(settings, policy=policy, plug_in=plug_in)
    if isinstance(total.law, CellLaw):
        return replace(settings, cutoff=total.null.cutoff(study.exact_level))
    if isinstance(total.law, FormulaLaw) and not study.correction.on_evalues:
        settings = replace(settings, real_cutoff=round(total.law.statistic_at(study.level) + 1e-9, 9))
    if study.follow_up and not released[0].is_full:
        first = _with_first_round(settings, study.follow_up, released)
        return replace(first, requests=study.requests, withhold_signs=study.encoding.withholds_signs)
    return settings


def _with_first_round(full: Settings, follow_up: int, released: Sequence[ReportMap]) -> Settings:
    """Return the settings of the full data, with the cells that the sites send first."""
    sites: dict[tuple[ReportMap, float | None], list[str]] = {}
    for site, cells, each in zip(full.sites, released, full.maps_by_site(), strict=True):
        sites.setdefault((cells, each.weight), []).append(site)
    maps = [SiteMap(tuple(names), c.kind, c.edges, weight=weight) for (c, weight), names in sites.items()]
    return replace(full, maps=tuple(maps), follow_up=follow_up)


@cache
def _centre_cells() -> ReportMap:
    """Return the cells into which the centre sorts a full report that no formula scores."""
    return ReportMap("edges", tuple(float(f"{p:.9g}") for p in normal_cdf(np.linspace(-10, 4.5, 2047))))


def kinds_of(
    study: Study, released: Sequence[ReportMap], alternatives: Sequence[Alternative] | None
) -> list[SiteKind]:
    """Return each site's kind."""
    nothing = [None for _ in released]
    own_scores = study.statistic.by_site(study.sites) if isinstance(study.statistic, Custom) else nothing
    return list(map(SiteKind, released, alternatives or nothing, study.weights, own_scores))


def _site_maps(
    study: Study, released: Sequence[ReportMap], alternatives: Sequence[Alternative] | None
) -> tuple[float, tuple[SiteMap, ...]]:
    """Return the unit of the scores, and one stored map for each set of equal sites."""
    sites: dict[SiteKind, list[str]] = {}
    for site, kind in zip(study.sites, kinds_of(study, released, alternatives), strict=True):
        if kind.released.is_full and kind.alternative and not isinstance(kind.alternative, Continuous):
            raise FedfwerError(f"--alternative gives cell probabilities for {site}, whose report is full.")
        sites.setdefault(kind, []).append(site)
    weights = {k: study.statistic.weight_of(k, study.norm) if k.released.is_full else None for k in sites}
    cells = {k: _centre_cells() if k.released.is_full else k.released for k in sites if weights[k] is None}
    unit, whole = 1.0, {}
    if cells:
        maps = list(cells.values())
        found = study.statistic.cell_scores(list(cells), maps, study.norm)
        most_slots, most_atoms = _budget(study, list(sites), mixed=len(cells) < len(sites))
        repeats = [len(sites[kind]) for kind in cells]
        unit, scored = scores.to_integers(
            maps, found, repeats, lattice=study.lattice, most_slots=most_slots, most_atoms=most_atoms
        )
        whole = {kind: each.scores for kind, each in zip(cells, scored, strict=True)}
    stored = []
    for kind, names in sites.items():
        edges, alternative = cells[kind].edges if kind in cells else (), kind.alternative
        each = SiteMap(tuple(names), kind.released.kind, edges, whole.get(kind, ()), weight=weights[kind])
        if alternative is not None:
            probabilities = tuple(alternative.probabilities(edges).tolist()) if study.model_aware else ()
            each = replace(each, alternative=alternative.label, probabilities=probabilities)
        stored.append(each)
    return unit, tuple(stored)


def _budget(study: Study, kinds: Sequence[SiteKind], *, mixed: bool) -> tuple[int | None, int]:
    """Return the most slots and atoms: fewer where the null distribution is used many times over."""
    if isinstance(study.statistic, Calibrator):
        return None, MAX_ATOMS  # E-values need no null distribution, and rounding up would inflate them.
    if mixed:
        return (4096, 4096) if study.n_hypotheses <= 2000 or len(study.sites) > 8 else (512, 512)
    leaves_gaps_out, has_full = study.missing == "available", any(kind.released.is_full for kind in kinds)
    expects_many_patterns = study.encoding.is_two_sided or study.sample_sizes
    if leaves_gaps_out and expects_many_patterns and not has_full:
        # Every pattern of gaps has a law of its own. 128 slots for each site lose under 0.001 of power.
        if len(kinds) <= 3 and len(study.sites) <= 30:
            return 2**16, MAX_ATOMS // 4
        return max(2**12, 128 * len(study.sites)), 2**12
    if leaves_gaps_out and len(kinds) > 1:
        return 2**14, MAX_ATOMS
    if has_full:
        return 2**16, MAX_ATOMS
    return 2**18 if leaves_gaps_out or study.model_aware else 2**20, MAX_ATOMS


def _pilot_counts(study: Study) -> list[list[int]]:
    """Return each site's checked counts."""
    assert study.pilot is not None and isinstance(study.report, list)  # noqa: PT018
    found = []
    given = by_site(study.pilot.counts, study.sites, "the pilot's counts")
    for site, cells, counts in zip(study.sites, study.report, given, strict=True):
        place = f"the pilot's counts for {site}"
        whole = [parse_whole(count, place) for count in np.atleast_1d(counts).tolist()]
        if len(whole) != cells.n_cells or min(whole) < 0 or not sum(whole):
            raise FedfwerError(
                f"{place} are {whole}, but must be {cells.n_cells} counts, one for each cell, that are at "
                "least 0 and not all 0; `count_cells` makes them."
            )
        found.append(whole)
    return found


def _estimated_alternatives(study: Study) -> list[Alternative]:
    """Return the share in each cell. Where only scores need it, half a count keeps an empty cell's finite."""
    shares = (np.array(counts) + (0.0 if study.model_aware else 0.5) for counts in _pilot_counts(study))
    return [Cells(tuple((each / each.sum()).tolist())) for each in shares]


def _pilot_error(
    n_cells: Sequence[int], sizes: Sequence[int], zeta: float, *, cells_from_pilot: bool
) -> float:
    """Return a bound on the sum of the sites' total variations, which fails with probability at most zeta."""
    log = math.log(2 * len(sizes) / zeta)
    total = 0.0
    for m, n in zip(n_cells, sizes, strict=True):
        dkw = math.sqrt(log / (2 * n)) * (1 if m == 2 else m)
        total += dkw if cells_from_pilot else min(dkw, math.sqrt((m * math.log(2) + log) / (2 * n)))
    return total * (1 + 1e-12)


def _deflated_level(study: Study, maps: Sequence[ReportMap]) -> tuple[float, PlugIn]:
    """Return the level to solve at, and the record of how it was found."""
    pilot, alpha, others = study.pilot, study.alpha, study.n_hypotheses - 1
    assert pilot is not None
    sizes, n_cells = [sum(counts) for counts in _pilot_counts(study)], [each.n_cells for each in maps]
    from_pilot = bool(pilot.cells_from_pilot)
    if not others:
        return alpha, PlugIn(tuple(sizes), from_pilot, 0.0, 0.0)
    zetas = [float(f"{zeta:.2g}") for zeta in np.geomspace(1e-6 * alpha, alpha / 2, 120)]
    if pilot.failure_probability is not None:
        zetas = [parse_number(pilot.failure_probability, "failure_probability")]
        if not 0 < zetas[0] < alpha:
            raise FedfwerError(f"failure_probability is {show(zetas[0])}, but must lie between 0 and alpha.")
    error = partial(_pilot_error, n_cells, cells_from_pilot=from_pilot)
    zeta = min(zetas, key=lambda zeta: others * error(sizes, zeta) + zeta)
    epsilon = error(sizes, zeta)
    level = (alpha - others * epsilon - zeta) * (1 - 1e-12)
    if level > 1e-6 * alpha:
        return level, PlugIn(tuple(sizes), from_pilot, zeta, epsilon)

    def needed(spend: float) -> int:
        """Return the pilot size at each site whose error costs no more than `spend`."""
        roots = (others * error([1] * len(sizes), each) / (spend - each) for each in zetas if each < spend)
        return math.ceil(min((root**2 for root in roots), default=0) * (1 + 1e-5))

    half = f", and {needed(alpha / 2):,} to keep half of alpha" if needed(alpha / 2) else ""
    raise FedfwerError(
        f"the pilot is too small: its error costs {others * epsilon + zeta:.3g}, which leaves nothing of alpha = "
        f"{show(alpha)}. Each site needs {needed(alpha):,} pilot p-values to leave any level{half}; the smallest "
        f"has {min(sizes):,}. The null-calibrated rule with --statistic likelihood-ratio can use any pilot."
    )
