"""Checks on the numbers of a protocol, which a person or another program may have written.

That its fields fit together is settled by compiling them.
"""

import math
import re
from functools import lru_cache
from itertools import chain

import numpy as np

from fedfwer.calibrated.laws import CellLaw
from fedfwer.calibrated.null import ScoreTable
from fedfwer.optimal.forms import form_of
from fedfwer.procedure.compile import compile
from fedfwer.procedure.corrections.confirmatory import Confirmatory
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Group, ModelAware, Sum
from fedfwer.procedure.statistics.evalues import Calibrator, ThresholdCalibrator
from fedfwer.study.options.alternatives import parse_alternatives
from fedfwer.study.options.graphs import check_margins, check_weights
from fedfwer.study.options.numbers import check_alpha, check_seed, check_significance, fwer_bound, parse_prior
from fedfwer.study.options.sites import check_sites
from fedfwer.study.options.weights import is_in_scale, weights_of
from fedfwer.study.settings import Masks, Policy, Settings
from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError, InvalidMapError, require
from fedfwer.support.numbers import exact, show

REMEDY = "make the protocol again with `fedfwer init`, and do not edit it by hand."
_MOST_PARTS = 16
_STALE = (
    "The protocol's cutoff does not fit its level and cells, so it was edited after `init`. The decisions do "
    "not use that cutoff, but the guarantee needs a design that was fixed before the data."
)


def check_form(settings: Settings, n_hypotheses: int) -> None:
    """Refuse settings that do not compile, or whose numbers are out of range. This is quick."""
    if settings.significance is None:
        check_alpha(settings.alpha)
    else:
        bound = fwer_bound(check_significance(settings.significance), n_hypotheses)
        require(settings.alpha == bound, f"alpha must be {show(bound)}, which the significance gives")
    require(check_sites(settings.sites) == settings.sites, "a site's name has stray spaces")
    for unit in (settings.unit, *(part.unit for part in settings.parts)):
        require(1e-300 < unit < 1e100, f"the unit is {unit}, but must be positive and finite")
    require(math.isfinite(settings.real_cutoff or 0), "real_cutoff must be finite")
    assumes_available = settings.direction == "either" or weights_of(settings.statistic)
    require(assumes_available or not settings.missing_assumed, "missing_assumed needs either")
    sizes = settings.sample_sizes
    are_sizes = len(sizes) in (0, len(settings.sites)) and all(0 < size < math.inf for size in sizes)
    require(are_sizes, "each site needs a positive sample size")
    limits.check_count("requests", settings.requests, limits.MAX_REQUESTS)
    always = [0, *settings.always, n_hypotheses + 1]
    are_places = always == sorted(set(always)) and len(settings.always) <= (settings.follow_up or 0)
    require(are_places, "always must have increasing places in the family, and no more than follow_up")
    require(
        len(settings.enrolments) in (0, len(settings.sites)), "each site needs an enrolment, if any has one"
    )
    if settings.parts:
        _check_parts(settings)
    if settings.masks is not None:
        _check_masks(settings, settings.masks)
    procedure = compile(settings, n_hypotheses)
    for each in procedure.sums:
        for group, stored in zip(each.groups, settings.maps, strict=True):
            if isinstance(procedure, ModelAware):
                fault = _fault_in_model(group, stored.alternative)
            else:
                fault = _fault_in_scores(each, group)
            if fault:
                raise InvalidMapError(f"the map of {group.sites[0]}: {fault}")
        largest = sum(len(table.sites) * max(map(abs, table.scores)) for table in each.tables)
        require(
            max(largest, abs(each.cutoff or 0)) < 2**60, "the scores and the cutoff must stay below 2**60"
        )
    if isinstance(procedure, ModelAware):
        check_policy(settings, procedure.policy, n_hypotheses)


