"""Variants that are easily taken for one another are pooled rightly or not at all, whatever the order of the sites."""

import json
from itertools import count, permutations

import numpy as np
import polars as pl
import pytest
from running import run
from scipy.stats import norm

import fedfwer as ff
from fedfwer.design.enrolled import enrolled_from
from fedfwer.tables.options import TableOptions

STUDY = {"statistic": "inverse-variance", "report": "full"}
SEEDS = count()


def row(name, ref, alt, beta=0.4, *, tested=None, position=500, chromosome="2"):
    columns = {"CHR": chromosome, "POS": position, "ID": name, "REF": ref, "ALT": alt, "A1": tested or alt}
    return columns | {"BETA": beta, "SE": 0.1, "P": 2 * norm.sf(abs(beta) / 0.1), "N": 1000}


def table(*rows, size=24):
    """Return these rows after some plain variants, on chromosome 1."""
    rng = np.random.default_rng(next(SEEDS))
    plain = [
        row(f"rs{at + 1}", *["AG", "CT", "AC", "GT"][at % 4], beta, position=1000 * (at + 1), chromosome="1")
        for at, beta in enumerate(rng.uniform(0.01, 0.06, size) * np.resize([1, -1], size))
    ]
    return pl.DataFrame([*plain, *rows])


def without_reference(frame):
    other = pl.when(pl.col("A1") == pl.col("ALT")).then("REF").otherwise("ALT")
    return frame.with_columns(EA="A1", NEA=other).drop("REF", "ALT", "A1")


def flipped(frame):
    return frame.with_columns(pl.col("REF", "ALT", "A1").str.replace_many(list("ACGT"), list("TGCA")))


def named_by_place(frame):
    return frame.with_columns(ID=pl.concat_str("CHR", "POS", separator=":"))


@pytest.fixture
def read(tmp_path):
    def read(site, frame):
        frame.write_csv(path := tmp_path / f"{site}.tsv", separator="\t")
        return ff.read_table(path)

    return read


def pooled(result):
    """Return the number of sites and the size of the effect, for each variant beyond chromosome 1."""
    frame = result.to_frame().filter(pl.col("chromosome") != "1")
    return {
        name: (n_sites, round(abs(effect), 2))
        for name, n_sites, effect in frame.select("hypothesis", "n_reporting", "effect").rows()
    }


@pytest.fixture
def federate(read, tmp_path):
    def federate(tables, family=None, min_sites=1):
        """Return what is pooled, and every warning. `init` must count for each site just the rows that it reports."""
        evidence = {site: read(site, frame) for site, frame in tables.items()}
        for site, each in evidence.items():
            ff.save(ff.enrol(site, each), tmp_path / f"{site}.json")
        enrolments = [ff.load_enrolment(tmp_path / f"{site}.json") for site in tables]
        protocol = ff.make_protocol(enrolments, family, min_sites=min_sites, **STUDY)
        reports = [ff.make_report(protocol, site, each) for site, each in evidence.items()]
        if family is None:
            members = enrolled_from(enrolments, None, min_sites, TableOptions.of({}, STUDY)).members
            counted = [np.count_nonzero(~each.has(protocol.n_hypotheses)) for each in members]
            assert counted == [each.n_gaps for each in reports]
        warnings = [*protocol.warnings, *(text for each in reports for text in each.warnings)]
        return pooled(ff.combine(protocol, reports)), " ".join(warnings)

    return federate


@pytest.fixture
def analyze(read, tmp_path):
    def analyze(tables):
        result = ff.analyze({site: read(site, frame) for site, frame in tables.items()}, **STUDY)
        return pooled(result), " ".join(result.warnings)

    return analyze


def in_every_order(**tables):
    return [dict(each) for each in permutations(tables.items())]


