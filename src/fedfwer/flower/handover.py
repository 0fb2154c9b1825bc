"""The folder through which `collect` and the app on the SuperLink talk, and what its answers mean for each site.

Flower gives an app no way to return a file but its log, which stays on the SuperLink for others to read.
"""

from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import msgspec

from fedfwer.files.atomic import write_bytes
from fedfwer.support.text import listing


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


class Handover:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.protocol = folder / "protocol.toml"
        self.request = folder / "request.json"  # It exists in the second round only.
        self.started = folder / "started"  # This empty file appears once the app runs on the SuperLink.
        self.finished = folder / "finished"  # And this one once every site has answered, or the time is up.

    def report(self, node_id: int) -> Path:
        """Return the file in which a node's report waits, unchecked."""
        return self.folder / f"{node_id:d}.report"

    def files(self) -> dict[str, bytes]:
        """Return what the nodes are sent. The family is the protocol's side file. What is not needed is empty."""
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


_REASONS = {
    Status.DOWN: (
        "is down: no node of that name was connected to the SuperLink when --timeout ended. A node stays away if "
        "its key is not admitted, or its clock is over 5 s ahead or 305 s behind"
    ),
    Status.LATE: (
        "is late: its node did not answer within --timeout. It may be reading a large table, or have just crashed. "
        "A plain SuperNode never answers if the app takes over 30 s to start there; `fedfwer node` has no such limit"
    ),
    Status.OTHER_APP: "refused: its node runs only its own fedfwer app, and this one differs; use the same version",
    Status.CHANGED: "refused: its table has changed since it reported, and a second report would disclose more",
    Status.DOUBLED: "is doubled: more than one node stands for it, so none is believed; stop all but one",
    Status.REFUSED: "refused: it has not approved this protocol",
    Status.NO_FOLDER: (
        "refused: its node has no folder in which to record the request; it needs `fedfwer node`, or the key "
        "node-folder"
    ),
    Status.BAD_REQUEST: "refused: the request is damaged; its log has the details",
    Status.FOREIGN_REQUEST: "refused: the request is for another protocol",
    Status.LONG_REQUEST: "refused: the request is longer than the protocol's --follow-up allows",
    Status.ALREADY_ANSWERED: (
        "refused: it has already answered a different request under this protocol, and this one would pass the "
        "limits of --requests or --follow-up; use the --reports folder from which the last one was made"
    ),
    Status.MISCONFIGURED: "failed: its node configuration is incomplete or wrong; its log has the details",
    Status.MISNAMED: "failed: the node registered under its name is configured as another site",
    Status.BAD_PROTOCOL: "failed: it could not read the protocol; it may need a newer fedfwer",
    Status.BAD_TABLE: "failed: it could not make a report from its table; its log has the details",
    Status.BAD_REPORT: "failed: what it sent is not its report under this protocol",
    Status.FAILED: "failed: its node could not run the app; its log has the details",
}


class Roll(NamedTuple):
    """The wanted sites: those with one node that sent a report, and the others."""

    reporting: dict[str, Node]
    faults: dict[str, Status]
    unidentified: list[Node]
    """Nodes that were neither registered as a site nor said whose they are."""


def call_roll(wanted: Sequence[str], nodes: Sequence[Node]) -> Roll:
    """Find which node speaks for each site. A node that has left is no double of one that came in its place."""
    nodes = [node for node in nodes if node.status is not Status.DOWN]
    unidentified = [node for node in nodes if node.site is None and node.status is not Status.NOT_ASKED]
    roll = Roll({}, {}, unidentified)
    for site in wanted:
        own = [node for node in nodes if node.site == site]
        if len(own) != 1:
            roll.faults[site] = Status.DOUBLED if own else Status.DOWN
        elif own[0].claimed not in (site, None) or own[0].status is Status.NOT_ASKED:
            roll.faults[site] = Status.MISNAMED
        elif own[0].status is Status.REPORTED:
            roll.reporting[site] = own[0]
        else:
            roll.faults[site] = own[0].status
    return roll


def reasons(roll: Roll) -> list[str]:
    """Return a fixed phrase for each site without a report."""
    lines = []
    for site, status in roll.faults.items():
        reason = _REASONS[status]
        if status is Status.DOWN and roll.unidentified:
            nodes = listing([f"{node.id} ({node.status})" for node in roll.unidentified])
            reason = f"is down, or is one of the nodes that gave no name: {nodes}"
        lines.append(f"site {site} {reason}.")
    return lines
