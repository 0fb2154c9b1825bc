"""Weights, a fixed sequence, graphs and margins."""

import json
from fractions import Fraction
from itertools import combinations, product
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import run
from scipy import stats

import fedfwer as ff

GATE = {
    "hypothesis": ["1", "2", "3"],
    "weight": ["2/3", "1/3", 0],
    "1": [0, "1/2", 1],
    "2": ["1/4", 0, 0],
    "3": ["3/4", "1/2", 0],
}
PLANS = [
    {"hypothesis_weights": [3, 1, 2]},
    {"hypothesis_weights": [0, 1, 4], "correction": "bonferroni"},
    {"correction": "fixed-sequence"},
    {"graph": GATE},
]


def graph_of(weights, transitions):
    names = [str(at + 1) for at in range(len(weights))]
    return {"hypothesis": names, "weight": weights} | dict(
        zip(names, zip(*transitions, strict=True), strict=True)
    )


def adjusted(pvalues, **options):
    return ff.analyze(np.array(pvalues)[:, None], report="full", **options).adjusted_pvalue


def test_adjusted_pvalues_are_those_of_graphicalmcp(shared):
    cases = json.loads((shared / "data" / "expected" / "graphical_procedures.json").read_text())
    for case in cases:
        found = adjusted(case["pvalues"], graph=graph_of(case["weights"], case["transitions"]))
        np.testing.assert_allclose(found, case["adjusted"], atol=1e-12, rtol=0)
    assert len(cases) == 40


some_pvalues = st.lists(
    st.sampled_from([0.05, 0.025, 0.0125, 0.01, 1.0]) | st.floats(1e-6, 0.2), min_size=2, max_size=6
)


@given(some_pvalues)
def test_equal_weights_and_holms_graph_give_holms_answers(pvalues):
    size, holm = len(pvalues), adjusted(pvalues)
    graph = graph_of([1 / size] * size, ((1 - np.eye(size)) / (size - 1)).tolist())
    for found in (adjusted(pvalues, graph=graph), adjusted(pvalues, hypothesis_weights=[0.7] * size)):
        np.testing.assert_allclose(found, holm, rtol=1e-14)
        np.testing.assert_array_equal(found <= 0.05, holm <= 0.05)


@given(some_pvalues, st.data())
def test_weighted_holm_is_the_closure_of_weighted_bonferroni(pvalues, data):
    size = len(pvalues)
    weights = data.draw(st.lists(st.integers(0, 5), min_size=size, max_size=size).filter(any))
    exact, worst = [Fraction(str(each)) for each in pvalues], [0] * size
    for subset in (each for count in range(1, size + 1) for each in combinations(range(size), count)):
        total = sum(weights[at] for at in subset)
        local = min([1, *(exact[at] * total / weights[at] for at in subset if weights[at])])
        for at in subset:
            worst[at] = max(worst[at], local)
    found = adjusted(pvalues, hypothesis_weights=weights)
    np.testing.assert_allclose(found, np.array(worst, float), rtol=1e-14)
    assert (found <= 0.05).tolist() == [each <= Fraction(1, 20) for each in worst]


def test_a_large_weighted_family_is_adjusted_as_by_a_plain_sort():
    rng = np.random.default_rng(0)
    pvalues, weights = rng.random(5000) ** 1.5, rng.exponential(size=5000)
    order = np.argsort(pvalues / weights)
    expected = np.maximum.accumulate((pvalues / weights)[order] * np.cumsum(weights[order][::-1])[::-1])
    np.testing.assert_allclose(adjusted(pvalues, hypothesis_weights=weights)[order], np.minimum(expected, 1))


@pytest.mark.parametrize("plan", PLANS, ids=str)
def test_strong_control_by_enumeration(plan):
    """Two sites send one of three cells. A false hypothesis may send anything, and the worst case is taken."""
    protocol = ff.make_protocol(["A", "B"], 3, alpha=0.2, report="edges:0.1,0.35", **plan)
    middles, widths = [0.05, 0.2, 0.7], [Fraction(1, 10), Fraction(1, 4), Fraction(13, 20)]
    reports = {
        site: {
            cells: ff.make_report(protocol, site, [middles[each] for each in cells])
            for cells in product(range(3), repeat=3)
        }
        for site in "AB"
    }
    rejected = {
        (a, b): ff.combine(protocol, [reports["A"][a], reports["B"][b]]).rejected
        for a in reports["A"]
        for b in reports["B"]
    }
    largest = 0
    for true in (list(each) for count in (1, 2, 3) for each in combinations(range(3), count)):
        by_false = {}
        for (a, b), found in rejected.items():
            key = tuple((a[at], b[at]) for at in range(3) if at not in true)
            chance = np.prod([widths[a[at]] * widths[b[at]] for at in true])
            by_false[key] = by_false.get(key, 0) + chance * int(found[true].any())
        largest = max(largest, *by_false.values())
    assert Fraction(1, 20) < largest <= Fraction(1, 5)


