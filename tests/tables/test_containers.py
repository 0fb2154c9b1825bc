"""The same table in every container, encoding and dialect."""

import codecs
import gzip
import io
import re
import struct
import zipfile
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from tables.helpers import (
    CLEAN,
    CLEAN_ROWS,
    CLEAN_VALUES,
    bgzip_blocks,
    by_site,
    only,
    parquet,
    read,
    said,
    workbook,
)

from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers import streams

LINES = CLEAN.splitlines()
BODY = CLEAN.partition("\n")[2]
FRAME = pl.read_csv(CLEAN.encode())

TEXTS = {
    "commas": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas in quotes": "".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(",")) + "\n" for line in LINES
    ),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "text formulas": re.sub(r"[^,\n]+", r'="\g<0>"', CLEAN),
    "quoted text formulas": re.sub(r"[^;\n]+", r'"=""\g<0>"""', CLEAN.replace(",", ";")),
    "Markdown's fences": f"```csv\n{CLEAN}```\n",
    "runs of spaces": "".join("".join(f"{cell:>8}" for cell in line.split(",")) + " \n" for line in LINES),
    "padded commas": CLEAN.replace(",", " , "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "DOS end of file": CLEAN + "\x1a",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separator under the header": f"id,A,B,C\n{BODY.replace(chr(10), ',' + chr(10))}",
    "empty first column": "".join(f",{line}\n" for line in LINES),
    "empty rows": "\n" + CLEAN.replace("\nh2", "\n,,,\n\nh2") + ",,,\n\n",
    "comments": "# made by hand, today\n##v=2\n" + CLEAN.replace("\nh2", "\n# checked\nh2") + "# end\n",
    "commented header": "#" + CLEAN,
    "title": "Trial results\n" + CLEAN,
    "title with commas": "Results, final, 2024, v2\n" + CLEAN,
    "title with commas over an unknown name": "Results, final, by site, v2\n\nwhat,A,B,C\n" + BODY,
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "R's short header": "A,B,C\n" + BODY,
    "pandas' row numbers": pd.read_csv(io.StringIO(CLEAN)).set_axis([0, 5, 9]).to_csv(),
    "R's unnamed column": '"","A","B","C"\n' + BODY,
    "R's row numbers": '"",' + LINES[0] + "\n" + "".join(f'"{n}",{LINES[n]}\n' for n in (1, 2, 3)),
}
BINARIES = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "utf-16-be with a mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bgzip": b"".join(bgzip_blocks(CLEAN.encode(), 20)),
    "xlsx": workbook(Sheet1=CLEAN_ROWS),
    "xlsx of text": workbook(Sheet1=[line.split(",") for line in LINES]),
    "xlsx with a title and margins": workbook(Sheet1=[[], ["Title"], [], *([None, *r] for r in CLEAN_ROWS)]),
    "xlsx with an empty sheet": workbook(Empty=[], Results=CLEAN_ROWS),
    "xlsx with a sheet of notes": workbook(Notes=[["Read me"], ["Made in 2024"]], Results=CLEAN_ROWS),
    "parquet": parquet(FRAME),
    "parquet of float32": parquet(FRAME.cast({pl.Float64: pl.Float32})),
    "parquet of categories": parquet(FRAME.cast({"id": pl.Categorical})),
    "parquet with an index": pd.read_csv(io.StringIO(CLEAN), index_col=0).rename_axis(None).to_parquet(),
}
FORMS = {name: text.encode() for name, text in TEXTS.items()} | BINARIES


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike_from_a_file_and_a_pipe(write, pipe, form):
    for source in (write(FORMS[form], "misleading.xls"), pipe(FORMS[form])):
        gathered = read(source)
        assert by_site(gathered) == CLEAN_VALUES
        assert gathered.warnings == []


@pytest.mark.parametrize("form", [*TEXTS, "gzip", "bgzip", "gzip of utf-16", "utf-16"])
def test_block_boundaries_do_not_matter(write, monkeypatch, form):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 7)
    assert by_site(read(write(FORMS[form]))) == CLEAN_VALUES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_of_many_blocks(write, monkeypatch, encoding):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 4001)
    values = {f"x^\u00e9{n}": n / 7001 for n in range(1, 7001)}
    text = "n\tp\tid\tse\r\n" + "".join(f"9\t{p}\t{name}\t1\r\n" for name, p in values.items())
    assert only(read(write(text.encode(encoding)))) == values
    with pytest.raises(FedfwerError, match=r"row 7002: .* has 3 field"):
        read(write(f"{text}9\t0.5\tlast".encode(encoding)))


def test_a_windows_code_page_is_read_with_a_warning(write):
    gathered = read(write("id,Zürich\ncafé €,0.5\n".encode("cp1252")))
    assert by_site(gathered) == {"Zürich": {"café €": 0.5}}
    assert said(gathered.warnings, "Windows-1252", "row 1")


