"""The audit of weighted tests, and of a significance: honest results are proved, and false claims are named."""

import json
from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import polars as pl
import pytest
from flint import arb, ctx
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace as changed
from running import run
from scipy import optimize, stats

import fedfwer
from fedfwer.audit.protocols import verify_protocol
from fedfwer.audit.results import pooled

TESTS = ["inverse-variance", "sample-size"]
RULES = [{"correction": each} for each in ("holm", "bonferroni", "hochberg", "hommel", "bh", "by")]
RULES += [{"significance": 0.002}, {"significance": 0.7}, {"correction": "hommel", "alpha": 0.6}]
EDGES = [0.001, 0.05, 0.2, 0.4, 0.5, 0.6, 0.8, 0.95, 0.999]
REPORTS = ["uniform:2", "uniform:5", "edges:0.001,0.05,0.5,0.95,0.999", "designed:32", "full"]
ROUNDS = {"follow_up": 60, "report": "edges:0.001,0.05,0.2,0.5,0.8,0.95,0.999"}


def awkward(seed):
    """Return z scores and squared weights by row and site: on edges, of 0, far apart, and with empty rows."""
    rng = np.random.default_rng(seed)
    shape = int(rng.integers(1, 40)), int(rng.integers(1, 7))
    shifts = rng.choice([0, 0, 1.5, -1.5, 3, -6, 30], (shape[0], 1)) * rng.choice([1, 1, 1, -1, 0], shape)
    edges = rng.choice(stats.norm.isf(EDGES), shape)
    edges = np.choose(rng.integers(3, size=shape), [edges, edges.round(9), np.nextafter(edges.round(9), 0)])
    z = np.where(rng.random(shape) < rng.choice([0, 0.5]), edges, rng.standard_normal(shape) + shifts)
    z[(rng.random(shape) < rng.choice([0, 0.2])) | (rng.random((shape[0], 1)) < 0.05)] = np.nan
    z[0] = np.where(np.isnan(z[0]), 0.3 + rng.random(shape[1]), z[0])
    powers = rng.uniform(-1, 1, shape) * rng.choice([0, 2, 20, 150])
    squares = 2 ** np.where(rng.random(shape) < 0.5, powers.round(), powers)
    return z, np.where(rng.random(shape) < 0.2, np.nextafter(squares, 0), squares)


def ordinary():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((60, 3)) + np.linspace(-4, 4, 60)[:, None]
    z[rng.random(z.shape) < 0.05] = np.nan
    return z, rng.uniform(1, 9, z.shape)


class Study:
    def __init__(self, statistic, z, squares, n_silent=0, n_absent=0, **options):
        self.z, self.squares = z, squares
        sites = [f"s{at}" for at in range(z.shape[1])]
        self.protocol = fedfwer.make_protocol(sites, len(z), statistic=statistic, **options)
        self.is_by_errors, self.keywords = statistic == TESTS[0], {"allow_absent_sites": n_absent > 0}
        present = range(min(n_absent, len(sites) - 1), len(sites))
        self.reports = [self.report(at) for at in present]
        if "follow_up" in options:
            self.request = fedfwer.shortlist(self.protocol, self.reports, **self.keywords)
            self.reports += [
                self.report(at, self.request) for at in present[min(n_silent, len(present) - 1) :]
            ]
        self.result = fedfwer.combine(self.protocol, self.reports, **self.keywords)

    def report(self, at, request=None):
        z, squares = self.z[:, at], self.squares[:, at]
        errors = np.where(np.isnan(z), np.nan, squares**-0.5)
        columns = {"effects": z * errors, "standard_errors": errors}
        if not self.is_by_errors:
            columns |= {"pvalues": 2 * stats.norm.sf(np.abs(z)), "sizes": squares}
        return fedfwer.make_report(self.protocol, f"s{at}", **columns, request=request)

    def verdict(self, results=None):
        return fedfwer.verify(self.protocol, self.reports, results or self.result, **self.keywords)

    def against(self, folder, row=0, overall=(), **values):
        """Return the reasons against the results as JSON, with these values changed in one row, or overall."""
        document = self.result.to_dict() | dict(overall)
        document["hypotheses"][row] |= values
        document["n_rejected"] = sum(each["rejected"] for each in document["hypotheses"])
        (folder / "results.json").write_text(json.dumps(document))
        return " ".join(self.verdict(folder / "results.json").reasons)


