"""A site's node: a SuperNode that runs no app, our runner beside it, and the reason whenever it cannot connect."""

import logging
import os
import secrets
import ssl
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from email.utils import parsedate_to_datetime
from functools import partial
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

import httpx

from fedfwer.flower.programs import (
    LOOPBACK,
    Server,
    flower_environment,
    flower_program,
    free_port,
    make_private,
    privately,
)
from fedfwer.flower.site import Site, respond
from fedfwer.flower.superlink import SuperLink
from fedfwer.render.terminal import tell
from fedfwer.support.errors import FedfwerError

TESTED_FLOWER = "1.42"
_POLL_SECONDS = 0.25
_SHORTEST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0
_MOST_AHEAD, _MOST_BEHIND = 5, 305
_DOUBT_SECONDS = 1  # A Date has whole seconds.

_log = logging.getLogger("flwr.fedfwer")


def check_flower() -> None:
    """Refuse a Flower that was not tested, since the runner needs names that Flower may change."""
    found = version("flwr")
    if not f"{found}.".startswith(f"{TESTED_FLOWER}."):
        raise FedfwerError(
            f"node was tested with Flower {TESTED_FLOWER}, but {found} is installed; run: "
            f"pip install 'flwr=={TESTED_FLOWER}.*'"
        )
    try:
        import_module("fedfwer.flower.runner")
    except ImportError as error:
        raise FedfwerError(
            f"the self-check found that Flower lacks a part that node needs ({error}); reinstall Flower."
        ) from None


class SiteNode:
    """Keeps `site` connected to `link`. Without a `key`, the link must be one that has no TLS."""

    def __init__(self, site: Site, folder: Path, link: SuperLink, key: Path | None) -> None:
        self._site, self._folder, self._link, self._key = site, folder, link, key
        self._flower_log = folder / "flower.log"
        self._last_said = ""
        self._has_reached_link = False
        self._last_connected = time.monotonic()

    def serve(self) -> NoReturn:
        """Answer until interrupted. A SuperNode ends when it is turned away, so it is started again and again."""
        os.environ.update(flower_environment(self._folder / "flwr"))  # The runner is Flower's code too.
        make_private(*(self._folder / name for name in ("flwr", "sent", "node.log")))
        with privately(), _logging_to(self._folder / "node.log"):
            while True:
                self._explain_end(self._run_supernode())
                waited = time.monotonic() - self._last_connected
                time.sleep(min(max(waited / 8, _SHORTEST_PAUSE), _LONGEST_PAUSE))

    def _run_supernode(self) -> str:
        """Run one SuperNode to its end, and return the last that it printed."""
        from fedfwer.flower.runner import Runner

        port, secret = free_port(), secrets.token_bytes(32)
        secret_file = self._folder / "runner.secret"
        secret_file.touch(0o600)
        make_private(secret_file)
        secret_file.write_bytes(secret)
        # Flower starts apps through programs that it finds by name. Should it ever try to, it finds none.
        environment = {**os.environ, "PATH": os.devnull}
        printed, is_pinned, is_connected = "", False, False
        with (
            closing(Runner(f"{LOOPBACK}:{port}", secret, partial(respond, self._site))) as runner,
            Server(self._command(port, secret_file), self._flower_log, environment) as supernode,
        ):
            while supernode.is_running:
                time.sleep(_POLL_SECONDS)
                try:
                    if not is_pinned:
                        runner.check_pin()
                        is_pinned = True
                except httpx.TransportError:
                    continue  # The SuperNode is not up yet.
                try:
                    runner.answer_next()
                except httpx.TransportError:
                    pass  # The SuperNode has just ended.
                except Exception:  # A message that cannot be read must not end the node.
                    _log.exception("lost a request; the centre can ask again.")
                news = supernode.news()
                printed = (printed + news)[-4000:]
                is_connected = self._note_connection(news, is_connected=is_connected)
            return printed + supernode.news()

    def _command(self, port: int, secret_file: Path) -> list[str]:
        command = [
            *flower_program("flower-supernode"),
            *("--superlink", self._link.address, "--host", LOOPBACK, "--port", str(port)),
            *("--isolation", "process", "--superexec-auth-secret-file", str(secret_file)),
        ]
        if self._key is None:
            return [*command, "--insecure"]
        if self._link.root_certificates is not None:
            command += ["--root-certificates", self._link.root_certificates]
        return [*command, "--auth-supernode-private-key", str(self._key)]

    def _note_connection(self, news: str, *, is_connected: bool) -> bool:
        """Say when the link is reached or lost, and return whether the node is connected now.

        Here and in `_explain_end` we recognize Flower's own words, because the SuperNode tells us in no other way.
        """
        address = self._link.address
        for line in news.splitlines():
            if "SuperNode ID" in line or ("Connection successful" in line and is_connected):
                is_connected = self._has_reached_link = True
                self._say_once(
                    f"connected to {address}. The self-check passed: no app but fedfwer's is answered."
                )
            elif "Connection attempt failed" in line:
                self._say_once(f"cannot reach the centre at {address}; trying until it answers.")
        if is_connected:
            self._last_connected = time.monotonic()
        return is_connected

    def _explain_end(self, printed: str) -> None:
        """Stop for a cause that the site must mend. For any other, say what we are waiting for."""
        check_clock(self._link)
        if "CERTIFICATE_VERIFY_FAILED" in printed:
            raise FedfwerError(
                f"cannot trust the certificate of {self._link.address}. Check that --root-certificates is the "
                "centre's ca.crt, that --superlink is spelled as the centre gave it, and this machine's date. "
                f"Flower's words are in {self._flower_log}."
            )
        if "Failed to activate SuperNode" in printed:
            self._has_reached_link = True
            self._say_once(
                f"waiting for the centre to admit {self._key}.pub. If it has, it still counts another node with "
                "this key as connected; one that crashed is forgotten within a minute."
            )
        elif not self._has_reached_link:
            raise FedfwerError(
                f"the SuperNode ended before it connected to {self._link.address}; check --superlink and "
                f"--insecure. Flower's words are in {self._flower_log}."
            )
        else:
            self._say_once(f"the SuperNode ended (see {self._flower_log}); starting it again.")

    def _say_once(self, state: str) -> None:
        if state != self._last_said:
            _log.info("%s", state)
        self._last_said = state


