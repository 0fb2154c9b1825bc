"""The centre's work at 25 sites: on reports in memory, and on report files."""

import tempfile
from pathlib import Path

import numpy as np

import fedfwer
from benchmarks.measure import FEDFWER, call, command, print_table, timed
from benchmarks.synthetic import pvalues, z_scores

SITES = [f"site{number}" for number in range(25)]


def _write_study(folder: Path, size: int, lattice: float | None = None) -> list[str]:
    protocol = fedfwer.make_protocol(SITES, size, lattice=lattice)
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

    return [(timed(ours)[1], timed(peer)[1]) for _ in range(3)]


def _races(lattice: float | None = None) -> np.ndarray:
    """Seconds by process, turn and contestant."""
    with tempfile.TemporaryDirectory() as name:
        names, _ = call(_write_study, Path(name), 2 * 10**6, lattice)
        return np.array([call(_race, Path(name), names)[0] for _ in range(5)])


def in_memory() -> None:
    usual, coarse = _races(), _races(0.001)
    rows = {
        "`combine` to adjusted p-values, on a protocol just loaded": (usual[:, 0, 0], usual),
        "the same, called again": (usual[:, 1:, 0], usual),
        "just loaded, with `--lattice 0.001`": (coarse[:, 0, 0], coarse),
        "SciPy's `combine_pvalues`, then statsmodels' Holm": (usual[:, 1:, 1], usual),
    }
    print_table(
        ["25 sites, 2 million hypotheses", "Seconds", "Times faster than the peer"],
        (
            [label, f"{np.median(own):.3g}", f"{np.median(races[:, 1:, 1]) / np.median(own):.1f}"]
            for label, (own, races) in rows.items()
        ),
    )


def _combine_signed(share_of_gaps: float) -> float:
    """The seconds of a first `combine`, for a million hypotheses at sites whose sizes fall from 50 to 1."""
    from scipy.special import ndtr

    size, sample_sizes = 10**6, np.geomspace(50_000, 1_000, len(SITES)).round().tolist()
    protocol = fedfwer.make_protocol(SITES, size, direction="either", sample_sizes=sample_sizes)
    reports = []
    for number, site in enumerate(SITES):
        z, is_gap = (
            z_scores(number, size, len(SITES)),
            np.random.default_rng([number, 2]).random(size) < share_of_gaps,
        )
        reports.append(
            fedfwer.make_report(protocol, site, np.where(is_gap, np.nan, 2 * ndtr(-np.abs(z))), effects=z)
        )
    return timed(lambda: fedfwer.combine(protocol, reports).adjusted_pvalue)[1]


def with_gaps() -> None:
    (whole, first), (gapped, second) = (call(_combine_signed, share) for share in (0.0, 0.1))
    print_table(
        ["25 unequal sites, signed", "Seconds in `combine`", "Seconds in all", "Peak MiB"],
        [
            ["no gaps", f"{whole:.3g}", *first.cells()],
            ["10% scattered gaps", f"{gapped:.3g}", *second.cells()],
        ],
    )


def from_reports() -> None:
    def row(size: int) -> list[str]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            names, _ = call(_write_study, folder, size)
            cost = command(*FEDFWER, "combine", "protocol.toml", *names, "-o", "results.csv", folder=folder)
            return [f"{size:,}", f"{(folder / names[0]).stat().st_size / 1000:,.0f}", *cost.cells()]

    print_table(["Hypotheses at 25 sites", "kB of a report", "Seconds", "Peak MiB"], map(row, (10**6, 10**7)))
