"""Designed cells, with their power recomputed from the edges alone."""

import numpy as np
import pytest
from reference import joint_masses, likelihood_ratio_test
from scipy import optimize, stats

import fedfwer


@pytest.mark.parametrize(
    ("n_sites", "shift", "n_cells", "least"),
    [(5, 2.759, 4, 0.68), (5, 2.759, 8, 0.77), (10, 1.951, 4, 0.68), (10, 1.951, 8, 0.765),
     (25, 1.234, 4, 0.675), (25, 1.234, 8, 0.765)],
)  # fmt: skip
def test_a_million_hypotheses_keep_their_power(n_sites, shift, n_cells, least):
    """Each floor is the power of cells that an independent prototype's short search found, and is no optimum."""
    options = {"report": f"designed:{n_cells}", "alternative": f"normal:{shift}", "correction": "bonferroni"}
    found = fedfwer.power(n_hypotheses=10**6, n_sites=n_sites, **options)
    assert found.edges == found.edges[:1] * n_sites
    power, level = likelihood_ratio_test(found.edges[0], f"normal:{shift}", n_sites, 5e-8)
    assert least <= power == pytest.approx(found.power, abs=1e-4)
    assert 0.99 * 5e-8 < level <= 5e-8
    assert found.full_report_power == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize(
    ("size", "n_sites", "alternative", "n_cells", "vary", "least"),
    [
        # Found by an independent prototype's short search. It was checked against a brute-force linear program.
        (1, 2, "beta:2", 8, False, 0.15943),
        (2, 2, "beta:2", 4, False, 0.1540),
        (2, 3, "normal:1,1.5,2", 4, False, 0.823),
        (2, 3, "normal:1,1.5,2", 8, False, 0.841),
        # Dubey and Huo (2026), supplement: the four certified Beta searches attain 0.157778640, 0.283024780,
        # 0.143116898 and 0.269166018. Each floor is under 1e-6 below its value.
        (1, 2, "beta:2", 2, True, 0.1577785),
        (1, 2, "beta:3", 2, True, 0.2830245),
        (2, 2, "beta:2", 2, True, 0.1431165),
        (2, 2, "beta:3", 2, True, 0.2691655),
    ],
)
def test_model_aware_designs_reach_the_known_powers(size, n_sites, alternative, n_cells, vary, least):
    options = {"rule": "model-aware", "alternative": alternative, "prior": "point", "vary_cells": vary}
    found = fedfwer.power(n_hypotheses=size, n_sites=n_sites, report=f"designed:{n_cells}", **options)
    assert found.power >= least
    kind, values = alternative.split(":")
    sites = [f"{kind}:{value}" for value in (values.split(",") * n_sites)[:n_sites]]
    null, false = joint_masses(found.edges, [None] * n_sites), joint_masses(found.edges, sites)
    assert point_prior_power(null, false, size) == pytest.approx(found.power, abs=2e-6)


def test_one_bit_at_unequal_sites_does_as_well_as_the_papers_thresholds():
    """Dubey and Huo (2026) give these thresholds in their synthetic multi-site study, with the power 0.717."""
    sites = ["normal:1", "normal:1.5", "normal:2"]

    def power_of(edges):
        return point_prior_power(joint_masses(edges, [None] * 3), joint_masses(edges, sites), 2)

    floor = power_of([[0.816], [0.437], [0.142]])
    assert floor == pytest.approx(0.717, abs=3e-4)
    options = {"rule": "model-aware", "alternative": "normal:1,1.5,2", "prior": "point"}
    found = fedfwer.power(n_hypotheses=2, n_sites=3, report="designed:2", **options)
    assert found.power >= floor
    assert power_of(found.edges) == pytest.approx(found.power, abs=2e-6)


def point_prior_power(null, false, size):
    """The least value of the Lagrangian for one or two hypotheses that are all false, which is the optimum."""
    if size == 1:
        return min(0.05 * ratio + np.maximum(false - ratio * null, 0).sum() for ratio in false / null)
    order = np.argsort(-false / null)
    first, second = (order[each] for each in np.triu_indices(len(null)))
    ways = 2 - (first == second)
    gain, both_true = ways * false[first] * false[second], ways * null[first] * null[second]
    larger_true, smaller_true = ways * null[first] * false[second] / 2, ways * false[first] * null[second] / 2

    def dual(u, v):
        one = gain / 2 - u * larger_true - v * both_true
        return 0.05 * (u + v) + np.maximum(np.maximum(one, one + gain / 2 - u * smaller_true), 0).sum()

    def least(function):
        return optimize.minimize_scalar(function, bounds=(0, 20), options={"xatol": 1e-6}).fun

    return least(lambda u: least(lambda v: dual(u, v)))


@pytest.mark.parametrize(
    "options",
    [
        {"n_sites": 1, "alternative": "beta:30"},
        {"n_sites": 2, "alternative": "normal:0"},
        {"n_sites": 2, "alternative": "normal:9"},
        {"n_sites": 3, "alternative": "beta:2,4,9"},
        {"n_sites": 3, "alternative": stats.beta(2, 9)},
        {"n_sites": 4, "statistic": "fisher"},
        {"n_sites": 3, "statistic": "stouffer", "weights": [1, 1, 2]},
        {"n_sites": 8, "alternative": "normal:0.5,0.6,0.7,0.8,0.9,1,1.1,1.2"},
        {"n_sites": 6, "correction": "e-bonferroni", "alternative": "normal:2"},
        {"n_sites": 3, "correction": "e-bonferroni", "calibrator": "threshold"},
    ],
)
def test_designs_are_deterministic_and_never_worse_than_uniform_cells(options):
    study = {"n_hypotheses": 10, "correction": "bonferroni", **options}
    study.setdefault("statistic", "likelihood-ratio" if study["correction"] == "bonferroni" else None)
    designed = fedfwer.power(report="designed:4", **study)
    assert designed.power >= fedfwer.power(report="uniform:4", **study).power
    assert designed.fwer <= 0.05
    assert designed.edges == fedfwer.power(report="designed:4", **study).edges
    assert {len(edges) for edges in designed.edges} == {3}


def test_varied_cells_gain_a_little():
    study = {"n_hypotheses": 1, "n_sites": 2, "report": "designed:3", "alternative": "normal:1"}
    shared, varied = (fedfwer.power(**study, vary_cells=each) for each in (False, True))
    assert varied.power >= shared.power
    assert shared.edges[0] == shared.edges[1]


def test_unanimity_equalizes_the_elasticities():
    found = fedfwer.power(n_hypotheses=1, n_sites=2, report="unanimity", alternative="beta:2,4")
    thresholds = np.ravel(found.edges)
    assert thresholds == pytest.approx([0.354, 0.141], abs=5e-4)
    laws = stats.beta(1, np.array([2, 4]))
    assert np.ptp(thresholds * laws.pdf(thresholds) / laws.cdf(thresholds)) < 1e-8
    assert 0.05 * (1 - 1e-9) < found.fwer <= 0.05


def test_the_default_is_eight_designed_cells_and_says_what_it_assumed():
    protocol = fedfwer.make_protocol(list("ABCDE"), 10**6)
    assert [len(edges) for edges in protocol.edges] == [7] * 5
    assert "normal:2.75" in str(protocol)
    assert "assumed" in str(protocol)
