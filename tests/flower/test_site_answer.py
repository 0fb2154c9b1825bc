"""What a site sends back, and what stays in its log."""

import logging

import numpy as np
import pytest
from running import run

import fedfwer
from fedfwer.flower import site
from fedfwer.flower.handover import Handover, Status
from fedfwer.flower.site import Answer, Site, answer

TABLE = "id,p\nx,0.01\ny,0.6\n"


@pytest.fixture
def ask(tmp_path, caplog, monkeypatch):
    """Ask site A, which approved the protocol that is sent unless `config` says otherwise."""
    monkeypatch.setattr(logging.getLogger("flwr"), "propagate", True)

    def ask(config=None, *, table=TABLE, wanted=("A", "B"), edit=lambda text: text, **options):
        protocol = fedfwer.make_protocol(
            sites=["A", "B"], **{"hypotheses": ["x", "y"], "report": "threshold:0.25", **options}
        )
        handover = Handover(tmp_path)
        fedfwer.save(protocol, handover.protocol)
        (tmp_path / "private.csv").write_text(table)
        whole = {"site": "A", "table": str(tmp_path / "private.csv"), "fingerprint": protocol.fingerprint}
        whole = {key: value for key, value in (whole | (config or {})).items() if value is not None}
        return answer(whole, wanted, edit(handover.protocol.read_bytes()), handover.files()["family"])

    return ask


def cells(said, tmp_path):
    assert said[:2] == ("A", Status.REPORTED)
    (tmp_path / "received").write_bytes(said.report)
    return fedfwer.load_report(tmp_path / "received").cells.tolist()


def test_the_approved_protocol_is_answered(ask, tmp_path):
    assert cells(ask({"partition-id": 3}), tmp_path) == [1, 2]


def test_table_options_come_from_the_node_configuration(ask, tmp_path):
    config = {"id-column": "code", "p-column": "second", "scale": "neg-log10", "effect-column": "change"}
    table = "code,first,second,change\nx,0.1,3,-1\ny,0.1,3,1\n"
    assert cells(ask(config, table=table, direction="greater"), tmp_path) == [2, 1]


def test_a_repeatable_option_and_a_switch_come_from_the_node_configuration(ask, tmp_path):
    table = "id,test,p\nx,ADD,0.9\nx,DOM,0.01\ny,DOM,0.25\n"
    assert cells(ask({"keep": "test=DOM", "rounded": False}, table=table), tmp_path) == [1, 1]
    assert cells(ask({"keep": "test=DOM", "rounded": True}, table=table), tmp_path) == [1, 2]


def test_a_large_family_comes_in_a_side_file_and_goes_back_as_parquet(ask, tmp_path):
    names = ["y", "x", *(f"h{number}" for number in range(100_000))]
    said = ask(hypotheses=names)
    assert Handover(tmp_path).files()["family"]
    assert said.report.startswith(b"PAR1")
    assert cells(said, tmp_path) == [2, 1] + [0] * 100_000


def test_another_threshold_is_refused_even_under_the_approved_heading(ask):
    assert ask(edit=lambda text: text.replace(b"0.25", b"0.125")) == Answer("A", Status.REFUSED)


def test_a_refusal_does_not_depend_on_the_table(ask):
    assert ask({"fingerprint": "0" * 64, "table": "absent.csv"}) == Answer("A", Status.REFUSED)


def test_a_site_that_is_not_wanted_sends_no_report(ask):
    assert ask(wanted=["B"]) == Answer("A", Status.NOT_ASKED)


@pytest.mark.parametrize(
    ("config", "logged"),
    [
        ({"fingerprint": None}, "has no fingerprint"),
        ({"table": " "}, "has no table"),
        ({"fingerprint": "e58bf16186b2"}, "64 hexadecimal digits"),
        ({"fingerprint": f"{'0' * 64},{'1' * 64}"}, "64 hexadecimal digits"),
        ({"p_column": "p"}, "spell it 'p-column'"),
        ({"rounded": "false"}, "write true or false"),
        ({"scale": "log"}, "neg-log10"),
        ({"effect-column": "beta"}, "has a --direction"),
    ],
)
def test_a_wrong_configuration_is_explained_in_the_log_only(ask, caplog, config, logged):
    assert ask(config) == Answer("A", Status.MISCONFIGURED)
    assert logged in caplog.text


