"""Cohorts that code their alleles differently give the result of aligned ones."""

import shutil
import subprocess

import numpy as np
import polars as pl
import pytest
from running import run
from scipy import stats

import fedfwer

SIZE = 1200  # Enough for the family to go in a side file.
RNG = np.random.default_rng(0)
Z = RNG.normal(size=(SIZE, 3)) + np.repeat([4, -4, 0], [10, 10, SIZE - 20])[:, None]
PAIRS = RNG.choice(["AG", "CT", "GA", "TG", "AC"], SIZE)
OTHER_STRAND, NUMERIC = str.maketrans("ACGT", "TGCA"), str.maketrans("ACGT", "1234")
EITHER = ("--direction", "either", "--report", "full")


def cohort(site, spell=lambda pair: pair, swaps=None, pairs=PAIRS):
    """A site's results, in which each variant is swapped or not, and then spelled in its own way."""
    swaps = RNG.random(SIZE) < 0.5 if swaps is None else swaps
    spelled = [spell(pair[::-1] if swap else pair) for pair, swap in zip(pairs, swaps, strict=True)]
    z = Z[:, site] * np.where(swaps, -1, 1)
    columns = {
        "id": [f"rs{k}" for k in range(SIZE)],
        "chr": "1",
        "pos": np.arange(SIZE) + 100,
        "beta": z / 10,
    }
    alleles = {"ea": [pair[0] for pair in spelled], "oa": [pair[1] for pair in spelled]}
    return pl.DataFrame({**columns, **alleles, "p": 2 * stats.norm.sf(abs(z))})


def written(folder, **frames):
    for name, frame in frames.items():
        frame.write_csv(folder / f"{name}.tsv", separator="\t")
    return [folder / f"{name}.tsv" for name in frames]


def column(found, name):
    return [row[name] for row in found["hypotheses"]]


def test_three_real_layouts_through_a_protocol_and_in_analyze(tmp_path):
    family = cohort(0, swaps=np.zeros(SIZE, bool))
    c = pl.col
    frames = {
        "plink": cohort(0).select(
            **{"#CHROM": c.chr},
            POS=c.pos,
            ID=c.id,
            REF=pl.min_horizontal("ea", "oa"),
            ALT=pl.max_horizontal("ea", "oa"),
            A1=c.ea,
            OR=c.beta.exp(),
            P=c.p,
        ),
        "regenie": cohort(1, lambda pair: pair.translate(NUMERIC)).select(
            CHROM=c.chr, GENPOS=c.pos, ID=c.id, ALLELE0=c.oa, ALLELE1=c.ea, BETA=c.beta, LOG10P=-c.p.log10()
        ),
        "saige": cohort(2, lambda pair: pair.translate(OTHER_STRAND).lower())
        .select(MarkerID=c.id, Allele1=c.oa, Allele2=c.ea, BETA=c.beta, **{"p.value": c.p})
        .reverse(),
    }
    listed, *tables = written(tmp_path, family=family.drop("p", "beta"), **frames)
    protocol, reports = tmp_path / "protocol.toml", [tmp_path / f"{site}.json" for site in frames]
    run("init", "--sites", ",".join(frames), "--family", listed, *EITHER, "-o", protocol)
    notes = "".join(
        run("report", protocol, table, "--site", table.stem, "-o", report).err
        for table, report in zip(tables, reports, strict=True)
    )
    for words in (
        "whose alleles are swapped",
        "from lower case, or from 1 to 4",
        f"{SIZE:,} variant(s) from the other strand",
    ):
        assert words in notes
    found, expected = (
        run("combine", protocol, *reports, "--json").json,
        2 * stats.norm.sf(abs(Z.sum(axis=1)) / 3**0.5),
    )
    assert column(found, "pvalue") == pytest.approx(expected, rel=1e-8)
    assert column(found, "direction") == np.where(Z.sum(axis=1) > 0, "+", "-").tolist()
    assert (column(found, "effect_allele"), column(found, "position")) == (
        family["ea"].to_list(),
        family["pos"].to_list(),
    )
    assert column(run("analyze", *tables, *EITHER, "--json").json, "pvalue") == pytest.approx(
        expected, rel=1e-8
    )
    in_python = fedfwer.make_protocol(list(frames), family, direction="either", report="full")
    assert in_python == fedfwer.load_protocol(protocol)


