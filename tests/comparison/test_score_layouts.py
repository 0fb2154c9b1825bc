"""The same scores in every layout give the same counts, and what would miscount is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fedfwer import FedfwerError, compare_models

SCORES = np.random.default_rng(5).integers(0, 4, (30, 2, 2)) / 4
MODELS, METRICS = [8, 10], ["ET", "TC"]
LONG = pl.DataFrame(
    [(f"c{i}", MODELS[j], METRICS[k], score) for (i, j, k), score in np.ndenumerate(SCORES)],
    schema=["case", "model", "metric", "score"],
    orient="row",
).sample(fraction=1, shuffle=True, seed=1)
BY_MODEL = LONG.pivot("metric", index=["case", "model"])
BY_METRIC = LONG.pivot("model", index=["case", "metric"])
WIDE = {
    f"{model}_{name}": SCORES[:, j, k] for j, model in enumerate(MODELS) for k, name in enumerate(METRICS)
}


def compared(scores, **options):
    return compare_models(scores, **{"models": MODELS, "metrics": METRICS, "focal": 10, **options})


@pytest.mark.parametrize(
    ("scores", "options"),
    [
        (LONG, {}),
        (BY_MODEL, {}),
        (BY_METRIC, {}),
        (WIDE, {}),
        (pd.DataFrame(WIDE), {}),
        (pd.DataFrame(BY_MODEL.to_dict(as_series=False)).set_index(["case", "model"]), {}),
        (LONG.rename({"case": "PatientID", "model": "Method", "metric": "Region", "score": "Value"}), {}),
        (
            LONG.rename({"case": "w", "model": "x", "metric": "y", "score": "z"}),
            {"case_column": "w", "model_column": "x", "metric_column": "y", "score_column": "z"},
        ),
    ],
)
def test_every_layout_gives_the_same_counts(scores, options):
    found, ahead = compared(scores, **options), SCORES[:, 1] - SCORES[:, 0]
    counts = np.column_stack([each.sum(axis=0) for each in (ahead > 0, ahead < 0, ahead == 0)])
    assert list(found) == ["ET:10>8", "TC:10>8"]
    assert found.to_frame().select("n_wins", "n_losses", "n_ties").to_numpy().tolist() == counts.tolist()
    assert found.warnings == []


def test_a_metric_can_be_named_by_two_columns():
    expected = list(compared(LONG).values())
    in_rows = LONG.rename({"metric": "region"}).with_columns(metric=pl.lit("Dice"))
    in_header = LONG.rename({"metric": "region", "score": "Dice"})
    for scores in (in_rows, in_header):
        assert list(compared(scores, metrics=["Dice:ET", "Dice:TC"]).values()) == expected


def test_a_row_that_one_model_lacks_is_a_missing_score():
    found = compared(BY_MODEL.filter((pl.col("case") != "c0") | (pl.col("model") == 10)))
    assert found.to_frame()["n_missing"].to_list() == [1, 1]
    assert "count as no win" in found.warnings[0]


@pytest.mark.parametrize(
    ("column", "message"), [("dataset", "several sites"), ("site", "several sites"), ("patient", "share a")]
)
def test_pooled_sites_and_shared_patients_draw_a_warning(column, message):
    (warning,) = compared(BY_MODEL.with_columns(pl.col("case").str.tail(1).alias(column))).warnings
    assert message in warning


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (pl.concat([LONG, LONG.head(1)]), "rows 1 and 121.*listed twice"),
        (LONG.with_columns(pl.col("case").replace("c3", "Mean")), "looks like a summary"),
        (LONG.with_columns(pl.col("case").replace("c3", None)), "the cell is empty"),
        (LONG.drop("case"), "--case-column"),
        (LONG.filter(model=10), "no row has the model '8'"),
        (BY_MODEL.drop("TC"), "no column named 'TC'"),
        (LONG.with_columns(score=pl.lit("good")), "not numbers"),
        (LONG.with_columns(score=np.inf), "infinite"),
        (LONG.clear(), "length above 0"),
        (SCORES, "a frame or a mapping"),
    ],
)
def test_what_would_miscount_is_refused(scores, message):
    with pytest.raises(FedfwerError, match=message):
        compared(scores)
