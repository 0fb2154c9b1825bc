"""Report files in JSON and Parquet, version 1. docs/formats.md specifies them."""

import json
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, cast

import msgspec
import numpy as np

from fedfwer.files.atomic import PathLike
from fedfwer.files.documents import PARQUET_MAGIC, check_format, kind_of, read_text, reading
from fedfwer.study.options.maps import cell_type
from fedfwer.study.report import Report
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_CELLS, MAX_HYPOTHESES, MAX_JSON_REPORT_BYTES, check_count

VERSION = 1
SUFFIXES = (".json", ".parquet")
_KEY = "fedfwer"
_BLOCK = 2**16
_REMEDY = "ask the site to send it again."


class _Envelope(msgspec.Struct):
    format: Any = None
    version: Any = None


class _Document(msgspec.Struct, forbid_unknown_fields=True):
    format: str
    version: int
    fingerprint: str
    site: str
    n_cells: int | None
    checksum: str
    cells: list[int | None] | None = None
    pvalues: list[float | None] | None = None


class ReportFiles(Collection[Report]):
    """Reports that are read from their files one at a time, each time they are gone through."""

    def __init__(self, paths: Sequence[PathLike]) -> None:
        self._paths = paths

    def __iter__(self) -> Iterator[Report]:
        return map(load_report, self._paths)

    def __len__(self) -> int:
        return len(self._paths)

    def __contains__(self, report: object) -> bool:
        return any(each == report for each in self)


def _column(n_cells: int | None) -> str:
    return "pvalues" if n_cells is None else "cells"


def write_report(report: Report, suffix: str, stream: BinaryIO) -> None:
    """Write as ".json" or as ".parquet"."""
    header = {"format": "fedfwer-report", "version": VERSION, "fingerprint": report.fingerprint}
    header |= {"site": report.site, "n_cells": report.n_cells, "checksum": report.checksum}
    if suffix == ".parquet":
        import polars as pl

        values = pl.Series(_column(report.n_cells), report.cells, nan_to_null=True)
        values = values.replace(0, None) if report.n_cells and report.n_gaps else values
        metadata = {_KEY: json.dumps(header)}
        values.to_frame().write_parquet(stream, metadata=metadata, statistics=False, row_group_size=2**20)
        return
    written = stream.write(json.dumps(header, indent=2, ensure_ascii=False).removesuffix("\n}").encode())
    written += stream.write(f',\n  "{_column(report.n_cells)}": ['.encode())
    width = 4 if report.n_cells is None else 32
    for start in range(0, len(report.cells), _BLOCK):
        block = [value or None for value in report.cells[start : start + _BLOCK].tolist()]
        lines = (msgspec.json.encode(block[row : row + width])[1:-1] for row in range(0, len(block), width))
        written += stream.write(b"," * (start > 0) + b"\n    " + b",\n    ".join(lines))
        if written > MAX_JSON_REPORT_BYTES - 16:
            raise FedfwerError(
                f"this report is above the limit of {MAX_JSON_REPORT_BYTES:,} bytes for JSON; "
                "name a .parquet file."
            )
    stream.write(b"\n  ]\n}\n")


def load_report(path: PathLike) -> Report:
    """Read a report in JSON or Parquet, and check it against its checksum."""
    with reading(path) as stream:
        if stream.read(4) == PARQUET_MAGIC:
            return read_parquet_report(stream, str(path))
    if Path(path).suffix == ".toml":
        raise FedfwerError(f"{path} is not a report. Check the order of the files: the protocol comes first.")
    if Path(path).suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".gz") and kind_of(path) != "report":
        raise FedfwerError(
            f"{path} is not a report. Run `fedfwer report` on a site's table, or use `analyze`."
        )
    document = _decode(read_text(path, MAX_JSON_REPORT_BYTES, _REMEDY), str(path))
    values = document.pvalues if document.n_cells is None else document.cells
    if values is None or (document.cells is not None and document.pvalues is not None):
        raise FedfwerError(f"{path} must hold {_column(document.n_cells)} and nothing else; {_REMEDY}")
    try:
        numbers = np.array(values, dtype=float)
    except OverflowError:
        raise FedfwerError(f"{path} holds a number that is too large; {_REMEDY}") from None
    return _checked(document, numbers, int(np.count_nonzero(np.isnan(numbers))), str(path))


