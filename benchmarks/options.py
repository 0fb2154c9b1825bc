"""Whole processes under masks, withheld signs and an analysis plan, beside the same study without each."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

import fedfwer
from benchmarks.files import in_turns
from benchmarks.measure import FEDFWER, call, command, print_table
from benchmarks.synthetic import write_tables
from fedfwer.site.masks import public_key

STUDY = ("--statistic", "inverse-variance")
N_TABLES = 3


def _enrol_others(folder: Path, n_sites: int) -> list[str]:
    """Further sites enrol as copies of the first, with keys of their own. Only their number bears on a site's work."""
    first = fedfwer.load_enrolment(folder / "site0.enrolment.parquet")
    for number in range(N_TABLES, n_sites):
        other = replace(first, site=f"site{number}", key=public_key(X25519PrivateKey.generate()))
        fedfwer.save(other, folder / f"site{number}.enrolment.parquet")
    return [f"site{number}.enrolment.parquet" for number in range(n_sites)]


def _masked(size: int, n_sites: int) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        folder, sites = Path(name), [f"site{number}" for number in range(N_TABLES)]
        tables, _ = call(write_tables, folder, size, N_TABLES, "sizes")
        own = [
            (table, "--site", site, "--key", f"{site}.key") for table, site in zip(tables, sites, strict=True)
        ]
        for each, site in zip(own, sites, strict=True):
            command(*FEDFWER, "enrol", *each, "-o", f"{site}.enrolment.parquet", folder=folder)
        enrolments, _ = call(_enrol_others, folder, n_sites)
        for kind in ("masked", "full"):
            command(
                *FEDFWER,
                "init",
                *enrolments,
                *STUDY,
                "--min-sites",
                3,
                "--report",
                kind,
                "-o",
                f"{kind}.toml",
                folder=folder,
            )
        reports = {
            "full": (*FEDFWER, "report", "full.toml", *own[0][:3], "-o", "full.parquet"),
            "masked": (*FEDFWER, "report", "masked.toml", *own[0], "-o", "site0.parquet"),
        }
        full, masked = in_turns(reports, folder, 3 if size <= 10**6 else 1).values()
        centre = ["", ""]
        if n_sites == N_TABLES:
            for each, site in zip(own[1:], sites[1:], strict=True):
                command(*FEDFWER, "report", "masked.toml", *each, "-o", f"{site}.parquet", folder=folder)
            files = (f"{site}.parquet" for site in sites)
            centre = command(
                *FEDFWER, "combine", "masked.toml", *files, "-o", "results.parquet", folder=folder
            ).processor_cells()
    ratio = masked.processor_seconds / full.processor_seconds
    return [f"{size:,}", str(n_sites), *masked.processor_cells(), f"{ratio:.2f}", *centre]


def masks() -> None:
    header = [
        "Rows",
        "Sites",
        "`report`, processor seconds",
        "Peak MiB",
        "Times a full report",
        "`combine`, processor seconds",
        "Peak MiB",
    ]
    studies = [(10**6, 3), (10**7, 3), (10**6, 25), (10**5, 25), (10**5, 250)]
    print_table(header, (_masked(*each) for each in studies))


def _write_family(folder: Path, size: int) -> None:
    weights = np.random.default_rng(0).exponential(size=size).round(4)
    pl.DataFrame({"SNP": [f"rs{row}" for row in range(size)], "weight": weights}).write_csv(
        folder / "family.csv"
    )


def _against_plain(size: int, n_sites: int) -> list[str]:
    plain = (*FEDFWER, "analyze", *STUDY, "--family", "family.csv", "--follow-up", size, "-o", "ours.parquet")
    variants = [(), ("--hypothesis-weights", "weight"), ("--withhold-signs",)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tables, _ = call(write_tables, folder, size, n_sites)
        call(_write_family, folder, size)
        first, *others = in_turns(
            {str(each): (*plain, *each, *tables) for each in variants}, folder, 1
        ).values()
    ratios = (f"{each.processor_seconds / first.processor_seconds:.2f}" for each in others)
    return [f"{size:,}", str(n_sites), f"{first.processor_seconds:.3g}", *ratios]


def against_plain() -> None:
    header = ["Rows", "Sites", "Two rounds, processor seconds", "Times that, weighted Holm", "Signs withheld"]
    print_table(header, (_against_plain(*each) for each in [(10**5, 10), (10**6, 10), (10**5, 100)]))
