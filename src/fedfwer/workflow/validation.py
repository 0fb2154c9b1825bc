"""Checks on a protocol that was read from a file, which a person or another program may have written."""

import math
from functools import lru_cache

import numpy as np

from fedfwer.calibrated.laws import Law
from fedfwer.calibrated.scores import first_cell, fisher
from fedfwer.optimal.groups import atoms_of
from fedfwer.optimal.policy import core_of, decode, rejects_of
from fedfwer.optimal.profiles import count_coefficients, count_profiles, performance
from fedfwer.study import limits
from fedfwer.study.alternatives import parse_alternatives
from fedfwer.study.errors import FedfwerError, InvalidMapError
from fedfwer.study.maps import ReportMap
from fedfwer.study.numbers import exact, parse_number, show
from fedfwer.study.options import check_alpha, check_seed, check_sites
from fedfwer.study.priors import parse_prior
from fedfwer.study.settings import Policy, Settings, SiteMap

REMEDY = "make the protocol again with `fedfwer init`, and do not edit it by hand."


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise FedfwerError(rule)


def check_form(settings: Settings, n_hypotheses: int) -> None:
    """Refuse settings whose parts do not fit together. This is quick."""
    check_alpha(settings.alpha)
    _require(check_sites(settings.sites) == settings.sites, "a site's name has stray spaces")
    mapped = [site for each in settings.maps for site in each.sites]
    is_partition = sorted(mapped) == sorted(settings.sites) and all(each.sites for each in settings.maps)
    _require(is_partition, "each site must be in exactly one of the maps")
    _require(1e-300 < settings.unit < 1e100, f"the unit is {settings.unit}, but must be positive and finite")
    _require(math.isfinite(settings.real_cutoff or 0), "real_cutoff must be finite")
    for each in settings.maps:
        try:
            _check_map(settings, each)
        except FedfwerError as error:
            raise InvalidMapError(str(error)) from None
    largest = sum(len(each.sites) * max(map(abs, each.scores), default=0) for each in settings.maps)
    _require(
        max(largest, abs(settings.cutoff or 0)) < 2**60, "the scores and the cutoff must stay below 2**60"
    )
    if settings.rule == "model-aware":
        _require(settings.policy is not None, "the model-aware rule needs a policy")
        unused = (
            settings.statistic,
            settings.correction,
            settings.calibrator,
            settings.missing,
            settings.cutoff,
        )
        _require(
            set(unused) == {None}, "the model-aware rule takes no statistic, correction, missing or cutoff"
        )
        _require((settings.seed is None) == settings.deterministic_core, "a randomized policy needs a seed")
        check_seed(settings.seed)
    else:
        _require(
            settings.correction and settings.missing, "the null-calibrated rule needs correction and missing"
        )
        unused_here = settings.policy, settings.plug_in, settings.seed, settings.deterministic_core or None
        _require(set(unused_here) == {None}, "the null-calibrated rule takes no policy or seed")
        uses_evalues = str(settings.correction).startswith("e-")
        fits = (settings.calibrator is not None) == uses_evalues == (settings.statistic is None)
        _require(fits, "an e-value correction needs a calibrator, and any other a statistic")
    if settings.policy is not None:
        _check_policy(settings, settings.policy, n_hypotheses)


def _check_map(settings: Settings, site_map: SiteMap) -> None:
    place = f"the map of {site_map.sites[0]}"
    if site_map.weight is not None:
        is_alone = site_map.report == "full" and not (
            site_map.edges or site_map.scores or site_map.probabilities
        )
        _require(
            is_alone and 1e-300 < site_map.weight < 1e6,
            f"{place}: a weight is for a full report without cells",
        )
        has_formula = settings.rule == "null-calibrated" and settings.statistic != "custom"
        _require(has_formula and settings.calibrator != "threshold", f"{place}: this rule needs cells")
        _check_calibrator(settings, None, place)
        return
    cells = ReportMap.at(site_map.edges, place)
    if site_map.report == "uniform":
        _require(cells.edges == ReportMap.uniform(cells.n_cells).edges, f"{place}: the edges are not uniform")
    _require(
        len(site_map.scores) == cells.n_cells, f"{place}: it needs {cells.n_cells} scores, one for each cell"
    )
    if settings.rule == "model-aware":
        masses = site_map.probabilities
        is_law = len(masses) == cells.n_cells and all(0 <= mass <= 1 for mass in masses)
        _require(
            is_law and abs(math.fsum(masses) - 1) < 1e-12, f"{place}: the probabilities must add up to 1"
        )
        _require(site_map.alternative, f"{place}: it must name its alternative")
    else:
        _require(
            list(site_map.scores) == sorted(site_map.scores)[::-1],
            f"{place}: scores must not rise with the cell",
        )
        _require(not site_map.probabilities, f"{place}: the null-calibrated rule takes no probabilities")
        _check_calibrator(settings, site_map, place)


