"""Run a server for as long as standard input stays open: `python tether.py PROGRAM ARGUMENT...`.

The pipe closes however its holder ends, even by SIGKILL. So no SuperNode outlives `fedfwer node`, to take requests
that nobody answers, and no proxy outlives `fedfwer link`, to hold its port. This file imports nothing of fedfwer.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

_STOP_SECONDS = 15


def main() -> int:
    server = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL, start_new_session=True)

    def end_group() -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(server.pid, signal.SIGKILL)

    def stop_when_let_go() -> None:
        os.read(sys.stdin.fileno(), 1)
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(_STOP_SECONDS)
        end_group()

    signal.signal(signal.SIGTERM, lambda _number, _frame: server.terminate())
    threading.Thread(target=stop_when_let_go, daemon=True).start()
    status = server.wait()
    end_group()
    return status


if __name__ == "__main__":
    sys.exit(main())
