"""Run the benchmarks and print their tables in Markdown: python -m benchmarks [NAME...]"""

import argparse
import os
import platform
from importlib.metadata import version

from benchmarks import (
    alternatives,
    audit,
    checks,
    designs,
    disclosure,
    few_sites,
    files,
    lists,
    many_sites,
    memory,
    options,
    solver,
)

BENCHMARKS = {
    "memory": memory.in_memory,
    "files": files.against_peers,
    "scaling": files.scaling,
    "masks": options.masks,
    "options": options.against_plain,
    "enrolments": files.enrolments,
    "lists": lists.against_forecast,
    "gaps": memory.with_gaps,
    "reports": memory.from_reports,
    "solver": solver.against_epigraph,
    "sizes": solver.by_size,
    "designs": designs.by_size,
    "many-sites": many_sites.tenfold,
    "alternatives": alternatives.cost,
    "few-sites": few_sites.against_fisher,
    "membership": disclosure.membership,
    "audit": audit.against_combine,
    "checks": checks.rates,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; default: all")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"no benchmark is named {unknown[0]}; choose from {', '.join(BENCHMARKS)}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "polars", "statsmodels"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}")
    for name in names:
        print(f"\n## {name}\n", flush=True)
        BENCHMARKS[name]()