def check_clock(link: SuperLink) -> None:
    """Raise if this machine's clock is outside the link's limits, or too close to them to tell.

    A node signs each call with the time. The SuperLink answers one that is outside those limits with a bare 401,
    and the SuperNode then ends as if all were well. The Date of any answer from the link shows the cause.
    """
    authority = link.root_certificates
    trust = True if authority is None else ssl.create_default_context(cafile=authority)
    try:
        with httpx.Client(verify=trust, timeout=10) as client:
            before = time.time()
            answer = client.get(f"{'http' if link.insecure else 'https'}://{link.address}/v1/fleet/")
            after = time.time()
        theirs = parsedate_to_datetime(answer.headers["date"]).timestamp() + 0.5
    except (httpx.HTTPError, KeyError, ValueError):
        return  # The link cannot be reached, which says nothing of the clock.
    # The Date was read between `before` and `after`, so a slow network is not taken for a wrong clock.
    if before - theirs > _MOST_AHEAD - _DOUBT_SECONDS:
        fault = f"{before - theirs:,.0f} s ahead of"
    elif theirs - after > _MOST_BEHIND - _DOUBT_SECONDS:
        fault = f"{theirs - after:,.0f} s behind"
    else:
        return
    raise FedfwerError(
        f"this machine's clock is about {fault} the centre's, and Flower turns away a node that is over "
        f"{_MOST_AHEAD} s ahead or {_MOST_BEHIND} s behind. Set whichever clock is wrong, and start the node again."
    )


class _Terminal(logging.Handler):
    """Shows the first line of each entry, without the tag that marks it as ours in a plain SuperNode's log."""

    def emit(self, record: logging.LogRecord) -> None:
        label = {logging.INFO: "note", logging.WARNING: "warning"}.get(record.levelno, "error")
        tell(label, record.getMessage().removeprefix("fedfwer: ").splitlines()[:1])


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    """Add the site's log to `path`, and show the first line of each entry."""
    file = logging.FileHandler(path, encoding="utf-8")
    file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    terminal = _Terminal()
    _log.setLevel(logging.INFO)
    _log.propagate = False
    _log.addHandler(file)
    _log.addHandler(terminal)
    try:
        yield
    finally:
        _log.propagate = True
        for handler in (file, terminal):
            _log.removeHandler(handler)
            handler.close()
