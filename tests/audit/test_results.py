"""The audit of results: honest ones are proved, and each kind of false claim is named. All data are synthetic."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from flint import ctx
from msgspec.structs import replace as changed
from running import run
from scipy.special import ndtr
from statsmodels.stats.multitest import multipletests

import fedfwer
from fedfwer.audit.corrections import CORRECTIONS
from fedfwer.audit.decoding import decode
from fedfwer.audit.results import tails
from fedfwer.audit.results.scores import Received, Sent

SITES = ["A", "B", "C"]
CELLS = "edges:0.001,0.02,0.2,0.5,0.8,0.98,0.999"
POLICY = {"rule": "model-aware", "alternative": "normal:2", "report": "edges:0.01,0.1", "seed": 2**50}
STUDIES = {
    **{name: {"correction": name} for name in ("holm", "bonferroni", "hochberg", "hommel", "bh", "by")},
    "available": {"missing": "available", "statistic": "stouffer", "sample_sizes": [900, 400, 50]},
    "fisher": {"report": "full", "missing": "available", "replicability": True},
    "stouffer": {"report": "full", "statistic": "stouffer", "weights": [1, 2, 0.5]},
    "ratio": {"report": "full", "statistic": "likelihood-ratio", "alternative": "normal:2"},
    "sorted": {"report": "full", "statistic": "likelihood-ratio", "alternative": "beta:3"},
    "mixed": {"report": ["full", CELLS, "threshold:0.01"], "missing": "available"},
    "e-values": {"report": ["full", CELLS, CELLS], "correction": "e-bh"},
    "unanimity": {"report": "unanimity", "correction": "e-bonferroni"},
    "less": {"direction": "less"},
    "either": {"direction": "either", "replicability": True},
    "metal": {"direction": "either", "report": "full", "sample_sizes": [900, 400, 300]},
    "signed fisher": {"direction": "either", "report": "full", "statistic": "fisher"},
    "discrete": {"direction": "either", "discrete": True, "replicability": True},
    "discrete in full": {"direction": "less", "discrete": True, "report": "full"},
    "any": {"signal": "any", "direction": "either"},
    "two rounds": {"follow_up": 40, "replicability": True},
    "signed rounds": {"follow_up": 40, "direction": "either", "correction": "bh"},
    "discrete rounds": {"follow_up": 40, "direction": "either", "discrete": True},
    "cut rounds": {"follow_up": 4, "direction": "either", "missing": "conservative"},
}


class Study:
    """A third of the hypotheses have effects, of either sign, and one result in ten is a gap."""

    def __init__(self, folder, size=60, seed=0, sites=SITES, **options):
        rng, self.folder = np.random.default_rng(seed), folder
        shifts = np.where(np.arange(size) % 3 == 0, rng.uniform(1, 4, size), 0) * rng.choice([-1, 1], size)
        self.z = dict(zip(sites, rng.standard_normal((len(sites), size)) + shifts, strict=True))
        self.gaps = {site: rng.random(size) < 0.1 * ("rule" not in options) for site in sites}
        self.is_signed, names = "direction" in options, [f"h{number}" for number in range(size)]
        self.protocol = fedfwer.make_protocol(
            sites, options.pop("names", names), **{"report": CELLS} | options
        )
        self.first = [self.report(site) for site in sites]
        self.reports = self.first.copy()
        if "follow_up" in options:
            self.request = fedfwer.shortlist(self.protocol, self.first)
            self.reports += [self.report(site, request=self.request) for site in sites]
        self.result = fedfwer.combine(self.protocol, self.reports)

    def report(self, site, **keywords):
        pvalues = np.where(self.gaps[site], np.nan, 2 * ndtr(-abs(self.z[site])))
        effects = self.z[site] if self.is_signed else None
        return fedfwer.make_report(self.protocol, site, pvalues, effects=effects, **keywords)

    def verdict(self, frame=None, reports=None, **columns):
        """Of the results as a table, with these columns changed."""
        path = self.folder / "results.parquet"
        (self.result.to_frame() if frame is None else frame).with_columns(**columns).write_parquet(path)
        return fedfwer.verify(self.protocol, reports or self.reports, path)

    def command(self, results, *more):
        files = [self.folder / f"{number}.json" for number in range(len(self.reports))]
        for item, path in zip([self.protocol, *self.reports], [self.folder / "p.toml", *files], strict=True):
            fedfwer.save(item, path)
        ran = run("verify", self.folder / "p.toml", *files, "--results", results, *more)
        return ran.status, " ".join((ran.out + ran.err).split())


def at(values, row, value):
    changed = values.copy()
    changed[row] = value
    return changed


@pytest.mark.parametrize("name", STUDIES)
def test_honest_results_are_proved_and_the_nearest_miss_is_caught(tmp_path, name):
    study = Study(tmp_path, **STUDIES[name])
    result = study.result
    verdict = fedfwer.verify(study.protocol, study.reports, result)
    assert verdict.holds, str(verdict)
    assert result.n_rejected
    assert "also reject" not in verdict.claim
    row = int(np.where(result.rejected, 2, result.pvalue).argmin())
    planted = study.verdict(rejected=at(result.rejected, row, True))
    assert len(planted.reasons) == 1
    assert planted.reasons[0].startswith(f"the rejection of 'h{row}' does not follow")


@pytest.mark.parametrize("name", STUDIES)
def test_the_intervals_hold_the_centres_p_values_at_every_effort(tmp_path, name):
    study = Study(tmp_path, seed=1, **STUDIES[name])
    result, decoded = study.result, decode(study.protocol.settings, study.protocol.family)
    answers = {each.site: Sent.decode(decoded, each) for each in study.reports[len(SITES) :]}
    first = [Sent.decode(decoded, each) for each in study.first]
    received = Received(decoded, first, answers, end="worst")
    if answers:
        received = replace(received, shortlisted=np.flatnonzero(result.followed_up))
    for effort in (tails.ROUGH, tails.FINE, tails.FULL):
        with ctx.workprec(128), np.errstate(all="ignore"):
            low, high = tails.enclose(received, np.arange(60), effort)
        assert (low <= result.pvalue).all()
        assert (result.pvalue <= high * (1 + 1e-7)).all()
    assert (high <= low * (1 + 1e-11)).all()


@pytest.mark.parametrize(("size", "form"), [(3, "profile"), (20, "count"), (20, "hommel")])
def test_a_policys_draws_are_taken_again(tmp_path, size, form):
    study = Study(tmp_path, size, sites=["A", "B"], **POLICY | {"report": "edges:0.01,0.03,0.1,0.3"})
    settings = study.protocol.settings
    if form == "hommel":
        policy = changed(
            settings.policy, screen=None, steps=(), pvalues=(0.00011,), cuts=settings.policy.cuts[:1]
        )
        settings = changed(settings, policy=policy)
    assert settings.policy.form == form
    outcomes = set()
    for seed in range(6):
        study.protocol = replace(study.protocol, settings=changed(settings, seed=2**50 + seed))
        study.z = {site: np.random.default_rng([seed, ord(site)]).normal(1.8, 1, size) for site in study.z}
        study.reports = [study.report(site) for site in study.z]
        study.result = result = fedfwer.combine(study.protocol, study.reports)
        verdict = study.verdict()
        assert verdict.holds
        assert "also reject" not in verdict.claim
        outcomes |= set(result.rejected.tolist())
        if not result.rejected.all():
            row = int(np.where(result.rejected, -1, result.rejection_probability).argmax())
            assert study.verdict(rejected=at(result.rejected, row, True)).reasons == (
                f"the policy does not reject 1 hypothesis ('h{row}')",
            )
    assert outcomes == {True, False}


def test_another_draw_of_a_tie_is_caught(tmp_path):
    study, options = Study(tmp_path, 2), POLICY | {"report": "threshold:0.3"}
    for seed in range(2**50, 2**50 + 30):
        study.protocol = fedfwer.make_protocol(["A", "B"], 2, **options | {"seed": seed})
        study.reports = [fedfwer.make_report(study.protocol, site, [0.01, 0.02]) for site in "AB"]
        study.result = fedfwer.combine(study.protocol, study.reports)
        if study.result.n_rejected < 2:
            break
    assert 0 < study.result.rejection_probability[0] < 1
    assert study.verdict().holds
    assert not study.verdict(rejected=~study.result.rejected).holds


@pytest.mark.parametrize(("edge", "holds"), [(0.1, True), (0.10000000000000002, False)])
def test_a_tail_that_equals_the_level_is_settled_to_the_last_digit(tmp_path, edge, holds):
    protocol = fedfwer.make_protocol(["A", "B"], 5, report=["threshold:0.1", f"threshold:{edge}"])
    reports = [fedfwer.make_report(protocol, site, [0.01, 0.5, 0.6, 0.7, 0.8]) for site in "AB"]
    (tmp_path / "r.csv").write_text("hypothesis,rejected\n1,true\n2,false\n3,false\n4,false\n5,false\n")
    verdict = fedfwer.verify(protocol, reports, tmp_path / "r.csv")
    assert verdict.holds == holds
    assert ("the file has no statistic" in verdict.claim) == holds


@pytest.mark.parametrize("correction", ["holm", "hochberg", "hommel", "bh", "by"])
def test_the_corrections_agree_with_statsmodels(monkeypatch, correction):
    monkeypatch.setattr("gc.collect", int)  # statsmodels collects garbage at each call, which is slow.
    rng, method = np.random.default_rng(0), {"hochberg": "simes-hochberg", "bh": "fdr_bh", "by": "fdr_by"}
    for size in [*rng.integers(1, 9, 100).tolist(), 150]:
        pvalues = rng.choice(rng.random(size) ** 2 * rng.choice([0.03, 0.1, 0.3]), size)
        expected = multipletests(pvalues, 0.05, method.get(correction, correction), is_sorted=size == 1)[0]
        assert CORRECTIONS[correction].rejected(pvalues, 0.05, size).tolist() == expected.tolist()


def test_effects_far_beyond_a_float_are_weighed_against_each_other(tmp_path):
    (tmp_path / "A.csv").write_text("id,p,beta\nx,1e-9000,1\ny,1e-9000,1\n")
    (tmp_path / "B.csv").write_text("id,p,beta\nx,1e-8000,-1\ny,1e-8990,-1\n")
    protocol = fedfwer.make_protocol(["A", "B"], ["x", "y"], report="full", direction="either")
    reports = [fedfwer.make_report(protocol, s, fedfwer.read_table(tmp_path / f"{s}.csv")) for s in "AB"]
    result = fedfwer.combine(protocol, reports)
    verdict = fedfwer.verify(protocol, reports, result)
    assert result.rejected.tolist() == [True, False]
    assert verdict.holds
    assert "also reject" not in verdict.claim


@pytest.mark.parametrize("correction", ["holm", "hommel"])
def test_with_many_patterns_of_gaps_the_verdict_says_what_it_left_out(tmp_path, monkeypatch, correction):
    monkeypatch.setattr(tails, "_FEW_PATTERNS", 2)
    study = Study(tmp_path, correction=correction, **STUDIES["available"])
    assert "whether more could be rejected" in study.verdict().claim
    row = int(study.result.rejected.argmin())
    assert not study.verdict(rejected=at(study.result.rejected, row, True), adjusted_pvalue=0.0).holds


@pytest.mark.parametrize("name", ["holm", "metal", "any"])
def test_a_changed_report_is_caught_even_where_no_decision_changes(tmp_path, name):
    study = Study(tmp_path, **STUDIES[name])
    study.z["B"][1] = 2.5
    reason = study.verdict(reports=[study.report(site) for site in SITES]).reasons[0]
    assert reason.startswith("the reports do not give the statistic of 1 hypothesis ('h1')")


def test_false_columns_are_named(tmp_path):
    study = Study(tmp_path, **STUDIES["either"])
    result, row = study.result, int(study.result.min_sites_with_effect.argmax())
    changes = {
        "min_sites_with_effect is too high": {
            "min_sites_with_effect": at(result.min_sites_with_effect, row, 4)
        },
        "the pvalue of": {"pvalue": at(result.pvalue, row, result.pvalue[row] / 100)},
        "the statistic of": {"statistic": at(result.statistic, row, 0.123)},
        "the n_reporting of": {"n_reporting": at(result.n_reporting, row, 9)},
    }
    for words, columns in changes.items():
        (reason,) = study.verdict(**columns).reasons
        assert words in reason
        assert f"('h{row}')" in reason


def test_a_rejection_in_the_wrong_direction_is_caught_with_its_own_statistic(tmp_path):
    study = Study(tmp_path, **STUDIES["metal"])
    result, row = study.result, int(study.result.pvalue.argmin())
    turned = at(result.direction, row, "+-"[result.direction[row] == "+"])
    verdict = study.verdict(direction=turned, statistic=at(result.statistic, row, -result.statistic[row]))
    assert f"the direction of 1 hypothesis ('h{row}')" in verdict.reasons[0]
    frame = result.to_frame().drop("statistic")
    assert study.verdict(frame).holds
    verdict = study.verdict(frame, direction=turned)
    assert f"the direction of 1 hypothesis ('h{row}')" in verdict.reasons[0]


def test_a_withheld_rejection_is_named(tmp_path):
    study = Study(tmp_path)
    row = int(study.result.pvalue.argmin())
    verdict = study.verdict(rejected=at(study.result.rejected, row, False))
    assert verdict.reasons == (f"the reports also reject 1 hypothesis ('h{row}'), which the results keep",)


def test_a_part_of_the_discoveries_must_meet_the_thresholds_alone(tmp_path):
    study = Study(tmp_path, correction="bh")
    weakest = int(np.where(study.result.rejected, study.result.pvalue, 0).argmax())
    assert study.result.pvalue[weakest] > 0.05 / 60
    assert not study.verdict(rejected=np.arange(60) == weakest).holds


def test_rows_may_be_sorted_but_not_dropped_or_repeated(tmp_path):
    study = Study(tmp_path)
    frame = study.result.to_frame()
    assert study.verdict(frame.sort("pvalue")).holds
    assert "no row for 1 hypothesis ('h59')" in study.verdict(frame.head(59)).reasons[0]
    assert "more than one row for 1 hypothesis ('h0')" in study.verdict(frame.vstack(frame[:1])).reasons[0]


def test_the_claim_to_be_exact_is_proved_or_refuted(tmp_path):
    assert "The result is exact" in Study(tmp_path, **STUDIES["two rounds"]).verdict().claim
    study = Study(tmp_path, **STUDIES["cut rounds"])
    assert f"might reject {study.result.n_unresolved} more" in study.verdict().claim
    for change, words in [({"exact": True}, "claim to be exact"), ({"n_unresolved": 1}, "claim fewer")]:
        (tmp_path / "r.json").write_text(json.dumps(study.result.to_dict() | change))
        status, said = study.command(tmp_path / "r.json")
        assert status == 1
        assert words in said


@pytest.mark.parametrize(
    ("name", "words"),
    [("two rounds", "first reports do not shortlist"), ("cut rounds", "not to the strongest")],
)
def test_a_list_that_the_first_reports_do_not_give_is_caught(tmp_path, name, words):
    study = Study(tmp_path, **STUDIES[name])
    weak = int(np.where(study.result.followed_up, -1, abs(study.result.statistic) < 0.5).argmax())
    listed = at(at(study.result.followed_up, weak, True), study.request.positions[0], False)
    assert "answered another list" in study.verdict(followed_up=listed).reasons[0]
    request = replace(
        study.request, positions=np.flatnonzero(listed), names=tuple(study.result.hypothesis[listed])
    )
    reports = study.first + [study.report(site, request=request) for site in SITES]
    reasons = " ".join(study.verdict(reports=reports, followed_up=listed).reasons)
    assert words in reasons
    assert f"'h{study.request.positions[0]}'" in reasons


def test_a_second_report_outside_the_first_ones_cells_is_caught(tmp_path):
    study = Study(tmp_path, **STUDIES["signed rounds"])
    row = next(each for each in study.request.positions if not study.gaps["C"][each])
    study.z["C"][row] *= -1
    reports = [*study.reports[:-1], study.report("C", request=study.request)]
    assert study.verdict(reports=reports).reasons == (
        f"the two reports of site C contradict each other on 1 hypothesis ('h{row}')",
    )


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".json", ".parquet"])
def test_the_command_reads_every_format_and_knows_another_study(tmp_path, suffix):
    names = ["=1+1", "'x", "NA", "-3", 'a,"b"', "007", "é;", "+", *map(str, range(100, 122))]
    study, path = Study(tmp_path, 30, names=names, direction="either"), tmp_path / f"results{suffix}"
    fedfwer.save(study.result, path)
    status, said = study.command(path)
    assert status == 0
    assert said.startswith(f"Verified. Every rejection, {study.result.n_rejected} of 30")
    for other in (Study(tmp_path, 30, names=names, seed=1), Study(tmp_path, 30)):
        fedfwer.save(other.result, path)
        status, said = study.command(path)
        assert status == 1
        assert "another study" in said


def test_a_table_that_a_spreadsheet_saved_is_read(tmp_path):
    study, path = (
        Study(tmp_path, names=[f"g\xe8ne {number}" for number in range(60)]),
        tmp_path / "results.csv",
    )
    frame = study.result.to_frame().with_columns(pl.col("rejected").cast(str).str.to_uppercase())
    text = frame.write_csv(separator=";", decimal_comma=True, float_precision=9, float_scientific=True)
    path.write_bytes(
        (text + ";;;;;;\n  \n").replace("\xe8", "e\u0300").replace("\n", "\r\n").encode("utf-16")
    )
    assert study.command(path)[0] == 0


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "not a whole results file"),
        ('{"hypotheses": [{"hypothesis": "h0", "rejec', "not a whole results file"),
        ("<!doctype html>", "is a page"),
        ("id,p\nh0,0.5\n", "no column named hypothesis"),
        ("hypothesis,rejected\nh0,maybe\n", "row 1: rejected is 'maybe'"),
        ("hypothesis,rejected,pvalue\nh0,true,small\n", "row 1: pvalue is 'small'"),
        ("hypothesis,rejected,rejected\nh0,false,true\n", "two columns named rejected"),
    ],
)
def test_a_file_that_is_no_results_file_is_bad_input(tmp_path, text, words):
    (tmp_path / "r.csv").write_text(text)
    status, said = Study(tmp_path, 3).command(tmp_path / "r.csv")
    assert status == 2
    assert words in said


def test_the_reports_must_be_those_that_combine_had(tmp_path):
    study, path = Study(tmp_path), tmp_path / "r.csv"
    study.reports.pop()
    fedfwer.save(fedfwer.combine(study.protocol, study.reports, allow_absent_sites=True), path)
    assert study.command(path)[0] == 2
    status, said = study.command(path, "--allow-absent-sites")
    assert status == 0
    assert "why there is nothing from C" in said
    for arguments in ([tmp_path / "0.json"], ["--results", path]):
        assert "give both or neither" in run("verify", tmp_path / "p.toml", *arguments).err
    assert "protocol comes first" in run("verify", tmp_path / "0.json", "--results", path).err
    assert fedfwer.verify(study.protocol).holds
