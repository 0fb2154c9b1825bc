"""Real faults in a real federation: kills in the middle of a round, a wrong clock, and a stranger's certificate.

These wait on Flower's own timers for minutes, so they run under `make test-faults` and not under `make test`.
"""

import os
import re
import shutil
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

import fedfwer

pytest.importorskip("flwr")

from examples.flower_demo import HOSPITALS, START_SECONDS, Federation
from fedfwer.flower.keys import write_certificates

pytestmark = [
    pytest.mark.federation,
    pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="lists processes through /proc"),
]

SITES = ("north", "east")
# The options of the protocol, and the rounds in which it asks the sites. Every kill is made in each round.
STUDY = {"follow_up": 10}
ROUNDS = [1, 2]


def descendants(parent):
    children = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == parent:
                children.append(int(stat.parent.name))
    return [each for child in children for each in (child, *descendants(child))]


def crash(federation, name):
    """End a command and all that it started, as a power cut would."""
    command = federation.processes[name].pid
    send([command, *descendants(command)], signal.SIGKILL)
    federation.finish(name)


def own_processes(federation, name):
    """A command without its servers. Under a memory limit, it is two processes."""
    command = federation.processes[name].pid
    words = Path(f"/proc/{command}/cmdline").read_bytes()
    return [
        each
        for each in (command, *descendants(command))
        if Path(f"/proc/{each}/cmdline").read_bytes() == words
    ]


def send(processes, signal_number):
    for each in processes:
        with suppress(ProcessLookupError):
            os.kill(each, signal_number)


def start_node(federation, site):
    federation.start_node(site, "protocol.toml", HOSPITALS / f"{site}.csv")


def collect(federation, name):
    (federation.folder / name).mkdir(exist_ok=True)
    options = "--reports", f"{name}/reports", "-o", f"{name}/results.csv", "--timeout", 150
    federation.start_collect("protocol.toml", *options)


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def disclosed(federation):
    """For each site, every different thing that it has ever sent, and its records."""
    return {
        site: (
            set(re.findall(r"run \d+: (.*)", federation.log(f"node-{site}/node"))),
            files_in(federation.folder / f"node-{site}" / "sent"),
            [path.read_text() for path in (federation.folder / f"node-{site}").glob("answered-*.txt")],
        )
        for site in SITES
    }


def counter(federation, site, words):
    """Return a function that waits until the site's SuperNode has printed `words` so many times more."""
    before = federation.log(f"node-{site}/flower").count(words)

    def wait(more):
        deadline = time.monotonic() + START_SECONDS
        while federation.log(f"node-{site}/flower").count(words) < before + more:
            assert time.monotonic() < deadline, federation.log("collect")
            time.sleep(0.02)

    return wait


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A federation that has run its study once, undisturbed."""
    folder = tmp_path_factory.mktemp("faults")
    family = (HOSPITALS / "family.txt").read_text().split()
    fedfwer.save(fedfwer.make_protocol(sites=SITES, hypotheses=family, **STUDY), folder / "protocol.toml")
    with Federation(folder) as federation:
        federation.start_link()
        for site in SITES:
            start_node(federation, site)
        for site in SITES:
            federation.admit(site)
        collect(federation, "undisturbed")
        assert federation.finish("collect") == 0, federation.log("collect")
        yield SimpleNamespace(federation=federation, disclosed=disclosed(federation))


def kill_centre(federation):
    """Only `collect` dies. Its run on the link goes on, with nobody to take the answers."""
    federation.processes["collect"].kill()
    federation.finish("collect")


def kill_link(federation):
    crash(federation, "link")
    assert federation.finish("collect") == 2
    assert f"the SuperLink at {federation.superlink} has stopped" in federation.log("collect")
    federation.start_link()


def kill_node(federation):
    """The same `collect` asks the node again when it is back."""
    crash(federation, "east")
    start_node(federation, "east")
    assert federation.finish("collect") == 0, federation.log("collect")


@pytest.mark.parametrize("kill", [kill_centre, kill_link, kill_node])
@pytest.mark.parametrize("number", ROUNDS, ids="round {}".format)
def test_after_a_kill_the_result_is_that_of_an_undisturbed_run_and_no_site_discloses_more(
    study, number, kill
):
    federation, name = study.federation, f"{kill.__name__}-{number}"
    east_sent, east_received, north_sent = (
        counter(federation, "east", "Sent successfully"),
        counter(federation, "east", "Received successfully"),
        counter(federation, "north", "Sent successfully"),
    )
    collect(federation, name)

    # Pause east's runner but not its SuperNode. The round then stands still: north has answered, and east holds
    # the request.
    east_sent(number - 1)
    send(own_processes(federation, "east"), signal.SIGSTOP)
    try:
        east_received(number)
        north_sent(number)
        assert not (federation.folder / name / "results.csv").exists()
        kill(federation)
    finally:
        send(own_processes(federation, "east"), signal.SIGCONT)

    collect(federation, name)
    assert federation.finish("collect") == 0, federation.log("collect")
    assert files_in(federation.folder / name) == files_in(federation.folder / "undisturbed")
    assert disclosed(federation) == study.disclosed
    assert all(
        (len(sent), len(requests)) == (len(ROUNDS), 1) for sent, _, requests in study.disclosed.values()
    )


SHIFTED_CLOCK = """
import datetime, time
true_time = time.time
time.time = lambda: true_time() + {shift}
class Shifted(datetime.datetime):
    @classmethod
    def now(cls, tz=None):
        return cls.fromtimestamp(time.time(), tz)
datetime.datetime = Shifted
"""


def run_spare_node(federation, authority, environment=None):
    """Run a node that has north's key until it gives up, and return what it printed."""
    shutil.copytree(federation.folder / "node-north", federation.folder / "spare", dirs_exist_ok=True)
    shutil.copy(HOSPITALS / "north.csv", federation.folder)
    words = f"node protocol.toml north.csv --site north --folder spare --superlink {federation.address}"
    command = [sys.executable, "-m", "fedfwer", *words.split(), "--root-certificates", str(authority)]
    federation.start("spare", command, environment)
    assert federation.finish("spare") == 2
    return federation.log("spare")


@pytest.mark.parametrize(
    ("shift", "words"), [(20, "s ahead of the centre's"), (-400, "s behind the centre's")]
)
def test_a_node_with_a_wrong_clock_says_so(study, tmp_path, shift, words):
    (tmp_path / "sitecustomize.py").write_text(SHIFTED_CLOCK.format(shift=shift))
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    assert words in run_spare_node(study.federation, "link/ca.crt", {**os.environ, "PYTHONPATH": path})


def test_a_node_does_not_trust_another_authority(study, tmp_path):
    write_certificates(tmp_path, "127.0.0.1")
    assert "cannot trust the certificate" in run_spare_node(study.federation, tmp_path / "ca.crt")
