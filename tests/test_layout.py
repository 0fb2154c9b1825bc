"""Imports point down the table of docs/architecture.md, and heavy ones wait until they are needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest
from running import run

PACKAGE = Path(__file__).parents[1] / "src" / "fedfwer"
LAYERS = [
    ["__main__", "cli", "flower"],
    ["__init__", "_public"],
    [
        "workflow",
        "render",
        "theory",
        "planning",
        "design",
        "forecast",
        "files",
        "centre",
        "site",
        "procedure",
        "calibrated",
        "optimal",
        "audit",
        "comparison",
        "tables",
        "study",
    ],
    ["support", "_version"],
]
MATHEMATICS = ["theory", "planning", "design", "comparison", "audit", "calibrated", "optimal", "study"]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        yield (
            path,
            DEPTH[path.relative_to(PACKAGE).parts[0].removesuffix(".py")],
            ast.parse(path.read_bytes()),
        )


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{each.name}" for each in node.names)


def test_imports_point_down():
    for path, depth, tree in modules():
        for package, _, rest in (name.partition(".") for name in imported(tree)):
            if package == "fedfwer":
                assert DEPTH.get(rest.partition(".")[0], DEPTH["__init__"]) >= depth, f"{path} imports {rest}"


def test_the_audit_imports_neither_rule():
    for path in PACKAGE.glob("audit/**/*.py"):
        names = imported(ast.parse(path.read_bytes()))
        assert not [name for name in names if name.startswith(("fedfwer.calibrated", "fedfwer.optimal"))], (
            path
        )


def test_the_mathematics_reads_no_file_and_prints_nothing():
    for path, _, tree in modules():
        if path.relative_to(PACKAGE).parts[0] in MATHEMATICS:
            names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
            assert not names & {"print", "open", "Path"}, path


@pytest.mark.parametrize("arguments", [["--help"], ["analyze", "--help"]])
def test_help_starts_without_the_heavy_libraries(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "fedfwer", *arguments]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in ran.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"scipy", "polars", "matplotlib", "highspy", "flint", "flwr"}


def test_importing_the_theory_tools_leaves_scipy_stats_unloaded():
    script = "import sys, fedfwer.theory; print('scipy.stats' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_help_has_no_stray_escape():
    assert " [required]" in run("init", "--help").out
