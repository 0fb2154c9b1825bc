"""Long computations announce their progress here; the command line listens and draws it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeAlias

Advance: TypeAlias = Callable[[float], None]
Listener: TypeAlias = Callable[[str, float | None], AbstractContextManager[Advance]]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def stage(label: str, total: float | None = None) -> AbstractContextManager[Advance]:
    """Open a stage of `total` steps, or of unknown length; call the result with the steps just done."""
    listener = _listener.get()
    return nullcontext(lambda _steps: None) if listener is None else listener(label, total)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the stages opened inside this block to `listener`, or nowhere."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