HEAD = "id,ea,oa,beta,p"
FIRST = f"{HEAD}\na,A,G,1,0.0123\nb,A,T,1,0.0123\nc,AT,A,-1,0.0123\n"


@pytest.mark.parametrize(
    ("second", "marks", "words"),
    [
        (
            f"{HEAD}\na,G,A,1,0.0123\nb,T,A,-1,0.0123\nc,A,AT,-1,0.0123\n",
            ["+-", "++", "-+"],
            "changed the sign of 3",
        ),
        (f"{HEAD}\na,T,C,-1,0.0123\nb,A,T,1,0.0123\n", ["+-", "+?", "-?"], "made gaps of 1 A/T or C/G"),
        (f"{HEAD}\na,T,C,-1,0.0123\nb,T,NA,1,0.0123\n", ["+-", "+?", "-?"], "made gaps of 1 A/T or C/G"),
        (
            f"{HEAD},strand\na,T,C,-1,0.0123,-\nb,A,T,1,0.0123,-\n",
            ["+-", "+-", "-?"],
            "as the strand column says",
        ),
        (
            f"{HEAD}\na,A,C,-1,0.0123\nb,A,T,1,0.0123\nc,ATT,A,1,0.0123\n",
            ["+?", "++", "-?"],
            "2 variant(s) whose alleles cannot",
        ),
        ("id,A1,beta,p\na,G,-1,0.0123\nb,A,1,0.0123\n", ["++", "++", "-?"], "changed the sign of 1"),
    ],
    ids=["swapped", "unexplained flip", "flip with half a pair", "strand column", "mismatch", "one allele"],
)
def test_each_case_is_aligned_and_counted(write, second, marks, words):
    ran = run("analyze", write(FIRST, "A.csv"), write(second, "B.csv"), *EITHER, "--json")
    assert column(ran.json, "site_directions") == marks
    assert words in ran.err


def test_identifiers_that_spell_the_alleles_match_in_either_order(write):
    paths = (
        write(f"{HEAD}\n1:100:A:G,G,A,1,0.0123\n", "A.csv"),
        write(f"{HEAD}\n1:100:G:A,A,G,-1,0.0123\n", "B.csv"),
    )
    assert column(run("analyze", *paths, *EITHER, "--json").json, "site_directions") == ["++"]


def test_alignment_is_never_skipped_in_silence(write, tmp_path):
    first, plain = write(FIRST, "A.csv"), write("id,x,y,beta,p\na,G,A,-1,0.0123\n", "B.csv")
    assert "cannot be aligned" in run("analyze", first, plain, *EITHER).err
    assert run("analyze", first, plain, *EITHER).status == 2
    warned = run("analyze", first, plain, "--direction", "greater", "--report", "full")
    assert (warned.status, "cannot be aligned" in warned.err) == (0, True)
    flags = ["--effect-allele-column", "x", "--effect-allele-column", "ea", "--other-allele-column", "y"]
    assert column(run("analyze", first, plain, *EITHER, *flags, "--json").json, "site_directions")[0] == "++"
    protocol = fedfwer.make_protocol(["A"], ["a", "b", "c"], direction="either", report="full")
    assert "were not aligned" in " ".join(
        fedfwer.make_report(protocol, "A", fedfwer.read_table(first)).warnings
    )


