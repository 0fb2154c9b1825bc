"""A folder as one table in parts, such as a file for each chromosome."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers.table import PART_ROWS, ROW, AsNumbers, Table
from fedfwer.tables.remarks import Log, listed

_BESIDE_TABLES = (
    ".log",
    ".tbi",
    ".csi",
    ".md5",
    ".sha256",
    ".id",
    ".nosex",
    ".index",
    ".yaml",
    ".md",
    ".crc",
)


def parts_of(folder: str, log: Log) -> list[Path]:
    """The files of a folder in natural order, so that chr2 comes before chr10, without logs and indexes."""
    visible = [path for path in Path(folder).iterdir() if not path.name.startswith((".", "_", "~$"))]
    parts = [path for path in visible if path.is_file() and path.suffix.lower() not in _BESIDE_TABLES]
    if not parts:
        raise FedfwerError(f"{folder}: cannot be read: the folder holds no table.")
    if others := sorted(path.name for path in visible if path not in parts):
        remarks = log.warnings if any(path.is_dir() for path in visible) else log.notes
        remarks.add(
            folder, f"passed over {listed(others, 3)}; only the tables in the folder itself are read."
        )
    parts.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name))
    log.notes.add(folder, f"read one table in {len(parts):,} part(s): {listed([p.name for p in parts], 3)}.")
    return parts


def joined(
    folder: str, parts: list[Path], open_part: Callable[[Path], AbstractContextManager[Table]]
) -> Table:
    """The parts' rows under the first part's header. Each part is open only while it is read."""
    with open_part(parts[0]) as first:
        header = first.names

    def batches(indices: Sequence[int], as_numbers: AsNumbers) -> Iterator[pl.DataFrame]:
        for number, path in enumerate(parts):
            with open_part(path) as part:
                own = _same_columns(part, header, indices, parts[0].name)
                rows = pl.col(ROW).cast(pl.UInt64) + number * PART_ROWS
                for batch in part.batches(sorted(own.values()), as_numbers if part.names == header else dict):
                    yield batch.select(
                        *(pl.col(str(at)).alias(str(index)) for index, at in own.items()), rows
                    )

    return replace(first, place=folder, batches=batches, parts=tuple(path.name for path in parts))


def _same_columns(part: Table, header: list[str], indices: Sequence[int], first: str) -> dict[int, int]:
    """Where this part has each of the first part's columns."""
    if sorted(part.names) != sorted(header):
        raise FedfwerError(
            f"{part.place}: its columns, {part.labels()}, are not those of {first}. A folder is one site's table "
            "in parts; move other files out of it."
        )
    return {index: index if part.names == header else part.find(header[index], "") for index in indices}
