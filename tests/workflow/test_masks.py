"""Masked studies: the same answers as full reports, and nothing that leaks by a slip."""

import json
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from threading import Barrier
from unittest import mock

import msgspec
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import run
from scipy import stats

import fedfwer as ff
from fedfwer.files import keys
from fedfwer.procedure.terms import TERMS
from fedfwer.study.report import UnderMasks
from fedfwer.support import limits
from fedfwer.support.words import add_to, from_words, subtract_from, to_words

SITES = ["A", "B", "C", "D"]
SIZE = 60


def estimates(seed, n_sites, spread=1.0, size=SIZE):
    """Return seeded inputs. The first three sites have no gaps, and errors lie within `spread` decades of 0.1."""
    rng, shape = np.random.default_rng(seed), (size, n_sites)
    errors = 0.1 * 10 ** rng.uniform(-spread, spread, (size, 1)) * 10 ** rng.uniform(-spread, spread, shape)
    z = rng.normal(size=shape) + rng.choice([0, 0, 0, 3, -3, 40], (size, 1))
    z[:, 3:][rng.random((size, n_sites - 3)) < 0.2] = np.nan
    errors[np.isnan(z)] = np.nan
    sizes, frequencies = rng.integers(100, 50_000, shape).astype(float), rng.uniform(0.01, 0.99, shape)
    return {"effects": z * errors, "standard_errors": errors, "sizes": sizes, "frequencies": frequencies}


def pvalues_of(inputs):
    return np.maximum(2 * stats.norm.sf(abs(inputs["effects"] / inputs["standard_errors"])), 1e-300)


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([3, 4, 7, 30]),
    st.sampled_from([0.1, 2.5]),
    st.sampled_from(["inverse-variance", "sample-size"]),
    st.sampled_from(["either", "greater", "less"]),
)
def test_a_weighted_test_gives_the_unmasked_answers(seed, n_sites, spread, statistic, direction):
    inputs = estimates(seed, n_sites, spread)
    options = {"statistic": statistic, "direction": direction, **inputs}
    pvalues = pvalues_of(inputs) if statistic == "sample-size" else None
    masked, full = (ff.analyze(pvalues, report=report, **options) for report in ("masked", "full"))
    np.testing.assert_allclose(masked.z, full.z, atol=1e-6, rtol=0)
    assert (masked.pvalue >= full.pvalue).all()
    assert (masked.neg_log10_pvalue <= full.neg_log10_pvalue).all()
    np.testing.assert_allclose(masked.neg_log10_pvalue, full.neg_log10_pvalue, atol=1e-6, rtol=1e-6)
    for name in ("rejected", "direction", "n_reporting", "n"):
        np.testing.assert_array_equal(getattr(masked, name), getattr(full, name))
    np.testing.assert_allclose(masked.frequency, full.frequency, atol=1e-5)
    if statistic == "inverse-variance":
        np.testing.assert_allclose(masked.standard_error, full.standard_error, rtol=1e-8)
        assert (abs(masked.effect - full.effect) <= 1e-6 * full.standard_error).all()
        np.testing.assert_allclose(masked.cochran_q, full.cochran_q, atol=2e-4)
    else:
        assert masked.effect is None
        z = np.sign(inputs["effects"]) * stats.norm.isf(pvalues / 2)
        np.testing.assert_allclose(masked.cochran_q, np.nansum(z**2, axis=1) - full.z**2, atol=2e-4)


@pytest.mark.parametrize("missing", ["conservative", "available"])
def test_fisher_gives_the_unmasked_answers(missing):
    pvalues = pvalues_of(estimates(1, 6, size=500))
    pvalues[0] = 1.0
    masked, full = (ff.analyze(pvalues, report=report, missing=missing) for report in ("masked", "full"))
    assert (masked.pvalue >= full.pvalue).all()
    np.testing.assert_allclose(masked.pvalue, full.pvalue, rtol=1e-7, atol=1e-300)
    assert masked.protocol.information_disclosed is None


@pytest.mark.parametrize("direction", ["either", "greater", "less"])
def test_weights_too_small_for_the_totals_give_a_larger_pvalue_and_a_warning(direction):
    inputs = estimates(2, 3, 0.1)
    for name in ("effects", "standard_errors"):
        inputs[name][:28] *= 10.0 ** np.arange(8, 22, 0.5)[:, None]
    masked, full = (
        ff.analyze(report=each, statistic="inverse-variance", direction=direction, **inputs)
        for each in ("masked", "full")
    )
    assert (masked.pvalue >= full.pvalue).all()
    assert "give z only roughly" in " ".join(masked.warnings)


