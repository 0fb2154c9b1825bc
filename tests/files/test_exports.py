"""The sites' own results as a long table, and the GWAS Catalog's format."""

import gzip
import math
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from running import run
from scipy.stats import norm
from weighted_studies import EFFECTS, FULL, LONG_NAME, SITES, VARIANTS, analyzed, flags, write_tables

import fedfwer

TWO_ROUNDS = {"statistic": "inverse-variance", "follow_up": 5, "significance": 5e-8}
MANDATORY = "chromosome base_pair_location effect_allele other_allele beta standard_error"
MANDATORY += " effect_allele_frequency p_value"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def tables(tmp_path):
    return write_tables(tmp_path)


def read_ssf(path="out.tsv", **options):
    return pl.read_csv(path, separator="\t", null_values="#NA", **options)


def test_each_sites_estimates_are_aligned_and_a_gap_has_no_row(tables):
    found = analyzed(tables, **FULL).site_results()
    assert found["effect"].to_list() == pytest.approx(EFFECTS[~np.isnan(EFFECTS)])
    assert found.filter(hypothesis="rs3")["site"].to_list() == ["A", "B"]
    assert found.filter(hypothesis="rs2", site="B").row(0, named=True) == pytest.approx(
        {
            "hypothesis": "rs2",
            "site": "B",
            "effect_allele": "C",
            "other_allele": "T",
            "effect": 1.2,
            "standard_error": 0.2,
            "z": 6,
            "pvalue": 2 * norm.sf(6),
            "neg_log10_pvalue": -math.log10(2 * norm.sf(6)),
            "n": 1000,
            "frequency": 0.3,
        }
    )


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.parquet"])
def test_the_file_of_site_results_is_the_frame(tables, name):
    assert run("analyze", *tables, *flags(FULL), "--site-results", name).status == 0
    separator = "\t" if name.endswith(".tsv") else ","
    found = pl.read_parquet(name) if name.endswith(".parquet") else pl.read_csv(name, separator=separator)
    assert_frame_equal(found, analyzed(tables, **FULL).site_results())


@pytest.mark.parametrize("statistic", ["inverse-variance", "sample-size", "stouffer"])
def test_two_rounds_give_the_site_results_of_the_list(tables, statistic):
    result = analyzed(tables, **TWO_ROUNDS | {"statistic": statistic, "direction": "either"})
    found = result.site_results()
    assert found["hypothesis"].unique(maintain_order=True).to_list() == ["rs1", "rs2", "rs3"]
    assert found["z"].to_list() == pytest.approx([6, 3, 3, 6, 6, 9, -7, -3.5])


def test_an_empty_list_gives_a_header_alone(tmp_path):
    tables = write_tables(tmp_path, EFFECTS / 100)
    assert run("analyze", *tables, *flags(TWO_ROUNDS), "--site-results", "out.csv").status == 0
    (header,) = (tmp_path / "out.csv").read_text().splitlines()
    assert header.startswith("hypothesis,site,")


def test_site_results_come_in_order_over_several_blocks():
    effects = np.random.default_rng(0).normal(size=(40_000, 2))
    result = fedfwer.analyze(None, effects=effects, standard_errors=np.ones_like(effects), **FULL)
    assert np.array_equal(result.site_results()["effect"], effects.ravel())


def test_gwas_ssf_has_the_pooled_effects_in_the_order_of_the_genome(tables):
    ran = run("analyze", *tables, *flags(FULL), "--gwas-ssf", "out.tsv")
    assert "fewer than 100,000 variants; it lacks some of the chromosomes 1 to 22" in ran.err
    found = read_ssf()
    assert found.columns == [*MANDATORY.split(), "rsid", "n"]
    assert found["chromosome"].to_list() == [2, 2, 10, 10, 23]
    assert found["rsid"].to_list() == ["rs5", "rs3", "rs1", "rs2", None]
    # The weights are 100, 25 and 25, and the sizes are in the same proportion.
    error, row = 150**-0.5, found.row(3)
    assert row[:7] + row[8:] == pytest.approx((10, 1_400_000, "C", "T", 0.9, error, 0.25, "rs2", 6000))
    assert row[7] == pytest.approx(2 * norm.sf(0.9 / error), rel=1e-9, abs=0)


def test_a_second_round_that_lists_every_variant_gives_the_file(tmp_path):
    tables = write_tables(tmp_path, EFFECTS[:3], VARIANTS[:3])
    assert run("analyze", *tables, *flags(TWO_ROUNDS), "--gwas-ssf", "out.tsv").status == 0
    assert read_ssf()["beta"].to_list() == pytest.approx([-0.7, 0.6, 0.9])


def test_combine_and_python_write_the_same_files(tables, tmp_path):
    VARIANTS.write_csv("family.csv")
    commands = [["init", "--sites", ",".join(SITES), "--family", "family.csv", *flags(FULL), "-o", "p.toml"]]
    commands += [
        ["report", "p.toml", path, "--site", path.stem, "-o", f"{path.stem}.json"] for path in tables
    ]
    exports = ["--gwas-ssf", "out.tsv.gz", "--site-results", "out.parquet"]
    commands += [["combine", "p.toml", *(f"{site}.json" for site in SITES), *exports]]
    assert [run(*each).status for each in commands] == [0] * 5
    result = analyzed(tables, **FULL)
    fedfwer.save_gwas_ssf(result, "out.tsv")
    assert gzip.decompress((tmp_path / "out.tsv.gz").read_bytes()) == (tmp_path / "out.tsv").read_bytes()
    assert_frame_equal(pl.read_parquet("out.parquet"), result.site_results())


