"""Corrections, e-values and replicability. One site's full report passes its p-values through unchanged."""

import itertools
import json

import numpy as np
import pytest
from reference import array_masses, configurations, joint_masses, midpoints
from statsmodels.stats.multitest import multipletests

import fedfwer

PEERS = {"bonferroni": "b", "holm": "h", "hochberg": "sh", "hommel": "ho", "bh": "fdr_bh", "by": "fdr_by"}


def corrected(pvalues, correction, **options):
    return fedfwer.analyze(np.array(pvalues)[:, None], report="full", correction=correction, **options)


def test_published_adjustments(shared):
    cases = json.loads((shared / "data/expected/statsmodels_multipletests.json").read_text())
    pairs = [(case, name) for case in cases.values() for name in case if name.lower() in PEERS]
    assert {name.lower() for _, name in pairs} == set(PEERS)
    for case, name in pairs:
        assert corrected(case["rawp"], name.lower()).adjusted_pvalue == pytest.approx(
            case[name], rel=1e-6, abs=1e-9
        )


@pytest.mark.parametrize("correction", PEERS)
def test_random_families_with_ties_agree_with_statsmodels(correction, monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)  # statsmodels' Holm calls it each time, which is slow.
    rng = np.random.default_rng(2)
    for _ in range(40):
        size = rng.integers(1, 60)
        p = rng.choice(np.append(rng.random(size) ** rng.integers(1, 8), 1), size)
        result = corrected(p, correction)
        assert result.adjusted_pvalue == pytest.approx(
            multipletests(p, method=PEERS[correction])[1], rel=1e-11
        )
        assert (result.rejected == (result.adjusted_pvalue <= 0.05)).all()
        cells = fedfwer.analyze(rng.random((size, 3)) ** 5, report="uniform:8", correction=correction)
        assert cells.adjusted_pvalue == pytest.approx(
            multipletests(cells.pvalue, method=PEERS[correction])[1]
        )


@pytest.mark.parametrize("correction", PEERS)
def test_unlisted_hypotheses_count_as_one(correction):
    p = np.random.default_rng(3).random(12) ** 6
    expected = multipletests(np.append(p, np.ones(30)), method=PEERS[correction])[1][:12]
    assert corrected(p, correction, n_hypotheses=42).adjusted_pvalue == pytest.approx(expected)


def test_hommel_handles_a_million_hypotheses():
    p = np.random.default_rng(4).random(10**6) ** 3
    hommel, hochberg = (corrected(p, each) for each in ("hommel", "hochberg"))
    assert (p <= hommel.adjusted_pvalue).all()
    assert (hommel.adjusted_pvalue <= hochberg.adjusted_pvalue * (1 + 1e-12)).all()
    assert hommel.n_rejected > hochberg.n_rejected


def test_a_pvalue_on_the_level_is_rejected_and_one_just_above_is_not():
    assert corrected([0.005] + [1] * 9, "bonferroni").n_rejected == 1
    assert corrected([np.nextafter(0.005, 1)] + [1] * 9, "bonferroni").n_rejected == 0


@pytest.mark.parametrize("correction", ["bonferroni", "holm", "hochberg", "hommel", "e-bonferroni"])
def test_fwer_and_power_by_enumeration(correction):
    options = {"report": "edges:0.08,0.3", "correction": correction, "alpha": 0.2}
    options |= {"calibrator": "threshold"} if correction == "e-bonferroni" else {}
    protocol = fedfwer.make_protocol(["A", "B"], 3, **options)
    vectors = np.array(list(itertools.product(midpoints([0.08, 0.3]), repeat=2)))
    arrays = vectors[np.array(list(itertools.product(range(9), repeat=3)))]
    rejected = np.array(
        [
            fedfwer.combine(
                protocol, [fedfwer.make_report(protocol, s, p) for s, p in zip("AB", each.T, strict=True)]
            ).rejected
            for each in arrays
        ]
    )
    null, alternative = (joint_masses(protocol.edges, [each] * 2) for each in (None, "normal:1.5"))
    announced = fedfwer.power(n_hypotheses=3, n_sites=2, alternative="normal:1.5", **options).by_n_false
    for is_false in map(np.array, configurations(3)):
        masses, row = array_masses(null, alternative, is_false), announced[is_false.sum()]
        fwer = masses @ rejected[:, ~is_false].any(axis=1)
        assert fwer <= 0.2
        assert row["fwer"] == pytest.approx(fwer, abs=1e-12)
        if is_false.any():
            assert 0 < row["power"] == pytest.approx(masses @ rejected[:, is_false].mean(axis=1))


