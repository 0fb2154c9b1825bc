"""Sums on a lattice, against direct convolution."""

import numpy as np
import pytest

from fedfwer.forecast.lattice import law_in_quarters


@pytest.mark.parametrize("n_kinds", [1, 16, 17, 70, 300])
def test_a_sum_in_quarters_is_the_convolution(n_kinds):
    rng = np.random.default_rng(n_kinds)
    sites = [(rng.dirichlet(np.ones(rng.integers(1, 9))), int(rng.integers(1, 4))) for _ in range(n_kinds)]
    expected = np.ones(1)
    for masses, repeats in sites:
        for _ in range(repeats):
            expected = np.convolve(expected, masses)
    assert law_in_quarters(sites, len(expected)) == pytest.approx(expected, abs=1e-13)