def trial(seed, n_sites=4):
    rng = np.random.default_rng(seed)
    errors = 10 ** rng.uniform(-1, 0, (3, n_sites))
    return {
        "effects": errors * (rng.normal(size=errors.shape) + rng.choice([0, 1, 2], (3, 1))),
        "standard_errors": errors,
    }


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(PLANS), st.sampled_from([None, [-0.1, 0.0, 0.05]]))
def test_every_kind_of_report_gives_the_full_datas_decisions(seed, plan, margins):
    options = {
        "statistic": "inverse-variance",
        "direction": "greater",
        "margin_column": margins,
        **plan,
        **trial(seed),
    }
    full, cells = ff.analyze(report="full", **options), "edges:0.001,0.02,0.2,0.5,0.8,0.98,0.999"
    z = (full.effect - (margins or 0)) / full.standard_error
    np.testing.assert_allclose(full.pvalue, stats.norm.sf(z), rtol=1e-8)
    for kind in (
        {"report": "masked"},
        {"follow_up": 3, "report": cells},
        {"follow_up": 3, "report": cells, "withhold_signs": True},
    ):
        found = ff.analyze(**kind, **options)
        assert found.exact is not False
        np.testing.assert_array_equal(found.rejected, full.rejected)
        np.testing.assert_allclose(found.effect[found.rejected], full.effect[full.rejected], atol=1e-6)
        assert (found.pvalue >= full.pvalue).all()


def test_a_plan_that_tests_the_primary_endpoint_first_rejects_nothing_in_the_real_trial(shared):
    endpoints = (
        pl.read_csv(shared / "data" / "opt_trial.csv")["endpoint"].unique(maintain_order=True).to_list()
    )
    evidence = ff.read_table(shared / "data" / "opt_trial.csv", site_column="site")
    options = {"statistic": "inverse-variance", "follow_up": 8, "hypotheses": endpoints}
    assert ff.analyze(evidence, **options).n_rejected == 4
    assert ff.analyze(evidence, **options, correction="fixed-sequence").n_rejected == 0


def test_a_cut_list_keeps_the_start_of_a_sequence():
    result = ff.analyze(
        [[0.01], [1e-9], [1e-9]], report="uniform:64", correction="fixed-sequence", follow_up=2
    )
    assert result.followed_up.tolist() == [True, True, False]
    assert ff.verify(result.protocol, result.reports, result).holds


def test_the_steps_say_where_the_level_went():
    result = ff.analyze([[0.02], [0.04], [0.02]], report="full", graph=GATE, alpha=0.03)
    steps = [
        (each["hypothesis"], each["level"], each["rejected"], each["passed"])
        for each in result.to_dict()["steps"]
    ]
    assert steps == [
        ("1", 0.02, True, {"2": 0.005, "3": 0.015}),
        ("2", 0.015, False, {}),
        ("3", 0.015, False, {}),
    ]


def test_simultaneous_intervals_cover_and_a_margin_keeps_its_level():
    n_trials, size, rng = 1500, 4, np.random.default_rng(1)
    truth, errors = np.tile([-0.2, 0.0, 0.3, 1.0], n_trials), 10 ** rng.uniform(-1, 0, (n_trials * size, 3))
    effects = truth[:, None] + errors * rng.normal(size=errors.shape)
    options = {"statistic": "inverse-variance", "report": "full", "direction": "less", "margin_column": truth}
    result = ff.analyze(effects=effects, standard_errors=errors, significance=0.1 / size, **options)
    misses = (truth < result.simultaneous_low) | (truth > result.simultaneous_high)
    for errs in (misses, result.rejected):
        assert 0.07 < errs.reshape(-1, size).any(axis=1).mean() < 0.1 + 3 * (0.09 / n_trials) ** 0.5
    assert "a common effect no better than the hypothesis's margin, that is, at least" in result.guarantee
    small = ff.analyze(
        effects=effects[:size],
        standard_errors=errors[:size],
        alpha=0.1,
        follow_up=4,
        always=[1, 2, 3, 4],
        statistic="inverse-variance",
    )
    np.testing.assert_allclose(small.simultaneous_low, result.simultaneous_low[:size])


