"""What real reports of each kind tell about one person, by a standard test of membership (Homer and others, 2008).

Someone holds a person's genotypes and trait, and correlates them with what the centre sees. The cohort is simulated:
5,000 people and 60,000 independent variants. The test is put to 1,000 members and 1,000 others, at 1% false alarms.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy.stats import norm

import fedfwer
from benchmarks.measure import print_table

N_PEOPLE, N_VARIANTS, N_TESTED = 5000, 60_000, 1000
BAR = norm.isf(0.01)
STUDY = {"statistic": "inverse-variance", "significance": 5e-8}
NAMES = [f"v{number:05}" for number in range(N_VARIANTS)]


class Cohort:
    """A site's z scores, and the standardised genotypes and traits of some members and then as many others."""

    def __init__(self, rng):
        traits = rng.standard_normal(N_PEOPLE + N_TESTED)
        tested = np.r_[:N_TESTED, N_PEOPLE : N_PEOPLE + N_TESTED]
        self.z, self.genotypes = np.empty(N_VARIANTS), np.empty((N_VARIANTS, 2 * N_TESTED), np.float32)
        for start in range(0, N_VARIANTS, 1000):
            frequency = rng.uniform(0.05, 0.5, (1000, 1)).astype(np.float32)
            copies = (rng.random((2, 1000, len(traits)), np.float32) < frequency).sum(
                axis=0, dtype=np.float32
            )
            standard = (copies - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency))
            self.z[start : start + 1000] = (
                standard[:, :N_PEOPLE] @ traits[:N_PEOPLE] / np.linalg.norm(traits[:N_PEOPLE])
            )
            self.genotypes[start : start + 1000] = standard[:, tested]
        self.traits = traits[tested]

    def found(self, seen, *, is_squared=False):
        """Return the shares of members and of others whom the test names, from an estimate of each z or its square."""
        features, leaning = self.genotypes, np.sign(self.traits)
        if is_squared:
            features, leaning = np.square(features) - 1, np.sign(self.traits**2 - 1)
        seen = (seen - seen.mean()).astype(np.float32)
        scores = leaning * (seen @ features) / np.sqrt(np.square(seen) @ np.square(features))
        return (scores > BAR).reshape(2, -1).mean(axis=1)

    def in_theory(self, information):
        shifts = np.abs(self.traits[:N_TESTED]) * np.sqrt(information * N_VARIANTS / N_PEOPLE)
        return norm.sf(BAR - shifts).mean()


def estimates(z):
    return {"effects": dict(zip(NAMES, z, strict=True)), "standard_errors": dict.fromkeys(NAMES, 1.0)}


def unmasked(cohort, **options):
    """Return a protocol of ten sites, the cohort's report, and the middle of each cell as a z score."""
    protocol = fedfwer.make_protocol([f"s{each}" for each in range(10)], NAMES, **STUDY, **options)
    report = fedfwer.make_report(protocol, "s0", **estimates(cohort.z))
    if report.n_cells is None:
        return protocol, report.content.effects
    edges = np.array([0, *protocol.edges[0], 1]) / (2 if options.get("withhold_signs") else 1)
    return protocol, norm.isf((edges[1:] + edges[:-1]) / 2)[report.cells - 1]


def masked(cohort, n_sites, rng):
    """Return the protocol, the cohort's own masked term for z, and the pooled z."""
    sites = {f"s{each}": rng.standard_normal(N_VARIANTS) if each else cohort.z for each in range(n_sites)}
    with tempfile.TemporaryDirectory() as folder:
        enrolments = [
            fedfwer.enrol(site, **estimates(z), key=Path(folder, site)) for site, z in sites.items()
        ]
        protocol = fedfwer.make_protocol(enrolments, report="masked", **STUDY)
        reports = [
            fedfwer.make_report(protocol, site, **estimates(z), key=Path(folder, site))
            for site, z in sites.items()
        ]
    return (
        protocol,
        reports[0].content.words["weighted_z"][1].view(np.int64) / 2.0**63,
        fedfwer.combine(protocol, reports).z,
    )


def membership():
    rng = np.random.default_rng(0)
    cohort, rows = Cohort(rng), []

    def add(label, information, seen, **how):
        shares = cohort.in_theory(information), *cohort.found(seen, **how)
        rows.append([label, f"{information:.2f}", *(f"{100 * each:.1f}%" for each in shares)])

    kinds = {
        "full results": {"report": "full"},
        "32 signed cells": {"follow_up": 1000},
        "the sign alone": {"follow_up": 1000, "report": "uniform:2"},
        "32 cells, signs withheld": {"follow_up": 1000, "withhold_signs": True},
    }
    for label, options in kinds.items():
        protocol, seen = unmasked(cohort, **options)
        add(label, protocol.information_disclosed, seen)
    add("the same, by a test on squared genotypes", 0, seen**2, is_squared=True)
    for n_sites in (3, 10, 25):
        protocol, own, total = masked(cohort, n_sites, rng)
        if n_sites == 3:
            add("one masked report", 0, own)
        add(f"the masked total of {n_sites} such sites", protocol.information_disclosed, total)
    print_table(
        [
            "The centre sees",
            "`information_disclosed`",
            "Members found, in theory",
            "Members found",
            "Others named",
        ],
        rows,
    )
