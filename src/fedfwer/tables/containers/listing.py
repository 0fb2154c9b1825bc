"""A list of one identifier a line, as a table of one column."""

from collections.abc import Iterator
from itertools import chain

import polars as pl

from fedfwer.tables import names
from fedfwer.tables.containers.table import Table


def listing_table(place: str, batches: Iterator[pl.DataFrame]) -> Table:
    """Leave out the comments at the top of a list, and then a well-known header such as `SNP`."""
    first = next(batches).drop_nulls()
    n_skipped = 0
    for cell in first["0"]:
        is_comment = cell == "#" or cell.startswith(("# ", "##"))
        n_skipped += is_comment or names.is_identifier(cell)
        if not is_comment:
            break
    return Table(place, ["id"], [], lambda _indices: chain([first.slice(n_skipped)], batches))
