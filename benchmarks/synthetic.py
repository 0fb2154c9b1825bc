"""Synthetic studies in which one hypothesis in a thousand is false at every site."""

from pathlib import Path

import numpy as np

_BLOCK = 10**6


def z_scores(site: int, size: int, n_sites: int) -> np.ndarray:
    z = np.random.default_rng(site).standard_normal(size)
    z[::1000] += 7 / np.sqrt(n_sites)
    return z


def pvalues(site: int, size: int, n_sites: int) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(-z_scores(site, size, n_sites))


def write_tables(folder: Path, size: int, n_sites: int, form: str = "") -> list[str]:
    """Write each site's GWAS-style table, and return the files' names.

    Each site lacks a different 3% of the variants, and has the alleles of a fifth of them swapped. `form` is "",
    "shuffled", "gzip", or "sizes", which adds sizes and names the frequency as the effect allele's, so that it is read.
    The form "names" is like "sizes", but every third site, from the first, names its variants by place and alleles.
    """
    return [write_table(folder, site, size, n_sites, form) for site in range(n_sites)]


def write_table(folder: Path, site: int, size: int, n_sites: int, form: str) -> str:
    import gzip

    import polars as pl
    from scipy.special import ndtr

    name = f"site{site}{'-shuffled' * (form == 'shuffled')}.tsv{'.gz' * (form == 'gzip')}"
    rng, z = np.random.default_rng([site, 1]), z_scores(site, size, n_sites)
    order = np.flatnonzero(rng.random(size) >= 0.03)
    order = rng.permutation(order) if form == "shuffled" else order
    with gzip.open(folder / name, "wb", 4) if form == "gzip" else (folder / name).open("wb") as stream:
        for start in range(0, len(order), _BLOCK):
            rows = order[start : start + _BLOCK]
            error, is_swapped = rng.uniform(0.01, 0.1, len(rows)), rng.random(len(rows)) < 0.2
            columns = {
                "CHR": rows * 22 // size + 1,
                "BP": 10_000 + rows * 19,
                "SNP": "rs" + pl.Series(rows * 7_919 % 100_000_007).cast(pl.String),
                "A1": pl.Series(list("ACGT")).gather((rows + 2 * is_swapped) % 4),
                "A2": pl.Series(list("GTAC")).gather((rows + 2 * is_swapped) % 4),
                "FREQ": rng.uniform(0.01, 0.99, len(rows)).round(4),
                "BETA": (z[rows] * error * np.where(is_swapped, -1, 1)).round(6),
                "SE": error.round(6),
                "P": pl.Series(2 * ndtr(-np.abs(z[rows]))).round_sig_figs(6),
            }
            if form in ("sizes", "names"):
                columns |= {"EAF": columns.pop("FREQ"), "N": rng.integers(9000, 10_000, len(rows))}
            frame = pl.DataFrame(columns)
            if form == "names" and site % 3 == 0:
                frame = frame.with_columns(SNP=pl.format("chr{}:{}:{}:{}", "CHR", "BP", "A2", "A1"))
            stream.write(frame.write_csv(separator="\t", include_header=not start).encode())
    return name
