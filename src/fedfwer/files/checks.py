"""Checks on a protocol that was read from a file, which a person or another program may have written."""

import math
import re
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from fedfwer.calibrated.laws import Law
from fedfwer.calibrated.scores import first_cell, fisher
from fedfwer.design.study import check_alpha, check_seed
from fedfwer.files.policies import check_level, check_policy
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.options.sites import check_sites
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.errors import FedfwerError, InvalidMapError, require
from fedfwer.support.numbers import exact, parse_number

REMEDY = "make the protocol again with `fedfwer init`, and do not edit it by hand."
_MOST_PARTS = 16
_STALE = (
    "The protocol's cutoff does not fit its level and cells, so it was edited after `init`. The decisions do "
    "not use that cutoff, but the guarantee needs a design that was fixed before the data."
)


def check_form(settings: Settings, n_hypotheses: int) -> None:
    """Refuse settings whose parts do not fit together. This is quick."""
    check_alpha(settings.alpha)
    require(check_sites(settings.sites) == settings.sites, "a site's name has stray spaces")
    mapped = [site for each in settings.maps for site in each.sites]
    is_partition = sorted(mapped) == sorted(settings.sites) and all(each.sites for each in settings.maps)
    require(is_partition, "each site must be in exactly one of the maps")
    require(1e-300 < settings.unit < 1e100, f"the unit is {settings.unit}, but must be positive and finite")
    require(math.isfinite(settings.real_cutoff or 0), "real_cutoff must be finite")
    _check_new_options(settings)
    if settings.signal == "any" or settings.parts:
        _check_parts(settings, n_hypotheses)
        return
    for each in settings.maps:
        try:
            _check_map(settings, each)
        except FedfwerError as error:
            raise InvalidMapError(str(error)) from None
    largest = sum(len(each.sites) * max(map(abs, each.scores), default=0) for each in settings.maps)
    require(
        max(largest, abs(settings.cutoff or 0)) < 2**60, "the scores and the cutoff must stay below 2**60"
    )
    if settings.rule == "model-aware":
        require(settings.policy is not None, "the model-aware rule needs a policy")
        unused = (
            settings.statistic,
            settings.correction,
            settings.calibrator,
            settings.missing,
            settings.cutoff,
        )
        require(
            set(unused) == {None}, "the model-aware rule takes no statistic, correction, missing or cutoff"
        )
        require((settings.seed is None) == settings.deterministic_core, "a randomized policy needs a seed")
        check_seed(settings.seed)
    else:
        require(
            settings.correction and settings.missing, "the null-calibrated rule needs correction and missing"
        )
        unused_here = settings.policy, settings.plug_in, settings.seed, settings.deterministic_core or None
        require(set(unused_here) == {None}, "the null-calibrated rule takes no policy or seed")
        uses_evalues = str(settings.correction).startswith("e-")
        fits = (settings.calibrator is not None) == uses_evalues == (settings.statistic is None)
        require(fits, "an e-value correction needs a calibrator, and any other a statistic")
    if settings.policy is not None:
        check_policy(settings, settings.policy, n_hypotheses)


def _check_new_options(settings: Settings) -> None:
    """The options of format version 2."""
    needs_calibration = settings.direction == "either" or settings.discrete or settings.genomic_control
    require(
        settings.policy is None or not (needs_calibration or settings.follow_up),
        "a policy takes no such option",
    )
    require(settings.direction or not settings.discrete, "discrete needs a direction")
    require(settings.direction == "either" or not settings.missing_assumed, "missing_assumed needs either")
    sizes = settings.sample_sizes
    require(
        len(sizes) in (0, len(settings.sites)) and all(0 < size < math.inf for size in sizes),
        "each site needs a positive sample size",
    )
    if settings.follow_up is not None:
        is_formula = settings.statistic in ("fisher", "stouffer") and settings.real_cutoff is not None
        require(
            settings.follow_up >= 1 and is_formula,
            "follow_up needs a length, and Fisher's or Stouffer's statistic",
        )


def _check_parts(settings: Settings, n_hypotheses: int) -> None:
    """The shares must fit in the level, and each part must be a sum that could stand alone."""
    parts = settings.parts
    require(settings.signal == "any" and parts, 'signal = "any" and parts go together')
    require(len(parts) <= _MOST_PARTS, f"there can be at most {_MOST_PARTS} parts")
    require(
        settings.rule == "null-calibrated" and settings.calibrator is None and settings.follow_up is None,
        "parts need the null-calibrated rule, with p-values and one round",
    )
    has_own_sum = any(each.scores or each.weight is not None for each in settings.maps)
    require(
        not has_own_sum and settings.cutoff is None and settings.real_cutoff is None,
        "the parts hold the scores and the cutoffs, so the maps and the top level take none",
    )
    require(len(settings.sites) > 1, "parts need two sites at least")
    names = {each.name for each in parts if re.fullmatch("[a-z][a-z0-9 -]{0,39}", each.name)}
    require(len(names) == len(parts), "each part needs a short name of its own, in lower case")
    require(
        all(1e-9 <= each.share <= 1 for each in parts) and sum(exact(each.share) for each in parts) <= 1,
        "the parts' shares must be positive and add up to at most 1",
    )
    for each in parts:
        require(len(each.scores) == len(settings.maps), f"the part {each.name!r} needs scores for each map")
        check_form(settings.scored_by(each), n_hypotheses)


