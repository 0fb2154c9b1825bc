"""The start of every command."""

import ctypes
import gc
import os
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def main() -> None:
    # OpenBLAS's other threads would spin as it loads, and the matrices here are too small to use them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # Loading the libraries makes many objects, and hardly any garbage.
    # A thread that is back from NumPy or Polars should not wait long for its turn.
    sys.setswitchinterval(5e-4)
    _reuse_freed_memory()
    from fedfwer.cli import main as run

    try:
        run()
    finally:
        gc.freeze()  # The last collection would only delay the exit.


def _reuse_freed_memory() -> None:
    """Stop glibc from handing each block of a table back to the system, which then has to clear a new one."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_THRESHOLD, 2**24)
        mallopt(_TRIM_THRESHOLD, 2**26)
        mallopt(_ARENA_MAX, 1)  # Or each thread sets aside 64 MB, which `ulimit -v` counts.


if __name__ == "__main__":
    main()
