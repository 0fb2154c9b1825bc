"""Two rounds give the decisions of the full data, and never a smaller p-value."""

import itertools
import random
from functools import cache

import numpy as np
import pytest
from reference import uniform_edges
from scipy import signal, stats
from statsmodels.stats.meta_analysis import combine_effects
from statsmodels.stats.multitest import multipletests

import fedfwer


def study_of(seed):
    """Options, and two-sided p-values with effects, that have gaps, ties, zeros and values on the cells' edges."""
    rng, pick = np.random.default_rng(seed), random.Random(seed).choice
    size, n_sites = pick([1, 5, 40, 300]), pick([1, 2, 3, 6])
    z = (
        rng.normal(size=(size, n_sites))
        + rng.choice([0, 0, 1.5, -2.5, 9], (size, 1)) * rng.random((size, n_sites)) * 2
    )
    z = pick([z, z.round(1), z.round()])
    p = 2 * stats.norm.sf(np.abs(z))
    p[rng.random(p.shape) < pick([0, 0.2])] = pick([0.5, 0.25, 0.02, 1e-305])
    p[rng.random(p.shape) < pick([0, 0.3])] = np.nan
    direction = pick([None, "greater", "less", "either", "either"])
    options = {
        "direction": direction,
        "discrete": bool(direction) and pick([False, False, True]),
        "statistic": pick([None, "fisher", "stouffer"]),
        "sample_sizes": pick([None, rng.integers(10, 1000, n_sites)]),
        "missing": pick(["available", "conservative"]),
        "correction": pick(["holm", "bonferroni", "hochberg", "hommel", "bh", "by"]),
        "genomic_control": pick([False] * 5 + [True]),
        "alpha": pick([0.05, 0.3]),
    }
    cells = pick(["designed:8", "designed:2", "uniform:4", "uniform:3", "edges:0.01,0.25,0.5,0.75,0.99"])
    return options, cells, p, z if direction else None


def reports_of(protocol, p, effects, request=None):
    return [
        fedfwer.make_report(
            protocol, site, p[:, at], effects=None if effects is None else effects[:, at], request=request
        )
        for at, site in enumerate(protocol.sites)
    ]


@cache
def both_ways(seed):
    """A random study's result on full reports, its result in two rounds, and whether the whole shortlist came back."""
    options, cells, p, effects = study_of(seed)
    sites, pick = list("ABCDEF"[: p.shape[1]]), random.Random(-seed).choice
    whole = fedfwer.make_protocol(sites, len(p), report="full", **options)
    full = fedfwer.combine(whole, reports_of(whole, p, effects))
    most, n_silent = pick([len(p), len(p), 3]), pick([0, 0, 1])
    if len(sites) == 1:
        n_silent = 0
    protocol = fedfwer.make_protocol(sites, len(p), report=cells, follow_up=most, **options)
    first = reports_of(protocol, p, effects)
    request = fedfwer.shortlist(protocol, first)
    result = fedfwer.combine(protocol, reports_of(protocol, p, effects, request)[n_silent:] + first[::-1])
    assert result.n_followed_up == result.followed_up.sum() <= most
    return full, result, not (request.warnings or n_silent)


@pytest.mark.parametrize("seed", range(160))
def test_exact_means_the_full_datas_decisions_and_no_pvalue_is_ever_smaller(seed):
    full, result, is_complete = both_ways(seed)
    assert (result.pvalue >= full.pvalue).all()
    assert not (result.rejected & ~full.rejected).any()
    assert full.n_rejected <= result.n_rejected + result.n_unresolved
    if result.exact:
        assert result.rejected.tolist() == full.rejected.tolist()
    if is_complete:
        assert result.exact or study_of(seed)[0]["correction"] == "hommel"
        assert (result.pvalue == full.pvalue)[result.followed_up].all()


@pytest.mark.parametrize("start", range(0, 160, 40))
def test_the_random_studies_have_exact_and_inexact_results(start):
    studies = [both_ways(seed) for seed in range(start, start + 40)]
    assert 0 < sum(not result.exact for _, result, _ in studies) < 20
    assert any(result.exact and result.n_rejected for _, result, _ in studies)
    assert any(result.n_rejected < full.n_rejected for full, result, _ in studies)


METHODS = {"bonferroni": "bonferroni", "holm": "holm", "hochberg": "simes-hochberg", "bh": "fdr_bh"}
FISHER_CASES = list(itertools.product(METHODS, [4, 16], [3, 30], [0, 1]))


@cache
def fisher_case(correction, n_cells, most, n_silent):
    """A result in two rounds, and what SciPy and statsmodels reject on the worst and best data that fit the reports."""
    p = stats.norm.sf(
        np.random.default_rng(n_cells).normal(size=(30, 3)) + np.repeat([2.5, 0], [8, 22])[:, None]
    )
    options = {"statistic": "fisher", "correction": correction, "follow_up": most}
    protocol = fedfwer.make_protocol(list("ABC"), 30, report=f"uniform:{n_cells}", **options)
    first = reports_of(protocol, p, None)
    second = reports_of(protocol, p, None, fedfwer.shortlist(protocol, first))[n_silent:]
    result = fedfwer.combine(protocol, first + second)

    ends = np.array([1e-300, *uniform_edges(n_cells), 1], float)
    cells = np.searchsorted(ends, p)
    is_known = np.outer(result.followed_up, np.arange(3) >= n_silent)

    def rejected(otherwise):
        combined = stats.combine_pvalues(np.where(is_known, p, otherwise), axis=1).pvalue
        return multipletests(combined, 0.05, METHODS[correction])[0]

    return result, rejected(ends[cells]), rejected(ends[cells - 1])


