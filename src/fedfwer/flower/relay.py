"""The app's work on the SuperLink: pass the request to the nodes, and their answers to the hand-over folder.

A reply is untrusted. Nothing of it is kept but a known site, a known status and bytes of a bounded size.
"""

import time
from collections.abc import Callable
from pathlib import Path

from flwr.app import Message, RecordDict
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid
from msgspec.structs import replace

from fedfwer.files.atomic import write_bytes
from fedfwer.flower.handover import Handover, Node, Request, Status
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
)


def relay(
    grid: Grid, folder: str, pack: Callable[[dict[str, str | list[str]], dict[str, bytes]], RecordDict]
) -> None:
    """Ask, and wait until all have answered, the time is up, or `collect` has ended and removed its folder."""
    handover = Handover(Path(folder))
    try:
        request = handover.request()
    except OSError:
        raise FedfwerError(
            f"the SuperLink cannot read {folder}; run collect on the SuperLink's machine, as the same user."
        ) from None
    content = pack(
        {"wanted": request.wanted}, {"protocol": handover.protocol.read_bytes(), "family": handover.family()}
    )
    names = {each.node_id: clean_name(each.name) for each in grid.get_nodes()}
    nodes = [Node(number, name if name in request.sites else None) for number, name in names.items()]
    nodes = [node for node in nodes if node.registered is None or node.registered in request.wanted]
    sent = list(grid.push_messages([Message(content, node.id, "query") for node in nodes]))
    if len(sent) != len(nodes):
        raise FedfwerError("the protocol and its family are too large for a message; exchange files instead.")
    # A message gets no identifier if its node has left since it was listed.
    nodes = [
        node if is_sent else replace(node, status=Status.DOWN)
        for node, is_sent in zip(nodes, sent, strict=True)
    ]
    handover.write_nodes(nodes)
    waiting = {message_id: position for position, message_id in enumerate(sent) if message_id}
    deadline = time.monotonic() + request.timeout
    while waiting and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        if not handover.folder.is_dir():
            return
        for reply in grid.pull_messages(list(waiting)):
            position = waiting.pop(reply.metadata.reply_to_message_id, None)
            if position is not None:
                nodes[position] = _receive(reply, nodes[position], request, handover)
                handover.write_nodes(nodes)
    handover.finished.touch()


def _receive(reply: Message, node: Node, request: Request, handover: Handover) -> Node:
    if reply.has_error():
        is_down = reply.error.code == ErrorCode.NODE_UNAVAILABLE
        return replace(node, status=Status.DOWN if is_down else Status.FAILED)
    fields = reply.content.config_records.get("fields")
    site, said = (fields.get("site"), fields.get("status")) if fields else (None, None)
    claimed = next((each for each in request.sites if each == site), None)
    status = next((each for each in _SENT_BY_SITES if each == said), Status.FAILED)
    if status is Status.REPORTED:
        files = reply.content.array_records.get("files")
        report = files["report"].data if files and "report" in files else b""
        if claimed is not None and 0 < len(report) <= request.most_bytes:
            write_bytes(handover.report(node.id), report)
        else:
            status = Status.BAD_REPORT
    return replace(node, claimed=claimed, status=status)
