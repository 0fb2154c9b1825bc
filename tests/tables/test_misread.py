"""Kinds of table that are easily misread. Each gives the truth or a refusal, with a remedy that works."""

import numpy as np
import pandas as pd
import pytest
from running import run
from scipy import stats
from tables.helpers import by_site, only, read, said

import fedfwer
from fedfwer import FedfwerError


def rejected(ran):
    return [row["hypothesis"] for row in ran.json["hypotheses"] if row["rejected"]]


@pytest.mark.parametrize(
    ("name", "flags", "found", "words"),
    [
        ("serial_id_a", [], ["1:1007"], "identifiers from 'chr:pos'"),
        ("row_numbers_a", [], [], "identifiers from 'Protein'"),
        ("other_test_p_a", [], None, "--p-column"),
        ("other_test_p_a", ["--p-column", "Sig. (2-tailed)"], ["sleep"], ""),
        ("unheaded_column_a", [], None, "one field more than the header"),
        ("formulas_a", [], None, "never to have been calculated"),
        ("stata_esttab_a", [], ["age"], "as Stata writes"),
        ("line_breaks_a", ["--site-column", "lab"], ["h1"], ""),
        ("adjusted_name_a", [], ["GO1"], "named like adjusted"),
        ("pooled_as_site_a", [], None, "'Combined' is named like a result that pools"),
        ("one_site_as_many_a", [], None, "--p-column"),
        ("transposed_a", [], None, "Transpose"),
        ("log10_signed_a", [], None, "--scale"),
        ("log10_signed_a", ["--scale", "log10"], ["rs1"], "scale log10"),
        ("scale_all_files_a", ["--scale", "neg-log10"], None, "plain p-values"),
        ("multiplied_log_a", [], None, "multiple of a logarithm"),
        ("multiplied_log_a", ["--scale", "neg-log10"], None, "multiple of a logarithm"),
        ("na_identifier_a", [], [], "'NA' marks a missing name"),
        ("intercept_a", [], ["(Intercept)"], "looks like a model's intercept"),
        ("pick_test_a", [], None, "--keep 'TEST=DOM'"),
        ("pick_test_a", ["--keep", "TEST=DOM"], ["rs1"], "whose TEST is 'AGE'"),
        ("repeated_header_a", [], ["rs1"], "1 repeat(s) of the header"),
        ("gwas_vcf_a", ["--direction", "greater"], ["rs1"], "p-values from 'LP'; effects from 'ES'"),
        ("ssf_missing_id_a", [], ["1:1:A:G"], "named by position"),
        ("ssf_repeated_id_a", [], ["1:1:A:G"], "named by position"),
        ("allele_flip_a", ["--direction", "greater"], ["rs1"], "changed the sign of 1 effect(s)"),
    ],
)
def test_the_samples(shared, name, flags, found, words):
    ran = run(
        "analyze", *sorted(shared.glob(f"inputs/misread/{name}.*")), "--report", "full", "--json", *flags
    )
    assert words in ran.err
    assert ran.status == 2 if found is None else rejected(ran) == found


def test_a_site_is_not_handed_the_coefficients(write):
    protocol = fedfwer.make_protocol(["B", "T"], ["age", "bmi"], report="full")
    for site, text in [
        ("B", "Variable,B,S.E.,Wald,Sig.\nage,.004,.01,.16,.68915\nbmi,.021,.03,.49,.48393\n"),
        ("T", "term,estimate,se,t,p\nage,.004,.01,.4,.68915\nbmi,.021,.03,.7,.48393\n"),
    ]:
        report = fedfwer.make_report(protocol, site, fedfwer.read_table(write(text)))
        assert report.cells.tolist() == [0.68915, 0.48393]


@pytest.mark.parametrize(
    ("header", "names", "remedy"),
    [
        ("id,Protein IDs,p", ["P05231", "P02741", "Q9Y6K9"], "Protein IDs"),
        ("ID,chr,pos,p", ["1,100", "1,200", "2,300"], "chr:pos"),
    ],
)
def test_each_sites_own_serial_numbers_do_not_join(write, header, names, remedy):
    def table(order, name):
        return write(
            header + "\n" + "".join(f"{n},{names[at]},0.{at + 1}1\n" for n, at in enumerate(order, 1)), name
        )

    with pytest.raises(FedfwerError, match=f"serial numbers cannot join.*--id-column '{remedy}'"):
        read(table([0, 1, 2], "A.csv"), table([2, 0, 1], "B.csv"))
    joined = by_site(read(table([0, 1, 2], "A.csv"), table([2, 0, 1], "B.csv"), id_column=remedy))
    assert joined["A"] == joined["B"]
    assert read(table([0, 1, 2], "A.csv"), table([0, 1, 2], "B.csv")).warnings == []


def test_the_pvalues_of_another_test_are_doubted(write):
    with pytest.raises(FedfwerError, match="belongs to another test"):
        read(write("outcome,Shapiro p,t\npain,0.001,0.4\nmood,0.5,3.9\n"))
    assert said(read(write("outcome,Shapiro p,diff\npain,0.001,0.4\n")).warnings, "by a part of its name")
    assert only(read(write("ID,pvalue,p.adjust,qvalue\nGO1,0.01,0.02,0.03\n"))) == {"GO1": 0.01}


