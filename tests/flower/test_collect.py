"""The roster and the options of `collect`, with the app's real relay over a grid that needs no server."""

import io
import socket
import subprocess
from types import SimpleNamespace

import pytest
from running import run

import fedfwer
from fedfwer.files.reports import write_report
from fedfwer.flower import superlink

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


class Grid:
    """Nodes, each as its registered name and its reply. Their numbers start at 1. One reply comes at a time."""

    def __init__(self, nodes):
        self.nodes = dict(enumerate(nodes, 1))

    def get_nodes(self):
        return [SimpleNamespace(node_id=number, name=name) for number, (name, _) in self.nodes.items()]

    def push_messages(self, numbers):
        return [None if self.nodes[number][1] == GONE else str(number) for number in numbers]

    def pull_messages(self, waiting):
        for each in waiting:
            if (reply := self.nodes[int(each)][1]) is KeyboardInterrupt:
                raise reply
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
        def run_app(_link, handover):
            relay.relay(Grid(nodes), str(handover.folder), pack)

        monkeypatch.setattr(superlink.SuperLink, "run", run_app)
        return run(*command, "--superlink", "127.0.0.1:1", *options)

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
        ([("B", says("B", "refused"))], "refused"),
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
    monkeypatch.setattr(superlink, "find_spec", lambda _name: None)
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
