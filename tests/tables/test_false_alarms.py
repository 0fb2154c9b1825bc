"""Sound tables are not refused or doubted, and a warning names the file that earned it."""

from pathlib import Path

import pytest
from running import run
from tables.helpers import only, read, said

from fedfwer import FedfwerError


@pytest.mark.parametrize(
    "name", ["desktop.ini", "Thumbs.db", ".DS_Store", "~$chr1.xlsx", "chr1.csv:Zone.Identifier", "README.txt"]
)
def test_what_a_system_leaves_in_a_folder_is_no_part(write, name):
    write(b"[.ShellClassInfo]\r\n\0", f"A/{name}")
    write("id,p\nh1,0.01\n", "A/chr1.csv")
    found = read(Path(write("id,p\nh2,0.3\n", "A/chr2.csv")).parent)
    assert (only(found), found.warnings) == ({"h1": 0.01, "h2": 0.3}, [])


@pytest.mark.parametrize(("name", "warning"), [("Total", "a summary"), ("2-Sep", "turned into dates")])
def test_an_odd_row_is_blamed_on_its_own_file(write, name, warning):
    plain = "id,p\nh1,0.01\nh2,0.3\n"
    found = read(write(plain, "A.csv"), write(f"{plain}{name},0.4\n", "B.csv"))
    assert said(found.warnings, "B.csv", warning)
    assert not said(found.warnings, "A.csv", warning)


def wide(first, second):
    return "id,A,B\n" + "".join(f"h{n},{a},{b}\n" for n, (a, b) in enumerate(zip(first, second, strict=True)))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([0.01, 0.02, 0.03, 0.04, 0.05], [0.02, 0.04, 0.06, 0.08, 0.1]),
        ([0.0004, 0.0007, 0.0003, 0.0009, 0.0012], [0.001, 0.001, 0.001, 0.002, 0.002]),
        ([0.11, 0.21, 0.31, 0.41, 0.16, 1e-9, 0.4], [0.89, 0.79, 0.69, 0.59, 0.84, 0.3, 1e-8]),
    ],
)
def test_a_match_that_may_be_chance_is_only_a_warning(write, first, second):
    found = read(write(wide(first, second)))
    assert list(found.pvalues) == ["A", "B"]
    assert said(found.warnings, "seems to have the other tail")


def test_five_rows_with_enough_digits_show_a_second_tail(write):
    with pytest.raises(FedfwerError, match="has the other tail"):
        read(write(wide([0.012, 0.231, 0.347, 0.108, 0.42], [0.024, 0.462, 0.694, 0.216, 0.84])))


@pytest.mark.parametrize(
    ("cells", "is_rounded"),
    [
        (["0.25", "1"], False),
        (["0.25", "0.0625", "0.5", "0.75"] * 3, False),
        (["0.25", "0.03", "0.50"], True),
    ],
)
@pytest.mark.parametrize("report", ["full", "edges:0.01,0.0625,0.25"])
def test_the_fractions_of_a_sign_test_are_exact(write, tmp_path, cells, is_rounded, report):
    table, protocol = (
        write("id,p\n" + "".join(f"h{n},{p}\n" for n, p in enumerate(cells))),
        tmp_path / "p.toml",
    )
    assert run("init", "--sites", "A", "--family", table, "--report", report, "-o", protocol).status == 0
    ran = run("report", protocol, table, "--site", "A", "-o", tmp_path / "A.json")
    assert (ran.status, "look rounded" in ran.err) == (0, is_rounded)


def test_a_zero_beside_such_fractions_is_still_a_rounded_one(write):
    assert only(read(write("id,p\na,0.25\nb,0.75\nc,0\n")))["c"] == 0.005
