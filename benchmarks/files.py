"""Whole processes, from GWAS-style tables to a table of results."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks.measure import FEDFWER, Cost, call, command, print_table, typical
from benchmarks.synthetic import write_tables

N_SITES = 10
ANALYZE = (*FEDFWER, "analyze", "--direction", "either", "-o", "ours.tsv")
TWO_ROUNDS = ("--follow-up", "20000")
INVERSE_VARIANCE = (*FEDFWER, "analyze", "--statistic", "inverse-variance", "-o", "ours.tsv")
WEIGHTED = {
    "`--statistic inverse-variance --follow-up 20000`": (*INVERSE_VARIANCE, *TWO_ROUNDS),
    "`--statistic inverse-variance --report full`": (*INVERSE_VARIANCE, "--report", "full"),
}


def _script(name: str) -> tuple[object, ...]:
    return sys.executable, Path(__file__).with_name(name)


def in_turns(commands: Mapping[str, Sequence[object]], folder: Path, n_turns: int = 5) -> dict[str, Cost]:
    """The contestants take turns, so that a slow spell of the machine falls on all of them."""
    turns = [
        {label: command(*each, folder=folder) for label, each in commands.items()} for _ in range(n_turns)
    ]
    return {label: typical(turn[label] for turn in turns) for label in commands}


def _print_against_first(title: str, costs: Mapping[str, Cost]) -> None:
    first = next(iter(costs.values())).seconds
    print_table(
        [title, "Seconds", "Peak MiB", "Time against the first row"],
        ([label, *cost.cells(), f"{cost.seconds / first:.2f}"] for label, cost in costs.items()),
    )


def against_peers() -> None:
    """Like against like: PLINK and we compute the same fixed-effect test on the same tables."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tables, shuffled, gzipped = (
            call(write_tables, folder, 10**6, N_SITES, form)[0] for form in ("", "shuffled", "gzip")
        )
        two_rounds = (*INVERSE_VARIANCE, *TWO_ROUNDS)
        commands = {
            "Polars, only reading the columns that we use": (*_script("peer_reading.py"), *tables),
            "`analyze --statistic inverse-variance --follow-up 20000`": (*two_rounds, *tables),
            "the same, each site's rows shuffled": (*two_rounds, *shuffled),
            "the same, gzip": (*two_rounds, *gzipped),
            "`--statistic inverse-variance --report full`": (*INVERSE_VARIANCE, "--report", "full", *tables),
            "`--direction either --follow-up 20000`": (*ANALYZE, *TWO_ROUNDS, *tables),
        }
        costs = in_turns(commands, folder)
        if plink := shutil.which("plink1.9"):
            meta = (plink, "--meta-analysis", *tables, "+", "qt")
            costs |= in_turns({"PLINK 1.9 `--meta-analysis`": meta}, folder, 1)
        else:
            print("PLINK is left out: plink1.9 is not installed.\n")
    _print_against_first("10 sites of 1 million rows", costs)


def _analyze_and_report(study: Sequence[object], tables: Sequence[str], folder: Path) -> tuple[Cost, Cost]:
    """The whole study, and then one site's first report under its protocol."""
    (folder / "protocol.toml").unlink(missing_ok=True)
    centre = command(*study, "--save-protocol", "protocol.toml", *tables, folder=folder)
    own = tables[1], "--site", "site1", "-o", "site1.parquet"
    return centre, command(*FEDFWER, "report", "protocol.toml", *own, folder=folder)


def _weighted_at_scale(form: str) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tables, _ = call(write_tables, folder, 10**7, N_SITES, form)
        for label, study in WEIGHTED.items():
            centre, site = _analyze_and_report(study, tables, folder)
            yield [label, "yes" if form else "no", *centre.processor_cells(), *site.processor_cells()]


def scaling() -> None:
    """The larger study takes 15 GB in the temporary folder."""
    costs = ["`analyze`, processor seconds", "Peak MiB", "`report`, processor seconds", "Peak MiB"]
    print_table(
        ["10 sites of 10 million rows", "Sizes and frequencies", *costs],
        (row for row in _weighted_at_scale("sizes")),
    )


def _enrolled_study(folder: Path) -> Iterator[tuple[str, Cost]]:
    tables, _ = call(write_tables, folder, 10**7, N_SITES, "names")
    own = [(table, "--site", Path(table).stem) for table in tables]
    saved = [f"enrolment{site}.parquet" for site in range(N_SITES)]
    namings = {"with rs numbers": 1, "with names by place": 0}
    enrolling = [
        command(*FEDFWER, "enrol", *each, "-o", name, folder=folder)
        for each, name in zip(own, saved, strict=True)
    ]
    for naming, site in namings.items():
        yield f"`enrol`, {naming}", enrolling[site]
    study = "--statistic", "inverse-variance", *TWO_ROUNDS, "-o", "protocol.toml"
    yield "`init` from the 10 enrolments", command(*FEDFWER, "init", *saved, *study, folder=folder)
    for naming, site in namings.items():
        report = *FEDFWER, "report", "protocol.toml", *own[site], "-o", f"site{site}.parquet"
        yield f"`report`, {naming}", command(*report, folder=folder)


def enrolments() -> None:
    """The tables take 8 GB in the temporary folder."""
    with tempfile.TemporaryDirectory() as name:
        print_table(
            ["10 sites of 10 million rows", "Processor seconds", "Peak MiB"],
            ([label, *cost.processor_cells()] for label, cost in _enrolled_study(Path(name))),
        )