def test_designed_cells_suit_a_sequences_whole_level():
    study = {"n_hypotheses": 8, "n_sites": 3, "alternative": "normal:1.3"}
    for_holm = ",".join(map(str, ff.power(**study, report="designed:2").edges[0]))
    own, other = (
        ff.power(**study, report=each, correction="fixed-sequence")
        for each in ("designed:2", f"edges:{for_holm}")
    )
    assert own.by_hypothesis[0]["power_alone"] > other.by_hypothesis[0]["power_alone"] + 0.02
    assert 0.049 < own.fwer <= 0.05


@pytest.mark.parametrize("plan", PLANS, ids=str)
def test_the_power_of_each_hypothesis_is_that_of_a_simulation(plan):
    found = ff.power(n_hypotheses=3, n_sites=1, alternative="normal:2", report="full", **plan)
    correction = found.protocol.procedure.correction
    families = stats.norm.sf(np.random.default_rng(2).normal(2, size=(2000, 3)))
    simulated = np.mean([correction.adjust(each, None, 3, 0.05) <= 0.05 for each in families], axis=0)
    assert [each["power"] for each in found.by_hypothesis] == pytest.approx(simulated, abs=0.035)
    assert 0.03 < found.fwer <= 0.05 + 3 * found.fwer_standard_error + 1e-9


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("family.csv").write_text("endpoint,weight,margin\ndeath,2,1.3\nstroke,1,1.2\nbleed,1,1\n")
    Path("graph.csv").write_text(
        "hypothesis,weight,bleed,death,stroke\nstroke,0,1,0,0\ndeath,1,1/3,0,2/3\nbleed,0,0,,1\n"
    )
    for site in "AB":
        Path(f"{site}.csv").write_text(
            "endpoint,HR,log_HR_SE\nbleed,0.9,0.2\ndeath,1.0,0.1\nstroke,0.8,0.15\n"
        )


def init(*options):
    study = (
        "--sites",
        "A,B",
        "--family",
        "family.csv",
        "--statistic",
        "inverse-variance",
        "--direction",
        "less",
    )
    return run("init", *study, "--report", "full", *options, "-o", "protocol.toml")


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


@pytest.mark.usefixtures("here")
def test_a_plan_through_files_is_covered_by_the_fingerprint():
    plan = "--graph", "graph.csv", "--margin-column", "margin", "--measure", "HR"
    assert "death passes 2/3 to stroke, 1/3 to bleed" in init(*plan).out
    for site in "AB":
        assert run("report", "protocol.toml", f"{site}.csv", "--site", site, "-o", f"{site}.json").status == 0
    rows = run("combine", "protocol.toml", "A.json", "B.json", "--json").json["hypotheses"]
    assert [(each["rejected"], each["margin"]) for each in rows] == [(True, 1.3), (True, 1.2), (False, 1.0)]
    assert [each["ratio"] for each in rows] == pytest.approx([1.0, 0.8, 0.9])
    prints = {ff.load_protocol("protocol.toml").fingerprint}
    for change in (("graph.csv", "2/3", "1/2"), ("family.csv", "1.2", "1.25")):
        edit(*change)
        init(*plan)
        prints.add(ff.load_protocol("protocol.toml").fingerprint)
    assert len(prints) == 3


def test_weights_of_a_large_family_are_kept_in_the_side_file(tmp_path):
    weights = np.random.default_rng(3).random(1500)
    ff.save(
        protocol := ff.make_protocol(["A"], 1500, report="full", hypothesis_weights=weights),
        tmp_path / "p.toml",
    )
    loaded = ff.load_protocol(tmp_path / "p.toml")
    assert loaded == protocol
    np.testing.assert_array_equal(loaded.procedure.correction.weights, weights)


