"""Report files in JSON and Parquet, versions 1 to 3. docs/formats.md specifies them."""

import base64
import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, starmap
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from fedfwer.files.atomic import PathLike
from fedfwer.files.documents import (
    PARQUET_KEY,
    PARQUET_MAGIC,
    decode_json,
    inert_bytes,
    kind_of,
    read_text,
    reading,
    reading_parquet,
)
from fedfwer.procedure.terms import TERMS
from fedfwer.study.options.maps import cell_type
from fedfwer.study.options.weights import LARGEST_CLASS, is_weighable
from fedfwer.study.report import (
    EXTRAS,
    Content,
    Estimates,
    InCells,
    InFull,
    Report,
    ReportsOnDemand,
    UnderMasks,
)
from fedfwer.support.arrays import Floats, Ints, Words
from fedfwer.support.errors import FedfwerError, require
from fedfwer.support.limits import MAX_CELLS, MAX_HYPOTHESES, MAX_JSON_REPORT_BYTES, check_count

VERSION = 3
SUFFIXES = (".json", ".parquet")
_BLOCK = 2**16
_ARRAYS = ("cells", "pvalues", *EXTRAS)
_WHOLE = ("cells", "signs", "classes")
_REMEDY = "ask the site to send it again."


class _Document(msgspec.Struct, forbid_unknown_fields=True):
    format: str
    version: int
    fingerprint: str
    site: str
    n_cells: int | None
    checksum: str
    cells: list[int | None] | None = None
    pvalues: list[float | None] | None = None
    request: str | None = None
    signs: list[int] | None = None
    effects: list[float | None] | None = None
    standard_errors: list[float | None] | None = None
    sizes: list[float | None] | None = None
    classes: list[int] | None = None
    frequencies: list[float | None] | None = None
    masked: list[str] | None = None
    """The names of a masked report's terms."""
    words: list[str] | None = None
    """In JSON, each of its words for all the hypotheses, in Base64."""


def report_files(paths: Sequence[PathLike]) -> Collection[Report]:
    """Return reports that are read from their files one at a time, each time they are gone through."""
    return ReportsOnDemand(load_report, paths)


def write_report(report: Report, suffix: str, stream: BinaryIO) -> None:
    """Write as ".json" or as ".parquet"."""
    header: dict[str, Any] = {
        "format": "fedfwer-report",
        "version": report.version,
        "fingerprint": report.fingerprint,
    }
    header |= {"site": report.site, "n_cells": report.n_cells, "checksum": report.checksum}
    header |= {"request": report.request} if report.request else {}
    columns = report.content.stored
    is_masked = isinstance(report.content, UnderMasks)
    if isinstance(report.content, UnderMasks):
        header |= {"masked": list(report.content.words)}
    if suffix == ".parquet":
        import polars as pl

        frame = pl.DataFrame(columns, nan_to_null=True)
        if report.n_cells and report.n_gaps:
            frame = frame.with_columns(pl.col("cells").replace(0, None))
        frame.write_parquet(
            stream,
            metadata={PARQUET_KEY: json.dumps(header)},
            statistics=False,
            row_group_size=2**20,
            compression="uncompressed" if is_masked else "zstd",
        )
        return
    written = stream.write(inert_bytes(json.dumps(header, indent=2, ensure_ascii=False).removesuffix("\n}")))
    pieces = _json_words(columns.values()) if is_masked else chain(*starmap(_json_array, columns.items()))
    for piece in pieces:
        written += stream.write(piece)
        if written > MAX_JSON_REPORT_BYTES - 16:
            raise FedfwerError(
                f"this report is above the limit of {MAX_JSON_REPORT_BYTES:,} bytes for JSON; name a .parquet file."
            )
    stream.write(b"\n}\n")


def _json_words(words: Iterable[Ints | Floats]) -> Iterator[bytes]:
    """Yield the field of a masked report's words. Many readers of JSON would round them if they were numbers."""
    yield b',\n  "words": ['
    for number, word in enumerate(words):
        yield b'%s\n    "%s"' % (b"," if number else b"", base64.b64encode(word.astype("<u8").tobytes()))
    yield b"\n  ]"


