"""The commands on real and on awkward files."""

import csv
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from running import run
from scipy import stats
from statsmodels.stats.multitest import multipletests

MANY_LABS = ["--id-column", "effect", "--site-column", "site", "--p-column", "p_two_sided"]
CLEAN = [1.20687e-5, 0.450046, 3.86436e-5]
HOSPITALS = Path(__file__).parents[2] / "examples" / "hospitals"


def column(output, name):
    return [row[name] for row in output["hypotheses"]]


@pytest.mark.parametrize(
    ("options", "n_rejected"),
    [
        ("--p-column po --p-column pi --report unanimity --correction bonferroni", 12),
        ("--p-column po --p-column pi --report full --correction bonferroni", 11),
        ("--p-column po --p-column pi --report full", 13),
        ("--p-column pi --report full --correction bonferroni", 6),
    ],
)
def test_ssrp(shared, options, n_rejected):
    found = run("analyze", shared / "data/ssrp.csv", "--id-column", "study", *options.split(), "--json").json
    assert (found["n_rejected"], found["n_hypotheses"]) == (n_rejected, 21)


def test_ssrp_replicability(shared):
    options = "--id-column study --p-column po --p-column pi --report full --replicability --json"
    rows = run("analyze", shared / "data/ssrp.csv", *options.split()).json["hypotheses"]
    both = {row["hypothesis"].split()[0] for row in rows if row["min_sites_with_effect"] == 2}
    assert both == {"Aviezer", "Hauser", "Wilson"}


def test_many_labs_in_full_is_fisher_then_holm(shared):
    table = pd.read_csv(shared / "data/manylabs1_long.csv").pivot(
        index="effect", columns="site", values="p_two_sided"
    )
    found = run("analyze", shared / "data/manylabs1_long.csv", *MANY_LABS, "--report", "full", "--json").json
    p = table.loc[column(found, "hypothesis")].fillna(1).clip(lower=1e-308)
    combined = stats.combine_pvalues(p, axis=1).pvalue
    assert column(found, "pvalue") == pytest.approx(combined, rel=1e-9, abs=1e-300)
    assert column(found, "adjusted_pvalue") == pytest.approx(
        multipletests(combined, method="holm")[1], rel=1e-9, abs=1e-300
    )
    assert sum(column(found, "n_reporting")) == 16 * 36 - 2


@pytest.mark.parametrize(
    ("report", "suffix"),
    [("uniform:2", "json"), ("uniform:4", "parquet"), ("uniform:8", "json"), ("full", "parquet")],
)
def test_three_commands_give_exactly_what_analyze_gives(shared, tmp_path, report, suffix):
    source = shared / "data/manylabs1_long.csv"
    table = pd.read_csv(source)
    family, protocol, sites = tmp_path / "family.txt", tmp_path / "protocol.toml", list(table.site.unique())
    family.write_text("\n".join(table.effect.unique()))
    assert (
        run("init", "--sites", ",".join(sites), "--family", family, "--report", report, "-o", protocol).status
        == 0
    )
    reports = [tmp_path / f"{site}.{suffix}" for site in sites]
    for site, path in zip(sites, reports, strict=True):
        assert run("report", protocol, source, *MANY_LABS, "--site", site, "-o", path).status == 0
    together = run("analyze", source, *MANY_LABS, "--family", family, "--report", report, "--json").json
    apart = run("combine", protocol, *reports[::-1], "--json").json
    assert apart["hypotheses"] == together["hypotheses"]
    assert apart["fingerprint"] == together["fingerprint"]
    assert apart["n_rejected"] >= 10


@pytest.mark.parametrize(
    ("name", "options", "field", "expected"),
    [
        *(
            (name, "", "pvalue", CLEAN)
            for name in (
                "clean.csv",
                "spreadsheet.csv",
                "trailing_tab.tsv",
                "r_write_table.txt",
                "as_printed.csv",
            )
        ),
        ("tiny.csv", "", "neg_log10_pvalue", [397.035, 1496.286, 0]),
        ("zero.csv", "", "neg_log10_pvalue", [-math.log10(1.02103e-3), 307.067]),
        ("gaps.csv", "", "pvalue", [2.00441e-4, 1]),
        ("gaps.csv", "--missing available", "pvalue", [2.82447e-5, 1]),
        (
            "opposite_effects.csv",
            "--site-column site --effect-column beta --direction greater",
            "pvalue",
            [4.29855e-3, 2.89916e-4],
        ),
    ],
)
def test_the_tables_that_people_bring(shared, name, options, field, expected):
    found = run("analyze", shared / "inputs" / name, "--report", "full", *options.split(), "--json").json
    assert column(found, field)[: len(expected)] == pytest.approx(expected, rel=5e-6)


