"""The pin: the only taker of a SuperNode's tasks, which answers fedfwer's app and refuses any other.

Under Flower's public option `--isolation process`, a SuperNode runs no app. It keeps each message as a task, for
a runner that knows its secret. This is that runner. It compares the task's bundle with our own, and then answers
from the fedfwer installed here. A bundle is never unpacked to disk or imported, not even ours.

Taking a task needs names that Flower does not promise to keep, and all are imported here. If they change, nothing
is answered and still nothing runs. `node` admits only the versions of Flower that were tested.
"""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress

import httpx
from flwr.app import Error, Message
from flwr.cli.build import build_fab_from_files
from flwr.common.constant import ErrorCode, SubStatus
from flwr.proto.runtime_pb2 import AcquireTaskRequest, SendTaskHeartbeatRequest
from flwr.supercore.constant import TaskType
from flwr.supercore.heartbeat import HeartbeatSender
from flwr.supercore.interceptors import RuntimeTokenHttpInterceptor, SuperExecAuthHttpInterceptor
from flwr.supercore.protobuf.client import ProtobufClientInterceptor
from flwr.supercore.runtime import RuntimeHttpClient
from flwr.supernode.runtime.run_clientapp import pull_task_input, push_message, push_task_output

from fedfwer.flower.app import pack, unpack
from fedfwer.flower.bundle import app_files, is_ours
from fedfwer.flower.site import Content
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import counted

REFUSAL = "This site runs fedfwer's own app and no other."
_ACQUIRE = frozenset({"/flwr.proto.Runtime/AcquireTask"})

_log = logging.getLogger("flwr.fedfwer")


class Runner:
    """Takes the tasks of the SuperNode at `address`. Its calls raise httpx.HTTPError when that node is not there."""

    def __init__(self, address: str, secret: bytes, respond: Callable[..., Content]) -> None:
        self._address, self._respond = address, respond
        self._client = self._connect(
            SuperExecAuthHttpInterceptor(master_secret=secret, protected_methods=_ACQUIRE)
        )

    def close(self) -> None:
        self._client.close()

    def check_pin(self) -> None:
        """Refuse to go on unless we alone get the SuperNode's tasks, and can tell our bundle from another."""
        with self._connect() as stranger:
            if _gives_tasks(stranger):
                raise _pin_error("the SuperNode gives its tasks to any runner")
        if not _gives_tasks(self._client):
            raise _pin_error("the SuperNode does not know our runner")
        files = app_files()
        if not is_ours(build_fab_from_files(files)[0]):
            raise _pin_error("our own app is not recognized")
        for name, content in files.items():
            if is_ours(build_fab_from_files({**files, name: content + b"\nchanged = 1\n"})[0]):
                raise _pin_error(f"an app with another {name} is taken for ours")

    def answer_next(self) -> None:
        """Answer the oldest task, if there is one. Tasks of every kind are taken, or one would block the node."""
        token = self._client.AcquireTask(AcquireTaskRequest(supported_task_types=list(TaskType))).token
        if not token:
            return
        with self._connect(RuntimeTokenHttpInterceptor(token)) as client:
            heartbeat = HeartbeatSender(lambda: _send_heartbeat(client))
            heartbeat.start()
            try:
                message, context, _, bundle = pull_task_input(client)
                push_message(client, self._reply(message, bundle.content), context)
                push_task_output(client, None, SubStatus.COMPLETED, "")
            finally:
                heartbeat.stop()

    def _reply(self, message: Message, bundle: bytes) -> Message:
        """Make the reply to a message, and log it. All that a site says to the centre passes through here."""
        run = message.metadata.run_id
        if not is_ours(bundle):
            digest = hashlib.sha256(bundle).hexdigest()
            _log.warning("run %d: refused another app (SHA-256 %s), and sending: %s", run, digest, REFUSAL)
            return Message(Error(ErrorCode.INVALID_FAB, REFUSAL), reply_to=message)
        fields, files = self._respond(*(unpack(message.content) if message.has_content() else ({}, {})))
        sent = [f"{name} = {value}" for name, value in fields.items()]
        for name, data in files.items():
            digest = hashlib.sha256(data).hexdigest()
            sent.append(f"{name} of {counted(len(data), 'byte')} (SHA-256 {digest})")
        _log.info("run %d: sending %s.", run, "; ".join(sent))
        return Message(pack(fields, files), reply_to=message)

    def _connect(self, *interceptors: ProtobufClientInterceptor) -> RuntimeHttpClient:
        return RuntimeHttpClient.from_server_address(
            self._address, insecure=True, root_certificates=None, interceptors=interceptors
        )


def _pin_error(finding: str) -> FedfwerError:
    return FedfwerError(
        f"the self-check cannot show that this node runs fedfwer's app alone: {finding}. Reinstall with "
        "pip install --force-reinstall 'fedfwer[flower]', or send the report as a file."
    )


def _gives_tasks(client: RuntimeHttpClient) -> bool:
    """Return whether the SuperNode lets this client ask for a task. No kind is named, so none is taken."""
    try:
        client.AcquireTask(AcquireTaskRequest())
    except httpx.HTTPStatusError as error:
        if error.response.status_code == httpx.codes.UNAUTHORIZED:
            return False
        raise _pin_error(f"the SuperNode answers a runner with HTTP {error.response.status_code}") from None
    return True


def _send_heartbeat(client: RuntimeHttpClient) -> bool:
    """Keep a task alive while a large table is read. If it is lost, sending the reply says so."""
    with suppress(httpx.HTTPError):
        client.SendTaskHeartbeat(SendTaskHeartbeatRequest())
    return True