RNG = np.random.default_rng(0)
SITES = pd.DataFrame(RNG.uniform(0.02, 0.9, (12, 2)), [f"g{n}" for n in range(12)], ["Leeds", "Porto"])


@pytest.mark.parametrize(
    "extra",
    [
        {"Overall": RNG.random(12)},
        {"Turku": stats.combine_pvalues(SITES, axis=1).pvalue.round(4)},
        {"Turku": stats.combine_pvalues(SITES, axis=1, method="stouffer").pvalue},
        {"Turku": 2 * np.minimum(SITES.Leeds, 1 - SITES.Leeds)},
        {"lower": SITES.Leeds / 3, "upper": SITES.Leeds**0.3},
    ],
    ids=["named", "Fisher", "Stouffer", "both tails", "limits"],
)
def test_one_result_is_not_counted_twice_in_any_shape(write, extra):
    frame = SITES.assign(**extra)
    long = frame.melt(ignore_index=False, var_name="lab", value_name="p").to_csv(index_label="gene")
    for reading in (
        lambda: read(write(frame.to_csv(index_label="gene"))),
        lambda: read(write(long), site_column="lab"),
        lambda: fedfwer.analyze(frame, report="full"),
    ):
        with pytest.raises(FedfwerError, match="needs independent sites"):
            reading()
    kept = read(write(long), site_column="lab", keep=tuple(f"lab!={name}" for name in extra))
    assert (list(kept.pvalues), kept.warnings) == (["Leeds", "Porto"], [])
    assert said(fedfwer.analyze(frame, sites=list(frame), report="full").warnings, "independent sites")


@pytest.mark.parametrize(
    ("name", "scale", "cell"),
    [
        ("log(P)", "log10", -3),
        ("LOG10P", "log10", -3),
        ("x", "neg-ln", np.log(1000)),
        ("z", None, -3.2905267),
    ],
)
def test_scales_and_z_scores(write, name, scale, cell):
    assert only(read(write(f"id,{name}\nh1,{cell}\n"), scale=scale))["h1"] == pytest.approx(0.001)


def test_an_effect_and_its_error_stand_in_for_a_pvalue(write):
    gathered = read(write("id,beta,se\nh1,-0.391993,0.2\nh2,50,1\nh3,1,0\n"), need_effects=True)
    assert gathered.pvalues["table"].values[:2] == pytest.approx([0.05, -544.66], rel=1e-4)
    assert only(gathered)["h3"] is None
    assert said(gathered.warnings, "taken for a z score")
    with pytest.raises(FedfwerError, match="error of the ratio"):
        read(write("id,OR,se\nh1,1.5,0.2\n"))
    assert list(read(write("id,X,Y,Z\nh1,0.1,0.2,0.35\n")).pvalues) == ["X", "Y", "Z"]


def test_a_scale_does_not_turn_another_files_plain_pvalues_into_logarithms(write):
    plain = write("SNP P\nrs1 0.001\nrs2 0.98\n", "B.txt")
    with pytest.raises(FedfwerError, match="may hold plain p-values"):
        read(
            write("SNP score\nrs1 4.3\nrs2 0.3\n", "A.txt"),
            plain,
            scale="neg-log10",
            p_column=("score", "P"),
        )
    assert by_site(read(write("SNP neg_log10_p\nrs1 3\n", "A.txt"), plain))["A"]["rs1"] == 0.001


@pytest.mark.parametrize("condition", ["P<0.05", "BETA>0", "Z_STAT>2", "FDR<0.1", "CHISQ>=3", "abs_beta>1"])
def test_rows_are_never_kept_by_their_results(write, condition):
    path = write(
        "SNP,INFO,BETA,Z_STAT,CHISQ,abs_beta,FDR,P\na,0.9,1,3,9,1,0.1,0.01\nb,0.2,1,3,9,1,0.1,0.02\n"
    )
    with pytest.raises(FedfwerError, match="voids the guarantee"):
        read(path, keep=(condition,))
    assert only(read(path, keep=("INFO>=0.3",))) == {"a": 0.01}


def test_a_folder_is_one_table_in_parts(write, tmp_path):
    write("SNP P\nrs1 0.1\n", "A/chr2.txt"), write("P SNP\n0.2 rs2\n", "A/chr10.txt"), write("x", "A/run.log")
    assert by_site(read(tmp_path / "A")) == {"A": {"rs1": 0.1, "rs2": 0.2}}
    write("SNP P\nrs3 0.1\nrs1 0.3\n", "A/chr11.txt")
    with pytest.raises(FedfwerError, match=r"rows 2 of chr2\.txt and 3 of chr11\.txt"):
        read(tmp_path / "A")
    write("SNP Q\nrs3 0.1\n", "A/chr11.txt")
    with pytest.raises(FedfwerError, match="not those of chr2"):
        read(tmp_path / "A")


