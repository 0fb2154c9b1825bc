"""From stored settings to a typed procedure. This is the one place where the rules learn what a field means.

A person or another program may have written the settings, so fields that fit none of the types are refused.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from fedfwer.calibrated.null import ScoreTable
from fedfwer.procedure.corrections import Correction, correction_for
from fedfwer.procedure.encodings import encoding_for
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.rules import (
    Group,
    Masked,
    ModelAware,
    OneRound,
    PatternWork,
    Procedure,
    Sum,
    TwoRounds,
    Weighted,
)
from fedfwer.procedure.statistics import STATISTICS
from fedfwer.procedure.statistics.base import Formula, Statistic
from fedfwer.procedure.statistics.custom import Custom
from fedfwer.procedure.statistics.evalues import calibrator_named
from fedfwer.procedure.statistics.likelihood_ratio import ModelRatio
from fedfwer.procedure.terms import terms_for
from fedfwer.study.options.maps import FULL, ReportMap
from fedfwer.study.options.weights import weights_of
from fedfwer.study.settings import Masks, Settings, SiteMap
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError, InvalidMapError, fault_of, require
from fedfwer.support.limits import FEWEST_MASKED
from fedfwer.support.numbers import exact

EACH_PATTERN_ALONE = PatternWork(most_exact=20_000, convolves_each=True)
SHARED_HALVES = PatternWork(most_exact=2_000, convolves_each=False)


def compile(settings: Settings, n_hypotheses: int, numbers: Mapping[str, Floats] | None = None) -> Procedure:
    """Return the procedure that these settings stand for, in a family of this size with any such `numbers`.

    Those are its weights and margins. A check of the settings alone does without them.
    """
    numbers = numbers or {}
    mapped = sorted(site for each in settings.maps for site in each.sites)
    is_partition = mapped == sorted(settings.sites) and all(each.sites for each in settings.maps)
    require(is_partition, "each site must be in exactly one of the maps")
    encoding = _encoding(settings)
    if settings.follow_up is not None:
        has_formula = _statistic(settings).has_second_round and settings.real_cutoff is not None
        require(
            has_formula and settings.follow_up >= 1,
            "follow_up needs a length, and a statistic with a formula",
        )
    else:
        is_plain = settings.requests == 1 and not (settings.always or settings.withhold_signs)
        require(is_plain, "requests, always and withhold_signs need follow_up")
    released: dict[str, ReportMap] = {}
    for stored in settings.maps:
        cells = FULL if stored.report == "full" else _cells(stored)
        if encoding.has_mirrored_cells and not cells.is_mirrored:
            raise InvalidMapError(f"the map of {stored.sites[0]}: the edges are not mirrored about 0.5")
        released |= dict.fromkeys(stored.sites, cells)
    shared: dict[str, Any] = {
        "alpha": settings.significance or settings.alpha,
        "has_threshold": settings.significance is not None,
        "n_hypotheses": n_hypotheses,
        "encoding": encoding,
        "released": {site: released[site] for site in settings.sites},
        "sums": sums_of(settings, n_hypotheses),
        "leaves_gaps_out": settings.missing == "available",
        "checks_filters": settings.missing_assumed,
        "genomic_control": settings.genomic_control,
        "replicability": settings.replicability,
        "sample_sizes": dict(zip(settings.sites, settings.sample_sizes, strict=False)),
        "measure": settings.measure,
        "margins": _margins(settings, numbers.get("margin")),
    }
    if settings.rule == "model-aware":
        require(not numbers and settings.graph is None, "a policy treats the hypotheses alike")
        return _model_aware(settings, shared)
    return _null_calibrated(settings, shared, _correction(settings, n_hypotheses, numbers.get("weight")))


def _margins(settings: Settings, stated: Floats | None) -> Floats | None:
    """Return each hypothesis's null value on the scale of the effects."""
    if stated is None:
        return None
    is_one_sided = weights_of(settings.statistic) == "errors" and settings.direction in ("greater", "less")
    require(
        is_one_sided and not settings.genomic_control,
        "margins need inverse variance in one direction, uncontrolled",
    )
    with np.errstate(all="ignore"):
        return np.log(stated) if settings.measure else stated