@given(st.lists(st.floats(-(2.0**116), 2.0**116).map(round), min_size=1, max_size=6))
def test_words_add_up_as_whole_numbers_do(numbers):
    total = np.zeros((2, 1), np.uint64)
    for at, each in enumerate(numbers):
        (subtract_from if at % 2 else add_to)(total, to_words(np.array([float(each)]), 2))
    exact = sum(numbers[::2]) - sum(numbers[1::2])
    assert int(total[0, 0]) + (int(total[1, 0]) << 64) == exact % 2**128
    assert from_words(total)[0] == pytest.approx(exact, rel=1e-15)


def test_no_total_can_wrap_round():
    for term in TERMS.values():
        assert limits.MAX_SITES * (term.largest * 2**term.places + 1) < 2 ** (64 * term.n_words - 1)


def write_table(site, **changes):
    inputs = {name: each[:, SITES.index(site)] for name, each in estimates(0, 4, 0.2).items()}
    names = {"effects": "beta", "standard_errors": "se", "sizes": "n", "frequencies": "eaf"}
    table = pl.DataFrame(inputs, nan_to_null=True).rename(names)
    table = table.with_columns(
        id=pl.format("v{}", pl.int_range(SIZE)), effect_allele=pl.lit("A"), other_allele=pl.lit("G")
    )
    table.with_columns(**changes).write_csv(f"tables/{site}.csv", null_value="NA")


def at_first_row(name, value):
    return {name: pl.when(pl.col("id") == "v0").then(value).otherwise(name)}


def said(ran):
    return " ".join((ran.out + ran.err).split())


def enrol(site, key=None):
    return run(
        "enrol",
        f"tables/{site}.csv",
        "--site",
        site,
        "--key",
        key or f"keys/{site}.key",
        "-o",
        f"{site}.enrolment.json",
    )


def init(*options, output="protocol.toml", sites=SITES):
    enrolments = (f"{site}.enrolment.json" for site in sites)
    return run(
        "init", *enrolments, "--statistic", "inverse-variance", "--report", "masked", *options, "-o", output
    )


def report(site, output=None, protocol="protocol.toml", key=None):
    options = "--site", site, "--key", key or f"keys/{site}.key", "-o", output or f"{site}.json"
    return run("report", protocol, f"tables/{site}.csv", *options)


def combine(*files):
    return run("combine", "protocol.toml", *files, "-o", "results.csv")


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("tables", "keys"):
        Path(folder).mkdir()
    for site in SITES:
        write_table(site)
        assert enrol(site).status == 0
    assert init().status == 0
    return ff.load_protocol("protocol.toml")


def check_refused(ran, words, unwritten="out.json"):
    assert ran.status == 2
    assert words in said(ran)
    assert not Path(unwritten).exists()


@pytest.mark.parametrize("suffix", ["json", "parquet"])
def test_a_study_through_files(study, suffix):
    assert all(report(site, f"{site}.{suffix}").status == 0 for site in SITES)
    assert combine(*(f"{site}.{suffix}" for site in SITES)).status == 0
    tables = [f"tables/{site}.csv" for site in SITES]
    run("analyze", *tables, "--statistic", "inverse-variance", "--report", "full", "-o", "full.csv")
    ours, theirs = (pl.read_csv(name).sort("hypothesis") for name in ("results.csv", "full.csv"))
    for name in ("z", "effect", "n", "frequency", "n_reporting", "rejected"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-5)
    assert stat.S_IMODE(Path("keys/A.key").stat().st_mode) == 0o600


def test_one_report_and_any_part_of_them_look_random(study):
    total = np.zeros((1, SIZE), np.uint64)
    for site in SITES[:-1]:
        report(site)
        words = ff.load_report(f"{site}.json").content.words
        add_to(total, words["count"])
        for each in (np.concatenate(list(words.values())), total):
            assert stats.kstest(each.ravel() / 2.0**64, "uniform").pvalue > 1e-7
    assert len(np.unique(np.concatenate(list(words.values())))) == 8 * SIZE


