"""`fedfwer compare`, whose tables go on through `init`, `report` and `combine`; and the worked example."""

import math
import runpy
import sys
from pathlib import Path

import polars as pl
import pytest
from running import run

import fedfwer

EXAMPLE = Path(__file__).parents[2] / "examples" / "model_comparison.py"
CLAIMS = ("--models", "new,old")


def scores_file(path, wins, losses):
    rows = [f"c{i},{0.75 if i < wins else 0.25},0.5\n" for i in range(wins + losses)]
    path.write_text("case,new,old\n" + "".join(rows))
    return path


def study(folder, counts, suffix, *options):
    """The centre's results by hypothesis, for sites with these numbers of wins and losses."""
    family, protocol = folder / "family.csv", folder / "protocol.toml"
    steps = [
        ("compare", *CLAIMS, "-o", family),
        ("init", "--sites", ",".join(counts), "--family", family, *options, "-o", protocol),
    ]
    for site, each in counts.items():
        table = folder / f"pvalues{site}{suffix}"
        steps.append(("compare", scores_file(folder / f"{site}.csv", *each), *CLAIMS, "-o", table))
        steps.append(("report", protocol, table, "--site", site, "-o", folder / f"{site}.json"))
    for step in steps:
        ran = run(*step)
        assert ran.status == 0, ran.err
        assert "warning" not in ran.err
    result = run("combine", protocol, *(folder / f"{site}.json" for site in counts), "--json").json
    return {row["hypothesis"]: row for row in result["hypotheses"]}


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet"])
def test_the_table_goes_through_report_and_combine(tmp_path, suffix):
    found = study(tmp_path, {"A": (9, 1), "B": (7, 1)}, suffix, "--report", "full")
    product = 11 / 2**10 * 9 / 2**8
    assert found["new>old"]["pvalue"] == pytest.approx(product * (1 - math.log(product)), rel=1e-11)
    assert (found["new>old"]["rejected"], found["old>new"]["rejected"]) == (True, False)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_pvalue_below_the_range_of_floats_keeps_its_size(tmp_path, suffix):
    found = study(tmp_path, {"A": (2000, 0)}, suffix, "--report", "full")
    assert 0 <= 2000 * math.log10(2) - found["new>old"]["neg_log10_pvalue"] < 1e-5


def test_a_pvalue_on_an_edge_stays_on_it(tmp_path):
    found = study(tmp_path, {"A": (6, 0)}, ".csv", "--report", "threshold:0.015625", "--alpha", 1 / 32)
    assert found["new>old"]["pvalue"] == 1 / 64


def test_a_spreadsheets_export_gives_the_same_table(tmp_path):
    plain, export = scores_file(tmp_path / "plain.csv", 9, 3), tmp_path / "export.csv"
    text = "Scores of 2024\n\n" + plain.read_text().replace(",", ";").replace(".", ",")
    export.write_text(text, encoding="utf-16", newline="\r\n")
    assert run("compare", export, *CLAIMS)[:2] == (0, run("compare", plain, *CLAIMS).out)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("case,new,old\na,1,0\nb,failed,0\n", "row 3, column 'new': 'failed'"),
        ("case,new,old\na,1,0\na,1,0\n", "rows 2 and 3"),
        ("case,new,older\na,1,0\n", "no column named 'old'"),
    ],
)
def test_a_bad_table_is_refused_and_nothing_is_written(tmp_path, content, message):
    (tmp_path / "scores.csv").write_text(content)
    ran = run("compare", tmp_path / "scores.csv", *CLAIMS, "-o", tmp_path / "out.csv")
    assert ran.status == 2
    assert message in " ".join(ran.err.split())
    assert [path.name for path in tmp_path.iterdir()] == ["scores.csv"]


def test_the_scores_are_never_written_over(tmp_path):
    scores = scores_file(tmp_path / "scores.csv", 2, 1)
    before = scores.read_text()
    assert run("compare", scores, *CLAIMS, "-o", scores).status == 2
    assert scores.read_text() == before


def test_options_about_a_table_need_one():
    assert run("compare", *CLAIMS, "--missing", "available").status == 2


def test_python_joins_a_comparison_to_its_family_by_name():
    protocol = fedfwer.make_protocol(["A"], fedfwer.compare_models(models=["old", "new"]), report="uniform:4")
    found = fedfwer.compare_models({"new": [1, 1, 1], "old": [0, 0, 0]}, models=["new", "old"])
    assert protocol.hypotheses == ["new>old", "old>new"]
    assert fedfwer.make_report(protocol, "A", found).cells.tolist() == [1, 4]


def test_the_example_gives_the_same_study_from_a_file_of_the_fets_shape(tmp_path, capsys, monkeypatch):
    example = runpy.run_path(str(EXAMPLE))
    frames = [each.with_columns(dataset=n) for n, each in enumerate(example["synthetic_sites"]().values(), 1)]
    pl.concat([*frames, frames[0].with_columns(dataset=36)]).write_csv(tmp_path / "task2_results.csv")
    printed = []
    for arguments in ([], [str(tmp_path / "task2_results.csv")]):
        monkeypatch.setattr(sys, "argv", ["model_comparison.py", *arguments])
        example["main"]()
        printed.append(capsys.readouterr().out.splitlines())
    assert printed[0][0].startswith("Synthetic")
    assert printed[0][1].startswith("25 sites")
    assert printed[0][1].endswith("12 claims")
    assert printed[0][1:] == printed[1][1:]
