"""A small genome study of three cohorts, whose estimates are simple enough to pool by hand."""

import numpy as np
import polars as pl
from scipy.stats import norm

import fedfwer

LONG_NAME = "Massachusetts General Hospital and Brigham Research Network"
SITES = ["A", "B", LONG_NAME]
ERRORS = np.array([0.1, 0.2, 0.2])
SIZES = np.array([4000, 1000, 1000])
FREQUENCIES = np.array([0.2, 0.3, 0.4])
VARIANTS = pl.DataFrame(
    [
        ("rs1", "10", 1_000_000, "A", "G"),
        ("rs2", "10", 1_400_000, "C", "T"),
        ("rs3", "2", 1_000_000, "A", "C"),
        ("X:5:G:A", "X", 5, "G", "A"),
        ("rs5", "2", 70, "T", "C"),
    ],
    schema=["SNP", "CHR", "BP", "effect_allele", "other_allele"],
    orient="row",
)
EFFECTS = np.array(
    [[0.6, 0.6, 0.6], [0.6, 1.2, 1.8], [-0.7, -0.7, np.nan], [0.1, -0.1, 0.0], [0.0, 0.1, 0.1]]
)
FULL = {"statistic": "inverse-variance", "report": "full", "significance": 5e-8}


def write_tables(folder, effects=EFFECTS, variants=VARIANTS, without=()):
    """Write each site's table, and return their paths. Site B counts the other allele."""
    paths = [folder / f"{site}.csv" for site in SITES]
    for index, path in enumerate(paths):
        table = variants.with_columns(
            BETA=pl.Series(effects[:, index], nan_to_null=True),
            SE=ERRORS[index],
            P=pl.Series(2 * norm.sf(abs(effects[:, index]) / ERRORS[index]), nan_to_null=True),
            N=SIZES[index],
            EAF=FREQUENCIES[index],
        )
        if path.stem == "B":
            swapped = {"effect_allele": "other_allele", "other_allele": "effect_allele"}
            table = table.with_columns(**swapped, BETA=-pl.col("BETA"), EAF=1 - pl.col("EAF"))
        table.drop(without).write_csv(path)
    return paths


def analyzed(paths, **options):
    return fedfwer.analyze([fedfwer.read_table(path) for path in paths], **options)


def flags(options):
    return [each for name, value in options.items() for each in (f"--{name.replace('_', '-')}", value)]
