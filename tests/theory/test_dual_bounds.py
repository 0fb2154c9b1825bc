"""The general dual, against a linear program over all rules, the quadrature and the paper."""

from itertools import product
from math import comb

import numpy as np
import pytest
from scipy import optimize, stats

from fedfwer.optimal.ratio_bracket import Atoms, bracket_ratio
from fedfwer.planning.oracle import moments, oracle_by_quadrature
from fedfwer.study.options.alternatives import Beta, Normal
from fedfwer.study.options.maps import FULL
from fedfwer.support.errors import FedfwerError
from fedfwer.theory import deficit_bounds, enclose_multipliers, kink_scan
from fedfwer.theory.dual import Dual


class WeakSignal(stats.rv_continuous):
    """The density 1.1 - 0.2 p of the paper's example without a kink."""

    def _pdf(self, p):
        return 1.1 - 0.2 * p

    def _cdf(self, p):
        return 1.1 * p - 0.1 * p**2

    def _ppf(self, q):
        return 2 * q / (1.1 + np.sqrt(1.21 - 0.4 * q))


def all_rules(null, alternative, prior, alpha):
    """The best power, and the mean multiplier by number of true hypotheses, with no use of symmetry."""
    k = len(prior)
    flags = np.array(list(product((0, 1), repeat=k)))
    reports, rejected = np.array(list(product(range(len(null)), repeat=k))), flags[1:]
    gain, rows = 0, []
    for false in flags:
        mass = np.where(false, np.array(alternative)[reports], np.array(null)[reports]).prod(axis=1)
        rows.append(np.outer(mass, rejected @ (1 - false) > 0).ravel())
        if n := false.sum():
            gain += np.outer(mass, rejected @ false).ravel() * prior[n - 1] / n / comb(k, n)
    one_action = np.kron(np.eye(len(reports)), np.ones(len(rejected)))
    solved = optimize.linprog(-gain, [*rows, *one_action], [alpha] * len(rows) + [1] * len(reports))
    multipliers, n_true = -solved.ineqlin.marginals[: len(rows)], k - flags.sum(axis=1)
    return -solved.fun, [multipliers[n_true == j].mean() for j in range(1, k + 1)]


@pytest.mark.parametrize("prior", [(1,), (0.3, 0.7), (1, 0, 0), (0.2, 0.5, 0.3), (0.1, 0.2, 0.3, 0.4)])
def test_the_dual_and_its_enclosure_agree_with_a_program_over_all_rules(prior):
    null, alternative, k = [0.7, 0.2, 0.1], [0.2, 0.3, 0.5], len(prior)
    power, multipliers = all_rules(null, alternative, prior, 0.05)
    dual = Dual(Atoms(np.array(null), np.array(alternative)), np.array(prior), 0.05)
    assert dual.minimum().attained == pytest.approx(power, abs=1e-8)
    assert dual(np.array([comb(k, j) * mu for j, mu in enumerate(multipliers, 1)])) == pytest.approx(power)

    box = enclose_multipliers(
        n_hypotheses=k, n_sites=1, alternative="cells:0.5,0.3,0.2", report="edges:0.1,0.3", prior=prior
    ).box
    for (low, high), mu in zip(box, multipliers, strict=True):
        assert low - 1e-9 <= mu <= high + 1e-9
        assert high - low < (1e-6 if k == 1 else 10)


def test_a_section_is_the_dual_along_one_price():
    rng = np.random.default_rng(0)
    atoms = Atoms(np.array([0.3, 0.5, 0.2, 0]), np.array([0, 0.3, 0.6, 0.1]))
    dual, prices = Dual(atoms, rng.dirichlet(np.ones(4)), 0.1), rng.uniform(0, 0.4, 4)
    for j, x in product(range(4), [0, 0.07, 0.5, 2, 10]):
        moved = np.where(np.arange(4) == j, x, prices)
        constant = 0.1 * (prices.sum() - prices[j])
        assert np.interp(x, *dual.section(prices, j)) + constant == pytest.approx(dual(moved), abs=1e-12)


@pytest.mark.parametrize("n_atoms", [2, 5, 300])
def test_the_bracket_holds_the_normal_hinge(n_atoms):
    """E (ratio - c)+ has a closed form, since the log likelihood ratio is normal."""
    shifts, c = np.array([1, 1.5, 2]), np.geomspace(1e-3, 1e4, 50)
    sigma = np.linalg.norm(shifts)
    truth = stats.norm.cdf(sigma / 2 - np.log(c) / sigma) - c * stats.norm.cdf(-sigma / 2 - np.log(c) / sigma)
    bracket = bracket_ratio([FULL] * 3, [Normal(shift) for shift in shifts], n_atoms, 0.025)
    below, above = (
        np.maximum(atoms.alternative - np.outer(c, atoms.null), 0).sum(axis=1) for atoms in bracket
    )
    assert (below <= truth).all()
    assert (truth <= above).all()
    assert np.concatenate([np.sum(atoms, axis=1) for atoms in bracket]) == pytest.approx(1, abs=1e-12)
    assert max(len(atoms.null) for atoms in bracket) <= n_atoms
    assert n_atoms < 300 or (above - below)[c < 1 / 0.025].max() < 5e-4


