"""The centre's servers: a SuperLink on loopback, its runner of apps, and nginx between them and the sites."""

import os
import shutil
import socket
import time
import tomllib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from fedfwer.files.atomic import write_bytes
from fedfwer.flower.keys import write_certificates
from fedfwer.flower.programs import (
    LOOPBACK,
    Server,
    flower_environment,
    flower_program,
    holding,
    make_private,
)
from fedfwer.flower.superlink import CONNECTION, SuperLink, connection_error, split_address
from fedfwer.support.errors import FedfwerError

_POLL_SECONDS = 0.2
_Program = tuple[str, list[str], Callable[[Server], bool]]


@dataclass(frozen=True)
class Link:
    """Sites call `address`, the proxy listens on `listen`, and the SuperLink on loopback at `port`."""

    folder: Path
    address: str
    listen: str
    port: int

    def serve(self, nginx: str | None, on_ready: Callable[[SuperLink], None]) -> NoReturn:
        """Run the servers until one ends or we are interrupted. Without `nginx`, the proxy is left to the user."""
        with holding(self.folder, "link"), ExitStack() as stack:
            superlink = self._write_files()
            _check_free(superlink.address, "--port")
            if nginx is not None:
                _check_free(self.listen, "--listen")
            servers: dict[str, Server] = {}
            environment = flower_environment(self.folder)
            for name, command, is_up in self._programs(nginx):
                servers[name] = stack.enter_context(Server(command, self.folder / f"{name}.log", environment))
                while not is_up(servers[name]):
                    _pause_and_check(servers)
            on_ready(superlink)
            while True:
                _pause_and_check(servers)

    def _write_files(self) -> SuperLink:
        make_private(*self.folder.glob("state.db*"))  # SQLite gives its journals the database's mode.
        write_certificates(self.folder, split_address(self.address, "ADDRESS")[0])
        template = Path(__file__).with_name("nginx.conf").read_text("utf-8")
        filled = template.replace("@LISTEN@", self.listen).replace("@PORT@", str(self.port))
        write_bytes(self.folder / "nginx.conf", filled.encode())
        superlink = SuperLink(f"{LOOPBACK}:{self.port}", str(self.folder / "ca.crt"))
        superlink.configure(self.folder)
        return superlink

    def _programs(self, nginx: str | None) -> list[_Program]:
        """Return each server's name, its command, and how to tell that it is up, in the order of starting."""
        folder = self.folder.resolve()
        superlink = [
            *flower_program("flower-superlink"),
            *("--host", LOOPBACK, "--port", str(self.port), "--database", f"{folder}/state.db"),
            *("--ssl-ca-certfile", f"{folder}/ca.crt", "--ssl-certfile", f"{folder}/server.pem"),
            *("--ssl-keyfile", f"{folder}/server.key", "--enable-supernode-auth"),
            # Left to itself, the SuperLink starts the runner outside its process group, where it can linger.
            *("--isolation", "process", "--disable-runtime-dependency-installation"),
        ]
        runner = [
            *flower_program("flower-superexec"),
            *("--runtime-api-address", f"{LOOPBACK}:{self.port}", "--root-certificates", f"{folder}/ca.crt"),
        ]
        programs: list[_Program] = [
            # Only its log tells that it is the SuperLink which has the port, so we look for Uvicorn's words.
            ("superlink", superlink, lambda server: "Uvicorn running on" in server.news()),
            ("superexec", runner, lambda _server: True),
        ]
        if nginx:
            proxy = [nginx, "-e", "stderr", "-p", str(folder), "-c", "nginx.conf"]
            programs.append(("nginx", proxy, lambda _server: connection_error(self.listen, 1) is None))
        return programs


def find_nginx() -> str:
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/usr/local/sbin"])
    if (found := shutil.which("nginx", path=path)) is None:
        raise FedfwerError(
            "link needs nginx, which is not installed. Install it, or add --no-proxy and put your own proxy in "
            "front of the SuperLink."
        )
    return found


def superlink_of(folder: str) -> SuperLink:
    """Return the SuperLink that `fedfwer link` runs in this folder."""
    try:
        configuration = tomllib.loads(Path(folder, "config.toml").read_text("utf-8"))
        address = configuration["superlink"][CONNECTION]["address"]
    except (OSError, ValueError, KeyError):
        raise FedfwerError(
            f"{folder} is not the folder of a link; start `fedfwer link` first, and name its --folder."
        ) from None
    return SuperLink(address, str(Path(folder, "ca.crt")))


def _check_free(address: str, flag: str) -> None:
    host, port = split_address(address, flag)
    try:
        family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        socket.create_server((host.strip("[]"), port), family=family).close()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "the name is unknown"
        raise FedfwerError(f"cannot listen on {address}: {reason}. Choose another with {flag}.") from None


def _pause_and_check(servers: dict[str, Server]) -> None:
    time.sleep(_POLL_SECONDS)
    for name, server in servers.items():
        if not server.is_running:
            raise FedfwerError(f"{name} has stopped; see {server.log}, and run this command again.")
