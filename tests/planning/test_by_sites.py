"""Power against the number of sites with the effect, in `power`, in `plan` and on the plan's page."""

import re

import pytest
from running import run
from scipy.stats import norm

import fedfwer
from fedfwer.render.plan_page import plan_page

pytestmark = pytest.mark.usefixtures("short_search")

STUDY = {"n_hypotheses": 10_000, "n_sites": 3, "correction": "bonferroni"}


def text_of(plan):
    return " ".join(re.sub("<style>.*</style>|<[^>]*>", " ", plan_page(plan), flags=re.DOTALL).split())


@pytest.mark.parametrize(
    "options",
    [
        {"signal": "any", "report": "designed:8", "direction": "either", "sample_sizes": [100, 900, 400]},
        {"report": "uniform:64", "statistic": "stouffer", "sample_sizes": [100, 900, 400]},
        {"report": "designed:4", "correction": "e-bonferroni", "sample_sizes": [100, 900, 400]},
    ],
    ids=str,
)
def test_each_row_is_the_power_under_an_effect_at_the_largest_sites(options):
    found = fedfwer.power(**STUDY | options)
    overall = norm.isf(0.05 / 10_000 / (1 + ("direction" in options))) + norm.ppf(0.8)
    for row, sizes in zip(found.by_n_sites, ([0, 9, 0], [0, 9, 4], [1, 9, 4]), strict=True):
        truth = "normal:" + ",".join(str(overall * (size / sum(sizes)) ** 0.5) for size in sizes)
        assert row["power"] == pytest.approx(
            fedfwer.stress(found.protocol, alternative=truth).power, abs=0.002
        )


@pytest.mark.parametrize("statistic", ["fisher", "stouffer"])
def test_full_reports_have_the_power_of_their_own_column(statistic):
    for row in fedfwer.power(**STUDY, report="full", statistic=statistic, sample_sizes=[1, 4, 9]).by_n_sites:
        assert row["power"] == pytest.approx(row[f"{statistic}_power"], abs=2e-4)


def test_the_command_shows_the_weakness_of_the_default_and_its_remedy():
    study = "--n-hypotheses 10000 --n-sites 3 --correction bonferroni --direction either --report designed:8"
    words = ["power", *study.split()]
    assert "use --signal any" in " ".join(run(*words).out.split())
    assert "use --signal any" not in " ".join(run(*words, "--signal", "any").out.split())
    shared, anywhere = (
        run(*words, "--signal", each, "--json").json["by_n_sites"] for each in ("shared", "any")
    )
    assert [row["n_sites_with_effect"] for row in shared] == [1, 2, 3]
    assert shared[0]["power"] < 0.1 < 0.5 < anywhere[0]["power"]
    assert shared[-1]["power"] > anywhere[-1]["power"]


def test_the_model_aware_rule_and_a_single_site_have_no_such_rows():
    study = {"n_hypotheses": 2, "report": "uniform:2"}
    assert fedfwer.power(**study, n_sites=2, rule="model-aware", alternative="beta:2").by_n_sites is None
    assert fedfwer.power(**study, n_sites=1).by_n_sites is None


def test_a_plan_for_any_signal_needs_a_cell_for_one_site_and_shows_both_signals():
    plan = fedfwer.plan(**STUDY, signal="any", direction="either", retain=0.3)
    assert plan.report == "designed:8"
    assert next(row["retained"] for row in plan.rows if row["report"] == "designed:4") > 0.3
    assert "--signal any" in plan.command
    for name, signal in (("power", "any"), ("other_signal_power", "shared")):
        expected = fedfwer.power(**STUDY, signal=signal, direction="either", report=plan.report).by_n_sites
        assert [row[name] for row in plan.to_dict()["by_n_sites"]] == [row["power"] for row in expected]
    page = text_of(plan)
    for row in plan.by_n_sites:
        line = " ".join(
            [str(row["n_sites_with_effect"]), *(f"{each:.3f}" for each in list(row.values())[1:])]
        )
        assert line in page
        assert line in " ".join(plan.summary().split())
    edges = re.search(r"\|z\| = ([\d., ]+)", page).group(1).split(",")
    (chosen,) = (row["edges"][0] for row in plan.rows if row["report"] == plan.report)
    assert list(map(float, edges)) == pytest.approx(norm.isf(chosen[3::-1]), abs=5e-4)


def test_the_page_of_two_rounds_speaks_of_the_list():
    plan = fedfwer.plan(
        n_hypotheses=10**6, n_sites=8, direction="either", follow_up=4, correction="bonferroni"
    )
    page = text_of(plan)
    (listed,) = (row["expected_shortlist"] for row in plan.rows if row["report"] == plan.report)
    assert f"about {listed:.0f} true hypotheses reach the list" in page
    assert "retained" not in page.lower()
    assert plan.warnings[0] in page
    assert "use --statistic fisher" in page
    assert "other_signal_power" not in plan.by_n_sites[0]
