"""A Parquet file, as text. A float becomes the shortest text that reads back as the same float."""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO

import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.support.memory import check_memory
from fedfwer.support.text import clean_name
from fedfwer.tables.containers.parquet_pages import expanded_bytes
from fedfwer.tables.containers.table import ROW, SAMPLE_ROWS, Table, check_expansion, check_rows, sample_of
from fedfwer.tables.remarks import Located

_BATCH_ROWS = 2**21
_PANDAS_INDEX = "__index_level_0__"


def open_parquet(file: IO[bytes], source: Located) -> Table:
    place = source.place
    size, expanded = file.seek(0, io.SEEK_END), expanded_bytes(file)
    if expanded is None:
        raise FedfwerError(f"{place}: the Parquet file is cut short or damaged; copy it again.")
    check_expansion(expanded, size, place)
    file.seek(0)
    scan = pl.scan_parquet(file)
    schema = scan.collect_schema()
    n_rows = scan.select(pl.len()).collect().item()
    check_rows(n_rows, place)
    check_memory(place, n_rows)
    stored = sorted(schema, key=lambda name: name != _PANDAS_INDEX)

    def read(indices: Sequence[int], batch_rows: int) -> Iterator[pl.DataFrame]:
        columns = [pl.nth(schema.names().index(stored[index])).alias(str(index)) for index in indices]
        n_bytes = 0
        for start in range(0, max(n_rows, 1), batch_rows):
            frame = scan.slice(start, batch_rows).select(columns).collect()
            n_bytes += sum(map(_text_bytes, frame))
            check_expansion(n_bytes, size, place)
            text = pl.DataFrame([_text(cells) for cells in frame])
            yield text.with_row_index(ROW, offset=start + 1)

    sample = sample_of(next(read(range(len(stored)), SAMPLE_ROWS)))
    header = ["" if name == _PANDAS_INDEX else clean_name(name) for name in stored]
    return Table(place, source.log, header, sample, lambda indices, _: read(indices, _BATCH_ROWS))


def _text_bytes(cells: pl.Series) -> int:
    """The size of a column of text once each cell is a copy. As it is read, equal cells may share memory."""
    if cells.dtype in (pl.Categorical, pl.Enum):
        counts = cells.value_counts(name="count").cast({cells.name: pl.String, "count": pl.Int64})
        return int((counts[cells.name].str.len_bytes() * counts["count"]).sum())
    if cells.dtype in (pl.String, pl.Binary):
        return int(cells.cast(pl.Binary).bin.size().cast(pl.Int64).sum())
    return 0


def _text(cells: pl.Series) -> pl.Series:
    """A value that has no text, such as a list or an image, is shown by its type. It is never a gap."""
    if cells.dtype.is_numeric():
        return cells.cast(pl.String)
    if not cells.dtype.is_nested():
        with suppress(pl.exceptions.PolarsError):
            return cells.cast(pl.String).str.strip_chars().replace("", None)
    return cells.is_null().replace_strict({False: f"<{cells.dtype.base_type()}>", True: None})
