"""A write that fails loses nothing and leaves nothing, and written text is inert and can be read back."""

import io
import json
import os
import sys
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import run

import fedfwer
from fedfwer import FedfwerError
from fedfwer.files import atomic
from fedfwer.files.results import escaped, unescaped, write_json, write_table

resource = pytest.importorskip("resource")


@pytest.fixture(params=["nameless", "named"])
def drafts(request, monkeypatch):
    if request.param == "named":
        monkeypatch.setattr(atomic, "_open_nameless", lambda folder: None)


@contextmanager
def files_of_at_most(n_bytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(scope="module")
def items():
    pvalues = np.random.default_rng(1).random(3000)
    protocol = fedfwer.make_protocol(sites=["A"], hypotheses=[f"h{n}" for n in range(3000)], report="full")
    report = fedfwer.make_report(protocol, "A", pvalues)
    return {"report": report, "result": fedfwer.combine(protocol, [report]), "protocol": protocol}


@pytest.mark.parametrize(
    "name", ["report.parquet", "report.json", "result.parquet", "result.csv", "result.json"]
)
def test_a_write_that_fails_at_any_point_keeps_the_old_file(tmp_path, items, drafts, name):
    path = tmp_path / name
    fedfwer.save(items[path.stem], path)
    size = path.stat().st_size
    path.write_text("old")
    for most in (0, size // 2, size - 1):
        with pytest.raises(FedfwerError, match=f"cannot write .*{name}: File too"), files_of_at_most(most):
            fedfwer.save(items[path.stem], path)
        assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_replaced_file_keeps_its_permissions_and_its_link(tmp_path, drafts):
    path, link = tmp_path / "kept", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    atomic.write_bytes(link, b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777, link.is_symlink()) == (b"new", 0o600, True)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="nobody can write a file in /proc")
def test_an_unwritable_place_is_noticed_before_the_tables_are_read(tmp_path):
    (tmp_path / "link.csv").symlink_to("/proc/results.csv")
    for output in ("/proc/results.csv", tmp_path / "link.csv", tmp_path / f"{'long' * 100}.csv"):
        ran = run("analyze", tmp_path / "absent.csv", "-o", output)
        assert ran.status == 2
        assert f"cannot write {output}" in ran.err


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_no_link_leads_an_output_onto_the_family_file(tmp_path, items, link):
    fedfwer.save(items["protocol"], tmp_path / "p.toml")
    (family,) = tmp_path.glob("family-*.txt")
    before = family.read_bytes()
    (tmp_path / "A.csv").write_text("id,p\nh1,0.5\n")
    link(family, tmp_path / "A.json")
    ran = run("report", tmp_path / "p.toml", tmp_path / "A.csv", "--site", "A", "-o", tmp_path / "A.json")
    assert ran.status == 2
    assert "family file" in ran.err
    if link is os.symlink:
        with pytest.raises(FedfwerError, match="family file"):
            fedfwer.save(items["report"], tmp_path / "A.json")
    assert family.read_bytes() == before


def test_a_part_of_a_folder_is_an_input(tmp_path):
    (tmp_path / "chr1.csv").write_text("id,p\n")
    with pytest.raises(FedfwerError, match="is an input"):
        atomic.check_outputs([tmp_path / "chr1.csv"], [tmp_path])


def test_how_text_is_written():
    marked = {"=1+1": "'=1+1", "'=1+1": "''=1+1", "a\x1b[2J\\": r"'a\x1b[2J\\", "\x9b\u202e": r"'\x9b\u202e"}
    written = marked | {each: each for each in ("rs1", "5'UTR", r"a\x1b", "+", "-", "++-?", "é")}
    assert escaped(pl.Series(list(written))).to_list() == list(written.values())


@given(st.lists(st.text("'=+-@?\\x1bt\x1b\t\n\x00\x9b\u202e\", ", min_size=1, max_size=6), min_size=1))
def test_written_text_is_inert_and_reads_back(names):
    for suffix, separator in ((".csv", ","), (".tsv", "\t")):
        stream = io.BytesIO()
        write_table([pl.DataFrame({"name": [*names, None], "n": 1})], suffix, stream)
        cells = pl.read_csv(stream.getvalue(), separator=separator, infer_schema=False)["name"]
        assert unescaped(cells).to_list() == [*names, None]
        for cell in cells.drop_nulls():
            assert cell.isprintable()
            assert cell[0] not in "=+-@" or not cell.strip("+-?")


def test_json_holds_no_control_character():
    name, stream = "a\x1b\x7f\x9b\u202eé", io.BytesIO()
    write_json(fedfwer.analyze([[0.5]], hypotheses=[name], report="full"), stream)
    assert stream.getvalue().decode().replace("\n", "").isprintable()
    assert json.loads(stream.getvalue())["hypotheses"][0]["hypothesis"] == name
