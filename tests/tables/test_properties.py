"""Any bytes give a result or a refusal, and what is written reads back the same."""

import csv
import gzip
import io

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables.helpers import CLEAN, CLEAN_ROWS, by_site, parquet, read, workbook

from fedfwer.study.family import clean_identifiers
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.families import read_family
from fedfwer.tables.text_table import read_text_table

TOKENS = [
    *("id", "p", "A", "B", "h1", "h2", "site", "beta", "TEST", "ADD", "LOG10P", "\u00e9", "\ufeff", "\u200b"),
    *("0", "1", "0.5", "0.000", "1e-400", "1e999", "-1", "<", "NA", "ns", "#", '"', "."),
    *(",", ",", ",", ";", "\t", " ", "\n", "\n", "\n", "\r", "\x0c", "\u2028"),
]
WHOLE = [
    CLEAN.encode(),
    CLEAN.encode("utf-16"),
    gzip.compress(CLEAN.encode(), mtime=0),
    workbook(S=CLEAN_ROWS),
    parquet(pl.read_csv(CLEAN.encode()), compression="uncompressed"),
]
HEADS = ["", "id,p\n", "id,A,B\nh0,0.1,0.2\n", "id p\nh0 0.1\n", "id\tp\tbeta\nh0\t0.1\t1\n"]


@st.composite
def damaged(draw):
    data = draw(st.sampled_from(WHOLE))
    at, patch = draw(st.integers(0, len(data))), draw(st.binary(max_size=3))
    return data[:at] + patch + data[at + draw(st.sampled_from([len(patch), 0, len(data)])) :]


scraps = st.builds(
    lambda head, tokens: (head + "".join(tokens)).encode(),
    st.sampled_from(HEADS),
    st.lists(st.sampled_from(TOKENS), max_size=20),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table"


def outcome(reader, source):
    """What a reader returns, or None for a refusal, which must name the file."""
    try:
        return reader(source)
    except FedfwerError as error:
        message = str(error)
    assert source in message
    return None


@settings(max_examples=200)
@given(data=st.binary() | scraps | damaged())
def test_any_bytes_give_a_result_or_a_refusal(path, data):
    path.write_bytes(data)
    if gathered := outcome(read, str(path)):
        assert gathered.family.identifiers.is_unique().all()
        for pvalues in gathered.pvalues.values():
            values = pvalues.values[~np.isnan(pvalues.values)]
            assert len(pvalues) == gathered.family.size
            assert ((values > 0) & (values <= 1) | (values < -307)).all()
    if family := outcome(read_family, str(path)):
        assert family.identifiers.is_unique().all()
    if table := outcome(read_text_table, str(path)):
        assert table.rows.is_sorted()


names = (
    st.text(st.sampled_from("abP01 ,;|.\"'=<-_:\u00e9\u4e2d"), min_size=1, max_size=8)
    .map(lambda name: clean_identifiers([name])[0])
    .filter(lambda name: name not in ("", ".", "-", "--", "---"))
)
cells = st.none() | st.floats(1e-300, 1).map(lambda value: float(f"{value:.15g}"))
tables = st.dictionaries(names, st.tuples(cells, cells), min_size=1, max_size=6)


def expected(table):
    return {site: {name: row[index] for name, row in table.items()} for index, site in enumerate("AB")}


@settings(max_examples=100)
@given(
    table=tables,
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    gap=st.sampled_from(["", "NA"]),
    title=st.sampled_from(["", "Results\n", "# a comment, and more\n"]),
)
def test_text_reads_back_the_same(path, table, separator, quoting, line_end, encoding, gap, title):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=line_end)
    writer.writerow(["id", "A", "B"])
    writer.writerows([name, *(gap if cell is None else cell for cell in row)] for name, row in table.items())
    path.write_bytes((title + text.getvalue()).encode(encoding))
    assert by_site(read(path)) == expected(table)


@settings(max_examples=40)
@given(table=tables)
def test_workbooks_and_parquet_read_back_the_same(path, table):
    rows = [[name, *row] for name, row in table.items()]
    frame = pl.DataFrame(rows, {"id": pl.String, "A": pl.Float64, "B": pl.Float64}, orient="row")
    for data in (workbook(S=[["id", "A", "B"], *rows]), parquet(frame)):
        path.write_bytes(data)
        assert by_site(read(path)) == expected(table)


@settings(max_examples=40)
@given(table=tables, data=st.data())
def test_the_order_of_rows_and_the_shape_do_not_matter(path, table, data):
    rows = [(name, site, row[index]) for name, row in table.items() for index, site in enumerate("AB")]
    frame = pl.DataFrame(data.draw(st.permutations(rows)), ["id", "site", "p"], orient="row")
    frame.write_csv(path)
    assert by_site(read(path, site_column="site")) == expected(table)
    own = [path.with_name(site) for site in "AB"]
    for each in own:
        frame.filter(site=each.name).write_csv(each)
    assert by_site(read(*own)) == expected(table)
