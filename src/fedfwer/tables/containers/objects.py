"""Python's containers as columns: arrays, series, mappings and frames."""

from collections.abc import Collection, Mapping
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from fedfwer.study.identifiers import clean_identifiers
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables.containers.table import ROW, SAMPLE_ROWS, Column, Table


class RowNumbers(list[int]):
    """An unnamed pandas index of integers, such as sorting or dropping rows leaves."""


def numbers_of(values: Any, place: str) -> Floats:
    """A vector of floats, with NaN for None and for whatever a library calls missing."""
    values = list(values.values()) if isinstance(values, Mapping) else values
    try:
        if hasattr(values, "isna"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "bcmM":
            raise TypeError(f"they are of type {array.dtype}")
        array = np.ascontiguousarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise FedfwerError(f"{place}: these are not numbers ({error}); use NaN or None for a gap.") from None
    if array.ndim != 1:
        raise FedfwerError(f"{place}: the shape is {array.shape}; give one number for each hypothesis.")
    return array


def number_column(values: Any, place: str) -> Column:
    return Column(place, "", pl.Series(numbers_of(values, place)))


def label_column(labels: Any, place: str, name: object = None) -> Column:
    return Column(place, "" if name is None else str(name), clean_identifiers(labels))


def labels_of(values: Any) -> Any:
    """The keys of a mapping, or a pandas index that is more than the row numbers; otherwise None."""
    if isinstance(values, Mapping):
        return list(values)
    index = getattr(values, "index", None)
    if index is None or callable(index):
        return None
    if index.dtype.kind not in "iu" or index.name is not None:
        return index.tolist()
    return None if np.array_equal(index, np.arange(len(index))) else RowNumbers(index.tolist())


def are_pandas(*columns: Any) -> bool:
    return all(hasattr(each, "isna") and hasattr(each, "index") for each in columns)


def text_in(column: Any) -> list[str]:
    """The text among a column's first entries."""
    is_column = isinstance(column, Collection) and not isinstance(column, Mapping | str)
    if not is_column or not getattr(column, "ndim", 1):
        return []
    return [each for each in islice(column, 100) if isinstance(each, str)]


def columns_of(table: Any, place: str) -> dict[Any, Any] | None:
    """The columns of a frame, without one that repeats its index. None for anything but a frame."""
    if not hasattr(table, "columns"):
        return None
    if len(set(table.columns)) < len(table.columns):
        raise FedfwerError(f"{place}: two columns have the same name; give each site its own.")
    index = labels_of(table)
    columns = {name: table[name] for name in table.columns}
    return {name: each for name, each in columns.items() if not (text_in(each) and list(each) == index)}


def text_table(frame: Any, place: str) -> Table:
    """A frame of names and alleles, as if it had been read from a file."""
    columns = columns_of(frame, place) or {}
    if type(index := labels_of(frame)) is list:
        columns = {frame.index.name or "": index, **columns}
    cells = (clean_identifiers(each).replace(["", "nan", "<NA>"], None) for each in columns.values())
    text = pl.DataFrame([each.rename(str(number)) for number, each in enumerate(cells)]).with_row_index(
        ROW, 1
    )
    sample = [[cell or "" for cell in row] for row in text.drop(ROW).head(SAMPLE_ROWS).iter_rows()]
    return Table(
        place, list(map(clean_name, columns)), sample, lambda at, _: iter([text.select(*map(str, at), ROW)])
    )
