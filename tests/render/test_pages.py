"""What the HTML pages say."""

import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from page_reader import Page
from running import run

import fedfwer
from fedfwer.render.pages import result_page
from fedfwer.render.plan_page import plan_page

HOSPITALS = sorted((Path(__file__).parents[2] / "examples" / "hospitals").glob("*.csv"))


def study(n_hypotheses, n_sites, n_false):
    pvalues = np.random.default_rng(7).random((n_hypotheses, n_sites))
    pvalues[:n_false] **= 14
    return pvalues


def check_decisions(page, result):
    expected = {row["hypothesis"]: row for row in result.hypotheses}
    rows = page.table("decisions")
    for row in rows:
        found = expected[row["hypothesis"]]
        assert row["rejected"] == ("yes" if found["rejected"] else "no")
        assert int(row["sites"]) == found["n_reporting"]
        for column, name in [("p-value", "pvalue"), ("rejection probability", "rejection_probability")]:
            assert (column in row) == (name in found)
            if name in found:
                assert float(row[column]) == pytest.approx(found[name], rel=0.005, abs=0)
    assert sum(row["rejected"] == "yes" for row in rows) == min(result.n_rejected, 100)
    assert page.field("Fingerprint") == result.protocol.fingerprint


@pytest.mark.parametrize(
    "options",
    [
        *({"correction": name} for name in ("bonferroni", "holm", "hochberg", "hommel", "bh", "by")),
        {"correction": "e-bonferroni"},
        {"correction": "e-bh"},
        {"report": "full", "replicability": True},
        {"report": ["full", "uniform:64", "threshold:0.05"]},
        {"missing": "available"},
    ],
    ids=str,
)
def test_the_page_has_the_decisions_and_the_guarantee(options):
    pvalues = study(25, 3, 10)
    pvalues[[0, 20], [1, 2]] = np.nan
    result = fedfwer.analyze(pvalues, **{"report": "edges:1e-6,1e-4,0.001,0.01,0.1", **options})
    page = Page(result_page(result))
    assert 0 < result.n_rejected < 25 == len(page.table("decisions"))
    check_decisions(page, result)
    assert all(part in page.text for part in re.split(r"[.:;] ", result.guarantee))
    assert all(warning in page.text for warning in result.warnings)
    cutoff = float(page.field("Cutoff").partition(",")[0])
    assert float(page.field("Weakest rejected")) <= cutoff < float(page.field("Strongest not rejected"))
    if result.min_sites_with_effect is not None:
        shown = {row["hypothesis"]: row["with effect"] for row in page.table("decisions")}
        assert shown == {row["hypothesis"]: f">= {row['min_sites_with_effect']}" for row in result.hypotheses}


def test_a_near_miss_does_not_print_as_the_cutoff():
    page = Page(result_page(fedfwer.analyze({"A": [0.0250001, 0.6]}, report="full")))
    assert page.field("Cutoff").startswith("0.025, which is alpha / 2")
    assert page.field("Strongest not rejected") == "0.0250001"
    assert "Weakest rejected" not in page.text


def test_evidence_below_the_range_of_floats():
    page = Page(result_page(fedfwer.analyze([[1e-200] * 4], report="full")))
    assert page.field("Weakest rejected") == page.table("decisions")[0]["p-value"] == "1.04e-791"


@pytest.mark.parametrize("options", [{"seed": 3}, {"deterministic_core": True}], ids=str)
def test_a_model_aware_page_shows_the_draw_and_no_cutoff(options):
    result = fedfwer.analyze(
        [[0.05, 0.1], [0.7, 0.6]], report="threshold:0.3", rule="model-aware", alternative="beta:3", **options
    )
    page = Page(result_page(result))
    check_decisions(page, result)
    assert "Cutoff" not in page.text
    assert ("covers one draw (seed 3)" in page.text) == ("seed" in options)
    assert page.field("Deterministic core").startswith(f"{result.deterministic_core.sum()} hypothes")
    chances = [float(each) for each in re.findall(r"chance ([\d.]+)", page.field("Possible draws"))]
    assert chances == pytest.approx([each for each in result.rejection_count_probabilities if each], abs=1e-3)


def test_the_picture_and_the_checksums_are_those_of_the_reports():
    protocol = fedfwer.make_protocol(sites=["A", "B", "C"], hypotheses=["x", "y"], report="uniform:4")
    reports = [
        fedfwer.make_report(protocol, "B", [0.9, 0.3]),
        fedfwer.make_report(protocol, "A", [None, 0.1]),
    ]
    page = Page(result_page(fedfwer.combine(protocol, reports, allow_absent_sites=True)))
    gap = "\N{MULTIPLICATION SIGN}"
    assert [list(row.values()) for row in page.table("released")] == [
        ["1", "y", "1", "2", gap],
        ["2", "x", gap, "4", gap],
    ]
    assert [list(row.values()) for row in page.table("reports")] == [
        ["A", "1", "-"],
        ["B", "0", "-"],
        ["C (absent)", "2", "-"],
    ]
    assert [list(row.values()) for row in page.table("checksums")] == [
        ["A", reports[1].checksum],
        ["B", reports[0].checksum],
        ["C", "absent: sent no report"],
    ]
    page = Page(result_page(fedfwer.combine(protocol, iter(reports), allow_absent_sites=True)))
    assert "no longer at hand" in page.text


