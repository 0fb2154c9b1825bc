"""Request files, version 1, and a site's record of the one request that it answered. docs/formats.md has both."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np

from fedfwer.files.atomic import PathLike
from fedfwer.files.documents import decode_json, inert_bytes, read_text
from fedfwer.procedure.protocol import Protocol
from fedfwer.study.request import Request
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import MAX_HYPOTHESES, MAX_JSON_REPORT_BYTES

VERSION = 1
_REMEDY = "ask the centre to send it again."


class _Document(msgspec.Struct, forbid_unknown_fields=True):
    format: str
    version: int
    fingerprint: str
    checksum: str
    positions: list[int]
    hypotheses: list[str]


def write_request(request: Request, stream: BinaryIO) -> None:
    positions = (request.positions + 1).tolist()
    document = _Document(
        "fedfwer-request", VERSION, request.fingerprint, request.checksum, positions, request.hypotheses
    )
    fields = (
        f'  "{name}": {json.dumps(value, ensure_ascii=False)}'
        for name, value in msgspec.structs.asdict(document).items()
    )
    stream.write(inert_bytes("{\n" + ",\n".join(fields) + "\n}\n"))


def load_request(path: PathLike) -> Request:
    """Read a request that `save` or `fedfwer shortlist` wrote, and check it against its checksum."""
    text = read_text(path, MAX_JSON_REPORT_BYTES, _REMEDY)
    document = decode_json(text, str(path), _Document, "request", VERSION, _REMEDY)
    is_whole = len(document.positions) == len(document.hypotheses)
    if is_whole and all(1 <= position <= MAX_HYPOTHESES for position in document.positions):
        positions = np.array(document.positions, np.intp) - 1
        request = Request(document.fingerprint, positions, tuple(document.hypotheses), source=str(path))
        if request.checksum == document.checksum:
            return request
    raise FedfwerError(f"{path} was altered after it was made: its checksum does not match; {_REMEDY}")


def record_of(protocol: Protocol, site: str) -> Path | None:
    """Return the path of a site's record, beside the protocol's file if it has one, whatever that is called."""
    if not protocol.source:
        return None
    label, own = (
        re.sub("[^A-Za-z0-9]+", "_", site)[:40],
        hashlib.sha256(f"{protocol.fingerprint}{site}".encode()),
    )
    return Path(protocol.source).with_name(f"answered-{label}-{own.hexdigest()[:16]}.txt")


def check_unanswered(protocol: Protocol, site: str, request: Request) -> None:
    """Refuse a request that differs from the one on record. A damaged record refuses them all."""
    record = record_of(protocol, site)
    if (
        record is not None
        and os.path.lexists(record)
        and read_text(record, 2**16, "restore it.").split()[-1:] != [request.checksum]
    ):
        raise FedfwerError(
            f"site {site} has already answered a different request under this protocol, as {record} records. A site "
            "answers one request only, since repeated ones would disclose its whole table; ask the centre for the "
            "first one, or for a new protocol."
        )


def record_answer(protocol: Protocol, site: str, request: Request) -> None:
    """Put the request on record, unless another got there first. A link is made whole or not at all, and once."""
    record = record_of(protocol, site)
    if record is None:
        return
    draft = record.with_name(f".{record.name}.{os.getpid()}")
    text = (
        f"Keep this file. Under protocol {protocol.fingerprint}, site {site} answered\n{request.checksum}\n"
    )
    try:
        if not os.path.lexists(record):
            _write_once(text.encode(), draft, record)
    except FileExistsError:
        pass
    except OSError as error:
        raise FedfwerError(
            f"cannot record the request in {record}: {error.strerror or error}. A site answers only what it can "
            "record; keep the protocol in a folder that you can write to."
        ) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()
    check_unanswered(protocol, site, request)


def _write_once(content: bytes, draft: Path, path: Path) -> None:
    def write(target: Path, mode: str) -> None:
        with target.open(mode) as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())

    write(draft, "wb")
    try:
        path.hardlink_to(draft)
    except FileExistsError:
        raise
    except OSError:  # Some file systems have no links.
        write(path, "xb")
    if os.name == "posix":  # The name must last through a power cut too.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
