"""`collect` under a protocol that allows several requests: corrected tables and late sites. And masks."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from running import run

import fedfwer
from fedfwer.flower.handover import Node
from fedfwer.flower.site import Site, respond

pytest.importorskip("flwr")

from fedfwer.flower import relay, superlink
from fedfwer.flower.app import pack

SITES = ["A", "B", "C", "D"]


def write(site, sign=1, shift=0.0):
    z = np.random.default_rng(SITES.index(site)).normal(size=500) + np.pad(np.linspace(-4, 4, 30), (0, 470))
    pl.DataFrame({"id": np.arange(1, 501), "beta": sign * z / 10 + shift, "se": 0.1}).write_csv(f"{site}.csv")


@pytest.fixture
def collect(tmp_path, monkeypatch):
    """Run `collect` on the sites' real answers. `asked` gets each site and round."""
    monkeypatch.chdir(tmp_path)
    options = {"statistic": "inverse-variance", "follow_up": 100, "requests": 3}
    fedfwer.save(fedfwer.make_protocol(SITES, 500, **options), "protocol.toml")
    for site in SITES:
        write(site)

    def collect(*options, down=""):
        collect.asked = []

        def run_app(_link, handover):
            nodes = []
            for number, name in enumerate(handover.call().wanted):
                collect.asked.append(f"{name}{1 + handover.request.exists()}")
                if name not in down:
                    fingerprint, key = fedfwer.load_protocol("protocol.toml").fingerprint, f"{name}.key"
                    own = Site(
                        name,
                        f"{name}.csv",
                        fingerprint,
                        {},
                        Path(f"node-{name}"),
                        "protocol.toml",
                        key if Path(key).exists() else None,
                    )
                    content = pack(*respond(own, {"wanted": SITES}, handover.files()))
                    reply = type("Reply", (), {"has_error": lambda: False, "content": content})
                    nodes.append(relay._receive(reply, Node(number, name), handover.call(), handover))
            handover.write_nodes(nodes)

        monkeypatch.setattr(superlink.SuperLink, "run", run_app)
        return run(
            "collect",
            "protocol.toml",
            "--reports",
            "reports",
            "--superlink",
            "127.0.0.1:1",
            "--json",
            *options,
        )

    return collect


def check_exact(found):
    tables = [f"{site}.csv" for site in SITES]
    full = run("analyze", *tables, "--statistic", "inverse-variance", "--report", "full", "--json").json
    ours, theirs = (
        {row["hypothesis"]: row["z"] for row in each["hypotheses"] if row["rejected"]}
        for each in (found, full)
    )
    assert found["exact"]
    assert ours == theirs
    assert len(ours) > 10


def test_a_site_in_doubt_is_asked_again_and_then_everyone(collect):
    write("B", sign=-1)
    stopped = collect()
    assert (stopped.status, stopped.out, collect.asked) == (2, "", ["A1", "B1", "C1", "D1"])
    assert "The signs of site B" in stopped.err
    assert "Check before you rely on this: B (signs)" in collect("--allow-doubts").err
    assert "Its earlier report stands" in " ".join(collect(down="B").err.split())
    write("B")
    ran = collect()
    assert collect.asked == ["B1", "A2", "B2", "C2", "D2"]
    assert "site B sent a corrected report" in ran.err
    check_exact(ran.json)
    assert len(list(Path("reports/superseded").iterdir())) == 6
    assert (collect().json, collect.asked) == (ran.json, [])


def test_a_late_site_joins(collect):
    assert not collect("--allow-absent-sites", down="D").json["exact"]
    check_exact(collect().json)
    assert collect.asked == ["D1", "A2", "B2", "C2", "D2"]


def test_a_table_that_changes_between_the_rounds_is_fetched_again(collect):
    assert collect(down="D").status == 2
    write("A", shift=0.01)
    check_exact(collect().json)
    assert "A1" in collect.asked


def test_a_node_sends_as_many_versions_as_there_are_requests(collect):
    for shift, status in [(0.0, 0), (0.002, 0), (0.004, 0), (0.006, 2), (0.004, 0)]:
        write("A", shift=shift)
        Path("reports/1-A.json").unlink(missing_ok=True)
        ran = collect()
        assert ran.status == status, ran.err
    assert len(list(Path("node-A/sent").glob("report-*"))) == 3


def test_a_masked_study_needs_every_node_and_each_sends_one_report(collect):
    for site in SITES:
        run("enrol", f"{site}.csv", "--site", site, "--key", f"{site}.key", "-o", f"{site}.json")
    run(
        "init",
        *(f"{site}.json" for site in SITES),
        "--statistic",
        "inverse-variance",
        "--report",
        "masked",
        "-o",
        "protocol.toml",
    )
    stopped = collect("--allow-absent-sites", down="D")
    assert (stopped.status, "--allow-absent-sites" in stopped.err) == (2, False)
    full = run(
        "analyze",
        *(f"{site}.csv" for site in SITES),
        "--statistic",
        "inverse-variance",
        "--report",
        "full",
        "--json",
    )
    assert (collect().json["n_rejected"], collect.asked) == (full.json["n_rejected"], ["D1"])
    write("A", shift=0.01)
    Path("reports/1-A.json").unlink()
    assert collect().status == 2
    assert len(list(Path("node-A/sent").iterdir())) == 1