@pytest.mark.parametrize(("measure", "column"), [("OR", "odds_ratio"), ("HR", "hazard_ratio")])
def test_a_ratio_has_its_own_column_and_interval(tables, measure, column):
    fedfwer.save_gwas_ssf(analyzed(tables, **FULL, measure=measure), "out.tsv")
    found, reach = read_ssf().filter(rsid="rs2"), norm.isf(0.025) * 150**-0.5
    assert found.columns[4] == column
    assert found.select(column, "ci_lower", "ci_upper").row(0) == pytest.approx(
        np.exp([0.9, 0.9 - reach, 0.9 + reach])
    )


@pytest.mark.parametrize(
    ("options", "without", "phrase"),
    [
        ({"measure": "RR"}, [], "beta is its natural logarithm"),
        ({"statistic": "sample-size"}, [], "p_value is that of this study's test"),
        ({"direction": "greater"}, [], "p_value is that of this study's test"),
        ({}, ["EAF"], "no site sent a frequency for 5 variants"),
    ],
)
def test_what_a_reader_could_mistake_is_warned_of(tmp_path, options, without, phrase):
    result = analyzed(write_tables(tmp_path, without=without), **FULL | options)
    assert phrase in " ".join(fedfwer.save_gwas_ssf(result, "out.tsv"))


def test_a_pvalue_below_the_floats_keeps_its_exponent(tmp_path):
    result = analyzed(write_tables(tmp_path, EFFECTS * 4), **FULL)
    fedfwer.save_gwas_ssf(result, "out.tsv")
    text = read_ssf(infer_schema=False).filter(rsid="rs2")["p_value"].item()
    assert float(Decimal(text).ln()) == pytest.approx(math.log(2) + norm.logsf(3.6 * 150**0.5))


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (["chr1", "02", "chrX", "Y", "MT"], [1, 2, 23, 24, 25]),
        (["1", "2", "23", "24", "25"], [1, 2, 23, 24, 25]),
        (["1", "2", "24", "25", "26"], [1, 2, 23, 24, 25]),
    ],
)
def test_chromosomes_get_the_catalogs_numbers(tmp_path, names, numbers):
    tables = write_tables(tmp_path, variants=VARIANTS.with_columns(CHR=pl.Series(names)))
    fedfwer.save_gwas_ssf(analyzed(tables, **FULL), "out.tsv")
    assert read_ssf()["chromosome"].to_list() == numbers


def test_variants_that_the_format_cannot_hold_are_named(tmp_path):
    effects = EFFECTS.copy()
    effects[4] = np.nan
    variants = VARIANTS.with_columns(CHR=pl.Series(["GL000192.1", "10", "2", "X", "2"]))
    result = analyzed(write_tables(tmp_path, effects, variants), **FULL)
    unreported, unplaced, _ = fedfwer.save_gwas_ssf(result, "out.tsv")
    assert "1 variant that no site reported, 0 of them rejected: 'rs5'" in unreported
    assert "1 of them rejected: 'rs1'" in unplaced
    assert read_ssf()["rsid"].to_list() == ["rs3", "rs2", None]


@pytest.mark.parametrize(
    ("options", "without", "phrase"),
    [
        ({"report": "full"}, [], "kept only after a second round or in a weighted test"),
        (TWO_ROUNDS | {"follow_up": 3}, [], "the second round gives at most 3 of 5"),
        (TWO_ROUNDS, [], "left 2 variants without every site's result"),
        (FULL, ["CHR", "BP"], "the family has no chromosome or position"),
        (FULL | {"statistic": "sample-size"}, ["SE"], "no site sent one with its standard error"),
    ],
)
def test_a_study_without_every_effect_is_refused_and_writes_nothing(tmp_path, options, without, phrase):
    tables, old = write_tables(tmp_path, without=without), tmp_path / "out.tsv"
    old.write_text("old")
    outputs = ["--gwas-ssf", old, "--site-results", "sites.csv", "-o", "all.csv", "--html", "page.html"]
    ran = run("analyze", *tables, *flags(options), *outputs)
    assert ran.status == 2
    assert phrase in ran.err
    assert set(tmp_path.iterdir()) == {*tables, old}
    assert old.read_text() == "old"


@pytest.mark.parametrize(
    ("outputs", "phrase"),
    [
        (["--gwas-ssf", "out.csv"], "must end in .tsv or .tsv.gz"),
        (["--site-results", "out.json"], "must end in .csv or .tsv or .parquet"),
        (["--site-results", f"{LONG_NAME}.csv"], "is an input of this command"),
        (["--site-results", "out.tsv", "--gwas-ssf", "out.tsv"], "is named for two outputs"),
    ],
)
def test_a_bad_name_is_refused(tables, outputs, phrase):
    assert phrase in run("analyze", *tables, *flags(FULL), *outputs).err


def test_python_refuses_alike(tables):
    result = analyzed(tables, report="full")
    with pytest.raises(fedfwer.FedfwerError, match="kept only after a second round"):
        result.site_results()
    with pytest.raises(fedfwer.FedfwerError, match="this study's reports hold none"):
        fedfwer.save_gwas_ssf(result, "out.tsv")
    with pytest.raises(fedfwer.FedfwerError, match="with a result and a file's name"):
        fedfwer.save_gwas_ssf("out.tsv", result)
