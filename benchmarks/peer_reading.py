"""The floor for any tool: Polars reading the columns that `analyze` uses, and no more."""

import sys

import polars as pl

for path in sys.argv[1:]:
    pl.read_csv(path, separator="\t", columns=["CHR", "BP", "SNP", "A1", "A2", "BETA", "SE", "P"])
