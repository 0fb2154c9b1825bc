"""Numbers whose reading decides a finding: marks that may group thousands, and an exact test's infinite ratios."""

from pathlib import Path

import pytest
from running import run

import fedfwer

INVERSE_VARIANCE = "--statistic", "inverse-variance", "--report", "full"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tables(text, sites="ab"):
    """Each site has these rows, and one of its own, so that no two tables are the same."""
    for number, site in enumerate(sites):
        Path(f"{site}.tsv").write_text(text.replace("@", str(number + 1)).replace(" ", "\t"))
    return [f"{site}.tsv" for site in sites]


@pytest.mark.parametrize(
    ("rows", "cell"),
    [
        ("cost 850.25 1,020\nstay -0.3@ 0.4", "1,020"),
        ("cost 850 1,020\nstay -32@ 410", "1,020"),
        ("cost -2,100 900\nstay 32@ 410", "-2,100"),
        ("cost 900 1.020\nstay -2@ 300", "1.020"),
        ("cost 850,5 1.020\nstay -0,3@ 0,4", "1.020"),
    ],
)
def test_a_mark_that_may_group_thousands_is_refused(rows, cell):
    found = run("analyze", *tables(f"id beta se\n{rows}\n"), *INVERSE_VARIANCE)
    assert found.status == 2
    assert cell in found.err
    assert "thousands separator" in found.err


@pytest.mark.parametrize(
    "text",
    [
        "id beta se p\ncost 900 1.020 0,38\nstay -2@ 300 0,94\n",
        "id beta lower upper p\ncost 499.5 -1,020 2,020 0.52\nstay 40.@ -1,200.5 1,280.7 0.95\n"
        + "".join(f"h{at} {at}.5 {at - 58}.3 {at + 59}.3 0.8\n" for at in range(20)),
    ],
)
def test_only_a_plain_decimal_shows_which_mark_a_table_has(text):
    assert "thousands separator" in run("analyze", *tables(text), *INVERSE_VARIANCE).err


@pytest.mark.parametrize(
    "text",
    [
        "id beta se p Neff\nx 0.5 0.2 0.0124 812.345\ny -0.2@ 0.25 0.4 800\n",
        "id OR_day90 lower_day90 upper_day90 p n\nx 1.649 1.114 2.440 0.0124 81@\ny 0.8@ 0.5 1.32 0.4 800\n",
    ],
)
@pytest.mark.parametrize("statistic", ["inverse-variance", "sample-size"])
def test_an_effective_size_and_a_day_are_read_as_they_stand(text, statistic):
    found = run("analyze", *tables(text), "--statistic", statistic, "--report", "full", "--json").json
    assert found["hypotheses"][0]["z"] == pytest.approx(2.5 * 2**0.5, abs=0.01)


def test_another_cell_shows_that_a_comma_is_decimal():
    found = run(
        "analyze", *tables("id beta se\ncost 2,100 1,020\nstay -0,3@ 0,4\n"), *INVERSE_VARIANCE, "--json"
    )
    assert found.json["hypotheses"][0]["effect"] == pytest.approx(2.1)


@pytest.mark.parametrize(
    "rows", ["x 0,5 0,012 1,200\ny -0,2 0,41@ 950", "x 0.5 0.012 1.200\ny -0.2 0.41@ 950"]
)
def test_a_size_that_may_be_grouped_is_refused(rows):
    found = run(
        "analyze", *tables(f"id beta p n\n{rows}\n"), "--statistic", "sample-size", "--report", "full"
    )
    assert found.status == 2
    assert "thousands separator" in found.err


EXACT = "event OR p n\nliver Inf 0.00047@ 90\nrash 1.21 0.64@ 90\nfall 0.81 0.54@ 90\ncough 0 0.25@ 90\n"


@pytest.mark.parametrize(
    "study",
    [
        "--statistic fisher --report full",
        "--statistic fisher --follow-up 3",
        "--statistic fisher --report masked",
        "--direction either --follow-up 3",
        "--statistic sample-size --follow-up 3",
        "--statistic sample-size --report masked",
    ],
)
def test_an_infinite_ratio_of_an_exact_test_is_a_finding(study):
    rows = run("analyze", *tables(EXACT, "abc"), *study.split(), "--json").json["hypotheses"]
    assert [row["hypothesis"] for row in rows if row["rejected"]] == ["liver"]
    assert [row["n_reporting"] for row in rows] == [3] * 4


def test_an_infinite_ratio_counts_like_one_of_zero_beside_an_interval():
    text = "id OR p lower upper\nx Inf @e-6 5.2 Inf\ny 0 @e-6 0 0.2\nz 1.1 0.78 0.56 2.16\n"
    rows = run("analyze", *tables(text), "--direction", "either", "--follow-up", 3, "--json").json[
        "hypotheses"
    ]
    assert [(row["rejected"], row["direction"]) for row in rows[:2]] == [(True, "+"), (True, "-")]


def test_masks_take_every_infinite_effect_that_was_enrolled():
    text = EXACT.replace("OR", "beta").replace("0.81", "-0.2")
    for site, table in zip("abc", tables(text, "abc"), strict=True):
        run("enrol", table, "--site", site, "--key", f"{site}.key", "-o", f"{site}.json")
    run(
        "init",
        "a.json",
        "b.json",
        "c.json",
        "--statistic",
        "sample-size",
        "--report",
        "masked",
        "-o",
        "p.toml",
    )
    assert run("report", "p.toml", "a.tsv", "--site", "a", "--key", "a.key", "-o", "report.json").status == 0


@pytest.mark.parametrize("key", [(), ("--key", "a.key")])
def test_an_enrolment_does_not_show_which_events_have_a_zero_count(key):
    assert run("enrol", *tables(EXACT, "a"), "--site", "a", *key, "-o", "a.json").status == 0
    assert fedfwer.load_enrolment("a.json").family.size == 4


@pytest.mark.parametrize("leaves", [{"report": "full"}, {"follow_up": 3}])
@pytest.mark.parametrize("statistic", ["inverse-variance", "sample-size"])
def test_power_is_the_same_for_either_one_sided_direction(statistic, leaves):
    less, greater = (
        fedfwer.power(n_hypotheses=4, n_sites=3, statistic=statistic, direction=side, **leaves).power
        for side in ("less", "greater")
    )
    assert less == pytest.approx(greater)
    assert less > 0.5


def test_the_next_command_of_a_plan_names_the_family_that_was_given():
    Path("order.txt").write_text("first\nsecond\n")
    assert "--family order.txt" in run("plan", "--family", "order.txt", "--n-sites", 2).out


@pytest.mark.parametrize("pvalues", [[0.1, False, 0.2], {"x": 0.1, "y": True, "z": 0.3}])
def test_a_truth_value_among_numbers_is_refused(pvalues):
    protocol = fedfwer.make_protocol(["A", "B"], ["x", "y", "z"], report="uniform:4")
    with pytest.raises(fedfwer.FedfwerError, match="of type bool"):
        fedfwer.make_report(protocol, "A", pvalues)
