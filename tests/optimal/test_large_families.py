"""The model-aware rule where the profiles are too many: the policy by count, Hommel's, and the simulated bounds."""

import itertools
import math
from unittest import mock

import numpy as np
import pytest
from msgspec.structs import replace
from reference import array_masses, brute_force_power, cell_masses, configurations
from scipy import optimize, stats
from statsmodels.stats.multitest import multipletests

import fedfwer
from fedfwer import theory
from fedfwer.optimal import bounds
from fedfwer.optimal.bounds import informed_bound, posterior, sampled_bound
from fedfwer.optimal.count_solver import solve_counts
from fedfwer.optimal.counts import Screen
from fedfwer.optimal.forms import form_of
from fedfwer.optimal.solver import solve
from fedfwer.study.options.numbers import parse_prior
from fedfwer.study.settings import Policy, Step

SITES = ["A", "B", "C"]
EDGES = [0.004, 0.02, 0.1, 0.4]
NULL, ALTERNATIVE = cell_masses(EDGES), cell_masses(EDGES, "normal:2")


def made(size, n_sites=3, **options):
    """A protocol without its upper bound, which takes most of the time."""
    study = {"report": "edges:0.002,0.02,0.2", "alternative": "normal:2", **options}
    with mock.patch.object(bounds, "upper_bound", return_value=bounds.Bound(1.0)):
        return fedfwer.make_protocol(SITES[:n_sites], size, rule="model-aware", **study)


def decide(protocol, pvalues):
    columns = zip(protocol.sites, np.transpose(pvalues), strict=True)
    return fedfwer.combine(protocol, [fedfwer.make_report(protocol, *each) for each in columns])


def with_policy(protocol, **changes):
    policy = replace(protocol.settings.policy, **changes)
    return fedfwer.Protocol(protocol.family, replace(protocol.settings, policy=policy))


def listed_rates(screen, size):
    """By number of false hypotheses, count and cutoff: the share found and the chance of an error."""
    groups = np.array(list(itertools.product(range(len(NULL)), repeat=size)))
    counts = np.eye(size + 1)[(groups < screen).sum(axis=1)]
    rejected = groups[:, :, None] < np.arange(len(NULL) + 1)
    found, errors = [], []
    for n_false in range(size + 1):
        masses = counts.T * array_masses(NULL, ALTERNATIVE, np.arange(size) < n_false)
        found.append(masses @ rejected[:, :n_false].sum(axis=1) / max(n_false, 1))
        errors.append(masses @ rejected[:, n_false:].any(axis=1))
    return np.array(found[1:]), np.array(errors[:-1])


@pytest.fixture(scope="module")
def large():
    return made(120)


@pytest.mark.parametrize("screen", [1, 3, 4])
def test_the_rates_by_count_are_those_over_every_array_of_groups(screen):
    rng = np.random.default_rng(screen)
    policy, prior = rng.dirichlet(np.ones(6), 5), rng.dirichlet(np.ones(4))
    found, errors = listed_rates(screen, 4)
    ours = Screen(NULL, ALTERNATIVE, screen, 4)
    power, fwer = ours.performance(policy)
    assert power == pytest.approx((found * policy).sum(axis=(1, 2)), rel=1e-12)
    assert fwer == pytest.approx((errors * policy).sum(axis=(1, 2)), rel=1e-12)
    assert ours.gains(prior) == pytest.approx(np.tensordot(prior, found, 1), abs=1e-14)
    assert ours.errors(1, np.array([0, 2])) == pytest.approx(np.add.reduceat(errors[1], [0, 2]), abs=1e-14)


@pytest.mark.parametrize("prior", [[0.2] * 5, [0, 0, 0, 0, 1], [1, 0, 0, 0, 0]])
def test_the_solver_finds_the_best_policy_by_count(prior):
    def best(screen):
        found, errors = listed_rates(screen, 5)
        gains, one_each = np.tensordot(prior, found, 1).ravel(), np.kron(np.eye(6), np.ones(6))
        return -optimize.linprog(-gains, errors.reshape(5, -1), [0.05] * 5, one_each, np.ones(6)).fun

    solution = solve_counts(NULL, ALTERNATIVE, np.array(prior, float), 0.05)
    assert solution.power == pytest.approx(max(map(best, range(1, 5))), abs=1e-4)


def test_a_hundred_hypotheses_reach_the_reference_power_within_a_tight_bound():
    protocol = fedfwer.make_protocol(
        SITES, 100, rule="model-aware", report="designed:8", alternative="normal:2"
    )
    policy = protocol.settings.policy
    assert 0.645 <= policy.power < policy.power_upper < policy.power + 0.02
    assert (policy.simulated, protocol.warnings) == (("power_upper",), [])