def test_a_wide_table_carries_an_effect_for_each_site(write):
    for text in ("id,p_A,beta_A,p_B,OR_B\n", "id,A,beta_A,B,B_OR\n"):
        path = write(text + "x,0.0123,-1,0.0234,1.5\ny,0.5123,1,0.6234,0.5\n")
        found = run("analyze", path, *EITHER, "--sample-sizes", "A=1,B=2", "--json").json
        assert column(found, "site_directions") == ["-+", "+-"]
        whole = fedfwer.analyze(fedfwer.read_table(path), direction="either", report="full")
        assert whole.site_directions.tolist() == ["-+", "+-"]
        protocol = fedfwer.make_protocol(["A", "B"], ["x", "y"], direction="either", report="full")
        assert fedfwer.make_report(protocol, "B", fedfwer.read_table(path, site="B")).signs.tolist() == [
            1,
            -1,
        ]


def test_a_bound_is_refused_unless_it_is_valid_for_both_directions(write):
    path = write("id,beta,p\nx,1,<0.001\ny,-1,0.4123\n")
    assert "with --discrete" in run("analyze", path, *EITHER).err
    assert run("analyze", path, *EITHER, "--discrete", "--json").json["n_rejected"] == 1
    assert (
        run("analyze", path, "--direction", "either", "--report", "edges:0.01,0.5,0.99", "--json").json[
            "n_rejected"
        ]
        == 1
    )


@pytest.mark.skipif(not shutil.which("plink2"), reason="PLINK 2 is not installed")
def test_real_plink_output_where_the_minor_allele_differs_between_sites(tmp_path):
    rng, people = np.random.default_rng(1), [f"p{n}" for n in range(300)]
    for site, frequency in (("A", 0.3), ("B", 0.7)):
        dosages = rng.binomial(2, frequency, (30, len(people)))
        trait = 0.6 * dosages[0] - 0.6 * dosages[1] + rng.normal(size=len(people))
        rows = [
            f"1\t{k + 1}\trs{k}\tA\tG\t.\t.\t.\tGT\t" + "\t".join(["0/0", "0/1", "1/1"][d] for d in row)
            for k, row in enumerate(dosages)
        ]
        header = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t" + "\t".join(people)
        (tmp_path / "g.vcf").write_text("\n".join(["##fileformat=VCFv4.2", header, *rows, ""]))
        pl.DataFrame({"#IID": people, "y": trait}).write_csv(tmp_path / "y.tsv", separator="\t")
        for name, extra in ((site, []), (f"aligned{site}", ["omit-ref"])):
            command = [
                "plink2",
                "--vcf",
                "g.vcf",
                "--pheno",
                "y.tsv",
                "--glm",
                "allow-no-covars",
                *extra,
                "--out",
                name,
            ]
            subprocess.run([*command, "--memory", "640"], cwd=tmp_path, check=True, capture_output=True)
    own, aligned = (
        run("analyze", *sorted(tmp_path.glob(f"{stem}[AB].y.glm.linear")), *EITHER, "--json")
        for stem in ("", "aligned")
    )
    assert "changed the sign of 30 effect(s)" in own.err
    assert column(own.json, "pvalue") == pytest.approx(column(aligned.json, "pvalue"))
    assert column(own.json, "site_directions")[:2] == ["++", "--"]


def decided(write, tables, *flags):
    """Each hypothesis's row of the results, for tables given as their lines."""
    paths = [write("\n".join([HEAD, *lines, ""]), f"{site}.csv") for site, lines in tables.items()]
    ran = run("analyze", *paths, *flags, "--json")
    return {row["hypothesis"]: row for row in ran.json["hypotheses"]}, ran


def test_a_stranger_in_the_first_row_does_not_shift_the_alleles(write):
    tables = {
        "A": ["rs0,G,A,1,0.91234", "rs1,A,G,1,6.34e-5", "rs2,G,A,-1,0.84123"],
        "B": ["rs1,A,G,-1,6.34e-5", "rs2,G,A,1,0.76123", "rs3,A,G,1,0.76123"],
    }
    rows, _ = decided(write, tables, *EITHER, "--family", write("rs1\nrs2\nrs3\n", "family.txt"))
    assert [(row["effect_allele"], row["site_directions"]) for row in rows.values()] == [
        ("A", "+-"),
        ("G", "-+"),
        ("A", "?+"),
    ]