def check_family(protocol: Protocol) -> None:
    """Refuse weights and margins that are out of range, and a family that does not fit the settings."""
    family = protocol.family

    def place(at: int) -> str:
        return f"the hypothesis {family.identifiers[at]!r}"

    if "weight" in family.numbers:
        check_weights(family.numbers["weight"], place)
    if "margin" in family.numbers:
        check_margins(family.numbers["margin"], place, protocol.settings.measure)
    if (masks := protocol.settings.masks) is not None:
        is_covered = sum(masks.counts) >= (protocol.settings.min_sites or 0) * family.n_listed
        require(
            is_covered and max(masks.counts) <= family.n_listed,
            "the sites' counts do not give each hypothesis its min_sites",
        )
    is_planned = family.stated or isinstance(getattr(protocol.procedure, "correction", None), Confirmatory)
    require(
        family.n_listed == family.size or not is_planned,
        "weights, margins and an order need the whole family listed",
    )


def _check_masks(settings: Settings, masks: Masks) -> None:
    n_sites, has_errors = len(settings.sites), weights_of(settings.statistic) == "errors"
    lengths = len(set(masks.keys)), len(masks.keys), len(masks.counts), len(masks.coverage)
    require(set(lengths) == {n_sites}, "masks need a key of its own for each site, and its coverage")
    are_hex = all(re.fullmatch("[0-9a-f]{64}", each) for each in (*masks.keys, *masks.coverage))
    require(are_hex, "each key and each coverage must be 64 hexadecimal digits")
    are_errors = len(masks.errors) == n_sites * has_errors and all(is_in_scale(np.array(masks.errors)))
    require(are_errors, "masks need each site's typical error under inverse variance, and only then")
    require(
        settings.sample_sizes or weights_of(settings.statistic) != "sizes",
        "these masks need the sample sizes",
    )
    for scales in (settings.sample_sizes, [each**2 for each in masks.errors]):
        # A site rounds its terms by its own weight, so a far lighter one's would show in the totals' last digits.
        require(
            max(scales, default=0) <= 10**6 * min(scales, default=0),
            "under masks, no site may weigh a million times another",
        )
    are_enough = limits.FEWEST_MASKED <= (settings.min_sites or 0) <= n_sites
    require(are_enough, f"masks need a min_sites of {limits.FEWEST_MASKED} or more")


def _check_parts(settings: Settings) -> None:
    parts = settings.parts
    require(len(parts) <= _MOST_PARTS, f"there can be at most {_MOST_PARTS} parts")
    require(len(settings.sites) > 1, "parts need two sites at least")
    names = {each.name for each in parts if re.fullmatch("[a-z][a-z0-9 -]{0,39}", each.name)}
    require(len(names) == len(parts), "each part needs a short name of its own, in lower case")
    require(
        all(1e-9 <= each.share <= 1 for each in parts) and sum(exact(each.share) for each in parts) <= 1,
        "the parts' shares must be positive and add up to at most 1",
    )


def _fault_in_model(group: Group, alternative: str | None) -> str | None:
    assert isinstance(group, ScoreTable)
    masses = group.probabilities
    is_law = len(masses) == group.cells.n_cells and all(0 <= mass <= 1 for mass in masses)
    if not is_law or abs(math.fsum(masses) - 1) >= 1e-12:
        return "the probabilities must add up to 1"
    return None if alternative else "it must name its alternative"


def _fault_in_scores(total: Sum, group: Group) -> str | None:
    if not isinstance(group, ScoreTable):
        return None if 1e-300 < group.weight < 1e6 else "the weight must be positive and below a million"
    if list(group.scores) != sorted(group.scores, reverse=True):
        return "scores must not rise with the cell"
    if group.probabilities:
        return "the null-calibrated rule takes no probabilities"
    if isinstance(total.statistic, Calibrator):
        # An e-value is not calibrated afterwards, so its scores must be the right ones.
        (right,) = total.statistic.cell_scores([], [group.cells], 1.0)
        stored = np.array(group.scores, dtype=float) * total.unit
        is_whole = total.unit == 1 or not isinstance(total.statistic, ThresholdCalibrator)
        if not (is_whole and np.allclose(stored, right.real, rtol=0, atol=1e-6)):
            return "these are not the calibrator's scores"
    return None