def test_quoted_fields_hold_separators_quotes_and_line_breaks(write):
    text = 'id,note,p\n"a, b","two\nlines",0.1\n"say ""x""",,0.2\n5\'UTR,6" wide,0.3\n'
    assert only(read(write(text))) == {"a, b": 0.1, 'say "x"': 0.2, "5'UTR": 0.3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,A,B\nh1,0.1,0.2\nh2,0.3\nh3,0.1,0.2\n", r"row 3: 'h2,0.3' has 2 field.* Write NA"),
        ("id,A,B\nh1,0.1,0.2\nh,2,0.3,0.4\nh3,0.1,0.2\n", r"row 3: .* has 4 field.* Put quotes"),
        ("id,A,B\nh0,0.1,0.2\nh1,0.1\nh2,0.3,0.4,0.5\nh3,0.1,0.2\n", r"row 3: 'h1,0.1' has 2 field"),
        ('id,p\nh1,0.1\n"h2,0.2\nh3,0.3\n', r"row 3: a quote opens"),
        ('id,p,note\nh1,0.1,"a\nh2,0.2,b\nh3,0.3,c"\nh4,0.4,d\n', r"row 2: a quote opens"),
        ("id,p\nh1,0,01\nh2,0,5\n", r"row 2: .* decimal comma"),
        ("id,p,\nh1,0,01\nh2,0,5\n", r"row 2: .* decimal comma"),
        ("h1,0.1,0.2\nh2,0.3,0.4\n", "found no header"),
        ("id,p\n", "no rows"),
        ("\n\n", "empty"),
        ("", "empty"),
        ("id,p\nh1,0.1\n\0\0\0", "row 3: a zero byte"),
    ],
)
def test_broken_text_is_refused_with_its_place(write, text, message):
    with pytest.raises(FedfwerError, match=rf"table\.csv.*{message}"):
        read(write(text))


def test_a_first_row_of_whole_numbers_is_not_silently_a_header(write):
    assert said(
        read(write("h1,5,3\nh2,0.3,4.5\n"), scale="neg-log10").warnings, "row 1 was read as the header"
    )
    assert read(write("id,5,3\nh2,0.3,0.4\n")).warnings == []


def test_rows_are_numbered_as_an_editor_shows_them(write):
    text = 'Title\n\nid,note,p\nh1,"a\nb",0.1\n\n# checked\nh2,,oops\n'
    with pytest.raises(FedfwerError, match="row 8, column 'p': 'oops'"):
        read(write(text))
    with pytest.raises(FedfwerError, match="row 5, column 'p': 'oops'"):
        read(write(workbook(S=[[], ["id", "p"], ["h1", 0.1], [], ["h2", "oops"]])))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (BINARIES["gzip"][:-9], "gzip file is cut short"),
        (b"".join(bgzip_blocks(CLEAN.encode(), 29)[:1]), "bgzip file is cut short"),
        (BINARIES["utf-16"][:-1], "UTF-16 text is cut short"),
        (BINARIES["xlsx"][:-200], "damaged"),
        (BINARIES["parquet"][:-20], "cut short or damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "xls workbook"),
        (b"\x28\xb5\x2f\xfd\x00", "zstd"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_damaged_and_foreign_files_are_refused(write, data, message):
    with pytest.raises(FedfwerError, match=message):
        read(write(data))


def test_a_path_that_is_no_file_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv", tmp_path / "*.csv"):
        with pytest.raises(FedfwerError, match="cannot be read"):
            read(path)


def test_sheets(write):
    path = write(workbook(Notes=[["version", 2]], Results=CLEAN_ROWS))
    assert by_site(read(path, sheet="results")) == CLEAN_VALUES
    with pytest.raises(FedfwerError, match="'Notes', 'Results'; pick one with --sheet"):
        read(path)
    with pytest.raises(FedfwerError, match="no sheet is named 'Other'"):
        read(path, sheet="Other")
    with pytest.raises(FedfwerError, match="no table is a workbook"):
        read(write(CLEAN), sheet="Results")


def test_a_workbook_keeps_every_digit(write):
    rows = [["id", "p"], ["007", 1.234567890123e-12], [8, 1e-300], ["h", "<0.001"]]
    assert only(read(write(workbook(S=rows)))) == {"007": 1.234567890123e-12, "8": 1e-300, "h": 0.001}


def test_a_failed_formula_is_not_a_gap(write):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["id", "h1", "h2"])
        sheet.write_column(0, 1, ["p", 0.5])
        sheet.write_formula(2, 1, "=1/0", None, "#DIV/0!")
    with pytest.raises(FedfwerError, match="row 3, column 'p': '#DIV/0!'"):
        read(write(data.getvalue()))


@pytest.mark.parametrize(
    "options",
    [
        {"data_page_version": "2.0", "write_page_checksum": True},
        {"use_dictionary": False, "write_page_index": True, "compression": "gzip"},
        {"row_group_size": 2, "data_page_size": 1, "write_batch_size": 1},
    ],
)
def test_parquet_pages_of_any_kind(write, options):
    assert by_site(read(write(FRAME.to_pandas().to_parquet(**options)))) == CLEAN_VALUES


def test_a_parquet_page_with_a_negative_count_is_refused(write):
    three_values, minus_four = b",\x15\x06", b",\x15\x07"
    with pytest.raises(FedfwerError, match="cut short or damaged"):
        read(write(BINARIES["parquet"].replace(three_values, minus_four)))


def test_parquet_of_other_types(write):
    frame = pl.DataFrame({"id": [7, 8], "tags": [["a"], []], "p": [Decimal("0.012"), None]})
    assert only(read(write(parquet(frame)))) == {"7": 0.012, "8": None}
    for empty in (parquet(FRAME.clear()), FRAME.clear().to_pandas().to_parquet()):
        with pytest.raises(FedfwerError, match="no rows"):
            read(write(empty))


def test_a_changed_byte_in_a_parquet_page_is_found_by_its_checksum(write):
    data = FRAME.to_pandas().to_parquet(write_page_checksum=True, compression=None, write_statistics=False)
    value = struct.pack("<d", 0.7)
    with pytest.raises(FedfwerError, match="cut short or damaged"):
        read(write(data.replace(value, value[:7] + b"\x3b")))


@pytest.mark.parametrize(
    "unused",
    [
        pa.array([b"\xff\xfe", None]),
        pa.array([b"\xff" * 16, b"\x00" * 16], pa.binary(16)),
        pa.array([b"\xff" * 16, b"\x00" * 16], pa.uuid()),
        pa.array([b"\xff", b"a"]).dictionary_encode(),
        pa.array([{"image": b"\xff"}, None]),
        pa.array([1, 2], pa.duration("s")),
        pa.array([None, None]),
    ],
    ids=lambda each: str(each.type),
)
def test_an_unused_parquet_column_may_hold_anything(write, unused):
    data = io.BytesIO()
    pq.write_table(pa.table({"id": ["a", "b"], "extra": unused, "p": [0.1, 0.2]}), data)
    assert only(read(write(data.getvalue()))) == {"a": 0.1, "b": 0.2}


def test_bytes_that_are_no_text_are_not_a_gap(write):
    with pytest.raises(FedfwerError, match="<Binary>"):
        read(write(parquet(pl.DataFrame({"id": ["a", "b"], "p": [b"\xff", b"0.5"]}))))


def with_formulas(cells, *, awaits_calculation, column="p", first="p"):
    """A workbook whose last column holds this XML in rows 2 and 3. Its cells carry no addresses."""
    rows = [["id", first, column], ["h1", 0.1, 7], ["h2", 0.2, 8]]
    rows = [[row[0], row[2]] for row in rows] if column == "p" else rows
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(S=rows))) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            text = re.sub(r' r="\w+"', "", source.read(name).decode())
            text = text.replace("<c><v>7</v></c>", cells[0]).replace("<c><v>8</v></c>", cells[1])
            target.writestr(name, text if awaits_calculation else text.replace('fullCalcOnLoad="1"', ""))
    return copy.getvalue()


