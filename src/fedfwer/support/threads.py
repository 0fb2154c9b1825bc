"""One thread of linear algebra for the searches.

Their matrices are small. More threads change the last digits with the number of cores, and so a protocol's
fingerprint, and on a busy machine they wait for each other many times longer than they work.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _controller() -> Any:
    import scipy.special  # noqa: F401  It loads SciPy's own BLAS, which the controller must find.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        yield
