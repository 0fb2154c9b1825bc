"""The large-S exponents against finite-S miss probabilities, and the fitted rate against the paper's."""

import numpy as np
import pytest
from scipy import special, stats

from fedfwer.support.errors import FedfwerError
from fedfwer.theory import fit_deficit_rate, large_site_exponents


@pytest.mark.parametrize("theta", [1.5, 2, 10])
def test_the_exponents_are_the_limits_of_miss_probabilities(theta):
    rates, n_sites = large_site_exponents(alternative=f"beta:{theta}"), 10**6
    flags = np.arange(n_sites)

    # A gamma tail is a Poisson sum, which can be taken in logarithms.
    full = special.logsumexp(stats.poisson.logpmf(flags, theta * stats.gamma.ppf(0.05, n_sites)))
    missed = flags[flags <= stats.binom.isf(0.05, n_sites, rates.threshold)]
    one_bit = special.logsumexp(stats.binom.logpmf(n_sites - missed, n_sites, (1 - rates.threshold) ** theta))
    unanimity = -np.expm1(n_sites * np.log1p(-((1 - 0.05 ** (1 / n_sites)) ** theta)))
    # The finite exponents differ from their limits by a multiple of one over the square root of S.
    assert rates.full_exponent == pytest.approx(-full / n_sites, rel=0.02)
    assert rates.threshold_exponent == pytest.approx(-one_bit / n_sites, rel=0.02)
    assert rates.unanimity_constant / n_sites**rates.unanimity_order / unanimity == pytest.approx(1, rel=0.01)
    assert 0 < rates.threshold_exponent < rates.full_exponent


@pytest.mark.parametrize("theta", [1.001, 3, 100])
def test_no_threshold_has_a_larger_divergence(theta):
    t = np.linspace(0.001, 0.999, 20_000)
    rest = (1 - t) ** theta
    best = (special.rel_entr(t, 1 - rest) + special.rel_entr(1 - t, rest)).max()
    assert large_site_exponents(alternative=f"beta:{theta}").threshold_exponent == pytest.approx(
        best, rel=1e-6
    )


@pytest.mark.parametrize("alternative", ["normal:2", "beta:1", "beta:101"])
def test_other_alternatives_are_refused(alternative):
    with pytest.raises(FedfwerError, match="cover equal beta sites"):
        large_site_exponents(alternative=alternative)


def test_a_power_law_is_recovered():
    fit = fit_deficit_rate(n_cells=[2, 3, 10], deficits=0.3 / np.array([2, 3, 10]) ** 1.4)
    assert (fit.exponent, fit.constant) == pytest.approx((1.4, 0.3))


def test_the_papers_exponent_for_two_hypotheses():
    """Dubey and Huo (2026), the table of uniform-report deficits, from 8 cells on."""
    fit = fit_deficit_rate(n_cells=[8, 16, 32, 64], deficits=[1.27e-3, 3.19e-4, 8.71e-5, 2.10e-5])
    assert round(fit.exponent, 2) == 1.96


def test_the_exponent_for_one_hypothesis():
    """The Neyman-Pearson deficits of two beta:2 sites at 32 to 1,024 cells, against the closed-form oracle.

    Dubey and Huo (2026) print 2.02. The last deficit is only 8e-8, so an oracle 7e-9 too low gives that.
    """
    oracle, n_cells, deficits = stats.gamma.cdf(2 * stats.gamma.ppf(0.05, 2), 2), 2 ** np.arange(5, 11), []
    for m in n_cells:
        site = -np.diff(np.linspace(1, 0, m + 1) ** 2)
        best_first = np.sort(np.outer(site, site).ravel())[::-1]
        deficits.append(oracle - np.interp(0.05 * m * m, np.arange(1, m * m + 1), best_first.cumsum()))
    assert deficits[:2] == pytest.approx([8.23e-5, 2.00e-5], abs=5e-8)
    assert round(fit_deficit_rate(n_cells=n_cells, deficits=deficits).exponent, 3) == 1.999
    assert round(fit_deficit_rate(n_cells=n_cells, deficits=np.subtract(deficits, 7e-9)).exponent, 2) == 2.02


@pytest.mark.parametrize(
    ("n_cells", "deficits", "message"),
    [
        ([2, 4], [0.1], "a deficit for each"),
        ([4, 4], [0.1, 0.2], "two different"),
        ([2, 4], [0.1, 0], r"deficits\[1\] is 0"),
        ([2.5, 4], [0.1, 0.01], r"n_cells\[0\] is 2.5"),
        ([2, 4], [0.1, float("nan")], "not a finite number"),
    ],
)
def test_a_fit_that_is_not_defined_is_refused(n_cells, deficits, message):
    with pytest.raises(FedfwerError, match=message):
        fit_deficit_rate(n_cells=n_cells, deficits=deficits)