@pytest.mark.parametrize(
    ("names", "shape"),
    [
        (("rs900", "rs901"), lambda frame: frame),
        (("rs900", "rs901"), without_reference),
        (("rs900", "x"), lambda frame: frame),
        (("2:500:A:AT", "chr2_500_AT_A"), without_reference),
    ],
)
def test_an_insertion_is_not_pooled_with_a_deletion(federate, analyze, names, shape):
    first, second = table(row(names[0], "A", "AT")), table(row(names[1], "AT", "A", -0.4))
    for tables in in_every_order(A=shape(first), B=shape(second)):
        assert federate(tables)[0] == analyze(tables)[0] == dict.fromkeys(names, (1, 0.4))


def test_two_rs_numbers_are_not_pooled_through_a_third_name(federate, analyze):
    rows = {"A": row("x", "A", "AT"), "B": row("rs900", "A", "AT"), "C": row("rs901", "AT", "A")}
    tables = {site: without_reference(table(each)) for site, each in rows.items()}
    assert max(n_sites for n_sites, _ in federate(tables)[0].values()) <= 2
    assert analyze(tables)[0] == {"x": (2, 0.4), "rs901": (1, 0.4)}


def test_indels_that_nothing_tells_apart_are_counted(federate, analyze):
    tables = {"A": table(row("rs900", "A", "AT")), "B": without_reference(table(row("x", "A", "AT")))}
    for found, warnings in (federate(tables), analyze(tables)):
        assert found == {"rs900": (2, 0.4)}
        assert "by position and alleles alone, which an insertion shares" in warnings


def test_an_insertion_and_a_deletion_each_find_their_own(federate):
    both = table(row("rs900", "A", "AT"), row("rs901", "AT", "A", 0.1))
    nameless = table(row(".", "A", "AT"), row(".", "AT", "A", 0.1))
    for tables in in_every_order(A=both, B=table(row("rs901", "AT", "A", 0.1)), C=nameless):
        assert federate(tables)[0] == {"rs900:A:AT": (2, 0.4), "rs901:AT:A": (3, 0.1)}


@pytest.mark.parametrize(("name", "kept"), [("rs900", "rs901"), ("x", "rs901:AT:A")])
def test_the_row_of_a_dropped_indel_does_not_land_in_its_twin(federate, name, kept):
    deletion = row("rs901", "AT", "A", 0.1)
    tables = {"A": table(deletion), "B": table(deletion), "C": table(row(name, "A", "AT", 1.2))}
    assert federate(tables, min_sites=2)[0] == {kept: (2, 0.1)}


def test_an_indel_that_could_be_either_is_never_pooled(federate):
    unsure = without_reference(table(row("x", "A", "AT", 1.2)))
    insertion, deletion = row("rs900", "A", "AT"), row("rs901", "AT", "A", 0.1)
    tables = {"A": table(insertion, deletion), "B": table(deletion), "C": unsure}
    found, warnings = federate(tables)
    assert found == {"rs900": (1, 0.4), "rs901": (2, 0.1)}
    assert "either of two variants" in warnings
    found, warnings = federate(tables, min_sites=2)
    assert not found
    assert "left 1 variant out of the family, such as 'rs901" in warnings


@pytest.mark.parametrize("name", [None, "."])
def test_a_generated_name_hides_the_effect_allele_and_splits_nothing(read, federate, name):
    def coded(ref, alt, *, is_alt):
        return row(name, ref, alt, 0.4 if is_alt else -0.4, tested=alt if is_alt else ref)

    tables = {
        site: without_reference(table(coded("A", "AT", is_alt=is_alt), coded("G", "C", is_alt=is_alt)))
        for site, is_alt in {"A": True, "B": False}.items()
    }
    tables = {site: each.drop("ID") if name is None else each for site, each in tables.items()}
    assert ff.enrol("A", read("A", tables["A"])) == ff.enrol("A", read("A", tables["B"]))
    assert federate(tables)[0] == {"2:500:A|AT": (2, 0.4), "2:500:C:G": (2, 0.4)}


