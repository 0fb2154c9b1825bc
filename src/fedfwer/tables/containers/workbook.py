"""One sheet of an xlsx workbook, as text."""

import io
import re
import zipfile
import zlib
from dataclasses import replace

import fastexcel
import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables.containers.expansion import check_expansion
from fedfwer.tables.containers.header import find_header, no_header
from fedfwer.tables.containers.listing import listing_table
from fedfwer.tables.containers.table import ROW, SAMPLE_ROWS, Table, blanks_as_nulls
from fedfwer.tables.remarks import listed, shown

MAX_WORKBOOK_BYTES = 2**28
"""The most that a workbook may expand to."""
MAX_SHEET_CELLS = 2 * 10**7
"""The most cells from A1 to the last cell in use. Each takes memory, even when it is empty."""

_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^>]*?\s)?r=["']([A-Za-z]+)(\d{1,10})["'][^>]*(?<!/)>""")
_SHARED_TEXT = re.compile(rb"<(?:\w+:)?si\b")
_SHARED_CELL = re.compile(rb"""t=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d{1,10})""")
_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=["'])e(["'])""")
_UNCOMPUTED = re.compile(rb'<c ((?:(?!t=")[^>])*)(?:t="n")?><f\b[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, fastexcel.FastExcelError)


def open_workbook(data: bytes, place: str, sheet: str | None, *, may_be_list: bool) -> Table:
    try:
        reader = fastexcel.read_excel(_checked(data, place))
        name = _choose_sheet(reader, place, sheet, may_be_list)
        grid = _cells(reader, name)
    except FedfwerError:
        raise
    except _DAMAGE as error:
        reason = str(error).partition("\n")[0]
        raise FedfwerError(
            f"{place}: not an xlsx workbook, or a damaged one ({reason}). Save it again as xlsx or CSV; "
            "unpack a zip archive first."
        ) from None
    if len(reader.sheet_names) > 1:
        place = f"{place}, sheet {shown(name)}"
    used = [column for column in grid.columns if grid[column].count()]
    if not used:
        raise FedfwerError(f"{place}: the sheet is empty; pick another with --sheet.")
    grid = grid.select(pl.col(column).alias(str(index)) for index, column in enumerate(used))
    grid = grid.with_row_index(ROW, offset=1).filter(pl.any_horizontal(pl.exclude(ROW).is_not_null()))
    if may_be_list and len(used) == 1:
        return replace(listing_table(place, iter([grid])), is_workbook=True)
    rows = [[cell or "" for cell in row] for row in grid.head(SAMPLE_ROWS).drop(ROW).iter_rows()]
    header = find_header(rows)
    if header is None:
        raise no_header(place)
    body = grid.slice(header.index + 1)
    return Table(
        place,
        [clean_name(cell) for cell in rows[header.index]],
        rows[header.index + 1 :],
        lambda indices: iter([body.select(*map(str, indices), ROW)]),
        is_workbook=True,
    )


def _checked(data: bytes, place: str) -> bytes:
    """Refuse a workbook that is too large, and turn into text the cells that would be read as empty.

    Those are errors such as #DIV/0!, and formulas that were saved without a result.
    """
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(copy, "w") as checked:
        members = {member.filename: member for member in archive.infolist()}
        _check_size(sum(member.file_size for member in members.values()), len(data), place)
        shared_sizes: list[int] = []
        for name in sorted(members, key=lambda name: "sharedstrings" not in name.lower()):
            member = members[name]
            with archive.open(member) as file:
                content = file.read(member.file_size)
            if "sharedstrings" in name.lower():
                shared_sizes += map(len, _SHARED_TEXT.split(content)[1:])
            elif b"sheetData" in content:
                _check_extent(content, place)
                _check_size(_shared_bytes(content, shared_sizes), len(data), place)
                if b'"e"' in content or b"'e'" in content:
                    content = _ERROR.sub(rb"\1str\2", content)
                if b"</f>" in content:
                    content = _UNCOMPUTED.sub(rb'<c \1 t="str"><v>=formula without a result</v></c>', content)
            checked.writestr(name, content)
    return copy.getvalue()


def _check_size(n_expanded: int, n_stored: int, place: str) -> None:
    check_expansion(n_expanded, n_stored, place)
    if n_expanded > MAX_WORKBOOK_BYTES:
        raise FedfwerError(
            f"{place}: the workbook expands beyond the limit of {MAX_WORKBOOK_BYTES:,} bytes; "
            "save the sheet as CSV."
        )


def _shared_bytes(sheet: bytes, sizes: list[int]) -> int:
    """The size of a sheet's text. A workbook stores each text once, however many cells hold it."""
    indices = (int(cell[1]) for cell in _SHARED_CELL.finditer(sheet))
    return sum(sizes[index] for index in indices if index < len(sizes))


def _check_extent(sheet: bytes, place: str) -> None:
    letters, n_rows = set(), 0
    for cell in _CELL.finditer(sheet):
        letters.add(cell[1])
        n_rows = max(n_rows, int(cell[2]))
    last = max((each.upper() for each in letters), key=lambda each: (len(each), each), default=b"A")[:8]
    n_columns = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(last)))
    if n_rows * n_columns > MAX_SHEET_CELLS:
        raise FedfwerError(
            f"{place}: a sheet reaches cell {last.decode()}{n_rows}, beyond the limit of "
            f"{MAX_SHEET_CELLS:,} cells; delete stray cells, or save the sheet as CSV."
        )


def _choose_sheet(reader: fastexcel.ExcelReader, place: str, sheet: str | None, may_be_list: bool) -> str:
    sheets = reader.sheet_names
    if sheet is not None:
        for name in sheets:
            if name.strip().casefold() == sheet.strip().casefold():
                return name
        raise FedfwerError(
            f"{place}: no sheet is named {shown(sheet)}. Give --sheet one of {listed(sheets)}."
        )
    if len(sheets) == 1:
        return sheets[0]
    loaded = (reader.load_sheet(name, header_row=None, n_rows=1, dtypes="string") for name in sheets)
    widths = {each.name: each.width for each in loaded if each.width and each.visible == "visible"}
    # A sheet of one column holds notes, unless it may be the list that is wanted.
    filled = [name for name, width in widths.items() if width > 1 or may_be_list]
    if len(filled) != 1:
        raise FedfwerError(f"{place}: the workbook has the sheets {listed(sheets)}; pick one with --sheet.")
    return filled[0]


def _cells(reader: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    """Every cell from row 1 on. fastexcel rounds numbers that it turns into text, so they are read twice."""
    text = reader.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
    numbers = reader.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for written, number in zip(text, numbers, strict=True):
        was_rounded = (written.cast(pl.Float64, strict=False) != number).fill_null(False)
        columns.append(number.cast(pl.String).zip_with(was_rounded, written))
    return blanks_as_nulls(pl.DataFrame(columns))
