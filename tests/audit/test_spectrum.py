"""Tails that are enclosed together, against sums in whole numbers."""

from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import fedfwer
from fedfwer.audit.results import spectrum, tails
from fedfwer.audit.sums import Sites

_CELLS = st.lists(st.tuples(st.integers(-9, 9), st.integers(1, 10**6)), min_size=1, max_size=4)


def _exact_tail(kinds, counts, cut):
    ways, total = {0: 1}, 1
    for cells, count in zip(kinds, counts, strict=True):
        for _ in range(count):
            before, ways, total = ways, {}, total * sum(weight for _, weight in cells)
            for atom, number in before.items():
                for score, weight in cells:
                    ways[atom + score] = ways.get(atom + score, 0) + number * weight
    return Fraction(sum(number for atom, number in ways.items() if atom >= cut), total)


def _enclosed(kinds, counts, cuts, bits):
    sites = [
        Sites([score for score, _ in cells], [fmpq(w, sum(w for _, w in cells)) for _, w in cells], max(own))
        for cells, own in zip(kinds, counts.tolist(), strict=True)
    ]
    with np.errstate(all="ignore"):
        return spectrum.tails_between(sites, counts, np.array([cuts, cuts]), bits).T.tolist()


@settings(deadline=None)
@given(
    kinds=st.lists(_CELLS, min_size=1, max_size=12), seed=st.integers(0, 99), bits=st.sampled_from([0, 24])
)
def test_every_bound_that_is_given_holds(kinds, seed, bits):
    rng = np.random.default_rng(seed)
    counts, cuts = rng.integers(0, 4, (len(kinds), 6)), rng.integers(-9 * len(kinds), 9 * len(kinds), 6)
    for (low, high), own, cut in zip(_enclosed(kinds, counts, cuts, bits), counts.T, cuts, strict=True):
        assert np.isnan([low, high]).all() or low <= _exact_tail(kinds, own, cut) <= high


def test_many_sites_have_narrow_bounds_from_the_middle_to_far_out():
    kinds = [[(3 + site % 7, 1), (2 + site % 3, 3), (1, 6), (0, 10)] for site in range(60)]
    cuts = np.arange(20, 300, 12)
    counts = (np.random.default_rng(0).random((60, len(cuts))) < 0.9).astype(np.int16)
    found = _enclosed(kinds, counts, cuts, 12)
    for (low, high), own, cut in zip(found, counts.T, cuts, strict=True):
        assert low <= _exact_tail(kinds, own, cut) <= high <= low * 1.001
    assert found[-1][1] < 1e-40


@pytest.mark.parametrize("signal", ["any", "shared"])
def test_scattered_gaps_need_few_distributions_and_prove_the_same(signal, monkeypatch):
    rng, size, sites = np.random.default_rng(1), 200, [f"s{number}" for number in range(24)]
    sizes = rng.integers(500, 50_000, len(sites)).tolist()
    options = {"direction": "either", "report": "uniform:8", "signal": signal, "sample_sizes": sizes}
    protocol = fedfwer.make_protocol(sites, size, **options)
    z = rng.standard_normal((len(sites), size)) + np.linspace(-1.2, 1.2, size)
    pvalues = np.where(rng.random(z.shape) < 0.15, np.nan, 2 * ndtr(-abs(z)))
    reports = [
        fedfwer.make_report(protocol, site, own, effects=effects)
        for site, own, effects in zip(sites, pvalues, z, strict=True)
    ]
    result = fedfwer.combine(protocol, reports)
    made, real = [], tails.distribution_of
    monkeypatch.setattr(tails, "distribution_of", lambda *given: made.append(1) or real(*given))
    together = fedfwer.verify(protocol, reports, result)
    assert together.holds
    assert 0 < result.rejected.sum() < size
    assert len(made) < size / 2
    monkeypatch.setattr(tails, "_FEW_RARE", size)
    assert fedfwer.verify(protocol, reports, result) == together
