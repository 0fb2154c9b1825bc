"""The app's work on the SuperLink: pass the call to the nodes, and their answers to the hand-over folder.

A reply is untrusted. Nothing of it is kept but a known site, a known status and bytes of a bounded size.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid
from msgspec.structs import replace

from fedfwer.files.atomic import write_bytes
from fedfwer.flower.handover import Call, Handover, Node, Status
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name

_POLL_SECONDS = 0.25
_SENT_BY_SITES = (
    Status.REPORTED,
    Status.NOT_ASKED,
    Status.REFUSED,
    Status.MISCONFIGURED,
    Status.BAD_PROTOCOL,
    Status.BAD_TABLE,
    Status.CHANGED,
    Status.NO_FOLDER,
    Status.BAD_REQUEST,
    Status.FOREIGN_REQUEST,
    Status.LONG_REQUEST,
    Status.ALREADY_ANSWERED,
)
_ERRORS = {ErrorCode.NODE_UNAVAILABLE: Status.DOWN, ErrorCode.INVALID_FAB: Status.OTHER_APP}


def relay(grid: Grid, folder: str, pack: Callable[[dict[str, Any], dict[str, bytes]], RecordDict]) -> None:
    """Ask, and wait until all sites have answered, the time is up, or `collect` has removed its folder."""
    handover = Handover(Path(folder))
    try:
        call = handover.call()
    except OSError:
        raise FedfwerError(
            f"the SuperLink cannot read {folder}; run collect on the SuperLink's machine, as the same user."
        ) from None
    handover.started.touch()
    asking = _Asking(grid, handover, call, pack({"wanted": call.wanted}, handover.files()))
    deadline = time.monotonic() + call.timeout
    while not asking.is_complete and time.monotonic() < deadline:
        asking.ask_newcomers()
        time.sleep(_POLL_SECONDS)
        if not handover.folder.is_dir():
            return
        asking.take_replies()
    handover.finished.touch()


class _Asking:
    """Each node is asked when it connects, and again if it connects anew before it has answered."""

    def __init__(self, grid: Grid, handover: Handover, call: Call, content: RecordDict) -> None:
        self._grid, self._handover, self._call, self._content = grid, handover, call, content
        self._nodes: dict[int, Node] = {}
        self._connected_at: dict[int, str] = {}
        self._awaited: dict[int, str] = {}  # By node, the message that it has yet to answer.

    @property
    def is_complete(self) -> bool:
        answered = {node.site for node in self._nodes.values() if node.status is not Status.DOWN}
        return not self._awaited and answered >= set(self._call.wanted)

    def ask_newcomers(self) -> None:
        newcomers = []
        for each in self._grid.get_nodes():
            name = clean_name(each.name)
            node = Node(each.node_id, name if name in self._call.sites else None)
            is_wanted = node.registered is None or node.registered in self._call.wanted
            if is_wanted and self._is_due(node.id, each.last_activated_at):
                self._connected_at[node.id] = each.last_activated_at
                newcomers.append(node)
        if not newcomers:
            return
        sent = list(
            self._grid.push_messages([Message(self._content, node.id, "query") for node in newcomers])
        )
        if len(sent) != len(newcomers):
            raise FedfwerError(
                "the SuperLink refused the protocol and its family as too large; exchange files."
            )
        for node, message_id in zip(newcomers, sent, strict=True):
            if message_id:
                self._awaited[node.id] = message_id
            else:  # The node has left since the grid named it.
                self._awaited.pop(node.id, None)
            self._note(node if message_id else replace(node, status=Status.DOWN))

    def take_replies(self) -> None:
        asked = {message_id: number for number, message_id in self._awaited.items()}
        for reply in self._grid.pull_messages(list(asked)) if asked else ():
            if (number := asked.pop(reply.metadata.reply_to_message_id, None)) is not None:
                del self._awaited[number]
                self._note(_receive(reply, self._nodes[number], self._call, self._handover))

    def _is_due(self, number: int, connected_at: str) -> bool:
        if number not in self._nodes or self._nodes[number].status is Status.DOWN:
            return True
        return number in self._awaited and connected_at != self._connected_at[number]

    def _note(self, node: Node) -> None:
        self._nodes[node.id] = node
        self._handover.write_nodes(list(self._nodes.values()))


def _receive(reply: Message, node: Node, call: Call, handover: Handover) -> Node:
    """Keep the report in a reply, which is laid out as `app.pack` does it, and return the node with its status."""
    if reply.has_error():
        return replace(node, status=_ERRORS.get(reply.error.code, Status.FAILED))
    fields = reply.content.config_records.get("fields") or ConfigRecord()
    files = reply.content.array_records.get("files") or ArrayRecord()
    site, said = fields.get("site"), fields.get("status")
    claimed = next((each for each in call.sites if each == site), None)
    status = next((each for each in _SENT_BY_SITES if each == said), Status.FAILED)
    if status is Status.REPORTED:
        report = files["report"].data if "report" in files else b""
        if claimed is not None and 0 < len(report) <= call.most_bytes:
            write_bytes(handover.report(node.id), report)
        else:
            status = Status.BAD_REPORT
    return replace(node, claimed=claimed, status=status)
