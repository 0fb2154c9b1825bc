"""A signed study of synthetic cohorts in two rounds: `collect` and the sites' answers, and once over real nodes."""

import io
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from running import run
from scipy.stats import norm

import fedfwer
from fedfwer.files.requests import write_request
from fedfwer.flower.handover import Call, Handover, Node, Status, call_roll, reasons
from fedfwer.flower.site import Site, respond

pytest.importorskip("flwr")

from examples.flower_demo import Federation
from fedfwer.flower import relay, superlink
from fedfwer.flower.app import pack
from fedfwer.flower.keys import node_key

SITES = ["A", "B"]
SIZE = 1200  # Enough for a side file.
MOST = 40
WHOLE = ["1-A.2.json", "1-A.json", "2-B.2.json", "2-B.json", "request.json", "second-round-sites.txt"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """B codes every other variant by its other allele. The results by files are those of the full data."""
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(11)
    names = [f"rs{number}" for number in range(SIZE)]
    family = pl.DataFrame({"ID": names, "effect_allele": "A", "other_allele": "G"})
    family.write_csv(folder / "family.csv")
    for site in SITES:
        z = rng.normal(size=SIZE) + np.pad(np.linspace(-6, 6, 16), (0, SIZE - 16))
        swapped = (np.arange(SIZE) % 2 == 1) & (site == "B")
        family.with_columns(
            effect_allele=np.where(swapped, "G", "A"),
            other_allele=np.where(swapped, "A", "G"),
            beta=np.where(swapped, -z, z) / 10,
            se=0.1,
            p=2 * norm.sf(abs(z)),
        ).write_csv(folder / f"{site}.csv")
    study = "--sites", "A,B", "--family", folder / "family.csv", "--direction", "either"
    assert run("init", *study, "--follow-up", MOST, "-o", folder / "protocol.toml").status == 0
    assert len(list(folder.glob("family-*.txt"))) == 1
    return folder


@pytest.fixture
def here(inputs, tmp_path, monkeypatch):
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def protocol(here):
    return fedfwer.load_protocol("protocol.toml")


def ask_site(protocol, name, files, **changes):
    """A node's reply, as the relay reads it."""
    own = Site(name, f"{name}.csv", protocol.fingerprint, {}, Path(f"node-{name}"), protocol.source)
    return respond(own._replace(**changes), {"wanted": SITES}, files)


def receive(handover, number, name, content):
    reply = type("Reply", (), {"has_error": lambda: False, "content": pack(*content)})
    return relay._receive(reply, Node(number, name), handover.call(), handover)


@pytest.fixture
def collect(protocol, monkeypatch):
    """Run `collect` on the sites' real answers. `down` has a site and a round, and `asked` gets the same."""

    def collect(*options, down=(), folder="reports"):
        collect.asked = []

        def run_app(_link, handover):
            nodes, turn = [], 1 + handover.request.exists()
            for number, name in enumerate(handover.call().wanted):
                collect.asked.append(f"{name}{turn}")
                if f"{name}{turn}" not in down:
                    nodes.append(receive(handover, number, name, ask_site(protocol, name, handover.files())))
            handover.write_nodes(nodes)

        monkeypatch.setattr(superlink.SuperLink, "run", run_app)
        return run(
            "collect", "protocol.toml", "--reports", folder, "--superlink", "127.0.0.1:1", "--json", *options
        )

    return collect


def files_in(folder):
    return {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}


def check_against_the_full_data(found):
    full = run("analyze", "A.csv", "B.csv", "--direction", "either", "--report", "full", "--json").json
    rejected = [
        {(row["hypothesis"], row["direction"]) for row in each["hypotheses"] if row["rejected"]}
        for each in (found, full)
    ]
    assert found["exact"]
    assert rejected[0] == rejected[1] >= {("rs0", "-"), ("rs1", "-"), ("rs15", "+")}


@pytest.mark.federation
def test_both_rounds_over_a_real_federation(here):
    with Federation(here) as federation:
        federation.start_link()
        for name in SITES:  # A node that waits to be admitted starts its SuperNode over and over.
            Path(f"node-{name}").mkdir()
            assert run("admit", node_key(Path(f"node-{name}/{name}.key")), "--site", name).status == 0
        for name in SITES:
            federation.start_node(name, "protocol.toml", f"{name}.csv")
        federation.start_collect("protocol.toml", "--reports", "reports", "--timeout", 150)
        assert federation.finish("collect") == 0, federation.log("collect")
    kept = files_in("reports")
    assert list(kept) == WHOLE
    assert list(files_in("node-B/sent").values()) == [kept["2-B.json"], kept["2-B.2.json"]]
    [record] = Path("node-B").glob("answered-*.txt")
    assert fedfwer.load_request("reports/request.json").checksum in record.read_text()
    assert f"will answer one request, for at most {MOST} hypotheses" in federation.log("B")
    check_against_the_full_data(
        run("combine", "protocol.toml", *Path("reports").glob("[12]-*"), "--json").json
    )


@pytest.mark.parametrize(
    ("down", "words", "rest"),
    [("B1", "has 1 of 2 reports", ["B1", "A2", "B2"]), ("B2", "has 1 of 2 second reports", ["B2"])],
)
def test_collect_resumes_in_either_round(collect, down, words, rest):
    ran = collect(down=[down])
    assert (ran.status, ran.out) == (2, "")
    assert words in ran.err
    assert Path("reports/request.json").exists() == (down == "B2")
    found = collect().json
    assert collect.asked == rest
    assert list(files_in("reports")) == WHOLE
    check_against_the_full_data(found)
    assert (collect().json, collect.asked) == (found, [])


def test_a_site_that_is_silent_in_the_second_round_may_answer_later(collect):
    assert collect("--allow-absent-sites", down=["A2", "B2"]).status == 2
    assert "No second report from B" in collect("--allow-absent-sites", down=["B2"]).err
    assert collect().json["exact"]


def test_a_late_first_report_does_not_change_the_request(collect):
    assert collect("--allow-absent-sites", down=["B1", "A2"]).status == 2
    request = Path("reports/request.json").read_bytes()
    assert run("report", "protocol.toml", "B.csv", "--site", "B", "-o", "reports/mailed.json").status == 0
    assert "the second round began without B" in collect().err
    ran = collect("--allow-absent-sites")
    assert collect.asked == ["A2"]
    assert "B: a report that came after the second round began is left out" in ran.err
    assert {row["n_reporting"] for row in ran.json["hypotheses"]} == {1}
    assert Path("reports/request.json").read_bytes() == request

    # Without the record of who counted, the other list is still never sent. From another folder, it is refused.
    Path("reports/second-round-sites.txt").unlink()
    assert "belongs to another request" in collect().err
    assert collect.asked == []
    assert "site A refused: it has already answered a different request" in collect(folder="anew").err


def test_a_first_report_that_the_request_rests_on_cannot_become_absent(collect):
    collect(down=["B2"])
    Path("reports/2-B.json").unlink()
    assert collect("--allow-absent-sites", down=["B1"]).status == 2
    assert collect().json["exact"]
    assert collect.asked == ["B1", "B2"]


def test_a_second_report_that_reached_a_killed_centre_is_kept(collect):
    collect()
    left = Handover(Path("reports/.fedfwer-killed"))
    left.folder.mkdir()
    shutil.copy("reports/request.json", left.request)
    left.write_nodes([Node(1, "A", "A", Status.REPORTED), Node(2, "B", "B", Status.REPORTED)])
    Path("reports/1-A.2.json").rename(left.report(1))
    Path("reports/2-B.2.json").unlink()
    shutil.copy("reports/2-B.json", left.report(2))  # A first report is no answer to a request.
    assert collect().json["exact"]
    assert collect.asked == ["B2"]


@pytest.fixture
def request_from_a(protocol):
    """Send site A a request for these places, and return its reply and what the centre then says."""
    handover = Handover(Path("handover"))
    handover.folder.mkdir()
    fedfwer.save(protocol, handover.protocol)
    handover.write_call(Call(SITES, ["A"], 1, 10**6))

    def ask(places=None, *, fingerprint=protocol.fingerprint, cut=None, **changes):
        stream = io.BytesIO()
        if places is not None:
            request = fedfwer.Request(fingerprint, np.array(places), tuple(f"rs{each}" for each in places))
            write_request(request, stream)
        content = ask_site(protocol, "A", handover.files() | {"request": stream.getvalue()[:cut]}, **changes)
        return content[1], " ".join(reasons(call_roll(["A"], [receive(handover, 1, "A", content)])))

    return ask


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"places": range(MOST + 1)}, "longer than the protocol's --follow-up allows"),
        ({"places": [1], "fingerprint": "0" * 64}, "is for another protocol"),
        ({"places": [1], "cut": -20}, "is damaged"),
        ({"places": [2, 1]}, "is damaged"),
        ({"places": [1], "folder": None}, "has no folder in which to record the request"),
    ],
)
def test_a_refused_request_discloses_nothing_and_uses_nothing_up(request_from_a, options, words):
    files, said = request_from_a(**options)
    assert files == {}
    assert words in said
    assert request_from_a(range(MOST))[1] == ""


