"""Threshold certificates against a linear program over all rules, written from the definitions."""

import json
from fractions import Fraction
from functools import cache
from itertools import product
from math import comb, prod

import numpy as np
import pytest
from flint import fmpq
from scipy.optimize import linprog

from fedfwer.support.errors import FedfwerError
from fedfwer.theory.certificates import threshold_search
from fedfwer.theory.certificates.check_thresholds import box_bound, box_of
from fedfwer.theory.certificates.model import Model
from fedfwer.theory.certificates.thresholds import certify_thresholds
from fedfwer.theory.certificates.verify import verify_certificate


def linear_forms(thresholds, thetas, prior):
    """Power, and FWER by configuration, as coefficients of the policy in the documented order."""
    k = len(prior)
    sets = [{0}] if k == 1 else [{0}, {1}, {0, 1}]
    reports = list(product(product((True, False), repeat=2), repeat=k))
    power, errors = np.zeros((len(reports), len(sets)), dtype=object), []
    for false in [set(), *sets]:
        errors.append(np.zeros_like(power))
        for (row, report), (column, rejected) in product(enumerate(reports), enumerate(sets)):
            above = [
                [(1 - t) ** (theta if h in false else 1) for t, theta in zip(thresholds, thetas, strict=True)]
                for h in range(k)
            ]
            mass = prod(1 - above[h][s] if report[h][s] else above[h][s] for h in range(k) for s in range(2))
            errors[-1][row, column] = mass * bool(rejected - false)
            if false:
                weight = prior[len(false) - 1] / comb(k, len(false))
                power[row, column] += weight * mass * len(rejected & false) / len(false)
    return power, errors


def best_power(thresholds, thetas, prior, alpha):
    power, errors = linear_forms(thresholds, thetas, [float(w) for w in prior])
    rows = np.vstack([[e.ravel() for e in errors], np.kron(np.eye(len(power)), np.ones(power.shape[1]))])
    limits = [float(alpha)] * len(errors) + [1] * len(power)
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return -linprog(-power.ravel().astype(float), rows.astype(float), limits, options=tight).fun


@cache
def certified(n_hypotheses, thetas, prior, alpha):
    alternative = f"beta:{thetas[0]},{thetas[1]}"
    return certify_thresholds(
        n_hypotheses=n_hypotheses, n_sites=2, alternative=alternative, prior=prior, alpha=alpha
    )


# Dubey and Huo (2026), "Oracle benchmarks and threshold searches".
@pytest.mark.parametrize(
    ("n_hypotheses", "theta", "attained"),
    [(1, 2, "0.157778640"), (1, 3, "0.283024780"), (2, 2, "0.143116898"), (2, 3, "0.269166018")],
)
def test_the_papers_four_powers_are_attained_within_the_gap(n_hypotheses, theta, attained):
    certificate = certified(n_hypotheses, (theta, theta), "point", 0.05)
    assert Fraction(attained) <= certificate.lower <= certificate.upper
    assert certificate.upper - certificate.lower <= Fraction("2e-4")
    assert certificate.alpha == Fraction(1, 20)
    assert verify_certificate(certificate.to_json()).holds


STUDIES = [(1, (2, 9), "flat", 0.01), (2, (2, 2), "point", 0.05), (2, (2, 4), (1, 2), 0.1)]


@pytest.mark.parametrize("study", STUDIES)
def test_no_rule_at_random_thresholds_beats_upper(study):
    certificate, rng = certified(*study), np.random.default_rng(1)
    near = np.array(certificate.thresholds, dtype=float) + rng.normal(0, 0.003, (20, 2))
    points = [*rng.random((20, 2)), *near.clip(0, 1), (0.0, 0.3), (1.0, 1.0)]
    best = max(best_power(t, study[1], certificate.prior, certificate.alpha) for t in points)
    assert best <= certificate.upper
    assert best > certificate.lower - 1e-3


@pytest.mark.parametrize("study", STUDIES)
def test_the_stored_rule_is_exactly_valid_and_attains_lower(study):
    certificate = certified(*study)
    policy = np.array([[Fraction(p) for p in row] for row in json.loads(certificate.to_json())["policy"]])
    power, errors = linear_forms(certificate.thresholds, study[1], certificate.prior)
    assert policy.min() >= 0
    assert policy.sum(axis=1).max() <= 1
    assert max((policy * error).sum() for error in errors) <= certificate.alpha
    assert (policy * power).sum() >= certificate.lower


