"""`analyze` as a whole process, from ten GWAS-style tables to a table of results."""

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import FEDFWER, call, command, print_table, typical
from benchmarks.synthetic import write_tables

N_SITES = 10
ANALYZE = (*FEDFWER, "analyze", "--report", "uniform:8", "-o", "ours.csv")
OURS = "`analyze`"


def against_peers() -> None:
    """The contestants take turns, so that a slow spell of the machine falls on all of them."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tables, shuffled = (call(write_tables, folder, 10**6, N_SITES, each)[0] for each in (False, True))
        script = Path(__file__).with_name("peer_script.py")
        commands = {
            OURS: (*ANALYZE, *tables),
            "`analyze`, each site's rows shuffled": (*ANALYZE, *shuffled),
            "Polars, SciPy and statsmodels script": (sys.executable, script, "peer.csv", *tables),
        }
        if plink := shutil.which("plink1.9"):
            commands["PLINK 1.9 `--meta-analysis`"] = (plink, "--meta-analysis", *tables, "+", "qt")
        else:
            print("PLINK is left out: plink1.9 is not installed.\n")
        turns = [{label: command(*each, folder=folder) for label, each in commands.items()} for _ in range(5)]
    costs = {label: typical(turn[label] for turn in turns) for label in commands}
    print_table(
        ["10 sites of 1 million rows", "Seconds", "Peak MiB", "Time against ours"],
        (
            [label, *cost.cells(), f"{cost.seconds / costs[OURS].seconds:.2f}"]
            for label, cost in costs.items()
        ),
    )


def scaling() -> None:
    """The larger tables take 6 GB in the temporary folder."""
    costs = {}
    for size in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as name:
            tables, _ = call(write_tables, Path(name), size, N_SITES, False)
            costs[size] = typical(command(*ANALYZE, *tables, folder=Path(name)) for _ in range(3))
    print_table(
        ["Rows at each of 10 sites", "Seconds", "Peak MiB", "Growth in time"],
        (
            [f"{size:,}", *cost.cells(), f"{cost.seconds / costs[10**6].seconds:.1f}"]
            for size, cost in costs.items()
        ),
    )
