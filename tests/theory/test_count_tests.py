"""Count tests, against enumeration in fractions, SciPy's binomial law and the paper's tables."""

import hashlib
from fractions import Fraction
from itertools import product
from math import comb, prod

import numpy as np
import pytest
from scipy import optimize, stats

from fedfwer.support.errors import FedfwerError
from fedfwer.theory import best_count_test, count_test, count_test_power, unanimity_onset


def tail(n_sites, t, least):
    return sum(comb(n_sites, n) * t**n * (1 - t) ** (n_sites - n) for n in range(least, n_sites + 1))


def powers_by_cutoff(n_sites, flagged, level):
    def power(cutoff):
        t = optimize.brentq(lambda t: stats.binom.sf(cutoff - 1, n_sites, t) - level, 0, 1, xtol=1e-300)
        return tail(n_sites, flagged(t), cutoff)

    return [power(cutoff) for cutoff in range(1, n_sites + 1)]


def test_decisions_and_pvalues_follow_the_documented_hash():
    counts, t, level = [3, 2, 4, 0, 1] * 40, Fraction(1, 10), Fraction("0.9") / 200
    result = count_test(counts=counts, n_sites=4, report="threshold:0.1", alpha=0.9, seed=7)
    for position, count in enumerate(counts):
        digest = hashlib.sha256(b"fedfwer-count-test:7:%d" % position).hexdigest()
        above, at = tail(4, t, count + 1), tail(4, t, count) - tail(4, t, count + 1)
        pvalue = above + at * Fraction(int(digest[:16], 16) + 1, 2**64)
        assert result.rejected[position] == (pvalue <= level)
        assert result.pvalue[position] == pytest.approx(float(pvalue), rel=1e-12)
        assert result.rejection_probability[position] == pytest.approx(min(max((level - above) / at, 0), 1))
    assert "one draw" in result.guarantee


def test_draws_at_the_boundary_reject_at_the_stated_rate():
    result = count_test(counts=[1] * 5000, n_sites=1, report="threshold:0.0004", alpha=0.5, seed=0)
    assert result.rejection_probability[0] == 0.25
    assert abs(result.rejected.mean() - 0.25) < 4 * (0.25 * 0.75 / 5000) ** 0.5


def test_a_fresh_seed_is_recorded_and_repeats_the_result():
    options = {"counts": np.array([1, 2, 0]), "n_sites": 2, "report": "threshold:0.3"}
    first = count_test(**options)
    assert first.pvalue.tolist() == count_test(**options, seed=first.seed).pvalue.tolist()
    assert first.seed != count_test(**options).seed


def test_a_tail_of_exactly_the_level_needs_no_draw():
    """In floating point, 0.1 squared is above 0.01."""
    result = count_test(counts=[2], n_sites=2, report="threshold:0.1", alpha=0.01)
    assert (result.rejected.tolist(), result.rejection_probability.tolist()) == ([True], [1])


@pytest.mark.parametrize(
    ("thetas", "threshold", "n_hypotheses"),
    [((2,), "0.5", 1), ((2, 2, 2), "0.3", 1), ((2, 4, 3, 9), "0.15", 3), ((3, 3), "0.6", 50)],
)
def test_level_and_power_agree_with_enumeration(thetas, threshold, n_hypotheses):
    n_sites, t, level = len(thetas), Fraction(threshold), Fraction(1, 20 * n_hypotheses)
    alternative = "beta:" + ",".join(map(str, thetas))
    rule = count_test_power(
        n_hypotheses=n_hypotheses, n_sites=n_sites, report=f"threshold:{threshold}", alternative=alternative
    )

    def rejects(flagged):
        return sum(
            prod(g if bit else 1 - g for g, bit in zip(flagged, bits, strict=True))
            * (1 if sum(bits) >= rule.cutoff else Fraction(repr(rule.boundary_probability)))
            for bits in product((0, 1), repeat=n_sites)
            if sum(bits) >= rule.cutoff - 1
        )

    assert level * (1 - Fraction("1e-14")) < rejects([t] * n_sites) <= level
    assert rule.level == pytest.approx(level, rel=1e-14)
    assert rule.power == pytest.approx(rejects([1 - (1 - t) ** theta for theta in thetas]), rel=1e-13)


