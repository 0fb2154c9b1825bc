"""Running the command line in the tests' own process, which is far quicker than starting another."""

import contextlib
import io
import json
import signal
import sys
from typing import NamedTuple
from unittest import mock

from fedfwer.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def run(*arguments):
    """Run `fedfwer` with these arguments, and return its exit status and what it printed."""
    out, err = io.TextIOWrapper(io.BytesIO(), encoding="utf-8"), io.StringIO()
    status = 0
    with (
        mock.patch.object(sys, "argv", ["fedfwer", *map(str, arguments)]),
        mock.patch.object(signal, "signal"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    out.flush()
    return Ran(status, out.buffer.getvalue().decode(), err.getvalue())
