"""Which columns are chosen, and which never are."""

import pytest
from tables.helpers import by_site, only, read, said

from fedfwer.support.errors import FedfwerError

LAYOUTS = {
    "PLINK 1.9": " CHR SNP  BP A1 TEST NMISS BETA STAT    P\n"
    "   1   a 100  T  ADD   500 -0.1   -1 0.01\n"
    "   1   a 100  T  AGE   500  0.4   18 1e-9\n"
    "   1   b 200  T  ADD   500   NA   NA   NA\n",
    "PLINK 2": "#CHROM\tPOS\tID\tREF\tALT\tTEST\tOR\tP\n1\t1\ta\tC\tT\tADD\t0.9\t0.01\n"
    "1\t1\ta\tC\tT\tSEX\t2\t1e-9\n1\t2\tb\tC\tT\tADD\tNA\tNA\n",
    "REGENIE": "##MASKS=<M1>\nCHROM GENPOS ID N TEST BETA LOG10P EXTRA\n"
    "1 1 a 494 ADD -0.1 2 NA\n1 2 b 494 ADD NA NA TEST_FAIL\n",
    "SAIGE": "CHR POS MarkerID N BETA p.value p.value.NA\n1 4 a 1000 -0.1 0.01 0.02\n1 9 b 1000 NA NA NA\n",
    "GWAS-SSF": "chromosome\tbase_pair_location\tbeta\tp_value\tvariant_id\trsid\n"
    "1\t1\t-0.1\t0.01\ta\t#NA\n1\t2\t#NA\t#NA\tb\trs2\n",
    "GWAS-SSF with logarithms": "chromosome\tbase_pair_location\todds_ratio\tneg_log_10_p_value\trsid\n"
    "1\t1\t0.5\t2\ta\n1\t2\t#NA\t#NA\tb\n",
    "DESeq2": '"","baseMean","log2FoldChange","pvalue","padj"\n"a",5.5,-0.1,0.01,0.02\n"b",0,NA,NA,NA\n',
    "edgeR": "logFC\tlogCPM\tPValue\tFDR\na\t-0.1\t15.5\t0.01\t0.02\nb\t0.2\t3.1\tNA\tNA\n",
    "limma": '"logFC" "AveExpr" "t" "P.Value" "adj.P.Val" "B"\n'
    '"a" -0.1 7.1 -3 0.01 0.02 0.5\n"b" NA 2 NA NA NA NA\n',
    "rstatix": "outcome,estimate,p,p.adj,p.signif\na,-0.1,0.01,0.02,**\nb,NA,NA,NA,NA\n",
}


@pytest.mark.parametrize("tool", LAYOUTS)
def test_layouts_are_found_without_flags(write, tool):
    gathered = read(write(LAYOUTS[tool]), need_effects=True)
    assert only(gathered) == {"a": 0.01, "b": None}
    assert gathered.pvalues["table"].signs[0] == -1
    assert said(gathered.notes, "identifiers from", "p-values from", "effects from")
    assert gathered.warnings == []


def test_covariate_rows_are_counted(write):
    assert said(read(write(LAYOUTS["PLINK 2"])).notes, "left out 1 row(s) whose TEST is not 'ADD'")
    assert said(read(write("SNP,TEST,P\na,ADD,0.1\nb,DOM,0.2\n")).warnings, "1 identifier(s) have no row")
    assert said(read(write("SNP,TEST,P\na,DOM,0.1\nb,DOM,0.2\n")).warnings, "no row has the TEST 'ADD'")


def test_a_variant_without_a_name_is_known_by_its_place_and_alleles(write):
    path = write(
        "chromosome,base_pair_location,effect_allele,other_allele,p_value\n1,10,A,G,0.1\n1,10,T,G,0.2\n"
    )
    assert only(read(path)) == {"1:10:G:A": 0.1, "1:10:G:T": 0.2}
    assert only(read(path, id_column="chromosome:effect_allele")) == {"1:A": 0.1, "1:T": 0.2}


@pytest.mark.parametrize("name", ["padj", "FDR", "adj.P.Val", "q_value", "p_bonferroni", "Adjusted P-value"])
def test_an_adjusted_column_is_read_only_when_named(write, name):
    path = write(f"id,{name}\nh1,0.1\nh2,0.2\n")
    with pytest.raises(FedfwerError, match=r"already adjusted.* --p-column"):
        read(path)
    gathered = read(path, p_column=(name,))
    assert only(gathered) == {"h1": 0.1, "h2": 0.2}
    assert said(gathered.warnings, "named like adjusted p-values")