def test_a_node_answers_one_request_and_keeps_the_record_in_its_folder(request_from_a, here):
    first = request_from_a([1, 5])
    assert request_from_a([1, 5]) == first
    assert {path.parent for path in here.rglob("answered-*")} == {here, here / "node-A"}
    next(here.glob("answered-*")).unlink()
    shutil.rmtree("node-A/sent")
    files, said = request_from_a([1, 6])
    assert files == {}
    assert "already answered a different request" in said


def test_a_request_that_was_answered_by_hand_counts(request_from_a, protocol):
    fedfwer.save(fedfwer.Request(protocol.fingerprint, np.array([3]), ("rs3",)), "mailed.json")
    by_hand = "report", "protocol.toml", "A.csv", "--site", "A", "--request", "mailed.json", "-o", "A.2.json"
    assert run(*by_hand).status == 0
    assert "already answered" in request_from_a([4])[1]
    assert request_from_a([3])[0] == {"report": Path("A.2.json").read_bytes()}


def test_a_table_that_changed_between_the_rounds_gives_no_second_report(request_from_a):
    request_from_a()
    table = pl.read_csv("A.csv")
    table.with_columns(-pl.col("beta")).write_csv("A.csv")
    assert "its table has changed" in request_from_a([1])[1]
    table.write_csv("A.csv")
    assert request_from_a([1])[1] == ""
    table.with_columns(pl.col("se") * 2).write_csv("A.csv")  # The cells are the same.
    assert "its table has changed" in request_from_a([1])[1]