def _encoding(settings: Settings) -> Encoding:
    weighted_by = weights_of(settings.statistic)
    if weighted_by:
        require(
            settings.missing == "available" and not settings.parts,
            "a weighted test is one sum without its gaps",
        )
        require(all(each.weight is not None for each in settings.maps), "a weighted test scores no cells")
    has_estimates = weighted_by or settings.follow_up
    require(has_estimates or settings.measure is None, "a measure needs a study with estimates")
    return encoding_for(
        settings.direction,
        discrete=settings.discrete,
        weighted_by=weighted_by,
        withholds_signs=settings.withhold_signs,
    )


def _model_aware(settings: Settings, shared: dict[str, Any]) -> ModelAware:
    if settings.policy is None:
        raise FedfwerError("the model-aware rule needs a policy")
    unused = settings.statistic, settings.correction, settings.calibrator, settings.missing, settings.cutoff
    require(set(unused) == {None}, "the model-aware rule takes no statistic, correction, missing or cutoff")
    options = (
        settings.discrete,
        settings.genomic_control,
        settings.parts,
        settings.significance,
        settings.masks,
    )
    require(settings.direction != "either" and not any(options), "a policy takes no such option")
    return ModelAware(**shared, policy=settings.policy, seed=settings.seed, plug_in=settings.plug_in)


def _null_calibrated(
    settings: Settings, shared: dict[str, Any], correction: Correction
) -> OneRound | TwoRounds:
    unused = settings.policy, settings.plug_in, settings.seed, settings.deterministic_core or None
    require(set(unused) == {None}, "the null-calibrated rule takes no policy or seed")
    one_round = OneRound(**shared, correction=correction, pattern_work=_pattern_work(settings))
    if settings.masks is not None:
        return _masked(one_round, settings, settings.masks)
    if settings.follow_up is None:
        return one_round
    full = replace(one_round, released=dict.fromkeys(settings.sites, FULL))
    always = tuple(place - 1 for place in settings.always)
    return TwoRounds(
        **shared,
        on_full_data=full,
        longest_list=settings.follow_up,
        most_requests=settings.requests,
        always=always,
    )


def _masked(unmasked: OneRound, settings: Settings, masks: Masks) -> Masked:
    is_unsigned_fisher = settings.statistic == "fisher" and settings.direction is None
    require(
        is_unsigned_fisher or unmasked.encoding.weighted_by, "masks need a weighted test, or unsigned fisher"
    )
    is_full = all(each.is_full for each in unmasked.released.values()) and not unmasked.sums[0].tables
    require(
        is_full and not settings.replicability,
        "masks go with one round of full reports, and no replicability",
    )
    terms = terms_for(unmasked.encoding, masks, len(settings.sites), has_sizes=bool(settings.sample_sizes))
    return Masked(**vars(unmasked), masks=masks, terms=terms, min_sites=settings.min_sites or FEWEST_MASKED)


def _pattern_work(settings: Settings) -> PatternWork:
    """Return how patterns of gaps are calibrated. Sharing halves is far quicker, and makes more p-values bounds.

    The studies that release 0.1.0 could run must keep its p-values, so they go on convolving each pattern alone.
    """
    is_signed = settings.direction == "either" or settings.discrete
    if is_signed or settings.sample_sizes or settings.genomic_control or settings.parts:
        return SHARED_HALVES
    return EACH_PATTERN_ALONE


def _correction(settings: Settings, size: int, weights: Floats | None) -> Correction:
    require(settings.correction and settings.missing, "the null-calibrated rule needs correction and missing")
    correction = correction_for(str(settings.correction), size, weights, settings.graph)
    is_single_step = settings.correction == "bonferroni" and weights is None
    require(is_single_step or settings.significance is None, "a significance goes with bonferroni alone")
    fits = correction.on_evalues == (settings.calibrator is not None) == (settings.statistic is None)
    require(fits, "an e-value correction needs a calibrator, and any other a statistic")
    return correction


