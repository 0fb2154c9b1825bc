"""The manual's examples run and print what it shows, and its lists are those of the code."""

import doctest
import importlib
import inspect
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from running import run

import fedfwer
from fedfwer import theory
from fedfwer.centre.findings import COLUMNS
from fedfwer.cli import app
from fedfwer.design.options import StudyOptions
from fedfwer.flower.programs import OFFLINE
from fedfwer.tables.roles.contents import known_layouts

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SOURCES = [path for path in (ROOT / "src").rglob("*.py") if ">>> " in path.read_text("utf-8")]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def blocks(path, language):
    return [text for each, text in FENCE.findall(path.read_text("utf-8")) if each == language]


def pages_with(*languages):
    found = [path for path in PAGES if any(blocks(path, each) for each in languages)]
    return pytest.mark.parametrize("path", found, ids=lambda path: path.name)


def printed_by(words, folder):
    if words == ["make", "demo"]:
        tools = f"BIN={Path(sys.executable).parent}"
        command = [
            "make",
            "--no-print-directory",
            "--old-file=.venv/.product",
            "demo",
            tools,
            f"DEMO={folder}",
        ]
        return subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    if words[0] == "cat":
        return "".join((folder / name).read_text("utf-8") for name in words[1:])
    assert words[0] == "fedfwer"
    ran = run(*words[1:])
    assert (ran.status == 2) == ran.err.startswith("error")
    return ran.err if ran.status else ran.out


def check_console(block, folder):
    for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
        printed = printed_by(shlex.split(command), folder)
        assert printed.startswith("error") == shown.startswith("error"), printed
        assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed


@pages_with("console", "pycon")
def test_the_examples_print_what_is_shown(path, tmp_path, monkeypatch):
    """A page gets only the example data that it tells its reader to copy."""
    for name in re.findall(r"copy\s+of\s+`examples/(\w+)`", path.read_text("utf-8")):
        shutil.copytree(ROOT / "examples" / name, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MAKEFLAGS", raising=False)
    for block in blocks(path, "console"):
        check_console(block, tmp_path)
    results = doctest.testfile(
        str(path), module_relative=False, optionflags=doctest.ELLIPSIS, encoding="utf-8"
    )
    assert results.attempted == "".join(blocks(path, "pycon")).count(">>> ")
    assert not results.failed


def shell_commands():
    """Those of `sh` blocks, which install the package or need a federation, and so are not run here."""
    text = "".join(block for path in PAGES for block in blocks(path, "sh"))
    return [shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines()]


def check_usage(program, words):
    """Parse the words as the program would, without running it."""
    command = typer.main.get_command(program)
    while hasattr(command, "commands"):
        command, words = command.commands[words[0]], words[1:]
    command.make_context(command.name, words)


@pytest.mark.parametrize("words", shell_commands(), ids=lambda words: " ".join(words[:3]))
def test_the_commands_that_cannot_run_here_are_well_formed(words):
    """`.ci/run` installs the package, and its demo of Flower runs the set-up on loopback."""
    match words:
        case ["fedfwer", *arguments]:
            check_usage(app, arguments)
        case ["flwr", *arguments]:
            check_usage(pytest.importorskip("flwr.cli.app").app, arguments)
        case ["export", *settings]:
            assert (
                dict(each.split("=") for each in settings).items() <= {**OFFLINE, "FLWR_HOME": "link"}.items()
            )
        case ["make", target]:
            assert f"\nmake {target}\n" in (ROOT / ".ci" / "run").read_text("utf-8")
        case _:
            assert words == ["pip", "install", "."]


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_every_block_is_one_that_a_test_reads(path):
    text = path.read_text("utf-8")
    found = FENCE.findall(text)
    assert 2 * len(found) == len(re.findall(r"^\s*(?:```|~~~)", text, re.MULTILINE))
    for language, block in found:
        match language:
            case "console":
                assert block.startswith("$ ")
            case "pycon":
                assert block.startswith(">>> ")
            case "" if path.name == "validation.md":  # The slow command that writes that page.
                assert block == "make paper SSRP=ssrp.csv\n"
            case _:
                assert (language, path.name) in {
                    ("sh", "README.md"),
                    ("sh", "flower.md"),
                    ("r", "other-tools.md"),
                }, block


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_the_examples_in_docstrings(path):
    name = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts).removesuffix(".__init__")
    results = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
    assert results.attempted
    assert not results.failed


