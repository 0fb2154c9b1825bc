"""One sheet of an xlsx workbook, as text."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import fastexcel
import polars as pl

from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables.containers.header import find_header, no_header
from fedfwer.tables.containers.table import (
    ROW,
    SAMPLE_ROWS,
    AsNumbers,
    Table,
    blanks_as_nulls,
    check_expansion,
    list_table,
    sample_of,
)
from fedfwer.tables.remarks import Located, shown, shown_all

MAX_WORKBOOK_BYTES = 2**28
"""The most that a workbook may expand to."""
MAX_SHEET_CELLS = 2 * 10**7
"""The most cells from A1 to the last cell in use. Each takes memory, even when it is empty."""

_ROW_OR_CELL = re.compile(
    rb"""<(?:[\w.-]+:)?(row|c)(?=[\s/>])"""
    rb"""(?:\s++(?:r\s*=\s*["']([A-Za-z]*)(\d+)["']|[^\s=<>]++\s*=\s*(?:"[^"]*"|'[^']*')))*+[^>]*?(/?)>"""
)
_SHARED_TEXT = re.compile(rb"<(?:\w+:)?si\b")
_SHARED_CELL = re.compile(rb"""t=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d{1,10})""")
_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=["'])e(["'])""")
_HAS_FORMULA = re.compile(rb"[<:]f[\s/>]")
_FORMULA = re.compile(rb"\s*<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</[\w:]+>)\s*(?:<(?:\w+:)?v\b[^>]*>([^<]*))?")
_CELL_END = re.compile(rb"</(?:\w+:)?c\s*>")
_TEXT_RESULT = re.compile(rb"""\st\s*=\s*["'](?:str|inlineStr)["']""")
_TYPE = re.compile(rb"""\st\s*=\s*["']\w*["']|(?=>$)""")
_ZERO = re.compile(rb"-?0(?:\.0*)?")
_AWAITS_CALCULATION = re.compile(
    rb"""fullCalcOnLoad=["'](?:1|true)|calcCompleted=["'](?:0|false)|calcMode=["']manual"""
)
_UNCALCULATED = "=formula without a result"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, fastexcel.FastExcelError)


def open_workbook(data: bytes, source: Located, sheet: str | None, *, may_be_list: bool) -> Table:
    place = source.place
    try:
        reader = fastexcel.read_excel(_checked(data, place))
        name = _choose_sheet(reader, source, sheet, may_be_list=may_be_list)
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
        _check_calculated(grid, {"0": "1"}, place)
        return replace(list_table(Located(place, source.log), iter([grid])), is_workbook=True)
    # An uncalculated formula is sampled as a p-value, so that its column is read and not passed over.
    rows = sample_of(grid.head(SAMPLE_ROWS).with_columns(pl.exclude(ROW).replace(_UNCALCULATED, "0.5")))
    header = find_header(rows)
    if header is None:
        raise no_header(place)
    names = [clean_name(cell) for cell in rows[header.row]]

    def batches(indices: Sequence[int], _: AsNumbers) -> Iterator[pl.DataFrame]:
        _check_calculated(grid.slice(header.row), {str(i): shown(names[i]) for i in indices}, place)
        yield grid.slice(header.row + 1).select(*map(str, indices), ROW)

    return Table(place, source.log, names, rows[header.row + 1 :], batches, is_workbook=True)


def _check_calculated(grid: pl.DataFrame, labels: dict[str, str], place: str) -> None:
    for column, label in labels.items():
        if len(rows := grid[ROW].filter(grid[column] == _UNCALCULATED)):
            raise FedfwerError(
                f"{place}, row {rows[0]}, column {label}: the formula seems never to have been calculated, "
                "since it holds 0 or nothing. Open the workbook in a spreadsheet, recalculate every cell, and "
                "save the sheet as CSV."
            )


def _checked(data: bytes, place: str) -> bytes:
    """Refuse a workbook that is too large, and turn into text the cells that would be read as empty or 0.

    Those are errors such as #DIV/0!, and formulas that were saved without a result.
    """
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(copy, "w") as checked:
        members = {member.filename: member for member in archive.infolist()}
        _check_size(sum(member.file_size for member in members.values()), len(data), place)
        shared_sizes: list[int] = []
        awaits_calculation = False
        for name in sorted(members, key=lambda name: not re.search("(?i)sharedstrings|workbook", name)):
            with archive.open(members[name]) as file:
                content = file.read(members[name].file_size)
            if "sharedstrings" in name.lower():
                shared_sizes += map(len, _SHARED_TEXT.split(content)[1:])
            elif b"sheetData" in content:
                _check_extent(content, place)
                _check_size(_shared_bytes(content, shared_sizes), len(data), place)
                if b'"e"' in content or b"'e'" in content:
                    content = _ERROR.sub(rb"\1str\2", content)
                if _HAS_FORMULA.search(content):
                    content = _marking_uncalculated(content, awaits_calculation=awaits_calculation)
            elif "workbook" in name.lower() and _AWAITS_CALCULATION.search(content):
                awaits_calculation = True
            checked.writestr(name, content)
    return copy.getvalue()


