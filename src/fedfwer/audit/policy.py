"""Check that a stored model-aware policy keeps its level at every configuration, and has its stated power.

The policy sees only the group of each hypothesis's sum of scores, and treats all hypotheses alike. So its FWER
depends on the number of false hypotheses alone. Each rate is enclosed in a ball. If a ball straddles the level,
a policy by profile is summed again in rationals. They are polynomials in the groups' masses with no negative
coefficient, so upper bounds on the masses give upper bounds on the rates, and exact masses give exact rates.

Those rates average over the draw of a rule and of the order of tied hypotheses. Without a seed the centre takes
the same draws in every study, so they hold only if no decision depends on a draw.

A plug-in policy must leave room for its pilot's error (Dubey and Huo 2026, "Plug-in model-aware aggregation").
"""

import base64
import hashlib
import math
import zlib
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from flint import arb, arb_poly, fmpq, fmpq_poly

from fedfwer.audit.corrections import CORRECTIONS
from fedfwer.audit.exact import lower_end, round_down, round_up, shortest_decimal, to_text, upper_end
from fedfwer.audit.rates import rates_by_count, rates_by_profile
from fedfwer.audit.sums import (
    STORED_LABELS,
    TIE_BITS,
    Masses,
    Sites,
    alternative_masses,
    bits_for,
    distribution_of,
    under_null,
)
from fedfwer.audit.verdict import Finding
from fedfwer.study.options.alternatives import describe_alternatives
from fedfwer.study.options.numbers import parse_prior
from fedfwer.study.settings import PlugIn, Policy, Settings
from fedfwer.support.arrays import Bools, Floats
from fedfwer.support.numbers import show
from fedfwer.support.text import counted

_TOLERANCE = fmpq(1, 10**8)
_DIGITS = 13
_SMALLEST_LEVEL = fmpq(1, 10**30)
_RATIO_BITS = 128
_LEAST_MASS = 1e-25


class _NoPolicyError(Exception):
    """The stored form describes no policy, so it has no rates."""


class _Findings(NamedTuple):
    """Upper bounds on the FWER with 0 to K - 1 false hypotheses, and the power with 1 to K if it was summed."""

    bounds: list[fmpq]
    power: list[arb] | None
    needs_draws: bool


def check_policy(settings: Settings, policy: Policy, size: int, unchecked: list[str]) -> Finding:
    """Return the claim, which names what is `unchecked`, and the reasons why it does not follow."""
    null = [under_null(each) for each in settings.maps]
    alternative = [Sites(each.scores, alternative_masses(each), len(each.sites)) for each in settings.maps]
    room, reasons = _level_after_pilot(settings, size)
    level = min(room, shortest_decimal(policy.level))
    claim = _claim(settings, policy, size, level, unchecked)
    reasons += _stale_probabilities(settings, alternative)
    for stored in (policy.weights, *(step.weights for step in policy.steps)):
        if any(weight < 0 for weight in stored):
            reasons.append("a rule has a negative weight")
        if (total := sum(map(shortest_decimal, stored), fmpq(0))) > 1:
            reasons.append(f"the rules' weights add up to {to_text(total)}, which is above 1")
    examine = {"profile": _by_profile, "count": _by_count, "hommel": _hommel}[policy.form]
    try:
        bounds, powers, needs_draws = examine(policy, size, null, alternative, level)
    except _NoPolicyError as error:
        return claim, [*reasons, str(error)]
    if settings.seed is None and needs_draws:
        reasons.append("the policy needs random draws, but is marked as a deterministic core and has no seed")
    if (worst := max(bounds)) > level:
        n_false = counted(bounds.index(worst), "false hypothesis", "false hypotheses")
        reasons.append(
            f"with {n_false} the FWER is up to {to_text(round_up(worst, _DIGITS))}, which is above "
            f"{to_text(round_down(level, _DIGITS))}"
        )
    if powers is not None:
        prior = _prior(policy.prior, size)
        power = sum((each * weight for each, weight in zip(powers, prior, strict=True)), arb(0))
        if not abs(power - shortest_decimal(policy.power)) <= _TOLERANCE:
            reasons.append(f"the power is {float(power):.10g}, not the stored {policy.power:.10g}")
    return claim, list(dict.fromkeys(reasons))


