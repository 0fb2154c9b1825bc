"""What ten times the sites cost `init` and `verify`, and what `--discrete` costs, in processor seconds."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fedfwer
from benchmarks.measure import FEDFWER, call, command, print_table

DESIGNS = (
    "",
    "--direction either",
    "--follow-up 100",
    "--direction either --follow-up 100",
    "--direction either --discrete",
    "--signal any",
)
_AUDITED, _N_AUDITED = "--direction either --signal any", 2_000


def _init(folder: Path, n_sites: int, flags: str, size: int = 10**6, *, is_equal: bool = False) -> float:
    sites = ",".join(f"site{number}" for number in range(n_sites))
    sizes = ",".join(f"{each:.0f}" for each in np.linspace(50_000, 1_000, n_sites))
    study = ["--sites", sites, "--n-hypotheses", size, *([] if is_equal else ["--sample-sizes", sizes])]
    cost = command(*FEDFWER, "init", *study, *flags.split(), "-o", "protocol.toml", folder=folder)
    return cost.processor_seconds


def _write_results(folder: Path) -> list[str]:
    """A twentieth of the hypotheses have an effect, and each site lacks a twentieth."""
    from scipy.special import ndtr

    protocol, rng = fedfwer.load_protocol(folder / "protocol.toml"), np.random.default_rng(0)
    shifts = np.zeros(_N_AUDITED)
    shifts[: _N_AUDITED // 20] = np.linspace(3, 7, _N_AUDITED // 20) / np.sqrt(protocol.n_sites)
    reports = {}
    for site in protocol.sites:
        z = shifts + rng.standard_normal(_N_AUDITED)
        pvalues = np.where(rng.random(_N_AUDITED) < 0.05, np.nan, 2 * ndtr(-abs(z)))
        reports[f"{site}.parquet"] = fedfwer.make_report(protocol, site, pvalues, effects=z)
    for name, report in reports.items():
        fedfwer.save(report, folder / name)
    fedfwer.save(fedfwer.combine(protocol, reports.values()), folder / "results.tsv")
    return list(reports)


def _verify(n_sites: int) -> list[float]:
    """Return the time for the protocol alone, and with its results."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _init(folder, n_sites, _AUDITED, _N_AUDITED)
        with_results = [*call(_write_results, folder)[0], "--results", "results.tsv"]
        return [
            command(*FEDFWER, "verify", "protocol.toml", *more, folder=folder).processor_seconds
            for more in ([], with_results)
        ]


def _row(label: str, first: float, second: float) -> list[str]:
    return [label, f"{first:.3g}", f"{second:.3g}", f"{second / first:.1f}"]


def _designs(folder: Path) -> Iterator[list[str]]:
    for flags in DESIGNS:
        label = f"`{flags}`" if flags else "the defaults"
        yield _row(label, _init(folder, 100, flags), _init(folder, 1_000, flags))


def _discrete(folder: Path) -> Iterator[list[str]]:
    for label, is_equal in (("equal", True), ("unequal", False)):
        both = ("--direction either", "--direction either --discrete")
        yield _row(label, *(_init(folder, 3, flags, is_equal=is_equal) for flags in both))


def tenfold() -> None:
    with tempfile.TemporaryDirectory() as name:
        print_table(["`init`", "100 sites", "1,000 sites", "Ratio"], _designs(Path(name)))
        print()
        header = ["`init --direction either`, 3 sites", "Without `--discrete`", "With it", "Ratio"]
        print_table(header, _discrete(Path(name)))
    print()
    rows = map(_row, ("the protocol alone", "`--results`"), _verify(10), _verify(100))
    print_table(["`verify`", "10 sites", "100 sites", "Ratio"], rows)
