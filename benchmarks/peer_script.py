"""The script that an analyst would write, assuming one row order: peer_script.py OUTPUT TABLE..."""

import sys

import numpy as np
import polars as pl
from scipy.stats import combine_pvalues
from statsmodels.stats.multitest import multipletests

output, *paths = sys.argv[1:]
first = pl.read_csv(paths[0], separator="\t", columns=["SNP", "P"])
others = [pl.read_csv(path, separator="\t", columns=["P"]) for path in paths[1:]]
combined = combine_pvalues(np.array([table["P"].to_numpy() for table in (first, *others)]), axis=0)
rejected, adjusted, *_ = multipletests(combined.pvalue, method="holm")
columns = {"statistic": combined.statistic, "pvalue": combined.pvalue, "adjusted_pvalue": adjusted}
pl.DataFrame({"hypothesis": first["SNP"], **columns, "rejected": rejected}).write_csv(output)