HALF, ZERO = "<c><f>1/2</f><v>0.5</v></c>", "<c><f>1/2</f><v>0</v></c>"


@pytest.mark.parametrize(
    ("cells", "awaits_calculation"),
    [
        ([HALF, ZERO], True),
        (["<c><v>0.5</v></c>", ZERO], False),
        (["<c><v>0.5</v></c>", '<c t="n"><f t="shared" si="0"/><v>0.0</v></c>'], False),
        ([HALF, "<c><f>1/2</f><v/></c>"], False),
        ([HALF, '<c s="0"><f>1/2</f></c>'], False),
        ([HALF, '<c t="str"><f>1/2</f><v></v></c>'], True),
    ],
)
def test_a_formula_that_was_never_calculated_is_refused_where_it_is_read(write, cells, awaits_calculation):
    with pytest.raises(FedfwerError, match=r"row 3, column 'p': the formula .* never .* calculated"):
        read(write(with_formulas(cells, awaits_calculation=awaits_calculation)))
    unused = with_formulas(cells, awaits_calculation=awaits_calculation, column="se")
    assert only(read(write(unused))) == {"h1": 0.1, "h2": 0.2}


def test_a_calculated_formula_may_give_zero_or_a_gap(write):
    assert only(read(write(with_formulas([HALF, ZERO], awaits_calculation=False))))["h2"] < 0.1
    gap = with_formulas([HALF, '<c t="str"><f>""</f><v></v></c>'], awaits_calculation=False)
    assert only(read(write(gap))) == {"h1": 0.5, "h2": None}


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize("n_breaks", [3, 30, 600])
def test_quoted_fields_with_many_line_breaks(write, monkeypatch, separator, n_breaks):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 50_000)
    log = '"' + 'mean 0.5 0.7\n\n# t = 3, df = 8, ""p"" = 0.01\n' * (n_breaks // 3) + '"'
    values = {f"h{n}": n / 41 for n in range(1, 41)}
    rows = [["id", '"the\nlog"', "p", "copy"], *([name, log, str(p), log] for name, p in values.items())]
    assert only(read(write("".join(separator.join(row) + "\n" for row in rows)))) == values


def test_a_site_of_uncalculated_formulas_is_not_passed_over(write):
    with pytest.raises(FedfwerError, match=r"row 2, column 'B': the formula"):
        read(write(with_formulas([ZERO, ZERO], awaits_calculation=True, column="B", first="A")))
