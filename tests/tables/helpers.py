"""Tables to read, and short ways to state what was read."""

import io
import math
import struct
import zlib

import xlsxwriter

from fedfwer.tables.gathering import gather
from fedfwer.tables.options import TableOptions

CLEAN = "id,A,B,C\nh1,0.001,0.02,0.004\nh2,0.4,0.7,0.2\nh3,0.03,0.001,0.01\n"
CLEAN_VALUES = {
    "A": {"h1": 0.001, "h2": 0.4, "h3": 0.03},
    "B": {"h1": 0.02, "h2": 0.7, "h3": 0.001},
    "C": {"h1": 0.004, "h2": 0.2, "h3": 0.01},
}
CLEAN_ROWS = [
    ["id", "A", "B", "C"],
    ["h1", 0.001, 0.02, 0.004],
    ["h2", 0.4, 0.7, 0.2],
    ["h3", 0.03, 0.001, 0.01],
]


def read(*sources, family=None, n_hypotheses=None, **options):
    return gather(list(map(str, sources)), TableOptions(**options), family=family, n_hypotheses=n_hypotheses)


def by_site(gathered):
    """The p-values by site and identifier, with None for a gap."""
    return {
        site: {
            name: None if math.isnan(value) else value
            for name, value in zip(gathered.family.identifiers, pvalues.values.tolist(), strict=True)
        }
        for site, pvalues in gathered.pvalues.items()
    }


def only(gathered):
    """The p-values of the one site, by identifier."""
    (values,) = by_site(gathered).values()
    return values


def said(remarks, *parts):
    """Whether one note or warning holds all of the parts."""
    return any(all(part in remark for part in parts) for remark in remarks)


def workbook(**sheets):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"in_memory": True, "strings_to_formulas": False}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(index, 0, row)
    return data.getvalue()


def parquet(frame, **options):
    data = io.BytesIO()
    frame.write_parquet(data, **options)
    return data.getvalue()


def bgzip_blocks(data, size):
    """The blocks of a bgzip file, the last of which is the empty one that closes it."""
    blocks = []
    for part in [*(data[at : at + size] for at in range(0, len(data), size)), b""]:
        packed = zlib.compress(part, wbits=-15)
        head = bytes.fromhex("1f8b08040000000000ff060042430200") + struct.pack("<H", len(packed) + 25)
        blocks.append(head + packed + struct.pack("<II", zlib.crc32(part), len(part)))
    return blocks
