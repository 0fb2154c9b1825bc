"""Simulated cohorts, and what real PLINK 2 writes for them.

    truth = simulate_truth(2000, n_effects=8, seed=0)
    truth.write_family(folder / "variants.tsv")
    tables = [run_glm(simulate(truth, name, size), folder) for name, size in {"A": 900, "B": 400}.items()]

To plant a mishap, pass `dataclasses.replace(cohort, ...)` to `run_glm`, or edit the table that it wrote.
"""

import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="PLINK 2 is not installed")
needs_plink1 = pytest.mark.skipif(not shutil.which("plink1.9"), reason="PLINK 1.9 is not installed")

MISSING = 3
"""The dosage of a genotype that was not called."""
_ALLELES = np.array([list(pair) for pair in ("AG", "GA", "CT", "TC", "AC", "CA", "GT", "TG")])


@dataclass(frozen=True, eq=False)
class Truth:
    """What the cohorts share. Frequencies and effects are those of the effect allele."""

    variants: pl.DataFrame
    frequencies: np.ndarray
    effects: np.ndarray
    """On the quantitative trait, for each copy. The binary trait's log odds ratios are in proportion."""
    strong: np.ndarray
    """The rows of the effects that were planted, apart from any polygenic background."""
    seed: int

    def write_family(self, path):
        self.variants.write_csv(path, separator="\t")
        return path


@dataclass(frozen=True, eq=False)
class Cohort:
    name: str
    variants: pl.DataFrame
    dosages: np.ndarray
    """Copies of the effect allele, or `MISSING`, by variant and person."""
    quantitative: np.ndarray
    is_case: np.ndarray


class Tables(NamedTuple):
    linear: Path
    logistic: Path


def simulate_truth(n_variants=2000, *, n_effects=8, explained=0.02, polygenic=0.0, seed=0):
    """Return unlinked variants, none of them A/T or C/G, 1 Mb apart on up to 22 chromosomes.

    Each of `n_effects` explains about that share of the trait's variance, and all the variants `polygenic` more.
    """
    rng, rows = np.random.default_rng(seed), np.arange(n_variants)
    alleles, per_chromosome = rng.choice(_ALLELES, n_variants), -(-n_variants // 22)
    spacing = min(10**6, 2 * 10**8 // per_chromosome)
    variants = pl.DataFrame(
        {
            "variant_id": [f"rs{row + 1}" for row in rows],
            "chromosome": 1 + rows // per_chromosome,
            "position": (1 + rows % per_chromosome) * spacing + rng.integers(1, 999, n_variants),
            "effect_allele": alleles[:, 0],
            "other_allele": alleles[:, 1],
        }
    )
    frequencies = rng.uniform(0.1, 0.9, n_variants)
    strong = np.sort(rng.choice(n_variants, n_effects, replace=False))
    standardized = rng.standard_normal(n_variants) * np.sqrt(polygenic / n_variants)
    standardized[strong] += rng.choice([-1, 1], n_effects) * np.sqrt(explained)
    effects = standardized / np.sqrt(2 * frequencies * (1 - frequencies))
    return Truth(variants, frequencies, effects, strong, seed)


def simulate(truth, name, size, *, drift=0.05, uncalled=0.05, absent=0.03, prevalence=0.4):
    """Return a cohort of `size` people, seeded by the truth and its name.

    Its frequencies differ from the truth's by an Fst of `drift`. It lacks the share `absent` of the variants, and
    of the others' genotypes the share `uncalled`, on average.
    """
    rng, shape = np.random.default_rng([truth.seed, *name.encode()]), (len(truth.effects), size)
    concentration = 1 / drift - 1
    own = rng.beta(concentration * truth.frequencies, concentration * (1 - truth.frequencies))[:, None]
    dosages = sum((rng.random(shape, np.float32) < own).view(np.uint8) for _ in range(2))
    genetic = np.einsum("v,vp->p", truth.effects, dosages)
    genetic -= genetic.mean()
    noise = np.sqrt(max(1 - genetic.var(), 0.1))
    quantitative, liability = genetic + noise * rng.standard_normal((2, size))
    dosages[rng.random(shape, np.float32) < rng.uniform(0, 2 * uncalled, own.shape)] = MISSING
    is_kept = rng.random(len(own)) >= absent
    is_case = liability > np.quantile(liability, 1 - prevalence)
    return Cohort(name, truth.variants.filter(is_kept), dosages[is_kept], quantitative, is_case)


def run_glm(cohort, folder, *modifiers):
    """Run `plink2 --glm` on both traits, and return its two tables. Its A1 is the cohort's own minor allele.

    `modifiers` go to `--glm`, as in "cols=+a1freq" or "omit-ref".
    """
    stem = Path(folder) / cohort.name
    _write_genotypes(cohort, stem)
    people = [f"p{number}" for number in range(len(cohort.is_case))]
    Path(f"{stem}.fam").write_text("".join(f"0 {person} 0 0 0 -9\n" for person in people))
    traits = {"#IID": people, "trait": cohort.quantitative, "disease": 1 + cohort.is_case}
    pl.DataFrame(traits).write_csv(f"{stem}.pheno", separator="\t")
    inputs, limits = ["--bfile", stem, "--pheno", f"{stem}.pheno"], ["--memory", "640", "--threads", "1"]
    command = ["plink2", *inputs, "--glm", "allow-no-covars", *modifiers, *limits, "--out", stem]
    subprocess.run(command, check=True, capture_output=True)
    (logistic,) = stem.parent.glob(f"{stem.name}.disease.glm.*")
    return Tables(Path(f"{stem}.trait.glm.linear"), logistic)


def _write_genotypes(cohort, stem):
    """Write PLINK's .bim and .bed, which has two bits for each genotype. The effect allele is ALT."""
    cohort.variants.select(
        "chromosome", "variant_id", pl.lit(0), "position", "effect_allele", "other_allele"
    ).write_csv(f"{stem}.bim", separator="\t", include_header=False)
    codes = np.array([0b11, 0b10, 0b00, 0b01], np.uint8)[cohort.dosages]
    codes = np.pad(codes, ((0, 0), (0, -codes.shape[1] % 4)))
    packed = sum(codes[:, place::4] << 2 * place for place in range(4))
    Path(f"{stem}.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
