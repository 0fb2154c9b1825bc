"""What a run says when all is well, and how its help is laid out."""

import shlex
import shutil
from pathlib import Path

import pytest
from running import run

TABLES = ["north.tsv", "east.tsv", "west.tsv"]


@pytest.fixture(autouse=True)
def cohorts(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[2] / "examples" / "cohorts", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def enrolments():
    for table in TABLES:
        run("enrol", table, "--site", table[:-4], "-o", f"{table}.json")
    return ["init", *(f"{table}.json" for table in TABLES), "-o", "protocol.toml"]


@pytest.mark.parametrize("command", [lambda: ["analyze", *TABLES], enrolments])
def test_the_defaults_name_a_better_command_which_runs_without_a_warning(command):
    (advice,) = (line for line in run(*command()).err.splitlines() if "run: fedfwer" in line)
    better = run(*shlex.split(advice.partition("run: fedfwer")[2]))
    assert better.status == 0
    assert "inverse-variance" in better.out
    assert not [
        line for line in better.err.splitlines() if not line.startswith("note: ") or "run: fedfwer" in line
    ]


def test_a_chosen_test_gets_no_advice():
    assert "run: fedfwer" not in run("analyze", *TABLES, "--report", "full").err


def test_a_site_that_lists_few_rows_is_a_warning():
    Path("west.tsv").write_text("".join(Path("west.tsv").read_text().splitlines(keepends=True)[:900]))
    assert "warning: The sites' identifiers differ" in run("analyze", *TABLES).err


def test_help_groups_the_options_by_the_two_questions():
    _, test, disclosure = (
        run("analyze", "--help")
        .out.replace("What may leave a site:", "Which test decides:")
        .split("Which test decides:")
    )
    assert "--statistic NAME" in test
    assert disclosure.lstrip().startswith("--follow-up N")
