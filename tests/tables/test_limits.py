"""Input without end, and small files that expand enormously, are refused after little work."""

import gzip
import io
import json
import subprocess
import sys
import zipfile

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables.helpers import CLEAN_ROWS, parquet, read, workbook

from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError

MIB = 2**20
READ_ALL = """
import json, re, sys
from fedfwer.tables.options import TableOptions
from fedfwer.tables.gathering import gather
from fedfwer.support.errors import FedfwerError

for path in sys.argv[1:]:
    try:
        gather([path], TableOptions())
        message = "read"
    except FedfwerError as error:
        message = str(error)
    peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
    print(json.dumps([message, peak]))
"""


class Endless:
    """A stream of `head`, and then of `unit` for ever."""

    def __init__(self, head, unit):
        self.pending, self.unit, self.n_read = head, unit, 0

    def read(self, size):
        self.n_read += size
        assert self.n_read < 16 * MIB
        data = self.pending + self.unit * (size // len(self.unit) + 1)
        self.pending = data[size:]
        return data[:size]


@pytest.mark.parametrize(
    ("head", "unit", "message"),
    [
        (b"", b"a", "row 1: the line is longer than the limit of 1,048,576 bytes"),
        (b"id,p\nh1,0.5\n", b"1,", "row 3: the line is longer"),
        (b"\xff\xfe", b"a\0", "row 1: the line is longer"),
        (b"", b"\0", "a zero byte"),
        (b"", b"y\n", "no header"),
        (b"id,p\n", b"h1,0.5\n", "listed twice"),
        (b"id,p\n", b",0.5\n", "does not name a hypothesis"),
        (b'id,p\nh1,0.5\n"', b"h2,0.5\n", "row 3: .*quote"),
    ],
)
def test_endless_standard_input(pipe, head, unit, message):
    with pytest.raises(FedfwerError, match=f"standard input.*{message}"):
        read(pipe(Endless(head, unit)))


def test_a_long_line_in_a_file(write):
    line = b"id,p\nh1,0.5\n" + b"a" * (limits.MAX_LINE_BYTES + 1) + b"\nh2,0.5\n"
    for data in (line, gzip.compress(line)):
        with pytest.raises(FedfwerError, match="row 3: the line is longer than the limit"):
            read(write(data))


def test_too_many_sites_or_rows(write, monkeypatch):
    wide = "id" + "".join(f",s{n}" for n in range(1001)) + "\nh1" + ",0.5" * 1001
    with pytest.raises(FedfwerError, match="limit of 1,000 sites"):
        read(write(wide))
    monkeypatch.setattr(limits, "MAX_HYPOTHESES", 3)
    with pytest.raises(FedfwerError, match="limit of 3 hypotheses"):
        read(write("id,p\na,0.1\nb,0.2\nc,0.3\nd,0.4\n"))


def rewritten(data, old, parts):
    """A workbook in which the parts stand for some of its text."""
    copy = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(data)) as source,
        zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            before, found, after = source.read(name).partition(old)
            with target.open(name, "w") as file:
                file.writelines([before, *(parts if found else []), after])
    return copy.getvalue()


def swollen_files():
    """Small files, most of which would fill a gigabyte or more, and what their refusals say."""
    expands = "expands to over 200 times its size"
    yield gzip.compress(b"id,p\nh1,0.5\n") + gzip.compress(b"\n" * MIB) * 4096, expands
    yield gzip.compress(b"a" * MIB) * 4096, "the line is longer"

    book = workbook(S=CLEAN_ROWS)
    yield rewritten(book, b"</sheetData>", [b" " * MIB] * 40 + [b"</sheetData>"]), expands
    yield rewritten(book, b'r="D4"', [b'r="XFD1048576"']), "reaches cell XFD1048576"
    yield rewritten(book, b'r="D4"', [b"s='0' r = 'XFD1048576'"]), "reaches cell XFD1048576"
    far = b"<c/>" * 1999 + b"<c><v>1</v></c></row></sheetData>"
    yield rewritten(book, b"</sheetData>", [b'<row r="1048576">', far]), "reaches cell BXX1048576"
    yield rewritten(book, b"</sheetData>", [b"<row/>" * 50_000, b"<row>", far]), "reaches cell BXX50005"
    book = workbook(S=[["id", "p"], *[["long", 0.5]] * 1000])
    yield rewritten(book, b"long", [b"a" * MIB]), expands

    many = pl.select(id=pl.repeat(1, 2 * 10**7, dtype=pl.Int8)).with_columns(p="id")
    yield parquet(many, row_group_size=10**7, statistics=False), expands
    yield parquet(pl.DataFrame({"id": ["a" * 40 * MIB], "p": [0.5]}), statistics=False), expands
    ids = pa.DictionaryArray.from_arrays([0] * 300 + [1] * 4000, ["h", "a" * MIB])
    table = pa.table({"id": ids, "p": [0.5] * len(ids)})
    for store_schema in (True, False):
        data = io.BytesIO()
        pq.write_table(table, data, compression="zstd", store_schema=store_schema, write_statistics=False)
        yield data.getvalue(), expands
    yield parquet(pl.from_arrow(table), statistics=False), expands


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_files_that_expand_enormously(write):
    files = list(swollen_files())
    paths = [write(data, f"swollen{index}") for index, (data, _) in enumerate(files)]
    run = subprocess.run(
        [sys.executable, "-c", READ_ALL, *paths], capture_output=True, timeout=60, check=True
    )
    for line, (_, expected) in zip(run.stdout.splitlines(), files, strict=True):
        message, peak = json.loads(line)
        assert expected in message
        assert peak < 400 * MIB, message