def _decode(text: str, place: str) -> _Document:
    try:
        envelope = msgspec.json.decode(text, type=_Envelope)
        check_format(place, envelope.format, envelope.version, "report", VERSION)
        return msgspec.json.decode(text, type=_Document)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise FedfwerError(
            f"{place} is not a whole report: it is cut short or altered ({error}); {_REMEDY}"
        ) from None


def read_parquet_report(stream: BinaryIO, place: str) -> Report:
    """Read a Parquet report from an open file. `place` names it in messages."""
    import polars as pl

    from fedfwer.tables.containers.parquet_pages import expanded_bytes

    expanded = expanded_bytes(stream)
    if expanded is None or expanded > 10 * MAX_HYPOTHESES:
        raise FedfwerError(f"{place} is not a whole report: it is cut short or altered; {_REMEDY}")
    try:
        stream.seek(0)
        document = _decode(pl.read_parquet_metadata(stream).get(_KEY, "{}"), place)
        stream.seek(0)
        scan = pl.scan_parquet(stream)
        schema, name = scan.collect_schema(), _column(document.n_cells)
        is_alone = schema.names() == [name] and document.cells is None and document.pvalues is None
        if not is_alone or not (schema[name].is_float() or schema[name].is_integer()):
            raise FedfwerError(f"{place} must hold one column of numbers, named {name}; {_REMEDY}")
        check_count(f"hypotheses in {place}", scan.select(pl.len()).collect().item(), MAX_HYPOTHESES)
        column = scan.collect().to_series()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        reason = str(error).partition("\n")[0][:100]
        raise FedfwerError(
            f"{place} is not a whole report: it is cut short or altered ({reason}); {_REMEDY}"
        ) from None
    is_whole = document.n_cells is not None and column.dtype.is_integer()
    values = column.fill_null(0).to_numpy() if is_whole else column.cast(pl.Float64).to_numpy()
    return _checked(document, values, column.null_count(), place)


def _checked(document: _Document, values: Ints | Floats, n_gaps: int, place: str) -> Report:
    """The report for values in which each of `n_gaps` gaps is NaN, or 0 among whole numbers."""
    n_cells = document.n_cells
    if n_cells is None:
        allowed = ((values > 0) & (values <= 1)) | ((values < -307) & (values > -1e300))
        rule = "a p-value above 0 and at most 1, nor the log10 of one below 1e-308"
    elif 2 <= n_cells <= MAX_CELLS:
        allowed = (values >= 1) & (values <= n_cells)
        allowed &= values % 1 == 0 if values.dtype.kind == "f" else True
        rule = f"a cell from 1 to {n_cells}"
    else:
        raise FedfwerError(
            f"{place}: n_cells is {n_cells}, but must lie between 2 and {MAX_CELLS:,}; {_REMEDY}"
        )
    if np.count_nonzero(allowed) + n_gaps != len(values):
        is_gap = np.isnan(values) if values.dtype.kind == "f" else values == 0
        position = int(np.argmax(~allowed & ~is_gap if (~allowed & ~is_gap).any() else ~allowed))
        raise FedfwerError(f"{place}, entry {position + 1}: {values[position]:g} is not {rule}; {_REMEDY}")
    if n_cells is not None:
        whole = np.nan_to_num(values) if values.dtype.kind == "f" else values
        values = cast("Ints", whole.astype(cell_type(n_cells), copy=False))
    report = Report(document.fingerprint, document.site, n_cells, values, source=place)
    if report.checksum != document.checksum:
        raise FedfwerError(f"{place} was altered after it was made: its checksum does not match; {_REMEDY}")
    return report
