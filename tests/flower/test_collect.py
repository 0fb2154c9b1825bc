"""The roster and the options of `collect`, with the app's real relay over a grid that needs no server."""

import io
import math
import socket
import subprocess
from types import SimpleNamespace
from typing import NamedTuple

import pytest
from running import run
from weighted_studies import FULL, VARIANTS, write_tables

import fedfwer
from fedfwer.files.reports import write_report
from fedfwer.flower import programs, superlink
from fedfwer.flower.handover import Call, Handover, Node, Status

pytest.importorskip("flwr")

from flwr.common.constant import ErrorCode

from fedfwer.flower import relay
from fedfwer.flower.app import pack

PROTOCOL = fedfwer.make_protocol(sites=["A", "B"], hypotheses=2)
OTHER = fedfwer.make_protocol(sites=["A", "B"], hypotheses=2, report="uniform:2")
SILENT, GONE = "silent", "gone"


def report_of(site, protocol=PROTOCOL):
    stream = io.BytesIO()
    write_report(fedfwer.make_report(protocol, site, [0.01, 0.6]), ".json", stream)
    return stream.getvalue()


def says(site, status="reported", report=None):
    report = report_of(site) if report is None and status == "reported" else report
    return {"has_error": lambda: False, "content": pack({"site": site, "status": status}, {"report": report})}


def fails(code):
    return {"has_error": lambda: True, "error": SimpleNamespace(code=code, reason="/secret/table.csv")}


class Visit(NamedTuple):
    """A node's time on the SuperLink, in seconds: its registered name, and its reply to what it is asked then."""

    name: str
    reply: object
    start: float = 0
    end: float = math.inf
    number: int | None = None


class Grid:
    """Nodes are numbered from 1, unless a visit says which has come back. One reply comes at a time."""

    def __init__(self, visits, clock):
        visits = [Visit(*each) for each in visits]
        self.visits = [each._replace(number=each.number or n) for n, each in enumerate(visits, 1)]
        self.clock, self.asked = clock, []

    def present(self):
        return {each.number: each for each in self.visits if each.start <= self.clock() < each.end}

    def get_nodes(self):
        return [
            SimpleNamespace(node_id=number, name=each.name, last_activated_at=str(each.start))
            for number, each in self.present().items()
        ]

    def push_messages(self, numbers):
        for visit in map(self.present().get, numbers):
            self.asked.append(visit)
            yield None if visit.reply == GONE else str(len(self.asked))

    def pull_messages(self, waiting):
        for each in waiting:
            visit = self.asked[int(each) - 1]
            if visit.reply is KeyboardInterrupt:
                raise KeyboardInterrupt
            reply = visit.reply if visit.number in self.present() else fails(ErrorCode.NODE_UNAVAILABLE)
            if reply != SILENT:
                return [SimpleNamespace(metadata=SimpleNamespace(reply_to_message_id=each), **reply)]
        return []


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fedfwer.save(PROTOCOL, "protocol.toml")
    return "collect", "protocol.toml", "--reports", "reports"


@pytest.fixture
def collect(command, monkeypatch):
    """Run `collect` on these nodes. Its clock moves only when the relay sleeps."""
    slept = []
    monkeypatch.setattr(relay, "time", SimpleNamespace(sleep=slept.append, monotonic=lambda: sum(slept)))
    monkeypatch.setattr(relay, "Message", lambda _content, number, _kind: number)

    def collect(*nodes, options=()):
        slept.clear()
        collect.grid = Grid(nodes, lambda: sum(slept))

        def run_app(_link, handover):
            relay.relay(collect.grid, str(handover.folder), pack)

        monkeypatch.setattr(superlink.SuperLink, "run", run_app)
        return run(*command, "--superlink", "127.0.0.1:1", "--timeout", 20, *options)

    return collect


def kept(tmp_path):
    return sorted(path.name for path in (tmp_path / "reports").iterdir())


