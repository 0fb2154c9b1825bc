r"""Results as tables and as JSON.

In CSV and TSV, text that a spreadsheet would run or a terminal would obey is marked by a leading apostrophe.
In marked text a backslash is doubled and a control character is spelled out. Text that starts with an
apostrophe is marked too, so that no two names are written alike. All other text is written as it is.

    =1+1  ->  '=1+1        '=1+1  ->  ''=1+1        a, then ESC  ->  'a\x1b        a\x1b  ->  a\x1b
"""

from __future__ import annotations

import io
import json
import string
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain
from typing import TYPE_CHECKING, BinaryIO

from fedfwer.centre.result import Result
from fedfwer.files.documents import inert_bytes
from fedfwer.support.threads import in_order

if TYPE_CHECKING:
    import polars as pl

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet")
_BLOCK = 2**16

# Control characters, and the characters that break a line or change the direction of writing.
_CONTROLS = "".join(
    map(chr, [*range(0x20), *range(0x7F, 0xA0), *range(0x2028, 0x202F), *range(0x2066, 0x206A)])
)
_SPELLINGS = {each: each.encode("unicode_escape").decode() for each in "\\" + _CONTROLS}
_NEEDS_MARK = f"^['=+@-]|[{_CONTROLS}]"
_ONLY_SIGNS = "^[+?-]+$"
"""Directions such as `+` and `++-?` hold nothing that a spreadsheet could run."""
_HARMLESS = (string.ascii_letters + string.digits + ":_./").encode()


def frames_of(result: Result) -> Iterator[pl.DataFrame]:
    return (block.to_frame() for block in result.in_blocks(_BLOCK))


def write_table(frames: Iterable[pl.DataFrame], suffix: str, stream: BinaryIO) -> None:
    """Write the frames as one table, in the format of one of `TABLE_SUFFIXES`. In CSV and TSV, text is `escaped`."""
    import polars as pl

    if suffix == ".parquet":
        _in_turn(iter(frames)).sink_parquet(stream)
        return

    def lines_of(numbered: tuple[int, pl.DataFrame]) -> memoryview:
        (number, frame), lines = numbered, io.BytesIO()
        texts = (pl.String, pl.Categorical, pl.Enum)
        inert = pl.DataFrame(
            [escaped(each.cast(pl.String)) if each.dtype in texts else each for each in frame]
        )
        inert.write_csv(lines, include_header=not number, separator="\t" if suffix == ".tsv" else ",")
        return lines.getbuffer()

    with closing(in_order(lines_of, enumerate(frames))) as blocks:
        for block in blocks:
            stream.write(block)


def _in_turn(frames: Iterator[pl.DataFrame]) -> pl.LazyFrame:
    """Return the frames as one lazy frame, which takes each only when it is about to be written."""
    from polars.io.plugins import register_io_source

    first = next(frames)
    return register_io_source(lambda *_: chain([first], frames), schema=first.schema)


def escaped(texts: pl.Series) -> pl.Series:
    """Return text as it is written in CSV and TSV."""
    if _is_plain(texts) or not (is_marked := _needs_mark(texts)).any():
        return texts
    return ("'" + texts.str.replace_many(_SPELLINGS)).zip_with(is_marked, texts).alias(texts.name)


def unescaped(cells: pl.Series) -> pl.Series:
    """Return the text that `escaped` turned into these cells."""
    texts = cells.str.strip_prefix("'").str.replace_many(list(_SPELLINGS.values()), list(_SPELLINGS))
    return texts.zip_with(cells.str.starts_with("'") & _needs_mark(texts), cells)


def _is_plain(texts: pl.Series) -> bool:
    """Return whether a column is all letters and digits, or all signs. Bytes show that sooner than a pattern."""
    blocks = (
        texts.slice(start, _BLOCK).str.join("").item().encode() for start in range(0, len(texts), _BLOCK)
    )
    return all(not block.translate(None, _HARMLESS) or not block.translate(None, b"+-?") for block in blocks)


def _needs_mark(texts: pl.Series) -> pl.Series:
    return texts.str.contains(_NEEDS_MARK) & ~texts.str.contains(_ONLY_SIGNS)


def write_json(result: Result, stream: BinaryIO) -> None:
    """Write `result.to_dict()` with a hypothesis on each line, without holding it all as Python objects."""
    stream.write(
        json.dumps(result.overall(), indent=2).removesuffix("\n}").encode() + b',\n  "hypotheses": ['
    )
    for number, block in enumerate(frames_of(result)):
        lines = block.write_ndjson().removesuffix("\n").replace("\n", ",\n    ")
        stream.write((b",\n    " if number else b"\n    ") + inert_bytes(lines))
    stream.write(b"\n  ]\n}\n")
