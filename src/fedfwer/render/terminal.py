"""Messages and progress bars, on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import Advance, listening
from fedfwer.support.text import Note, inert, wrapped

_QUIET_SECONDS = 0.7


def tell(label: str, messages: Iterable[str]) -> None:
    """Print labelled messages. They are wrapped only for a terminal, so that a log has one on each line.

    Any notes among warnings go first, as notes.
    """
    for message in sorted(messages, key=lambda each: not isinstance(each, Note)):
        start = "note: " if isinstance(message, Note) else f"{label}: "
        lines = wrapped(message, start) if sys.stderr.isatty() else [start + inert(message)]
        with suppress(OSError):
            print("\n".join(lines), file=sys.stderr)


@contextmanager
def noting_on_failure() -> Iterator[list[str]]:
    """Yield a list for the notes that follow a command's result. If there is no result, they help to explain why."""
    notes: list[str] = []
    try:
        yield notes
    except FedfwerError:
        tell("note", notes)
        raise


@contextmanager
def showing_progress() -> Iterator[None]:
    """On a terminal, draw a bar for each stage that lasts, and clear it afterwards."""
    with listening(_Bars().stage if sys.stderr.isatty() else None):
        yield


class _Bars:
    def __init__(self) -> None:
        self._progress: Any = None

    @contextmanager
    def stage(self, label: str, total: float | None) -> Iterator[Advance]:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

        is_outermost = self._progress is None
        if is_outermost:
            columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
            console = Console(stderr=True)
            self._progress = Progress(
                *columns, TimeElapsedColumn(), console=console, transient=True, redirect_stdout=False
            )
        progress, started = self._progress, time.monotonic()
        task = progress.add_task(inert(label), total=total, visible=False)

        def advance(steps: float) -> None:
            is_long = time.monotonic() - started > _QUIET_SECONDS
            progress.update(task, advance=steps, visible=is_long)
            if is_long:
                progress.start()

        try:
            yield advance
        finally:
            progress.remove_task(task)
            if is_outermost:
                self._progress = None
                if progress.live.is_started:
                    progress.stop()
