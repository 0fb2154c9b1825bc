"""Protocol and report files: what is written reads back, and anything else is refused by name."""

import hashlib
import json
import os
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import run

import fedfwer

FIXTURES = Path(__file__).parent / "fixtures"
P = {"A": [0.001, 0.6, 0.03], "B": [0.02, 0.4, 0.2]}


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A folder with protocol.toml, A.json and B.json."""
    monkeypatch.chdir(tmp_path)
    protocol = fedfwer.make_protocol(["A", "B"], ["x", "y", "z"], report="uniform:8")
    fedfwer.save(protocol, "protocol.toml")
    for site, pvalues in P.items():
        fedfwer.save(fedfwer.make_report(protocol, site, pvalues), f"{site}.json")
    return protocol


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def written_by_hand(name, protocol, site, cells):
    """A report made from the specification in docs/formats.md alone."""
    header = f"fedfwer-report\n1\n{protocol.fingerprint}\n{site}\n8\n".encode()
    checksum = hashlib.sha256(header + bytes(cell or 0 for cell in cells)).hexdigest()
    fields = {"format": "fedfwer-report", "version": 1, "fingerprint": protocol.fingerprint, "site": site}
    fields |= {"n_cells": 8, "checksum": checksum}
    if name.endswith(".json"):
        Path(name).write_text(json.dumps({**fields, "cells": cells}))
    else:
        pl.DataFrame({"cells": cells}).write_parquet(name, metadata={"fedfwer": json.dumps(fields)})


FAULTS = {
    "B.json was made under another protocol": lambda protocol: fedfwer.save(
        fedfwer.make_report(fedfwer.make_protocol(["A", "B"], 3, report="uniform:8"), "B", P["B"]), "B.json"
    ),
    "B.json was altered": lambda protocol: edit("B.json", "1,4,2", "1,1,2"),
    "B.json is not a whole report": lambda protocol: Path("B.json").write_text(
        Path("B.json").read_text()[:-9]
    ),
    "B.json has format version 4, newer": lambda protocol: edit(
        "B.json", '"version": 1', '"version": 4, "new": 0'
    ),
    "site A reports twice (A.json and B.json)": lambda protocol: Path("B.json").write_text(
        Path("A.json").read_text()
    ),
    "B.json is from the unknown site 'C'": lambda protocol: written_by_hand(
        "B.json", protocol, "C", [1, 1, 1]
    ),
    "B.json has 2 hypotheses": lambda protocol: written_by_hand("B.json", protocol, "B", [1, 1]),
    "B.json, entry 2: 9 is not a cell": lambda protocol: written_by_hand(
        "B.json", protocol, "B", [1, 9, None]
    ),
    "cannot read B.json": lambda protocol: Path("B.json").unlink(),
    "A.json was made under another protocol": lambda protocol: edit(
        "protocol.toml", "alpha = 0.05", "alpha = 0.1"
    ),
    "protocol.toml has format version 4": lambda protocol: edit(
        "protocol.toml", "version = 1", "version = 4"
    ),
    "protocol.toml: Object contains unknown field `alfa`": lambda protocol: edit(
        "protocol.toml", "alpha", "alfa"
    ),
    "scores must not rise": lambda protocol: edit("protocol.toml", "    0,\n", f"    {2**55},\n"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_combine_refuses_by_name_and_writes_nothing(study, message):
    FAULTS[message](study)
    before = set(Path().iterdir())
    ran = run("combine", "protocol.toml", "A.json", "B.json", "-o", "out.csv", "--html", "out.html")
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err
    assert set(Path().iterdir()) == before


def test_an_absent_site_must_be_allowed(study):
    assert "no report from site B" in run("combine", "protocol.toml", "A.json").err
    found = run("combine", "protocol.toml", "A.json", "--allow-absent-sites", "--json").json
    as_gaps = fedfwer.analyze({"A": P["A"], "B": [None] * 3}, hypotheses=["x", "y", "z"], report="uniform:8")
    assert found["hypotheses"] == as_gaps.hypotheses
    assert "No report from B" in found["warnings"][-1]


@pytest.mark.parametrize("name", ["hand.json", "hand.parquet"])
def test_a_report_can_be_written_from_the_specification(study, name):
    written_by_hand(name, study, "B", [1, None, 8])
    assert fedfwer.load_report(name) == fedfwer.make_report(study, "B", [0.1, None, 1])
    assert re.search(r"Gaps +1; which hypotheses they are is disclosed", run("inspect", name).out)


def test_a_report_holds_nothing_else(study):
    assert set(json.loads(Path("A.json").read_text())) == {
        "format",
        "version",
        "fingerprint",
        "site",
        "n_cells",
        "checksum",
        "cells",
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_fingerprint_covers_the_meaning_not_the_bytes(study, encoding):
    text = "# Approved.\n" + Path("protocol.toml").read_text().replace("0.05", "5e-2")
    Path("protocol.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert study.fingerprint in run("inspect", "protocol.toml").out


def test_a_large_family_sits_in_a_side_file(tmp_path):
    protocol = fedfwer.make_protocol(["A"], [f'x^é "{n}",\t#' for n in range(2000)], report="full")
    fedfwer.save(protocol, tmp_path / "protocol.toml")
    (side,) = tmp_path.glob("family-*.txt")
    assert hashlib.sha256(side.read_bytes()).hexdigest() in side.name
    side.write_bytes(side.read_bytes().replace(b"\n", b"\r\n"))
    loaded = fedfwer.load_protocol(tmp_path / "protocol.toml")
    assert (loaded, loaded.hypotheses) == (protocol, protocol.hypotheses)
    side.write_bytes(side.read_bytes()[:-3])
    assert "altered or cut short" in run("inspect", tmp_path / "protocol.toml").err
    side.unlink()
    assert "copy both files together" in run("inspect", tmp_path / "protocol.toml").err


def test_a_million_cells_of_three_bits_take_under_400_kilobytes(tmp_path):
    protocol = fedfwer.make_protocol(["A"], 10**6, report="uniform:8")
    report = fedfwer.make_report(protocol, "A", np.random.default_rng(0).random(10**6))
    fedfwer.save(report, tmp_path / "A.parquet")
    assert (tmp_path / "A.parquet").stat().st_size < 400_000
    assert fedfwer.load_report(tmp_path / "A.parquet") == report


def test_a_raised_policy_weight_is_refused(tmp_path):
    protocol = fedfwer.make_protocol(
        ["A"], 2, rule="model-aware", alternative="beta:3", report="threshold:0.3"
    )
    fedfwer.save(protocol, tmp_path / "p.toml")
    text = (tmp_path / "p.toml").read_text()
    (tmp_path / "p.toml").write_text(
        re.sub(r"(weights = \[\s*)([\d.]+)", lambda m: f"{m[1]}{float(m[2]) * 1.001}", text)
    )
    raised = fedfwer.load_protocol(tmp_path / "p.toml")
    with pytest.raises(fedfwer.FedfwerError, match="above its level"):
        fedfwer.combine(raised, [fedfwer.make_report(raised, "A", [0.1, 0.2])])


def test_a_randomized_policy_without_its_seed_is_refused(tmp_path):
    protocol = fedfwer.make_protocol(
        ["A"], 2, rule="model-aware", alternative="beta:3", report="threshold:0.3", seed=7
    )
    fedfwer.save(protocol, tmp_path / "p.toml")
    edit(tmp_path / "p.toml", "seed = 7", "deterministic_core = true")
    edited = fedfwer.load_protocol(tmp_path / "p.toml")
    with pytest.raises(fedfwer.FedfwerError, match="needs a draw"):
        fedfwer.combine(edited, [fedfwer.make_report(edited, "A", [0.1, 0.2])])


def test_an_output_never_replaces_an_input(study):
    before = Path("A.json").read_bytes()
    assert "is an input" in run("combine", "protocol.toml", "A.json", "B.json", "-o", "./A.json").err
    assert Path("A.json").read_bytes() == before


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_an_interrupt_leaves_earlier_files_intact(study, monkeypatch, failure):
    def fail(_descriptor):
        raise failure

    Path("out.csv").write_text("earlier")
    before = set(Path().iterdir())
    monkeypatch.setattr(os, "fsync", fail)
    assert run("combine", "protocol.toml", "A.json", "B.json", "-o", "out.csv").status in (2, 130)
    assert (Path("out.csv").read_text(), set(Path().iterdir())) == ("earlier", before)


def test_an_oversized_protocol_is_refused_unread(tmp_path):
    with (tmp_path / "p.toml").open("wb") as stream:
        stream.truncate(2**30)
    assert "above the limit" in run("inspect", tmp_path / "p.toml").err


NAMES = st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=6)
OPTIONS = [
    {"report": "full"},
    {"report": "uniform:300", "statistic": "stouffer"},
    {"report": "edges:1e-9,0.5", "correction": "e-bh", "missing": "available"},
    {"report": "unanimity", "replicability": True},
]


@given(
    rows=st.dictionaries(NAMES, st.none() | st.floats(0, 1), min_size=1, max_size=40),
    site=NAMES,
    options=st.sampled_from(OPTIONS),
    suffix=st.sampled_from([".json", ".parquet"]),
)
def test_what_is_written_reads_back_the_same(tmp_path_factory, rows, site, options, suffix):
    folder = tmp_path_factory.mktemp("round")
    protocol = fedfwer.make_protocol([site], [f"{n}{name}" for n, name in enumerate(rows, 10)], **options)
    report = fedfwer.make_report(protocol, site, list(rows.values()))
    fedfwer.save(protocol, folder / "p.toml")
    fedfwer.save(report, folder / f"r{suffix}")
    loaded, received = fedfwer.load_protocol(folder / "p.toml"), fedfwer.load_report(folder / f"r{suffix}")
    assert loaded == protocol
    assert np.array_equal(received.cells, report.cells, equal_nan=True)
    assert fedfwer.combine(loaded, [received]).hypotheses == fedfwer.combine(protocol, [report]).hypotheses


STORED = sorted(path for path in FIXTURES.glob("v*/*") if path.is_dir())
JUNK = st.sampled_from(
    [b"", b"-", b"9", b"0", b"nan", b"1e999", b"9" * 30, b"\xff", b'"', b"[", b"\n", b"#", b"null"]
)


@settings(max_examples=300)
@given(data=st.data())
def test_a_damaged_file_gives_the_same_decisions_or_our_error(tmp_path_factory, data):
    folder = data.draw(st.sampled_from(STORED))
    paths = [folder / "protocol.toml", *sorted(folder.glob("[A-Z].*"))]
    index = data.draw(st.integers(0, len(paths) - 1))
    content = paths[index].read_bytes()
    start = data.draw(st.integers(0, len(content)))
    damaged = (
        content[:start]
        + data.draw(JUNK)
        + content[start + data.draw(st.sampled_from([0, 1, 3, 20, 10**6])) :]
    )
    paths[index] = tmp_path_factory.mktemp("damaged") / paths[index].name
    paths[index].write_bytes(damaged)
    try:
        result = fedfwer.combine(fedfwer.load_protocol(paths[0]), map(fedfwer.load_report, paths[1:]))
    except fedfwer.FedfwerError:
        return
    assert (
        result.hypothesis[result.rejected].tolist()
        == json.loads((folder / "result.json").read_text())["rejected"]
    )


@pytest.mark.parametrize("folder", STORED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_files_of_every_format_version_open_and_decide_as_they_did(folder):
    stored = json.loads((folder / "result.json").read_text())
    found = run("combine", folder / "protocol.toml", *folder.glob("[A-Z].*"), "--json").json
    assert found["fingerprint"] == stored["fingerprint"]
    assert [row["hypothesis"] for row in found["hypotheses"] if row["rejected"]] == stored["rejected"]
    for row, stored_row in zip(found["hypotheses"][:4], stored["first"], strict=True):
        for name, value in stored_row.items():
            assert row[name] == (pytest.approx(value, rel=1e-9, abs=0) if isinstance(value, float) else value)
    assert run("verify", folder / "protocol.toml").status == 0


def hash_of(lines, content=b""):
    return hashlib.sha256("".join(f"{line}\n" for line in lines).encode() + content).hexdigest()


def test_a_stored_request_and_its_answer_have_the_checksums_that_the_manual_specifies():
    folder = FIXTURES / "v2" / "two_rounds"
    request, answer = (json.loads((folder / name).read_text()) for name in ("request.json", "A.2.json"))
    entries = [f"{at}\t{name}" for at, name in zip(request["positions"], request["hypotheses"], strict=True)]
    assert request["checksum"] == hash_of(["fedfwer-request", 1, request["fingerprint"], *entries])
    assert fedfwer.load_request(folder / "request.json").hypotheses == ["alpha", "gamma"]

    beside = ["signs", "effects", "standard_errors", "sizes"]
    lines = ["fedfwer-report", 2, answer["fingerprint"], "A", 0, request["checksum"], ",".join(beside)]
    arrays = [np.array(answer[name], "i1" if name == "signs" else "<f8") for name in ["pvalues", *beside]]
    assert answer["checksum"] == hash_of(lines, b"".join(each.tobytes() for each in arrays))


def test_a_stored_record_still_refuses_a_different_request():
    folder = FIXTURES / "v2" / "two_rounds"
    protocol = fedfwer.load_protocol(folder / "protocol.toml")
    other = fedfwer.Request(protocol.fingerprint, np.array([1]), ("beta",))
    with pytest.raises(fedfwer.FedfwerError, match="already answered a different request"):
        fedfwer.make_report(protocol, "A", [0.5] * 12, effects=[1.0] * 12, request=other)


@pytest.mark.parametrize("name", ["request.json", "A.json", "A.2.json"])
@pytest.mark.parametrize("order", [sorted, reversed])
def test_inspect_takes_the_keys_in_any_order(tmp_path, name, order):
    stored = FIXTURES / "v2" / "two_rounds" / name
    (tmp_path / name).write_text(json.dumps(dict(order(json.loads(stored.read_text()).items())), indent=60))
    assert run("inspect", tmp_path / name).out == run("inspect", stored).out != ""
