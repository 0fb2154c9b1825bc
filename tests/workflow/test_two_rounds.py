"""The two rounds through files: what a site discloses and refuses, and what the centre refuses."""

import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from running import run
from scipy import stats

import fedfwer

Z = np.random.default_rng(0).normal(size=(200, 2)) + np.repeat([5, -4, 0], [3, 2, 195])[:, None]
COMBINE = ("combine", "protocol.toml", "A.json", "B.json")


def write_table(site, z):
    columns = {"SNP": [f"rs{k}" for k in range(200)], "OR": np.exp(z / 10), "SE": 0.1, "N": 500}
    pl.DataFrame({**columns, "P": 2 * stats.norm.sf(abs(z))}).write_csv(f"{site}.csv")


def answer(site, request="request.json", output=None):
    return run(
        "report",
        "protocol.toml",
        f"{site}.csv",
        "--site",
        site,
        "--request",
        request,
        "-o",
        output or f"{site}.2.json",
    )


@pytest.fixture
def asked(tmp_path, monkeypatch):
    """A folder in which the first round is done, and its request."""
    monkeypatch.chdir(tmp_path)
    options = {"direction": "either", "follow_up": 20, "report": "edges:0.001,0.1,0.5,0.9,0.999"}
    fedfwer.save(
        fedfwer.make_protocol(["A", "B"], [f"rs{k}" for k in range(200)], **options), "protocol.toml"
    )
    for site, z in zip("AB", Z.T, strict=True):
        write_table(site, z)
        assert run("report", "protocol.toml", f"{site}.csv", "--site", site, "-o", f"{site}.json").status == 0
    assert run("shortlist", "protocol.toml", "A.json", "B.json", "-o", "request.json").status == 0
    return fedfwer.load_request("request.json")


def other_request(request, positions, **changes):
    names = tuple(f"rs{position}" for position in positions)
    fedfwer.save(
        dataclasses.replace(request, positions=np.array(positions), names=names, **changes), "other.json"
    )
    return "other.json"


@pytest.mark.parametrize("suffix", [".json", ".parquet"])
def test_the_commands_give_what_analyze_and_the_full_data_give(asked, suffix):
    assert "`fedfwer shortlist`" in run(*COMBINE).err
    assert [answer(site, output=f"{site}.2{suffix}").status for site in "AB"] == [0, 0]
    found = run(*COMBINE, f"A.2{suffix}", f"B.2{suffix}", "--json").json
    analyze = ("analyze", "A.csv", "B.csv", "--direction", "either", "--json", "--report")
    assert found == run(*analyze, "edges:0.001,0.1,0.5,0.9,0.999", "--follow-up", 20).json
    full = run(*analyze, "full").json
    assert [row["rejected"] for row in found["hypotheses"]] == [row["rejected"] for row in full["hypotheses"]]
    assert (found["exact"], found["n_rejected"], found["n_followed_up"]) == (True, 5, len(asked.hypotheses))
    assert found["hypotheses"][0]["effect"] == pytest.approx(Z[0].mean() / 10)
    assert found["hypotheses"][-1]["effect"] is None


def test_a_second_report_holds_nothing_off_the_list_and_is_the_same_each_time(asked):
    answer("A")
    before = Path("A.2.json").read_bytes()
    write_table("A", np.where(np.isin(np.arange(200), asked.positions), Z[:, 0], -Z[:, 0] / 2))
    assert answer("A").status == 0
    assert Path("A.2.json").read_bytes() == before
    assert {len(each) for each in json.loads(before).values() if isinstance(each, list)} == {
        len(asked.hypotheses)
    }
    assert "rs0, rs1" in run("inspect", "request.json").out
    assert "the sign, the effect, the standard error, the size" in " ".join(
        run("inspect", "A.2.json").out.split()
    )


def test_a_site_refuses_a_request_that_is_too_long_foreign_damaged_or_its_second(asked):
    assert "the protocol allows 20" in answer("A", other_request(asked, range(21))).err
    assert "for another protocol" in answer("A", other_request(asked, [1], fingerprint="0" * 64)).err
    assert "not at their places" in answer("A", other_request(asked, [5, 5])).err
    Path("damaged.json").write_text(Path("request.json").read_text().replace("rs1", "rs9"))
    assert "checksum does not match" in answer("A", "damaged.json").err
    assert not [*Path().glob("A.2.*"), *Path().glob("answered-*")]
    assert answer("A").status == 0
    assert "already answered a different request" in answer("A", other_request(asked, [50]), "A.3.json").err
    Path("protocol.toml").rename("renamed.toml")
    with pytest.raises(fedfwer.FedfwerError, match="already answered"):
        fedfwer.make_report(
            fedfwer.load_protocol("renamed.toml"),
            "A",
            fedfwer.read_table("A.csv"),
            request=fedfwer.load_request("other.json"),
        )


@pytest.mark.parametrize("n_syncs", range(4))
def test_a_crash_at_any_write_never_allows_a_second_list(asked, monkeypatch, n_syncs):
    syncs = iter(range(9))

    def crash(_descriptor):
        if next(syncs) == n_syncs:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", crash)
        answer("A")
    answer("A", other_request(asked, [50]), "A.3.json")
    assert Path("A.2.json").exists() + Path("A.3.json").exists() <= 1
    assert Path("A.3.json").exists() == (n_syncs == 0)


def test_a_damaged_record_refuses_every_request(asked):
    answer("A")
    next(Path().glob("answered-A-*")).write_text("")
    assert answer("A").status == 2


def test_the_centre_refuses_answers_that_do_not_fit_the_first_round(asked):
    answer("A", other_request(asked, [0, 1]))
    assert "answers another request" in run(*COMBINE, "A.2.json").err
    write_table("B", -Z[:, 1])
    answer("B")
    assert "B.2.json contradicts the site's first report" in run(*COMBINE, "B.2.json").err


def test_a_silent_site_is_known_by_its_cells(asked):
    answer("A")
    found = run(*COMBINE, "A.2.json", "--json").json
    assert "No second report from B" in " ".join(found["warnings"])
    assert all(row["pvalue_is_bound"] for row in found["hypotheses"])
    assert found["n_rejected"] >= 1


def test_a_second_report_that_replaces_the_first_says_how_to_get_it_back(asked):
    first = fedfwer.load_report("A.json")
    assert "held a first report" not in answer("B").err + answer("B").err
    ran = answer("A", output="A.json")
    assert (ran.status, "A.json held a first report" in ran.err, "without --request" in ran.err) == (
        0,
        True,
        True,
    )
    assert run("report", "protocol.toml", "A.csv", "--site", "A", "-o", "A.1.json").status == 0
    assert fedfwer.load_report("A.1.json") == first


@pytest.mark.parametrize("most", [2, 4, 30])
@pytest.mark.parametrize("statistic", ["stouffer", "inverse-variance"])
def test_those_on_every_list_count_towards_it_and_are_verified(statistic, most):
    z = np.random.default_rng(0).normal(size=(40, 3)) + np.pad(np.full(6, 4.0), (0, 34))[:, None]
    options = {"statistic": statistic, "direction": "either", "follow_up": most, "always": ["40", "1"]}
    result = fedfwer.analyze(2 * stats.norm.sf(abs(z)), effects=z, standard_errors=np.ones_like(z), **options)
    assert result.followed_up[[0, 39]].all()
    assert result.n_followed_up == min(most, 7)
    assert result.effect[39] == pytest.approx(z[39].mean())
    assert fedfwer.verify(result.protocol, result.reports, result).holds