def test_the_terminal_shows_decisions_and_assumptions():
    ran = run("analyze", *sorted(HOSPITALS.glob("*.csv")), "--family", HOSPITALS / "family.txt")
    words = " ".join(ran.out.split())
    assert ran.out.startswith("Rejected 3 of 12 hypotheses at alpha = 0.05")
    for phrase in (
        "sites are independent",
        "valid under the null",
        "fixed before",
        "one site at least",
        "not differential privacy",
    ):
        assert phrase in words
    assert "warning" not in ran.err


def test_outputs_agree_and_identifiers_stay_inert(tmp_path):
    names = ["=1+1", "007", "[red]<b>", "a\x1b[2Jb", 'é,"q"']
    source = tmp_path / "p.csv"
    with source.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([["id", "A", "B"], *([name, 1e-5, 0.7123] for name in names)])
    for suffix in ("csv", "tsv", "parquet", "json"):
        ran = run("analyze", source, "--report", "full", "-o", tmp_path / f"out.{suffix}")
    assert "[red]<b>" in ran.out
    assert "\x1b" not in ran.out + ran.err
    rows = json.loads((tmp_path / "out.json").read_text(encoding="utf-8"))["hypotheses"]
    assert pl.read_parquet(tmp_path / "out.parquet").to_dicts() == rows
    assert [row["hypothesis"] for row in rows] == names
    rows[0]["hypothesis"] = "'=1+1"
    rows[3]["hypothesis"] = r"'a\x1b[2Jb"
    assert (
        pl.read_csv(tmp_path / "out.csv").to_dicts()
        == pl.read_csv(tmp_path / "out.tsv", separator="\t").to_dicts()
        == rows
    )


def test_a_large_result_shows_its_top(tmp_path):
    p = np.random.default_rng(0).random((5000, 2)) ** 9
    pl.DataFrame({"id": [f"h{n}" for n in range(5000)], "A": p[:, 0], "B": p[:, 1]}).write_csv(
        tmp_path / "p.csv"
    )
    ran = run("analyze", tmp_path / "p.csv", "--report", "full")
    assert ran.out.splitlines()[3].split()[0] == f"h{p.prod(axis=1).argmin()}"
    assert "and 4,980 more" in ran.out
    assert "-o results.csv" in ran.err


@pytest.mark.parametrize(
    "options",
    [
        "--seed 1",
        "--prior point",
        "--weights 1,2,3",
        "--report uniform:4 --alternative beta:2",
        "--report full --vary-cells",
        "--rule model-aware --alternative beta:2 --correction holm",
        "--rule model-aware --alternative beta:2 --missing available",
        "--correction e-bh --statistic fisher",
        "--effect-column effect",
        "--report full --lattice 1e-5",
    ],
)
def test_an_option_that_would_be_ignored_is_refused(options):
    ran = run("analyze", *HOSPITALS.glob("*.csv"), *options.split())
    assert (ran.status, ran.out) == (2, "")
    assert "has no effect" in ran.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--n-hypotheses 100000001 --n-sites 2", "limit of 100,000,000"),
        ("--n-hypotheses 2 --n-sites 1001", "limit of 1,000"),
        ("--n-hypotheses 2 --n-sites 2 --report uniform:4097", "limit of 4,096"),
        ("--n-hypotheses 0 --n-sites 2", "at least 1"),
        ("--n-hypotheses 2 --n-sites 2 --alpha 5", "write 0.05"),
        ("--n-hypotheses 2 --n-sites 2 --alpha nan", "finite"),
        ("--n-hypotheses 2 --n-sites 2 --report edges:0.5,0.2", "increasing"),
        ("--n-hypotheses 2 --n-sites 2 --prior 1,2,3", "2 weights"),
    ],
)
def test_limits_and_bad_values_are_named(options, words):
    ran = run("power", *options.split())
    assert ran.status == 2
    assert words in ran.err


@pytest.mark.parametrize("flag", ["--html", "--save-protocol"])
def test_a_flag_that_lost_its_value_does_not_replace_a_table(tmp_path, flag):
    table = tmp_path / "north.csv"
    table.write_text("id,p\nx,0.1\n")
    ran = run("analyze", flag, table, HOSPITALS / "east.csv", "--report", "full")
    assert (ran.status, table.read_text()) == (2, "id,p\nx,0.1\n")
    assert "is not replaced" in ran.err


@pytest.mark.parametrize(
    ("redirection", "status"),
    [(">&-", 0), ("2>&-", 0), ("-o north.csv", 2), ("--html -", 2), (">&{pipe}", 2)],
)
def test_odd_streams_give_no_traceback_and_lose_nothing(tmp_path, redirection, status):
    (tmp_path / "north.csv").write_text("id,p\nx,0.1\n")
    unread, pipe = os.pipe()
    os.close(unread)
    command = f'"$0" -m fedfwer analyze - --report full < north.csv {redirection.format(pipe=pipe)}'
    ran = subprocess.run(
        ["bash", "-c", command, sys.executable], cwd=tmp_path, capture_output=True, pass_fds=[pipe]
    )
    os.close(pipe)
    assert (ran.returncode, b"Traceback" in ran.stderr) == (status, False)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["id,p\nx,0.1\n"]