def test_analyze_does_not_split_an_indel_by_its_generated_name(analyze):
    rows = {"A": row("rs900", "A", "AT"), "B": row("rs900", "A", "AT", -0.4, tested="A")}
    tables = {site: without_reference(table(each)).drop("ID") for site, each in rows.items()}
    assert analyze(tables)[0] == {"2:500:A|AT": (2, 0.4)}


def test_nameless_twins_without_a_reference_are_left_out(federate):
    twins = without_reference(table(row(".", "A", "AT"), row(".", "AT", "A", tested="AT")))
    found, warnings = federate({"A": twins, "B": table(row("rs900", "A", "AT"))})
    assert found == {"rs900": (1, 0.4)}
    assert "left out 2 indel(s)" in warnings


def test_the_family_takes_the_strand_of_the_majority(federate):
    palindrome = row("rs900", "A", "T")
    for tables in in_every_order(A=flipped(table(palindrome)), B=table(palindrome), C=table(palindrome)):
        found, warnings = federate(tables)
        assert found == {"rs900": (2, 0.4)}
        assert "site A) has 24 of 24 shared variants on the other strand" in warnings
        assert "site B" not in warnings


@pytest.mark.parametrize("sizes", [(24, 3000), (3000, 24)])
def test_few_shared_variants_do_not_hide_a_strand(federate, sizes):
    palindrome = row("rs900", "A", "T")
    for tables in in_every_order(
        A=flipped(table(palindrome, size=sizes[0])), B=table(palindrome, size=sizes[1])
    ):
        assert federate(tables)[0] == {"rs900": (1, 0.4)}


def test_only_nameless_and_repeated_rows_are_named_by_position(read, federate):
    frame = table(row("rs900", "T", "G"), row("rs900", "T", "C", 0.1), row(".", "C", "A", position=700))
    assert ff.enrol("A", read("A", frame)).hypotheses[-4:] == ["rs24", "2:500:T:C", "2:500:T:G", "2:700:C:A"]
    found, _ = federate({"A": frame, "B": table(row("rs900", "T", "G"))})
    assert found == {"2:500:T:C": (1, 0.1), "rs900": (2, 0.4), "2:700:C:A": (1, 0.4)}
    assert federate({"A": frame, "B": table()}, ["rs1", "rs2"])[0] == {}


def test_a_name_that_a_site_without_positions_needs_is_kept(federate):
    frame = table(row("rs900", "A", "G"))
    for tables in in_every_order(
        A=named_by_place(frame), B=named_by_place(frame).drop("CHR", "POS"), C=frame
    ):
        assert federate(tables)[0] == {"2:500": (3, 0.4)}


def test_a_family_of_rs_numbers_serves_in_any_order(federate):
    frame = table(row("rs900", "A", "G"))
    for tables in in_every_order(A=named_by_place(frame), B=frame):
        assert federate(tables, frame["ID"].to_list())[0] == {"rs900": (2, 0.4)}


def test_plink_rows_of_several_alleles_are_against_the_omitted_one(federate, analyze):
    def site(*tested):
        return table(*(row("rs900", "A", "C,G", beta, tested=allele) for allele, beta in tested))

    # The first site omits A, and the second C. So only A against C is one contrast.
    tables = {"A": site(("C", 0.1), ("G", 0.5)), "B": site(("A", -0.1), ("G", 0.4))}
    assert federate(tables)[0] == {"2:500:A:C": (2, 0.1), "2:500:A:G": (1, 0.5), "2:500:C:G": (1, 0.4)}
    assert sorted(analyze(tables)[0].values()) == [(1, 0.5), (2, 0.1)]


@pytest.mark.parametrize("min_sites", [1, 2])
def test_a_lone_allele_is_not_read_into_another_variant(federate, min_sites):
    lone, other = table(row("rs900", "A", "G", 1.2)).drop("REF", "ALT"), table(row("rs900", "A", "C", 0.1))
    tables = {"A": lone, "B": other, "C": other, "D": table(row("rs900", "A", "G"))}
    found, warnings = federate(tables, min_sites=min_sites)
    assert found["rs900"] == (2, 0.1)
    assert "1 variant(s) whose one allele" in warnings


