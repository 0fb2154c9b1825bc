"""The Beta oracle by quadrature, against the paper and against a plain grid."""

import numpy as np
import pytest

from fedfwer.planning.oracle import moments, oracle_by_quadrature
from fedfwer.support.errors import FedfwerError
from fedfwer.theory.beta_dual import in_beta_region, witness_scan


@pytest.mark.parametrize(("theta", "power"), [(2, 0.1564610031), (3, 0.2869773539)])
def test_the_papers_oracle_powers(theta, power):
    assert oracle_by_quadrature(theta, (0, 1), 0.05).power == pytest.approx(power, abs=1e-10)


@pytest.mark.parametrize(
    ("theta", "weight", "u", "v"), [(2, 0, 1.25, 0.2), (3, 0.5, 1, 1.5), (1.5, 0.9, 0.3, 0.6), (4, 1, 0.2, 2)]
)
def test_moments_agree_with_maximizing_over_a_grid(theta, weight, u, v):
    """Rejection sets are compared directly, on 1,500 values of each hypothesis's product of uniforms."""
    edges = np.linspace(1e-12, 1, 1501)
    null, alternative = (
        np.diff(edges * (1 - np.log(edges))),
        np.diff(edges**theta * (1 - theta * np.log(edges))),
    )
    first, second = np.meshgrid(alternative / null, alternative / null)
    gains = [(weight * ratio + (1 - weight) * first * second) / 2 for ratio in (first, second)]
    gains = np.array([0 * first, *gains, gains[0] + gains[1]])
    one_true = np.array([0 * first, second, first, first + second]) / 2
    both_true = np.broadcast_to(np.array([0, 1, 1, 1])[:, None, None], gains.shape)
    action = (gains - 2 * u * one_true - v * both_true).argmax(axis=0)
    expected = [null @ np.choose(action, values) @ null for values in (gains, one_true, both_true)]
    assert moments(theta, (weight, 1 - weight), u, v) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("theta", "weight", "alpha"), [(1.2, 0.5, 0.05), (2, 1, 0.3), (8, 0, 1e-6)])
def test_the_minimizer_uses_up_both_levels(theta, weight, alpha):
    weights = (weight, 1 - weight)
    oracle = oracle_by_quadrature(theta, weights, alpha)
    assert moments(theta, weights, *oracle.multipliers) == pytest.approx(
        (oracle.power, alpha, alpha), rel=1e-7
    )


# Dubey and Huo (2026), the table in "The premise under a non-degenerate prior" and the text after it.
@pytest.mark.parametrize(
    ("theta", "weight", "printed"),
    [
        (2, 0.25, (0.1403, 0.986, 0.520, 0.0098, 0.076)),
        (2, 0.5, (0.1259, 0.714, 0.848, 0.0204, 0.143)),
        (2, 0.75, (0.1134, 0.458, 1.165, 0.0290, 0.196)),
        (3, 0.5, (0.2282, 1.061, 1.546, 0.0127, 0.106)),
    ],
)
def test_the_papers_witness_scan(theta, weight, printed):
    scan = witness_scan(alternative=f"beta:{theta}", prior=(weight, 1 - weight))
    found = (scan.power, *scan.multipliers, scan.witness_mass, scan.slope_jump)
    assert tuple(map(round, found, (4, 3, 3, 4, 3))) == printed


def test_the_point_priors_witness_lies_above_the_papers_bound_on_the_larger_ratio():
    scan = witness_scan(alternative="beta:2", prior="point")
    u, v = scan.multipliers
    least = 2 * u + v / u
    assert (round(u, 3), round(v, 3)) == (1.256, 0.226)
    assert scan.witness_mass == pytest.approx(1 - least / 4 * (1 + np.log(4 / least)))
    assert scan.slope_jump == pytest.approx(least / 2)


@pytest.mark.parametrize(
    ("theta", "alpha", "inside"),
    [
        (2, 0.03512, True),
        (2, 0.05384, True),
        (2, 0.034, False),
        (2, 0.07, False),
        (1.8, 0.03, False),
        (3, 0.05, False),
    ],
)
def test_the_explicit_region(theta, alpha, inside):
    assert in_beta_region(alternative=f"beta:{theta}", alpha=alpha) is inside


@pytest.mark.parametrize("tool", [witness_scan, in_beta_region])
@pytest.mark.parametrize("alternative", ["beta:2,3", "normal:2", "beta:1"])
def test_other_alternatives_are_refused(tool, alternative):
    with pytest.raises(FedfwerError, match="same beta alternative"):
        tool(alternative=alternative)
