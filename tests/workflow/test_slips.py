"""Ways in which the guarantee could slip with no visible fault."""

import numpy as np
import pytest
from running import run
from scipy import stats

import fedfwer

AWARE = ["--rule", "model-aware", "--alternative", "beta:3", "--report", "threshold:0.3"]


@pytest.fixture
def table(tmp_path):
    def write(text, name="p.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_sites_that_list_only_their_significant_rows(table):
    tables = table("id,p\nh1,0.002\nh2,0.03\n", "A.csv"), table("id,p\nh1,0.01\nh3,0.04\n", "B.csv")
    union = run("analyze", *tables, "--report", "full", "--json")
    assert "identifiers differ" in union.err
    assert union.json["n_rejected"] == 1
    family = table("".join(f"h{n}\n" for n in range(1000)), "family.txt")
    for stated in (["--n-hypotheses", 1000], ["--family", family]):
        whole = run("analyze", *tables, "--report", "full", *stated, "--json")
        assert (whole.json["n_hypotheses"], whole.json["n_rejected"]) == (1000, 0)
        assert "identifiers differ" not in whole.err


def test_an_array_that_looks_filtered():
    p = np.random.default_rng(0).random((30, 2)) * 0.05
    assert "look filtered" in " ".join(fedfwer.analyze(p, report="full").warnings)
    assert fedfwer.analyze(p, report="full", n_hypotheses=600).warnings == []


@pytest.mark.parametrize(
    ("text", "extra", "words"),
    [
        ("NA", [], "a gap"),
        ("<0.05", [], "a bound"),
        ("ns", [], "a bound"),
        ("0.2", ["--n-hypotheses", 5], "refuses gaps"),
    ],
)
def test_the_model_aware_rule_refuses_gaps_and_bounds(table, text, extra, words):
    ran = run("analyze", table(f"id,A,B\nh1,0.01,{text}\nh2,0.5,0.6\n"), *AWARE, *extra)
    assert (ran.status, ran.out) == (2, "")
    assert words in ran.err


def test_the_model_aware_rule_refuses_absent_sites_and_names_its_assumptions():
    protocol = fedfwer.make_protocol(
        ["A", "B"], 2, rule="model-aware", alternative="beta:3", report="uniform:2"
    )
    with pytest.raises(fedfwer.FedfwerError, match="not monotone"):
        fedfwer.combine(protocol, [fedfwer.make_report(protocol, "A", [0.1, 0.2])], allow_absent_sites=True)
    for words in ("exactly uniform", "beta:3", "hypotheses are independent"):
        assert words in protocol.guarantee


def test_direction_on_a_bound_and_on_an_odds_ratio(table):
    rows = "id,p,OR\nh1,ns,0.9\nh2,<0.05,0.5\nh3,0.02,0.5\nh4,0.02,2\nh5,<0.04,2\nh6,0.02,NA\n"
    found = run(
        "analyze",
        table(rows),
        "--report",
        "full",
        "--direction",
        "greater",
        "--effect-column",
        "OR",
        "--json",
    )
    assert [row["pvalue"] for row in found.json["hypotheses"]] == pytest.approx([1, 1, 0.99, 0.01, 0.02, 1])
    assert "symmetric" in found.json["guarantee"]


def test_direction_in_python_gives_the_one_sided_pvalues():
    z = np.random.default_rng(0).normal(size=(50, 2))
    found = fedfwer.analyze(2 * stats.norm.sf(abs(z)), effects=z, direction="less", report="full")
    assert found.pvalue == pytest.approx(fedfwer.analyze(stats.norm.cdf(z), report="full").pvalue)
    assert (
        "ratios"
        in fedfwer.analyze(np.full((50, 1), 0.7), effects=np.exp(z[:, :1]), direction="less").warnings[0]
    )
    with pytest.raises(fedfwer.FedfwerError, match="needs the sign"):
        fedfwer.analyze([[0.1]], direction="less")


def test_a_rounded_zero_is_not_zero(table):
    source = table("id,p\nh1,0.000\nh2,0.431\nh3,0.872\n")
    for report in ("full", "threshold:0.00001"):
        ran = run("analyze", source, "--report", report, "--n-hypotheses", 1000, "--json")
        assert ran.json["n_rejected"] == 0
        assert "0.0005" in ran.err
    assert "coarse beside the first cell" in ran.err


def test_a_randomized_rule_covers_one_draw(table):
    ran = run("analyze", table("id,A,B\nh1,0.01,0.2\nh2,0.5,0.6\n"), *AWARE)
    for words in ("covers one draw (seed", "rejection probability", "deterministic core"):
        assert words in " ".join(ran.out.split())
    seeds = {run("analyze", table("id,A\nh1,0.2\n"), *AWARE, "--json").json["seed"] for _ in range(2)}
    assert len(seeds) == 2


@pytest.mark.parametrize("n_trials", [5, 15, 101])
def test_a_discrete_test_is_flagged_where_it_breaks_the_guarantee(n_trials):
    wins = np.random.default_rng(1).binomial(n_trials, 0.5, (15, 1))
    p = np.minimum(2 * stats.binom.cdf(np.minimum(wins, n_trials - wins), n_trials, 0.5), 1)
    directed = fedfwer.analyze(p, effects=wins - n_trials / 2, direction="greater", report="full")
    assert "discrete test" in " ".join(directed.warnings)
    assert "not discrete or conservative" in directed.guarantee
    assert (directed.pvalue[(p[:, 0] == 1) & (wins[:, 0] < n_trials / 2)] == 1).all()
    aware = fedfwer.analyze(p, rule="model-aware", alternative="normal:2", report="uniform:2")
    assert "discrete test" in " ".join(aware.warnings)
    assert "discrete test" not in " ".join(fedfwer.analyze(p, report="full").warnings)


@pytest.mark.parametrize("size", [10, 100, 20_000])
def test_three_digits_do_not_look_discrete(size):
    z = np.random.default_rng(2).normal(size=(size, 20))
    p = np.maximum((2 * stats.norm.sf(abs(z))).round(3), 0.001)
    found = fedfwer.analyze(p, effects=z, direction="greater", report="full", hypotheses=size)
    assert found.warnings == []


def test_a_discrete_test_is_seen_behind_many_gaps():
    p = np.append(np.full(20_000, np.nan), np.tile([0.06, 0.2, 0.5], 9_000))
    protocol = fedfwer.make_protocol(["A"], len(p), report="uniform:4", direction="greater")
    report = fedfwer.make_report(protocol, "A", p, effects=(-1) ** np.arange(len(p)))
    assert "discrete test" in report.warnings[0]
