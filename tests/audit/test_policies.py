"""The audit of model-aware policies, against error rates that are enumerated in fractions."""

import base64
import itertools
import math
import random
import zlib
from fractions import Fraction
from pathlib import Path

import pytest
from flint import fmpq, fmpq_poly
from msgspec.structs import replace
from scipy import stats

import fedfwer
from fedfwer.audit.rates import rates_by_count, rates_by_profile
from fedfwer.study.settings import Step
from fedfwer.theory import verify_protocol

PILOT = fedfwer.Pilot([[700_000, 300_001], [600_000, 100_000]])


def made(n_sites, size, report, alternative, **options):
    sites = [f"s{number}" for number in range(n_sites)]
    return fedfwer.make_protocol(
        sites, size, rule="model-aware", report=report, alternative=alternative, **options
    )


def edited(protocol, policy=None, **changes):
    settings = replace(protocol.settings, **changes)
    return fedfwer.Protocol(
        protocol.family, replace(settings, policy=replace(settings.policy, **policy or {}))
    )


def encoded(actions):
    return base64.b64encode(zlib.compress(bytes(actions))).decode()


def exceeds(protocol):
    return any("the FWER is up to" in reason for reason in verify_protocol(protocol).reasons)


def enumerated(null, alternative, weights, rules, size):
    """The FWER and the power by number of false hypotheses, over all groups, rules and orders of ties."""
    profiles = sorted(itertools.combinations_with_replacement(range(len(null)), size), key=lambda p: p[::-1])
    orders = list(itertools.permutations(range(size)))
    fwer, found = [0] * (size + 1), [0] * (size + 1)
    for groups in itertools.product(range(len(null)), repeat=size):
        index = profiles.index(tuple(sorted(groups)))
        for n_false in range(size + 1):
            mass = math.prod((alternative if k < n_false else null)[g] for k, g in enumerate(groups))
            for order, (weight, rule) in itertools.product(orders, zip(weights, rules, strict=True)):
                rejected = sorted(order, key=groups.__getitem__)[: rule[index]]
                fwer[n_false] += mass * weight * any(k >= n_false for k in rejected) / len(orders)
                found[n_false] += mass * weight * sum(k < n_false for k in rejected) / len(orders)
    return fwer[:size], [found[n_false] / n_false for n_false in range(1, size + 1)]


def worst_by_combine(protocol, theta):
    """The largest FWER of a study of two hypotheses at one site, from what `combine` does with every report."""
    ends = [Fraction(0), *(Fraction(str(edge)) for edge in protocol.edges[0]), Fraction(1)]
    errors = dict.fromkeys([(1, 1), (1, theta), (theta, 1)], 0)
    for cells in itertools.product(itertools.pairwise(ends), repeat=2):
        report = fedfwer.make_report(protocol, "s0", [float(low + high) / 2 for low, high in cells])
        result = fedfwer.combine(protocol, [report])
        chances = [*result.rejection_probability, 1 - result.rejection_count_probabilities[0]]
        for powers, chance in zip([(1, theta), (theta, 1), (1, 1)], chances, strict=True):
            masses = ((1 - low) ** n - (1 - high) ** n for (low, high), n in zip(cells, powers, strict=True))
            errors[powers] += math.prod(masses) * chance
    return float(max(errors.values()))


@pytest.mark.parametrize(
    ("study", "options"),
    [
        ((2, 1, "uniform:8", "beta:2"), {}),
        ((1, 1, "uniform:20", "normal:2"), {}),
        ((2, 1, "unanimity", "beta:2.5"), {}),
        ((1, 1, "full", "normal:1"), {"alpha": 1e-12}),
        ((4, 1, "uniform:24", "normal:1"), {}),
        ((2, 2, "uniform:8", "beta:2"), {"prior": "point"}),
        ((2, 3, "uniform:3", "normal:1,2"), {"prior": [1, 0, 2]}),
        ((2, 2, ["threshold:0.1", "edges:1e-9,0.4"], ["beta:1e6", stats.beta(2, 5)]), {}),
        ((2, 2, "uniform:3", "cells:0.5,0,0.5"), {}),
        ((2, 2, "uniform:2", "beta:1"), {}),
        ((2, 12, "threshold:0.05", "normal:2"), {}),
        ((1, 50, "threshold:0.001", "normal:3"), {}),
        ((2, 3, "uniform:6", "beta:9"), {"deterministic_core": True}),
        ((2, 2, "uniform:2", "beta:2"), {"deterministic_core": True}),
        ((2, 2, "threshold:0.2", PILOT), {}),
        ((2, 1, "threshold:0.2", PILOT), {}),
    ],
)
def test_what_init_writes_is_verified(study, options):
    verdict = verify_protocol(made(*study, **options))
    assert verdict.holds, verdict


