"""Results as tables and as JSON."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, BinaryIO

from fedfwer.study.result import Result

if TYPE_CHECKING:
    import polars as pl

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet")
_BLOCK = 2**18


def write_table(frame: pl.DataFrame, suffix: str, stream: BinaryIO) -> None:
    """Write in the format of one of `TABLE_SUFFIXES`.

    In CSV and TSV, text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    import polars as pl

    if suffix == ".parquet":
        frame.write_parquet(stream)
        return
    inert = frame.with_columns(pl.col(pl.String).str.replace(r"^[=+\-@\t\r]", "'$0"))
    inert.write_csv(stream, separator="\t" if suffix == ".tsv" else ",")


def write_json(result: Result, stream: BinaryIO) -> None:
    """Write `result.to_dict()` with a hypothesis on each line, without holding it all as Python objects."""
    stream.write(
        json.dumps(result.overall(), indent=2).removesuffix("\n}").encode() + b',\n  "hypotheses": ['
    )
    for number, block in enumerate(result.to_frame().iter_slices(_BLOCK)):
        lines = block.write_ndjson().removesuffix("\n").replace("\n", ",\n    ")
        stream.write(b"," * (number > 0) + b"\n    " + lines.encode())
    stream.write(b"\n  ]\n}\n")