def _json_array(name: str, values: Ints | Floats) -> Iterator[bytes]:
    """Yield a field of short lines, in blocks. A gap is null."""
    yield f',\n  "{name}": ['.encode()
    width = 4 if values.dtype.kind == "f" else 32
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK].tolist()
        block = [value or None for value in block] if name == "cells" else block
        lines = (msgspec.json.encode(block[row : row + width])[1:-1] for row in range(0, len(block), width))
        yield (b",\n    " if start else b"\n    ") + b",\n    ".join(lines)
    yield b"\n  ]"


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
    if document.masked is not None or document.words is not None:
        encoded = document.words or []
        return _masked(document, len(encoded), lambda at: _from_base64(encoded[at]), str(path))
    stored = {name: each for name in _ARRAYS if (each := getattr(document, name)) is not None}
    _check_names(document, list(stored), str(path))
    try:
        arrays: dict[str, Ints | Floats] = {
            name: np.array(each, dtype=float) for name, each in stored.items()
        }
    except OverflowError:
        raise FedfwerError(f"{path} holds a number that is too large; {_REMEDY}") from None
    return _checked(document, arrays, int(np.count_nonzero(np.isnan(next(iter(arrays.values()))))), str(path))


def _from_base64(text: str) -> Words:
    try:
        return np.frombuffer(base64.b64decode(text, validate=True), "<u8")
    except ValueError:
        return np.zeros(0, np.uint64)


def _masked(document: _Document, n_words: int, word_at: Callable[[int], Words], place: str) -> Report:
    """Return a masked report, whose words are fetched one at a time."""
    names, altered = document.masked or [], f"{place} is not a whole masked report; {_REMEDY}"
    is_alone = all(getattr(document, name) is None for name in (*_ARRAYS, "request", "n_cells"))
    are_terms = names[:1] == ["count"] and names == [name for name in TERMS if name in names]
    require(is_alone and are_terms and n_words == sum(TERMS[name].n_words for name in names), altered)
    fetched, size = map(word_at, range(n_words)), len(word_at(0))
    words = {name: np.empty((TERMS[name].n_words, size), np.uint64) for name in names}
    for row in chain(*words.values()):
        require(len(word := next(fetched)) == size > 0, altered)
        row[:] = word
    return _unaltered(document, UnderMasks(words), place)


def _check_names(document: _Document, names: list[str], place: str) -> None:
    """Refuse arrays that are not cells, p-values or estimates, with the others that may go beside each."""
    if document.n_cells is not None:
        first, others = ["cells"], {"signs", "classes"}
    elif "pvalues" in names or document.version < 3:
        first, others = ["pvalues"], set(EXTRAS) - {"classes"}
    else:
        first, others = ["effects", "standard_errors"], {"sizes", "frequencies"}
    has_estimates = not {"effects", "standard_errors", "sizes"}.isdisjoint(names)
    if has_estimates and document.version < 3 and (document.request is None or document.n_cells is not None):
        raise FedfwerError(
            f"{place} has estimates, which only a second report's p-values may have; {_REMEDY}"
        )
    if names[: len(first)] != first or not set(names[len(first) :]) <= others:
        raise FedfwerError(f"{place} must hold {' and '.join(first)} and nothing else; {_REMEDY}")


def _decode(text: str, place: str) -> _Document:
    return decode_json(text, place, _Document, "report", VERSION, _REMEDY)