def _check_map(settings: Settings, site_map: SiteMap) -> None:
    place = f"the map of {site_map.sites[0]}"
    if settings.follow_up:
        _check_cells(settings, site_map, place)
        is_first = site_map.report != "full" and site_map.weight is not None and not site_map.scores
        require(is_first, f"{place}: a first round needs cells and a weight, and no scores")
        site_map = replace(site_map, report="full", edges=())
    if site_map.weight is not None:
        is_alone = site_map.report == "full" and not (
            site_map.edges or site_map.scores or site_map.probabilities
        )
        require(
            is_alone and 1e-300 < site_map.weight < 1e6,
            f"{place}: a weight is for a full report without cells",
        )
        has_formula = settings.rule == "null-calibrated" and settings.statistic != "custom"
        require(has_formula and settings.calibrator != "threshold", f"{place}: this rule needs cells")
        _check_calibrator(settings, None, place)
        return
    cells = _check_cells(settings, site_map, place)
    require(
        len(site_map.scores) == cells.n_cells, f"{place}: it needs {cells.n_cells} scores, one for each cell"
    )
    if settings.rule == "model-aware":
        masses = site_map.probabilities
        is_law = len(masses) == cells.n_cells and all(0 <= mass <= 1 for mass in masses)
        require(is_law and abs(math.fsum(masses) - 1) < 1e-12, f"{place}: the probabilities must add up to 1")
        require(site_map.alternative, f"{place}: it must name its alternative")
    else:
        require(
            list(site_map.scores) == sorted(site_map.scores)[::-1],
            f"{place}: scores must not rise with the cell",
        )
        require(not site_map.probabilities, f"{place}: the null-calibrated rule takes no probabilities")
        _check_calibrator(settings, site_map, place)


def _check_cells(settings: Settings, site_map: SiteMap, place: str) -> ReportMap:
    cells = ReportMap.at(site_map.edges, place)
    if site_map.report == "uniform":
        require(cells.edges == ReportMap.uniform(cells.n_cells).edges, f"{place}: the edges are not uniform")
    if settings.is_mirrored and site_map.report != "full":
        require(site_map.scored.is_mirrored, f"{place}: the edges are not mirrored about 0.5")
    return cells


def _check_calibrator(settings: Settings, site_map: SiteMap | None, place: str) -> None:
    """An e-value is not calibrated afterwards, so its scores must be the right ones."""
    if settings.calibrator is None:
        return
    if settings.calibrator != "threshold":
        kind, _, exponent = settings.calibrator.partition(":")
        require(
            kind == "power" and 0 < parse_number(exponent, "calibrator") < 1, "the calibrator is not known"
        )
    if site_map is not None:
        right = (first_cell if settings.calibrator == "threshold" else fisher)(site_map.scored).real
        is_whole = settings.calibrator != "threshold" or settings.unit == 1
        stored = np.array(site_map.scores, dtype=float) * settings.unit
        require(
            is_whole and np.allclose(stored, right, rtol=0, atol=1e-6),
            f"{place}: these are not the calibrator's scores",
        )


@lru_cache(maxsize=4)
def recheck(settings: Settings, n_hypotheses: int) -> tuple[str, ...]:
    """Refuse a policy that does not keep its level, and return a warning if the cutoff is stale."""
    policy = settings.policy
    if policy is None:
        shares = {each.settings: float(each.share) for each in settings.sums}
        level = settings.alpha / n_hypotheses
        is_fresh = all(_cutoff_fits(each, n_hypotheses, level * share) for each, share in shares.items())
        return () if is_fresh else (_STALE,)
    try:
        check_level(settings, policy, n_hypotheses)
    except FedfwerError as error:
        raise FedfwerError(f"{error}; {REMEDY}") from None
    return ()


def _cutoff_fits(settings: Settings, n_hypotheses: int, level: float) -> bool:
    law = Law.of(settings, n_hypotheses)
    if settings.cutoff is None or not law.is_exact_tail:
        return True
    rows = np.searchsorted(law.null.atoms, [settings.cutoff - 1, settings.cutoff])
    below, at = (law.null.pvalues[row] if row < len(law.null.atoms) else 0.0 for row in rows)
    return bool(below * (1 + 1e-9) > level >= at * (1 - 1e-9))
