"""The cutoff that a page states and draws divides the family exactly as the decisions do."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import fedfwer
from fedfwer.procedure.corrections import CORRECTIONS
from fedfwer.render.result_plots import Ranking

# Round values tie with each other, and land exactly on the levels of small families.
ROUND = [0.001, 0.005, 0.00625, 0.01, 0.0125, 0.02, 0.025, 0.03, 0.04, 0.05, 0.5, 1.0]


@pytest.mark.parametrize("correction", CORRECTIONS)
@given(
    pvalues=st.lists(st.sampled_from(ROUND) | st.floats(1e-9, 0.06), min_size=1, max_size=10),
    unlisted=st.sampled_from([0, 0, 3]),
)
@example(pvalues=[0.01, 0.02, 0.03, 0.04, 0.05], unlisted=0)
@example(pvalues=[0.02, 0.02, 0.02], unlisted=0)
@example(pvalues=[0.01, 0.025, 0.5], unlisted=0)
def test_the_cutoff_has_the_rejections_on_one_side(correction, pvalues, unlisted):
    size = len(pvalues) + unlisted
    result = fedfwer.analyze({"A": pvalues}, n_hypotheses=size, report="full", correction=correction)
    assert (result.pvalue <= Ranking.of(result).cutoff.pvalue).tolist() == result.rejected.tolist()


def test_the_cutoff_follows_hommel_through_round_off():
    pvalues = [0.03333333333333334, 0.06666666666666667, 0.06666666666666667, 0.1]
    result = fedfwer.analyze({"A": pvalues}, alpha=0.1, report="full", correction="hommel")
    assert (result.pvalue <= Ranking.of(result).cutoff.pvalue).tolist() == result.rejected.tolist()


@pytest.mark.parametrize(
    ("correction", "value", "formula"),
    [
        ("bonferroni", 0.01, "alpha / 5"),
        ("holm", 0.0125, "alpha / 4"),
        ("hochberg", 0.01, "alpha / 5"),
        ("hommel", 0.0125, "alpha / 4"),
        ("bh", 0.03, "alpha * 3 / 5"),
        ("by", 0.01 * 60 / 137, "alpha * 1 / (5 * 2.283)"),
    ],
)
def test_cutoffs_worked_by_hand(correction, value, formula):
    result = fedfwer.analyze({"A": [0.001, 0.019, 0.029, 0.3, 0.9]}, report="full", correction=correction)
    cutoff = Ranking.of(result).cutoff
    assert (cutoff.pvalue, cutoff.formula) == (pytest.approx(value), formula)


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_a_thinned_plot_keeps_the_ranks_beside_the_cutoff(correction):
    pvalues = np.random.default_rng(1).random((20_000, 3))
    pvalues[:5000] **= 12
    edges = "edges:1e-9,1e-7,1e-5,1e-4,0.001,0.01,0.1"
    result = fedfwer.analyze(pvalues, report=edges, correction=correction)
    ranking = Ranking.of(result)
    assert len(ranking.ranks) < 400 < result.n_rejected
    assert {1, result.n_rejected, result.n_rejected + 1, 20_000} <= set(ranking.ranks.tolist())
    assert ((ranking.evidence >= ranking.line) == (ranking.ranks <= result.n_rejected)).all()