def _marking_uncalculated(sheet: bytes, *, awaits_calculation: bool) -> bytes:
    """Put `_UNCALCULATED` in place of each formula that has no result.

    A program that writes formulas without calculating them stores nothing, or 0. So a 0 is believed only if
    the workbook does not ask to be calculated, and some formula of its column has another result.
    """
    doubtful: list[tuple[re.Match[bytes], int, bool]] = []
    calculated_columns = set()
    for _, column, tag in _positions(sheet):
        if formula := _FORMULA.match(sheet, tag.end()):
            result = (formula[1] or b"").strip()
            is_zero = bool(_ZERO.fullmatch(result))
            # A spreadsheet stores the result "" as text.
            if is_zero or not (result or (_TEXT_RESULT.search(tag[0]) and not awaits_calculation)):
                doubtful.append((tag, column, is_zero))
            else:
                calculated_columns.add(column)
    parts, at = [], 0
    for tag, column, is_zero in doubtful:
        is_believed = is_zero and column in calculated_columns and not awaits_calculation
        if not is_believed and (end := _CELL_END.search(sheet, tag.end())):
            as_text = _TYPE.sub(b' t="str"', tag[0], count=1)
            parts += [sheet[at : tag.start()], as_text, f"<v>{_UNCALCULATED}</v>".encode()]
            at = end.start()
    return b"".join([*parts, sheet[at:]])


def _check_size(n_expanded: int, n_stored: int, place: str) -> None:
    check_expansion(n_expanded, n_stored, place)
    if n_expanded > MAX_WORKBOOK_BYTES:
        fault = f"the workbook expands beyond the limit of {MAX_WORKBOOK_BYTES:,} bytes"
        raise FedfwerError(f"{place}: {fault}; save the sheet as CSV.")


def _shared_bytes(sheet: bytes, sizes: list[int]) -> int:
    """Return the size of a sheet's text. A workbook stores each text once, however many cells hold it."""
    indices = (int(cell[1]) for cell in _SHARED_CELL.finditer(sheet))
    return sum(sizes[index] for index in indices if index < len(sizes))


def _positions(sheet: bytes) -> Iterator[tuple[int, int, re.Match[bytes]]]:
    """Yield the row, the column and the opening tag of each cell that holds something.

    A row or a cell may leave out its address, `r`. It then follows the one before it.
    """
    row = column = 0
    for tag in _ROW_OR_CELL.finditer(sheet):
        kind, letters, digits, is_empty = tag.groups()
        if kind == b"row":
            row, column = int(digits) if digits else row + 1, 0
            continue
        column = _column_number(letters) if letters else column + 1
        if not is_empty:
            yield int(digits) if digits else row, column, tag


@lru_cache(maxsize=2**14)
def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters.upper()[:8])))


def _column_letters(number: int) -> str:
    return _column_letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""


def _check_extent(sheet: bytes, place: str) -> None:
    n_rows = n_columns = 1
    for row, column, _ in _positions(sheet):
        if row > n_rows:
            n_rows = row
        if column > n_columns:
            n_columns = column
    if n_rows * n_columns > MAX_SHEET_CELLS:
        raise FedfwerError(
            f"{place}: a sheet reaches cell {_column_letters(n_columns)}{n_rows}, beyond the limit of "
            f"{MAX_SHEET_CELLS:,} cells; delete stray cells, or save the sheet as CSV."
        )


def _choose_sheet(
    reader: fastexcel.ExcelReader, source: Located, sheet: str | None, *, may_be_list: bool
) -> str:
    sheets = reader.sheet_names
    if sheet is not None:
        for name in sheets:
            if name.strip().casefold() == sheet.strip().casefold():
                return name
        raise source.error(f"no sheet is named {shown(sheet)}. Give --sheet one of {shown_all(sheets)}.")
    if len(sheets) == 1:
        return sheets[0]
    loaded = (reader.load_sheet(name, header_row=None, n_rows=1, dtypes="string") for name in sheets)
    widths = {each.name: each.width for each in loaded if each.width and each.visible == "visible"}
    # A sheet of one column holds notes, unless it may be the list that is wanted.
    filled = [name for name, width in widths.items() if width > 1 or may_be_list]
    if len(filled) != 1:
        raise source.error(f"the workbook has the sheets {shown_all(sheets)}; pick one with --sheet.")
    return filled[0]


def _cells(reader: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    """Return every cell from row 1 on. fastexcel rounds numbers that it turns into text, so they are read twice."""
    text = reader.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
    numbers = reader.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for written, number in zip(text, numbers, strict=True):
        was_rounded = (written.cast(pl.Float64, strict=False) != number).fill_null(False)
        columns.append(number.cast(pl.String).zip_with(was_rounded, written))
    return blanks_as_nulls(pl.DataFrame(columns))