@pytest.mark.parametrize("prior", [(1,), (0, 1), (Fraction(3, 4), Fraction(1, 4))])
def test_a_box_bound_holds_inside_any_box(prior):
    """With the search's own multipliers, which make the bound least, and with perturbed ones."""
    rng, thetas = np.random.default_rng(2), (3, 12)
    weights = tuple(fmpq(*w.as_integer_ratio()) for w in prior)
    model = Model(len(prior), 2, tuple(map(fmpq, thetas)), fmpq(1, 20), weights)
    curves = [lambda t, n=n: (1 - (1 - t) ** n, n * (1 - t) ** (n - 1)) for n in thetas]
    problem = threshold_search.Problem(curves, [float(w) for w in prior], 0.05)
    for depth in range(16):
        path = "".join(rng.choice(["0", "1"], depth, p=[0.65, 0.35]))
        ends = np.array([[float(end) for end in side] for side in box_of(path)])
        found, multipliers = problem.bound(ends)
        bounds = [
            float(box_bound(model, path, [[fmpq(*mu.as_integer_ratio()) for mu in row] for row in table]))
            for table in (multipliers, multipliers * rng.uniform(0.9, 1.1, multipliers.shape))
        ]
        points = [*product(*ends), rng.uniform(*ends.T)]
        assert max(best_power(t, thetas, prior, 0.05) for t in points) <= min(bounds) + 1e-9
        assert bounds[0] == pytest.approx(found, abs=1e-12)


def test_a_narrow_gap_brackets_the_closed_form():
    """Unanimity at the square root of alpha has power alpha (2 - sqrt(alpha))^2, here 0.1296."""
    certificate = certify_thresholds(n_hypotheses=1, n_sites=2, alternative="beta:2", alpha=0.04, gap=1e-8)
    assert (
        certificate.lower <= Fraction("0.1296") <= certificate.upper <= certificate.lower + Fraction("1e-8")
    )


def test_named_sites_keep_their_order_and_the_result_is_frozen():
    named = certify_thresholds(n_hypotheses=1, n_sites=2, alternative="beta:B=2,A=9", alpha=0.01)
    assert named == certified(*STUDIES[0])
    assert (named.kind, named.alternative, named.box, named.margins) == ("thresholds", "beta:2,9", None, None)
    assert json.loads(named.to_json())["upper"] in str(named)
    with pytest.raises(AttributeError):
        named.upper = 0


def test_upper_never_exceeds_one():
    assert certify_thresholds(n_hypotheses=1, n_sites=2, alternative="beta:100", alpha=0.5).upper == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_hypotheses": 3}, "1 or 2 hypotheses at 2 sites"),
        ({"n_sites": 3}, "1 or 2 hypotheses at 2 sites"),
        ({"alternative": "normal:2"}, "with beta alternatives"),
        ({"alternative": None}, "with beta alternatives"),
        ({"alternative": "beta:2.5"}, "whole numbers from 2 to 100"),
        ({"alternative": "beta:101"}, "whole numbers from 2 to 100"),
        ({"alternative": "beta:A=2"}, "name both sites"),
        ({"alpha": 1.0}, "--alpha"),
        ({"gap": 0}, "--gap"),
        ({"gap": float("nan")}, "--gap"),
        ({"prior": "1,2,3"}, "--prior"),
        ({"prior": (1e-300, 1)}, "--prior"),
    ],
)
def test_other_studies_are_refused(change, message):
    with pytest.raises(FedfwerError, match=message):
        certify_thresholds(**{"n_hypotheses": 2, "n_sites": 2, "alternative": "beta:2", **change})


def test_a_gap_out_of_reach_is_refused(monkeypatch):
    monkeypatch.setattr(threshold_search, "MAX_BOXES", 5)
    with pytest.raises(FedfwerError, match="use a wider gap"):
        certify_thresholds(n_hypotheses=1, n_sites=2, alternative="beta:2")
