"""Ways in which the guarantee could slip with no visible fault."""

import re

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


def test_a_discrete_test_is_seen_when_every_other_row_is_a_gap():
    p = np.full(30_000, np.nan)
    p[1::2] = np.tile([0.06, 0.2, 0.5], 5_000)
    protocol = fedfwer.make_protocol(["A"], len(p), report="uniform:4", direction="greater")
    report = fedfwer.make_report(protocol, "A", p, effects=(-1) ** (np.arange(len(p)) // 2))
    assert "discrete test" in report.warnings[0]


ROUNDED = [0.01, 0.43, 0.27, 0.81, 0.66]


@pytest.mark.parametrize("report", ["full", "threshold:0.01"])
def test_rounding_that_could_change_a_decision_names_the_remedy(table, report):
    source = table("id,p\n" + "".join(f"h{n},{p}\n" for n, p in enumerate(ROUNDED)))
    for plain, cautious in (
        (run("analyze", source, "--report", report, *flag, "--json").json for flag in ([], ["--rounded"])),
        (fedfwer.analyze({"A": ROUNDED}, report=report, rounded=flag).to_dict() for flag in (False, True)),
    ):
        assert (plain["n_rejected"], cautious["n_rejected"]) == (1, 0)
        assert "--rounded" in " ".join(plain["warnings"])
        assert cautious["warnings"] == []
    protocol = fedfwer.make_protocol(["A"], 5, report=report)
    assert "--rounded" in fedfwer.make_report(protocol, "A", ROUNDED).warnings[0]


@pytest.mark.parametrize("spec", [".2f", ".3f", ".2g", ".2e"])
@pytest.mark.parametrize("scale", ["p", "neg-log10"])
@pytest.mark.parametrize("direction", ["none", "greater"])
def test_with_rounded_no_pvalue_is_below_the_unrounded_one(table, spec, scale, direction):
    z = np.random.default_rng(3).normal(size=400) * 1.5
    p = 2 * stats.norm.sf(abs(z))
    written = p if scale == "p" else -np.log10(p)
    rows = "".join(f"h{n},{value:{spec}},{z[n]}\n" for n, value in enumerate(written))
    flags = ["--scale", scale, "--direction", direction, "--p-column", "x", "--rounded", "--report", "full"]
    found = [
        row["pvalue"]
        for row in run("analyze", table("id,x,beta\n" + rows), *flags, "--json").json["hypotheses"]
    ]
    true = p if direction == "none" else stats.norm.sf(z)
    assert (found >= true * (1 - 1e-12)).all()
    assert np.median(found / true) < 1.05


def test_ratios_are_doubted_at_each_site_and_in_python(table):
    z = np.random.default_rng(4).normal(size=(12, 3))
    p, effects = 2 * stats.norm.sf(abs(z)), np.column_stack([z[:, 0], np.exp(z[:, 1:] / 5)])
    rows = "".join(f"h{k},{'ABC'[s]},{p[k, s]},{effects[k, s]}\n" for k in range(12) for s in range(3))
    for name in ("effect", "beta"):
        ran = run(
            "analyze", table(f"id,site,p,{name}\n" + rows), "--site-column", "site", "--direction", "less"
        )
        assert "is negative, and a wrong sign voids the guarantee" in ran.err
    warnings = fedfwer.analyze(p, effects=effects, direction="less").warnings
    assert "site site2, effects, site site3, effects: no effect is negative" in warnings[0]


def test_a_pilot_must_be_one_sided_as_the_study_is():
    z = np.random.default_rng(5).normal(1, size=10**6)
    p = 2 * stats.norm.sf(abs(z))
    directed = fedfwer.count_cells(p, "uniform:4", effects=z, direction="greater")
    assert directed == np.histogram(stats.norm.sf(z), 4, (0, 1))[0].tolist()

    def protocol(pilot, direction="greater"):
        options = {"report": "uniform:4", "rule": "model-aware", "direction": direction}
        return fedfwer.make_protocol(["A"], 2, alternative=pilot, **options)

    two_sided = protocol(fedfwer.Pilot([fedfwer.count_cells(p, "uniform:4")]))
    assert "may not be one-sided" in " ".join(two_sided.warnings)
    assert "made one-sided" in two_sided.guarantee
    for pilot in (fedfwer.Pilot([directed]), fedfwer.Pilot([list(directed)], direction="greater")):
        assert "one-sided" not in " ".join(protocol(pilot).warnings)
    with pytest.raises(fedfwer.FedfwerError, match="counted under the direction greater"):
        protocol(fedfwer.Pilot([directed]), "less")


def test_a_seed_that_was_picked_by_hand():
    options = {"report": "uniform:4", "rule": "model-aware", "alternative": "normal:1"}
    picked, drawn = (fedfwer.analyze([[0.3, 0.6], [0.1, 0.9]], seed=seed, **options) for seed in (1, None))
    assert "picked by hand" in " ".join(picked.warnings)
    assert "picked by hand" not in " ".join(drawn.warnings)
    assert "the seed was drawn at random" in drawn.guarantee


def test_results_that_could_mislead_say_what_to_do():
    p = [[1e-9, None, 1e-9], [1e-9, 1, 1e-9], [0.31234, 0.5, 0.6]]
    warnings = " ".join(fedfwer.analyze(p, report="full", statistic="stouffer").warnings)
    assert "--missing available leaves gaps out instead, and is valid only if" in warnings
    assert "2 hypotheses have a gap or a p-value of 1" in warnings
    coarse = fedfwer.analyze([[1e-9] * 3, [0.31234] * 3], report="uniform:8", replicability=True)
    assert ">= 0" not in str(coarse)
    advised = next(word for word in " ".join(coarse.warnings).split() if word.startswith("edges:")).rstrip(
        ","
    )
    fine = fedfwer.analyze([[1e-9] * 3, [0.31234] * 3], report=advised, replicability=True)
    assert fine.min_sites_with_effect.tolist() == [3, 0]


MIXED = {
    "a journal's": lambda p: f"{p:.3f}"[1:] if p < 0.01 or 0.04 < p < 0.05 else f"{p:.2f}".lstrip("0"),
    "scientific when small": lambda p: f"{p:.2e}" if p < 1e-4 else f"{p:.4f}",
    "two files joined": lambda p: str(p) if p > 0.9 else f"{p:.1g}",
}


@pytest.mark.parametrize("spell", MIXED.values(), ids=MIXED)
@pytest.mark.parametrize("in_python", [False, True])
def test_with_rounded_each_pvalue_counts_by_its_own_digits(table, spell, in_python):
    p = np.append(np.random.default_rng(5).uniform(0.001, 1, 12_000), [0.01499, 0.00149, 0.0234])
    p = np.append(p, [0.000149, 3.21e-7]) if "e" in spell(1e-7) else p
    cells = [spell(each) for each in p.tolist()]
    if in_python:
        found = fedfwer.analyze({"A": list(map(float, cells))}, report="full", rounded=True)
    else:
        source = table("id,p\n" + "".join(f"h{n},{cell}\n" for n, cell in enumerate(cells)))
        found = fedfwer.analyze(fedfwer.read_table(source, rounded=True), report="full")
    assert (found.pvalue >= p * (1 - 1e-12)).all()
    assert found.pvalue[12_002] < 0.0251


def test_with_rounded_a_late_trailing_zero_still_counts(table):
    source = table("id,p\n" + "".join(f"h{n},0.500\n" for n in range(120_000)) + "last,0.010\n")
    found = fedfwer.analyze(fedfwer.read_table(source, rounded=True), report="full")
    assert found.pvalue[-1] == pytest.approx(0.0105)


def test_coarser_digits_at_some_sizes_bring_the_warning(table):
    p = [3.21e-12, 0.000149, *np.random.default_rng(6).uniform(0.02, 1, 398)]
    source = table("id,p\n" + "".join(f"h{n},{MIXED['scientific when small'](v)}\n" for n, v in enumerate(p)))
    found = run("analyze", source, "--report", "full", "--correction", "bonferroni", "--json").json
    assert "could change 1 rejection: 'h1'" in " ".join(found["warnings"])


@pytest.mark.parametrize("bound", ["ns", ">0.05"])
def test_a_bound_without_an_effect_is_no_z_of_zero(table, bound):
    source = table(f"id,beta,p\nx,1,0.00123\ny,,{bound}\n")
    assert "'y' is known only to lie in an interval" in run("analyze", source, "--direction", "either").err
    assert run("analyze", source, "--direction", "either", "--discrete", "--json").json["n_rejected"] == 1


def test_genomic_control_needs_a_median_that_is_known(table):
    p = 2 * stats.norm.sf(1.3 * abs(np.random.default_rng(7).normal(size=2000)))

    def controlled(spell):
        source = table("id,p\n" + "".join(f"h{n},{spell(each)}\n" for n, each in enumerate(p)))
        return run("analyze", source, "--genomic-control", "--json")

    assert "needs the median p-value" in controlled(lambda each: "ns" if each > 0.05 else each).err
    assert "divided the chi-squares by 1.6" in controlled(lambda each: "<0.001" if each < 0.001 else each).out


@pytest.mark.parametrize(
    "stored",
    [np.float32, np.float16, lambda p: 1 - (1 - p).round(2)],
    ids=["float32", "float16", "after arithmetic"],
)
def test_with_rounded_digits_that_a_float_added_do_not_count(stored):
    p = np.arange(1, 100) / 100
    found = fedfwer.analyze({"A": stored(p)}, report="full", rounded=True).pvalue
    assert (found >= (p + 0.005) * (1 - 1e-12)).all()
    assert found[0] == pytest.approx(0.015, rel=1e-3)


def test_with_rounded_every_digit_stays_as_it_is():
    p = np.random.default_rng(8).random(50)
    assert fedfwer.analyze({"A": p}, report="full", rounded=True).pvalue.tolist() == p.tolist()


@pytest.mark.parametrize(
    ("others", "read"), [([0.1, 0.3, 0.5], 0.1), ([0.12, 0.4, 3.2e-9], 3.2e-9), ([], 0.5)]
)
def test_with_rounded_a_zero_is_no_underflow(others, read):
    assert fedfwer.analyze({"A": [0.0, *others]}, report="full", rounded=True).pvalue[0] == read


def test_a_ratio_of_zero_is_no_evidence(table):
    ran = run("analyze", table("id,OR,log_OR_SE\nx,1.05,0.312\ny,0.00,250.31\nz,0.93,0.298\n"))
    assert (ran.status, "row 3, column 'OR': '0.00' is a ratio of zero" in ran.err) == (2, True)


@pytest.mark.parametrize("flags", [[], ["--rounded"]])
def test_rounding_does_not_hide_inflation_from_genomic_control(table, flags):
    z = np.sqrt(1.2) * stats.norm.isf((np.arange(2000) + 0.5) / 4000)
    logs = -np.log10(2 * stats.norm.sf(z))
    source = table("id,x\n" + "".join(f"h{n},{each:.1f}\n" for n, each in enumerate(logs)))
    ran = run(
        "analyze", source, "--p-column", "x", "--scale", "neg-log10", "--genomic-control", *flags, "--json"
    )
    assert 1.2 <= float(re.findall(r"chi-squares by (\d\.\d+)", ran.out)[0]) < 2
