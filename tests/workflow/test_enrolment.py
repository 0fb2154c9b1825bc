"""What an enrolment holds, and the protocol that enrolments make."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from running import run
from scipy.stats import norm

import fedfwer as ff

FIXTURES = Path(__file__).parents[1] / "files" / "fixtures"


def cohort(seed, size=300, n=4000):
    rng = np.random.default_rng(seed)
    frequency = np.random.default_rng(0).uniform(0.05, 0.95, size)
    errors, z = (2 * n * frequency * (1 - frequency)) ** -0.5, rng.standard_normal(size)
    return pl.DataFrame(
        {
            "SNP": [f"rs{row}" for row in range(size)],
            "CHR": 1 + np.arange(size) % 3,
            "BP": 1000 + 50 * np.arange(size),
            "effect_allele": np.resize(["A", "G", "T", "CAT"], size),
            "other_allele": np.resize(["G", "A", "C", "C"], size),
            "EAF": frequency,
            "BETA": z * errors,
            "SE": errors,
            "P": 2 * norm.sf(abs(z)),
            "N": n,
        }
    )


def enrolled(folder, site, table, suffix="json"):
    table.write_csv(folder / f"{site}.csv")
    ran = run("enrol", folder / f"{site}.csv", "--site", site, "-o", path := folder / f"{site}.{suffix}")
    assert ran.status == 0, ran.err
    return path


@pytest.mark.parametrize("suffix", ["json", "parquet"])
def test_signs_results_coding_and_order_leave_no_trace(tmp_path, suffix):
    table = cohort(1)
    swapped = {"effect_allele": "other_allele", "other_allele": "effect_allele"}
    others = [
        table.with_columns(BETA=-pl.col("BETA")),
        cohort(2),
        table.sort("P"),
        table.rename(swapped).with_columns(BETA=-pl.col("BETA"), EAF=1 - pl.col("EAF")),
    ]
    first = enrolled(tmp_path, "A", table, suffix).read_bytes()
    assert [enrolled(tmp_path, "A", each, suffix).read_bytes() for each in others] == [first] * len(others)


def test_inspect_shows_all_that_an_enrolment_holds(tmp_path):
    path = enrolled(tmp_path, "A", cohort(1))
    stored, ran = json.loads(path.read_text()), run("inspect", path, "-o", tmp_path / "rows.csv")
    rows = pl.read_csv(tmp_path / "rows.csv", schema_overrides={"chromosome": pl.String}).to_dict(
        as_series=False
    )
    assert rows == {name: each for name, each in stored.items() if isinstance(each, list)}
    assert stored.keys() - rows.keys() == {"format", "version", "site", "size", "standard_error", "checksum"}
    assert all(
        text in ran.out for text in ("site A", "4,000", str(stored["standard_error"]), stored["checksum"])
    )


def test_a_filtered_table_is_refused(tmp_path):
    cohort(1, 2000).filter(pl.col("P") < 0.05).write_csv(tmp_path / "A.csv")
    arguments = "enrol", tmp_path / "A.csv", "--site", "A", "-o", tmp_path / "A.json"
    assert "looks filtered" in run(*arguments).err
    assert not (tmp_path / "A.json").exists()
    assert run(*arguments, "--unfiltered").status == 0


def test_enrolments_give_the_sites_their_sizes_and_the_family(tmp_path):
    parts = {"A": cohort(1)[:250], "B": cohort(2, n=1000)[50:], "C": cohort(3, n=2000)[100:200]}
    enrolments = [ff.load_enrolment(enrolled(tmp_path, site, table)) for site, table in parts.items()]
    protocols = [ff.make_protocol(iter(enrolments), min_sites=least) for least in (None, 2, 3)]
    assert [each.n_hypotheses for each in protocols] == [300, 200, 100]
    assert protocols[0].sites == ["A", "B", "C"]
    assert protocols[0].settings.sample_sizes == (4000, 1000, 2000)
    assert ff.make_protocol(enrolments, ["rs120", "rs7", "rs9999"]).hypotheses == ["rs120", "rs7"]
    ff.save(protocols[1], tmp_path / "protocol.toml")
    assert ff.load_protocol(tmp_path / "protocol.toml") == protocols[1]


def damage(path):
    path.write_text(path.read_text().replace('"rs12"', '"rs1200"'))
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, b: [a, damage(b)], "B.json was altered after it was made"),
        (lambda a, b: [a, b.write_bytes(b.read_bytes()[:900]) and b], "B.json"),
        (lambda a, b: [a, FIXTURES / "v1" / "mixed" / "protocol.toml"], "not an enrolment"),
        (lambda a, b: [a, b.with_suffix(".csv")], "B.csv is not an enrolment"),
        (lambda a, b: [a, b, a], "site A is enrolled twice"),
        (lambda a, b: [a, b, "--always", a.with_name("always.txt")], "'rs5000' is not in the family"),
        (lambda a, b: [a, b, "--min-sites", 3], "--min-sites is 3"),
        (lambda a, b: [a, b, "--sites", "A,B"], "leave out --sites"),
        (
            lambda a, b: ["--sites", "A,B", "--n-hypotheses", 4, "--min-sites", 2],
            "no effect without enrolments",
        ),
    ],
)
def test_bad_input_to_init_writes_nothing(tmp_path, change, message):
    (tmp_path / "always.txt").write_text("rs5\nrs5000\n")
    arguments = change(enrolled(tmp_path, "A", cohort(1)), enrolled(tmp_path, "B", cohort(2)))
    ran = run("init", *arguments, "--follow-up", 10, "-o", tmp_path / "protocol.toml")
    assert ran.status == 2
    assert message in " ".join(ran.err.split())
    assert not (tmp_path / "protocol.toml").exists()


def test_an_enrolment_from_another_study_is_refused():
    ours = [ff.enrol(site, {"x": 0.5, "y": 0.7}) for site in "AB"]
    with pytest.raises(ff.FedfwerError, match="site C shares only 0 of its 2 hypotheses"):
        ff.make_protocol([*ours, ff.enrol("C", {"u": 0.5, "v": 0.7})])


def test_an_enrolment_is_not_taken_for_a_report(tmp_path):
    path = enrolled(tmp_path, "A", cohort(1))
    run("init", path, "-o", tmp_path / "protocol.toml")
    assert "its format is 'fedfwer-enrolment'" in run("combine", tmp_path / "protocol.toml", path).err
    assert "an enrolment" in run("verify", path).err


@pytest.mark.parametrize("name", ["enrolment.json", "enrolment.parquet"])
def test_stored_enrolments_open(name):
    found = ff.load_enrolment(FIXTURES / "v3" / "enrolled" / name)
    assert (found.site, found.size, found.hypotheses[:2]) == ("A", 4000, ["rs0", "rs3"])