@pytest.mark.parametrize(
    ("size", "n_sites", "options"),
    [
        (101, 2, {"alternative": "normal:1.5,3", "prior": "point"}),
        (101, 1, {"report": "full", "alternative": "normal:3.5", "prior": [5, 3, 1] + [0] * 98}),
        (101, 2, {"report": "uniform:16", "alternative": "beta:2", "alpha": 1e-12}),
        (3, 1, {"report": "edges:0.0125,0.025,0.05", "alternative": "normal:1", "deterministic_core": True}),
    ],
)
def test_the_rule_is_valid_and_never_below_hommels(size, n_sites, options):
    protocol = made(size, n_sites, **options)
    assert theory.verify_protocol(protocol)
    study = {"report": "edges:0.002,0.02,0.2", "alternative": "normal:2", **options}
    study.pop("deterministic_core", None)
    hommel = fedfwer.power(
        n_hypotheses=size, n_sites=n_sites, statistic="likelihood-ratio", correction="hommel", **study
    )
    assert protocol.settings.policy.power >= hommel.power - 3 * (hommel.power_standard_error or 1e-12)


@pytest.mark.parametrize(("options", "power"), [({}, 0.05), ({"deterministic_core": True}, 0)])
def test_reports_that_say_nothing_give_a_lottery(options, power):
    protocol = made(101, alternative="normal:0", **options)
    assert protocol.settings.policy.power == pytest.approx(power)
    assert theory.verify_protocol(protocol)
    assert decide(protocol, np.full((101, 3), 0.3)).rejection_probability == pytest.approx(power)


def test_combine_has_the_announced_power_and_error_rate():
    """Alpha is large, so that few studies measure the error rate well. Each has a seed of its own."""
    protocol, rng, n_studies = made(101, 1, alternative="normal:3", alpha=0.4), np.random.default_rng(0), 60
    announced = fedfwer.stress(protocol).by_n_false
    for n_false in (0, 80):
        shares, n_errors = [], 0
        for seed in range(n_studies):
            pvalues = stats.norm.sf(rng.normal(3.0 * (np.arange(101) < n_false)))
            seeded = fedfwer.Protocol(protocol.family, replace(protocol.settings, seed=seed))
            rejected = decide(seeded, pvalues[:, None]).rejected
            shares.append(rejected[:n_false].sum() / max(n_false, 1))
            n_errors += rejected[n_false:].any()
        assert announced[n_false]["fwer"] <= 0.4
        assert stats.binomtest(int(n_errors), n_studies, announced[n_false]["fwer"]).pvalue > 1e-3
    assert stats.ttest_1samp(shares, announced[80]["power"]).pvalue > 1e-3


def test_a_deterministic_policy_by_count_draws_nothing():
    protocol, rng = made(101, deterministic_core=True), np.random.default_rng(1)
    result = decide(protocol, stats.norm.sf(rng.normal(2.0 * (np.arange(101) < 60), size=(3, 101)).T))
    assert (protocol.settings.policy.form, protocol.seed) == ("count", None)
    assert theory.verify_protocol(protocol)
    assert result.rejected.any()
    assert (result.rejected == result.rejection_probability).all()


def test_stress_shows_what_a_wrong_alternative_costs(large):
    assert fedfwer.stress(large).fwer <= 0.05 < fedfwer.stress(large, alternative="normal:3").fwer


def test_simulated_stress_agrees_with_the_sums():
    protocol = made(30, 2, report="edges:0.002,0.01,0.05,0.2")
    assert protocol.settings.policy.form == "count"
    summed, drawn = fedfwer.stress(protocol), fedfwer.stress(protocol, correlation=1e-9, n_draws=2_000)
    assert drawn.power == pytest.approx(summed.power, abs=4 * drawn.power_standard_error)
    assert np.mean([row["fwer"] for row in drawn.by_n_false]) == pytest.approx(
        np.mean([row["fwer"] for row in summed.by_n_false]), abs=0.004
    )


def test_the_new_form_is_stored_as_format_2(large, tmp_path):
    fedfwer.save(large, tmp_path / "protocol.toml")
    assert "\nversion = 2\n" in (tmp_path / "protocol.toml").read_text()
    assert fedfwer.load_protocol(tmp_path / "protocol.toml") == large


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": (Step(0, (15,), (1.0,)),)}, "error rate is"),
        ({"steps": (Step(0, (1, 2), (0.6, 0.6)),)}, "add up to"),
        ({"steps": (Step(0, (1,), (-0.5,)),)}, "negative"),
        ({"steps": (Step(0, (1, 1), (0.5, 0.5)),)}, "must increase"),
        ({"steps": (Step(0, (99,), (0.5,)),)}, "must increase"),
        ({"steps": (Step(0, (1,), ()),)}, "needs a weight"),
        ({"steps": ()}, "must increase from 0"),
        ({"screen": 0}, "screen must lie"),
        ({"pvalues": (0.01,)}, "only one of"),
        ({"screen": None, "steps": (), "pvalues": (0.01,)}, "a p-value for each cut"),
        ({"screen": None, "steps": (), "pvalues": (1e-4,) * 19}, "error rate is"),
    ],
)
def test_an_edited_policy_is_refused(large, tmp_path, changes, message):
    fedfwer.save(with_policy(large, **changes), tmp_path / "protocol.toml")
    with pytest.raises(fedfwer.FedfwerError, match=message):
        decide(fedfwer.load_protocol(tmp_path / "protocol.toml"), np.full((120, 3), 0.5))


