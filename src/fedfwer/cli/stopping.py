"""Ending well when a signal arrives, or when memory or processor time runs out.

A compiled library that is denied memory aborts or exits, and a container's limit kills, as does `ulimit -t`. No
handler sees that. So under such a limit the command runs in a child process, and its parent says what happened.
"""

import atexit
import ctypes
import errno
import math
import mmap
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from fedfwer.render.terminal import tell
from fedfwer.support.errors import FedfwerError
from fedfwer.support.memory import REMEDY, gigabytes, memory_limit, processor_limit, room_under_ulimit

_STOP_SIGNALS = ("SIGHUP", "SIGTERM", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU")
_SET_PARENT_DEATH_SIGNAL = 1
_ROOM_TO_START = 2**28
"""The most address space that a library asks for as it starts."""


def exit_on_signals() -> None:
    """Exit by an exception, with 128 plus the signal's number, so that temporary files are removed."""

    def stop(number: int, _frame: object) -> NoReturn:
        # A closing terminal sends its signal twice, and the second must not cut the removal short.
        _on_signals(lambda *_: None)
        name = signal.Signals(number).name
        tell(
            "error", [f"stopped by {name}: {_out_of_time()}" if name == "SIGXCPU" else f"stopped by {name}."]
        )
        sys.exit(128 + number)

    _on_signals(stop)


def _on_signals(handler: Callable[[int, object], None], names: tuple[str, ...] = _STOP_SIGNALS) -> None:
    for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
        if signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, handler)


def out_of_memory() -> str:
    limit = memory_limit()
    under = f", under a limit of {gigabytes(limit)}" if limit < math.inf else ""
    return f"out of memory{under}. {REMEDY}"


def _out_of_time() -> str:
    limit = processor_limit()
    under = f", under a limit of about {limit:,} s" if limit < math.inf else ""
    return f"out of processor time{under}. Raise it with `ulimit -t`, or ask the batch system for more."


def is_for_lack_of_memory(error: BaseException) -> bool:
    """Return whether memory ran out. Near the limit a library fails to load, a thread to start, or a parser panics."""
    # A refusal keeps its own words, unless it only passes on such a failure.
    cause = error.__context__ if isinstance(error, FedfwerError) else error
    is_exhausted = room_under_ulimit() < _ROOM_TO_START
    if isinstance(cause, OSError):
        return cause.errno == errno.ENOMEM or (cause.errno in (None, errno.EAGAIN) and is_exhausted)
    is_panic = type(cause).__name__ == "PanicException"
    return isinstance(cause, MemoryError) or ((cause is error or is_panic) and is_exhausted)


def watch_limits() -> None:
    """Under a limit on memory or processor time, return in a child process. The parent waits for it, and exits."""
    # A caller that has replaced the streams would never see what a child prints.
    if min(memory_limit(), processor_limit()) == math.inf or sys.stderr is not sys.__stderr__:
        return
    ended_in_python = mmap.mmap(-1, 1)
    try:
        child = os.fork()
    except OSError:
        return
    if child:
        _wait_for(child, ended_in_python)
    atexit.register(ended_in_python.write_byte, 1)
    signal.signal(signal.SIGINT, lambda *_: None)  # The parent passes it on.
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    if room_under_ulimit() < math.inf:
        _start_linear_algebra()


def _start_linear_algebra() -> None:
    """Have OpenBLAS take its buffers while there is room, since it asks without end when they are denied."""
    if room_under_ulimit() < _ROOM_TO_START:
        raise MemoryError
    import numpy as np
    from scipy.linalg import lu_factor

    lu_factor(np.linalg.inv(np.eye(2)))


def _wait_for(child: int, ended_in_python: mmap.mmap) -> NoReturn:
    received = []

    def pass_on(number: int, _frame: object) -> None:
        received.append(number)
        with suppress(ProcessLookupError):
            os.kill(child, signal.SIGTERM if number == signal.SIGINT else number)

    _on_signals(pass_on, (*_STOP_SIGNALS, "SIGINT"))
    _, ending, usage = os.wait4(child, 0)
    status = os.waitstatus_to_exitcode(ending)
    # The kernel enforces the limit by a coarser clock than the one that it reports.
    is_out_of_time = usage.ru_utime + usage.ru_stime > 0.8 * processor_limit()
    was_killed = -status in (signal.SIGABRT, signal.SIGKILL, signal.SIGSEGV)
    if status and received:
        status = 128 + received[0]
    elif status == -signal.SIGKILL and is_out_of_time:
        tell("error", [f"ended by SIGKILL, most likely {_out_of_time()}"])
        status = 128 + signal.SIGXCPU
    elif memory_limit() < math.inf and (was_killed or (status > 0 and not ended_in_python[0])):
        cause = "a library" if status > 0 else signal.Signals(-status).name
        tell("error", [f"ended by {cause}, most likely {out_of_memory()}"])
        status = 2
    os._exit(status if status >= 0 else 128 - status)