def test_the_bracket_holds_the_beta_dual():
    prior = np.array([0.5, 0.5])
    below, above = (Dual(atoms, prior, 0.05) for atoms in bracket_ratio([FULL] * 2, [Beta(3)] * 2, 60, 0.025))
    for u, v in np.random.default_rng(1).uniform(0, 2, (10, 2)):
        at = moments(3, prior, u, v)
        truth = at.power + 2 * u * (0.05 - at.fwer_one_true) + v * (0.05 - at.fwer_both_true)
        assert below(np.array([2 * u, v])) <= truth <= above(np.array([2 * u, v])) < truth + 1e-3


def test_the_enclosure_closes_in_on_the_papers_box():
    box = enclose_multipliers(n_hypotheses=2, n_sites=2, alternative="beta:3").box
    for (low, high), mu in zip(box, oracle_by_quadrature(3, (0.5, 0.5), 0.05).multipliers, strict=True):
        assert low < mu < high < low + 0.04
    assert [round((low + high) / 2, 2) for low, high in box] == [1.06, 1.55]


# Dubey and Huo (2026), the table of uniform-report deficits.
# The shifted sites lose 0.852249 - 0.796617.
@pytest.mark.parametrize(
    ("n_hypotheses", "n_sites", "alternative", "n_cells", "deficit"),
    [
        (1, 2, "beta:2", 4, 6.42e-3),
        (2, 2, "beta:2", 2, 4.40e-2),
        (2, 2, "beta:2", 8, 1.27e-3),
        (2, 2, "beta:2", 64, 2.10e-5),
        (2, 3, "normal:1,1.5,2", 8, 0.055632),
    ],
)
def test_the_papers_deficits_lie_within_the_bounds(n_hypotheses, n_sites, alternative, n_cells, deficit):
    bounds = deficit_bounds(
        n_hypotheses=n_hypotheses,
        n_sites=n_sites,
        alternative=alternative,
        report=f"uniform:{n_cells}",
        prior="point",
    )
    assert deficit / 4 < bounds.lower <= deficit <= bounds.upper < 4 * deficit


def test_the_bounds_are_the_drops_in_the_dual_at_the_two_minimizers():
    """At one beta:2 site E (ratio - mu)+ is (2 - mu)^2 / 4, and the minimizers are 1.9 and 1.5."""
    bounds = deficit_bounds(n_hypotheses=1, n_sites=1, alternative="beta:2", report="threshold:0.5")
    assert (bounds.lower, bounds.upper) == pytest.approx((0.1**2 / 4, 0.5**2 / 4), abs=1e-4)


def test_the_kink_mass_under_the_point_prior():
    """Along one ratio the integrand leaves zero before 4 where the other ratio exceeds v / (2 - u)."""
    scan = kink_scan(n_hypotheses=2, n_sites=2, alternative="beta:2", prior="point")
    assert scan.multipliers == pytest.approx((1.256, 0.226), abs=2e-3)
    assert 0.1564610031 - 1e-5 < scan.power <= 0.1564610031
    least = 0.226 / (2 - 1.256) / 4
    assert scan.kink_mass == pytest.approx(1 - least * (1 - np.log(least)), abs=0.01)


def test_the_papers_weak_signal_has_no_kink_and_no_deficit():
    study = {"n_hypotheses": 3, "n_sites": 2, "alternative": WeakSignal(a=0, b=1)()}
    scan = kink_scan(**study, prior=(1, 0, 0))
    assert scan.kink_mass == 0
    assert (scan.power, *scan.multipliers) == pytest.approx((0.05, 0, 1 / 3, 0), abs=1e-8)
    assert deficit_bounds(**study, prior=(1, 0, 0), report="uniform:2").upper < 1e-9
    assert kink_scan(**study, prior="flat").kink_mass > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"report": "designed:4"}, "needs fixed ones"),
        ({"alternative": "cells:0.7,0.3"}, "say nothing of full p-values"),
        ({"alternative": stats.beta(2, 5)}, "never rises"),
        ({"n_hypotheses": 101}, "limit of 100"),
        ({"prior": "1,2,3"}, "--prior"),
    ],
)
def test_other_studies_are_refused(change, message):
    with pytest.raises(FedfwerError, match=message):
        deficit_bounds(
            **{"n_hypotheses": 1, "n_sites": 1, "alternative": "beta:2", "report": "uniform:2", **change}
        )


def test_a_tiny_level_is_solved_as_accurately_as_a_usual_one():
    scan = kink_scan(n_hypotheses=1, n_sites=1, alternative="normal:6", alpha=1e-12)
    assert scan.power == pytest.approx(stats.norm.cdf(stats.norm.ppf(1e-12) + 6), rel=1e-3)


@pytest.mark.parametrize(
    ("n_hypotheses", "alternative", "message"),
    [(7, "beta:2", "at most 6"), (1, "normal:30", "cannot locate")],
)
def test_a_scan_that_could_miss_a_kink_is_refused(n_hypotheses, alternative, message):
    with pytest.raises(FedfwerError, match=message):
        kink_scan(n_hypotheses=n_hypotheses, n_sites=2, alternative=alternative)
