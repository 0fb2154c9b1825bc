"""Records of long arrays by name, of which only a little is kept in memory."""

import mmap
import tempfile
import weakref
from collections.abc import Iterable, Iterator, MutableMapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

MAX_BYTES_IN_MEMORY = 3 * 10**8
Record = TypeVar("Record")


class Store(MutableMapping[str, Record]):
    """Dataclasses whose arrays all have one length, such as each site's evidence.

    Those of a large study wait in a temporary file. The file has no name, only this process can read it, and it ends
    with the process. What comes from it is read-only, and takes memory only while it is in use.
    """

    def __init__(self) -> None:
        self._records: dict[str, Record] = {}
        self._places: dict[str, dict[str, tuple[int, int]]] = {}
        """For each record in the file, the start and the length of each array. The record itself has empty ones."""

    def __setitem__(self, name: str, record: Record) -> None:
        self._records[name] = record
        self._places.pop(name, None)
        n_bytes = sum(array.nbytes for each in self._records.values() for array in _arrays(each).values())
        if len(self._records) - len(self._places) > 1 and n_bytes > MAX_BYTES_IN_MEMORY:
            with suppress(OSError):  # Without room on the disk, it stays in memory.
                self._places[name] = self._write(_arrays(record))
                emptied = {field: np.zeros(0, array.dtype) for field, array in _arrays(record).items()}
                self._records[name] = replace(record, **emptied)  # type: ignore[type-var]

    def __getitem__(self, name: str) -> Record:
        record = self._records[name]
        if name not in self._places:
            return record
        arrays = {
            field: self._mapped(getattr(record, field).dtype, start, length)
            for field, (start, length) in self._places[name].items()
        }
        return replace(record, **arrays)  # type: ignore[type-var]

    def __delitem__(self, name: str) -> None:
        del self._records[name]
        self._places.pop(name, None)

    def __contains__(self, name: object) -> bool:
        return name in self._records

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def reorder(self, names: Iterable[str]) -> None:
        self._records = {name: self._records[name] for name in names}

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _mapped(self, dtype: np.dtype[Any], start: int, length: int) -> NDArray[Any]:
        """Return one array in a mapping of its own, so that whoever keeps it does not keep the others in memory."""
        if not length:
            return np.zeros(0, dtype)
        lead = start % mmap.ALLOCATIONGRANULARITY
        n_bytes = lead + length * dtype.itemsize
        mapped = mmap.mmap(self._file.fileno(), n_bytes, access=mmap.ACCESS_READ, offset=start - lead)
        return np.frombuffer(mapped, dtype, length, lead)

    def _write(self, arrays: dict[str, NDArray[Any]]) -> dict[str, tuple[int, int]]:
        start, places = self._file.tell(), {}
        try:
            for field, array in arrays.items():
                places[field] = self._file.seek(self._file.tell() + -self._file.tell() % 8), len(array)
                unwritten = np.ascontiguousarray(array).data.cast("B")
                while unwritten:
                    unwritten = unwritten[self._file.write(unwritten) :]
        except OSError:
            self._file.truncate(self._file.seek(start))
            raise
        return places


def _arrays(record: object) -> dict[str, NDArray[Any]]:
    return {field: each for field, each in vars(record).items() if isinstance(each, np.ndarray)}
