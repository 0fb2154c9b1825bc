"""Stored files and messages hold nothing that a terminal obeys, or that turns the direction of writing."""

from pathlib import Path

import pytest
from running import run

import fedfwer

CONTROLS = "\x1b\x7f\x9b\u061c\u200f\u202e\u2066"
NAMES = [f"a{control}[31m\u00e9" for control in CONTROLS]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(*arguments):
    ran = run(*arguments)
    assert ran.status == 0, ran.err
    return ran.out + ran.err


def test_a_study_is_inert_from_start_to_end():
    Path("A.csv").write_text("id,p\n" + "".join(f"{name},1e-9\n" for name in NAMES), "utf-8")
    report, both = ("report", "p.toml", "A.csv", "--site", "A"), ("p.toml", "A.json", "A.2.json")
    options = ("--report", "threshold:0.01", "--follow-up", 10)
    texts = [
        printed("init", "--sites", "A", "--family", "A.csv", *options, "-o", "p.toml"),
        printed(*report, "-o", "A.json"),
        printed("shortlist", "p.toml", "A.json", "-o", "request.json"),
        printed(*report, "--request", "request.json", "-o", "A.2.json"),
        printed("combine", *both, "-o", "results.json"),
        printed("combine", *both, "--json"),
        printed("verify", *both, "--results", "results.json"),
        *(printed("inspect", name) for name in (*both, "request.json")),
        *(Path(name).read_text("utf-8") for name in (*both, "request.json", "results.json")),
    ]
    assert [text for text in texts if set(text) & set(CONTROLS)] == []
    assert (
        fedfwer.load_protocol("p.toml").hypotheses == fedfwer.load_request("request.json").hypotheses == NAMES
    )


def test_a_protocol_that_holds_them_bare_is_the_same_protocol():
    protocol = fedfwer.make_protocol(["A"], NAMES, report="full")
    fedfwer.save(protocol, "p.toml")
    escaped = Path("p.toml").read_text("utf-8")
    assert "\\u202e" in escaped
    Path("p.toml").write_text(escaped.replace("\\u202e", "\u202e"), "utf-8")
    assert fedfwer.load_protocol("p.toml").fingerprint == protocol.fingerprint


@pytest.mark.parametrize(("last", "is_warned"), [(NAMES[0], True), ("caf\u00e9", False)])
def test_a_side_file_that_holds_them_gets_a_warning(last, is_warned):
    names = [*(f"rs{number}" for number in range(1000)), last]
    Path("family.txt").write_text("\n".join(names), "utf-8")
    made = printed("init", "--sites", "A", "--family", "family.txt", "--report", "full", "-o", "p.toml")
    for text in (made, printed("inspect", "p.toml")):
        assert ("Do not print that file" in text, "\x1b" in text) == (is_warned, False)
    assert fedfwer.load_protocol("p.toml").hypotheses == names
