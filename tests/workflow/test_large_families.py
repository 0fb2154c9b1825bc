"""A large family is decided in blocks and threads, and written in parts. None of that may show in a result."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import fedfwer

DESIGNS = [
    {},
    {"direction": "either"},
    {"direction": "either", "missing": "conservative", "report": "full", "replicability": True},
    {"direction": "greater", "missing": "available", "signal": "any", "report": "uniform:4"},
    {"direction": "either", "follow_up": 50},
]


def analyzed(z, **options):
    signed = {"effects": z} if "direction" in options else {}
    signed |= {"standard_errors": np.ones_like(z)} if "follow_up" in options else {}
    return fedfwer.analyze(2 * stats.norm.sf(np.abs(z)), **signed, **options)


def z_scores(size):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(size, 3)) + rng.choice([0, 4, -4], (size, 1), p=[0.9, 0.05, 0.05])
    z[rng.random(z.shape) < 0.1] = np.nan
    return z


@pytest.mark.parametrize("options", DESIGNS, ids=str)
def test_a_result_in_blocks_is_the_whole(options):
    result = analyzed(z_scores(200), **options)
    assert_frame_equal(pl.concat(each.to_frame() for each in result.in_blocks(7)), result.to_frame())


@pytest.mark.parametrize(
    "options", [{}, {"direction": "either"}, {"direction": "either", "follow_up": 10**5}]
)
def test_equal_evidence_gets_equal_results_in_every_block(options):
    """The same thousand hypotheses 140 times, against their own study in a family of that size."""
    z, shared = z_scores(1000), {"correction": "bonferroni", "missing": "available", **options}
    few, many = analyzed(z, n_hypotheses=140_000, **shared), analyzed(np.tile(z, (140, 1)), **shared)
    for name in ("statistic", "pvalue", "adjusted_pvalue", "rejected"):
        np.testing.assert_array_equal(getattr(many, name), np.tile(getattr(few, name), 140))
    assert few.n_rejected > 20
