"""Run the synthetic study in examples/hospitals over a real Flower federation on this machine.

It starts a SuperLink and three SuperNodes on loopback, with TLS and a key for each node, runs `fedfwer collect`,
and stops them all. docs/flower.md gives the same steps as commands.
"""

import contextlib
import datetime
import ipaddress
import os
import random
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import tomli_w
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

import fedfwer
from fedfwer.flower.superlink import OFFLINE

HOSPITALS = Path(__file__).resolve().parent / "hospitals"
SITES = ("north", "east", "west")
HOST = "127.0.0.1"
PROGRAMS = Path(sysconfig.get_path("scripts"))
START_SECONDS = 180
STOP_SECONDS = 20
PORTS = range(20_000, 32_000)  # Below those that a system gives to outgoing connections at any moment.
ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class StartError(Exception):
    """One of Flower's programs did not come up."""


class Federation:
    """A SuperLink and its SuperNodes, with keys and logs in `folder`. Leaving the block stops them all."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.authority = folder / "ca.crt"
        self.address = ""
        self._processes: dict[str, subprocess.Popen] = {}
        self._ports: set[int] = set()

    def __enter__(self) -> "Federation":
        return self

    def __exit__(self, *_error: object) -> None:
        # A second Ctrl-C must not leave a server behind. Nodes go first, to take leave of the SuperLink.
        handlers = {each: signal.signal(each, signal.SIG_IGN) for each in ENDING_SIGNALS}
        try:
            self.stop(*(name for name in self._processes if name != "superlink"))
            self.stop(*self._processes)
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    def start_superlink(self, sites: tuple[str, ...]) -> None:
        """Start the SuperLink, and register a fresh key under each site's name."""
        write_certificates(self.folder)
        port = self._free_port()
        self.address = f"{HOST}:{port}"
        self._start(
            "superlink",
            f"flower-superlink --host {HOST} --port {port} --disable-runtime-dependency-installation "
            "--ssl-ca-certfile ca.crt --ssl-certfile server.pem --ssl-keyfile server.key --enable-supernode-auth "
            "--isolation process",
        )
        self._wait_for("superlink", "Uvicorn running on")
        # Left to itself, the SuperLink starts this runner of apps outside its process group, where it can linger.
        self._start(
            "superexec", f"flower-superexec --runtime-api-address {self.address} --root-certificates ca.crt"
        )
        connection = {"address": self.address, "root-certificates": str(self.authority)}
        for site in sites:
            write_node_key(self.folder / f"{site}.key")
            name = f"register-{site}"
            (self.folder / name).mkdir()
            (self.folder / name / "config.toml").write_text(
                tomli_w.dumps({"superlink": {"centre": connection}}), "utf-8"
            )
            self._start(name, f"flwr supernode register {site}.key.pub centre --name {site}")
        for site in sites:
            self._wait_for(f"register-{site}", "registered successfully")
        self._wait_for("superexec", "Starting Flower SuperExec")

    def start_nodes(self, configs: dict[str, dict[str, str]]) -> None:
        """Start the SuperNode of each site, with its node configuration."""
        for site, config in configs.items():
            (self.folder / f"{site}.toml").write_text(tomli_w.dumps(config), "utf-8")
            self._start(
                site,
                f"flower-supernode --superlink {self.address} --host {HOST} --port {self._free_port()} "
                f"--root-certificates ca.crt --auth-supernode-private-key {site}.key --node-config {site}.toml",
            )
        for site in configs:
            self._wait_for(site, "SuperNode ID")

    def stop(self, *names: str) -> None:
        """Ask these programs to end, and then end whatever is left of their process groups."""
        for name in names:
            self._processes[name].terminate()
        for name in names:
            process = self._processes[name]
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(STOP_SECONDS)
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            del self._processes[name]

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text("utf-8", "replace")

    def _start(self, name: str, command: str) -> None:
        program, *arguments = command.split()
        environment = {
            **os.environ,
            **OFFLINE,
            "FLWR_HOME": str(self.folder / name),
            "PATH": f"{PROGRAMS}{os.pathsep}{os.environ.get('PATH', '')}",  # Flower starts programs by name.
            "NO_PROXY": HOST,
            "no_proxy": HOST,
        }
        with (self.folder / f"{name}.log").open("wb") as log:
            self._processes[name] = subprocess.Popen(
                [PROGRAMS / program, *arguments],
                cwd=self.folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    def _wait_for(self, name: str, words: str) -> None:
        deadline = time.monotonic() + START_SECONDS
        while True:
            is_hopeless = self._processes[name].poll() is not None or time.monotonic() > deadline
            if words in self.log(name):
                return
            if is_hopeless:
                raise StartError(f"{name} did not start. Its log:\n{self.log(name)}")
            time.sleep(0.1)

    def _free_port(self) -> int:
        while True:
            port = random.SystemRandom().choice(PORTS)
            with socket.socket() as probe, contextlib.suppress(OSError):
                probe.bind((HOST, port))
                if port not in self._ports:
                    self._ports.add(port)
                    return port


def write_certificates(folder: Path) -> None:
    """Write an authority's certificate, and the key and certificate of a server on loopback, good for a day."""
    authority_key, server_key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    now = datetime.datetime.now(datetime.UTC)

    def issue(subject: str, key: ec.EllipticCurvePrivateKey, *extensions: x509.ExtensionType) -> bytes:
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string("CN=fedfwer demo"),
            subject_name=x509.Name.from_rfc4514_string(f"CN={subject}"),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
        )
        builder = builder.not_valid_before(now - datetime.timedelta(minutes=5))
        builder = builder.not_valid_after(now + datetime.timedelta(days=1))
        for extension in (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()),
            *extensions,
        ):
            builder = builder.add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
        return builder.sign(authority_key, hashes.SHA256()).public_bytes(Encoding.PEM)

    signs_certificates = x509.KeyUsage(*[False] * 5, True, True, False, False)
    authority = issue("fedfwer demo", authority_key, x509.BasicConstraints(True, 0), signs_certificates)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(HOST))])
    (folder / "ca.crt").write_bytes(authority)
    (folder / "server.pem").write_bytes(issue(HOST, server_key, loopback))
    (folder / "server.key").write_bytes(
        server_key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    )


