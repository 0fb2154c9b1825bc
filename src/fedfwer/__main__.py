"""The start of every command."""

import gc
import os


def main() -> None:
    # OpenBLAS's other threads would spin as it loads, and the matrices here are too small to use them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # Loading the libraries makes many objects, and hardly any garbage.
    from fedfwer.cli import main as run

    try:
        run()
    finally:
        gc.freeze()  # The last collection would only delay the exit.


if __name__ == "__main__":
    main()