def test_the_public_names_are_those_of_the_reference_pages():
    tables = re.findall(r"^\| Name \|.*?\n\n|^\| Name \|.*", page("api.md"), re.MULTILINE | re.DOTALL)
    assert set(re.findall(r"^\| `(\w+)", "".join(tables), re.MULTILINE)) == set(fedfwer.__all__)
    assert dict(re.findall(r"^(?:\| )?`(\w+)\((.*?)\)`", page("theory.md"), re.MULTILINE)) == {
        name: ", ".join(inspect.signature(getattr(theory, name)).parameters) for name in theory.__all__
    }


def test_the_listed_attributes_exist():
    study = {"n_hypotheses": 2, "n_sites": 1}
    result = fedfwer.analyze([[0.1]], report="full")
    report = fedfwer.make_report(result.protocol, result.protocol.sites[0], [0.1])
    enrolment = fedfwer.enrol("A", {"x": 0.5})
    for item in (enrolment, result, result.protocol, report, fedfwer.power(**study), fedfwer.plan(**study)):
        (row,) = re.findall(rf"^\| `{type(item).__name__}` \|(.*)", page("api.md"), re.MULTILINE)
        assert [name for name in re.findall(r"`(\w+)", row) if not hasattr(item, name)] == []


def test_every_result_column_is_specified():
    rows = re.findall(r"^\| (.*?) \|", page("formats.md").partition("\n## Results")[2], re.MULTILINE)
    assert set(re.findall(r"`(\w+)`", "".join(rows))) >= set(COLUMNS)


def test_every_command_flag_and_study_option_is_documented():
    commands = typer.main.get_command(app).commands
    assert set(re.findall(r"^\| `([a-z]+) ", page("commands.md"), re.MULTILINE)) == set(commands)
    options = {"--" + name.replace("_", "-") for name in StudyOptions.__annotations__}
    assert set(re.findall(r"^\| `(--[\w-]+)", page("commands.md"), re.MULTILINE)) == options
    manual = "".join(path.read_text("utf-8") for path in PAGES)
    flags = {each.opts[0] for command in commands.values() for each in command.params}
    assert [flag for flag in flags if flag.startswith("-") and flag not in manual] == []


def test_the_known_layouts_are_listed():
    for known in known_layouts():
        (row,) = re.findall(rf"^\| {re.escape(known.name)} \|.*", page("tables.md"), re.MULTILINE)
        assert all(f"`{name.strip()}`" in row for name in known.pvalue.split(",") if name)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    assert path == PAGES[0] or f"(docs/{path.name})" in PAGES[0].read_text("utf-8")
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        target = path.parent / name if name else path
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_architecture_names_files_that_exist():
    named = re.findall(r"`(\w[\w/]*(?:/|\.py|\.tsv))`", page("architecture.md"))
    folders = (ROOT, ROOT / "src" / "fedfwer", ROOT / "tests")
    assert len(named) > 40
    assert [name for name in named if not any((folder / name).exists() for folder in folders)] == []


def has_reticulate():
    check = ["Rscript", "-e", "library(reticulate)"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True, check=False).returncode


def test_the_study_from_r(tmp_path, monkeypatch):
    if not has_reticulate():
        pytest.skip("R with the package reticulate is not installed")
    shutil.copytree(ROOT / "examples" / "cohorts", tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("RETICULATE_PYTHON", sys.executable)
    (tmp_path / "page.R").write_text("".join(blocks(ROOT / "docs" / "other-tools.md", "r")))
    printed = subprocess.check_output(["Rscript", "page.R"], cwd=tmp_path, text=True)
    assert len(re.findall(r"var\d{4}", printed)) == 7
    assert "exact: TRUE" in printed
    assert json.loads((tmp_path / "A.json").read_text())["cells"] == [4, None, 1]


def test_the_flags_that_replace_metals_commands_exist():
    flags = {each.opts[0] for each in typer.main.get_command(app).commands["analyze"].params}
    assert set(re.findall(r"--[a-z][\w-]+", page("other-tools.md"))) <= flags


def test_the_citation_is_of_this_version():
    assert f"\nversion: {fedfwer.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