def test_an_unsigned_second_round_keeps_the_p_values_that_it_cannot_align(write):
    lines = ["rs1,A,T,1,0.02134", "rs2,G,A,-1,0.84123", "rs3,A,G,1,0.76123"]
    tables = {"A": lines, "B": [lines[0], "rs2,C,T,-1,0.84123", "rs3,A,C,1,0.76123"]}
    full, _ = decided(write, tables, "--report", "full")
    rows, ran = decided(write, tables, "--follow-up", 3)
    assert [row["n_reporting"] for row in rows.values()] == [2, 2, 2]
    assert (rows["rs1"]["pvalue"], rows["rs1"]["rejected"]) == (full["rs1"]["pvalue"], True)
    assert "left out the effects of 1 A/T or C/G" in ran.err


def test_a_site_makes_a_gap_where_the_family_has_no_effect_allele(write):
    family = write("id,effect_allele,other_allele\nrs1,0,G\nrs2,G,A\nrs3,A,C\n", "family.csv")
    protocol = fedfwer.make_protocol(["A", "B"], family, direction="either", report="full")
    table = write(f"{HEAD}\nrs1,G,A,1,6.34e-5\nrs2,A,G,1,0.51234\nrs3,A,C,-1,0.71234\n")
    report = fedfwer.make_report(protocol, "A", fedfwer.read_table(table))
    assert report.signs.tolist() == [0, -1, -1]
    assert np.isnan(report.cells[0])
    assert any("1 variant(s) whose effect allele the family lacks" in each for each in report.warnings)


@pytest.mark.parametrize("order", ["AB", "BA"])
def test_an_effect_without_its_allele_is_a_gap_in_either_order(write, order):
    rest = ["rs2,G,A,1,0.51234", "rs3,A,C,-1,0.71234"]
    tables = {"A": ["rs1,0,G,1,6.34e-5", *rest], "B": ["rs1,G,A,1,6.34e-5", *rest]}
    rows, _ = decided(write, {site: tables[site] for site in order}, *EITHER)
    assert rows["rs1"]["site_directions"] == order.replace("A", "?").replace("B", "+")


def test_an_insertion_is_not_joined_to_a_deletion(write):
    rows, _ = decided(write, {"A": ["1:100:A:AT,AT,A,1,0.0027"], "B": ["1:100:AT:A,A,AT,-1,0.0027"]}, *EITHER)
    assert [row["n_reporting"] for row in rows.values()] == [1, 1]


def test_a_repeat_is_refused_when_its_alleles_are_spelled_the_other_way_round(write):
    family = write("SNP,CHR,BP,A1,A2\n1:100:A:G,1,100,G,A\n1:200:C:T,1,200,T,C\n", "family.csv")
    lines = [
        "1:100:G:A,1,100,G,A,1,0.9123",
        "1:200:C:T,1,200,T,C,-1,0.6123",
        "1:100:G:A,1,100,G,A,1,1.23e-12",
    ]
    site = write("\n".join(["SNP,CHR,BP,A1,A2,BETA,P", *lines, ""]), "A.csv")
    assert "'1:100:G:A' is listed twice" in run("analyze", site, "--family", family, *EITHER).err


@pytest.mark.parametrize(("sizes", "flag"), [("N_A,N_B", "N_A"), ("N_A,N", "N")])
def test_no_site_of_a_wide_table_takes_anothers_size(write, sizes, flag):
    path = write(
        f"id,p_A,beta_A,p_B,beta_B,{sizes}\nx,0.0123,-1,0.0234,1.5,10,90\ny,0.5123,1,0.6234,-1,10,90\n"
    )
    assert "has no sizes of its own" in run("analyze", path, *EITHER, "--n-column", flag).err
