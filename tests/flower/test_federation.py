"""One real federation on loopback, behind nginx where it is installed. The hospitals report at the second attempt.

North and west run `fedfwer node`. East runs a plain SuperNode, which shows what the others are protected from.
This takes a minute or more, so it runs under `make test-faults` and not under `make test`.
"""

import hashlib
import http.client
import json
import ssl
import time
from contextlib import closing, nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import tomli_w
from running import run

import fedfwer

pytest.importorskip("flwr")

from flwr.proto.message_pb2 import PushObjectRequest

from examples.flower_demo import HOSPITALS, HOST, SITES, Federation, free_ports, has_nginx
from fedfwer.flower.bundle import app_files
from fedfwer.flower.keys import node_key
from fedfwer.flower.node import check_clock
from fedfwer.flower.programs import flower_environment, flower_program
from fedfwer.flower.runner import REFUSAL
from fedfwer.flower.superlink import SuperLink

pytestmark = pytest.mark.federation

SECRET_VALUE = "7.654321"
SECRET_NAME = "ward-nine"
needs_nginx = pytest.mark.skipif(not has_nginx(), reason="nginx is not installed, so the proxy is not tested")

# Another app. It leaves a mark in the Flower folder of whoever imports it, and notes how each node answered.
OTHER_APP = """
import json, os, pathlib
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

pathlib.Path(os.environ["FLWR_HOME"], "imported").touch()
client = ClientApp()
server = ServerApp()

@client.query()
def reply(message, context):
    return Message(RecordDict(), reply_to=message)

@server.main()
def ask(grid, context):
    names = {node.node_id: node.name for node in grid.get_nodes()}
    replies = grid.send_and_receive([Message(RecordDict(), number, "query") for number in names], timeout=120)
    said = {names[each.metadata.src_node_id]: each.has_error() and each.error.reason for each in replies}
    pathlib.Path(context.run_config["handover"]).write_text(json.dumps(said))
"""


def working_in(folder):
    """The live processes whose working directory is `folder`, as it is for all that the federation starts."""
    return [each.name for each in Path("/proc").glob("[0-9]*") if _works_in(each, folder)]


def _works_in(process, folder):
    try:
        return (process / "cwd").readlink() == folder.resolve()
    except OSError:
        return False


def start_plain_node(federation, site, config):
    (federation.folder / f"{site}.toml").write_text(tomli_w.dumps(config))
    options = (
        f"--superlink {federation.address} --host {HOST} --port {free_ports(1)[0]} --node-config {site}.toml "
        f"--root-certificates link/ca.crt --auth-supernode-private-key {site}.key"
    )
    command = [*flower_program("flower-supernode"), *options.split()]
    federation.start(site, command, flower_environment(federation.folder / f"plain-{site}"))


def run_other_app(federation):
    """Send another app under our app's name, and return what each site said to it."""
    folder = federation.folder
    (folder / "other").mkdir()
    for name, content in (app_files() | {"fedfwer_app.py": OTHER_APP.encode()}).items():
        (folder / "other" / name).write_bytes(content)
    command = [*flower_program("flwr"), "run", "other", "--run-config", 'handover="said.json"', "--stream"]
    federation.start("other", command, flower_environment(folder / "link"))
    federation.finish("other")
    return json.loads((folder / "said.json").read_text())