def _masses(sites: Sequence[Sites], policy: Policy, level: fmpq) -> Masses:
    return distribution_of(sites, bits_for(max(level, _SMALLEST_LEVEL))).grouped(policy.cuts)


def _by_profile(
    policy: Policy, size: int, null: Sequence[Sites], alternative: Sequence[Sites], level: fmpq
) -> _Findings:
    weights = [shortest_decimal(weight) for weight in policy.weights]
    rules = [_decode_actions(text, math.comb(len(policy.cuts) + size, size), size) for text in policy.actions]
    if len(rules) != len(weights) or not all(rules):
        raise _NoPolicyError("the policy lacks a rule's weight, or its action at a profile")
    masses = [_masses(sites, policy, level) for sites in (null, alternative)]
    rates = rates_by_profile(arb_poly, masses[0].balls, masses[1].balls, weights, rules, size)
    bounds = [upper_end(rate) for rate in rates.fwer]
    if max(bounds) > level and not any(rate > level for rate in rates.fwer):
        # With one hypothesis no error depends on the alternative.
        masses[0] = distribution_of(null, TIE_BITS).grouped(policy.cuts)
        masses[1] = distribution_of(alternative, TIE_BITS).grouped(policy.cuts) if size > 1 else masses[1]
        bounds = rates_by_profile(fmpq_poly, masses[0].most, masses[1].most, weights, rules, size).fwer
    return _Findings(bounds, rates.power, _needs_draws(weights, rules, len(policy.cuts) + 1, size))


def _by_count(
    policy: Policy, size: int, null: Sequence[Sites], alternative: Sequence[Sites], level: fmpq
) -> _Findings:
    """Sum the rates by count. `init` leaves such a policy a margin, so a ball that straddles the level fails."""
    n_groups, starts = len(policy.cuts) + 1, [step.count for step in policy.steps]
    screen = policy.screen or 0
    if starts[:1] != [0] or starts != sorted(set(starts)) or not 0 < screen < n_groups:
        raise _NoPolicyError(
            "the policy's screen is out of range, or its steps do not increase from the count 0"
        )
    lotteries = []
    for step in policy.steps:
        lottery = dict(zip(step.cutoffs, map(shortest_decimal, step.weights), strict=False))
        if not len(step.cutoffs) == len(step.weights) == sum(0 < cutoff <= n_groups for cutoff in lottery):
            raise _NoPolicyError(f"the cutoffs and the weights at count {step.count} do not fit")
        lotteries.append(lottery)
    chances = [lotteries[bisect_right(starts, count) - 1] for count in range(size + 1)]
    null_balls, alternative_balls = (_masses(sites, policy, level).balls for sites in (null, alternative))
    rates = rates_by_count(arb_poly, null_balls, alternative_balls, screen, chances)
    needs_draws = any(0 < chance < 1 for lottery in lotteries for chance in lottery.values())
    return _Findings([upper_end(rate) for rate in rates.fwer], rates.power, needs_draws)


def _hommel(
    policy: Policy, size: int, null: Sequence[Sites], _alternative: Sequence[Sites], level: fmpq
) -> _Findings:
    """Bound the FWER of Hommel's correction, which closes Simes' test and so suits independent and valid p-values.

    If the null tails are up to r times the stored p-values, the FWER is at most r times the policy's level.
    """
    pvalues = [shortest_decimal(pvalue) for pvalue in policy.pvalues]
    has_each_cut = len(pvalues) == len(policy.cuts)
    if not (has_each_cut and pvalues == sorted(pvalues) and 0 < pvalues[0] <= pvalues[-1] <= 1):
        raise _NoPolicyError("the policy lacks a p-value for a cut, or they do not increase within (0, 1]")

    def excess(bits: int) -> fmpq:
        least, lost = distribution_of(null, bits).grouped(policy.cuts)
        return max((tail + lost) / pvalue for tail, pvalue in zip(accumulate(least), pvalues, strict=False))

    ratio = excess(bits_for(pvalues[0]))
    if 1 < ratio < 1 + fmpq(1, 2**64):
        ratio = excess(TIE_BITS)
    return _Findings([shortest_decimal(policy.level) * max(ratio, fmpq(1))] * size, None, needs_draws=False)


