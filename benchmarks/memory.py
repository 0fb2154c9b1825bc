"""The centre's work at 25 sites: on reports in memory, and on report files."""

import statistics
import tempfile
from pathlib import Path

import numpy as np

import fedfwer
from benchmarks.measure import FEDFWER, call, command, print_table, timed
from benchmarks.synthetic import pvalues

SITES = [f"site{number}" for number in range(25)]


def _write_study(folder: Path, size: int) -> list[str]:
    protocol = fedfwer.make_protocol(SITES, size, report="uniform:8")
    fedfwer.save(protocol, folder / "protocol.toml")
    for number, site in enumerate(SITES):
        report = fedfwer.make_report(protocol, site, pvalues(number, size, len(SITES)))
        fedfwer.save(report, folder / f"{site}.parquet")
    return [f"{site}.parquet" for site in SITES]


def _race(folder: Path, names: list[str]) -> list[tuple[float, float]]:
    """Our seconds and the peer's in each turn. Only our first turn has to build the null distribution."""
    from scipy.stats import combine_pvalues
    from statsmodels.stats.multitest import multipletests

    protocol = fedfwer.load_protocol(folder / "protocol.toml")
    reports = [fedfwer.load_report(folder / name) for name in names]
    full = np.array([pvalues(number, protocol.n_hypotheses, len(SITES)) for number in range(len(SITES))])

    def ours() -> object:
        return fedfwer.combine(protocol, reports).adjusted_pvalue

    def peer() -> object:
        return multipletests(combine_pvalues(full, axis=0).pvalue, method="holm")[1]

    return [(timed(ours)[1], timed(peer)[1]) for _ in range(7)]


def in_memory() -> None:
    with tempfile.TemporaryDirectory() as name:
        names, _ = call(_write_study, Path(name), 2 * 10**6)
        turns, _ = call(_race, Path(name), names)
    ours, peer = (statistics.median(each) for each in zip(*turns, strict=True))
    rows = {
        "`combine` to adjusted p-values": ours,
        "the same, first call on a loaded protocol": turns[0][0],
        "SciPy's `combine_pvalues`, then statsmodels' Holm": peer,
    }
    print_table(
        ["25 sites, 2 million hypotheses", "Seconds", "Times faster than the peer"],
        ([label, f"{seconds:.3g}", f"{peer / seconds:.1f}"] for label, seconds in rows.items()),
    )


def from_reports() -> None:
    def row(size: int) -> list[str]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            names, _ = call(_write_study, folder, size)
            cost = command(*FEDFWER, "combine", "protocol.toml", *names, "-o", "results.csv", folder=folder)
            return [f"{size:,}", f"{(folder / names[0]).stat().st_size / 1000:,.0f}", *cost.cells()]

    print_table(["Hypotheses at 25 sites", "kB of a report", "Seconds", "Peak MiB"], map(row, (10**6, 10**7)))
