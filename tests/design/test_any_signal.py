"""What `signal="any"` finds, beside Fisher's test on full p-values; and which studies it refuses."""

import numpy as np
import pytest
from scipy.stats import chi2, norm

import fedfwer
from fedfwer.design.union.search import fisher_power, spread_counts

LEVEL = 0.05 / 10**6


def names(n_sites):
    return [f"s{number}" for number in range(n_sites)]


def shifts(count, n_sites, is_signed):
    return [(norm.isf(LEVEL / (1 + is_signed)) + norm.ppf(0.8)) / count**0.5] * count + [0] * (
        n_sites - count
    )


@pytest.mark.parametrize("is_signed", [False, True])
@pytest.mark.parametrize(("count", "n_sites"), [(1, 2), (2, 5), (25, 25)])
def test_the_power_of_fishers_test_agrees_with_a_simulation(count, n_sites, is_signed):
    effect = shifts(count, n_sites, is_signed)
    z = np.random.default_rng(3).standard_normal((40_000, n_sites)) + effect
    pvalues = 2 * norm.sf(abs(z)) if is_signed else norm.sf(z)
    drawn = np.mean(-2 * np.log(pvalues).sum(axis=1) >= chi2.isf(LEVEL, 2 * n_sites))
    assert fisher_power(effect, LEVEL / (1 + is_signed), is_signed=is_signed) == pytest.approx(
        drawn, abs=0.008
    )


@pytest.mark.parametrize(("n_sites", "direction", "most_behind"), [(5, "either", 0), (11, None, 0.05)])
def test_sixteen_cells_keep_up_with_fishers_test(n_sites, direction, most_behind):
    protocol = fedfwer.make_protocol(
        names(n_sites), 10**6, signal="any", direction=direction, correction="bonferroni"
    )
    is_signed = direction is not None
    assert (len(protocol.edges[0]), protocol.warnings) == (15, [])
    for count in range(1, n_sites + 1):
        effect = shifts(count, n_sites, is_signed)
        found = fedfwer.stress(protocol, alternative="normal:" + ",".join(map(str, effect)))
        assert found.power >= fisher_power(effect, LEVEL / (1 + is_signed), is_signed=is_signed) - most_behind
        assert found.power >= 0.5 or 1 < count < n_sites


def test_the_smallest_of_unequal_sites_counts_alone_and_the_largest_count_most_together():
    study = {"signal": "any", "direction": "either", "correction": "bonferroni"}
    unequal = fedfwer.make_protocol(names(5), 10**6, **study, sample_sizes=[50, 20, 10, 5, 2])
    assert fedfwer.stress(unequal, alternative="normal:0,0,0,0,6.293").power >= 0.5
    truth = fedfwer.stress(unequal).alternative
    equal = fedfwer.make_protocol(names(5), 10**6, **study)
    assert fedfwer.stress(unequal).power > fedfwer.stress(equal, alternative=truth).power + 0.03


def test_the_default_and_a_single_site_are_the_usual_protocol():
    assert fedfwer.make_protocol(names(3), 20, signal="shared") == fedfwer.make_protocol(names(3), 20)
    assert fedfwer.make_protocol(names(3), 20, signal="shared").version == 1
    assert fedfwer.make_protocol(["A"], 20, signal="any") == fedfwer.make_protocol(["A"], 20)


@pytest.mark.parametrize("report", ["uniform:16", "designed:2", "edges:1e-3,0.1"])
def test_cells_that_cannot_serve_one_site_get_a_warning(report):
    warnings = fedfwer.make_protocol(names(6), 100, signal="any", report=report).warnings
    assert [each for each in warnings if "cannot find an effect at a single site" in each]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": "few"}, "use one of shared, any"),
        ({"follow_up": 10}, "already gives the full data's decisions"),
        ({"rule": "model-aware", "alternative": "normal:1"}, "needs the null-calibrated rule"),
        ({"correction": "e-bh"}, "not e-values"),
        ({"statistic": "fisher"}, "--statistic has no effect with --signal any"),
        ({"statistic": [2, 1]}, "--statistic has no effect with --signal any"),
        ({"lattice": 0.01}, "--lattice has no effect with --signal any"),
        ({"vary_cells": True}, "--vary-cells has no effect with --signal any"),
    ],
    ids=str,
)
def test_what_cannot_be_served_is_refused(options, message):
    with pytest.raises(fedfwer.FedfwerError, match=message):
        fedfwer.make_protocol(names(3), 20, **{"signal": "any"} | options)


def test_the_counts_of_sites_run_from_one_to_all():
    for n_sites in range(1, 200):
        counts = spread_counts(n_sites, 10)
        assert counts == sorted(set(counts))
        assert (counts[0], counts[-1], len(counts)) == (1, n_sites, min(n_sites, 10))