@lru_cache(maxsize=4)
def recheck(settings: Settings, n_hypotheses: int) -> tuple[str, ...]:
    """Refuse a policy that does not keep its level, and return a warning if a cutoff is stale."""
    procedure = compile(settings, n_hypotheses)
    if not isinstance(procedure, ModelAware):
        level = float(procedure.level)
        return (
            () if all(_cutoff_fits(each, level * float(each.share)) for each in procedure.sums) else (_STALE,)
        )
    try:
        check_level(settings, procedure)
    except FedfwerError as error:
        raise FedfwerError(f"{error}; {REMEDY}") from None
    return ()


def _cutoff_fits(total: Sum, level: float) -> bool:
    if total.cutoff is None or not isinstance(total.law, CellLaw):
        return True
    null = total.law.null
    rows = np.searchsorted(null.atoms, [total.cutoff - 1, total.cutoff])
    below, at = (null.pvalues[row] if row < len(null.atoms) else 0.0 for row in rows)
    return bool(below * (1 + 1e-9) > level >= at * (1 - 1e-9))


def check_policy(settings: Settings, policy: Policy, size: int) -> None:
    require((settings.seed is None) == settings.deterministic_core, "a randomized policy needs a seed")
    check_seed(settings.seed)
    limits.check_count("model-aware hypotheses", size, limits.MAX_MODEL_AWARE_HYPOTHESES)
    parse_prior(policy.prior, size)
    is_sorted = list(policy.cuts) == sorted(set(policy.cuts))[::-1]
    require(is_sorted and all(abs(cut) < 2**60 for cut in policy.cuts), "the policy's cuts must decrease")
    parts = policy.weights or policy.actions, policy.screen is not None or policy.steps, policy.pvalues
    require(sum(map(bool, parts)) <= 1, "the policy takes only one of actions, steps and pvalues")
    numbers = [*chain(*_lotteries(policy)), *policy.pvalues, policy.level, policy.power, policy.power_upper]
    if settings.plug_in is not None:
        numbers += [settings.plug_in.failure_probability, settings.plug_in.distance]
    require(
        all(math.isfinite(number) and number >= 0 for number in numbers),
        "the policy has a negative or infinite number",
    )
    form_of(policy, size).check()


def _lotteries(policy: Policy) -> list[tuple[float, ...]]:
    return [policy.weights, *(step.weights for step in policy.steps)]


def check_level(settings: Settings, procedure: ModelAware) -> None:
    """Refuse a policy whose error rate, summed again from its stored form, is above its level."""
    policy, n_hypotheses = procedure.policy, procedure.n_hypotheses
    for each in settings.maps:
        if str(each.alternative).startswith(("beta:", "normal:")):
            stated = parse_alternatives(each.alternative, each.sites[:1])[0].probabilities(each.edges)
            fits = np.allclose(each.probabilities, stated, rtol=1e-8, atol=1e-14)
            require(fits, f"the protocol's probabilities are not those of {each.alternative}")
    total = max(sum(map(exact, weights)) for weights in _lotteries(policy))
    require(total <= 1, f"the policy's weights add up to {float(total)!r}, above 1")
    spent = settings.plug_in
    room = settings.alpha - (
        0 if spent is None else (n_hypotheses - 1) * spent.distance + spent.failure_probability
    )
    level = min(room, policy.level)
    form = form_of(policy, n_hypotheses)
    if settings.deterministic_core:
        require(not form.needs_draws(), "the policy needs a draw, but has no seed")
    worst = form.worst_error(procedure.sums[0].tables)
    require(
        worst <= level * (1 + 1e-13),
        f"the policy's error rate is {worst!r}, above its level, {show(level)}",
    )