def read_parquet_report(stream: BinaryIO, place: str) -> Report:
    """Read a Parquet report from an open file. `place` names it in messages."""
    import polars as pl

    with reading_parquet(stream, place, "report", 64 * MAX_HYPOTHESES, _REMEDY) as (header, scan):
        document = _decode(header, place)
        n_rows = scan.select(pl.len()).collect().item()
        if document.masked is not None:
            check_count(f"hypotheses in {place}", n_rows, MAX_HYPOTHESES)
            n_words = len(types := scan.collect_schema().dtypes()) * (set(types) == {pl.UInt64})
            return _masked(
                document,
                n_words,
                lambda at: scan.select(pl.nth(at)).collect().to_series().fill_null(0).to_numpy(),
                place,
            )
        schema, name = scan.collect_schema(), "cells" if document.n_cells is not None else "pvalues"
        is_alone = set(schema.names()) <= {name, *EXTRAS} and (
            document.version > 2 or schema.names()[:1] == [name]
        )
        is_alone &= all(getattr(document, each) is None for each in _ARRAYS)
        if not is_alone or not all(each.is_float() or each.is_integer() for each in schema.values()):
            raise FedfwerError(f"{place} must hold one column of numbers, named {name}; {_REMEDY}")
        _check_names(document, schema.names(), place)
        check_count(f"hypotheses in {place}", n_rows, MAX_HYPOTHESES)
        frame = scan.collect()
    arrays, n_gaps = {}, frame.to_series().null_count()
    for name in frame.columns:  # One at a time, so that each is freed before the next is copied.
        column = frame.drop_in_place(name)
        is_whole = (
            column.dtype.is_integer() and (name == "cells" or not column.has_nulls()) and name in _WHOLE
        )
        arrays[name] = column.fill_null(0).to_numpy() if is_whole else column.cast(pl.Float64).to_numpy()
    return _checked(document, arrays, n_gaps, place)


def _checked(document: _Document, arrays: Mapping[str, Ints | Floats], n_gaps: int, place: str) -> Report:
    """Return the report for arrays in the first of which each of `n_gaps` gaps is NaN, or 0 among whole numbers."""
    name, values = next(iter(arrays.items()))
    extras = {name: _extra(name, arrays[name], len(values), place) for name in EXTRAS if name in arrays}
    content: Content
    if name == "effects":
        content = _estimates(extras, place)
    elif document.n_cells is None:
        _check_entries(document, values, n_gaps, place)
        content = InFull(np.asarray(values, float), **extras)
    else:
        _check_entries(document, values, n_gaps, place)
        whole = np.nan_to_num(values) if values.dtype.kind == "f" else values
        content = InCells(np.asarray(whole, cell_type(document.n_cells)), document.n_cells, **extras)
    return _unaltered(document, content, place)


def _unaltered(document: _Document, content: Content | UnderMasks, place: str) -> Report:
    report = Report(document.fingerprint, document.site, content, document.request, source=place)
    if report.checksum != document.checksum:
        raise FedfwerError(f"{place} was altered after it was made: its checksum does not match; {_REMEDY}")
    return report


def _check_entries(document: _Document, values: Ints | Floats, n_gaps: int, place: str) -> None:
    """Refuse a value that is no cell, or in a full report no p-value."""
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


def _estimates(arrays: dict[str, Floats], place: str) -> Estimates:
    """Return estimates in which each effect has a standard error that can weight it, and a gap has neither."""
    effects, errors = arrays["effects"], arrays["standard_errors"]
    is_allowed = is_weighable(effects, errors) | (np.isnan(effects) & np.isnan(errors))
    if not is_allowed.all():
        at = int(np.argmin(is_allowed))
        fault = f"the effect {effects[at]:g} with the standard error {errors[at]:g} is no estimate"
        raise FedfwerError(f"{place}, entry {at + 1}: {fault}; {_REMEDY}")
    return Estimates.of(**arrays)


def _extra(name: str, values: Ints | Floats, size: int, place: str) -> Any:
    """Return one of the `EXTRAS`, checked."""
    if name in _WHOLE:
        largest = 1 if name == "signs" else LARGEST_CLASS
        allowed = (values >= -largest) & (values <= largest)
        allowed &= values % 1 == 0 if values.dtype.kind == "f" else True
    elif name == "frequencies":
        allowed = ~(values < 0) & ~(values > 1)
    else:
        allowed = ~np.isinf(values) if name == "effects" else ~np.isinf(values) & ~(values <= 0)
    if len(values) != size or not allowed.all():
        raise FedfwerError(f"{place}: its {name} are not one possible value for each hypothesis; {_REMEDY}")
    return values.astype(np.int8 if name == "signs" else np.int16, copy=False) if name in _WHOLE else values
