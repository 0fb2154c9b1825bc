"""Power, stress tests and plans, against closed forms and plain simulation."""

import shlex

import numpy as np
import pytest
from running import run
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

import fedfwer

PEERS = {"holm": "h", "hochberg": "sh", "hommel": "ho", "bh": "fdr_bh", "by": "fdr_by"}


def simulated(size, n_false, correction, shift, n_draws):
    """The power and the FWER of one site's p-values, each with its standard error."""
    z = np.random.default_rng(0).normal(size=(n_draws, size)) + shift * (np.arange(size) < n_false)
    rejected = np.array([_rejected(row, correction) for row in stats.norm.sf(z)])
    draws = rejected[:, :n_false].mean(axis=1), rejected[:, n_false:].any(axis=1)
    return [(each.mean(), stats.sem(each)) for each in draws]


def _rejected(pvalues, correction):
    if correction == "holm":  # statsmodels collects garbage on each call of this one.
        passes = np.logical_and.accumulate(np.sort(pvalues) <= 0.05 / np.arange(len(pvalues), 0, -1))
        return stats.rankdata(pvalues) <= passes.sum()
    return multipletests(pvalues, method=PEERS[correction])[0]


@pytest.mark.parametrize(
    ("correction", "size", "n_false"),
    [*((each, 12, 9) for each in PEERS), *((each, 120, 108) for each in PEERS), ("hommel", 4, 3)],
)
def test_power_by_the_number_of_false_hypotheses(correction, size, n_false):
    found = fedfwer.power(
        n_hypotheses=size, n_sites=1, report="full", alternative="normal:3", correction=correction
    )
    row = next(each for each in found.by_n_false if each["n_false"] == n_false)
    assert (row["power_standard_error"] is None) == (size == 4 or (size == 12 and correction != "hommel"))
    expected = simulated(size, n_false, correction, 3, 500 if size > 100 else 3000)
    for name, (value, error) in zip(("power", "fwer"), expected, strict=True):
        assert abs(row[name] - value) < 4 * np.hypot(error, row[f"{name}_standard_error"] or 0) + 1e-3


def test_simulation_continues_the_exact_sums():
    exact, drawn = (
        fedfwer.power(n_hypotheses=size, n_sites=2, report="full", alternative="normal:2.5")
        for size in (100, 101)
    )
    assert exact.power_standard_error is None
    assert drawn.power == pytest.approx(exact.power, abs=0.001 + 4 * drawn.power_standard_error)
    assert max(exact.fwer, drawn.fwer) <= 0.05 * (1 + 1e-12)


def test_full_reports_have_the_power_of_an_integral():
    def chance(product):
        law = stats.beta(1, 3)
        return integrate.quad(lambda p: law.pdf(p) * law.cdf(product / p), 0, 1, points=[product])[0]

    study = {"n_hypotheses": 4, "n_sites": 2, "report": "full", "alternative": "beta:3"}
    fisher = fedfwer.power(**study, correction="bonferroni")
    assert fisher.power == pytest.approx(chance(np.exp(-stats.gamma.isf(0.0125, 2))), abs=1e-7)
    assert fedfwer.power(**study, correction="e-bonferroni").power == pytest.approx(
        chance((0.0125 / 4) ** 2), abs=1e-7
    )


@pytest.mark.parametrize(
    "options",
    [
        {"report": "full", "statistic": "stouffer", "weights": [1, 2]},
        {"report": ["full", "uniform:4"], "correction": "hommel"},
        {"report": "full", "statistic": "likelihood-ratio", "alternative": "beta:4", "correction": "bh"},
        {"report": "uniform:3", "rule": "model-aware", "alternative": "normal:1"},
    ],
)
def test_simulated_stress_agrees_with_the_sums_as_correlation_vanishes(options):
    protocol = fedfwer.make_protocol(["A", "B"], 3, **options)
    exact, drawn = (
        fedfwer.stress(protocol, alternative="beta:5,8", correlation=each, n_draws=30_000)
        for each in (0, 1e-9)
    )
    assert drawn.power == pytest.approx(exact.power, abs=4 * drawn.power_standard_error)
    for summed, row in zip(exact.by_n_false[:-1], drawn.by_n_false, strict=False):
        assert row["fwer"] == pytest.approx(summed["fwer"], abs=4 * row["fwer_standard_error"])


