"""What no tool of our kind can skip: peer_copying.py copy|join OUTPUT TABLE...

It loads the same libraries, reads the seven columns that we read, and puts a table of our result's size on the disk.
It checks nothing and decides nothing. With `join` it also finds each identifier in the first table.
"""

import os
import sys
from pathlib import Path

import polars as pl
from scipy.special import log_ndtr, ndtr

task, output, *paths = sys.argv[1:]
first = None
for path in paths:
    table = pl.read_csv(path, separator="\t", columns=["CHR", "BP", "SNP", "A1", "A2", "BETA", "P"])
    if first is None:
        first = table.select("SNP").with_row_index()
    elif task == "join":
        table.select("SNP").join(first, on="SNP", how="left", maintain_order="left")
effects = table["BETA"].to_numpy()
filler = {"pvalue": ndtr(effects), "log": log_ndtr(effects), "rest": pl.lit("1.0 10 false + ++++++++++")}
with Path(output).open("wb") as stream:
    table.with_columns(**filler).write_csv(stream, separator="\t")
    stream.flush()
    os.fsync(stream.fileno())
