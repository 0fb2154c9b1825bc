"""What no tool of our kind can skip: peer_copying.py OUTPUT TABLE...

It loads the same libraries, reads the seven columns that we read, and puts a table of our result's size on the disk.
It joins nothing, checks nothing and decides nothing.
"""

import os
import sys
from pathlib import Path

import polars as pl
from scipy.special import log_ndtr, ndtr

output, *paths = sys.argv[1:]
for path in paths:
    table = pl.read_csv(path, separator="\t", columns=["CHR", "BP", "SNP", "A1", "A2", "BETA", "P"])
effects = table["BETA"].to_numpy()
filler = {"pvalue": ndtr(effects), "log": log_ndtr(effects), "rest": pl.lit("1.0 10 false + ++++++++++")}
with Path(output).open("wb") as stream:
    table.with_columns(**filler).write_csv(stream, separator="\t")
    stream.flush()
    os.fsync(stream.fileno())