@given(
    seed=st.integers(0, 10**6),
    direction=st.sampled_from(["either", "either", "greater", "less"]),
    rule=st.sampled_from(RULES),
    report=st.sampled_from(REPORTS),
    longest=st.sampled_from([1, 3, 100, 100]),
    n_silent=st.sampled_from([0, 0, 1, 2]),
    n_absent=st.sampled_from([0, 0, 0, 1]),
)
@pytest.mark.parametrize("statistic", TESTS)
def test_honest_results_are_proved(statistic, seed, direction, rule, report, longest, n_silent, n_absent):
    options = {
        "direction": direction,
        "report": report,
        "replicability": True,
        "missing": "available",
        **rule,
    }
    options |= {} if report == "full" else {"follow_up": longest}
    study = Study(statistic, *awkward(seed), n_silent, n_absent, **options)
    verdict = study.verdict()
    assert verdict.holds, str(verdict)
    assert not study.result.exact or "The result is exact" in verdict.claim


@pytest.mark.parametrize("leaves", [{"report": "full"}, ROUNDS, ROUNDS | {"n_silent": 1}], ids=str)
@pytest.mark.parametrize("direction", ["either", "less"])
@pytest.mark.parametrize("statistic", TESTS)
def test_each_changed_column_is_caught(tmp_path, statistic, direction, leaves):
    study = Study(statistic, *ordinary(), direction=direction, replicability=True, **leaves)
    result = study.result
    assert not study.against(tmp_path)
    nearest = int(np.where(result.rejected, 2, result.pvalue).argmin())
    weakest = int(np.where(result.rejected, result.pvalue, 0).argmax())
    assert "does not follow" in study.against(tmp_path, nearest, rejected=True)
    assert "also reject" in study.against(tmp_path, weakest, rejected=False)
    turned = "+" if result.direction[weakest] == "-" else "-"
    assert "the direction of" in study.against(tmp_path, weakest, direction=turned)
    assert "is below what" in study.against(tmp_path, weakest, pvalue=result.pvalue[weakest] / 100)
    for row in (0, 30, 59):
        more = int(result.min_sites_with_effect[row]) + 1
        assert "too high" in study.against(tmp_path, row, min_sites_with_effect=more)
        for column in ("statistic", "z", "effect", "standard_error"):
            value = np.nan_to_num(getattr(result, column)[row]) + 1e-3
            assert f"do not give the {column} of 1 " in study.against(tmp_path, row, **{column: value})


@pytest.mark.parametrize("statistic", TESTS)
def test_a_second_report_must_stay_in_its_cell_and_its_class(statistic):
    z, squares = ordinary()
    z[0, 0], squares[0, 0] = -2.0, 5.0
    study = Study(statistic, z, squares, **ROUNDS)
    for z[0, 0], squares[0, 0], agrees in [
        (-2.1, 7.9, True),
        (-1.64, 5, False),
        (-3.1, 5, False),
        (2, 5, False),
        (-2, 8.0001, False),
        (-2, 3.9999, False),
        (np.nan, 5, False),
    ]:
        study.reports[3] = study.report(0, study.request)
        assert ("contradict each other on 1 " in str(study.verdict())) != agrees


@pytest.mark.parametrize("statistic", TESTS)
def test_the_list_must_be_the_shortlist(monkeypatch, statistic):
    from fedfwer.calibrated.weighted import rough_largest_z
    from fedfwer.centre.two_rounds import rounds, weighted

    def against(target, name, fault, **options):
        with monkeypatch.context() as patch:
            patch.setattr(target, name, fault)
            return str(Study(statistic, *ordinary(), **ROUNDS | options).verdict())

    def at_least_weights(z, low, high):
        return rough_largest_z(z, low, low) - 0.5

    assert "do not shortlist" in against(weighted, "largest_z", rough_largest_z)
    assert "had room for" in against(weighted, "largest_z", at_least_weights)
    cut = against(rounds.Rounds, "_strongest", lambda _, rows, most: rows[15:20], follow_up=5)
    assert "not to the strongest" in cut


