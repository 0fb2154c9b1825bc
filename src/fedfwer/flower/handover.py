"""What `collect` and the app on the SuperLink leave for each other, in a folder that both can reach.

Flower gives an app no way to return a file but its log, which stays on the SuperLink for others to read.
"""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

import msgspec

from fedfwer.files.atomic import write_bytes


class Status(StrEnum):
    """How a node answered. This word, the site's name and the report are all that a node sends."""

    REPORTED = "reported"
    NOT_ASKED = "not-asked"
    REFUSED = "refused"
    MISCONFIGURED = "misconfigured"
    BAD_PROTOCOL = "bad-protocol"
    BAD_TABLE = "bad-table"
    CHANGED = "changed"
    FAILED = "failed"
    # Why a request of the second round was refused:
    NO_FOLDER = "no-folder"
    BAD_REQUEST = "bad-request"
    FOREIGN_REQUEST = "foreign-request"
    LONG_REQUEST = "long-request"
    ALREADY_ANSWERED = "already-answered"
    # The centre's own findings:
    LATE = "late"
    DOWN = "down"
    OTHER_APP = "other-app"
    DOUBLED = "doubled"
    MISNAMED = "misnamed"
    BAD_REPORT = "bad-report"


class Call(msgspec.Struct, frozen=True):
    """Whom to ask, how many seconds to wait, and the size above which a reply cannot be a report."""

    sites: list[str]
    wanted: list[str]
    timeout: float
    most_bytes: int


class Node(msgspec.Struct, frozen=True):
    """A SuperNode that was asked. Both names are sites of the protocol, or None.

    `registered` is the name that the centre gave to the node's key, and `claimed` the one in its answer.
    """

    id: int
    registered: str | None = None
    claimed: str | None = None
    status: Status = Status.LATE

    @property
    def site(self) -> str | None:
        """The site that it is registered as or, failing that, the one that it claims."""
        return self.registered or self.claimed


@dataclass(frozen=True)
class Handover:
    folder: Path

    @property
    def protocol(self) -> Path:
        return self.folder / "protocol.toml"

    @property
    def request(self) -> Path:
        """There in the second round only."""
        return self.folder / "request.json"

    @property
    def started(self) -> Path:
        """An empty file, there once the app runs on the SuperLink."""
        return self.folder / "started"

    @property
    def finished(self) -> Path:
        """An empty file, there once every site has answered or the time is up."""
        return self.folder / "finished"

    def report(self, node_id: int) -> Path:
        """Where a node's report waits, unchecked."""
        return self.folder / f"{node_id:d}.report"

    def files(self) -> dict[str, bytes]:
        """What the nodes are sent, by name. The family is the protocol's side file. One that is not needed is empty."""
        family = b"".join(path.read_bytes() for path in self.folder.glob("family-*.txt"))
        request = self.request.read_bytes() if self.request.exists() else b""
        return {"protocol": self.protocol.read_bytes(), "family": family, "request": request}

    def write_call(self, call: Call) -> None:
        write_bytes(self.folder / "call", msgspec.json.encode(call))

    def call(self) -> Call:
        return msgspec.json.decode((self.folder / "call").read_bytes(), type=Call)

    def write_nodes(self, nodes: list[Node]) -> None:
        write_bytes(self.folder / "nodes", msgspec.json.encode(nodes))

    def nodes(self) -> list[Node]:
        path = self.folder / "nodes"
        return msgspec.json.decode(path.read_bytes(), type=list[Node]) if path.exists() else []
