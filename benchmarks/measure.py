"""Time and peak memory of fresh processes, on Linux or macOS.

A child's peak starts from its parent's, so the parent does no heavy work itself.
"""

import math
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

FEDFWER = (sys.executable, "-m", "fedfwer")
_AS_INSTALLED = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
"""An installed package has its bytecode, and is not compiled at each start."""
_MEBIBYTE = 2**20 if sys.platform == "darwin" else 2**10


class Cost(NamedTuple):
    seconds: float
    mebibytes: float
    processor_seconds: float = math.nan
    """Known only for a whole command."""

    def cells(self) -> list[str]:
        return [f"{self.seconds:.3g}", f"{self.mebibytes:,.0f}"]

    def processor_cells(self) -> list[str]:
        return [f"{self.processor_seconds:.3g}", f"{self.mebibytes:,.0f}"]


def command(*arguments: object, folder: Path) -> Cost:
    """Run a whole process in `folder`, and stop if it fails."""
    with tempfile.TemporaryFile() as printed:
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, arguments)), cwd=folder, env=_AS_INSTALLED, stdout=printed, stderr=printed
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            printed.seek(0)
            sys.exit(f"{arguments} failed:\n{printed.read().decode(errors='replace')}")
    return Cost(seconds, usage.ru_maxrss / _MEBIBYTE, usage.ru_utime + usage.ru_stime)


def call(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Cost]:
    """Call a function in a process of its own, where nothing is cached."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def _measured(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Cost]:
    value, seconds = timed(function, *arguments)
    return value, Cost(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MEBIBYTE)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def typical(costs: Iterable[Cost]) -> Cost:
    """The median times and the highest peak."""
    ordered = sorted(costs)
    middle, processor = len(ordered) // 2, sorted(each.processor_seconds for each in ordered)
    return Cost(ordered[middle].seconds, max(each.mebibytes for each in ordered), processor[middle])


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
