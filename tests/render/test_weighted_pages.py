"""The pages of weighted tests and of a significance threshold: loci, forest plots, methods and plans."""

import math
from itertools import pairwise

import numpy as np
import pytest
from page_reader import Page, text_of
from running import run
from weighted_studies import EFFECTS, FULL, LONG_NAME, SITES, analyzed, write_tables

import fedfwer
from fedfwer.render.forests import Axis, Interval
from fedfwer.render.grid import excerpts_of
from fedfwer.render.methods import methods_paragraph
from fedfwer.render.pages import result_page
from fedfwer.render.qq import NullCurve
from fedfwer.support.text import interval_text


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    return write_tables(tmp_path_factory.mktemp("cohorts"))


@pytest.fixture(scope="module")
def page(tables):
    return Page(result_page(analyzed(tables, **FULL, measure="OR")))


def test_the_loci_are_listed_by_their_lead_variants(page):
    first, second = page.table("loci")
    assert page.table("decisions")[0]["OR (95% interval)"] == first["OR (95% interval)"]
    assert "The 3 rejected variants lie in 2 loci." in page.text
    assert (second["lead variant"], second["variants"], second["n"]) == ("rs3", "1", "5,000")
    # By hand: weights of 100, 25 and 25 give 0.9, with a standard error of 0.0816. Q is 31.5.
    assert first == {
        "lead variant": "rs2",
        "place": "10:1400000",
        "alleles": "C/T",
        "frequency": "0.250",
        "OR (95% interval)": "2.46 (2.10 to 2.89)",
        "p-value": "2.97e-28",
        "n": "6,000",
        "I²": "94%",
        "Cochran's p": "1.4e-07",
        "variants": "2",
    }


def test_a_forest_has_whole_names_ratios_and_both_pooled_estimates(page):
    # By hand: tau squared is 29.5 / 75, which gives 1.186 with a standard error of 0.375.
    assert [(row["site"], row["OR (95% interval)"]) for row in page.table("forest-1")[:-1]] == [
        ("A", "1.82 (1.50 to 2.22)"),
        ("B", "3.32 (2.24 to 4.91)"),
        (LONG_NAME, "6.05 (4.09 to 8.95)"),
        ("fixed effect", "2.46 (2.10 to 2.89)"),
        ("random effects", "3.27 (1.57 to 6.83)"),
    ]
    assert "I² = 94%, τ² = 0.39; Cochran's p = 1.4e-07." in page.text
    assert "2 of 3 sites sent an estimate." in page.text


def test_a_forests_dots_lie_where_its_axis_says(page):
    forest = page.root.find(".//div[@aria-labelledby='forest-1']")
    assert "Odds ratio (log scale)" in text_of(forest)
    ticks = {math.log(float(each.text)): float(each.get("x")[:-1]) for each in forest.iter("text")}
    line = np.polyfit(list(ticks), list(ticks.values()), 1)
    dots = [float(each.get("cx")[:-1]) for each in forest.iter("circle")]
    assert dots == pytest.approx(np.polyval(line, EFFECTS[1]), abs=0.2)


@pytest.mark.parametrize("is_ratio", [False, True])
@pytest.mark.parametrize("effect", [1e-4, -0.003, 0.05, -0.4, 0.7, 2, -9, 60])
def test_an_axis_has_labels_with_room_at_any_scale(effect, is_ratio):
    axis = Axis.around([Interval("A", effect, abs(effect) / 5)], is_ratio=is_ratio)
    assert 0 in axis.ticks
    assert len(axis.ticks) >= 2
    assert all(after - before > (axis.high - axis.low) / 6 for before, after in pairwise(axis.ticks))
    assert [float(label) for label in axis.ticks.values()] == pytest.approx(
        np.exp(list(axis.ticks)) if is_ratio else list(axis.ticks)
    )


def test_an_interval_has_the_digits_that_tell_its_ends_apart():
    assert interval_text(0.002, 0.001, 0.003, is_ratio=True) == "1.002 (1.001 to 1.003)"
    assert interval_text(0.5, 0.1, 0.9, is_ratio=False) == "0.500 (0.100 to 0.900)"
    assert interval_text(0, -800, 800, is_ratio=True) == "1.00 (0.00 to inf)"


