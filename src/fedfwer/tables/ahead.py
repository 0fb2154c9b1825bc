"""Reading the next tables while the last is being joined."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from threading import Event, Lock
from typing import TypeVar

import polars as pl

from fedfwer.support.progress import Advance
from fedfwer.support.threads import in_order

Result = TypeVar("Result")

_MAX_THREADS = 4
"""Each thread holds a table's columns, so memory grows with their number."""


def read_ahead(
    reads: Sequence[Callable[[Advance], Result]], advance: Advance
) -> Generator[Result, None, None]:
    """Yield the results of `reads` in order. Closing the generator stops each read at its next block."""
    stopped, lock = Event(), Lock()

    def advance_or_stop(steps: float) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            advance(steps)

    n_threads = min(_MAX_THREADS, pl.thread_pool_size() + 1)  # One is always waiting for another.
    return in_order(lambda read: read(advance_or_stop), reads, n_threads, stopped.set)
