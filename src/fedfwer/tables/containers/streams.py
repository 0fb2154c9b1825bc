"""From the bytes of a file to blocks of whole UTF-8 lines, in bounded memory."""

import codecs
import gzip
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from fedfwer.support import limits
from fedfwer.support.arrays import blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import Advance
from fedfwer.tables.containers.table import check_expansion
from fedfwer.tables.remarks import Located, shown

BLOCK_BYTES = 2**23
_FIRST_BYTES = 2**20
"""The first block is short, since the slower ways of reading start on it."""
_LINE_END_BYTES = 2**12
_CACHED_BYTES = 2**18

_BGZIP_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# By the surrogate that stands for each byte. The five that Windows-1252 lacks keep their Latin-1 meaning.
_WINDOWS_1252 = {
    0xDC00 + code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 256)
}


class Stream(Located):
    """An open file or pipe whose first bytes are known, and which reports the share of it that was read."""

    def __init__(self, source: Located, file: IO[bytes], size: int, advance: Advance) -> None:
        super().__init__(source.place, source.log)
        self.file = file
        self.size = size
        self.start = file.read(16)
        self.end = b""
        self.n_read = 0
        self._pending = self.start
        self._advance = advance

    def read(self, size: int = BLOCK_BYTES, /) -> bytes:
        data, self._pending = self._pending[:size], self._pending[size:]
        data += self.file.read(size - len(data))
        self.n_read += len(data)
        self.end = (self.end + data[-len(_BGZIP_END) :])[-len(_BGZIP_END) :]
        if self.size:
            self._advance(len(data) / self.size)
        return data

    def read_lines(self) -> bytes:
        """Read a block. In a file it runs on to the end of a line, which spares a copy to cut it."""
        size = _block_bytes(self.n_read)
        if self.size > self.n_read + size and not self._pending:
            start = self.file.tell()
            self.file.seek(start + size)
            size += len(self.file.readline(_LINE_END_BYTES))
            self.file.seek(start)
        return self.read(size)


def _block_bytes(n_read: int) -> int:
    return BLOCK_BYTES if n_read else min(BLOCK_BYTES, _FIRST_BYTES)


class Block(NamedTuple):
    """`n_lines` lines, each ending in a feed, of which the first has the number `row`.

    `n_tabs` is known only if the lines are bare: ASCII without a space, a quote, a # or another control character.
    """

    row: int
    n_lines: int
    text: bytes
    n_tabs: int | None = None

    def holds(self, mark: bytes) -> bool:
        """Return whether it holds one of the characters that bare lines lack."""
        return self.n_tabs is None and mark in self.text


def count_byte(block: bytes, byte: bytes) -> int:
    """Return `block.count(byte)`, several times faster."""
    codes = np.frombuffer(block, np.uint8)
    return sum(int(np.count_nonzero(codes[part] == byte[0])) for part in blocks(len(codes), _CACHED_BYTES))


def _bare(row: int, text: bytes) -> Block | None:
    """Return the block if it is bare, as most are. One pass then stands in for a search for each character."""
    if not text.endswith(b"\n"):
        return None
    codes = np.frombuffer(text, np.int8)  # What is not ASCII is negative.
    n_lines = n_tabs = 0
    for part in (codes[each] for each in blocks(len(codes), _CACHED_BYTES)):
        feeds, tabs = np.count_nonzero(part == ord("\n")), np.count_nonzero(part == ord("\t"))
        if np.count_nonzero(part <= ord("#")) > feeds + tabs:
            return None
        n_lines, n_tabs = n_lines + int(feeds), n_tabs + int(tabs)
    return Block(row, n_lines, text, n_tabs)


