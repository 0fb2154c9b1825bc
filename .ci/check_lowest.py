"""Run the demo, and one command for each library that it leaves out, on the lowest versions that we allow.

The environment's own uv, which comes with Flower, installs them in a few seconds.
"""

import subprocess
import sys
import tempfile
import tomllib
from importlib import metadata
from pathlib import Path

import xlsxwriter
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[1]


def lowest_versions() -> dict[str, str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    floors = {}
    for requirement in map(Requirement, project["dependencies"]):
        (floor,) = (each.version for each in requirement.specifier if each.operator == ">=")
        floors[canonicalize_name(requirement.name)] = floor
    return floors


def check_flower_admits(floors: dict[str, str]) -> None:
    """A floor above Flower's ceiling would make the two impossible to install together."""
    for pin in map(Requirement, metadata.requires("flwr") or []):
        floor = floors.get(canonicalize_name(pin.name))
        ceilings = (each for each in pin.specifier if each.operator in ("<", "<=", "=="))
        if floor and not pin.marker and not all(floor in ceiling for ceiling in ceilings):
            sys.exit(f"Flower needs {pin}, but our lowest version is {floor}.")


def expect(folder: Path, text: str, *arguments: object, status: int = 0) -> None:
    command = [folder / "venv" / "bin" / "fedfwer", *map(str, arguments)]
    ran = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if ran.returncode != status or text not in ran.stdout + ran.stderr:
        sys.exit(f"{arguments}: expected {text!r} and status {status}, but got:\n{ran.stdout}{ran.stderr}")


def check_other_libraries(folder: Path) -> None:
    expect(folder, "Missing option", "init", "--sites", "A,B", "--n-hypotheses", 3, status=2)
    with xlsxwriter.Workbook(folder / "table.xlsx") as book:
        sheet = book.add_worksheet()
        for index, row in enumerate([["id", "A", "B"], ["h1", 0.001, 0.002], ["h2", 0.6, 0.7]]):
            sheet.write_row(index, 0, row)
    solved = ["--rule", "model-aware", "--report", "uniform:4", "--alternative", "normal:2"]
    solved += ["--seed", str(2**50)]  # The rule is randomized, and about one draw in twelve rejects nothing.
    outputs = ["-o", "results.parquet", "--save-protocol", "p.toml"]
    expect(folder, "Rejected 1 of 2", "analyze", "table.xlsx", *solved, *outputs)
    expect(folder, "", "verify", "p.toml")
    cohorts = [ROOT / "examples" / "cohorts" / f"{site}.tsv" for site in ("north", "east", "west")]
    masked = ["--statistic", "inverse-variance", "--significance", "5e-8", "--report", "masked"]
    expect(folder, "Rejected 5 of 1,820", "analyze", *cohorts, *masked, "-o", "masked.parquet")


with tempfile.TemporaryDirectory() as name:
    folder, floors = Path(name), lowest_versions()
    check_flower_admits(floors)
    uv, tools = [sys.executable, "-m", "uv", "--quiet"], folder / "venv" / "bin"
    pins = [f"{package}=={floor}" for package, floor in floors.items()]
    subprocess.run([*uv, "venv", "--python", sys.executable, folder / "venv"], check=True)
    subprocess.run([*uv, "pip", "install", "--python", tools / "python", ROOT, *pins], check=True)
    demo = ["make", "--silent", "--assume-old=.venv/.product", "demo", f"BIN={tools}", f"DEMO={folder}"]
    if "makes the same 2000 decisions" not in (printed := subprocess.check_output(demo, cwd=ROOT, text=True)):
        sys.exit(f"The demo printed something else:\n{printed}")
    check_other_libraries(folder)
    print(f"The demo runs on {', '.join(pins)}.")
