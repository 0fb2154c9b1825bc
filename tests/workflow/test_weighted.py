"""The weighted tests: what they equal, and that two rounds give the decisions of full reports."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import run
from scipy import stats

import fedfwer
from fedfwer.calibrated.weighted import largest_z, rough_largest_z
from fedfwer.support import store

TESTS = ["inverse-variance", "sample-size"]
CORRECTIONS = ["holm", "bonferroni", "hochberg", "hommel", "bh", "by"]


def columns(statistic, z, squared_weights):
    """Return what sites with these z scores and weights would pass. A gap is a z of NaN."""
    if statistic == "inverse-variance":
        errors = np.where(np.isnan(z), np.nan, squared_weights**-0.5)
        return {"effects": z * errors, "standard_errors": errors}
    return {"pvalues": 2 * stats.norm.sf(np.abs(z)), "effects": z, "sizes": squared_weights}


def reports_of(protocol, data, request=None):
    return [
        fedfwer.make_report(
            protocol, site, **{name: each[:, at] for name, each in data.items()}, request=request
        )
        for at, site in enumerate(protocol.sites)
    ]


def awkward_study(seed, edges):
    """Return z scores and squared weights, many on the edge of a cell or a class, and some far apart."""
    rng = np.random.default_rng(seed)
    shape = int(rng.integers(1, 40)), int(rng.integers(1, 7))
    z = rng.standard_normal(shape) + rng.choice([0, 0, 1.5, -1.5, 3, -6], (shape[0], 1)) * rng.choice(
        [1, 1, 1, -1, 0], shape
    )
    on_edge = rng.choice(stats.norm.isf(edges), shape)
    on_edge = np.choose(
        rng.integers(3, size=shape), [on_edge, on_edge.round(9), np.nextafter(on_edge.round(9), 0)]
    )
    z = np.where(rng.random(shape) < rng.choice([0, 0.5]), on_edge, z)
    z[rng.random(shape) < rng.choice([0, 0.2])] = np.nan
    z[0] = np.where(np.isnan(z[0]), 0.3 + rng.random(shape[1]), z[0])
    powers = rng.uniform(-1, 1, shape) * rng.choice([0, 2, 20])
    squares = 2 ** np.where(rng.random(shape) < 0.5, powers.round(), powers)
    return z, np.where(rng.random(shape) < 0.2, np.nextafter(squares, 0), squares)


@given(
    seed=st.integers(0, 10**6),
    statistic=st.sampled_from(TESTS),
    direction=st.sampled_from(["either", "either", "greater", "less"]),
    rule=st.sampled_from([*({"correction": each} for each in CORRECTIONS), {"significance": 0.003}]),
    report=st.sampled_from(["uniform:2", "uniform:5", "edges:0.001,0.05,0.5,0.95,0.999", "designed:32"]),
    longest=st.sampled_from([1, 3, 100, 100]),
    n_silent=st.sampled_from([0, 0, 1, 2]),
)
@pytest.mark.parametrize("batch", range(3))
def test_two_rounds_never_go_beyond_full_reports_and_equal_them_when_exact(
    batch, seed, statistic, direction, rule, report, longest, n_silent
):
    options = {"statistic": statistic, "direction": direction, "missing": "available", **rule}
    z, squares = awkward_study([batch, seed], [0.001, 0.05, 0.2, 0.4, 0.5, 0.6, 0.8, 0.95, 0.999])
    sites, data = [f"s{at}" for at in range(z.shape[1])], columns(statistic, z, squares)
    whole = fedfwer.make_protocol(sites, len(z), report="full", **options)
    full = fedfwer.combine(whole, reports_of(whole, data)[::-1])
    protocol = fedfwer.make_protocol(sites, len(z), report=report, follow_up=longest, **options)
    first = reports_of(protocol, data)
    request = fedfwer.shortlist(protocol, first)
    second = reports_of(protocol, data, request)[min(n_silent, len(sites) - 1) :]
    both = fedfwer.combine(protocol, first + second)

    assert (both.pvalue >= full.pvalue).all()
    assert not (both.rejected & ~full.rejected).any()
    assert both.n_rejected + both.n_unresolved >= full.n_rejected
    assert request.warnings or not (full.rejected & ~both.followed_up).any()
    assert (both.pvalue == full.pvalue)[~both.pvalue_is_bound].all()
    if both.exact:
        assert both.rejected.tolist() == full.rejected.tolist()
        assert (both.direction == full.direction)[full.rejected].all()
    if len(second) == len(sites) and not request.warnings and rule != {"correction": "hommel"}:
        assert both.exact


@pytest.mark.parametrize("seed", range(20))
def test_no_weights_in_their_classes_pass_the_bound_and_some_reach_it(seed):
    rng = np.random.default_rng(seed)
    z, low = rng.normal(1, 2, (3, 30)), 2 ** rng.integers(-1 - seed, 2 + seed, (3, 30)).astype(float)
    steps = np.array(list(product(np.linspace(1, math.sqrt(2), 21), repeat=3)))[:, :, None]
    reached = ((steps * low * z).sum(axis=1) / np.linalg.norm(steps * low, axis=1)).max(axis=0)
    bound = largest_z(z, low, math.sqrt(2) * low)
    assert (reached <= bound + 1e-12).all()
    assert (bound <= rough_largest_z(z, low, math.sqrt(2) * low)).all()
    assert (bound < reached + 2e-3)[reached > 0].all()


def test_a_class_is_the_logarithm_of_the_weight_to_the_base_root_2_rounded_down():
    errors = [1, 0.5, 0.5000001, 0.7, 0.71, 2, 1e-3, None]
    protocol = fedfwer.make_protocol(["A"], 8, statistic="inverse-variance", follow_up=1)
    report = fedfwer.make_report(protocol, "A", effects=[0.1] * 7 + [None], standard_errors=errors)
    assert report.content.classes.tolist() == [0, 2, 1, 1, 0, -2, 19, 0]
    assert (report.n_cells, report.version, protocol.version) == (32, 3, 3)


@pytest.mark.parametrize("leaves", [["--report", "full"], ["--follow-up", 8]], ids=str)
def test_a_real_trial_has_the_results_of_metafor(shared, tmp_path, leaves):
    table, options = (
        shared / "data/opt_trial.csv",
        ["--site-column", "site", "--statistic", "inverse-variance"],
    )
    assert run("analyze", table, *options, *leaves, "-o", tmp_path / "results.csv").status == 0
    ours, theirs = (
        pl.read_csv(tmp_path / "results.csv"),
        pl.read_csv(shared / "data/expected/opt_trial_metafor.csv"),
    )
    assert ours["rejected"].to_list() == [False] * 4 + [True] * 4
    rows = slice(None) if "full" in leaves else slice(4, None)
    for name in theirs.columns[1:]:
        assert ours[name][rows].to_numpy() == pytest.approx(theirs[name][rows].to_numpy(), rel=1e-9, abs=0)


def test_estimates_keep_their_digits_when_weights_are_a_million_times_apart():
    effects, errors = [3e-6, 2.0, -1.0], [1e-6, 1.0, 0.5]
    result = fedfwer.analyze(
        effects=[effects], standard_errors=[errors], statistic="inverse-variance", report="full"
    )
    b, w = [Fraction(each) for each in effects], [1 / Fraction(each) ** 2 for each in errors]
    mean = sum(x * y for x, y in zip(b, w, strict=True)) / sum(w)
    q = sum(y * (x - mean) ** 2 for x, y in zip(b, w, strict=True))
    tau_squared = (q - 2) / (sum(w) - sum(y * y for y in w) / sum(w))
    assert result.tau_squared[0] == pytest.approx(float(tau_squared), rel=1e-12)
    assert result.leave_one_out_pvalue[0] == pytest.approx(2 * stats.norm.sf(2 / math.sqrt(5)), rel=1e-12)


def test_sample_size_weights_each_row_by_its_own_size_or_else_by_the_site():
    z, sizes = np.array([[2.0, -1.0], [1.0, 3.0], [np.nan, 2.5]]), np.array([100.0, 900.0, np.nan])
    protocol = fedfwer.make_protocol(
        ["A", "B"], 3, statistic="sample-size", report="full", sample_sizes=[7, 400]
    )
    pvalues = 2 * stats.norm.sf(np.abs(z))
    reports = [
        fedfwer.make_report(protocol, "A", pvalues[:, 0], effects=z[:, 0], sizes=sizes),
        fedfwer.make_report(protocol, "B", pvalues[:, 1], effects=z[:, 1]),
    ]
    result = fedfwer.combine(protocol, reports)
    assert result.z == pytest.approx([0, 90 / math.sqrt(1300), 2.5], abs=1e-12)
    assert result.n.tolist() == [500, 1300, 400]
    assert result.effect is None


@pytest.mark.parametrize("statistic", ["fisher", "stouffer"])
def test_leaving_one_site_out_is_the_same_study_without_it(statistic):
    z = np.random.default_rng(0).normal(3, 1, (5, 3))
    options = {"statistic": statistic, "direction": "either"}
    result = fedfwer.analyze(2 * stats.norm.sf(np.abs(z)), effects=z, follow_up=5, **options)
    fewer = [np.delete(z, site, axis=1) for site in range(3)]
    others = [
        fedfwer.analyze(2 * stats.norm.sf(np.abs(e)), effects=e, report="full", **options).pvalue
        for e in fewer
    ]
    assert result.leave_one_out_pvalue == pytest.approx(np.max(others, axis=0), rel=1e-9)


def test_genomic_control_widens_each_error_by_the_root_of_the_factor():
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.5, 2, (2001, 2))
    effects = rng.standard_normal((2001, 2)) * errors * [1.3, 0.9]
    effects[:5] += 8
    factor = np.median((effects / errors) ** 2, axis=0) / stats.chi2.median(1)
    weights = 1 / (errors**2 * np.maximum(factor, 1))
    z = (weights * effects).sum(axis=1) / np.sqrt(weights.sum(axis=1))
    options = {"statistic": "inverse-variance", "genomic_control": True}
    full = fedfwer.analyze(effects=effects, standard_errors=errors, report="full", **options)
    both = fedfwer.analyze(effects=effects, standard_errors=errors, follow_up=50, **options)
    assert full.z == pytest.approx(z, rel=1e-9)
    assert both.exact
    assert both.rejected.tolist() == full.rejected.tolist()


def mixed_ancestry(n_sites, size, rng):
    """Return the standard errors of cohorts that differ in size, allele frequency and imputation quality."""
    common = np.maximum(rng.beta(0.4, 1.2, (size, 1)) / 2, 0.002)
    own = np.clip(rng.beta(19 * common, 19 * (1 - common), (size, n_sites)), 0.001, 0.999)
    return (
        2 * own * (1 - own) * np.geomspace(1000, 20_000, n_sites) * rng.uniform(0.4, 1, own.shape)
    ) ** -0.5


@pytest.mark.parametrize(
    ("n_sites", "size", "per_million"), [(10, 400_000, 30), (25, 200_000, 150), (50, 50_000, 1000)]
)
def test_few_true_hypotheses_are_listed_and_the_forecast_is_cautious(n_sites, size, per_million):
    rng, options = np.random.default_rng(0), {"statistic": "inverse-variance", "follow_up": 5000}
    errors = mixed_ancestry(n_sites, size, rng)
    effects = rng.standard_normal(errors.shape) * errors
    result = fedfwer.analyze(effects=effects, standard_errors=errors, significance=5e-8, **options)
    forecast = fedfwer.power(n_hypotheses=10**6, n_sites=n_sites, **options)
    assert result.n_followed_up <= per_million * size / 10**6
    assert result.n_followed_up <= stats.poisson.isf(0.01, forecast.expected_shortlist * size / 10**6)
    assert forecast.expected_shortlist <= per_million
    assert "weights are taken to be equal" in forecast.summary().replace("\n", " ")


def test_the_forecast_is_right_under_its_own_assumptions():
    rng, sizes = np.random.default_rng(0), np.geomspace(1, 9, 6)
    options = {
        "statistic": "inverse-variance",
        "follow_up": 10**5,
        "significance": 1e-4,
        "report": "designed:16",
    }
    errors = sizes**-0.5 * np.ones((10**5, 1)) * 2 ** rng.uniform(0, 40, (10**5, 1))
    effects = rng.standard_normal(errors.shape) * errors
    result = fedfwer.analyze(effects=effects, standard_errors=errors, sample_sizes=sizes, **options)
    forecast = fedfwer.power(n_hypotheses=10**5, n_sites=6, sample_sizes=sizes, **options)
    assert result.n_followed_up == pytest.approx(forecast.expected_shortlist, rel=0.3)
    assert forecast.power == pytest.approx(0.8, abs=1e-3)
    assert forecast.false_listed > forecast.power


def test_full_reports_that_wait_on_the_disk_give_the_same_result(monkeypatch):
    data = columns("inverse-variance", *awkward_study(3, [0.5]))
    in_memory = fedfwer.analyze(**data, statistic="inverse-variance", report="full").to_frame()
    monkeypatch.setattr(store, "MAX_BYTES_IN_MEMORY", 0)
    result = fedfwer.analyze(**data, statistic="inverse-variance", report="full")
    assert result.to_frame().equals(in_memory)
    assert pl.concat(block.to_frame() for block in result.in_blocks(4)).equals(in_memory)


@pytest.mark.parametrize("suffix", [".json", ".parquet"])
@pytest.mark.parametrize("leaves", [{"report": "full"}, {"follow_up": 3}], ids=str)
@pytest.mark.parametrize("statistic", TESTS)
def test_every_kind_of_report_reads_back(tmp_path, statistic, leaves, suffix):
    z = np.array([[5.0], [np.nan], [0.0], [-0.7]])
    data = columns(statistic, z, np.array([[3.0], [1], [0.01], [1e4]])) | {
        "frequencies": np.full((4, 1), 0.25)
    }
    protocol = fedfwer.make_protocol(["A"], 4, statistic=statistic, **leaves)
    reports = reports_of(protocol, data)
    reports += (
        reports_of(protocol, data, fedfwer.shortlist(protocol, reports)) if "follow_up" in leaves else []
    )
    for at, report in enumerate(reports):
        fedfwer.save(report, tmp_path / f"{at}{suffix}")
    loaded = [fedfwer.load_report(tmp_path / f"{at}{suffix}") for at in range(len(reports))]
    assert loaded == reports
    assert fedfwer.combine(protocol, loaded).to_frame().equals(fedfwer.combine(protocol, reports).to_frame())


def test_an_answer_with_another_weight_than_the_first_report_is_refused():
    protocol = fedfwer.make_protocol(["A"], 1, statistic="inverse-variance", follow_up=1)
    first = fedfwer.make_report(protocol, "A", effects=[9.0], standard_errors=[1.0])
    request = fedfwer.shortlist(protocol, [first])
    second = fedfwer.make_report(protocol, "A", effects=[90.0], standard_errors=[10.0], request=request)
    with pytest.raises(fedfwer.FedfwerError, match="contradicts the site's first report"):
        fedfwer.combine(protocol, [first, second])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"report": "full"},
        {"follow_up": 400},
        {"signal": "any", "report": "uniform:64"},
        {"replicability": True},
    ],
    ids=str,
)
def test_a_significance_rejects_where_p_is_at_most_that(options):
    pvalues = np.random.default_rng(0).random((400, 3)) ** 2
    result = fedfwer.analyze(pvalues, significance=0.01, **options)
    assert 0 < result.n_rejected < 400
    assert result.rejected.tolist() == (result.pvalue <= 0.01).tolist()
    assert result.adjusted_pvalue == pytest.approx(np.minimum(400 * result.pvalue, 1))
    assert (result.alpha, result.significance) == (1, 0.01)
    assert "the average number of false findings is at most 4 in finite samples" in result.guarantee
    assert "does not bound" in result.guarantee


def test_a_significance_is_met_to_the_last_digit_and_bounds_the_fwer():
    threshold = 0.0012345678901234567
    result = fedfwer.analyze(
        [[threshold], [np.nextafter(threshold, 1)], [0.5]], report="full", significance=threshold
    )
    assert result.rejected.tolist() == [True, False, False]
    assert Fraction(repr(result.alpha)) >= 3 * Fraction(repr(threshold))
    assert "That bounds the family-wise error rate" in result.guarantee


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--follow-up N.*--report full"),
        ({"report": ["full", "uniform:4"]}, "--follow-up N.*--report full"),
        ({"follow_up": 5, "weights": [1, 2]}, "takes its weights from the tables"),
        ({"follow_up": 5, "discrete": True}, "cannot serve --discrete"),
        ({"follow_up": 5, "missing": "conservative"}, "a gap has no weight"),
        ({"report": "full", "correction": "e-bh"}, "uses e-values"),
        ({"report": "full", "signal": "any"}, "--signal any"),
        ({"report": "full", "rule": "model-aware", "alternative": "normal:2"}, "model-aware"),
        ({"report": "full", "significance": 5e-8, "alpha": 0.05}, "beside --significance"),
        ({"report": "full", "significance": 5e-8, "correction": "holm"}, "beside --significance"),
        ({"report": "full", "significance": 5}, "such as 5e-8"),
        ({"report": "full", "measure": "SMD"}, "use one of OR, HR, RR"),
        ({"statistic": "fisher", "measure": "OR"}, "without estimates"),
    ],
    ids=str,
)
def test_options_that_a_weighted_test_cannot_take_are_refused(options, message):
    with pytest.raises(fedfwer.FedfwerError, match=message):
        fedfwer.make_protocol(["A", "B"], 3, **{"statistic": "inverse-variance", **options})
