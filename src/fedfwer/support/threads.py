"""Threads: two for work on long arrays, and one for the linear algebra of the searches.

The searches' matrices are small. More threads change the last digits with the number of cores, and so a protocol's
fingerprint, and on a busy machine they wait for each other many times longer than they work.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_LONG = 2**17


def in_order(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    n_threads: int = 2,
    stop: Callable[[], None] = lambda: None,
) -> Generator[Result, None, None]:
    """Yield each item's result, while threads work on the next few. `stop` is called when no more are wanted."""
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        try:
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > n_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            stop()
            pool.shutdown(cancel_futures=True)


def side_by_side(work: Callable[[Item], Result], items: Iterable[Item], length: int) -> list[Result]:
    """Return each item's result, in order. NumPy lets two threads run at once, which pays at a large `length`."""
    return list(map(work, items) if length < _LONG else in_order(work, items))


def meanwhile(work: Callable[[], Result], length: int) -> Callable[[], Result]:
    """Start some work in a thread, if the study's arrays have this `length`. Call the result to wait for it."""
    if length < _LONG:
        result = work()
        return lambda: result
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future.result


@cache
def _controller() -> Any:
    import scipy.special  # noqa: F401  It loads SciPy's own BLAS, which the controller must find.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        yield
