"""The sites' evidence while a study is read, of which only a little is kept in memory.

Each site's evidence is needed when its table has been joined, and again for its report. In between, that of a large
study waits in a temporary file. The file has no name, only this process can read it, and it ends with the process.
"""

import mmap
import tempfile
import weakref
from collections.abc import Iterator, MutableMapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedfwer.study.pvalues import PValues

MAX_BYTES_IN_MEMORY = 3 * 10**8


class _Stored(NamedTuple):
    """Evidence whose arrays are empty, and where in the file each starts."""

    emptied: PValues
    length: int
    starts: dict[str, int]


class EvidenceStore(MutableMapping[str, PValues]):
    """Evidence by site. What comes from the file is read-only, and takes memory only while it is in use."""

    def __init__(self) -> None:
        self._sites: dict[str, PValues | _Stored] = {}

    def __setitem__(self, site: str, pvalues: PValues) -> None:
        self._sites[site] = pvalues
        in_memory = [each for each in self._sites.values() if isinstance(each, PValues)]
        if len(in_memory) > 1 and sum(each.n_bytes for each in in_memory) > MAX_BYTES_IN_MEMORY:
            with suppress(OSError):  # Without room on the disk, it stays in memory.
                self._sites[site] = self._store(pvalues)

    def __getitem__(self, site: str) -> PValues:
        found = self._sites[site]
        return found if isinstance(found, PValues) else self._load(found)

    def __delitem__(self, site: str) -> None:
        del self._sites[site]

    def __contains__(self, site: object) -> bool:
        return site in self._sites

    def __iter__(self) -> Iterator[str]:
        return iter(self._sites)

    def __len__(self) -> int:
        return len(self._sites)

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _store(self, pvalues: PValues) -> _Stored:
        start, starts = self._file.tell(), {}
        try:
            for name, array in pvalues.arrays().items():
                starts[name] = self._file.seek(self._file.tell() + -self._file.tell() % 8)
                unwritten = np.ascontiguousarray(array).data.cast("B")
                while unwritten:
                    unwritten = unwritten[self._file.write(unwritten) :]
        except OSError:
            self._file.truncate(self._file.seek(start))
            raise
        return _Stored(pvalues.take(np.zeros(0, np.intp)), len(pvalues), starts)

    def _load(self, stored: _Stored) -> PValues:
        mapped = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        arrays: dict[str, NDArray[Any]] = {
            name: np.frombuffer(mapped, array.dtype, stored.length, stored.starts[name])
            for name, array in stored.emptied.arrays().items()
        }
        return replace(stored.emptied, **arrays)  # type: ignore[arg-type]