def test_gwas_vcf_follows_each_rows_format_and_needs_one_trait(write):
    head = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tbmi\tldl\n"
    rows = "1\t1\ta\tG\tA\t.\tPASS\t.\tES:SE:LP\t-1:1:2\t1:1:3\n1\t2\tb\tG\tA\t.\tPASS\t.\tLP:ES\t1:1\t.\n"
    with pytest.raises(FedfwerError, match="'bmi:LP', 'ldl:LP' could each"):
        read(write(head + rows))
    gathered = read(write(head + rows), p_column=("bmi:LP",), need_effects=True)
    assert (only(gathered), gathered.pvalues["table"].signs.tolist()) == ({"a": 0.01, "b": 0.1}, [-1, 1])


def test_a_variant_without_a_name_makes_every_table_go_by_position(write):
    head = "chromosome,base_pair_location,effect_allele,other_allele,p_value,rsid\n1,1,G,A,0.1,rs1\n"
    paths = write(head + "1,2,G,A,0.2,rs2\n", "A.csv"), write(head + "1,2,G,A,0.3,#NA\n", "B.csv")
    assert by_site(read(*paths))["B"] == {"1:1:A:G": 0.1, "1:2:A:G": 0.3}
    protocol = fedfwer.make_protocol(["B"], ["rs1", "rs2"], report="full")
    assert fedfwer.make_report(protocol, "B", fedfwer.read_table(paths[1])).n_gaps == 1


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (
            "CHR SNP POS A1 A2 N AF1 T SE_T P_noSPA BETA SE P CONVERGE\n1 a 1 A G 9 .1 -1 1 .5 -.1 .1 .01 1\n",
            "a",
        ),
        (
            "Region Group max_MAF Pvalue Pvalue_Burden Pvalue_SKAT BETA_Burden\na lof 0.1 .01 .2 .3 -.1\n",
            "a:lof:0.1",
        ),
        ("#chrom\tpos\tref\talt\trsids\tpval\tmlogp\tbeta\n1\t5\tA\tG\trs1\t0.01\t2\t-.1\n", "1:5:A:G"),
        (
            "rs_number reference_allele other_allele beta p-value _-log10_p-value q_p-value\na A G -.1 .01 2 .5\n",
            "a",
        ),
        ("Variable,B,Std. Error,Beta,t,Sig.\na,-.2,.1,-.1,-2.6,.01\n", "a"),
        ("Parameter,DF,Estimate,StdErr,tValue,Probt\na,1,-.1,.1,-2.6,.01\n", "a"),
        ("Parameter,Estimate,Standard Error,t Value,Pr > |t|\na,-.1,.1,-2.6,.01\n", "a"),
        ("phenotype_id,variant_id,af,pval_nominal,slope,slope_se\ng,v,.1,.01,-.1,.1\n", "g:v"),
        (
            "phenotype_id,num_var,variant_id,pval_nominal,slope,pval_perm,pval_beta\ng,9,v,1e-5,-1,.02,.01\n",
            "g",
        ),
        ("chr rs ps allele1 allele0 beta se p_wald p_lrt\n1 a 5 A G -.1 .1 .01 .02\n", "a"),
        (",p_val,avg_log2FC,pct.1,pct.2,p_val_adj\na,.01,-.1,.5,.4,1\n", "a"),
    ],
    ids=range(11),
)
def test_more_tools_need_no_flags(write, text, name):
    if "Pvalue_SKAT" in text or "pval_beta" in text:  # These two tests have no sign.
        assert only(read(write(text))) == {name: 0.01}
        with pytest.raises(FedfwerError, match="is a test without a sign"):
            read(write(text), need_effects=True)
        return
    gathered = read(write(text), need_effects=True)
    assert (only(gathered), gathered.pvalues["table"].signs[0], gathered.warnings) == ({name: 0.01}, -1, [])


def test_a_summary_is_no_case():
    for last in ("Overall", "Macro avg", "Alle"):
        scores = {"case": ["c1", "c2", "c3", last], "new": [0.9, 0.8, 0.7, 0.8], "old": [0.8, 0.7, 0.6, 0.7]}
        with pytest.raises(FedfwerError, match="like a summary"):
            fedfwer.compare_models(scores, models=["new", "old"])


def test_python_reads_a_table_as_the_command_line_does(write):
    path = write("gene,lab,INFO,p,beta\ng,A,1,0.00123,1\ng,B,1,0.00456,-1\nh,A,1,0.789,-1\nh,B,0,0.5,1\n")
    flags = ["--site-column", "lab", "--keep", "INFO>0", "--direction", "less", "--report", "full"]
    table = fedfwer.read_table(path, site_column="lab", keep="INFO>0")
    result = fedfwer.analyze(table, direction="less", report="full")
    assert result.to_dict() == run("analyze", path, *flags, "--json").json
    assert (table.sites, table.hypotheses) == (["A", "B"], ["g", "h"])
    assert fedfwer.make_report(result.protocol, "B", table).cells[0] == 0.00228
    with pytest.raises(TypeError, match="not a table option"):
        fedfwer.read_table(path, p_col="p")