def _decode_actions(text: str, n_profiles: int, size: int) -> bytes:
    """Return a byte for each profile, with its number of rejections, or no bytes if the text is not that."""
    try:
        actions = zlib.decompressobj().decompress(base64.b64decode(text, validate=True), n_profiles + 1)
    except (ValueError, zlib.error):
        return b""
    return actions if len(actions) == n_profiles and max(actions) <= size else b""


def _needs_draws(weights: Sequence[fmpq], rules: Sequence[bytes], n_groups: int, size: int) -> bool:
    """Return whether two draws can take different actions, or an action splits the hypotheses of one group."""
    drawn = {rule for rule, weight in zip(rules, weights, strict=True) if weight > 0}
    if not any(map(any, drawn)):
        return False
    if len(drawn) > 1 or sum(weights, fmpq(0)) < 1:
        return True
    # These are the profiles from the last to the first, each from its last position to its first.
    profiles = combinations_with_replacement(reversed(range(n_groups)), size)
    pairs = zip(profiles, reversed(drawn.pop()), strict=True)
    return any(0 < action < size and profile[-action] == profile[-action - 1] for profile, action in pairs)


def _prior(label: str, size: int) -> list[fmpq]:
    given = [shortest_decimal(weight) for weight in parse_prior(label, size).given]
    weights = given or [fmpq(int(label == "flat" or n_false == size)) for n_false in range(1, size + 1)]
    total = sum(weights, fmpq(0))
    return [weight / total for weight in weights]


def _stale_probabilities(settings: Settings, alternative: Sequence[Sites]) -> list[str]:
    return [
        f"the stored probabilities of {each.sites[0]} are not those of {each.alternative}"
        for each, sites in zip(settings.maps, alternative, strict=True)
        if any(
            abs(shortest_decimal(stored) - stated) > _TOLERANCE
            for stored, stated in zip(each.probabilities, sites.masses, strict=True)
        )
    ]


def _level_after_pilot(settings: Settings, size: int) -> tuple[fmpq, list[str]]:
    """Return a lower bound on alpha - (K - 1) epsilon - zeta, and the faults in the record of the pilot."""
    alpha, pilot = shortest_decimal(settings.alpha), settings.plug_in
    if pilot is None or size == 1:
        return alpha, []
    zeta = shortest_decimal(pilot.failure_probability)
    if len(pilot.sizes) != len(settings.sites) or min(pilot.sizes) < 1 or not 0 < zeta < 1:
        return alpha, ["the pilot needs a positive size for each site, and a failure probability in (0, 1)"]
    epsilon, rounding, reasons = _epsilon(settings, pilot, zeta), fmpq(0), []
    for site, each, n in zip(settings.sites, settings.maps_by_site(), pilot.sizes, strict=True):
        # The bound is about the pilot's exact shares, which the stored decimals only approach.
        shares = alternative_masses(each)
        gap = sum((abs(share - fmpq((share * n + fmpq(1, 2)).floor(), n)) for share in shares), fmpq(0))
        if each.alternative != "cells" or gap > fmpq(1, 10**14):
            reasons.append(f"the probabilities of {site} are not the shares of a pilot of {n:,}")
        rounding += gap / 2
    if not abs(epsilon - shortest_decimal(pilot.distance)) <= epsilon * _TOLERANCE:
        reasons.append(f"the pilot's epsilon is {float(epsilon):.10g}, not the stored {pilot.distance:.10g}")
    return lower_end(alpha - (size - 1) * (epsilon + rounding) - zeta), reasons


def _epsilon(settings: Settings, pilot: PlugIn, zeta: fmpq) -> arb:
    """Add up the sites' total variation, bounded by Dvoretzky-Kiefer-Wolfowitz or, for fixed cells, by Hoeffding."""
    log, total = arb(2 * len(pilot.sizes) / zeta).log(), arb(0)
    for each, n in zip(settings.maps_by_site(), pilot.sizes, strict=True):
        n_cells = len(each.scores)
        bound = (log / (2 * n)).sqrt() * (1 if n_cells == 2 else n_cells)
        if not pilot.cells_from_pilot:
            bound = bound.min(((n_cells * arb(2).log() + log) / (2 * n)).sqrt())
        total += bound
    return total


