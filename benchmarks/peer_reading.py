"""The floor for any tool: Polars reading the identifier, the alleles, the effect and the p-value, and no more."""

import sys

import polars as pl

for path in sys.argv[1:]:
    pl.read_csv(path, separator="\t", columns=["SNP", "A1", "A2", "BETA", "P"])
