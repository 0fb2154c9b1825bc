"""Which node speaks for which site, and why a site has no report."""

from collections.abc import Sequence
from typing import NamedTuple

from fedfwer.flower.handover import Node, Status
from fedfwer.support.text import listing

_REASONS = {
    Status.DOWN: "is down: no node of that name is connected to the SuperLink",
    Status.LATE: "is late: its node did not answer within --timeout",
    Status.DOUBLED: "is doubled: more than one node stands for it, so none is believed; stop all but one",
    Status.REFUSED: "refused: it has not approved this protocol",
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
    """A node stands for the site that it is registered as or, failing that, for the one that it claims."""
    unidentified = [
        node
        for node in nodes
        if not (node.registered or node.claimed) and node.status is not Status.NOT_ASKED
    ]
    roll = Roll({}, {}, unidentified)
    for site in wanted:
        own = [node for node in nodes if (node.registered or node.claimed) == site]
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