def test_only_the_model_aware_rule_slips_under_stress():
    study = {"sites": ["A", "B", "C"], "hypotheses": 2, "report": "uniform:4"}
    aware = fedfwer.make_protocol(
        **study, rule="model-aware", alternative="normal:0.75,1.125,1.5", prior="point"
    )
    calibrated = fedfwer.make_protocol(**study, correction="bonferroni")
    assert fedfwer.stress(aware).fwer <= 0.05
    assert fedfwer.stress(aware, alternative="normal:1,1.5,2").fwer > 0.054
    assert fedfwer.stress(aware, correlation=0.5, n_draws=50_000).fwer > 0.055
    assert (
        fedfwer.stress(calibrated, alternative="normal:1,1.5,2", correlation=0.5, n_draws=50_000).fwer < 0.05
    )


def test_a_costly_field_is_not_computed_until_it_is_read(monkeypatch):
    from fedfwer.planning import power

    monkeypatch.setattr(power, "oracle_of", lambda study: pytest.fail("the oracle was solved"))
    assert "Oracle" not in str(fedfwer.power(n_hypotheses=3, n_sites=2, report="uniform:4"))


def test_the_power_command_has_the_designed_fields():
    found = run(
        "power",
        "--n-hypotheses=2",
        "--n-sites=2",
        "--report=uniform:4",
        "--alternative=beta:A=2,B=2",
        "--json",
    ).json
    assert found["edges"] == [[0.25, 0.5, 0.75]] * 2
    assert found["deficit"] == pytest.approx(found["oracle_power"] - found["power"])
    assert found["power"] < found["full_report_power"] < found["oracle_power"]
    large = run(*["power", "--n-hypotheses", "1000000", "--n-sites", "3", "--json"]).json
    assert (large["oracle_power"], large["deficit"], large["power_upper"]) == (None, None, None)
    assert 0 < large["power_standard_error"] < 1e-3


def test_a_plan_names_the_fewest_bits_and_a_command_that_runs(tmp_path, monkeypatch):
    found = run(
        *["plan", "--n-hypotheses", "1000000", "--n-sites", "5", "--correction", "bonferroni", "--json"]
    ).json
    rows = {row["report"]: row for row in found["rows"]}
    assert (found["bits"], found["report"], len(rows)) == (3, "designed:8", 9)
    assert (
        rows["designed:4"]["retained"]
        < 0.95
        <= rows["designed:8"]["retained"]
        < rows["designed:16"]["retained"]
    )
    assert (rows["uniform:8"]["power"], rows["uniform:8"]["bytes_per_site"]) == (0, 375_000)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hypotheses.txt").write_text("a\nb\n")
    assert run(*shlex.split(found["command"])[1:]).status == 0


def test_a_small_plan_has_both_rules_and_can_fall_back_on_full_reports():
    found = fedfwer.plan(n_hypotheses=2, n_sites=1, alternative="normal:2", rule="model-aware", retain=1)
    assert {row["rule"] for row in found.rows} == {"null-calibrated", "model-aware"}
    assert (found.bits, found.report) == (None, "full")
    assert "--rule model-aware" in found.command


def test_full_reports_at_many_sites_beat_three_bits():
    study = {"n_hypotheses": 1, "n_sites": 300, "alternative": "beta:1.15", "statistic": "likelihood-ratio"}
    assert fedfwer.power(**study, report="full").power > fedfwer.power(**study, report="uniform:8").power


@pytest.mark.parametrize("report", ["full", ["full", "uniform:4", "full"]])
def test_a_tiny_level_is_not_lost_in_round_off(report):
    found = fedfwer.power(n_hypotheses=10**8, n_sites=3, report=report, correction="e-bonferroni", alpha=1e-9)
    assert found.fwer <= 1e-9


@pytest.mark.parametrize("size", [1, 2])
def test_a_policy_spends_a_tiny_level(size):
    study = {"n_sites": 2, "report": "uniform:4", "alternative": "normal:4", "rule": "model-aware"}
    found = fedfwer.power(n_hypotheses=size, alpha=1e-9, **study)
    assert 0.9e-9 < found.fwer <= 1e-9 < found.power


def test_one_full_report_is_stressed_as_it_is_combined():
    protocol = fedfwer.make_protocol(["A"], 2, report="full", statistic=lambda p: 1.0 * (p < 0.1))
    exact, drawn = (fedfwer.stress(protocol, alternative="normal:1", correlation=each) for each in (0, 1e-9))
    assert drawn.power == pytest.approx(exact.power, abs=4 * drawn.power_standard_error)


def test_a_plan_spells_python_options_as_flags_where_it_can():
    study = {"n_hypotheses": 5, "n_sites": 2, "correction": "bonferroni"}
    assert "--weights 1,2 " in fedfwer.plan(**study, statistic="stouffer", weights=np.array([1, 2])).command
    assert fedfwer.plan(**study, alternative=["beta:4", "normal:2"]).command.startswith(
        "fedfwer.make_protocol"
    )
