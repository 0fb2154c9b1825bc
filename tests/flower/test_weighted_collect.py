"""`collect` runs the weighted tests on the sites' real answers, with only the link replaced."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from running import run

import fedfwer
from fedfwer.flower.handover import Node
from fedfwer.flower.site import Site, respond

pytest.importorskip("flwr")

from fedfwer.flower import relay, superlink
from fedfwer.flower.app import pack

COHORTS = Path(__file__).parents[2] / "examples" / "cohorts"
SITES = ["north", "east", "west"]


@pytest.fixture
def asked(tmp_path, monkeypatch):
    """The sites that `collect` asks, in order."""
    shutil.copytree(COHORTS, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = []

    def run_app(_link, handover):
        protocol, nodes = fedfwer.load_protocol("protocol.toml"), []
        for number, name in enumerate(handover.call().wanted):
            names.append(name)
            site = Site(name, f"{name}.tsv", protocol.fingerprint, {}, Path(f"node-{name}"), protocol.source)
            content = pack(*respond(site, {"wanted": SITES}, handover.files()))
            reply = SimpleNamespace(has_error=lambda: False, content=content)
            nodes.append(relay._receive(reply, Node(number, name), handover.call(), handover))
        handover.write_nodes(nodes)

    monkeypatch.setattr(superlink.SuperLink, "run", run_app)
    return names


@pytest.mark.parametrize(("leaves", "n_rounds"), [("--follow-up=100", 2), ("--report=full", 1)])
@pytest.mark.parametrize("statistic", ["inverse-variance", "sample-size"])
def test_collect_gives_the_results_of_the_tables_in_one_place(asked, statistic, leaves, n_rounds):
    study = "--family", "variants.tsv", "--statistic", statistic, "--significance", 5e-8
    study += "--sample-sizes", "11089,4618,2779"  # Otherwise analyze would choose its cells by the tables.
    assert run("init", "--sites", ",".join(SITES), *study, leaves, "-o", "protocol.toml").status == 0
    collect = "collect", "protocol.toml", "--reports", "reports", "--superlink", "127.0.0.1:1", "--json"
    found = run(*collect).json
    assert asked == SITES * n_rounds
    assert found.get("exact", "one round") == (True if n_rounds == 2 else "one round")

    tables = [f"{site}.tsv" for site in SITES]
    assert found["hypotheses"] == run("analyze", *tables, *study, leaves, "--json").json["hypotheses"]
    full = run("analyze", *tables, *study, "--report", "full", "--json").json
    rejected = [
        [(row["hypothesis"], row["pvalue"], row["effect"]) for row in each["hypotheses"] if row["rejected"]]
        for each in (found, full)
    ]
    assert rejected[0] == rejected[1] != []
    assert (run(*collect).json, asked) == (found, SITES * n_rounds)
