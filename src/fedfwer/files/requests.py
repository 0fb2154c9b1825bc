"""Request files, version 1. docs/formats.md specifies them."""

import json
from typing import BinaryIO

import msgspec
import numpy as np

from fedfwer.files.atomic import PathLike
from fedfwer.files.documents import decode_json, inert_bytes, read_text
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
