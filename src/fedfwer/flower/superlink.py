"""Have a SuperLink run the app, through Flower's command line and a configuration of our own."""

import json
import re
import socket
import ssl
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from fedfwer.files.atomic import write_bytes
from fedfwer.flower.bundle import app_files
from fedfwer.flower.handover import Handover, Status
from fedfwer.flower.programs import flower_environment, flower_program
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage

CONNECTION = "centre"
_START_SECONDS = 120
_POLL_SECONDS = 0.1
_PROBE_SECONDS = 2


def split_address(address: str, flag: str) -> tuple[str, int]:
    match = re.fullmatch(r"([\w.-]+|\[[0-9a-fA-F:.]+\]):([0-9]{1,5})", address, re.ASCII)
    if match is None or not 0 < int(match[2]) < 2**16:
        raise FedfwerError(f"{flag} is {address!r}, but must be HOST:PORT, with no https://.")
    return match[1], int(match[2])


def connection_error(address: str, timeout: float) -> OSError | None:
    """Try to connect to an address, and return the error if that fails."""
    host, port = split_address(address, "the address")
    try:
        socket.create_connection((host.strip("[]"), port), timeout=timeout).close()
    except OSError as error:
        return error
    return None


@dataclass(frozen=True)
class SuperLink:
    """Where the SuperLink listens, and how to know it."""

    address: str
    root_certificates: str | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        split_address(self.address, "--superlink")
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

    def admit(self, key: str, site: str) -> str:
        """Register a public key under a site's name, and return the number of its node."""
        with self._home() as home:
            printed = _run_flwr(
                home, "supernode", "register", str(Path(key).resolve()), CONNECTION, f"--name={site}"
            )
        if "node-id" not in printed:
            raise FedfwerError(
                f"cannot admit {key}. The link must be running, and admits a key only once. "
                f"Flower says: {self._complaint(printed)}"
            )
        return str(printed["node-id"])

    def run(self, handover: Handover) -> None:
        """Run the app on the call in `handover`, until it has finished."""
        with self._home() as home:
            (home / "app").mkdir()
            for name, content in app_files().items():
                (home / "app" / name).write_bytes(content)
            (home / "run.toml").write_bytes(
                tomli_w.dumps({"handover": str(handover.folder.resolve())}).encode()
            )
            # With --stream the command lasts as long as the run. Its exit status says nothing.
            with _flwr(home, "run", "app", CONNECTION, "--run-config", "run.toml", "--stream") as process:
                self._wait(process, handover)
            if not handover.finished.exists():
                raise FedfwerError(self._explain_failure(home))

    def configure(self, home: Path) -> None:
        """Make this the SuperLink of any `flwr` command whose FLWR_HOME is `home`."""
        connection: dict[str, object] = {"address": self.address, "insecure": self.insecure}
        if self.root_certificates is not None:
            connection["root-certificates"] = str(Path(self.root_certificates).resolve())
        document = {"superlink": {"default": CONNECTION, CONNECTION: connection}}
        write_bytes(home / "config.toml", tomli_w.dumps(document).encode())

    @contextmanager
    def _home(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="fedfwer-") as name:
            self.configure(Path(name))
            yield Path(name)

    def _wait(self, process: subprocess.Popen[bytes], handover: Handover) -> None:
        """Wait for the run to end. Raise if it does not start, outlasts its time, or loses the SuperLink."""
        call = handover.call()
        began = probed = time.monotonic()
        n_shown = 0
        with stage("Waiting for the sites", len(call.wanted)) as advance:
            while process.poll() is None and not handover.finished.exists():
                now = time.monotonic()
                if now > began + _START_SECONDS and not handover.started.exists():
                    raise FedfwerError(
                        f"the SuperLink at {self.address} did not start the app within {_START_SECONDS} s. Flower "
                        "gives an app 30 s to start, and then begins again without end. Free the centre's machine "
                        "of other work, check that its flower-superexec runs, and run this command again."
                    )
                if now > began + _START_SECONDS + call.timeout:
                    raise FedfwerError(
                        f"the SuperLink at {self.address} did not finish the run; see its log."
                    )
                if now > probed + _PROBE_SECONDS and handover.started.exists():
                    probed = now
                    self._check_up()
                time.sleep(_POLL_SECONDS)
                n_reported = sum(node.status is Status.REPORTED for node in handover.nodes())
                advance(n_reported - n_shown)
                n_shown = n_reported

    def _check_up(self) -> None:
        """Raise if the SuperLink has gone, since Flower's command would wait for it for ever."""
        # Any other error may only mean that it is busy.
        if isinstance(connection_error(self.address, _PROBE_SECONDS), ConnectionRefusedError):
            raise FedfwerError(
                f"the SuperLink at {self.address} has stopped. The reports that arrived are kept; start it again, "
                "and then run this command again."
            )

    def _explain_failure(self, home: Path) -> str:
        started = _printed(home)
        if "run-id" not in started:
            return (
                f"cannot start a run on the SuperLink at {self.address}. Check that it is running, that this is its "
                "own port and not the proxy's, that its certificate names this host, and --root-certificates. "
                f"Flower says: {self._complaint(started)}"
            )
        self._check_up()
        runs = _run_flwr(home, "list", CONNECTION, "--run-id", started["run-id"]).get("runs") or [{}]
        return (
            f"the run on the SuperLink at {self.address} ended early. The SuperLink must stay up, and have "
            f"fedfwer installed. Flower says: {runs[0].get('status-details') or 'no reason given'}"
        )

    def _complaint(self, printed: dict[str, Any]) -> str:
        """Return Flower's error message, without the banner that Flower puts before it in the same text."""
        said = " ".join(str(printed.get("error-message", "no reason given")).split())
        return said.removeprefix(f"Using SuperLink: {CONNECTION} ({self.address}) ")


@contextmanager
def _flwr(home: Path, *arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    """Run a command of Flower's, for no longer than the block."""
    with (
        (home / "printed").open("wb") as printed,
        subprocess.Popen(
            [*flower_program("flwr"), *arguments, "--format", "json"],
            cwd=home,
            env=flower_environment(home),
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
    """Return the first JSON object that the last command printed, without colours."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", (home / "printed").read_text("utf-8", "replace"))
    try:
        return dict(json.JSONDecoder().raw_decode(text, text.index("{"))[0])
    except ValueError:
        return {}


def _run_flwr(home: Path, *arguments: str) -> dict[str, Any]:
    """Run a command of Flower's to its end, and return what it printed."""
    with _flwr(home, *arguments) as process, suppress(subprocess.TimeoutExpired):
        process.wait(_START_SECONDS)
    return _printed(home)
