"""How often each check on the sites finds its fault, and how often it cries wolf, in simulated consortia.

Six sites of 2,000 to 20,000 people test 20,000 variants by inverse variance, in blocks of 20 whose z scores correlate
at 0.8. Their frequencies differ. A fault is planted at one site, taken at random, and counts as found if `shortlist`
names that site for it. A false alarm is any doubt about any site of a clean study.
"""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import fedfwer
from benchmarks.measure import print_table

SIZES = np.geomspace(2000, 20_000, 6).round()
SITES = list("ABCDEF")
N_VARIANTS, BLOCK, LINKED = 20_000, 20, 0.8
TRAITS = {
    "no effects": (0, 0.0),
    "3 loci": (3, 0.0),
    "20 loci": (20, 0.0),
    "polygenic": (20, 0.3),
}
"""The number of loci with a pooled z of 7, and the excess of the largest site's mean chi-square."""


def noise(rng, n_columns):
    shared = np.repeat(rng.standard_normal((N_VARIANTS // BLOCK, n_columns)), BLOCK, axis=0)
    return LINKED**0.5 * shared + (1 - LINKED) ** 0.5 * rng.standard_normal((N_VARIANTS, n_columns))


def consortium(rng, n_loci, polygenic):
    """Return the true means of the z scores, their noise, and the standard errors, with a column for each site."""
    common = rng.uniform(0.05, 0.5, (N_VARIANTS, 1))
    own = np.clip(rng.beta(19 * common, 19 * (1 - common), (N_VARIANTS, len(SITES))), 0.01, 0.99)
    means = noise(rng, 1) * np.sqrt(polygenic * SIZES / SIZES.max())
    for block in rng.choice(N_VARIANTS // BLOCK, n_loci, replace=False):
        by_variant = rng.choice([-7, 7]) * np.append(1, np.full(BLOCK - 1, LINKED))
        means[block * BLOCK : (block + 1) * BLOCK] += np.outer(by_variant, np.sqrt(SIZES / SIZES.sum()))
    return means, noise(rng, len(SITES)), (2 * SIZES * own * (1 - own)) ** -0.5


def doubts(protocol, z, errors):
    reports = [
        fedfwer.make_report(protocol, site, effects=z[:, at] * errors[:, at], standard_errors=errors[:, at])
        for at, site in enumerate(SITES)
    ]
    return fedfwer.shortlist(protocol, reports).review.doubts


def planted(means, noises, errors, at):
    """Yield each fault's name, the doubt that it should raise, and the study's z scores and errors."""
    z, is_at, other = means + noises, np.arange(len(SITES)) == at, at - 1 if at else 1
    yield "flipped", "signs", np.where(is_at, -z, z), errors
    yield "unit times 3", "unit", z, np.where(is_at, 3 * errors, errors)
    yield "same table", "same table", np.where(is_at, z[:, [other]], z), errors
    mixed = 0.5 * noises[:, [other]] + 0.75**0.5 * noises
    yield "half shared", "overlap", np.where(is_at, means + mixed, z), errors


def rates_at_shortlist(n_studies):
    protocol = fedfwer.make_protocol(
        SITES, N_VARIANTS, statistic="inverse-variance", follow_up=2000, sample_sizes=SIZES
    )
    for trait, settings in TRAITS.items():
        rng, counts = np.random.default_rng(0), {"false alarms": 0}
        for _ in range(n_studies):
            (means, noises, errors), at = consortium(rng, *settings), rng.integers(len(SITES))
            counts["false alarms"] += bool(doubts(protocol, means + noises, errors))
            for name, doubt, *study in planted(means, noises, errors, at):
                counts[name] = counts.get(name, 0) + (doubt in doubts(protocol, *study).get(SITES[at], []))
        yield {"trait": trait} | counts


def enrolment(rng, site, errors, size, *, shift=0, unit=1):
    """Return a site's enrolment of a random 30% to 100% of the variants, named by their places."""
    kept = np.flatnonzero(rng.random(N_VARIANTS) < rng.uniform(0.3, 1))
    positions = 1000 * (kept + 1) + shift * (kept % 20 > 0)
    table = pl.DataFrame({"CHR": 1, "BP": positions, "effect_allele": "A", "other_allele": "G", "N": size})
    se = unit * errors[kept]
    table = table.with_columns(SNP=pl.format("1:{}", "BP"), SE=se, BETA=se * rng.standard_normal(len(kept)))
    with tempfile.TemporaryDirectory() as folder:
        table.write_parquet(path := Path(folder, "table.parquet"))
        return fedfwer.enrol(site, fedfwer.read_table(path))


def rates_at_init(n_studies):
    rng, counts = (
        np.random.default_rng(1),
        dict.fromkeys(["false alarms", "another build", "unit times 3"], 0),
    )
    for _ in range(n_studies):
        errors, at = consortium(rng, 0, 0.0)[2].T, rng.integers(len(SITES))
        clean = [enrolment(rng, *each) for each in zip(SITES, errors, SIZES, strict=True)]
        faults = {
            "another build": ("genome build", {"shift": 137}),
            "unit times 3": ("another unit", {"unit": 3}),
        }
        counts["false alarms"] += bool(fedfwer.make_protocol(clean).settings.warnings)
        for name, (words, fault) in faults.items():
            enrolments = [
                *clean[:at],
                enrolment(rng, SITES[at], errors[at], SIZES[at], **fault),
                *clean[at + 1 :],
            ]
            warnings = fedfwer.make_protocol(enrolments).settings.warnings
            counts[name] += any(words in each and f"ite {SITES[at]}" in each for each in warnings)
    return counts


def rates(n_studies=200):
    print(f"Of {n_studies} studies for each row:")
    for rows in (list(rates_at_shortlist(n_studies)), [{"step": "init", **rates_at_init(n_studies)}]):
        print()
        print_table(list(rows[0]), [list(row.values()) for row in rows])