def test_hommels_policy_decides_as_statsmodels_does():
    rng, pvalues = np.random.default_rng(0), (0.001, 0.0063, 0.0087, 0.013, 0.021, 0.034, 0.047)
    form = form_of(Policy("flat", 0.05, 0, 1, tuple(range(7, 0, -1)), (), (), pvalues=pvalues), 9)
    profiles = np.sort(rng.integers(0, 8, (200, 9)), axis=1)
    for profile, chances in zip(profiles, form.chances(profiles), strict=True):
        expected = multipletests(np.append(pvalues, 1)[profile], 0.05, "hommel")[0]
        assert (chances == expected).all()
        assert form.choices(profile) == ([1.0], [expected.sum()])


def test_hommels_simulated_power_is_near_the_summed_one():
    form = form_of(Policy("flat", 0.1, 0, 1, (4, 3, 2, 1), (), (), pvalues=tuple(EDGES)), 4)
    prior = parse_prior([3, 1, 0, 2], 4)
    summed, drawn = (
        form.power(NULL, ALTERNATIVE, prior),
        form.simulated_power(NULL, ALTERNATIVE, prior, 10**5),
    )
    assert summed.error is None
    assert drawn.value == pytest.approx(summed.value, abs=4 * drawn.error)


def test_hommels_policy_may_use_its_whole_level():
    protocol = made(2, 1, report="edges:0.025,0.05", alternative="normal:3", deterministic_core=True)
    assert 0.05 - 1e-12 < fedfwer.stress(protocol).fwer <= 0.05
    assert decide(protocol, [[0.04], [0.05]]).rejected.all()
    assert not decide(protocol, [[0.04], [0.06]]).rejected.any()


@pytest.mark.parametrize("n_false", [1, 3, 6])
def test_the_posterior_is_that_over_every_set_of_false_hypotheses(n_false):
    ratios = np.array([400, 9, 9, 2, 1, 0.3, 0.001])
    sets = np.array([each for each in configurations(7) if sum(each) == n_false])
    chances = np.where(sets, ratios, 1).prod(axis=1)
    chances /= chances.sum()
    (found,), (errors,) = posterior(ratios[None], np.array([n_false]))
    assert found == pytest.approx(chances @ sets.cumsum(axis=1) / n_false, abs=1e-10)
    assert errors == pytest.approx(1 - chances @ sets.cumprod(axis=1), abs=1e-10)


def test_the_posterior_of_a_large_family_of_equals_is_hypergeometric():
    (found,), (errors,) = posterior(np.full((1, 1000), 1.2), np.array([600]))
    assert found == pytest.approx(np.arange(1, 1001) / 1000, abs=1e-7)
    assert errors[:3] == pytest.approx([1 - math.comb(600, n) / math.comb(1000, n) for n in (1, 2, 3)])


@pytest.mark.parametrize("prior", [[1 / 3] * 3, [1, 0, 0], [0, 0.2, 0.8]])
def test_the_simulated_bounds_are_above_the_brute_force_optimum(prior):
    best, prior = brute_force_power(NULL, ALTERNATIVE, prior, 0.05), np.array(prior, float)
    assert best <= sampled_bound(NULL, ALTERNATIVE, prior, 0.05) <= best + 0.015
    assert best <= informed_bound(NULL, ALTERNATIVE, prior, 0.05, 4_000)


@pytest.mark.parametrize("level", [0.05, 1e-4])
def test_the_simulated_bounds_are_above_the_optimum_of_a_larger_family(level):
    masses = cell_masses([level / 20, 0.1]), cell_masses([level / 20, 0.1], "normal:3")
    best = solve(*masses, prior := np.full(20, 0.05), level, gap=1e-4).power
    assert best <= sampled_bound(*masses, prior, level) <= best + 0.015
    assert best <= informed_bound(*masses, prior, level, 4_000) <= best + 0.1


def test_the_oracle_is_bracketed_tightly_beyond_the_profiles():
    best = theory.oracle(n_hypotheses=20, n_sites=1, alternative="normal:3")
    told_sidak = stats.norm.sf(stats.norm.isf(1 - 0.95 ** (1 / np.maximum(np.arange(20), 1))) - 3).mean()
    assert told_sidak - 0.03 < best.power < best.power_upper < best.power + 0.015
    assert best.upper_is_simulated
