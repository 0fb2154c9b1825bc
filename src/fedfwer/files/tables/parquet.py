"""A Parquet file, as text. A float becomes the shortest text that reads back as the same float."""

from collections.abc import Iterator, Sequence
from typing import IO

import polars as pl

from fedfwer.files.tables import names
from fedfwer.files.tables.table import ROW, SAMPLE_ROWS, Table, check_rows

_BATCH_ROWS = 2**21
_PANDAS_INDEX = "__index_level_0__"


def open_parquet(file: IO[bytes], place: str) -> Table:
    scan = pl.scan_parquet(file)
    schema = scan.collect_schema()
    n_rows = scan.select(pl.len()).collect().item()
    check_rows(n_rows, place)
    stored = sorted(schema, key=lambda name: name != _PANDAS_INDEX)

    def text(index: int) -> pl.Expr:
        dtype = schema[stored[index]]
        cells = pl.nth(schema.names().index(stored[index]))
        if dtype.is_nested() or dtype == pl.Duration:
            cells = pl.when(cells.is_not_null()).then(pl.lit(f"<{dtype.base_type()}>"))
        cells = cells.cast(pl.String)
        return (cells if dtype.is_numeric() else cells.str.strip_chars().replace("", None)).alias(str(index))

    def batches(indices: Sequence[int]) -> Iterator[pl.DataFrame]:
        for start in range(0, n_rows, _BATCH_ROWS):
            frame = scan.slice(start, _BATCH_ROWS).select(map(text, indices)).collect()
            yield frame.with_row_index(ROW, offset=start + 1)

    head = scan.head(SAMPLE_ROWS).select(map(text, range(len(stored)))).collect()
    header = ["" if name == _PANDAS_INDEX else names.clean(name) for name in stored]
    return Table(place, header, [[cell or "" for cell in row] for row in head.iter_rows()], batches)
