"""Imports point down the table of docs/architecture.md, and heavy ones wait until they are needed."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from running import run

PACKAGE = Path(__file__).parents[1] / "src" / "fedfwer"
LAYERS = [
    ["__main__", "cli", "flower"],
    ["__init__", "_public"],
    ["workflow"],
    ["render", "browser"],
    ["theory"],
    ["planning"],
    ["design"],
    ["forecast"],
    ["files"],
    ["centre"],
    ["site"],
    ["procedure"],
    ["optimal"],
    ["calibrated"],
    ["audit"],
    ["comparison"],
    ["tables"],
    ["study"],
    ["support", "_version"],
]
RULES = ["forecast", "centre", "site", "procedure", "optimal", "calibrated"]
MATHEMATICS = [*RULES, "theory", "planning", "design", "comparison", "audit", "study"]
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


def test_no_modules_import_each_other():
    """An import inside a function, or for types alone, counts too. The package's own lazy loader does not."""
    trees = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): tree for path, _, tree in modules()
    }
    trees = {
        name.removesuffix(".__init__"): tree for name, tree in trees.items() if name != "fedfwer.__init__"
    }
    graph = {
        name: {each if each in trees else each.rpartition(".")[0] for each in imported(tree)} & trees.keys()
        for name, tree in trees.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(trees)


def test_the_rules_never_see_the_stored_settings():
    readers = ["compile.py", "description.py", "protocol.py"]
    for path, _, tree in modules():
        folder = path.relative_to(PACKAGE).parts[0]
        if folder in RULES and not (folder == "procedure" and path.name in readers):
            names = {getattr(node, "id", None) or getattr(node, "attr", None) for node in ast.walk(tree)}
            assert not names & {"Settings", "SiteMap", "settings"}, path


def test_no_text_or_list_is_multiplied_by_a_truth_value():
    def is_truth(node):
        name = getattr(node, "id", None) or getattr(node, "attr", None) or ""
        is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
            "bool",
            "any",
            "all",
            "isinstance",
        )
        is_not = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return (
            is_call
            or is_not
            or isinstance(node, ast.Compare | ast.BoolOp)
            or name.startswith(("is_", "has_"))
        )

    def is_text_or_list(node):
        return isinstance(node, ast.JoinedStr | ast.List | ast.Tuple) or isinstance(
            getattr(node, "value", None), str | bytes
        )

    found = [
        f"{path}:{node.lineno}"
        for path, _, tree in modules()
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
        if is_text_or_list(node.left) and is_truth(node.right)
    ]
    assert found == []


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