def write_node_key(path: Path) -> None:
    """Write what `ssh-keygen -t ecdsa -b 384` would."""
    key = ec.generate_private_key(ec.SECP384R1())
    path.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()))
    Path(f"{path}.pub").write_bytes(key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH))


def write_protocol(path: Path) -> fedfwer.Protocol:
    protocol = fedfwer.make_protocol(sites=SITES, hypotheses=(HOSPITALS / "family.txt").read_text().split())
    fedfwer.save(protocol, path)
    return protocol


def node_config(site: str, protocol: fedfwer.Protocol) -> dict[str, str]:
    """The configuration of a hospital that has approved `protocol`."""
    return {"site": site, "table": str(HOSPITALS / f"{site}.csv"), "fingerprint": protocol.fingerprint}


def main() -> int:
    for number in ENDING_SIGNALS:
        signal.signal(number, lambda number, _frame: sys.exit(128 + number))
    output = Path("build", "demo-flower")
    shutil.rmtree(output / "reports", ignore_errors=True)  # Or collect would have nobody left to ask.
    output.mkdir(parents=True, exist_ok=True)
    protocol = write_protocol(output / "protocol.toml")
    with (
        tempfile.TemporaryDirectory(prefix="fedfwer-demo-") as folder,
        Federation(Path(folder)) as federation,
    ):
        print("Starting a SuperLink, with TLS and node authentication.", flush=True)
        federation.start_superlink(SITES)
        print(f"Starting the SuperNodes of {', '.join(SITES)}, whose data are synthetic.", flush=True)
        federation.start_nodes({site: node_config(site, protocol) for site in SITES})
        command = [
            *("fedfwer", "collect", f"{output}/protocol.toml", "--reports", f"{output}/reports"),
            *("--superlink", federation.address, "--root-certificates", str(federation.authority)),
            *("-o", f"{output}/results.csv", "--html", f"{output}/results.html"),
        ]
        print(f"\n$ {shlex.join(command)}", flush=True)
        environment = {**os.environ, "NO_PROXY": HOST, "no_proxy": HOST}
        with subprocess.Popen([sys.executable, "-m", *command], env=environment) as collect:
            try:
                status = collect.wait()
            finally:
                collect.terminate()
                for log in federation.folder.glob("*.log"):
                    shutil.copy(log, output)
    print(f"\nStopped the federation. Its logs{', reports and results' * (status == 0)} are in {output}.")
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except StartError as error:
        sys.exit(f"error: {error}")
