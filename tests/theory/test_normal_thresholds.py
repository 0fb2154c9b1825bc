"""The floating-point threshold search for normal shifts."""

from itertools import product
from statistics import NormalDist

import numpy as np
import pytest

from fedfwer.support.errors import FedfwerError
from fedfwer.theory.normal_thresholds import search_normal_thresholds

NORMAL = NormalDist()


def neyman_pearson(thresholds, shifts, alpha):
    sites = []
    for t, shift in zip(thresholds, shifts, strict=True):
        flagged = NORMAL.cdf(NORMAL.inv_cdf(t) + shift)
        sites.append([(t, flagged), (1 - t, 1 - flagged)])
    cells = [(p1 * p2, q1 * q2) for (p1, q1), (p2, q2) in product(*sites)]
    null, alternative = (
        np.array([(0, 0), *sorted(cells, key=lambda cell: -cell[1] / cell[0])]).cumsum(axis=0).T
    )
    return np.interp(alpha, null, alternative)


def test_the_papers_row_and_that_it_is_no_certificate():
    found = search_normal_thresholds(n_hypotheses=1, n_sites=2, alternative="normal:2")
    oracle = NORMAL.cdf(NORMAL.inv_cdf(0.05) + 8**0.5)
    assert (round(oracle, 4), round(oracle - found.power, 4)) == (0.8817, 0.0852)
    assert [round(t, 3) for t in found.thresholds] == [0.224, 0.224]
    assert found.power <= found.power_upper <= found.power + 2e-4
    assert found.certified is False
    assert "no certificate" in str(found)


@pytest.mark.parametrize("shifts", [(0.3, 3), (1, 1.5)])
def test_no_thresholds_beat_the_bound_even_near_the_edges(shifts):
    alternative = f"normal:{shifts[0]},{shifts[1]}"
    found = search_normal_thresholds(n_hypotheses=1, n_sites=2, alternative=alternative, alpha=0.01)
    grid = [*np.geomspace(1e-9, 0.5, 50), *(1 - np.geomspace(1e-9, 0.5, 15))]
    assert max(neyman_pearson(t, shifts, 0.01) for t in product(grid, grid)) <= found.power_upper
    assert found.power == pytest.approx(neyman_pearson(found.thresholds, shifts, 0.01), abs=1e-9)


def test_two_hypotheses_lie_between_bonferroni_and_a_single_test():
    found = search_normal_thresholds(n_hypotheses=2, n_sites=2, alternative="normal:2", gap=0.01)
    bonferroni, single = (neyman_pearson([level**0.5] * 2, (2, 2), level) for level in (0.025, 0.05))
    assert bonferroni <= found.power <= found.power_upper <= single


@pytest.mark.parametrize("change", [{"n_hypotheses": 3}, {"n_sites": 1}, {"alternative": "beta:2"}])
def test_other_studies_are_refused(change):
    with pytest.raises(FedfwerError, match="1 or 2 hypotheses at 2 sites, with normal alternatives"):
        search_normal_thresholds(**{"n_hypotheses": 1, "n_sites": 2, "alternative": "normal:2", **change})