GRAPH, WEIGHTS, MARGINS = (
    ("--graph", "graph.csv"),
    ("--hypothesis-weights", "weight"),
    ("--margin-column", "margin"),
)


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            ("family.csv", "stroke,1", "stroke,-1"),
            WEIGHTS,
            "family.csv, row 3, column 'weight': the weight is -1",
        ),
        (("family.csv", "stroke,1", "stroke,"), WEIGHTS, "row 3, column 'weight': the weight is missing"),
        (("family.csv", "1.2", "0"), (*MARGINS, "--measure", "HR"), "a margin is a positive ratio"),
        (
            ("graph.csv", "2/3", "0.67"),
            GRAPH,
            "graph.csv, row 3 (death): the shares that it passes on add up to 1.00",
        ),
        (("graph.csv", "stroke,0", "stroke,0.5"), GRAPH, "the weights add up to 1.5"),
        (("graph.csv", "1/3", "-1/3"), GRAPH, "row 3 (death): -1/3 is negative"),
        (("graph.csv", "1/3", "01-Mar"), GRAPH, "column 'bleed': '01-Mar' is not a number"),
        (("graph.csv", "bleed,0,0,,1", "bleed,0,1,,0"), GRAPH, "passes 1 to itself"),
        (("graph.csv", "\nstroke", "\nstrike"), GRAPH, "among its rows: 'strike' is not in the family"),
        (("graph.csv", "bleed,0,0,,1\n", ""), GRAPH, "has no row for 'bleed'"),
        (
            ("graph.csv", "", ""),
            (*GRAPH, *WEIGHTS),
            "--hypothesis-weights has no effect under --correction graph",
        ),
        (("graph.csv", "", ""), ("--correction", "graph"), "needs the graph"),
        (("graph.csv", "", ""), (*MARGINS, "--direction", "either"), "--direction greater or less"),
    ],
)
def test_a_faulty_plan_is_refused_with_its_place(change, options, message):
    edit(*change)
    ran = init(*options)
    assert ran.status == 2
    assert message in " ".join(ran.err.split())
    assert not Path("protocol.toml").exists()


@pytest.mark.usefixtures("here")
def test_a_mixed_number_is_read_as_a_spreadsheet_means_it():
    edit("family.csv", "1.2", "1 1/8")
    assert "stroke 1.125" in init(*MARGINS, "--measure", "HR").out


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("endpoint,HR,lower,upper,conf.level\ndeath,1.0,0.781352,1.279833,0.9\n", ()),
        ("endpoint,HR,lower,upper,CI level\ndeath,1.0,0.781352,1.279833,90%\n", ()),
        (
            "endpoint,HR,lower_90,upper_90\ndeath,1.0,0.781352,1.279833\n",
            ("--interval-columns", "lower_90,upper_90"),
        ),
    ],
)
def test_an_interval_that_is_stated_to_be_of_another_level_gives_no_error(text, options):
    Path("A.csv").write_text(text)
    analyze = "analyze", "A.csv", "--statistic", "inverse-variance", "--report", "full"
    assert "are a 90% interval" in run(*analyze, *options).err
    Path("A.csv").write_text(text.replace("90", "95").replace("0.9\n", "0.95\n"))
    assert run(*analyze).status == 0


def test_a_margin_is_known_to_give_withheld_signs_away():
    options = {"statistic": "inverse-variance", "direction": "less", "follow_up": 2, "withhold_signs": True}
    protocol = ff.make_protocol(["A", "B"], 2, margin_column=[0.0, 5.0], **options)
    assert protocol.information_disclosed == 1
    assert "protects little beside margins" in protocol.warnings[0]


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize("column", ["HR", "log_HR"])
def test_ratios_are_refused_beside_margins_that_are_differences(column):
    edit("A.csv", ",HR,", f",{column},")
    assert "Every margin is near 1" in init(*MARGINS).err
    assert "would be taken for logarithms" in " ".join(
        run("report", "protocol.toml", "A.csv", "--site", "A", "-o", "A.json").err.split()
    )


@pytest.mark.usefixtures("here")
def test_an_edited_protocol_cannot_spend_more_than_alpha():
    init(*GRAPH)
    edit("protocol.toml", '"1/3"', '"1/2"')
    with pytest.raises(ff.FedfwerError, match="may add up to at most 1"):
        ff.load_protocol("protocol.toml")


def test_a_sequence_needs_a_stated_order_and_all_of_it():
    enrolments = [ff.enrol(site, {"b": 0.5, "a": 0.7}) for site in "AB"]
    with pytest.raises(ff.FedfwerError, match="needs the plan's order"):
        ff.make_protocol(enrolments, correction="fixed-sequence")
    with pytest.raises(ff.FedfwerError, match="too few sites have 'c'"):
        ff.make_protocol(enrolments, ["c", "b", "a"], correction="fixed-sequence")
    with pytest.raises(ff.FedfwerError, match="too few sites have 'c'"):
        ff.make_protocol(enrolments, ["c", "b", "a"], hypothesis_weights=[9, 1, 1])
    assert (
        "void if the rows were sorted" in ff.analyze([[0.01], [0.2]], correction="fixed-sequence").warnings[0]
    )
    with pytest.raises(ff.FedfwerError, match="a graph's limit of 40"):
        ff.make_protocol(["A"], 41, graph=GATE)