def test_a_site_with_a_folder_gives_one_report_under_a_protocol(ask, tmp_path, caplog):
    config = {"node-folder": str(tmp_path / "node")}
    first = ask(config)
    [record] = (tmp_path / "node" / "sent").iterdir()
    assert record.read_bytes() == first.report
    assert ask(config, table="id,p\ny,0.7\nx,0.02\n") == first  # The cells are the same.
    assert ask(config, table="id,p\nx,0.3\ny,0.6\n") == Answer("A", Status.CHANGED)
    assert str(record) in caplog.text
    assert ask(config, report="uniform:2").status is Status.REPORTED
    record.unlink()
    assert cells(ask(config, table="id,p\nx,0.3\ny,0.6\n"), tmp_path) == [2, 2]


def test_a_report_that_cannot_be_recorded_does_not_leave(ask, tmp_path):
    assert ask({"node-folder": str(tmp_path / "private.csv")}) == Answer("A", Status.FAILED)


@pytest.mark.parametrize("fields", [{}, {"wanted": "A"}, {"wanted": 3}])
def test_a_message_without_a_list_of_sites_asks_for_nothing(fields):
    assert site.respond({"site": "A"}, fields, {}) == ({"site": "A", "status": "not-asked"}, {})


def test_a_node_without_a_site_gives_no_name(ask):
    assert ask({"site": None}) == Answer("", Status.MISCONFIGURED)


@pytest.mark.parametrize("edit", [lambda text: text[: len(text) // 2], lambda text: b"\xff\x00"])
def test_an_unreadable_protocol(ask, edit):
    assert ask(edit=edit) == Answer("A", Status.BAD_PROTOCOL)


def test_a_bad_value_and_its_path_stay_in_the_log(ask, caplog):
    assert ask(table="id,p\nx,0.01\ny,1.2345\n") == Answer("A", Status.BAD_TABLE)
    assert "1.2345" in caplog.text
    assert "private.csv" in caplog.text


@pytest.mark.parametrize("kind", [RuntimeError, BaseException])
def test_an_unforeseen_exception_stays_in_the_log(ask, caplog, monkeypatch, kind):
    def fail(*_arguments):
        raise kind("p = 0.01")

    monkeypatch.setattr(site.Site, "report", fail)
    assert ask() == Answer("A", Status.FAILED)
    assert "p = 0.01" in caplog.text


@pytest.mark.parametrize("node_is_first", [True, False])
def test_a_node_and_report_answer_one_request_between_them(tmp_path, node_is_first):
    fedfwer.save(fedfwer.make_protocol(["A", "B"], ["x", "y"], follow_up=1), tmp_path / "protocol.toml")
    protocol = fedfwer.load_protocol(tmp_path / "protocol.toml")
    (tmp_path / "A.csv").write_text(TABLE)
    for position, name in enumerate("xy"):
        request = fedfwer.Request(protocol.fingerprint, np.array([position]), (name,))
        fedfwer.save(request, tmp_path / f"{name}.json")
    site = Site("A", str(tmp_path / "A.csv"), protocol.fingerprint, {}, tmp_path / "node", protocol.source)

    def by_node(name):
        sent = [(tmp_path / each).read_bytes() for each in ("protocol.toml", f"{name}.json")]
        return answer(site, ["A"], sent[0], b"", sent[1]).status == Status.REPORTED

    def by_hand(name):
        flags = ["--site", "A", "--request", tmp_path / f"{name}.json", "-o", tmp_path / "A.2.json"]
        return run("report", protocol.source, site.table, *flags).status == 0

    first, second = (by_node, by_hand) if node_is_first else (by_hand, by_node)
    assert [first("x"), second("y"), second("x")] == [True, False, True]