@pytest.mark.parametrize(
    ("nodes", "phrase"),
    [
        ([], "is down: no node"),
        ([("B", GONE)], "is down: no node"),
        ([("B", fails(ErrorCode.NODE_UNAVAILABLE))], "is down: no node"),
        ([("", SILENT)], "is down, or is one of the nodes that gave no name: 2 (late)"),
        ([("B", SILENT)], "is late"),
        ([("B", says("B")), ("B", says("B"))], "is doubled"),
        ([("B", says("B")), ("B", SILENT)], "is doubled"),
        ([("B", says("B")), ("spare", says("B"))], "is doubled"),
        ([("B", says("A"))], "failed: the node registered under its name is configured as another site"),
        (
            [("B", says("b", "not-asked"))],
            "failed: the node registered under its name is configured as another",
        ),
        ([("B", says("B"), 21)], "is down: no node"),
        ([("B", says("B", "refused"))], "refused: it has not approved"),
        ([("B", says("B", "changed"))], "refused: its table has changed"),
        ([("B", fails(ErrorCode.INVALID_FAB))], "refused: its node runs only its own fedfwer app"),
        ([("B", says("", "misconfigured"))], "failed: its node configuration"),
        ([("B", says("B", "bad-protocol"))], "failed: it could not read the protocol"),
        ([("B", says("B", "/secret/table.csv"))], "failed: its node could not run the app"),
        ([("B", fails(ErrorCode.CLIENT_APP_RAISED_EXCEPTION))], "failed: its node could not run the app"),
        ([("B", says("B", report=report_of("A")))], "failed: what it sent is not its report"),
        ([("B", says("B", report=report_of("B", OTHER)))], "failed: what it sent is not its report"),
        ([("B", says("B", report=report_of("B")[:-9]))], "failed: what it sent is not its report"),
        ([("B", says("B", report=report_of("B") + b" " * 2**17))], "failed: what it sent is not its report"),
        ([("B", says("B", report=b"\xff/secret"))], "failed: what it sent is not its report"),
        ([("B", says("B", report=b""))], "failed: what it sent is not its report"),
    ],
)
def test_a_site_without_a_report_is_named_and_the_rest_is_kept(collect, tmp_path, nodes, phrase):
    ran = collect(("A", says("A")), *nodes)
    assert (ran.status, ran.out) == (2, "")
    assert f"error: site B {phrase}" in ran.err
    assert "site A" not in ran.err
    assert "secret" not in ran.err
    assert kept(tmp_path) == ["1-A.json"]


@pytest.mark.parametrize(
    "visits",
    [
        [("B", says("B"), 15)],
        [("", says("B"), 15)],
        [("B", SILENT, 0, 5), ("B", says("B"), 15, math.inf, 2)],
        [("B", SILENT, 0, 15), ("B", says("B"), 15, math.inf, 2)],
        [("B", SILENT, 0, 5), ("B", says("B"), 15)],
    ],
    ids=[
        "late",
        "late and unnamed",
        "back after a crash",
        "back before it was missed",
        "back with a new key",
    ],
)
def test_a_node_that_connects_late_is_asked_and_nobody_waits_longer(collect, visits):
    assert collect(("A", says("A")), *visits).status == 0
    assert 15 <= collect.grid.clock() < 16
    assert [each.name for each in collect.grid.asked].count("A") == 1


def test_a_site_that_has_refused_is_neither_awaited_nor_asked_again(collect):
    assert collect(("A", says("A")), ("B", says("B", "refused"))).status == 2
    assert collect.grid.clock() < 1
    assert len(collect.grid.asked) == 2


def test_a_silent_site_is_told_the_causes_that_the_centre_cannot_see(collect):
    ran = collect(("A", SILENT))
    assert "if the app takes over 30 s to start" in ran.err
    assert "its clock is over 5 s ahead or 305 s behind" in ran.err


def test_what_reached_a_killed_centre_is_kept_and_not_asked_for_again(collect, tmp_path):
    left = Handover(tmp_path / "reports" / ".fedfwer-killed")
    left.folder.mkdir(parents=True)
    left.write_nodes([Node(7, "A", "A", Status.REPORTED), Node(8, "B")])
    left.report(7).write_bytes(report_of("A"))
    assert collect(("A", says("A")), ("B", says("B"))).status == 0
    assert [each.name for each in collect.grid.asked] == ["B"]
    assert kept(tmp_path) == ["1-A.json", "2-B.json"]


def test_two_centres_cannot_share_a_folder(collect, tmp_path):
    (tmp_path / "reports").mkdir()
    with programs.holding(tmp_path / "reports", "collect"):
        assert "another `fedfwer collect` is using the folder reports" in collect(("A", says("A"))).err
    assert collect.grid.asked == []


def test_an_app_that_does_not_start_at_the_centre_is_named(tmp_path, monkeypatch):
    slept = []
    monkeypatch.setattr(superlink, "time", SimpleNamespace(sleep=slept.append, monotonic=lambda: sum(slept)))
    handover = Handover(tmp_path)
    handover.write_call(Call(["A"], ["A"], timeout=3600, most_bytes=1))
    with pytest.raises(
        fedfwer.FedfwerError, match=r"did not start the app within 120 s\. Flower gives an app 30 s"
    ):
        superlink.SuperLink("127.0.0.1:1")._wait(SimpleNamespace(poll=lambda: None), handover)


def test_a_node_outside_the_study_is_ignored(collect):
    ran = collect(("A", says("A")), ("C", says("C", "not-asked")), ("B", says("B")))
    assert ran.status == 0
    assert "warning" not in ran.err


def test_a_name_that_no_key_vouches_for_brings_a_warning(collect):
    ran = collect(("A", says("A")), ("", says("B")))
    assert ran.status == 0
    assert "warning: B: the node that reported is not registered under the site's name" in ran.err


def test_a_report_that_came_as_a_file_is_not_asked_for(collect, tmp_path):
    (tmp_path / "reports").mkdir()
    (tmp_path / "reports" / "mailed.json").write_bytes(report_of("B"))
    ran = collect(("A", says("A")), ("B", says("B")))
    assert ran.status == 0
    assert "asking A.\n" in ran.err
    assert kept(tmp_path) == ["1-A.json", "mailed.json"]