def line_blocks(stream: Stream) -> Iterator[Block]:
    place, is_gzip = stream.place, stream.start.startswith(b"\x1f\x8b")
    chunks = _inflated(stream) if is_gzip else iter(stream.read_lines, b"")
    row, rest, after_return = 1, b"", False
    for chunk in filter(None, _without_wide_encoding(chunks, stream)):
        text = rest + (chunk.removeprefix(b"\n") if after_return else chunk)
        block, rest, after_return = _bare(row, text), b"", chunk.endswith(b"\r")
        if block is None:
            lines, rest = _whole_lines(text, row, place)
            block = Block(row, count_byte(lines, b"\n"), lines)
        _check_line_lengths(block.text, row, place)
        if block.n_tabs is not None:
            yield block
        elif block.text:
            yield block._replace(text=_as_utf8(block.text, row, stream))
        row += block.n_lines
        _check_line_lengths(rest, row, place)
        if row > 2 * limits.MAX_HYPOTHESES:
            limit = f"the limit is {limits.MAX_HYPOTHESES:,} hypotheses"
            raise stream.error(f"{row - 1:,} lines and more, where {limit}; use fewer.")
    if rest := rest.removesuffix(b"\x1a"):
        yield Block(row, 1, _as_utf8(rest + b"\n", row, stream))


def _whole_lines(text: bytes, row: int, place: str) -> tuple[bytes, bytes]:
    """Return the lines, with feeds for their ends, and what follows the last."""
    text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
    if b"\0" in text:
        at = row + text.count(b"\n", 0, text.index(b"\0"))
        raise FedfwerError(
            f"{place}, row {at}: a zero byte, so the file is damaged or is not text. "
            "Give a text table (gzipped or not), an xlsx workbook or a Parquet file."
        )
    cut = text.rfind(b"\n") + 1
    return text[:cut], text[cut:]


def _inflated(stream: Stream) -> Iterator[bytes]:
    size = 0
    try:
        with gzip.GzipFile(fileobj=stream, mode="rb") as file:  # type: ignore[call-overload]
            while chunk := file.read(_block_bytes(size)) + file.readline(_LINE_END_BYTES):
                size += len(chunk)
                check_expansion(size, stream.n_read, stream.place)
                yield chunk
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise stream.error(f"the gzip file is cut short or damaged ({error}); copy it again.") from None
    # Each bgzip block is a whole gzip file, so only the closing block shows that none was lost.
    if stream.start[3] & 4 and stream.start[12:14] == b"BC" and stream.end != _BGZIP_END:
        raise stream.error("the bgzip file is cut short (it has no closing block); copy it again.")


def _wide_encoding(start: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if start.startswith(marks):
            return encoding
    even, odd = start[:200:2], start[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _without_wide_encoding(chunks: Iterator[bytes], source: Located) -> Iterator[bytes]:
    first = next(chunks, b"")
    encoding = _wide_encoding(first)
    if encoding is None:
        yield first
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        yield decoder.decode(first).encode()
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        decoder.decode(b"", final=True)
    except UnicodeError:
        fault = f"the {encoding.upper()} text is cut short or damaged"
        raise source.error(f"{fault}; save it again as UTF-8.") from None


def _check_line_lengths(block: bytes, row: int, place: str) -> None:
    start, most = 0, limits.MAX_LINE_BYTES
    while len(block) - start > most:
        end = block.rfind(b"\n", start, start + most + 1)
        if end < 0:
            at = row + block.count(b"\n", 0, start)
            fault = f"the line is longer than the limit of {most:,} bytes"
            raise FedfwerError(f"{place}, row {at}: {fault}; give a table with one row on each line.")
        start = end + 1


def _as_utf8(block: bytes, row: int, source: Located) -> bytes:
    """Drop byte-order marks, and read the bytes that are not UTF-8 as Windows-1252."""
    if block.isascii():
        return block
    block = block.replace(codecs.BOM_UTF8, b"")
    try:
        block.decode()
    except UnicodeDecodeError as error:
        text = block.decode(errors="surrogateescape").translate(_WINDOWS_1252)
        index = block.count(b"\n", 0, error.start)
        line = text.split("\n", index + 1)[index]
        source.log.guessed_code_page = True
        fault = "some bytes are not UTF-8 and were read as Windows-1252"
        example = f"row {row + index}: {shown(line)}"
        source.warn(f"{fault}; if letters look wrong, save the file as UTF-8.", example=example)
        return text.encode()
    return block
