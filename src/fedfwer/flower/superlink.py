"""Have a SuperLink run the app, through Flower's command line and a configuration of our own."""

import json
import os
import re
import shutil
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import tomli_w

from fedfwer.flower.handover import Handover, Status
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage

OFFLINE = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
}
"""Without these, Flower sends telemetry, checks for updates and installs packages at run time."""

_FLWR = (sys.executable, "-c", "from flwr.cli.app import app; app(prog_name='flwr')")
_CONNECTION = "centre"
_START_SECONDS = 120
_POLL_SECONDS = 0.1


def require_flower() -> None:
    if find_spec("flwr") is None:
        raise FedfwerError("collect needs Flower, which is not installed; run: pip install 'fedfwer[flower]'")


@dataclass(frozen=True)
class SuperLink:
    """Where the SuperLink listens, and how to know it."""

    address: str
    root_certificates: str | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        match = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):([0-9]{1,5})", self.address, re.ASCII)
        if match is None or not 0 < int(match[1]) < 2**16:
            raise FedfwerError(f"--superlink is {self.address!r}, but must be HOST:PORT, with no https://.")
        if self.root_certificates is None:
            return
        if self.insecure:
            raise FedfwerError("--insecure turns TLS off, so --root-certificates has no effect; give one.")
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(self.root_certificates)
        except OSError:
            raise FedfwerError(
                f"--root-certificates: cannot read a certificate from {self.root_certificates}; name the PEM "
                "file of the authority that signed the SuperLink's certificate."
            ) from None

    def run(self, handover: Handover) -> None:
        """Run the app on the request in `handover`, until it has finished."""
        with tempfile.TemporaryDirectory(prefix="fedfwer-") as name:
            home = Path(name)
            self._configure(home)
            _write_app(home / "app")
            (home / "run.toml").write_bytes(
                tomli_w.dumps({"handover": str(handover.folder.resolve())}).encode()
            )
            # With --stream the command lasts as long as the run. Its exit status says nothing.
            with _flwr(home, "run", "app", _CONNECTION, "--run-config", "run.toml", "--stream") as process:
                is_in_time = _wait(process, handover)
            if handover.finished.exists():
                return
            if not is_in_time:
                raise FedfwerError(f"the SuperLink at {self.address} did not finish the run; see its log.")
            raise FedfwerError(self._failure(home))

    def _configure(self, home: Path) -> None:
        connection: dict[str, object] = {"address": self.address, "insecure": self.insecure}
        if self.root_certificates is not None:
            connection["root-certificates"] = str(Path(self.root_certificates).resolve())
        (home / "config.toml").write_bytes(tomli_w.dumps({"superlink": {_CONNECTION: connection}}).encode())

    def _failure(self, home: Path) -> str:
        started = _printed(home)
        if "run-id" not in started:
            said = " ".join(str(started.get("error-message", "no reason given")).split())
            said = said.removeprefix(f"Using SuperLink: {_CONNECTION} ({self.address}) ")
            return (
                f"cannot start a run on the SuperLink at {self.address}. Check that it is running, that its "
                f"certificate names this host, and --root-certificates. Flower says: {said}"
            )
        with (
            _flwr(home, "list", _CONNECTION, "--run-id", started["run-id"]) as process,
            suppress(subprocess.TimeoutExpired),
        ):
            process.wait(_START_SECONDS)
        runs = _printed(home).get("runs") or [{}]
        return (
            f"the run on the SuperLink at {self.address} ended early. The SuperLink must stay up, and have "
            f"fedfwer installed. Flower says: {runs[0].get('status-details') or 'no reason given'}"
        )


def _write_app(folder: Path) -> None:
    """The app is the same in every run, so a site can read it once. It has no dependency to install."""
    folder.mkdir()
    shutil.copyfile(Path(__file__).with_name("app.py"), folder / "fedfwer_app.py")
    app = {
        "publisher": "fedfwer",
        "components": {"serverapp": "fedfwer_app:server", "clientapp": "fedfwer_app:client"},
        "config": {"handover": ""},
    }
    project = {"name": "fedfwer-collect", "version": "1.0.0", "description": "Ask each site for its report"}
    document = {"project": {**project, "license": "MIT", "dependencies": []}, "tool": {"flwr": {"app": app}}}
    (folder / "pyproject.toml").write_bytes(tomli_w.dumps(document).encode())


@contextmanager
def _flwr(home: Path, *arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    """Run a command of Flower's, for no longer than the block."""
    with (
        (home / "printed").open("wb") as printed,
        subprocess.Popen(
            [*_FLWR, *arguments, "--format", "json"],
            cwd=home,
            env={**os.environ, **OFFLINE, "FLWR_HOME": str(home)},
            stdin=subprocess.DEVNULL,
            stdout=printed,
            stderr=subprocess.DEVNULL,
        ) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def _printed(home: Path) -> dict[str, Any]:
    """The first JSON object that the last command printed, without colours."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", (home / "printed").read_text("utf-8", "replace"))
    try:
        return dict(json.JSONDecoder().raw_decode(text, text.index("{"))[0])
    except ValueError:
        return {}


def _wait(process: subprocess.Popen[bytes], handover: Handover) -> bool:
    """Wait for the run to end, and say whether it did."""
    request = handover.request()
    deadline = time.monotonic() + request.timeout + _START_SECONDS
    n_shown = 0
    with stage("Waiting for the sites", len(request.wanted)) as advance:
        while process.poll() is None and not handover.finished.exists():
            if time.monotonic() > deadline:
                return False
            time.sleep(_POLL_SECONDS)
            n_reported = sum(node.status is Status.REPORTED for node in handover.nodes())
            advance(n_reported - n_shown)
            n_shown = n_reported
    return True