@pytest.mark.parametrize("case", FISHER_CASES, ids=str)
def test_a_result_is_exact_just_when_no_data_that_fit_the_reports_decide_otherwise(case):
    result, at_worst, at_best = fisher_case(*case)
    assert result.rejected.tolist() == at_worst.tolist()
    assert result.exact == (at_best.tolist() == at_worst.tolist())
    assert result.n_unresolved == (at_best & ~at_worst).sum()


@pytest.mark.parametrize("correction", METHODS)
def test_the_fisher_cases_have_exact_and_inexact_results(correction):
    results = [fisher_case(*case)[0] for case in FISHER_CASES if case[0] == correction]
    assert {result.exact for result in results if result.n_rejected} == {True, False}


@pytest.mark.parametrize(
    ("sizes", "share"), [(np.geomspace(50, 1, 10), 1e-4), ([1] * 25, 5e-4)], ids=["10", "25"]
)
def test_few_true_hypotheses_are_shortlisted(sizes, share):
    options = {"direction": "either", "sample_sizes": sizes, "follow_up": 5000, "correction": "bonferroni"}
    found = fedfwer.power(n_hypotheses=10**6, n_sites=len(sizes), **options)
    # An independent bound: each z rounded up to the next edge, on a lattice that rounds up too.
    edges = stats.norm.isf(found.edges[0])[::-1]
    masses, distribution = np.diff(stats.norm.cdf([-np.inf, *edges])), np.ones(1)
    weights = np.sqrt(np.array(sizes) / np.sum(sizes))
    for weight in weights:
        distribution = signal.fftconvolve(
            distribution, np.bincount(np.ceil(weight * (edges - edges[0]) * 4000).astype(int), masses)
        )
    sums = np.arange(len(distribution)) / 4000 + edges[0] * weights.sum()
    shortlisted = 2 * (1 - distribution[sums < stats.norm.isf(0.025e-6)].sum())
    assert shortlisted <= share
    assert found.expected_shortlist == pytest.approx(shortlisted * 10**6, rel=0.15)
    assert found.power == pytest.approx(0.8, abs=1e-4)
    assert found.bytes_per_site == 500_000 + 5000 * 257 / 8


@pytest.mark.parametrize(
    "options", [{"direction": "either"}, {"direction": "either", "discrete": True}, {}], ids=str
)
def test_the_forecast_agrees_with_the_shortlist(options):
    options = {"follow_up": 30_000, "report": "designed:4", "correction": "bonferroni", **options}
    z = np.random.default_rng(0).normal(size=(30_000, 5))
    result = fedfwer.analyze(
        2 * stats.norm.sf(abs(z)), effects=z if "direction" in options else None, **options
    )
    expected = fedfwer.power(n_hypotheses=30_000, n_sites=5, **options).expected_shortlist
    assert result.n_followed_up == pytest.approx(expected, abs=4 * expected**0.5 + 0.05 * expected)


def test_a_shortlist_that_is_likely_too_short_is_warned_of():
    study = {"n_hypotheses": 10**6, "n_sites": 25, "direction": "either", "correction": "bonferroni"}
    assert "likely to be too small" in fedfwer.power(**study, follow_up=100).warnings[0]
    plan = fedfwer.plan(**study, follow_up=5000)
    assert (plan.report, plan.warnings) == ("designed:16", [])
    assert "--follow-up 5000" in plan.command
    lengths = [row["expected_shortlist"] for row in plan.rows if row["report"].startswith("designed")]
    assert lengths == sorted(lengths, reverse=True)


def test_the_estimates_are_those_of_statsmodels():
    rng = np.random.default_rng(3)
    errors = rng.uniform(0.05, 0.2, (6, 4))
    effects = rng.normal(0.8, 0.15, (6, 4))
    p = 2 * stats.norm.sf(abs(effects / errors))
    p[0, 0] = np.nan
    result = fedfwer.analyze(p, effects=effects, standard_errors=errors, direction="either", follow_up=6)
    for k, has in enumerate(~np.isnan(p)):
        with np.errstate(all="ignore"):
            peer = combine_effects(effects[k, has], errors[k, has] ** 2, method_re="chi2")
        ours = [getattr(result, name)[k] for name in ("effect", "standard_error", "cochran_q", "i_squared")]
        assert ours == pytest.approx(
            [peer.mean_effect_fe, peer.sd_eff_w_fe, peer.q, max(peer.i2, 0)], rel=1e-10
        )
        assert result.heterogeneity_pvalue[k] == pytest.approx(peer.test_homogeneity().pvalue)


@pytest.mark.parametrize(
    "options",
    [
        {"correction": "e-bh"},
        {"report": "full"},
        {"statistic": "likelihood-ratio"},
        {"rule": "model-aware", "alternative": "normal:2"},
    ],
    ids=str,
)
def test_what_cannot_be_promised_is_refused(options):
    with pytest.raises(fedfwer.FedfwerError, match="--follow-up"):
        fedfwer.make_protocol(["A", "B"], 5, follow_up=2, **options)


def test_a_rejection_by_bounds_alone_has_the_full_datas_direction():
    n_by_bounds = 0
    for seed in range(100):
        options, cells, p, effects = study_of(seed)
        if options["direction"] != "either":
            continue
        full = fedfwer.analyze(p, effects=effects, report="full", **options)
        cut = fedfwer.analyze(p, effects=effects, report=cells, follow_up=1, **options)
        assert (cut.direction == full.direction)[cut.rejected].all()
        n_by_bounds += max(cut.n_rejected - 1, 0)
    assert n_by_bounds > 50