@pytest.mark.parametrize("lack", [{"follow_up": 5}, {"n_silent": 2}, {"n_absent": 1}], ids=str)
@pytest.mark.parametrize("statistic", TESTS)
def test_a_false_exact_is_caught(tmp_path, statistic, lack):
    study = Study(statistic, *ordinary(), **ROUNDS | lack)
    assert not study.against(tmp_path)
    assert "claim to be exact" in study.against(tmp_path, overall={"exact": True})
    fewer = {"n_unresolved": study.result.n_unresolved - 1}
    assert "fewer unresolved" in study.against(tmp_path, overall=fewer)


@pytest.mark.parametrize("statistic", TESTS)
def test_a_pvalue_on_the_threshold_is_named_and_is_no_fault(statistic):
    z = stats.norm.isf([[0.001], [0.0001]])
    study = Study(statistic, z, np.ones_like(z), significance=0.002, **ROUNDS)
    assert study.result.exact
    assert study.verdict().holds
    assert "and no other, but for a rounding in 1 hypothesis" in study.verdict().claim


@pytest.mark.parametrize("statistic", TESTS)
def test_a_bound_that_only_just_reaches_the_threshold_is_not_exact(tmp_path, statistic):
    z = np.array([[5.0], [2.5]])
    options = ROUNDS | {"follow_up": 1, "significance": 0.0020001}
    # With one site the weight cancels, so the best end of the second row's cell has a p-value of 0.002.
    study = Study(statistic, z, np.ones_like(z), **options)
    assert not study.against(tmp_path)
    assert "claim to be exact" in study.against(tmp_path, overall={"exact": True})


@pytest.mark.parametrize("leaves", [["--report", "full"], ["--follow-up", "200"]], ids=" ".join)
@pytest.mark.parametrize("statistic", TESTS)
def test_the_command_proves_a_study_of_tables_with_alleles_and_genomic_control(
    tmp_path, monkeypatch, statistic, leaves
):
    def succeeds(*words):
        ran = run(*words)
        assert ran.status == 0, ran.out + ran.err

    monkeypatch.chdir(tmp_path)
    rng, size, sites = np.random.default_rng(2), 2000, ["north", "east", "west"]
    variants = pl.DataFrame({"id": [f"rs{at}" for at in range(size)]})
    variants.with_columns(effect_allele=pl.lit("A"), other_allele=pl.lit("G")).write_csv("family.csv")
    for site in sites:
        sizes, is_swapped = rng.integers(500, 5000, size), rng.random(size) < 0.3
        z = (1.1 * rng.standard_normal(size) + np.pad([7, -7] * 5, (0, size - 10))) * (1 - 2 * is_swapped)
        variants.with_columns(
            effect_allele=np.where(is_swapped, "G", "A"),
            other_allele=np.where(is_swapped, "A", "G"),
            beta=z / np.sqrt(sizes),
            se=1 / np.sqrt(sizes),
            p=2 * stats.norm.sf(np.abs(z)),
            n=sizes,
        ).filter(rng.random(size) < 0.95).write_csv(f"{site}.csv")
    options = ["--statistic", statistic, "--significance", "5e-8", "--genomic-control", *leaves]
    succeeds("init", "--sites", ",".join(sites), "--family", "family.csv", *options, "-o", "protocol.toml")

    def reports(suffix, *request):
        for site in sites:
            succeeds("report", "protocol.toml", f"{site}.csv", "--site", site, *request, "-o", site + suffix)
        return [site + suffix for site in sites]

    files = ["protocol.toml", *reports(".parquet")]
    if "--follow-up" in leaves:
        succeeds("shortlist", *files, "-o", "request.json")
        files += reports(".json", "--request", "request.json")
    succeeds("combine", *files, "-o", "results.csv")
    assert "Every rejection, 10 of 2,000" in run("verify", *files, "--results", "results.csv").out
    pl.read_csv("results.csv").with_columns(-pl.col("effect")).write_csv("turned.csv")
    ran = run("verify", *files, "--results", "turned.csv")
    assert ran.status == 1
    assert "do not give the effect of" in " ".join((ran.out + ran.err).split())


def test_inverse_variance_is_proved_from_the_estimates_and_not_from_their_pvalues():
    study = Study(TESTS[0], *ordinary(), report="full", replicability=True)
    for at, report in enumerate(study.reports):
        pvalues = np.where(report.gaps, np.nan, 0.5)
        content = replace(report.content, pvalues=pvalues, signs=-report.signs)
        study.reports[at] = replace(report, content=content)
    assert study.verdict().holds


