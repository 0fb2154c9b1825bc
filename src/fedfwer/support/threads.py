"""Threads: two for work on long arrays, and one for the linear algebra of the searches.

The searches' matrices are small. More threads change the last digits with the number of cores, and so a protocol's
fingerprint, and on a busy machine they wait for each other many times longer than they work.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_LONG = 2**17


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item], length: int) -> list[Result]:
    """Each item's result, in order. NumPy lets two threads run at once, which pays if its arrays have this `length`."""
    if length < _LONG:
        return list(map(work, items))
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, items))


@cache
def _controller() -> Any:
    import scipy.special  # noqa: F401  It loads SciPy's own BLAS, which the controller must find.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        yield
