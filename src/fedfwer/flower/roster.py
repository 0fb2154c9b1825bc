"""Which node speaks for which site, and why a site has no report."""

from collections.abc import Sequence
from typing import NamedTuple

from fedfwer.flower.handover import Node, Status
from fedfwer.support.text import listing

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
        "refused: it has already answered a different request under this protocol, and answers only one; use the "
        "--reports folder from which that one was made"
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
    """A node that has left is no double of one that came in its place."""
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
    """A fixed phrase for each site without a report."""
    lines = []
    for site, status in roll.faults.items():
        reason = _REASONS[status]
        if status is Status.DOWN and roll.unidentified:
            nodes = listing([f"{node.id} ({node.status})" for node in roll.unidentified])
            reason = f"is down, or is one of the nodes that gave no name: {nodes}"
        lines.append(f"site {site} {reason}.")
    return lines
