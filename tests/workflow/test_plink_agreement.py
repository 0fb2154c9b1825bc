"""The weighted tests on real PLINK 2 output, against PLINK 1.9's meta-analysis of the same files."""

import subprocess

import numpy as np
import polars as pl
import pytest
from cohorts import needs_plink1, needs_plink2, run_glm, simulate, simulate_truth
from running import run
from scipy.stats import norm

pytestmark = [needs_plink2, pytest.mark.parametrize("trait", ["linear", "logistic"])]
SIZES = {"A": 1500, "B": 801, "C": 500, "D": 250}
THRESHOLD = 1e-5


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The family's table, and each site's two tables. Only A and B print frequencies."""
    folder, truth = tmp_path_factory.mktemp("cohorts"), simulate_truth(1200, explained=0.015, polygenic=0.1)
    tables = {
        site: run_glm(
            simulate(truth, site, size, absent=0.1), folder, "cols=+ax" + ",+a1freq" * (site in "AB")
        )
        for site, size in SIZES.items()
    }
    return truth.write_family(folder / "variants.tsv"), tables


@pytest.fixture
def family(study):
    return study[0]


@pytest.fixture
def tables(study, trait, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return {site: getattr(both, trait) for site, both in study[1].items()}


def succeeds(*arguments):
    ran = run(*arguments)
    assert ran.status == 0, ran.err
    return ran


def in_full(tables, family, statistic, *flags):
    options = "--statistic", statistic, "--significance", THRESHOLD, "--report", "full", *flags
    ran = succeeds("analyze", *tables.values(), "--family", family, *options, "-o", "full.parquet")
    warnings = [line for line in ran.err.splitlines() if line.startswith("warning")]
    assert [line for line in warnings if "A gap has no weight" not in line] == []
    return pl.read_parquet("full.parquet")


def beside_plink(ours, tables, trait):
    """Join our results to PLINK's, which stay text. `sign` turns ours to PLINK's A1."""
    fields = {"chr": "#CHROM", "bp": "POS", "snp": "ID", "a2": "AX", "ess": "OBS_CT"}
    fields |= {"se": "LOG(OR)_SE"} if trait == "logistic" else {}
    modifiers = ["report-all", "weighted-z", *["qt"] * (trait == "linear")]
    command = ["plink1.9", "--memory", "64", "--meta-analysis", *tables.values(), "+", *modifiers]
    command += [word for role, name in fields.items() for word in (f"--meta-analysis-{role}-field", name)]
    subprocess.run(command, check=True, capture_output=True)
    header, *rows = np.loadtxt("plink.meta", str).tolist()
    theirs = pl.DataFrame(rows, header, orient="row")
    assert set(theirs["SNP"]) == set(ours.filter(pl.col("n_reporting") > 0)["hypothesis"])
    both = ours.join(theirs, left_on="hypothesis", right_on="SNP")
    assert both["n_reporting"].to_list() == both["N"].cast(int).to_list()
    return both.with_columns(sign=pl.when(pl.col("A1") == pl.col("effect_allele")).then(1).otherwise(-1))


def check_places(ours, printed, places):
    assert np.abs(np.asarray(ours) - printed.cast(float).to_numpy()).max() <= 0.5001 * 10.0**-places


def check_four_digits(ours, printed, slack=0.0):
    theirs = printed.cast(float).to_numpy()
    half_unit = 0.5001 * 10 ** (np.floor(np.log10(theirs)) - 3)
    assert (np.abs(np.asarray(ours) - theirs) <= half_unit + slack).all()


def test_the_cohorts_differ_in_their_alleles_and_their_gaps(tables):
    first, second = (pl.read_csv(tables[site], separator="\t") for site in "AB")
    both = first.join(second, on="ID")
    assert len(both) < min(len(first), len(second))
    assert (both["A1"] != both["A1_right"]).sum() > 100
    assert first["OBS_CT"].n_unique() > 100


@needs_plink1
def test_inverse_variance_has_the_digits_that_plink_prints(tables, family, trait):
    both = beside_plink(in_full(tables, family, "inverse-variance"), tables, trait)
    name, on_its_scale = ("BETA", np.asarray) if trait == "linear" else ("OR", np.exp)
    check_places(on_its_scale(both["sign"] * both["effect"]), both[name], 4)
    check_four_digits(both["pvalue"], both["P"])
    check_four_digits(2 * norm.sf(abs(both["effect"] / both["standard_error"])), both["P"])
    assert both["rejected"].to_list() == (both["P"].cast(float) <= THRESHOLD).to_list()

    several = both.filter(pl.col("n_reporting") > 1)
    assert (several["tau_squared"] > 0).sum() > 300
    check_places(several["heterogeneity_pvalue"], several["Q"], 4)  # PLINK's Q is that test's p-value.
    check_places(100 * several["i_squared"], several["I"], 2)
    check_places(on_its_scale(several["sign"] * several["random_effect"]), several[f"{name}(R)"], 4)
    random_z = several["random_effect"] / several["random_standard_error"]
    check_four_digits(2 * norm.sf(abs(random_z)), several["P(R)"])


@needs_plink1
def test_sample_size_has_the_digits_of_plinks_weighted_z(tables, family, trait):
    both = beside_plink(in_full(tables, family, "sample-size"), tables, trait)
    check_places(both["sign"] * both["z"], both["WEIGHTED_Z"], 3)
    # PLINK's p-value here is off in the tail, by the error of a polynomial for the normal distribution.
    check_four_digits(both["pvalue"], both["P(WZ)"], slack=1.5e-7)
    assert both["pvalue"].to_numpy() == pytest.approx(2 * norm.sf(abs(both["z"])), rel=1e-9, abs=0)


def test_sizes_frequencies_and_the_weighted_z_follow_from_the_rows(tables, family):
    rows = pl.concat(
        [pl.read_csv(each, separator="\t", null_values="NA") for each in tables.values()], how="diagonal"
    )
    rows = rows.drop_nulls("P").join(pl.read_csv(family, separator="\t"), left_on="ID", right_on="variant_id")
    is_aligned, size = pl.col("A1") == pl.col("effect_allele"), pl.col("OBS_CT")
    own_z = pl.Series(norm.isf(rows["P"] / 2)) * pl.col("^._STAT$").sign()
    frequency = pl.when(is_aligned).then("A1_FREQ").otherwise(1 - pl.col("A1_FREQ"))
    rows = rows.with_columns(own_z=own_z * pl.when(is_aligned).then(1).otherwise(-1), frequency=frequency)
    expected = rows.group_by("ID").agg(
        n=size.sum(),
        z=(size.sqrt() * pl.col("own_z")).sum() / size.sum().sqrt(),
        frequency=((size * pl.col("frequency")).sum() / size.filter(frequency.is_not_null()).sum()),
    )
    both = in_full(tables, family, "sample-size").join(expected, left_on="hypothesis", right_on="ID")
    for name, slack in {"n": 0, "frequency": 1e-12, "z": 1e-5}.items():  # An OR printed as 1 has no sign.
        assert both[name].to_numpy() == pytest.approx(
            both[f"{name}_right"].to_numpy(), abs=slack, nan_ok=True
        )


@pytest.mark.parametrize("statistic", ["inverse-variance", "sample-size"])
def test_two_rounds_between_separate_sites_find_what_full_reports_do(tables, family, trait, statistic):
    measure = ["--measure", "OR"] * (trait == "logistic")
    options = "--statistic", statistic, "--significance", THRESHOLD, "--follow-up", 50, *measure
    succeeds("init", "--sites", ",".join(tables), "--family", family, *options, "-o", "protocol.toml")

    def reports(suffix, *request):
        for site, table in tables.items():
            ran = succeeds("report", "protocol.toml", table, "--site", site, *request, "-o", site + suffix)
            assert ran.err.count("warning") == ran.err.count("the same data have answered")
        return [site + suffix for site in tables]

    first = reports(".parquet")
    succeeds("shortlist", "protocol.toml", *first, "-o", "request.json")
    second = reports(".2.json", "--request", "request.json")
    assert "\nExact: " in succeeds("combine", "protocol.toml", *first, *second, "-o", "two.parquet").out

    two, full = pl.read_parquet("two.parquet"), in_full(tables, family, statistic, *measure)
    assert two["rejected"].to_list() == full["rejected"].to_list()
    assert 4 <= two["rejected"].sum() <= two["followed_up"].sum() <= 15
    assert (two["pvalue"] >= full["pvalue"]).all()
    assert two.filter("followed_up").select(full.columns).equals(full.filter(two["followed_up"]))