def test_an_interrupted_run_keeps_what_has_arrived(collect, tmp_path):
    assert collect(("A", says("A")), ("B", KeyboardInterrupt)).status == 130
    assert kept(tmp_path) == ["1-A.json"]


def test_a_late_site_may_count_as_absent_but_a_doubled_one_may_not(collect):
    options = ["--allow-absent-sites", "--json"]
    late = collect(("A", says("A")), ("B", SILENT), options=options)
    assert [each["n_reporting"] for each in late.json["hypotheses"]] == [1, 1]
    assert "warning: site B is late" in late.err
    assert collect(("B", says("B")), ("B", says("B")), options=options).status == 2


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"old.json": report_of("A", OTHER)}, "under another protocol"),
        ({"results.json": b"{}"}, "move it out of reports"),
        ({"one.json": report_of("A"), "two.json": report_of("A")}, "site A is doubled in"),
    ],
)
def test_a_folder_with_other_files_is_refused_and_left_alone(collect, tmp_path, files, words):
    (tmp_path / "reports").mkdir()
    for name, content in files.items():
        (tmp_path / "reports" / name).write_bytes(content)
    ran = collect(("A", says("A")), ("B", says("B")))
    assert ran.status == 2
    assert words in ran.err
    assert kept(tmp_path) == sorted(files)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--superlink", "https://127.0.0.1:1"], "must be HOST:PORT"),
        (["--superlink", "127.0.0.1"], "must be HOST:PORT"),
        (["--superlink", "127.0.0.1:65536"], "must be HOST:PORT"),
        (["--superlink", ":local:"], "must be HOST:PORT"),  # Flower would start a SuperLink of its own.
        (["--root-certificates", "absent.crt"], "cannot read a certificate from absent.crt"),
        (["--root-certificates", "protocol.toml"], "cannot read a certificate from protocol.toml"),
        (["--root-certificates", "ca.crt", "--insecure"], "--insecure turns TLS off"),
        (["--timeout", "0"], "--timeout is 0"),
        (["--timeout", "nan"], "--timeout is nan"),
        (["--reports", "protocol.toml"], "cannot use protocol.toml as a folder"),
        (["-o", "reports/results.json"], "would be taken for a report"),
        (["--html", "protocol.toml"], "is an input"),
    ],
)
def test_a_bad_option_is_refused_before_any_site_is_asked(collect, options, words):
    ran = collect(("A", says("A")), ("B", says("B")), options=options)
    assert ran.status == 2
    assert words in ran.err
    assert "asking" not in ran.err


def test_there_is_no_default_superlink(command):
    ran = run(*command)
    assert ran.status == 2
    assert "Missing option '--superlink'" in ran.err


def test_without_flower_the_extra_is_named(collect, monkeypatch):
    monkeypatch.setattr(programs, "find_spec", lambda _name: None)
    assert "pip install 'fedfwer[flower]'" in collect().err


def test_a_superlink_that_is_not_there_is_named_and_flower_runs_offline(command, monkeypatch, tmp_path):
    environments, start = [], subprocess.Popen

    def record(*arguments, env, **options):
        environments.append(env)
        return start(*arguments, env=env, **options)

    monkeypatch.setattr(subprocess, "Popen", record)
    monkeypatch.setenv("FLWR_TELEMETRY_ENABLED", "1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        ran = run(*command, "--superlink", address)
    assert ran.status == 2
    assert f"cannot start a run on the SuperLink at {address}" in ran.err
    assert kept(tmp_path) == []
    [environment] = environments
    assert environment["FLWR_TELEMETRY_ENABLED"] == "0"
    assert environment["FLWR_DISABLE_UPDATE_CHECK"] == "1"
    assert environment["FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION"] == "1"


def test_the_exports_are_written_from_the_collected_reports(collect, tmp_path):
    protocol = fedfwer.make_protocol(["A", "B"], VARIANTS, **FULL)
    fedfwer.save(protocol, "protocol.toml")
    nodes = []
    for site, table in zip(protocol.sites, write_tables(tmp_path), strict=False):
        report, stream = fedfwer.make_report(protocol, site, fedfwer.read_table(table)), io.BytesIO()
        write_report(report, ".json", stream)
        nodes.append((site, says(site, report=stream.getvalue())))
    ran = collect(*nodes, options=["--site-results", "sites.csv", "--gwas-ssf", "catalog.tsv"])
    assert ran.status == 0, ran.err
    assert len((tmp_path / "sites.csv").read_text().splitlines()) == 1 + 10
    assert len((tmp_path / "catalog.tsv").read_text().splitlines()) == 1 + 5


@pytest.mark.parametrize("flag", ["--site-results", "--gwas-ssf"])
def test_an_export_that_the_study_cannot_give_is_refused_before_any_site_is_asked(collect, flag):
    ran = collect(("A", says("A")), ("B", says("B")), options=[flag, "out.tsv"])
    assert ran.status == 2
    assert "--report full" in ran.err
    assert collect.grid.asked == []