def test_a_page_discloses_no_p_value_of_a_site_that_released_cells():
    def page(pvalues):
        return result_page(fedfwer.analyze(pvalues, report="uniform:4"))

    first = page([[0.01, 0.3], [0.6, 0.8]])
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        assert page([[0.2, 0.4], [0.7, 0.99]]) == first


def test_names_are_shown_as_text():
    names = [
        "<script>alert(1)</script>",
        "a&amp;b",
        r"$\frac{a$",
        "{{ 7*7 }}",
        "遺伝子",
        '"><img src=//x.invalid>',
    ]
    sites = ["</style><b>", "$x$", "東京"]
    result = fedfwer.analyze(
        study(6, 3, 3), hypotheses=names, sites=sites, report=["full", "uniform:4", "full"]
    )
    page = Page(result_page(result))
    check_decisions(page, result)
    assert {row["hypothesis"] for row in page.table("released")} == set(names)
    assert list(page.table("released")[0])[2:] == [row["site"] for row in page.table("reports")] == sites
    assert len(page.images) == 1


def test_long_names_keep_both_ends():
    names = [f"start{'x' * 900}{end}" for end in "12"]
    page = Page(result_page(fedfwer.analyze(study(2, 2, 1), hypotheses=names, report="uniform:4")))
    shown = sorted(row["hypothesis"] for row in page.table("decisions"))
    assert [(name[:5], name[-1], len(name)) for name in shown] == [("start", "1", 100), ("start", "2", 100)]


@pytest.mark.parametrize("n_false", [20, 400_000])
def test_a_million_hypotheses_make_a_small_page(n_false):
    result = fedfwer.analyze(study(10**6, 3, n_false), report="edges:1e-8,1e-6,1e-4,0.01,0.1")
    source = result_page(result)
    page = Page(source)
    assert len(source.encode()) < 200_000
    assert f"Rejected {result.n_rejected:,} of 1,000,000 hypotheses" in page.text
    pictured = page.table("released")
    for row in pictured:
        is_before_cutoff = int(row["rank"].replace(",", "")) <= result.n_rejected
        assert result.rejected[int(row["hypothesis"]) - 1] == is_before_cutoff
    assert {"1", f"{result.n_rejected:,}", f"{result.n_rejected + 1:,}"} <= {row["rank"] for row in pictured}
    named = {row["hypothesis"] for row in pictured + page.table("decisions")}
    assert f"discloses the results of {len(named)} named hypotheses" in page.text


def test_many_sites_with_gaps_make_a_small_page():
    pvalues = study(40, 1000, 3)
    pvalues[:, :7] = np.nan
    source = result_page(fedfwer.analyze(pvalues, report="threshold:0.1"))
    page = Page(source)
    assert len(source.encode()) < 350_000
    assert len(page.table("reports")) == 1000
    strips = page.root.findall(".//div[@aria-labelledby='released']//img")
    assert [each.get("alt").rpartition("; ")[2] for each in strips] == ["gap at 7 sites"] * 30


@pytest.mark.parametrize(
    "options",
    [{"n_sites": 2, "retain": 1}, {"n_sites": 1, "rule": "model-aware", "alternative": "beta:3"}],
    ids=str,
)
def test_a_plan_page_has_every_design_and_the_next_command(options):
    plan = fedfwer.plan(n_hypotheses=1, **options)
    page = Page(plan_page(plan))
    rows = [row for row in page.table("power") if "power" in row]
    assert [float(row["power"]) for row in rows] == pytest.approx(
        [row["power"] for row in plan.rows], abs=1e-4
    )
    assert [row["report"] for row in rows if "(" in row["report"]] == [f"{plan.report} (recommended)"]
    assert plan.command in page.text
    assert len(page.images) == (3 if plan.n_sites > 1 else 2)


def test_the_commands_write_the_page_of_their_result(tmp_path):
    protocol, first, second = (tmp_path / name for name in ("protocol.toml", "first.html", "second.html"))
    found = run("analyze", *HOSPITALS, "--save-protocol", protocol, "--html", first, "--json").json
    reports = [tmp_path / f"{table.stem}.json" for table in HOSPITALS]
    for table, report in zip(HOSPITALS, reports, strict=True):
        assert run("report", protocol, table, "--site", table.stem, "-o", report).status == 0
    assert run("combine", protocol, *reports, "--html", second).status == 0
    for path in (first, second):
        page = Page(path.read_text(encoding="utf-8"))
        assert {row["hypothesis"]: row["rejected"] == "yes" for row in page.table("decisions")} == {
            row["hypothesis"]: row["rejected"] for row in found["hypotheses"]
        }
        assert page.field("Fingerprint") == found["fingerprint"]
        checksums = [fedfwer.load_report(report).checksum for report in reports]
        assert [row["checksum"] for row in page.table("checksums")] == checksums


def test_a_model_aware_page_with_more_rejections_than_rows(tmp_path):
    pvalues = np.where(np.arange(130) < 110, 1e-6, 0.9)[:, None]
    result = fedfwer.analyze(pvalues, report="threshold:0.0001", rule="model-aware", alternative="normal:5")
    fedfwer.save(result, tmp_path / "page.html")
    assert result.n_rejected >= 110
    assert f"Rejected {result.n_rejected} of 130" in (tmp_path / "page.html").read_text("utf-8")
