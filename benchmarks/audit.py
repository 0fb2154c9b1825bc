"""`verify --results` against the `combine` that it checks, on a million hypotheses at 10 sites."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import fedfwer
from benchmarks.measure import FEDFWER, call, command, print_table
from benchmarks.synthetic import z_scores

SIZE = 10**6
SITES = [f"site{number}" for number in range(10)]
_SIGNED = {"direction": "either", "sample_sizes": np.geomspace(50_000, 1_000, len(SITES)).round().tolist()}
STUDIES: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "signed cells": _SIGNED,
    "signed full reports": _SIGNED | {"report": "full"},
    "signed, in two rounds": _SIGNED | {"follow_up": 5_000},
    "signed cells, `--signal any`": _SIGNED | {"signal": "any"},
    "inverse variance, full reports": _SIGNED | {"statistic": "inverse-variance", "report": "full"},
    "inverse variance, in two rounds": _SIGNED | {"statistic": "inverse-variance", "follow_up": 5_000},
    "sample size, full reports": _SIGNED | {"statistic": "sample-size", "report": "full"},
    "sample size, in two rounds": _SIGNED | {"statistic": "sample-size", "follow_up": 5_000},
}


def _write_study(folder: Path, options: dict[str, Any]) -> list[str]:
    """In a signed study, each site lacks a tenth of the hypotheses."""
    from scipy.special import ndtr

    protocol = fedfwer.make_protocol(SITES, SIZE, **options)
    fedfwer.save(protocol, folder / "protocol.toml")

    def report(number: int, request: fedfwer.Request | None = None) -> fedfwer.Report:
        z = z_scores(number, SIZE, len(SITES))
        if not options:
            return fedfwer.make_report(protocol, SITES[number], ndtr(-z))
        pvalues = np.where(np.random.default_rng([number, 2]).random(SIZE) < 0.1, np.nan, 2 * ndtr(-abs(z)))
        columns = {"effects": z}
        if "statistic" in options:
            sizes = options["sample_sizes"][number] * np.random.default_rng([number, 3]).uniform(0.4, 1, SIZE)
            errors = np.where(np.isnan(pvalues), np.nan, sizes**-0.5)
            columns = {"effects": z * errors, "standard_errors": errors, "sizes": sizes}
        return fedfwer.make_report(protocol, SITES[number], pvalues, **columns, request=request)

    reports = [report(number) for number in range(len(SITES))]
    if "follow_up" in options:
        request = fedfwer.shortlist(protocol, reports)
        reports += [report(number, request) for number in range(len(SITES))]
    names = [f"report{number}.parquet" for number in range(len(reports))]
    for each, name in zip(reports, names, strict=True):
        fedfwer.save(each, folder / name)
    return names


def _row(label: str) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = ["protocol.toml", *call(_write_study, folder, STUDIES[label])[0]]
        combine = command(*FEDFWER, "combine", *files, "-o", "results.tsv", folder=folder)
        cost = command(*FEDFWER, "verify", *files, "--results", "results.tsv", folder=folder)
    seconds = cost.processor_seconds
    return [label, f"{seconds:.3g}", f"{seconds / combine.processor_seconds:.1f}", cost.cells()[1]]


def against_combine() -> None:
    print_table(["Study", "Processor seconds", "Times `combine`", "Peak MiB"], map(_row, STUDIES))
