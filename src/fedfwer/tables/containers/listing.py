"""A list of one identifier a line, as a table of one column. `roles/lists.py` decides what its lines are."""

from collections.abc import Iterator
from itertools import chain

import polars as pl

from fedfwer.tables.containers.table import Table


def listing_table(place: str, batches: Iterator[pl.DataFrame]) -> Table:
    """Leave out the comments at the top of a list."""
    first = next(batches).drop_nulls()
    is_comment = (first["0"] == "#") | first["0"].str.contains("^#[ #]")
    n_comments = (~is_comment).append(pl.Series([True])).arg_true()[0]
    return Table(place, ["id"], [], lambda *_: chain([first.slice(n_comments)], batches), is_list=True)
