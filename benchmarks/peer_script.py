"""The script that an analyst would write, with no checks: peer_script.py OUTPUT TABLE...

It takes the first table's variants, and aligns the signs by the effect allele alone.
"""

import sys

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri
from statsmodels.stats.multitest import multipletests

output, *paths = sys.argv[1:]
family = pl.read_csv(paths[0], separator="\t", columns=["SNP", "A1"]).rename({"A1": "coded"})
total, n_reporting = np.zeros(family.height), np.zeros(family.height)
for path in paths:
    table = pl.read_csv(path, separator="\t", columns=["SNP", "A1", "BETA", "P"])
    table = family.join(table, on="SNP", how="left", maintain_order="left")
    signs = table["BETA"].sign() * (2 * (table["A1"] == table["coded"]).cast(pl.Int8) - 1)
    z = -ndtri(table["P"].to_numpy() / 2) * signs.to_numpy()
    total += np.nan_to_num(z)
    n_reporting += ~np.isnan(z)
statistic = total / np.sqrt(n_reporting)
pvalue = 2 * ndtr(-np.abs(statistic))
rejected, adjusted, *_ = multipletests(pvalue, method="holm")
columns = {"statistic": statistic, "pvalue": pvalue, "adjusted_pvalue": adjusted, "rejected": rejected}
family.with_columns(**columns).write_csv(output, separator="\t")