@pytest.mark.parametrize("scale", [None, "neg-log10"])
@pytest.mark.parametrize(
    ("name", "cells"),
    [("n", (120, 80)), ("enrolled", (120, 80)), ("se", (0.1, 0.2)), ("MAF", (0.1, 0.2)), ("blinded", (0, 1))],
)
def test_other_numbers_never_become_a_site(write, name, cells, scale):
    path = write(f"id,A,B,{name}\nh1,0.1,0.2,{cells[0]}\nh2,0.3,0.4,{cells[1]}\n")
    with pytest.raises(FedfwerError, match=rf"column '{name}' .* --p-column"):
        read(path, scale=scale)
    assert list(read(path, p_column=("a", "B")).pvalues) == ["A", "B"]


@pytest.mark.parametrize(
    ("text", "sites", "warning"),
    [
        ("id,A,B,remark\nh1,0.1,0.2,fine\n", ["A", "B"], "left out the column(s) of text 'remark'"),
        ("id,A,P\nh1,0.1,0.2\n", ["table"], "only 'P' was read"),
        ("id,site,p\nh1,A,0.1\nh2,B,0.2\n", ["table"], "use --site-column"),
        (",A,B\n0,0.1,0.2\n1,0.3,0.4\n", ["A", "B"], "identifiers are row numbers"),
        ("id,A,level\n" + "".join(f"h{n},0.{n}1,0.05\n" for n in range(9)), ["A", "level"], "one value"),
        ("id,A,B\nh1,0.1,0.2\nTotal,0.3,0.4\n", ["A", "B"], "looks like a summary"),
        ("id,A,B\nTP53,0.1,0.2\n2-Sep,0.3,0.4\n", ["A", "B"], "turned into dates"),
        ("id,A,B\n#1,0.1,0.2\nh2,0.3,0.4\n", ["A", "B"], "start with # but were read as rows"),
    ],
    ids=lambda each: each if isinstance(each, str) and "\n" not in each else "",
)
def test_a_doubtful_reading_is_warned_of(write, text, sites, warning):
    gathered = read(write(text))
    assert list(gathered.pvalues) == sites
    assert said(gathered.warnings, "table.csv", warning)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("SNP,P_BOLT_LMM_INF,P_BOLT_LMM\na,0.1,0.2\n", {}, "'P_BOLT_LMM_INF', 'P_BOLT_LMM' .* --p-column"),
        ("id,A,A\nh1,0.1,0.2\n", {}, "columns 2 and 3 are both named 'A'"),
        ("A,B\n0.1,0.2\n0.3,0.4\n", {}, "no column of identifiers .* --id-column"),
        ("id,A,B\nh1,0.1,5%\nh2,0.3,7%\n", {}, "column 'B': '5%' is not a p-value"),
        ("id,p\nh1,0.1\n", {"p_column": ("q",)}, "no column is named 'q'. Give --p-column one of 'id', 'p'"),
        ("id,p\nh1,0.1\n", {"p_column": ("p",), "id_column": "p"}, "'p' is given twice"),
        ("id,site,p\nh1,A,0.1\nh2,a,0.2\n", {"site_column": "site"}, "row 3.* only in case"),
        ("id,site,p\nh1,A,0.1\nh2,,0.2\n", {"site_column": "site"}, "row 3.* does not name a site"),
        ("id,site,p\nh1,A,0.1\nh1,A,0.2\n", {"site_column": "site"}, "rows 2 and 3.* twice for one site"),
    ],
    ids=range(9),
)
def test_an_ambiguous_layout_is_refused(write, text, options, message):
    with pytest.raises(FedfwerError, match=message):
        read(write(text), **options)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("id,A,B\n#3,,\nh,0.5,0.5\n", {"A": {"#3": None, "h": 0.5}, "B": {"#3": None, "h": 0.5}}),
        ("what,A,B\nNA,1,0.5\n", {"A": {"NA": None}, "B": {"NA": None}}),
        ("what,1,2\ngene,NA,1\nh,0.2,0.5\n", {"1": {"gene": None, "h": 0.2}, "2": {"gene": 1, "h": 0.5}}),
    ],
    ids=["comment", "gap", "header"],
)
def test_a_hypothesis_named_like_something_else_keeps_its_row(write, text, values):
    assert by_site(read(write(text))) == values


def test_each_file_may_have_its_own_name_for_the_pvalues(write):
    paths = write("id,P1,x\nh1,0.1,0.9\n", "A.csv"), write("id,x,P2\nh1,0.9,0.2\n", "B.csv")
    assert by_site(read(*paths, p_column=("P1", "P2"))) == {"A": {"h1": 0.1}, "B": {"h1": 0.2}}
