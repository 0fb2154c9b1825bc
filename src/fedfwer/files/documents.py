"""What the stored files share: bounded reading, and a format name with a version, and inert text."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeVar

import msgspec

from fedfwer.files.atomic import PathLike
from fedfwer.support.errors import FedfwerError

if TYPE_CHECKING:
    import polars as pl

PARQUET_MAGIC = b"PAR1"
PARQUET_KEY = "fedfwer"
"""A Parquet file has its other fields as JSON under this key of its metadata."""
CONTROLS = r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]"
"""A pattern for what a terminal obeys, or what changes the direction of writing. Tabs and line feeds pass."""
_ENROLMENT = rb'"format"\s*:\s*"fedfwer-enrolment"'
Document = TypeVar("Document")


class _Envelope(msgspec.Struct):
    format: Any = None
    version: Any = None


def inert_bytes(document: str) -> bytes:
    """Return JSON or TOML with its `CONTROLS` as escapes, which both read back as the same text."""
    if not document.isascii() or "\x7f" in document:  # The writers of both escape the rest of ASCII's.
        document = re.sub(CONTROLS, lambda found: f"\\u{ord(found[0]):04x}", document)
    return document.encode()


@contextmanager
def reading(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file, and turn a failure to read it into our error."""
    try:
        if Path(path).is_fifo():
            raise FedfwerError(f"{path} is a pipe, which can be read only once; save it to a file first.")
        with Path(path).open("rb") as stream:
            yield stream
    except OSError as error:
        raise FedfwerError(
            f"cannot read {path}: {error.strerror or error}. Check the name of the file."
        ) from error


@contextmanager
def reading_parquet(
    stream: BinaryIO, place: str, kind: str, most_bytes: int, remedy: str
) -> Iterator[tuple[str, "pl.LazyFrame"]]:
    """Yield a Parquet file's fields and its columns. Damage, then or in the block, becomes our error."""
    import polars as pl

    from fedfwer.tables.containers.parquet import expanded_bytes

    fault, expanded = f"{place} is not a whole {kind}: it is cut short or altered", expanded_bytes(stream)
    if expanded is None or expanded > most_bytes:
        raise FedfwerError(f"{fault}; {remedy}")
    try:
        stream.seek(0)
        header = pl.read_parquet_metadata(stream).get(PARQUET_KEY, "{}")
        stream.seek(0)
        yield header, pl.scan_parquet(stream)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        reason = str(error).partition("\n")[0][:100]
        raise FedfwerError(f"{fault} ({reason}); {remedy}") from None


def read_text(path: PathLike, most_bytes: int, remedy: str) -> str:
    """Return a file in UTF-8 or, with a byte-order mark, UTF-16."""
    with reading(path) as stream:
        is_large = Path(path).stat().st_size > most_bytes
        blocks, size = [], 0
        while not is_large and (block := stream.read(2**24)):
            blocks.append(block)
            size += len(block)
            is_large = size > most_bytes
    if is_large:
        raise FedfwerError(f"{path} is above the limit of {most_bytes:,} bytes for such a file; {remedy}")
    content = b"".join(blocks)
    try:
        return content.decode(
            "utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        )
    except UnicodeError:
        raise FedfwerError(f"{path} is not text in UTF-8; {remedy}") from None


def kind_of(path: PathLike) -> str:
    """Return whether a file looks like a "report", a "request", an "enrolment", a "certificate" or a "protocol"."""
    with reading(path) as stream:
        head = stream.read(2**16)
        if head.startswith(PARQUET_MAGIC):  # Its metadata are at its end.
            stream.seek(max(stream.seek(0, os.SEEK_END) - 2**14, 0))
            return "enrolment" if re.search(_ENROLMENT, stream.read()) else "report"
    if not head:
        raise FedfwerError(f"{path} is empty; get a fresh copy.")
    head = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if head.startswith(b"{"):
        if re.search(_ENROLMENT, head):
            return "enrolment"
        if re.search(rb'"format"\s*:\s*"fedfwer-request"|"(positions|hypotheses)"\s*:\s*\[\s*[\d"]', head):
            return "request"
        return (
            "report"
            if b"fedfwer-report" in head or b'"cells"' in head or b'"pvalues"' in head
            else "certificate"
        )
    return "report" if b'"fedfwer-report"' in head[:200] else "protocol"


def check_format(path: PathLike, name: object, version: object, kind: str, newest: int) -> None:
    if name != f"fedfwer-{kind}":
        found = "it names no format" if name is None else f"its format is {name!r}"
        raise FedfwerError(f"{path} is not a fedfwer {kind}: {found}. Check the order of the files.")
    if type(version) is not int or version < 1:
        raise FedfwerError(
            f"{path}: the format version {version!r} is not a whole number from 1; get a fresh copy."
        )
    if version > newest:
        raise FedfwerError(
            f"{path} has format version {version}, newer than this fedfwer reads ({newest}); upgrade fedfwer."
        )


def decode_json(
    text: str, place: str, shape: type[Document], kind: str, newest: int, remedy: str
) -> Document:
    """Return a JSON document of this kind. Its format is checked first, so that a newer one is refused by name."""
    try:
        envelope = msgspec.json.decode(text, type=_Envelope)
        check_format(place, envelope.format, envelope.version, kind, newest)
        return msgspec.json.decode(text, type=shape)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise FedfwerError(
            f"{place} is not a whole {kind}: it is cut short or altered ({error}); {remedy}"
        ) from None