@pytest.mark.parametrize(("n_groups", "size"), [(1, 3), (5, 1), (2, 2), (5, 2), (3, 3), (2, 4)])
def test_the_rates_of_any_policy_equal_the_enumerated_ones(n_groups, size):
    draw = random.Random(10 * n_groups + size)
    counts = [[draw.randint(1, 9) for _ in range(n_groups)] for _ in range(2)]
    null, alternative = ([fmpq(count, sum(each)) for count in each] for each in counts)
    weights, n_profiles = [fmpq(1, 2), fmpq(1, 7)], math.comb(n_groups + size - 1, size)
    for _ in range(4):
        rules = [bytes(draw.randint(0, size) for _ in range(n_profiles)) for _ in weights]
        found = rates_by_profile(fmpq_poly, null, alternative, weights, rules, size)
        assert found == enumerated(null, alternative, weights, rules, size)


def test_the_verified_rate_is_that_of_combine():
    protocol = made(1, 2, "edges:0.01,0.1,0.4", "beta:5", prior="point")
    worst = worst_by_combine(protocol, 5)
    assert worst <= 0.05
    assert verify_protocol(edited(protocol, {"level": worst * (1 + 1e-12)}))
    assert exceeds(edited(protocol, {"level": worst * (1 - 1e-12)}))


def test_a_changed_action_fails_exactly_when_it_breaks_the_level():
    protocol = made(1, 2, "uniform:4", "beta:3", alpha=0.3)
    policy, outcomes = protocol.settings.policy, set()
    alternative = [Fraction((4 - cell) ** 3 - (3 - cell) ** 3, 64) for cell in range(4)]
    weights = [Fraction(str(weight)) for weight in policy.weights]
    for row, index, action in itertools.product(range(len(weights)), range(10), range(3)):
        rules = [bytearray(zlib.decompress(base64.b64decode(text))) for text in policy.actions]
        rules[row][index] = action
        is_above = max(enumerated([Fraction(1, 4)] * 4, alternative, weights, rules, 2)[0]) > Fraction(3, 10)
        assert exceeds(edited(protocol, {"actions": tuple(map(encoded, rules))})) == is_above
        outcomes.add(is_above)
    assert outcomes == {True, False}


def test_a_rate_that_equals_the_level_passes_and_one_bit_more_fails():
    protocol = made(1, 1, "uniform:20", "normal:2")
    assert protocol.settings.policy.weights == (1.0,)
    assert exceeds(edited(protocol, alpha=math.nextafter(0.05, 0)))


def test_the_stated_alternative_counts_and_not_the_stored_probabilities():
    protocol = made(2, 2, "uniform:4", "normal:1", prior="point")
    (site_map,) = protocol.settings.maps
    verdict = verify_protocol(edited(protocol, maps=(replace(site_map, alternative="normal:3"),)))
    assert "the stored probabilities of s0 are not those of normal:3" in verdict.reasons
    assert any("the FWER is up to" in reason for reason in verdict.reasons)


def test_an_overstated_power_fails():
    protocol = made(2, 2, "uniform:4", "beta:2")
    (reason,) = verify_protocol(edited(protocol, {"power": protocol.settings.policy.power + 1e-6})).reasons
    assert reason.startswith("the power is")


def test_a_lottery_without_a_seed_fails():
    """Its average is within the level, but without a seed the centre draws the same rule in every study."""
    protocol = made(1, 1, "uniform:2", "beta:2")
    (reason,) = verify_protocol(edited(protocol, seed=None, deterministic_core=True)).reasons
    assert "needs random draws" in reason


@pytest.mark.parametrize(
    ("actions", "is_random"),
    [
        ([3, 0, 0, 0], False),
        ([3, 2, 1, 0], False),
        ([1, 0, 0, 0], True),
        ([0, 1, 0, 0], True),
        ([0, 0, 2, 0], True),
    ],
)
def test_a_core_must_not_part_tied_hypotheses(actions, is_random):
    protocol = made(1, 3, "threshold:0.01", "beta:50", deterministic_core=True)
    reasons = verify_protocol(edited(protocol, {"actions": (encoded(actions),)})).reasons
    assert any("needs random draws" in reason for reason in reasons) == is_random