def test_the_same_table_gives_the_same_file_and_another_is_refused(study):
    assert "on record in" in said(report("A"))
    assert report("A", "again.json").status == 0
    assert Path("again.json").read_bytes() == Path("A.json").read_bytes()
    write_table("A", **at_first_row("beta", 0.123456))
    check_refused(report("A", "out.json"), "has already masked a different report")
    Path("elsewhere").mkdir()
    check_refused(report("A", "out.json", shutil.copy("protocol.toml", "elsewhere")), "has already masked")
    for record in Path().glob("*/masked-*"):
        record.unlink()
    check_refused(report("A", "out.json", key=shutil.copy("keys/A.key", "elsewhere")), "has already masked")


def test_a_key_serves_one_protocol(study):
    assert enrol("A").status == 0
    report("A")
    init("--alpha", 0.04, output="other.toml")
    check_refused(report("A", "out.json", "other.toml"), "a report under another protocol")
    assert "a key serves one protocol" in said(enrol("A"))


def test_a_crash_after_the_record_allows_only_the_same_report(study):
    with mock.patch("fedfwer.cli.site.save", side_effect=KeyboardInterrupt):
        assert report("A").status != 0
    write_table("A", **at_first_row("beta", 0.123456))
    check_refused(report("A", "out.json"), "has already masked a different report")
    write_table("A")
    assert report("A").status == 0


def test_of_two_runs_at_once_only_one_reports(study):
    barrier, write_once = Barrier(2), keys.write_once
    tables = [ff.read_table(shutil.copy("tables/A.csv", "keys/one.csv"))]
    write_table("A", **at_first_row("beta", 0.123456))
    tables.append(ff.read_table(shutil.copy("tables/A.csv", "keys/two.csv")))

    def together(*arguments):
        barrier.wait(10)
        return write_once(*arguments)

    with mock.patch.object(keys, "write_once", together), ThreadPoolExecutor(2) as pool:
        faults = [
            each.exception()
            for each in [pool.submit(ff.make_report, study, "A", table, key="keys/A.key") for table in tables]
        ]
    assert sorted("already masked" in str(each) for each in faults) == [False, True]
    assert None in faults


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (at_first_row("beta", None), "they are not the 60 that it enrolled"),
        (at_first_row("se", 1e-9), "'v0' is out of the range of a masked report"),
        (at_first_row("beta", 1e5), "its z is beyond"),
        (at_first_row("eaf", None), "enrolled a frequency for every hypothesis"),
    ],
)
def test_a_changed_table_or_a_term_out_of_range_writes_nothing(study, changes, words):
    write_table("A", **changes)
    check_refused(report("A", "out.json"), words)
    assert not list(Path().glob("*/masked-*"))


def test_a_lost_foreign_or_needless_key_is_refused(study):
    check_refused(report("A", "out.json", key="keys/lost.key"), "enrol again with a new key")
    check_refused(report("A", "out.json", key="keys/B.key"), "does not have the key")
    check_refused(report("A", "out.json", key="tables/B.csv"), "is not a key")
    check_refused(
        run("report", "protocol.toml", "tables/A.csv", "--site", "A", "-o", "out.json"), "give --key"
    )
    init("--report", "full", output="full.toml")
    check_refused(report("A", "out.json", "full.toml"), "--key would hide nothing")
    before = Path("tables/B.csv").read_bytes()
    assert "is not replaced" in said(enrol("A", "tables/B.csv"))
    assert Path("tables/B.csv").read_bytes() == before


def test_the_centre_needs_every_site_once_and_masks_that_cancel(study):
    for site in SITES:
        report(site)
    files = [f"{site}.json" for site in SITES]
    check_refused(combine(*files[1:], "--allow-absent-sites"), "none can be left out", "results.csv")
    check_refused(combine(*files, "A.json"), "reports twice", "results.csv")
    made = ff.load_report("A.json")
    for name, words in made.content.words.items():
        ff.save(replace(made, content=UnderMasks({**made.content.words, name: np.roll(words, 1)})), "A.json")
        check_refused(combine(*files), "the masks do not cancel", "results.csv")
    document = json.loads(Path("B.json").read_text())
    Path("B.json").write_text(json.dumps(document | {"words": document["words"][::-1]}))
    check_refused(combine(*files[1:]), "was altered", "results.csv")