def _claim(settings: Settings, policy: Policy, size: int, level: fmpq, also_unchecked: list[str]) -> str:
    labels = [str(each.alternative) for each in settings.maps_by_site()]
    if all(label in STORED_LABELS for label in labels):
        alternative = "the stored cell probabilities, scaled to add up to 1"
    else:
        alternative = describe_alternatives(labels)
        if any(label in STORED_LABELS for label in labels):
            alternative += " (cells and scipy mean the stored cell probabilities, scaled to add up to 1)"
    sentences = [
        f"For {counted(size, 'hypothesis', 'hypotheses')} at {counted(len(labels), 'site')}, the stored policy "
        f"has FWER at most {to_text(round_up(level, _DIGITS))} at every configuration of true and false "
        f"hypotheses, {'with no draw' if settings.seed is None else 'averaged over its draws'}.",
        f"This assumes independent p-values that are exactly uniform under the null and otherwise follow "
        f"{alternative}.",
    ]
    unchecked = ["power_upper"] if settings.seed is None else ["power_upper", "how the seed was chosen"]
    if settings.plug_in is not None and size > 1:
        sentences.append(
            "That FWER is at most alpha - (K - 1) epsilon - zeta, with epsilon recomputed from the pilot's sizes, "
            f"so under the law that the pilot was drawn from the FWER is at most {show(settings.alpha)}."
        )
        unchecked.append("the pilot's data and how its cells were chosen")
    if policy.form == "hommel":
        sentences.append(
            "The policy is Hommel's correction, and each stored p-value is at least its null tail."
        )
        unchecked.insert(0, "power")
    else:
        sentences.append(f"The power under the stored prior is {policy.power:.10g}, to within 1e-8.")
    sentences.append(
        f"Not checked: {', '.join(unchecked + also_unchecked)}, and whether the assumptions hold."
    )
    return " ".join(sentences)


def drawn_rejections(policy: Policy, seed: int | None, groups: Sequence[int]) -> Bools:
    """Mark the policy's rejections, with its draws taken again from the seed as docs/formats.md specifies them."""
    size = len(groups)
    if policy.form == "hommel":
        pvalues = np.array([*policy.pvalues, 1.0])[list(groups)]
        return CORRECTIONS["hommel"].rejected(pvalues, policy.level, size)
    if policy.form == "count":
        count = sum(group < (policy.screen or 0) for group in groups)
        step = policy.steps[bisect_right([each.count for each in policy.steps], count) - 1]
        rule = _drawn_rule(step.weights, seed)
        return np.array(groups) < (0 if rule is None else step.cutoffs[rule])
    rejected = np.zeros(size, np.bool_)
    if (rule := _drawn_rule(policy.weights, seed)) is not None:
        actions = _decode_actions(policy.actions[rule], math.comb(len(policy.cuts) + size, size), size)
        offset = sum(math.comb(group + k - 1, k) for k, group in enumerate(sorted(groups), 1))
        order = sorted(range(size), key=lambda position: (groups[position], _draw(seed, position)))
        rejected[order[: actions[offset]]] = True
    return rejected


def _draw(seed: int | None, label: int | str) -> int:
    return int(hashlib.sha256(f"fedfwer-policy:{seed}:{label}".encode("ascii")).hexdigest()[:16], 16)


def _drawn_rule(weights: Sequence[float], seed: int | None) -> int | None:
    """Return the number of the rule that is drawn, or None if the draw falls in the weight that is left over."""
    remaining = fmpq(_draw(seed, "rule") + 1, 2**64)
    for rule, weight in enumerate(weights):
        if (remaining := remaining - shortest_decimal(weight)) <= 0:
            return rule
    return None


def log_ratios(settings: Settings, policy: Policy, groups: Sequence[int]) -> Floats:
    """Return the statistic of each hypothesis, in ordinary floats. It is NaN in a group with next to no mass."""
    null = [under_null(each) for each in settings.maps]
    alternative = [
        sites._replace(masses=[shortest_decimal(mass) for mass in each.probabilities])
        for sites, each in zip(null, settings.maps, strict=True)
    ]
    grouped = (distribution_of(sites, _RATIO_BITS).grouped(policy.cuts) for sites in (null, alternative))
    masses = np.array([[int(mass.p) / int(mass.q) for mass in each.least] for each in grouped])
    logs = np.log(np.where(masses > _LEAST_MASS, masses, np.nan))
    return np.asarray((logs[1] - logs[0])[list(groups)])
