"""The sample inputs, each standing for a kind of fault, and the real output of other tools."""

import csv
import math

import numpy as np
import pytest
from scipy.special import chdtrc
from tables.helpers import CLEAN_VALUES, by_site, only, read, said

from fedfwer.procedure.encodings.one_sided import OneSided
from fedfwer.study.pvalues import BOUND, EXACT, ROUNDED_ZERO, log_of
from fedfwer.support.errors import FedfwerError


def fisher(sites):
    """Fisher's combined p-values, with a gap counted as 1."""
    logs = np.array([log_of(each.values) for each in sites])
    return chdtrc(2 * len(logs), -2 * np.nansum(logs, axis=0))


def fisher_of_two_neg_log10(sites):
    total = -sum(log_of(each.values) for each in sites)
    return (total - np.log1p(total)) / math.log(10)


@pytest.mark.parametrize("name", ["clean.csv", "spreadsheet.csv", "trailing_tab.tsv", "r_write_table.txt"])
def test_saved_forms_equal_the_clean_table(shared, name):
    gathered = read(shared / "inputs" / name)
    assert by_site(gathered) == CLEAN_VALUES
    assert fisher(gathered.pvalues.values()) == pytest.approx([1.20687e-5, 0.450046, 3.86436e-5], rel=1e-5)
    assert gathered.warnings == []


def test_as_printed(shared):
    gathered = read(shared / "inputs/as_printed.csv")
    assert by_site(gathered) == CLEAN_VALUES
    assert gathered.pvalues["A"].kinds.tolist() == [BOUND, EXACT, EXACT]
    assert gathered.pvalues["B"].kinds.tolist() == [EXACT, EXACT, BOUND]
    assert gathered.pvalues["C"].kinds is None
    assert said(gathered.warnings, "2 p-value(s) are bounds", "upper end", "row 2, column 'A': '<0.001'")


def test_tiny(shared):
    sites = read(shared / "inputs/tiny.csv").pvalues.values()
    assert fisher_of_two_neg_log10(sites) == pytest.approx([397.035, 1496.286, 0], abs=1e-3)


def test_zero(shared):
    gathered = read(shared / "inputs/zero.csv")
    assert fisher(gathered.pvalues.values())[0] == pytest.approx(1.02103e-3, rel=1e-5)
    assert fisher_of_two_neg_log10(gathered.pvalues.values())[1] == pytest.approx(307.067, abs=1e-3)
    assert gathered.pvalues["A"].kinds.tolist() == [ROUNDED_ZERO, EXACT, EXACT]
    assert [each.decimals for each in gathered.pvalues.values()] == [3, None]
    assert said(gathered.warnings, "0.0005", "row 2, column 'A'")
    assert said(gathered.warnings, "1e-308", "row 3, column 'B'")


def test_gaps(shared):
    assert by_site(read(shared / "inputs/gaps.csv")) == {
        "A": {"h1": 0.001, "h2": None, "h3": 0.3},
        "B": {"h1": None, "h2": None, "h3": 0.5},
        "C": {"h1": 0.002, "h2": None, "h3": None},
    }


def test_duplicate(shared):
    with pytest.raises(FedfwerError, match=r"duplicate.csv, rows 2 and 4, column 'id': 'h1' .* Keep one row"):
        read(shared / "inputs/duplicate.csv")


def test_above_one(shared):
    with pytest.raises(FedfwerError, match=r"above_one.csv, row 2, column 'A': '7.3' .* --scale neg-log10"):
        read(shared / "inputs/above_one.csv")


def test_opposite_effects(shared):
    path = shared / "inputs/opposite_effects.csv"
    sites = read(path, site_column="site", effect_column=("beta",), need_effects=True).pvalues.values()
    assert [each.signs.tolist() for each in sites] == [[1, 1], [-1, 1]]
    combined = fisher(OneSided(("greater",)).as_sent(each) for each in sites)
    assert combined == pytest.approx([4.29855e-3, 2.89916e-4], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "identifier", "pvalue", "effect"),
    [
        ("plink19.assoc", "SNP", "P", "OR"),
        ("plink19.assoc.linear", "SNP", "P", "BETA"),
        ("plink2.glm.linear", "ID", "P", "BETA"),
        ("plink2.glm.logistic.hybrid", "ID", "P", "OR"),
        ("plink2_log10.glm.linear", "ID", "LOG10_P", "BETA"),
        ("regenie_firth_Y1.regenie", "ID", "LOG10P", "BETA"),
        ("saige_binary.txt", "SNPID", "p.value", "BETA"),
        ("deseq2_pydeseq2.csv", "", "pvalue", "log2FoldChange"),
        ("edgeR_galaxy.tsv", "GeneID", "PValue", "logFC"),
    ],
)
def test_output_of_other_tools(shared, name, identifier, pvalue, effect):
    path = shared / "data/layouts" / name
    lines = [",".join(line.split()) for line in path.read_text().splitlines()]
    rows = [row for row in csv.DictReader(lines) if row.get("TEST", "ADD") == "ADD"]
    numbers = np.array([[float(row[each].replace("NA", "nan")) for each in (pvalue, effect)] for row in rows])
    gathered = read(path, need_effects=True)
    (site,) = gathered.pvalues.values()
    assert gathered.family.identifiers.to_list() == [row[identifier] for row in rows]
    np.testing.assert_allclose(site.values, 10 ** -numbers[:, 0] if "LOG" in pvalue else numbers[:, 0])
    np.testing.assert_array_equal(site.signs, np.nan_to_num(np.sign(numbers[:, 1] - (effect == "OR"))))
    assert said(gathered.notes, f"p-values from '{pvalue}'", f"effects from '{effect}'")


def test_bolt_lmm_needs_a_choice(shared):
    path = shared / "data/layouts/bolt_lmm.stats"
    with pytest.raises(FedfwerError, match=r"'P_BOLT_LMM_INF', 'P_BOLT_LMM' .* --p-column"):
        read(path)
    assert only(read(path, p_column=("P_BOLT_LMM",)))["rs143500173"] == 0.23


def test_many_labs_is_a_long_table(shared):
    gathered = read(shared / "data/manylabs1_long.csv", site_column="site")
    assert (gathered.family.size, len(gathered.pvalues)) == (16, 36)
    assert by_site(gathered)["abington"]["Sunk Costs"] == 0.015121991856410099
    assert np.isnan(gathered.pvalues["qccuny2"].values).sum() == 2


def test_replication_project_needs_its_columns_named(shared):
    with pytest.raises(FedfwerError, match="--p-column NAME, once for each site"):
        read(shared / "data/ssrp.csv")
    values = by_site(read(shared / "data/ssrp.csv", p_column=("po", "pi")))
    assert values["pi"]["Aviezer et al. (2012), Science"] == 8.54440115733004e-05