def _statistic(settings: Settings) -> Statistic:
    if settings.rule == "model-aware":
        return ModelRatio()
    if settings.calibrator is not None:
        require(settings.calibrator.removesuffix(":") != "power", "the calibrator needs its exponent")
        return calibrator_named(settings.calibrator, "calibrator")
    known = {**STATISTICS, Custom.name: Custom()}
    if settings.statistic not in known:
        raise FedfwerError(f"the statistic {settings.statistic!r} is not one of {', '.join(known)}")
    return known[settings.statistic]


def sums_of(settings: Settings, n_hypotheses: int) -> tuple[Sum, ...]:
    """Return the sums of scores alone. A design needs them to find the cutoffs or the policy."""
    statistic = _statistic(settings)
    n_sides = len(_encoding(settings).sides)

    def groups(maps: Sequence[SiteMap]) -> tuple[Group, ...]:
        return tuple(_group(each, statistic, is_first_round=settings.follow_up is not None) for each in maps)

    require((settings.signal == "any") == bool(settings.parts), 'signal = "any" and parts go together')
    if not settings.parts:
        whole = Sum(statistic, groups(settings.maps), settings.unit, n_hypotheses, Fraction(1, n_sides))
        return (replace(whole, cutoff=settings.cutoff, real_cutoff=settings.real_cutoff),)
    require(settings.calibrator is None and settings.follow_up is None, "parts need p-values and one round")
    has_own_sum = any(each.scores or each.weight is not None for each in settings.maps)
    require(
        not has_own_sum and settings.cutoff is None and settings.real_cutoff is None,
        "the parts hold the scores and the cutoffs, so the maps and the top level take none",
    )
    sums = []
    for part in settings.parts:
        require(len(part.scores) == len(settings.maps), f"the part {part.name!r} needs scores for each map")
        require(0 <= part.share <= 1, "the parts' shares must be positive and add up to at most 1")
        rows = zip(settings.maps, part.scores, strict=True)
        maps = [msgspec.structs.replace(each, scores=scores) for each, scores in rows]
        share = exact(part.share) / n_sides
        sums.append(Sum(statistic, groups(maps), part.unit, n_hypotheses, share, part.name, part.cutoff))
    return tuple(sums)


@lru_cache(maxsize=64)
def _map_at(edges: tuple[float, ...], *, is_uniform: bool) -> ReportMap:
    """Return one object for all the sites and parts that have these edges, since it keeps its exact widths."""
    cells = ReportMap.at(edges, "its edges")
    require(not is_uniform or edges == ReportMap.uniform(cells.n_cells).edges, "the edges are not uniform")
    return ReportMap("uniform", edges) if is_uniform else cells


def _cells(site_map: SiteMap) -> ReportMap:
    """Return the stored edges as a map. Those of a full report, if it has any, are where the centre cuts it."""
    if site_map.report == "full" and not site_map.edges:
        return FULL
    try:
        return _map_at(site_map.edges, is_uniform=site_map.report == "uniform")
    except FedfwerError as error:
        raise InvalidMapError(f"the map of {site_map.sites[0]}: {fault_of(error)}") from None


def _group(site_map: SiteMap, statistic: Statistic, *, is_first_round: bool) -> Group:
    """Return how these sites are scored. Before a second round, that is how their full results will be."""
    sites, cells, is_full = site_map.sites, _cells(site_map), site_map.report == "full"
    match site_map:
        case SiteMap(weight=None, scores=scores) if not is_first_round and not cells.is_full:
            if len(scores) == cells.n_cells:
                return ScoreTable(sites, cells, scores, is_full, site_map.probabilities)
            fault = f"it needs {cells.n_cells} scores, one for each cell"
        case SiteMap(weight=float(weight), scores=(), probabilities=()) if (
            not is_full if is_first_round else cells.is_full
        ):
            if isinstance(statistic, Formula):
                return Weighted(sites, statistic, weight)
            fault = "this rule needs cells"
        case _ if is_first_round:
            fault = "a first round needs cells and a weight, and no scores"
        case _:
            fault = "it needs either cells with scores, or a weight for a full report without cells"
    raise InvalidMapError(f"the map of {sites[0]}: {fault}")