def _check_calibrator(settings: Settings, site_map: SiteMap | None, place: str) -> None:
    """An e-value is not calibrated afterwards, so its scores must be the right ones."""
    if settings.calibrator is None:
        return
    if settings.calibrator != "threshold":
        kind, _, exponent = settings.calibrator.partition(":")
        _require(
            kind == "power" and 0 < parse_number(exponent, "calibrator") < 1, "the calibrator is not known"
        )
    if site_map is not None:
        right = (first_cell if settings.calibrator == "threshold" else fisher)(site_map.scored).real
        is_whole = settings.calibrator != "threshold" or settings.unit == 1
        stored = np.array(site_map.scores, dtype=float) * settings.unit
        _require(
            is_whole and np.allclose(stored, right, rtol=0, atol=1e-6),
            f"{place}: these are not the calibrator's scores",
        )


def _check_policy(settings: Settings, policy: Policy, size: int) -> None:
    limits.check_count("model-aware hypotheses", size, limits.MAX_MODEL_AWARE_HYPOTHESES)
    parse_prior(policy.prior, size)
    n_groups = len(policy.cuts) + 1
    limits.check_count("profiles", count_profiles(n_groups, size), limits.MAX_MODEL_AWARE_PROFILES)
    limits.check_count(
        "coefficients", count_coefficients(n_groups, size), limits.MAX_MODEL_AWARE_COEFFICIENTS
    )
    is_sorted = list(policy.cuts) == sorted(set(policy.cuts))[::-1]
    _require(is_sorted and all(abs(cut) < 2**60 for cut in policy.cuts), "the policy's cuts must decrease")
    _require(
        len(policy.weights) == len(policy.actions) <= 2 * size + 2, "the policy needs a weight for each rule"
    )
    numbers = [*policy.weights, policy.level, policy.power, policy.power_upper]
    if settings.plug_in is not None:
        numbers += [settings.plug_in.failure_probability, settings.plug_in.distance]
    _require(
        all(math.isfinite(number) and number >= 0 for number in numbers),
        "the policy has a negative or infinite number",
    )
    decode(policy, size)


@lru_cache(maxsize=4)
def recheck(settings: Settings, n_hypotheses: int) -> tuple[str, ...]:
    """Refuse a policy that does not keep its level, and return a warning if the cutoff is stale."""
    policy = settings.policy
    if policy is None:
        return _stale_cutoff(settings, n_hypotheses)
    for each in settings.maps:
        if str(each.alternative).startswith(("beta:", "normal:")):
            stated = parse_alternatives(each.alternative, each.sites[:1])[0].probabilities(each.edges)
            fits = np.allclose(each.probabilities, stated, rtol=1e-8, atol=1e-14)
            _require(fits, f"the protocol's probabilities are not those of {each.alternative}; {REMEDY}")
    total = sum(map(exact, policy.weights))
    _require(total <= 1, f"the policy's weights add up to {float(total)!r}, above 1; {REMEDY}")
    spent = settings.plug_in
    room = settings.alpha - (
        0 if spent is None else (n_hypotheses - 1) * spent.distance + spent.failure_probability
    )
    level = min(room, policy.level)
    actions = decode(policy, n_hypotheses)
    if settings.deterministic_core:
        core = core_of(policy.weights, actions, len(policy.cuts) + 1, n_hypotheses)
        _require(np.array_equal(actions, core), f"the policy needs a draw, but has no seed; {REMEDY}")
    rejects = rejects_of(policy.weights, actions, n_hypotheses)
    worst = float(performance(*atoms_of(settings.maps).grouped(policy.cuts), rejects)[1].max())
    _require(
        worst <= level * (1 + 1e-13),
        f"the policy's error rate is {worst!r}, above its level, {show(level)}; {REMEDY}",
    )
    return ()


def _stale_cutoff(settings: Settings, n_hypotheses: int) -> tuple[str, ...]:
    law, level = Law.of(settings, n_hypotheses), settings.alpha / n_hypotheses
    if settings.cutoff is None or not law.is_exact_tail:
        return ()
    tails = np.append(law.null.pvalues, 0.0)[
        np.searchsorted(law.null.atoms, [settings.cutoff - 1, settings.cutoff])
    ]
    if tails[0] * (1 + 1e-9) > level >= tails[1] * (1 - 1e-9):
        return ()
    return (
        "The protocol's cutoff does not fit its level and cells, so it was edited after `init`. The decisions do "
        "not use that cutoff, but the guarantee needs a design that was fixed before the data.",
    )
