"""Run the synthetic study in examples/hospitals over a real Flower federation on this machine.

It runs the commands of docs/flower.md on loopback: a link, three nodes, `admit` for each key, and `collect`.
Where nginx is not installed, the nodes call the SuperLink directly.
"""

import os
import random
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import fedfwer
from fedfwer.flower.link import find_nginx

HOSPITALS = Path(__file__).resolve().parent / "hospitals"
SITES = ("north", "east", "west")
HOST = "127.0.0.1"
START_SECONDS = 180
PORTS = range(20_000, 32_000)  # Below those that a system gives to outgoing connections at any moment.


class StartError(Exception):
    """A command did not get as far as it should."""


class Federation:
    """Commands that run in `folder`, each with a name and a log. Leaving the block stops them all."""

    def __init__(self, folder: Path, *, is_shown: bool = False) -> None:
        self.folder, self.is_shown = folder, is_shown
        self.processes: dict[str, subprocess.Popen] = {}
        self.has_proxy = has_nginx()
        self.port, proxy_port = free_ports(2)
        self.superlink = f"{HOST}:{self.port}"
        self.address = f"{HOST}:{proxy_port}" if self.has_proxy else self.superlink

    def __enter__(self) -> "Federation":
        return self

    def __exit__(self, *_error: object) -> None:
        self.stop(*(name for name in self.processes if name != "link"))  # Nodes take leave of the link.
        self.stop(*self.processes)

    def start_link(self) -> None:
        self.fedfwer(
            "link", "link", self.address, "--port", self.port, *["--no-proxy"] * (not self.has_proxy)
        )
        self.wait_for("link", "the link is up")

    def start_node(self, site: str, protocol: object, table: object, *options: str) -> None:
        link = "--superlink", self.address, "--root-certificates", "link/ca.crt"
        self.fedfwer(site, "node", protocol, table, "--site", site, *link, *options)

    def admit(self, site: str) -> None:
        self.wait_for(site, "fedfwer admit")
        self.fedfwer("admit", "admit", f"node-{site}/{site}.key.pub", "--site", site)
        self.wait_for("admit", "Admitted")
        self.finish("admit")

    def start_collect(self, protocol: object, *options: object) -> None:
        link = "--superlink", self.superlink, "--root-certificates", "link/ca.crt"
        self.fedfwer("collect", "collect", protocol, *link, *options)

    def fedfwer(self, name: str, *arguments: object) -> None:
        words = ["fedfwer", *map(str, arguments)]
        if self.is_shown:
            print(f"$ {shlex.join(words)}", flush=True)
        self.start(name, [sys.executable, "-m", *words])

    def start(self, name: str, command: list[str], environment: dict[str, str] | None = None) -> None:
        with (self.folder / f"{name}.log").open("wb") as log:
            self.processes[name] = subprocess.Popen(
                command,
                cwd=self.folder,
                env=environment or os.environ,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def finish(self, name: str) -> int:
        """Wait for a command to end, and return its exit status."""
        status = self.processes[name].wait(START_SECONDS)
        del self.processes[name]
        return status

    def stop(self, *names: str) -> None:
        for name in names:
            self.processes[name].terminate()
        for name in names:
            self.finish(name)

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text("utf-8", "replace")

    def wait_for(self, name: str, words: str) -> None:
        deadline = time.monotonic() + START_SECONDS
        while True:
            is_hopeless = self.processes[name].poll() is not None or time.monotonic() > deadline
            if words in self.log(name):
                return
            if is_hopeless:
                raise StartError(f"{name} never printed {words!r}. Its log:\n{self.log(name)}")
            time.sleep(0.1)


def has_nginx() -> bool:
    try:
        return bool(find_nginx())
    except fedfwer.FedfwerError:
        return False


def free_ports(count: int) -> list[int]:
    found: set[int] = set()
    while len(found) < count:
        port = random.SystemRandom().choice(PORTS)
        with socket.socket() as probe, suppress(OSError):
            probe.bind((HOST, port))
            found.add(port)
    return list(found)


def main() -> int:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _frame: sys.exit(128 + number))
    folder = Path("build", "demo-flower")
    shutil.rmtree(folder, ignore_errors=True)  # Or collect would have nobody left to ask.
    shutil.copytree(HOSPITALS, folder)
    print(f"In {folder}, with synthetic data:\n")
    with Federation(folder, is_shown=True) as federation:
        sites = ",".join(SITES)
        federation.fedfwer("init", "init", "--sites", sites, "--family", "family.txt", "-o", "protocol.toml")
        federation.finish("init")
        federation.start_link()
        for site in SITES:
            federation.start_node(site, "protocol.toml", f"{site}.csv")
        for site in SITES:
            federation.admit(site)
        federation.start_collect(
            "protocol.toml", "--reports", "reports", "-o", "results.csv", "--html", "results.html"
        )
        status = federation.finish("collect")
        print(f"\n{federation.log('collect')}")
    print(f"Stopped the federation. Its logs{', reports and results' * (status == 0)} are in {folder}.")
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except StartError as error:
        sys.exit(f"error: {error}")
