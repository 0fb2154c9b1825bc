"""A consortium of six cohorts, run through real PLINK 2. Each mishap is named, and mended by following the message."""

import re
import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from cohorts import needs_plink2, run_glm, simulate, simulate_truth
from running import run

pytestmark = needs_plink2
SIZES = {"Aster": 1500, "Birch": 1200, "Cedar": 1000, "Dahlia": 900, "Elm": 700, "Fern": 600}
DESIGN = ["--statistic", "inverse-variance", "--follow-up", 200]
DOUBTS = ("signs of", "another unit", "genome build", "same table", "overlap")


@pytest.fixture(scope="module")
def truth():
    return simulate_truth(3000, n_effects=14, explained=0.008, polygenic=0.3, seed=3)


@pytest.fixture(scope="module")
def cohorts(truth):
    return {name: simulate(truth, name, size) for name, size in SIZES.items()}


@pytest.fixture(scope="module")
def clean_tables(cohorts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plink")
    return {name: run_glm(cohort, folder).linear for name, cohort in cohorts.items()}


class Study:
    """The steps of a study in one folder. Each returns what it printed as warnings, on one line."""

    def __init__(self, folder, tables):
        self.folder, self.protocol, self._clean = folder, folder / "protocol.toml", tables
        self.tables = {
            name: shutil.copy(path, folder / f"{name}.glm.linear") for name, path in tables.items()
        }

    def step(self, *arguments):
        self.ran = run(*arguments)
        assert self.ran.status == 0, self.ran.err
        return " ".join(self.ran.err.split())

    def files(self, kind, sites=SIZES):
        return [self.folder / f"{site}.{kind}.json" for site in sites]

    def edit(self, site, **columns):
        table = pl.read_csv(self.tables[site], separator="\t", null_values="NA", infer_schema_length=None)
        table.with_columns(**columns).write_csv(self.tables[site], separator="\t", null_value="NA")

    def rerun(self, cohort):
        shutil.copy(run_glm(cohort, self.folder).linear, self.tables[cohort.name])

    def mend(self, site):
        shutil.copy(self._clean[site], self.tables[site])

    def enrol(self, sites=SIZES):
        for site, path in zip(sites, self.files("enrolment", sites), strict=True):
            self.step("enrol", self.tables[site], "--site", site, "-o", path)

    def init(self, *options):
        return self.step("init", *self.files("enrolment"), *DESIGN, *options, "-o", self.protocol)

    def report(self, sites=SIZES, kind="first", options=()):
        return " ".join(
            self.step("report", self.protocol, self.tables[site], "--site", site, "-o", path, *options)
            for site, path in zip(sites, self.files(kind, sites), strict=True)
        )

    def shortlist(self, sites=SIZES, *options):
        request = self.folder / "request.json"
        return self.step("shortlist", self.protocol, *self.files("first", sites), "-o", request, *options)

    def answer(self, sites=SIZES):
        return self.report(sites, "second", ["--request", self.folder / "request.json"])

    def combine(self):
        results = self.folder / "results.csv"
        self.step("combine", self.protocol, *self.files("first"), *self.files("second"), "-o", results)
        return pl.read_csv(results, infer_schema_length=None)

    def start(self):
        self.enrol()
        return self.init() + self.report()

    def finish(self):
        """Run the second round, which must raise no doubt, and return the findings."""
        said = self.shortlist() + self.answer()
        found = (
            self.combine()
            .filter("rejected")
            .select("chromosome", "position", "effect_allele", "direction", "z")
        )
        assert "Exact" in self.ran.out
        assert not [each for each in DOUBTS if each in said + self.ran.err]
        return found.rows()


@pytest.fixture
def study(clean_tables, tmp_path):
    return Study(tmp_path, clean_tables)


@pytest.fixture(scope="module")
def findings(clean_tables, tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("clean"), clean_tables)
    said = study.start()
    assert not [each for each in DOUBTS if each in said]
    return study.finish()


def test_a_clean_polygenic_study_finds_what_analyze_finds(findings, clean_tables):
    result = run(
        "analyze", *clean_tables.values(), "--statistic", "inverse-variance", "--report", "full", "--json"
    ).json
    rejected = [each for each in result["hypotheses"] if each["rejected"]]
    assert len(findings) >= 10
    assert sorted(abs(each["z"]) for each in rejected) == pytest.approx(
        sorted(abs(row[-1]) for row in findings)
    )
    assert all(site["signs"] > 4 and site["agreement"] > 0.02 for site in result["sites"])


def test_cohorts_may_name_their_variants_differently(study, findings):
    study.edit("Aster", ID=pl.format("chr{}:{}", "#CHROM", "POS"))
    study.edit("Elm", ID=pl.format("{}_{}_{}_{}", "#CHROM", "POS", "REF", "ALT"))
    study.start()
    assert study.finish() == findings


def test_a_flipped_cohort_is_named_before_the_request_and_can_be_mended_after_it(study, findings):
    study.edit("Birch", A1=pl.when(pl.col("A1") == pl.col("REF")).then("ALT").otherwise("REF"))
    study.start()
    page = study.folder / "checks.html"
    assert "The signs of site Birch (z = -" in study.shortlist(SIZES, "--html", page)
    assert "1 of 6 sites to check" in page.read_text()
    study.answer()
    assert study.combine()["rejected"].sum() < len(findings)
    assert "Check before you rely on this: Birch (signs)" in study.ran.out
    reports = *study.files("first"), *study.files("second")
    study.step("verify", study.protocol, *reports, "--results", study.folder / "results.csv")
    assert "The signs of site Birch" in " ".join(study.ran.out.split())
    study.mend("Birch")
    study.report(["Birch"])
    assert study.finish() == findings


def test_another_unit_is_named_at_init(study, cohorts, findings):
    study.rerun(replace(cohorts["Cedar"], quantitative=cohorts["Cedar"].quantitative / 18))
    study.enrol()
    assert "Site Cedar: its standard errors are 0.05" in study.init()
    study.mend("Cedar")
    study.enrol(["Cedar"])
    assert "another unit" not in study.init() + study.report()
    assert study.finish() == findings


def test_a_unit_that_changed_after_enrolment_is_named_at_shortlist(study, cohorts, findings):
    study.start()
    study.rerun(replace(cohorts["Cedar"], quantitative=cohorts["Cedar"].quantitative * 10))
    study.report(["Cedar"])
    said = re.search(r"Site Cedar: its standard errors are ([\d.]+) times", study.shortlist())
    assert float(said[1]) == pytest.approx(10, rel=0.15)
    study.mend("Cedar")
    study.report(["Cedar"])
    assert study.finish() == findings


def on_another_build(cohort):
    shift = np.where(np.arange(len(cohort.variants)) % 20, 12_345, 0)
    return replace(cohort, variants=cohort.variants.with_columns(pl.col("position") + shift))


@pytest.mark.parametrize("names", [pl.col("ID"), pl.format("{}:{}", "#CHROM", "POS")], ids=["rs", "places"])
def test_another_build_is_named_at_init(study, cohorts, findings, names):
    study.rerun(on_another_build(cohorts["Dahlia"]))
    study.edit("Dahlia", ID=names)
    study.enrol()
    said = study.init()
    assert "(site Dahlia) shares only" in said
    assert said.count("another genome build") == 1
    study.mend("Dahlia")
    study.start()
    assert study.finish() == findings


def test_a_build_that_changed_after_enrolment_is_named_at_the_site(study, cohorts):
    study.start()
    study.rerun(on_another_build(cohorts["Dahlia"]))
    ran = run(
        "report", study.protocol, study.tables["Dahlia"], "--site", "Dahlia", "-o", study.folder / "x.json"
    )
    assert "genome build" in " ".join(ran.err.split())
    assert "Dahlia" in ran.err


def test_one_table_under_two_names_is_named(study, findings):
    study.start()
    shutil.copy(study.tables["Elm"], study.tables["Fern"])
    study.report(["Fern"])
    assert "the same table: Elm and Fern" in study.shortlist()
    study.mend("Fern")
    study.report(["Fern"])
    assert study.finish() == findings


def test_a_late_cohort_costs_one_more_request(study, findings):
    study.start()
    early = list(SIZES)[:-1]
    study.shortlist(early, "--allow-absent-sites")
    study.answer(early)
    assert study.finish() == findings
    assert len(list(study.folder.glob("answered-Aster-*"))) == 2


def test_what_is_on_every_list_gets_an_estimate(study, truth):
    quiet = f"rs{np.argmin(np.abs(truth.effects)) + 1}"
    (always := study.folder / "always.txt").write_text(f"{quiet}\n")
    study.enrol()
    study.init("--always", always)
    study.report()
    study.finish()
    row = study.combine().row(by_predicate=pl.col("hypothesis") == quiet, named=True)
    assert row["followed_up"]
    assert not row["rejected"]
    assert row["effect_low"] < row["effect"] < row["effect_high"]
    assert quiet in study.ran.out.partition("... and")[0]