@pytest.mark.parametrize("report", ["uniform:16", "full"])
def test_product_evalues_with_the_power_calibrator(report):
    p = np.random.default_rng(5).random((30, 8)) ** np.linspace(1, 9, 30)[:, None]
    implied = p if report == "full" else (np.floor(p * 16) + 1) / 16
    evalues = (0.5 / np.sqrt(implied)).prod(axis=1)
    single = fedfwer.analyze(p, report=report, correction="e-bonferroni")
    assert single.pvalue == pytest.approx(np.minimum(1 / evalues, 1), rel=1e-9)
    assert (single.rejected == (evalues >= 30 / 0.05)).all()
    ordered = np.sort(evalues)[::-1]
    count = max([k for k in range(1, 31) if ordered[k - 1] >= 30 / (0.05 * k)], default=0)
    assert fedfwer.analyze(p, report=report, correction="e-bh").n_rejected == count > 0


def test_the_threshold_calibrator_is_unanimity():
    result = fedfwer.analyze([[0.01, 0.1], [0.001, 0.2]], report="threshold:0.1", correction="e-bonferroni")
    assert result.pvalue.tolist() == [0.01, 1]


@pytest.mark.parametrize(
    ("correction", "rate", "dependence"),
    [
        ("holm", "FWER", "any dependence"),
        ("hommel", "FWER", "positively"),
        ("hochberg", "FWER", "positively"),
        ("bh", "FDR", "PRDS"),
        ("by", "FDR", "any dependence"),
        ("e-bh", "FDR", "any dependence"),
        ("e-bonferroni", "FWER", "any dependence"),
    ],
)
def test_the_guarantee_names_the_rate_and_the_dependence(correction, rate, dependence):
    guarantee = corrected([0.5], correction).guarantee
    assert rate in guarantee
    assert dependence in guarantee


@pytest.mark.parametrize("report", ["full", "edges:0.00001,0.0003,0.001,0.1"])
def test_replicability_is_partial_conjunction_with_the_prefix_maximum(report):
    p = np.random.default_rng(6).random((20, 5)) ** 12
    p[0, 0] = np.nan
    ends = np.array([0.00001, 0.0003, 0.001, 0.1, 1])
    implied = np.nan_to_num(p, nan=1)
    implied = implied if report == "full" else ends[np.searchsorted(ends, implied)]
    partial = np.maximum.accumulate(np.sort(implied) * np.arange(5, 0, -1), axis=1)
    bounds = fedfwer.analyze(p, report=report, replicability=True).min_sites_with_effect
    assert bounds.tolist() == (partial <= 0.05 / 20).sum(axis=1).tolist()
    assert len(set(bounds)) > 2


@pytest.mark.parametrize("score", [1, 3, 3.5])
def test_an_edge_with_a_round_logarithm_keeps_its_score(score):
    options = {"report": f"edges:{np.exp(-score)}", "correction": "e-bonferroni"}
    assert fedfwer.analyze([[0.001, 0.99]], **options).statistic[0] == pytest.approx(score)
    assert fedfwer.power(n_hypotheses=10, n_sites=2, **options).fwer <= 0.05


def test_sums_that_would_overflow_are_refused():
    with pytest.raises(fedfwer.FedfwerError, match="too fine"):
        fedfwer.analyze(np.full((1, 20), 0.1), report="uniform:2", statistic=[1e9, 0], lattice=1e-9)
