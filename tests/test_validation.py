"""The machinery of `make paper`. The full comparison is too slow to run here."""

import ast
import math
from fractions import Fraction
from pathlib import Path

import pytest

import fedfwer
from fedfwer import theory
from validation import applications, one_bit, reference
from validation.rows import Excuse, Picture, Section, at_least, at_most, number, numbers, same
from validation.run import main, validate

SCRIPTS = sorted(Path(applications.__file__).parent.glob("*.py"))


@pytest.mark.parametrize(
    ("printed", "ours", "error", "status"),
    [
        ("0.1432", 0.143117, None, "agrees"),
        ("0.1432", 0.1431, None, "agrees"),
        ("0.1432", 0.143099, None, "fails"),
        ("0.1432", 0.143301, None, "fails"),
        ("0.700", 0.702, None, "fails"),
        ("0.70", 0.702, None, "agrees"),
        ("8.5%", 0.0859, None, "agrees"),
        ("8.5%", 0.0861, None, "fails"),
        ("2.10e-5", 2.109e-5, None, "agrees"),
        ("2.10e-5", 2.111e-5, None, "fails"),
        ("0.333", Fraction(1, 3), None, "agrees"),
        ("0.0674", 0.0681, 2e-4, "agrees"),
        ("0.0674", 0.0683, 2e-4, "fails"),
        ("0.054", 0.0549, 1e-5, "agrees"),
        ("0.5", math.nan, None, "fails"),
        ("0.5", math.inf, None, "fails"),
    ],
)
def test_the_tolerance_is_a_last_digit_or_four_standard_errors(printed, ours, error, status):
    assert number("x", printed, ours, error).status == status


@pytest.mark.parametrize(
    ("printed", "ours", "shown"),
    [
        ("0.1432", 0.143117, ("0.143117", "-0.000083")),
        ("8.5%", 0.08529, ("8.529%", "+0.029%")),
        ("2.10e-5", 2.1135e-5, ("2.1135e-5", "+0.0135e-5")),
    ],
)
def test_ours_and_the_difference_are_in_the_papers_units(printed, ours, shown):
    row = number("x", printed, ours)
    assert (row.ours, row.difference) == shown


def test_bounds_counts_and_vectors_have_no_slack():
    tenth, hair = Fraction(1, 10), Fraction(1, 10**20)
    assert [at_least("x", "0.1", each).status for each in (tenth, tenth - hair)] == ["agrees", "fails"]
    assert [at_most("x", "0.1", each).status for each in (tenth, tenth + hair)] == ["agrees", "fails"]
    assert [same("x", 12, each).status for each in (12, 11, None)] == ["agrees", "fails", "fails"]
    with pytest.raises(ValueError, match="shorter"):
        numbers("x", "0.1 0.2", [0.1])


@pytest.mark.parametrize(
    ("ours", "holds", "status", "exit_status"),
    [
        (0.5, None, "agrees", 0),
        (0.9, None, "fails", 1),
        (0.9, True, "exception", 0),
        (0.9, False, "fails", 1),
    ],
)
def test_a_row_fails_unless_its_exception_holds(tmp_path, capsys, ours, holds, status, exit_status):
    row = number("Power", "0.50", ours)
    if holds is not None:
        row = row.unless(Excuse("A better design", "Ours is higher.", holds))
    picture = Picture("plot.svg", "A plot", lambda: "<svg/>")
    assert validate([Section("Table", "A note.", lambda: [row], picture)], tmp_path) == exit_status
    text = (tmp_path / "validation.md").read_text(encoding="utf-8")
    (line,) = (each for each in text.splitlines() if each.startswith("| Power | 0.50 |"))
    assert status in line
    assert ("### A better design\n\nOurs is higher." in text) == (holds is not None)
    assert ("FAILS: Table: Power" in capsys.readouterr().out) == bool(exit_status)
    assert (tmp_path / "figures" / "plot.svg").read_text() == "<svg/>"


def test_an_unneeded_exception_is_not_listed():
    assert number("x", "0.50", 0.5).unless(Excuse("Title", "Reason.", False)).excuse is None


def test_a_table_that_breaks_leaves_the_page_alone(tmp_path):
    (tmp_path / "validation.md").write_text("before")
    with pytest.raises(ZeroDivisionError):
        validate([Section("Table", "", lambda: [number("x", "0.5", 1 / 0)])], tmp_path)
    assert (tmp_path / "validation.md").read_text() == "before"


def test_one_real_table():
    assert [row.status for row in one_bit.unequal_sites()] == ["agrees"] * 5


def test_the_reference_program_finds_the_known_optimum():
    shifts = (1, 1.5, 2)
    ranges = reference.optimal_policy_ranges([[0.25, 0.5, 0.75]] * 3, shifts, shifts)
    assert ranges["power"] == pytest.approx((0.703289, 0.703289), abs=1e-6)
    assert ranges["fwer"] == pytest.approx((0.05, 0.05), abs=1e-8)


def test_ssrp_is_skipped_without_its_file(tmp_path):
    assert {row.status for row in applications.ssrp(None)} == {"skipped"}
    assert validate([Section("SSRP", "", lambda: applications.ssrp(None))], tmp_path) == 0


def test_ssrp_agrees(shared):
    studies = applications.read_ssrp(shared / "data" / "ssrp.csv")
    assert {row.status for row in applications.ssrp(studies)} == {"agrees"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot be read"),
        ("study,po\nA,0.1\n", "no column 'pi'"),
        ("study,po,pi\nA,0.1\n", "cannot be read"),
        ("study,po,pi\nA,0.1,NA\n", "'NA'"),
        ("study,po,pi\nA,0.1,2\n", "outside 0 to 1"),
        ("", "no rows"),
    ],
)
def test_a_bad_ssrp_file_is_refused_at_once(tmp_path, capsys, text, message):
    path = tmp_path / "ssrp.csv"
    if text is not None:
        path.write_text(text)
    assert main(["--ssrp", str(path)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_only_the_public_api_is_used(script):
    public = {"fedfwer": {*fedfwer.__all__, "theory"}, "theory": set(theory.__all__)}
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(each.name.startswith("fedfwer.") for each in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("fedfwer"):
            assert {each.name for each in node.names} <= public.get(
                node.module.removeprefix("fedfwer."), set()
            )
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert node.attr not in {"settings", "rates", "study", "procedure", "family"}
            if isinstance(node.value, ast.Name) and node.value.id in public:
                assert node.attr in public[node.value.id]