def test_a_threshold_is_not_called_a_correction(page):
    assert page.field("Cutoff") == "5e-08, which is the significance threshold that the protocol fixes"
    assert "adjusted" not in page.table("decisions")[0]
    assert "Report maps" not in page.text


def test_the_methods_are_filled_from_the_study(page):
    methods = text_of(page.root.find(".//p[@id='methods']"))
    for phrase in [
        f"5 hypotheses at 3 sites (A, B, {LONG_NAME})",
        page.field("Fingerprint"),
        "fixed-effect meta-analysis with inverse-variance weights",
        "threshold of p ≤ 5e-08 rejected 3 hypotheses",
        "approximately at most 2.5e-07",
        "Odds ratios were pooled on the log scale",
        "grouped into 2 loci",
    ]:
        assert phrase in methods
    assert "second round" not in methods


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"statistic": "inverse-variance", "follow_up": 5}, "provably those of the same test"),
        ({"statistic": "inverse-variance", "follow_up": 1, "significance": 1e-15}, "could reject up to"),
        ({"statistic": "sample-size", "report": "full"}, "inverse-variance weights, for description only"),
        ({"report": "uniform:4", "correction": "bh"}, "The Benjamini-Hochberg procedure at level 0.05"),
        ({"report": "full", "statistic": "fisher"}, "Fisher's statistic with equal weights"),
    ],
)
def test_the_methods_follow_the_design(tables, options, phrase):
    assert phrase in methods_paragraph(analyzed(tables, **options))


def test_sizes_without_errors_give_directions_and_no_forest(tmp_path):
    result = analyzed(write_tables(tmp_path, without=["SE"]), statistic="sample-size", follow_up=5)
    page = Page(result_page(result))
    assert [row["direction"] for row in page.table("loci")] == ["+", "-"]
    assert "Effects of the strongest" not in page.text
    assert "and the class of the weight" in page.table("maps")[0]["cells"]


def test_a_silent_site_is_in_no_estimate():
    protocol = fedfwer.make_protocol(SITES, 1, statistic="inverse-variance", follow_up=1)
    data = {"effects": [0.9], "standard_errors": [0.1]}
    reports = [fedfwer.make_report(protocol, site, **data) for site in SITES]
    request = fedfwer.shortlist(protocol, reports)
    reports += [fedfwer.make_report(protocol, site, **data, request=request) for site in SITES[:2]]
    page = Page(result_page(fedfwer.combine(protocol, reports)))
    assert [row["site"] for row in page.table("forest-1")[:-3]] == ["A", "B"]
    assert "these estimates lack any site that sent no second report" in page.text
    assert f"No second report came from {LONG_NAME}" in page.text


@pytest.mark.parametrize("design", [{"report": "full"}, {"follow_up": 50}])
def test_true_hypotheses_follow_the_null_curve(design):
    rng = np.random.default_rng(1)
    errors = rng.lognormal(size=(4000, 3))
    effects = errors * rng.normal(size=errors.shape)
    result = fedfwer.analyze(
        None, effects=effects, standard_errors=errors, statistic="inverse-variance", **design
    )
    curve = NullCurve.of(result, excerpts_of(result, np.arange(1)))
    for share in (0.5, 0.1):
        expected = curve.evidence[np.argmin(abs(curve.shares - share))]
        assert np.quantile(result.neg_log10_pvalue, 1 - share) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("statistic", ["inverse-variance", "sample-size"])
def test_the_plan_states_its_weights_and_threshold(tmp_path, statistic):
    study = ["--n-hypotheses", 1000, "--n-sites", 2, "--follow-up", 50, "--significance", 1e-5]
    assert run("plan", *study, "--statistic", statistic, "--html", tmp_path / "plan.html").status == 0
    page = Page((tmp_path / "plan.html").read_text("utf-8"))
    assert page.field("Study").endswith("significance = 1e-05")
    assert page.field("Rule").endswith(statistic)
    assert "weights are taken to be equal" in page.field("Weights")
    assert "the class of its weight" in page.text
    assert "alpha" not in page.text