def test_init_refuses_what_masks_cannot_protect(study):
    check_refused(init("--min-sites", 2, output="out.toml"), "must be 3 or more", "out.toml")
    check_refused(init("--follow-up", 5, output="out.toml"), "--follow-up has no effect", "out.toml")
    check_refused(init("--statistic", "stouffer", output="out.toml"), "--report masked serves", "out.toml")
    check_refused(
        run("init", "--sites", "A,B,C", "--n-hypotheses", 3, "--report", "masked", "-o", "out.toml"),
        "public key",
        "out.toml",
    )
    enrol("B", "keys/A.key")
    check_refused(init(output="out.toml"), "enrolled the same key", "out.toml")
    run("enrol", "tables/B.csv", "--site", "B", "-o", "B.enrolment.json")
    check_refused(init(output="out.toml"), "none in B.enrolment.json", "out.toml")
    Path("protocol.toml").write_text(
        Path("protocol.toml").read_text().replace("min_sites = 3", "min_sites = 1")
    )
    check_refused(report("A", "out.json"), "min_sites of 3 or more")


def test_a_total_that_one_site_alone_would_fill_is_not_sent(study):
    write_table("B", **at_first_row("eaf", None))
    enrol("B")
    init()
    assert "alleles" not in ff.load_protocol("protocol.toml").procedure.terms.names
    assert "alleles" in study.procedure.terms.names


def test_a_row_that_cannot_be_aligned_is_not_counted_on(study):
    write_table("C", **at_first_row("other_allele", pl.lit("C")))
    enrol("C")
    init(sites=SITES[:3])
    assert "v0" not in ff.load_protocol("protocol.toml").hypotheses
    assert report("C").status == 0


def test_short_numbers_and_a_heavy_site_are_warned_of(study):
    write_table("A", se=(pl.col("se") / 5).round(3))
    assert "a search could work out" in said(enrol("A"))
    assert "of the weight, so the totals are largely its own" in said(init())
    assert "a search could work out each site's values" in said(report("A"))
    assert "a search" not in said(report("B"))


@pytest.mark.parametrize("columns", ["id,z,n", "id,OR,lower,upper"])
def test_short_numbers_are_counted_as_they_were_written(study, columns):
    z = np.random.default_rng(0).normal(size=SIZE)
    values = {
        "z": z,
        "n": 500,
        "OR": np.exp(z / 9),
        "lower": np.exp((z - 1.96) / 9),
        "upper": np.exp((z + 1.96) / 9),
    }
    table = pl.DataFrame({"id": [f"v{row}" for row in range(SIZE)], **values}).select(columns.split(","))
    table.write_csv("tables/A.csv", float_precision=2)
    assert "a search could work out" in said(enrol("A"))


def test_a_site_that_weighs_more_than_it_enrolled_is_told(study):
    write_table("A", se=pl.col("se") / 10)
    assert "times what the protocol takes them to" in said(report("A"))
    check_refused(
        init("--sample-sizes", "1,1,1,1", output="out.toml"), "leave --sample-sizes out", "out.toml"
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda each: msgspec.structs.replace(each, min_sites=4),
            "do not give each hypothesis its min_sites",
        ),
        (
            lambda each: msgspec.structs.replace(each, sample_sizes=(1e11, 1e11, 1e11, 1.0)),
            "a million times another",
        ),
    ],
)
def test_an_edited_protocol_that_would_unmask_a_site_is_refused(study, change, words):
    ff.save(replace(study, settings=change(study.settings)), "protocol.toml")
    check_refused(report("A", "out.json"), words)


def test_a_private_key_is_never_shown(study):
    secret = Path("keys/A.key").read_text().splitlines()[1][24:]
    raw = keys.Key.load("keys/A.key").private.private_bytes_raw().hex()
    slips = [
        ["inspect", "keys/A.key"],
        ["verify", "keys/A.key"],
        ["init", "keys/A.key", "-o", "out.toml"],
        ["init", "--sites", "A,B", "--family", "keys/A.key", "-o", "out.toml"],
        ["combine", "protocol.toml", "keys/A.key"],
        ["analyze", "keys/A.key"],
        ["enrol", "keys/A.key", "--site", "A", "-o", "out.json"],
        ["report", "protocol.toml", "keys/A.key", "--site", "A", "--key", "keys/A.key", "-o", "out.json"],
        ["report", "keys/A.key", "tables/A.csv", "--site", "A", "-o", "out.json"],
    ]
    texts = [said(report(site)) for site in SITES]
    for arguments in slips:
        texts.append(said(ran := run(*arguments)))
        assert ran.status == 2
    texts += [path.read_text() for path in Path().rglob("*.*") if path.suffix != ".key"]
    assert not [text for text in texts if secret in text or raw in text]