def test_a_duplicated_probe_gives_way_to_the_rs_number(federate, analyze):
    doubled, plain = table(row("exm900", "A", "G", 0.1), row("rs900", "A", "G")), table(row("x", "A", "G"))
    for tables in in_every_order(A=doubled, B=plain):
        found, warnings = federate(tables)
        assert found == {"rs900": (2, 0.4)}
        assert "site A) has 1 row that its report will leave out" in warnings
    found, warnings = analyze({"A": doubled, "B": plain})
    assert found == {"exm900": (1, 0.1), "rs900": (2, 0.4)}
    assert "1 variant(s) have a place that is listed twice" in warnings


def test_a_probe_without_a_result_does_not_displace_one_with(federate):
    failed = row("rs900", "A", "G") | {"BETA": None, "SE": None, "P": None}
    tables = {"A": table(failed, row("exm900", "A", "G")), "B": table(row("rs900", "A", "G"))}
    assert federate(tables)[0] == {"rs900": (2, 0.4)}


@pytest.mark.parametrize("written", ["1,000,000", "1000000.0", "1 000 000", "1e+06", "1.000.000"])
def test_positions_are_read_in_any_spelling(tmp_path, written):
    frame = table().cast({"POS": pl.String})
    more = pl.DataFrame([row("rs900", "A", "G", position=written), row("rs901", "A", "G", position="here")])
    pl.concat([frame, more]).write_csv(path := tmp_path / "A.tsv", separator="\t")
    ran = run("enrol", path, "--site", "A", "-o", tmp_path / "A.json")
    assert json.loads((tmp_path / "A.json").read_text())["position"][-2:] == [None, 1_000_000]
    assert "1 position(s) are no numbers" in " ".join(ran.err.split())


@pytest.mark.parametrize(
    ("chromosome", "name", "n_sites"), [("XY", "x", 2), ("PAR1", "x", 2), ("25", "rs900", 2), ("25", "x", 1)]
)
def test_the_ends_of_x_are_on_x(federate, chromosome, name, n_sites):
    on_x, on_end = row("rs900", "A", "G", chromosome="X"), row(name, "A", "G", chromosome=chromosome)
    for tables in in_every_order(A=table(on_x), B=table(on_end)):
        assert federate(tables)[0]["rs900"] == (n_sites, 0.4)


def test_positive_estimates_without_pvalues_need_their_scale(tmp_path):
    for site, ratio in {"A": 1.1, "B": 1.2}.items():
        (tmp_path / f"{site}.csv").write_text(f"endpoint,estimate,se\nx,{ratio},0.1\ny,0.8,0.1\n")
    arguments = (
        "analyze",
        tmp_path / "A.csv",
        tmp_path / "B.csv",
        "--statistic",
        "inverse-variance",
        "--measure",
        "OR",
    )
    assert "--effect-scale A=ratio" in " ".join(run(*arguments, "--report", "full").err.split())
    assert run(*arguments, "--report", "full", "--effect-scale", "linear").status == 0


def test_inverse_variance_asks_for_no_sizes(read):
    enrolments = [ff.enrol(site, read(site, table().drop("N"))) for site in "AB"]
    assert "--sample-sizes" not in " ".join(
        enrolled_from(enrolments, None, 1, TableOptions.of({}, STUDY)).notes
    )


@pytest.mark.parametrize("order", list(permutations("ABC")))
def test_an_indel_of_unknown_order_never_joins_one_of_two_twins(federate, order):
    insertion, deletion = row(".", "A", "AT", 1.2), row(".", "AT", "A", 0.01)
    tables = {
        "A": without_reference(table(row("rs900", "A", "AT", 1.2))),
        "B": table(deletion),
        "C": table(insertion, deletion),
    }
    found, _ = federate({site: tables[site] for site in order})
    assert sorted(found.values()) == [(1, 1.2), (1, 1.2), (2, 0.01)]
