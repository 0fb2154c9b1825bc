"""The Python interface: what it accepts, and the objects that it returns."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fedfwer

P = np.array([[0.001, 0.02], [0.6, np.nan], [0.2, 0.9]])
NAMES = ["x", "y", "z"]


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(P, index=NAMES, columns=["A", "B"]),
        pd.DataFrame({"id": NAMES, "A": P[:, 0], "B": pd.array([0.02, None, 0.9], dtype="Float64")}),
        pl.DataFrame({"A": P[:, 0], "id": NAMES, "B": [0.02, None, 0.9]}),
        {"A": dict(zip(NAMES, P[:, 0], strict=True)), "B": {"z": 0.9, "x": 0.02}},
    ],
)
def test_frames_and_mappings_are_joined_by_name(table):
    expected = fedfwer.analyze(P, sites=["A", "B"], hypotheses=NAMES, report="uniform:8")
    result = fedfwer.analyze(table, report="uniform:8")
    assert result.protocol == expected.protocol
    assert result.hypotheses == expected.hypotheses
    backwards = fedfwer.analyze(table, hypotheses=NAMES[::-1], report="uniform:8")
    assert backwards.hypotheses == expected.hypotheses[::-1]


def test_a_series_is_joined_by_its_index():
    protocol = fedfwer.make_protocol(["A"], NAMES, report="uniform:4")
    report = fedfwer.make_report(protocol, "A", pd.Series({"z": 0.9, "x": 0.1, "w": 0.5}))
    assert report.cells.tolist() == [1, 0, 4]
    assert "outside the family" in report.warnings[0]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ([[0.1, 7.3]], "site site2, entry 1: 7.3 is not a p-value"),
        ([[-0.1]], "not a p-value"),
        ([[np.inf]], "not a p-value"),
        ([["a", 0.1]], "not numbers"),
        ([[True]], "not numbers"),
        ([0.1, 0.2], "a column for each site"),
        ([[0.1], [0.1, 0.2]], "a column for each site"),
        (np.zeros((0, 2)), "at least 1"),
        ({"A": [0.1], "B": [0.1, 0.2]}, "1 p-values for 2 hypotheses"),
        (pd.DataFrame({"A": [0.1, 0.2]}, index=["x", "x"]), "list each hypothesis once"),
        (pl.DataFrame({"id": ["x"], "site": ["A"], "p": [0.1]}), "pivot a long table"),
    ],
)
def test_bad_input_is_located(table, words):
    with pytest.raises(fedfwer.FedfwerError, match=words):
        fedfwer.analyze(table, report="uniform:2")


def test_a_misspelt_option_is_a_type_error():
    with pytest.raises(TypeError, match="try 'correction'"):
        fedfwer.analyze(P, corection="holm")


def test_zero_is_an_underflow_and_the_input_is_untouched():
    p = np.array([[0.0], [1e-320]])
    result = fedfwer.analyze(p, report="full")
    assert result.neg_log10_pvalue == pytest.approx([308, 320], abs=1e-4)
    assert "underflow" in result.warnings[0]
    assert p[0, 0] == 0


def test_results_are_frozen_and_print_well():
    result = fedfwer.analyze(P, hypotheses=["<b>", "y", "z"], report="uniform:8")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.n_rejected = 3
    with pytest.raises(ValueError, match="read-only"):
        result.rejected[1] = True
    assert str(result).splitlines()[:4] == [
        "Rejected 1 of 3 hypotheses at alpha = 0.05",
        "",
        "hypothesis  statistic  p-value  adjusted  sites  rejected",
        "<b>             4.159   0.0156    0.0469      2       yes",
    ]
    assert "&lt;b&gt;" in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert all(
        getattr(result, name).tolist() == column.to_list()
        for name, column in result.to_frame().to_dict().items()
    )


@pytest.mark.parametrize("report", ["designed:4", "full", "uniform:300"])
def test_the_order_of_sites_and_reports_does_not_matter(report):
    p = np.random.default_rng(0).random((70_000, 4)) ** 3
    forwards = fedfwer.analyze(p, report=report)
    protocol = forwards.protocol
    reports = (
        fedfwer.make_report(protocol, site, column)
        for site, column in zip(protocol.sites, p.T[::-1], strict=True)
    )
    assert np.array_equal(fedfwer.combine(protocol, reports).adjusted_pvalue, forwards.adjusted_pvalue)
    assert np.array_equal(
        fedfwer.analyze(p[:500], report=report, n_hypotheses=70_000).pvalue, forwards.pvalue[:500]
    )


def test_a_printed_adjusted_pvalue_shows_its_side_of_alpha():
    assert " 0.05004 " in str(fedfwer.analyze([[0.02502], [0.9]], report="full"))


def test_one_full_report_is_enough_to_warn_of_disclosure():
    assert "disclose the p-values" in fedfwer.analyze([[0.1, 0.2]], report=["full", "uniform:4"]).guarantee


def test_labels_that_a_numbered_family_cannot_join_are_never_silently_taken_in_order():
    protocol = fedfwer.make_protocol(["A"], 8, report="full")
    p = pd.Series([0.5, 0.1, 0.9, 0.3, 0.2, 0.8, 0.7, 0.4])
    named = p.set_axis(list("abcdefgh"))
    assert "taken in order" in fedfwer.make_report(protocol, "A", named).warnings[0]
    assert fedfwer.make_report(protocol, "A", p.set_axis(range(1, 9)).sort_values()).cells.tolist() == list(p)
    for faulty in (named.sort_values(), p.sort_values(), p[1:]):
        with pytest.raises(fedfwer.FedfwerError, match="sorted or dropped"):
            fedfwer.make_report(protocol, "A", faulty)


def test_a_count_of_hypotheses_does_not_stop_the_join_by_name():
    table = {"A": {"x": 1e-4, "y": 0.9}, "B": {"y": 0.8, "x": 1e-4}}
    assert fedfwer.analyze(table, hypotheses=2, report="full").rejected.tolist() == [True, False]


@pytest.mark.parametrize(
    ("table", "effects", "words"),
    [
        ({"A": pd.Series([0.1, 0.5]), "B": pd.Series([0.3, 0.2]).sort_values()}, None, "have no labels"),
        (pd.DataFrame({"A": ["0.01", "0.5"], "B": [0.1, 0.2]}, index=["x", "y"]), None, "numbers as text"),
        ({"A": pd.Series([0.3, 0.2]).sort_values()}, {"A": pd.Series([1, -1])}, "do not match"),
        (
            pd.DataFrame({"A": {"x": 0.1, "y": 0.2}}),
            pl.DataFrame({"id": ["y", "x"], "A": [1, -1]}),
            "do not match",
        ),
    ],
)
def test_rows_that_may_be_out_of_step_are_refused(table, effects, words):
    with pytest.raises(fedfwer.FedfwerError, match=words):
        fedfwer.analyze(table, effects=effects, direction=None if effects is None else "less", report="full")


def test_only_pvalue_columns_become_sites():
    frame = pd.DataFrame({"pvalue": [0.03, 0.5], "padj": [0.06, 0.5]}, index=["x", "y"])
    with pytest.raises(fedfwer.FedfwerError, match="'padj' is not named like"):
        fedfwer.analyze(frame)
    with pytest.raises(fedfwer.FedfwerError, match="text in 'note'"):
        fedfwer.analyze(frame[["pvalue"]].assign(note=["a", "b"]))
    noted = frame.assign(note=["a", "b"])
    for table in (noted, noted.reset_index(names="id"), {"id": ["x", "y"], "pvalue": [0.03, 0.5]}):
        assert fedfwer.analyze(table, sites=["pvalue"], report="full").hypothesis.tolist() == ["x", "y"]
    assert fedfwer.analyze(pl.LazyFrame({"N": [0.1], "Q": [0.2]}), report="full").n_sites == 2


def test_options_in_a_series_are_joined_by_site():
    options = {"alternative": {"B": "normal:1", "A": "normal:3"}, "weights": {"B": 1, "A": 2}}
    plain, labelled = (
        fedfwer.make_protocol(["A", "B"], 3, report="designed:2", statistic="stouffer", **each)
        for each in (options, {name: pd.Series(value) for name, value in options.items()})
    )
    assert plain == labelled


@pytest.mark.parametrize(
    "call",
    [
        lambda result: fedfwer.make_protocol(3, 3),
        lambda result: fedfwer.make_report("protocol.toml", "A", [0.1]),
        lambda result: fedfwer.combine([], result.protocol),
        lambda result: fedfwer.combine(result.protocol, ["A.json"]),
        lambda result: fedfwer.stress(result),
        lambda result: fedfwer.save("results.csv", result),
        lambda result: fedfwer.save(result, None),
    ],
)
def test_arguments_of_the_wrong_kind_get_our_error(call):
    with pytest.raises(fedfwer.FedfwerError):
        call(fedfwer.analyze(P, report="full"))


@pytest.mark.parametrize("missing", ["conservative", "available"])
def test_gaps_that_put_hypotheses_out_of_reach_are_counted(missing):
    p = np.full((12, 3), 1e-200)
    p[:4, 0] = p[:2, 1] = np.nan
    result = fedfwer.analyze(
        p, report="threshold:0.01", correction="bonferroni", missing=missing, hypotheses=12
    )
    assert result.n_rejected == 10
    assert "2 hypotheses out of reach: without 2 sites" in " ".join(result.warnings)


def test_a_policy_warns_of_bounds_that_can_only_be_zero():
    options = {"rule": "model-aware", "alternative": "normal:2", "report": "uniform:2", "replicability": True}
    assert "can only be 0" in " ".join(fedfwer.make_protocol(["A", "B"], 2, **options).warnings)


def test_labelled_effects_need_labelled_pvalues():
    protocol = fedfwer.make_protocol(["A"], NAMES, report="full", direction="greater")
    with pytest.raises(fedfwer.FedfwerError, match="do not match"):
        fedfwer.make_report(protocol, "A", [0.01] * 3, effects={"z": 1, "y": -1, "x": -1})


@pytest.mark.parametrize("names", [[1, 2, 3], NAMES])
def test_row_numbers_are_not_taken_for_names(names):
    with pytest.raises(fedfwer.FedfwerError, match="looks like row numbers"):
        fedfwer.make_report(
            fedfwer.make_protocol(["A"], names, report="full"), "A", pd.Series([0.5, 0.8, 1e-6])[1:]
        )
    frame = pd.DataFrame({"id": names, "A": [0.9, 0.8, 1e-6]}).sort_values("A")
    for directed in ({}, {"effects": frame[["A"]], "direction": "greater"}):
        result = fedfwer.analyze(frame[["A"]], hypotheses=frame.id, report="full", **directed)
        assert result.hypothesis[result.rejected].tolist() == [str(names[2])]


def test_a_sorted_frame_keeps_its_names_and_effects():
    frame = pd.DataFrame({"id": NAMES, "A": [0.9, 0.8, 1e-6]}).sort_values("A")
    effects = {"effects": frame[["A"]], "direction": "greater"}
    for table, options in ((frame, effects), (frame.set_index("id", drop=False), {})):
        result = fedfwer.analyze(table, report="full", **options)
        assert result.hypothesis[result.rejected].tolist() == ["z"]


def test_a_column_of_identifiers_does_not_override_a_sites_own_labels():
    table = {"id": NAMES, "A": [1e-4, 0.5, 0.9], "B": pd.Series([0.9, 0.5, 1e-4], index=NAMES[::-1])}
    assert fedfwer.analyze(table, report="full").rejected.tolist() == [True, False, False]
    with pytest.raises(fedfwer.FedfwerError, match="row numbers differ"):
        fedfwer.analyze({"id": NAMES, "A": pd.Series(P[:, 0]), "B": pd.Series(P[:, 0]).sort_values()})
