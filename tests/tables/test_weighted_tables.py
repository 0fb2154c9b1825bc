"""What the weighted tests read from a table, and what they refuse."""

import math
from pathlib import Path

import pytest
from running import run

GOOD = "id,beta,se,p,n\nx,0.5123,0.1012,4.14e-7,1000\ny,-0.1123,0.2012,0.5767,900\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def analyzed(east, *options, north=GOOD, statistic="inverse-variance"):
    Path("north.csv").write_text(north)
    Path("east.csv").write_text(east)
    return run(
        "analyze", "north.csv", "east.csv", "--statistic", statistic, "--report", "full", "--json", *options
    )


@pytest.mark.parametrize(
    ("east", "statistic", "words"),
    [
        (
            "id,beta,p\nx,0.4,0.01\ny,-0.2,0.3\n",
            "inverse-variance",
            ["site east", "any row", "--se-column east=NAME"],
        ),
        (
            "id,z,p\nx,2.576,0.01\ny,-1.036,0.3\n",
            "inverse-variance",
            ["site east", "--effect-column east=NAME"],
        ),
        ("id,beta,se\nx,0.4,NA\ny,-0.2,\n", "inverse-variance", ["site east", "row 2", "--se-column"]),
        (
            "id,beta,se\nx,0.4,0.2\ny,-0.2,-0.3\n",
            "inverse-variance",
            ["site east", "row 3", "negative", "correct it"],
        ),
        ("id,beta,p,n\nx,0.4,0.01,50\ny,-0.2,0.3,\n", "sample-size", ["site east", "row 3", "fill it in"]),
        ("id,beta,p,n\nx,0.4,0.01,0\ny,-0.2,0.3,9\n", "sample-size", ["site east", "row 2", "fill it in"]),
        (
            "id,beta,p,cases,controls\nx,0.4,0.01,5,NA\ny,-0.2,0.3,9,9\n",
            "sample-size",
            ["row 2", "'controls'"],
        ),
        ("id,beta,p\nx,0.4,0.01\ny,-0.2,0.3\n", "sample-size", ["site east", "--n-column", "--sample-sizes"]),
        ("id,beta,p,n\nx,0.4,<0.01,50\ny,-0.2,0.3,9\n", "sample-size", ["site east", "'x'", "more digits"]),
    ],
)
def test_a_table_that_cannot_be_weighted_is_refused_with_its_site_row_and_remedy(east, statistic, words):
    ran = analyzed(east, statistic=statistic)
    assert ran.status == 2
    assert [word for word in words if word not in ran.err] == [], ran.err


@pytest.mark.parametrize("error", ["NA", "0", "inf", "1e-200"])
def test_a_row_without_a_usable_error_is_a_gap_with_a_warning(error):
    ran = analyzed(f"id,beta,se\nx,0.4123,{error}\ny,-0.2123,0.3123\n")
    assert [row["n_reporting"] for row in ran.json["hypotheses"]] == [1, 2]
    assert "row 2" in ran.err


def test_the_pvalues_of_a_table_decide_nothing_under_inverse_variance():
    alone = analyzed("id,beta,se\nx,0.41234,0.11234\ny,-0.21234,0.31234\n")
    beside = analyzed("id,beta,se,p\nx,0.41234,0.11234,NA\ny,-0.21234,0.31234,ns\n")
    assert alone.json["hypotheses"] == beside.json["hypotheses"]
    assert "taken for a z score" not in alone.err


def test_a_site_warns_when_its_own_pvalues_are_much_larger():
    few_degrees = analyzed("id,beta,se,p\nx,0.41234,0.08123,0.00385\ny,-0.21234,0.31234,0.5268\n")
    many_degrees = analyzed("id,beta,se,p\nx,0.41234,0.08123,4.6e-7\ny,-0.21234,0.31234,0.4968\n")
    assert "much larger than the effect over its standard error implies" in few_degrees.err
    assert "much larger" not in many_degrees.err


def test_ratios_and_their_logarithms_pool_alike():
    north = "id,beta,se\nx,0.51234,0.10123\ny,-0.11234,0.20123\n"
    as_logs = analyzed(
        f"id,beta,se\nx,{math.log(2)},0.25\ny,{math.log(0.5)},0.5\n", "--measure", "OR", north=north
    )
    as_ratios = analyzed("id,OR,log_OR_SE\nx,2,0.25\ny,0.5,0.5\n", "--measure", "OR", north=north)
    assert as_logs.json["hypotheses"] == as_ratios.json["hypotheses"]
    row = as_logs.json["hypotheses"][0]
    assert [row[f"ratio{end}"] for end in ("", "_low", "_high")] == pytest.approx(
        [math.exp(row["effect"] + z * row["standard_error"]) for z in (0, -1.959964, 1.959964)]
    )


@pytest.mark.parametrize("direction", ["either", "less"])
def test_the_frequency_turns_with_the_alleles_and_is_pooled_by_size(direction):
    north = "SNP,A1,A2,A1_FREQ,BETA,SE,N\nx,A,G,0.20001,0.5,0.1,1000\ny,C,T,0.4,-0.1,0.2,1000\n"
    east = "SNP,ALLELE1,ALLELE0,A1FREQ,BETA,SE,N\nx,G,A,0.7,-0.2,0.1,3000\ny,C,T,NA,0.1,0.2,3000\n"
    x, y = analyzed(east, "--direction", direction, north=north).json["hypotheses"]
    assert (x["frequency"], x["effect"], x["n"], x["site_directions"]) == (
        pytest.approx(0.2750025),
        pytest.approx(0.35),
        4000,
        "++",
    )
    assert y["frequency"] == pytest.approx(0.4)
    assert (x["pvalue"] < 1e-5) == (direction == "either")


def test_a_frequency_of_another_allele_is_not_taken_for_the_effect_alleles():
    table = "SNP,A1,A2,A1_FREQ,MAF,BETA,SE\nx,A,G,0.2,0.2,{},0.1\ny,C,T,0.4,0.4,-0.1,0.2\n"
    ran = analyzed(table.format(0.3), "--effect-allele-column", "A2", north=table.format(0.5))
    assert "frequency" not in ran.json["hypotheses"][0]


def test_a_locus_is_named_for_the_strongest_rejection_within_500_kb():
    variants = [
        (1, 1_000_000, 7),
        (1, 1_500_000, 9),
        (1, 2_000_001, 8),
        (1, 2_400_000, 6),
        (2, 1_500_000, 6),
        (2, 9, 0),
    ]
    rows = "".join(
        f"v{at},{chromosome},{position},{-z},1\n" for at, (chromosome, position, z) in enumerate(variants)
    )
    table = "id,chr,pos,beta,se\n" + rows
    ran = analyzed(table.replace(",1\n", ",1.1\n"), north=table)
    assert [row["locus"] for row in ran.json["hypotheses"]] == ["v1", "v1", "v2", "v2", "v4", None]