@pytest.mark.parametrize("seed", range(5))
def test_the_largest_z_is_enclosed_tightly_and_no_corner_is_outside_the_bounds(seed):
    rng = np.random.default_rng(seed)
    z, low = rng.normal(1, 2, (3, 8)), 2.0 ** rng.integers(-1 - seed**2, 2 + seed**2, (3, 8))
    points, weights = np.array([z, z]), np.array([low, 1.5 * low])
    least, (reached, most) = pooled.least(points, weights)[0], pooled.largest(points, weights, 52)
    assert (most - reached < 1e-12).all()
    for row in range(8):

        def opposite(steps, row=row):
            return -(steps * low[:, row]) @ z[:, row] / np.linalg.norm(steps * low[:, row])

        found = -optimize.minimize(opposite, [1.2] * 3, bounds=[(1, 1.5)] * 3, tol=1e-14).fun
        assert found <= most[row]
        assert found < 0 or most[row] < found + 1e-4
        for steps in product([1, 1.5], repeat=3):
            with ctx.workprec(200):
                corner = [arb(each) for each in steps * low[:, row]]
                total = sum(w * each for w, each in zip(corner, z[:, row].tolist(), strict=True))
                assert least[row] < total / sum(w * w for w in corner).sqrt() < most[row]


@pytest.mark.parametrize("significance", [0.003, 0.04])
@pytest.mark.parametrize(
    "options",
    [
        {"report": "uniform:16"},
        {"report": "full", "statistic": "fisher", "replicability": True},
        {"report": ["full", "uniform:8", "uniform:16"], "statistic": "stouffer", "missing": "available"},
        {"report": "full", "statistic": "likelihood-ratio", "alternative": "normal:2"},
        {"report": "uniform:16", "follow_up": 60},
        {"report": "uniform:64", "signal": "any"},
    ],
    ids=str,
)
def test_a_significance_is_the_threshold_with_every_statistic(tmp_path, options, significance):
    pvalues = np.random.default_rng(0).random((60, 3)) ** 3
    study = Study.__new__(Study)
    study.protocol, study.keywords = (
        fedfwer.make_protocol(list("ABC"), 60, significance=significance, **options),
        {},
    )

    def reports(request=None):
        return [
            fedfwer.make_report(study.protocol, site, own, request=request)
            for site, own in zip("ABC", pvalues.T, strict=True)
        ]

    study.reports = reports()
    study.reports += (
        reports(fedfwer.shortlist(study.protocol, study.reports)) if "follow_up" in options else []
    )
    result = study.result = fedfwer.combine(study.protocol, study.reports)
    assert f"under the threshold at significance = {significance}" in study.verdict().claim
    assert not study.against(tmp_path)
    nearest = int(np.where(result.rejected, 2, result.pvalue).argmin())
    weakest = int(np.where(result.rejected, result.pvalue, 0).argmax())
    assert "does not pass the threshold" in study.against(tmp_path, nearest, rejected=True)
    assert "also reject" in study.against(tmp_path, weakest, rejected=False)
    assert "give significance as" in study.against(tmp_path, overall={"significance": 5e-8})
    verdict, average = fedfwer.verify(study.protocol), float(60 * Fraction(str(significance)))
    assert verdict.holds
    assert f"false findings at most K times the significance, or {average}" in verdict.claim
    assert ("does not bound the FWER" in verdict.claim) == (average > 1)


@pytest.mark.parametrize("statistic", TESTS)
def test_a_protocol_alone_is_proved_and_says_what_it_assumes(statistic):
    options = {"significance": 5e-8, "sample_sizes": [100, 900], **ROUNDS}
    protocol = fedfwer.make_protocol(["A", "B"], 10**6, statistic=statistic, **options)
    verdict, stored = verify_protocol(protocol), protocol.settings
    assert verdict.holds
    assert "the pooled z, whatever its weights, reaches 5.45131" in verdict.claim
    assert ("only approximately" in verdict.claim) == (statistic == "inverse-variance")
    for change, reason in [
        ({"real_cutoff": stored.real_cutoff * 0.999999}, "above the significance"),
        ({"alpha": 0.049999999}, "K times the significance"),
        ({"correction": "holm"}, "another rule"),
        ({"missing": "conservative"}, "one sum of signed z"),
    ]:
        assert reason in " ".join(
            verify_protocol(replace(protocol, settings=changed(stored, **change))).reasons
        )