def attempt(federation):
    """Wait for `collect` to end, and note what it left."""
    folder = federation.folder
    return SimpleNamespace(
        status=federation.finish("collect"),
        printed=federation.log("collect"),
        kept={path.name: path.read_bytes() for path in (folder / "reports").iterdir()},
        has_results=(folder / "results.csv").exists(),
        logs={name: federation.log(name) for name in (*SITES, "link/superlink", "link/superexec")},
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Run the whole study once, and keep what each attempt showed. The federation stays up for the tests."""
    folder, table = tmp_path_factory.mktemp("federation"), tmp_path_factory.mktemp(SECRET_NAME) / "east.csv"
    family = (HOSPITALS / "family.txt").read_text().split()
    protocol = fedfwer.make_protocol(sites=SITES, hypotheses=family)
    fedfwer.save(protocol, folder / "protocol.toml")
    fedfwer.save(
        fedfwer.make_protocol(sites=SITES, hypotheses=family, report="uniform:4"), folder / "old.toml"
    )
    sound = (HOSPITALS / "east.csv").read_text()
    table.write_text(f"{sound.rstrip().rpartition(',')[0]},{SECRET_VALUE}\n")
    collect = "protocol.toml", "--reports", "reports", "-o", "results.csv", "--timeout", 150

    with Federation(folder) as federation:
        federation.start_link()
        federation.start_node("north", "protocol.toml", HOSPITALS / "north.csv", "--p-column", "p")
        (folder / "node-west").mkdir()
        for site, key in {"east": "east.key", "west": "node-west/west.key"}.items():
            assert (
                run("admit", node_key(folder / key), "--site", site, "--folder", folder / "link").status == 0
            )
        federation.wait_for("north", "waiting for the centre to admit")
        federation.admit("north")
        federation.start_node("west", "old.toml", HOSPITALS / "west.csv")

        # West has approved another protocol. East connects only after north has answered, and has a p-value above 1.
        federation.start_collect(*collect)
        federation.wait_for("north", "status = reported")
        config = {"site": "east", "table": str(table), "fingerprint": protocol.fingerprint}
        start_plain_node(federation, "east", config)
        first = attempt(federation)

        said = run_other_app(federation)

        table.write_text(sound)
        federation.stop("west")
        federation.start_node("west", "protocol.toml", HOSPITALS / "west.csv")
        federation.start_collect(*collect)
        second = attempt(federation)
        yield SimpleNamespace(folder=folder, federation=federation, first=first, said=said, second=second)


def test_a_node_shows_what_it_would_disclose_and_waits_to_be_admitted(study):
    log = study.first.logs["north"]
    steps = [
        "Discloses  one of 8 cells",
        "send node-north/north.key.pub",
        "waiting for",
        "connected to",
        "sending",
    ]
    assert sorted(steps, key=log.index) == steps
    assert (study.folder / "node-north" / "north.key").stat().st_mode & 0o077 == 0
    for pattern in ("link/state.db*", "node-north/sent/*", "node-north/*.log", "reports/*.json"):
        assert {path.stat().st_mode & 0o077 for path in study.folder.glob(pattern)} == {0}, pattern


def test_the_sites_without_a_report_are_named_and_the_other_reports_are_kept(study):
    assert (study.first.status, study.first.has_results) == (2, False)
    assert "has 1 of 3 reports" in study.first.printed
    assert list(study.first.kept) == ["1-north.json"]


def test_a_site_refuses_a_protocol_that_it_has_not_approved(study):
    assert "error: site west refused: it has not approved this protocol.\n" in study.first.printed
    assert "refused protocol" in study.first.logs["west"]
    assert "sending site = west; status = refused.\n" in study.first.logs["west"]


def test_a_late_node_is_asked_and_its_failure_reaches_the_centre_as_a_fixed_phrase(study):
    printed, logs = study.first.printed, study.first.logs
    phrase = "error: site east failed: it could not make a report from its table; its log has the details.\n"
    assert phrase in printed
    for secret in (SECRET_VALUE, SECRET_NAME):
        assert secret in logs["east"]
        assert secret not in printed + logs["link/superlink"] + logs["link/superexec"]


def test_another_app_never_runs_on_our_node_and_the_centre_is_told_why(study):
    assert study.said == {"north": REFUSAL, "west": REFUSAL, "east": False}
    assert {path.parent.name for path in study.folder.rglob("imported")} == {"link", "plain-east"}
    assert list(study.folder.glob("node-*/**/*.py")) == []
    assert "refused another app" in study.second.logs["north"]


def test_a_later_run_asks_only_for_the_rest(study):
    assert "note: asking east, west.\n" in study.second.printed
    assert study.first.kept.items() < study.second.kept.items()


def test_a_node_logs_and_keeps_all_that_it_sent(study):
    report = study.second.kept["1-north.json"]
    assert [path.read_bytes() for path in (study.folder / "node-north" / "sent").iterdir()] == [report]
    sent = [line for line in study.federation.log("node-north/node").splitlines() if " run " in line]
    assert len(sent) == study.federation.log("node-north/flower").count("Sending:") == 2
    assert f"report of {len(report)} bytes (SHA-256 {hashlib.sha256(report).hexdigest()})" in sent[0]
    assert REFUSAL in sent[1]


def test_reports_and_decisions_equal_those_of_the_file_route(study, tmp_path):
    protocol = study.folder / "protocol.toml"
    reports = [tmp_path / f"{number}-{site}.json" for number, site in enumerate(SITES, 1)]
    for site, report in zip(SITES, reports, strict=True):
        assert run("report", protocol, HOSPITALS / f"{site}.csv", "--site", site, "-o", report).status == 0
    by_files = run("combine", protocol, *reports, "--json", "-o", tmp_path / "results.csv").json
    assert by_files["n_rejected"] > 0
    assert study.second.kept == {report.name: report.read_bytes() for report in reports}
    assert (study.folder / "results.csv").read_bytes() == (tmp_path / "results.csv").read_bytes()
    assert "warning" not in study.second.printed
    # A full folder needs no SuperLink.
    again = run(
        "collect", protocol, "--reports", study.folder / "reports", "--superlink", f"{HOST}:1", "--json"
    )
    assert again.json == by_files


def status_of(study, address, path, body=b""):
    context = ssl.create_default_context(cafile=study.folder / "link" / "ca.crt")
    with closing(http.client.HTTPSConnection(address, context=context, timeout=60)) as connection:
        connection.request("POST", path, body, {"Content-Type": "application/protobuf"})
        return connection.getresponse().status


@needs_nginx
def test_the_nodes_worked_through_the_proxy(study):
    assert study.federation.address != study.federation.superlink
    assert f"connected to {study.federation.address}" in study.second.logs["west"]
    assert study.second.status == 0


@needs_nginx
def test_no_run_starts_through_the_proxy(study, tmp_path):
    link = "--superlink", study.federation.address, "--root-certificates", study.folder / "link" / "ca.crt"
    ran = run("collect", study.folder / "protocol.toml", "--reports", tmp_path, *link)
    assert ran.status == 2
    assert "cannot start a run" in ran.err
    assert "404" in ran.err


@needs_nginx
def test_no_key_is_registered_through_the_proxy(study, tmp_path):
    proxy = SuperLink(study.federation.address, str(study.folder / "link" / "ca.crt"))
    with pytest.raises(fedfwer.FedfwerError, match=r"cannot admit.*404"):
        proxy.admit(str(node_key(tmp_path / "new.key")), "north")


@needs_nginx
@pytest.mark.parametrize(
    "path",
    [
        "/v1/control/start-run",
        "/v1/control/register-node",
        "/v1/runtime/acquire-task",
        "/v1/fleet/register-node",
        "/v1/fleet/unregister-node",
    ],
)
def test_the_proxy_hides_what_the_superlink_serves(study, path):
    assert status_of(study, study.federation.superlink, path) != 404
    for spelling in (path, f"/v1/fleet/../..{path}", f"/v1/fleet/%2e%2e/%2e%2e{path}"):
        assert status_of(study, study.federation.address, spelling) == 404


@needs_nginx
def test_the_proxy_passes_a_whole_chunk_of_a_large_report(study):
    chunk = PushObjectRequest(object_content=bytes(5 * 2**20 + 1000)).SerializeToString()
    assert status_of(study, study.federation.address, "/v1/fleet/push-object", chunk) == 401


@pytest.mark.parametrize(
    ("shift", "words"),
    [(0, None), (2, None), (-290, None), (60, r"6\d s ahead|59 s ahead"), (-400, "s behind")],
)
def test_a_wrong_clock_is_read_from_the_link(study, monkeypatch, shift, words):
    monkeypatch.setenv("no_proxy", HOST)
    monkeypatch.setattr("fedfwer.flower.node.time", SimpleNamespace(time=lambda: time.time() + shift))
    with pytest.raises(fedfwer.FedfwerError, match=words) if words else nullcontext():
        check_clock(SuperLink(study.federation.address, str(study.folder / "link" / "ca.crt")))


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="lists processes through /proc")
def test_no_process_is_left(study):
    """This comes last, since it stops the federation."""
    assert len(working_in(study.folder)) >= 8
    study.federation.stop(*SITES)
    study.federation.stop("link")
    deadline = time.monotonic() + 20  # The helper of a plain SuperNode ends a moment after it.
    while working_in(study.folder) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert working_in(study.folder) == []
