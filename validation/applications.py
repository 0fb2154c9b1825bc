"""The two data illustrations: the calibration of the FeTS study, and the SSRP analysis."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fedfwer
from validation.rows import Row, number, same, skipped
from validation.studies import bonferroni, thresholds_of

# The cutoff and the null level.
_FETS = {
    "uniform:2": "13.170 0.0020386577",
    "uniform:4": "21.827 0.00409",
    "uniform:8": "27.968 0.00417",
    "uniform:16": "32.179 0.00417",
    "uniform:32": "35.004 0.00417",
    "uniform:64": "36.863 0.00417",
    "full": "40.170 0.00417",
}
_SSRP = {
    "Studies": 21,
    "Every original p-value is below 0.05": True,
    "`unanimity`, Bonferroni: rejections": 12,
    "`full`, Fisher, Bonferroni: rejections": 11,
    "`full`, Fisher, Holm: rejections": 13,
    "One site dominates: Holm rejects Ramirez, with a replication p-value above 0.05": True,
    "An effect at both laboratories: number": 3,
    "An effect at both laboratories: studies": "Aviezer, Hauser, Wilson",
    "Replications alone, Bonferroni: rejections": 6,
    "Replications alone, Bonferroni: studies": "Aviezer, Gneezy, Hauser, Kovacs, Morewedge, Wilson",
}


class Studies(NamedTuple):
    """Each study's first author, and its original and replication p-values."""

    authors: list[str]
    pvalues: np.ndarray


def fets() -> Iterator[Row]:
    # Cutoffs and levels are null quantities, so any alternative serves.
    study = 12, 25, "normal:1"
    for report, line in _FETS.items():
        cutoff, level = line.split()
        found = bonferroni(*study, report, lattice=None if report == "full" else 1e-5)
        yield number(f"`{report}`: cutoff", cutoff, found.cutoff)
        yield number(f"`{report}`: null level", level, found.level)
    found = bonferroni(*study, "unanimity")
    yield number("`unanimity`: threshold", "0.8031405", thresholds_of(found)[0])
    yield number("`unanimity`: null level", "0.00417", found.level)
    flags = np.arange(14, 26)
    pvalues = np.where(np.arange(25) < flags[:, None], 0.25, 0.9)
    for report, printed in (("uniform:2", 20), ("unanimity", 25)):
        rejected = fedfwer.analyze(pvalues, report=report, correction="bonferroni").rejected
        yield same(
            f"`{report}`: fewest flags that reject", printed, min(flags[rejected].tolist(), default=None)
        )


def read_ssrp(path: Path) -> Studies:
    """Read the columns `study`, `po` and `pi`, or raise a FedfwerError."""
    remedy = "give a CSV file with a name in `study` and p-values in `po` and `pi`"
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        authors = [(row["study"] or "").partition(" ")[0] for row in rows]
        pvalues = np.array([[float(row["po"]), float(row["pi"])] for row in rows])
    except KeyError as error:
        raise fedfwer.FedfwerError(f"{path} has no column {error}; {remedy}.") from error
    except (OSError, TypeError, ValueError, csv.Error) as error:
        raise fedfwer.FedfwerError(f"{path} cannot be read ({error}); {remedy}.") from error
    if not rows or not ((pvalues >= 0) & (pvalues <= 1)).all():
        raise fedfwer.FedfwerError(f"{path} has no rows, or a value outside 0 to 1; {remedy}.")
    return Studies(authors, pvalues)


def ssrp(studies: Studies | None) -> Iterator[Row]:
    if studies is None:
        yield from (skipped(same(quantity, paper, None)) for quantity, paper in _SSRP.items())
        return
    authors, pvalues = np.array(studies.authors), studies.pvalues
    fisher = fedfwer.analyze(pvalues, report="full", correction="bonferroni", replicability=True)
    holm = fedfwer.analyze(pvalues, report="full", correction="holm")
    alone = fedfwer.analyze(pvalues[:, 1:], report="full", correction="bonferroni")
    at_both = sorted(authors[fisher.min_sites_with_effect == 2])
    ours = (
        fisher.n_hypotheses,
        bool(pvalues[:, 0].max() < 0.05),
        fedfwer.analyze(pvalues, report="unanimity", correction="bonferroni").n_rejected,
        fisher.n_rejected,
        holm.n_rejected,
        "Ramirez" in authors[holm.rejected & (pvalues[:, 1] > 0.05)].tolist(),
        len(at_both),
        ", ".join(at_both),
        alone.n_rejected,
        ", ".join(sorted(authors[alone.rejected])),
    )
    yield from (same(*stated, found) for stated, found in zip(_SSRP.items(), ours, strict=True))