def test_the_count_test_attains_the_best_power_of_any_test():
    flags = np.array(list(product((0, 1), repeat=5))).sum(axis=1)
    null, alternative = (p**flags * (1 - p) ** (5 - flags) for p in (0.3, 1 - 0.7**2))
    best = -optimize.linprog(-alternative, [null], [0.05], bounds=(0, 1)).fun
    rule = count_test_power(n_hypotheses=1, n_sites=5, report="threshold:0.3", alternative="beta:2")
    assert rule.power == pytest.approx(best, abs=1e-9)


# Dubey and Huo (2026), the table of deficits for two to ten sites.
@pytest.mark.parametrize(
    ("n_sites", "cutoff", "deficit"),
    [
        (2, 2, 0.0018),
        (3, 3, 0.0087),
        (4, 4, 0.0212),
        (5, 5, 0.0382),
        (6, 6, 0.0583),
        (7, 7, 0.0798),
        (8, 7, 0.0998),
        (9, 8, 0.1091),
        (10, 9, 0.1184),
    ],
)
def test_the_papers_cutoffs_and_deficits(n_sites, cutoff, deficit):
    rule = best_count_test(n_hypotheses=1, n_sites=n_sites, alternative="beta:2")
    oracle = stats.gamma.cdf(2 * stats.gamma.ppf(0.05, n_sites), n_sites)
    assert (rule.cutoff, round(oracle - rule.power, 4), rule.boundary_probability) == (cutoff, deficit, 0)


def test_the_papers_marginal_powers():
    """At K = 2 the paper prints 0.125, but unanimity has the closed form below, 0.12448."""
    found = [best_count_test(n_hypotheses=k, n_sites=3, alternative="beta:2").power for k in (1, 2, 4, 6, 8)]
    assert [round(power, 3) for power in found] == [0.217, 0.124, 0.069, 0.048, 0.037]
    assert found[1] == pytest.approx(0.025 * (2 - 0.025 ** (1 / 3)) ** 3, rel=1e-12)


@pytest.mark.parametrize(("n_hypotheses", "n_sites"), [(1, 1), (3, 4), (7, 2), (60, 13), (10**8, 30)])
def test_the_best_rule_is_exactly_valid_and_no_cutoff_beats_it(n_hypotheses, n_sites):
    rule = best_count_test(n_hypotheses=n_hypotheses, n_sites=n_sites, alternative="normal:1")
    level = Fraction(1, 20 * n_hypotheses)
    assert (
        level * (1 - Fraction("1e-12")) < tail(n_sites, Fraction(repr(rule.threshold)), rule.cutoff) <= level
    )
    powers = powers_by_cutoff(n_sites, lambda t: stats.norm.sf(stats.norm.isf(t) - 1), float(level))
    assert rule.power == pytest.approx(max(powers), rel=1e-9)


def test_the_papers_onset():
    assert unanimity_onset(alternative="beta:2") == 8


@pytest.mark.parametrize(("theta", "n_hypotheses"), [(4, 1), (2, 10)])
def test_unanimity_is_best_just_before_the_onset_and_not_after(theta, n_hypotheses):
    onset = unanimity_onset(alternative=f"beta:{theta}", n_hypotheses=n_hypotheses)
    for n_sites in (onset - 1, onset, onset + 1):
        powers = powers_by_cutoff(n_sites, lambda t: 1 - (1 - t) ** theta, 0.05 / n_hypotheses)
        assert (max(powers) > powers[-1]) == (n_sites >= onset)


def test_without_an_effect_unanimity_never_falls_behind():
    assert unanimity_onset(alternative="beta:1") is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": [0, 3]}, r"counts\[1\] is 3"),
        ({"counts": [0.5]}, r"counts\[0\] is 0.5"),
        ({"counts": [float("nan")]}, r"counts\[0\] is nan"),
        ({"counts": []}, "shape"),
        ({"counts": [[1, 0]]}, "shape"),
        ({"counts": ["many"]}, "not all numbers"),
        ({"report": "threshold:0.1,0.2"}, "all sites share"),
        ({"report": "uniform:4"}, "all sites share"),
        ({"report": "full"}, "all sites share"),
        ({"report": "unanimity"}, "all sites share"),
        ({"seed": -1}, "--seed"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(FedfwerError, match=message):
        count_test(**{"counts": [1], "n_sites": 2, "report": "threshold:0.2", **change})


@pytest.mark.parametrize("alternative", ["beta:2,3", "cells:0.4,0.6"])
def test_the_best_rule_needs_equal_sites_known_at_every_threshold(alternative):
    with pytest.raises(FedfwerError, match="covers equal sites"):
        best_count_test(n_hypotheses=1, n_sites=2, alternative=alternative)
