"""The guards of `node`, `link` and `admit`: the pin and its self-check, keys, and servers that end with us."""

import hashlib
import io
import os
import select
import socket
import subprocess
import sys
import time
import tomllib
import zipfile
from contextlib import closing
from pathlib import Path
from unittest import mock

import pytest
from running import run

import fedfwer

pytest.importorskip("flwr")

from cryptography import x509
from flwr.cli.build import build_fab_from_files

from fedfwer.flower import bundle, collection, keys, link, node, programs, runner

# Flower's builder of bundles gives this warning.
pytestmark = pytest.mark.filterwarnings("ignore:GitWildMatchPattern:DeprecationWarning")


@pytest.fixture
def start_node(tmp_path, monkeypatch):
    """Run `fedfwer node` towards a port of ours on which nothing listens."""
    monkeypatch.chdir(tmp_path)
    fedfwer.save(fedfwer.make_protocol(sites=["A", "B"], hypotheses=["x", "y"]), "protocol.toml")
    Path("A.csv").write_text("id,p\nx,0.01\ny,0.6\n")
    with socket.socket() as deaf, mock.patch.dict(os.environ):
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        yield lambda *options, table="A.csv": run(
            "node", "protocol.toml", table, "--site", "A", "--superlink", address, *options
        )


def zipped(*members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members:
            archive.writestr(name, content)
    return stream.getvalue()


def test_the_app_has_not_changed():
    """A new digest parts new centres from the nodes of every earlier release. Change `site` or `relay` instead."""
    digest = hashlib.sha256(b"".join(bundle.app_files().values())).hexdigest()
    assert digest == "a162b6d3e0baf47f07523ffce7b898920cb060bf3627de31beb0082b1de0c0c7"


def test_our_bundle_is_known_however_it_was_zipped():
    assert bundle.is_ours(build_fab_from_files(bundle.app_files())[0])
    assert bundle.is_ours(zipped((".info/CONTENT", ""), *bundle.app_files().items()))


@pytest.mark.parametrize(
    "change",
    [
        lambda files: files | {"fedfwer_app.py": files["fedfwer_app.py"] + b" "},
        lambda files: files | {"extra.py": b""},
        lambda files: files | {"pyproject.toml": files["pyproject.toml"].replace(b":client", b":server")},
        lambda files: files | {"pyproject.toml": files["pyproject.toml"].replace(b"[]", b'["numpy"]')},
        lambda files: files | {"pyproject.toml": b"\xff"},
        lambda files: {"pyproject.toml": files["pyproject.toml"]},
    ],
)
def test_any_other_bundle_is_not_ours(change):
    assert not bundle.is_ours(zipped((".info/CONTENT", ""), *change(bundle.app_files()).items()))


def test_a_damaged_bundle_is_not_ours():
    assert not bundle.is_ours(b"")
    assert not bundle.is_ours(build_fab_from_files(bundle.app_files())[0][:-30])


def test_a_supernode_that_would_give_its_tasks_to_anyone_fails_the_self_check(start_node, monkeypatch):
    whole = node.SiteNode._command

    def without_secret(self, port, secret):
        dropped = "--superexec-auth-secret-file", str(secret)
        return [word for word in whole(self, port, secret) if word not in dropped]

    monkeypatch.setattr(node.SiteNode, "_command", without_secret)
    ran = start_node()
    assert ran.status == 2
    assert (
        "the self-check cannot show that this node runs fedfwer's app alone: the SuperNode gives" in ran.err
    )


@pytest.mark.parametrize(("verdict", "words"), [(True, "is taken for ours"), (False, "is not recognized")])
def test_a_pin_that_cannot_tell_apps_apart_fails_the_self_check(monkeypatch, verdict, words):
    monkeypatch.setattr(runner, "_gives_tasks", mock.Mock(side_effect=[False, True]))
    monkeypatch.setattr(runner, "is_ours", lambda _bundle: verdict)
    with (
        closing(runner.Runner("127.0.0.1:1", b"secret", None)) as ours,
        pytest.raises(fedfwer.FedfwerError, match=words),
    ):
        ours.check_pin()


@pytest.mark.parametrize("version", ["1.43.0", "1.4.2", "1.420.0"])
def test_an_untested_flower_is_refused(start_node, monkeypatch, version):
    monkeypatch.setattr(node, "version", lambda _name: version)
    assert f"but {version} is installed" in start_node().err


def test_the_extra_installs_the_tested_flower_and_no_later_one():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
    major, minor = map(int, node.TESTED_FLOWER.split("."))
    assert f"flwr>={major}.{minor},<{major}.{minor + 1}" in project["optional-dependencies"]["flower"]


def test_a_flower_without_a_name_that_we_need_is_refused(start_node, monkeypatch):
    monkeypatch.delitem(sys.modules, "fedfwer.flower.runner")
    monkeypatch.delattr("flwr.supernode.runtime.run_clientapp.pull_task_input")
    assert "Flower lacks a part that node needs" in start_node().err


@pytest.mark.parametrize(
    ("options", "table", "words"),
    [
        (["--site", "C"], "A.csv", "the protocol has no site 'C'"),
        (["--p-column", "q"], "A.csv", "'q'"),
        (["--superlink", "centre"], "A.csv", "must be HOST:PORT"),
        (["--folder", "A.csv"], "A.csv", "cannot use A.csv as a folder"),
        ([], "absent.csv", "absent.csv"),
        ([], "-", "cannot be a pipe"),
    ],
)
def test_a_node_that_could_not_answer_does_not_start(start_node, options, table, words):
    ran = start_node(*options, table=table)
    assert ran.status == 2
    assert words in ran.err.splitlines()[-1]
    assert not Path("node-A").exists()


def test_two_nodes_cannot_share_a_folder(start_node):
    with programs.holding(programs.private_folder("node-A"), "node"):
        assert "another `fedfwer node` is using the folder node-A" in start_node().err


def test_a_key_is_made_once_and_a_damaged_one_is_left_alone(tmp_path):
    key = tmp_path / "A.key"
    assert keys.node_key(key).read_bytes() == keys.node_key(key).read_bytes()
    key.write_text("damaged")
    with pytest.raises(fedfwer.FedfwerError, match="is not a private ECDSA key"):
        keys.node_key(key)
    assert key.read_text() == "damaged"


def test_the_sites_keep_their_authority_when_the_link_moves(tmp_path):
    keys.write_certificates(tmp_path, "one.example")
    authority = (tmp_path / "ca.crt").read_bytes()
    keys.write_certificates(tmp_path, "two.example")
    assert (tmp_path / "ca.crt").read_bytes() == authority
    server = x509.load_pem_x509_certificate((tmp_path / "server.pem").read_bytes())
    server.verify_directly_issued_by(x509.load_pem_x509_certificate(authority))
    assert (
        x509.DNSName("two.example")
        in server.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["link", "127.0.0.1"], "ADDRESS is '127.0.0.1', but must be HOST:PORT"),
        (["link", "127.0.0.1:8443", "--listen", "127.0.0.1:1; user root"], "--listen is"),
        (["link", "127.0.0.1:9093"], "differ from the proxy's port"),
        (["link", "127.0.0.1:8443"], "link needs nginx"),
        (["admit", "absent.pub", "--site", "A"], "cannot read absent.pub"),
        (["admit", "A.key", "--site", "A"], "A.key is not a public ECDSA key"),
        (["admit", "A.key.pub", "--site", " "], "--site is empty"),
        (["admit", "A.key.pub", "--site", "A"], "link is not the folder of a link"),
    ],
)
def test_a_slip_at_the_centre_is_named(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(link.shutil, "which", lambda *_name, **_where: None)
    keys.node_key(Path("A.key"))
    ran = run(*arguments)
    assert ran.status == 2
    assert words in ran.err
    assert not Path("link").exists()


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        ran = run("link", f"127.0.0.1:{port}", "--port", port, "--no-proxy", "--folder", tmp_path)
    assert (
        f"cannot listen on 127.0.0.1:{port}: Address already in use. Choose another with --port." in ran.err
    )


def test_a_server_ends_when_the_command_that_started_it_is_killed(tmp_path):
    """The server holds a pipe open, so the pipe's end shows the server's."""
    os.mkfifo(tmp_path / "alive")
    script = (
        "import os, pathlib, time; from fedfwer.flower.programs import Server; "
        "server = Server(['sh', '-c', 'exec sleep 60 > alive'], pathlib.Path('log'), os.environ); time.sleep(60)"
    )
    with (
        subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as command,
        (tmp_path / "alive").open("rb") as alive,
    ):
        command.kill()
        assert select.select([alive], [], [], 30)[0] == [alive]


def is_private(path):
    return path.stat().st_mode & 0o077 == 0


def opened_to_all(*paths):
    for path in paths:
        path.chmod(0o755)
    return paths


def test_a_link_makes_private_what_it_finds(tmp_path):
    folder = tmp_path / "link"
    folder.mkdir()
    keys.write_certificates(folder, "localhost")
    for name in ("state.db", "state.db-wal"):
        (folder / name).touch()
    paths = opened_to_all(folder, *folder.glob("state.db*"), *folder.glob("*.key"))
    link.Link(programs.private_folder(folder), "localhost:1", "localhost:1", 2)._write_files()
    assert all(map(is_private, paths))


def test_a_server_makes_private_files(tmp_path):
    made, log = tmp_path / "state.db", tmp_path / "log"
    with programs.Server(["touch", str(made)], log, os.environ) as server:
        while server.is_running:
            time.sleep(0.01)
    assert (is_private(made), is_private(log)) == (True, True)


@pytest.mark.parametrize("is_working_folder", [False, True])
def test_collect_makes_its_reports_private(tmp_path, monkeypatch, is_working_folder):
    protocol = fedfwer.make_protocol(["A", "B"], 2, report="full")
    fedfwer.save(fedfwer.make_report(protocol, "A", [0.1, 0.2]), tmp_path / "A.json")
    opened_to_all(tmp_path, tmp_path / "A.json")
    if is_working_folder:
        monkeypatch.chdir(tmp_path)
    with collection.collecting(protocol, tmp_path):
        assert (is_private(tmp_path / "A.json"), is_private(tmp_path)) == (True, not is_working_folder)
