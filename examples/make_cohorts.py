"""Write the synthetic example in examples/cohorts: three cohorts test 2,000 variants for association with a trait.

No real person or study is behind it. Eight variants have an effect, the same in every cohort. As in a real
consortium, the cohorts differ in size, allele frequencies and software, each lacks some variants and some genotypes,
and each picks its own effect alleles.
"""

from pathlib import Path

import numpy as np
from scipy.stats import norm

N_VARIANTS, N_EFFECTS, SHARE_MISSING, SHARE_SWAPPED = 2000, 8, 0.03, 0.3
CONCENTRATION = 9  # Of a cohort's frequency about the common one. That is an Fst of 0.1.
NOTICE = "# Synthetic data, written by examples/make_cohorts.py"
# For each cohort: its size, its tool's header, and a row in that tool's layout.
COHORTS = {
    "north": (
        12000,
        "SNP TESTED_ALLELE OTHER_ALLELE EAF N BETA SE P",
        "{name} {effect_allele} {other_allele} {frequency} {n} {effect} {error} {pvalue}",
    ),
    "east": (
        5000,
        "MarkerName EA NEA EAF N Effect StdErr P-value",
        "{name} {effect_allele} {other_allele} {frequency} {n} {effect} {error} {pvalue}",
    ),
    "west": (
        3000,
        "variant_id other_allele effect_allele beta standard_error effect_allele_frequency p_value n",
        "{name} {other_allele} {effect_allele} {effect} {error} {frequency} {pvalue} {n}",
    ),
}


def write(path: Path, lines: list[str]) -> None:
    path.write_text("\n".join([NOTICE, *(line.replace(" ", "\t") for line in lines)]) + "\n")


folder, rng = Path(__file__).parent / "cohorts", np.random.default_rng(2026)
folder.mkdir(exist_ok=True)
names = [f"var{number:04}" for number in range(1, N_VARIANTS + 1)]
alleles = [("AG", "CT", "AC", "TG")[kind] for kind in rng.integers(4, size=N_VARIANTS)]
positions = np.sort(rng.integers(10**8, size=(8, N_VARIANTS // 8))).ravel()
rows = (
    f"{name} {1 + row * 8 // N_VARIANTS} {positions[row]} {alleles[row][0]} {alleles[row][1]}"
    for row, name in enumerate(names)
)
write(folder / "variants.tsv", ["variant_id chromosome position effect_allele other_allele", *rows])

true_effects = np.zeros(N_VARIANTS)
strengths = np.linspace(0.045, 0.07, N_EFFECTS) * rng.choice([-1, 1], N_EFFECTS)
true_effects[rng.choice(N_VARIANTS, N_EFFECTS, replace=False)] = strengths
common = rng.uniform(0.1, 0.9, N_VARIANTS)
true_effects /= np.sqrt(2 * common * (1 - common))
for cohort, (size, header, layout) in COHORTS.items():
    lines = [header]
    frequencies = rng.beta(CONCENTRATION * common, CONCENTRATION * (1 - common)).clip(0.01, 0.99)
    for name, pair, true_effect, frequency in zip(names, alleles, true_effects, frequencies, strict=True):
        n = round(size * rng.uniform(0.85, 1))
        error = (2 * frequency * (1 - frequency) * n) ** -0.5
        effect = rng.normal(true_effect, error)
        if rng.random() < SHARE_SWAPPED:
            pair, effect, frequency = pair[::-1], -effect, 1 - frequency
        values = {
            "effect": f"{effect:.5g}",
            "error": f"{error:.5g}",
            "pvalue": f"{2 * norm.sf(abs(effect) / error):.6g}",
            "frequency": f"{frequency:.3f}",
            "n": n,
        }
        if rng.random() > SHARE_MISSING:
            lines.append(layout.format(name=name, effect_allele=pair[0], other_allele=pair[1], **values))
    write(folder / f"{cohort}.tsv", lines)