def test_a_plug_in_policy_must_leave_room_for_its_pilot():
    protocol = made(2, 2, "threshold:0.2", PILOT)
    pilot, shares = protocol.settings.plug_in, [each.probabilities for each in protocol.settings.maps]
    undeflated = made(2, 2, "threshold:0.2", shares)
    assert verify_protocol(undeflated)
    assert exceeds(edited(undeflated, plug_in=pilot))
    assert exceeds(edited(undeflated, plug_in=replace(pilot, distance=0.0, failure_probability=1e-300)))
    assert not verify_protocol(edited(protocol, plug_in=replace(pilot, sizes=(1_000_002, 700_000))))


@pytest.mark.parametrize(
    ("n_groups", "screen", "size"), [(2, 1, 4), (3, 1, 3), (3, 2, 3), (4, 2, 2), (3, 2, 1)]
)
def test_the_rates_of_any_count_policy_equal_the_enumerated_ones(n_groups, screen, size):
    draw = random.Random(10 * n_groups + size)
    counts = [[draw.randint(1, 9) for _ in range(n_groups)] for _ in range(2)]
    null, alternative = ([fmpq(count, sum(each)) for count in each] for each in counts)
    profiles = sorted(itertools.combinations_with_replacement(range(n_groups), size), key=lambda p: p[::-1])
    weights = [fmpq(1, 2), fmpq(1, 7)]
    for _ in range(3):
        cutoffs = [draw.sample(range(n_groups + 1), 2) for _ in range(size + 1)]
        rules = [
            [sum(g < cutoffs[sum(g < screen for g in each)][rule] for g in each) for each in profiles]
            for rule in range(2)
        ]
        chances = [dict(zip(each, weights, strict=True)) for each in cutoffs]
        found = rates_by_count(fmpq_poly, null, alternative, screen, chances)
        assert found == enumerated(null, alternative, weights, rules, size)


@pytest.fixture(scope="module")
def by_count():
    return fedfwer.load_protocol(Path(__file__).parents[1] / "files/fixtures/v2/by_count/protocol.toml")


def test_a_count_policy_is_verified_at_its_rate_and_not_below(by_count):
    worst = fedfwer.stress(by_count).fwer
    assert verify_protocol(edited(by_count, {"level": worst * (1 + 1e-11)}))
    assert exceeds(edited(by_count, {"level": worst * (1 - 1e-11)}))
    (reason,) = verify_protocol(edited(by_count, seed=None, deterministic_core=True)).reasons
    assert "needs random draws" in reason
    (reason,) = verify_protocol(edited(by_count, {"power": by_count.settings.policy.power + 1e-6})).reasons
    assert reason.startswith("the power is")


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"steps": (Step(0, (9,), (1.0,)),)}, "the FWER is up to"),
        ({"steps": (Step(0, (1, 2), (0.6, 0.6)),)}, "add up to 1.2"),
        ({"steps": (Step(0, (1, 2), (0.6, -0.1)),)}, "negative weight"),
        ({"steps": (Step(0, (1, 1), (0.5, 0.5)),)}, "do not fit"),
        ({"steps": (Step(0, (-1,), (0.5,)),)}, "do not fit"),
        ({"steps": (Step(0, (1,), ()),)}, "do not fit"),
        ({"steps": (Step(3, (1,), (1.0,)),)}, "from the count 0"),
        ({"screen": 10}, "screen is out of range"),
    ],
)
def test_an_edited_count_policy_fails(by_count, changes, reason):
    assert reason in " ".join(verify_protocol(edited(by_count, changes)).reasons)


def test_hommels_policy_is_verified_only_with_valid_pvalues():
    protocol = made(1, 2, "edges:0.0125,0.025,0.05", "normal:3", deterministic_core=True)
    assert protocol.settings.policy.pvalues[-2:] == (0.025, 0.05)
    assert "Not checked: power, power_upper" in verify_protocol(protocol).claim
    assert verify_protocol(protocol)
    *others, last = protocol.settings.policy.pvalues
    assert exceeds(edited(protocol, {"pvalues": (*others, math.nextafter(last, 0))}))
    assert exceeds(edited(protocol, {"level": 0.06}))
    assert not verify_protocol(edited(protocol, {"pvalues": (last, *others)}))
