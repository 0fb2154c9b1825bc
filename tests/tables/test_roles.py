"""A table's columns are checked against each other, so each number gets the role and the scale that it has."""

import numpy as np
import polars as pl
import pytest
from running import run
from scipy import stats
from tables.helpers import only, read

from fedfwer import FedfwerError

EFFECTS, ERRORS = np.array([0.31, -0.24, 0.02, -0.08, 0.15]), np.array([0.06, 0.08, 0.05, 0.07, 0.09])
OTHERS = np.array([-0.01, 0.05, -0.45, 0.38, 0.02])
"""The effects of another test."""
NAMES = [f"rs{k}" for k in range(1, 6)]
SIGNED = {"need_effects": True, "need_estimates": True, "is_either": True}
LOW, HIGH = EFFECTS - 1.959964 * ERRORS, EFFECTS + 1.959964 * ERRORS


def p_of(effects, errors=ERRORS):
    return 2 * stats.norm.sf(np.abs(effects / errors))


P = p_of(EFFECTS)


@pytest.fixture
def table(tmp_path):
    def table(columns, name="table", names=NAMES):
        pl.DataFrame({"SNP": names, **columns}).write_csv(tmp_path / f"{name}.csv", float_precision=None)
        return tmp_path / f"{name}.csv"

    return table


def holds_the_truth(gathered, site=None, rel=1e-4):
    (found,) = [each for name, each in gathered.pvalues.items() if site in (None, name)]
    assert found.effects == pytest.approx(EFFECTS, rel=rel, abs=rel)
    assert found.errors == pytest.approx(ERRORS, rel=rel)
    assert found.signs.tolist() == np.sign(EFFECTS).tolist()
    return True


def said(gathered, text):
    return any(text in warning for warning in gathered.warnings)


READINGS = {
    "a ratio called estimate": ({"estimate": np.exp(EFFECTS), "std.error": ERRORS, "p.value": P}, {}),
    "a ratio's own error": ({"OR": np.exp(EFFECTS), "se": ERRORS * np.exp(EFFECTS), "p": P}, {}),
    "the error of a ratio's logarithm": ({"OR": np.exp(EFFECTS), "se": ERRORS, "p": P}, {}),
    "an interval": ({"beta": EFFECTS, "lower 95": LOW, "upper 95": HIGH, "p": P}, {}),
    "a ratio's interval alone": (
        {"HR": np.exp(EFFECTS), "conf.low": np.exp(LOW), "conf.high": np.exp(HIGH)},
        {},
    ),
    "an interval with odd names": (
        {"beta": EFFECTS, "from": LOW, "to": HIGH},
        {"interval_columns": "from,to"},
    ),
    "an error with an odd name": (
        {"beta": EFFECTS, "unsicherheit": ERRORS, "p": P},
        {"se_column": "unsicherheit"},
    ),
    "a stated ratio": (
        {"gain": np.exp(EFFECTS), "se": ERRORS, "p": P},
        {"effect_column": "gain", "effect_scale": "ratio"},
    ),
    "a score's error": (
        {"Score": EFFECTS / ERRORS**2, "SE": 1 / ERRORS, "p": P, "Est": EFFECTS, "Est.SE": ERRORS},
        {},
    ),
    "the second of two tests": (
        {
            "beta": OTHERS,
            "se": ERRORS / 2,
            "p": p_of(OTHERS, ERRORS / 2),
            "beta_gxe": EFFECTS,
            "se_gxe": ERRORS,
            "p_gxe": P,
        },
        {"p_column": "p_gxe"},
    ),
    "a conditional test": (
        {
            "b": OTHERS,
            "se": ERRORS / 2,
            "p": p_of(OTHERS, ERRORS / 2),
            "bJ": EFFECTS,
            "bJ_se": ERRORS,
            "pJ": P,
        },
        {"p_column": "pJ", "effect_column": "bJ"},
    ),
    "one tail": ({"beta": EFFECTS, "se": ERRORS, "p": P / 2}, {}),
}


@pytest.mark.parametrize(("columns", "options"), READINGS.values(), ids=READINGS)
def test_the_values_choose_the_effect_its_error_and_its_scale(table, columns, options):
    gathered = read(table(columns), **SIGNED, **options)
    assert holds_the_truth(gathered)
    assert list(only(gathered).values()) == pytest.approx(P, rel=1e-4)


def test_an_estimate_and_its_interval_may_share_a_cell(table):
    cells = [f"{a:.4f} ({b:.4f} - {c:.4f})" for a, b, c in zip(*np.exp([EFFECTS, LOW, HIGH]), strict=True)]
    assert holds_the_truth(read(table({"HR (95% CI)": cells}), **SIGNED), rel=2e-3)


def test_the_note_shows_a_row_as_it_was_understood(table):
    columns = {"EA": ["A"] * 5, "NEA": ["G"] * 5, "OR": np.exp(EFFECTS), "se": ERRORS, "p": P}
    assert "rs1: effect +0.31 (0.06) for A against G" in read(table(columns), **SIGNED).notes[0]


@pytest.mark.parametrize("has_errors", [True, False])
def test_a_pvalue_never_takes_the_sign_of_another_test(table, has_errors):
    columns = {"beta": OTHERS, "p": p_of(OTHERS), "p_interaction": P} | ({"se": ERRORS} if has_errors else {})
    with pytest.raises(
        FedfwerError, match="'beta' belongs to the test in 'p', and not to that in 'p_interaction'"
    ):
        read(table(columns), **SIGNED, p_column="p_interaction")
    assert read(table(columns), p_column="p_interaction").warnings == []


def test_a_row_that_contradicts_itself_is_named(table):
    gathered = read(table({"beta": EFFECTS, "se": ERRORS, "p": [0.9, *P[1:]]}), **SIGNED)
    assert said(gathered, "1 p-value(s) contradict the effect and its error")
    assert said(gathered, "row 2")


@pytest.mark.parametrize("degrees", [2, 4, 30])
def test_a_t_test_contradicts_nothing(table, degrees):
    rng = np.random.default_rng(degrees)
    errors = np.sqrt(rng.chisquare(degrees, 3000) / degrees)
    effects = rng.normal(size=3000) * rng.choice([1, 8], 3000)
    columns = {"beta": effects, "se": errors, "p": 2 * stats.t.sf(np.abs(effects / errors), degrees)}
    gathered = read(table(columns, names=[f"g{k}" for k in range(3000)]), **SIGNED)
    assert gathered.warnings == []
    assert gathered.pvalues["table"].errors == pytest.approx(errors)


def test_a_failed_fit_is_a_counted_gap_and_an_error_of_zero_is_named(table):
    effects, errors = [*map(str, EFFECTS[:3]), "-Inf", "0.15"], [*map(str, ERRORS[:4]), "0.000"]
    gathered = read(
        table({"beta": effects, "se": errors, "p": P, "ERRCODE": ["UNFINISHED", *"...."]}), **SIGNED
    )
    assert np.isnan(gathered.pvalues["table"].values).tolist() == [True, False, False, True, False]
    assert said(gathered, "made gaps of 2 row(s) whose fit failed")
    assert said(gathered, "left out of the estimates. The first is at row 6")


@pytest.mark.parametrize(
    ("columns", "named", "size"),
    [
        ({"N": ["12,000"] * 5}, "N", 12_000),
        ({"N": ["12 000"] * 5}, "N", 12_000),
        ({"ill": [100] * 5, "well": [300] * 5}, "ill,well", 300),
    ],
)
def test_sizes_may_have_marks_or_come_as_cases_and_controls(table, columns, named, size):
    assert read(table({"beta": EFFECTS, "p": P, **columns}), n_column=named).sizes == {
        "table": pytest.approx(size)
    }


def test_a_size_that_nobody_asked_for_refuses_nothing(table):
    assert holds_the_truth(
        read(table({"beta": EFFECTS, "se": ERRORS, "p": P, "N": ["12", *["about 90"] * 4]}), **SIGNED)
    )


def test_an_option_for_one_site_leaves_the_others_alone(table):
    shared = {"A1": ["A"] * 5, "A2": ["G"] * 5, "se": ERRORS, "p": P}
    paths = table({**shared, "beta": EFFECTS}, "east"), table({**shared, "beta": -EFFECTS}, "west")
    assert said(read(*paths, **SIGNED), "--effect-allele-column east=A2")
    gathered = read(*paths, **SIGNED, effect_allele_column=("east=A1", "west=A2"))
    assert (holds_the_truth(gathered, "east"), holds_the_truth(gathered, "west"), gathered.warnings) == (
        True,
        True,
        [],
    )
    with pytest.raises(FedfwerError, match="wset"):
        read(*paths, **SIGNED, effect_allele_column="wset=A2")


def variants(pairs, signs=1):
    effect, other = zip(*(pair.split("/") for pair in pairs.split()), strict=True)
    return {"EA": effect, "NEA": other, "beta": EFFECTS * signs, "se": ERRORS, "p": P}


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("coded", ["I/D I/D D/I I/D A/G", "I/R R/D R/I I/R A/G", "GA/- AA/- -/T C/- A/G"])
def test_an_indel_is_the_same_in_every_notation(table, coded, is_first):
    paths = [
        table(variants("TGA/T C/CAA A/AT GC/G A/G"), "a"),
        table(variants(coded, np.array([1, -1, 1, 1, 1])), "b"),
    ]
    found = read(*(paths if is_first else paths[::-1]), **SIGNED).pvalues
    assert found["a"].effects == pytest.approx(found["b"].effects)


def test_a_lone_code_against_a_lone_sequence_is_a_gap(table):
    first, second = ({"EA": [allele, *"AAAG"], "beta": EFFECTS, "p": P} for allele in ("I", "AT"))
    found = read(table(first, "a"), table(second, "b"), **SIGNED).pvalues["b"]
    assert np.isnan(found.values).tolist() == [True, False, False, False, False]


@pytest.mark.parametrize("is_first", [True, False])
def test_alleles_in_the_identifiers_serve_with_a_warning(table, is_first):
    names = [f"1:{k}000:G:A" for k in range(1, 6)]
    paths = [
        table(variants("G/A " * 5, -1), "a", names),
        table({"beta": EFFECTS, "se": ERRORS, "p": P}, "b", names),
    ]
    gathered = read(*(paths if is_first else paths[::-1]), **SIGNED)
    assert gathered.pvalues["a"].effects == pytest.approx(gathered.pvalues["b"].effects)
    assert said(gathered, "the last allele in each identifier")


def test_a_place_is_the_same_in_every_spelling(table):
    ours = ["X:100000:G:A", "2:200000:G:A", "3:345:G:A", "MT:999:G:A", "5:1234:G:A"]
    theirs = ["23:100000:G:A", "2:2e+05:G:A", "chr3_345_G_A", "chrM:999:g:a", "chr5:1234:A:G"]
    paths = table(variants("A/G " * 5), "a", ours), table(variants("A/G " * 5), "b", theirs)
    gathered = read(*paths, **SIGNED)
    assert gathered.family.identifiers.to_list() == ours
    assert holds_the_truth(gathered, "b")


def test_the_familys_alleles_choose_among_rows_of_one_name(table, tmp_path):
    (tmp_path / "family.csv").write_text("SNP,EA,NEA\nrs1,A,G\nrs2,C,T\n")
    site = table(variants("T/G A/G C/T A/C A/T"), names=["rs1", "rs1", "rs2", "rs9", "rs9"])
    ran = run(
        "analyze",
        site,
        "--family",
        tmp_path / "family.csv",
        "--direction",
        "either",
        "--report",
        "full",
        "--json",
    )
    assert [row["pvalue"] for row in ran.json["hypotheses"]] == pytest.approx(P[1:3], rel=1e-3)


def test_an_allele_that_the_family_lacks_is_a_gap_in_analyze_as_at_the_sites(table, tmp_path):
    (tmp_path / "family.csv").write_text("SNP,EA,NEA\nrs1,0,G\nrs2,A,G\n")
    sites = [table(variants("A/G " * 5), name) for name in "ab"]
    ran = run("analyze", *sites, "--family", tmp_path / "family.csv", "--direction", "either", "--json")
    assert [(row["n_reporting"], row["rejected"]) for row in ran.json["hypotheses"]] == [
        (0, False),
        (2, True),
    ]


@pytest.mark.parametrize(("n_flips", "n_kept"), [(1, 100), (50, 0)])
def test_only_a_table_with_many_strand_flips_loses_its_palindromes(table, n_flips, n_kept):
    names, z = [f"rs{k}" for k in range(400)], np.random.default_rng(0).normal(size=400)
    ours = {"EA": ["A"] * 400, "NEA": ["G"] * 300 + ["T"] * 100, "beta": z, "p": p_of(z, 1)}
    theirs = ours | {
        "EA": ["T"] * n_flips + ours["EA"][n_flips:],
        "NEA": ["C"] * n_flips + ours["NEA"][n_flips:],
    }
    gathered = read(table(ours, "a", names), table(theirs, "b", names), **SIGNED)
    assert np.count_nonzero(~np.isnan(gathered.pvalues["b"].values[300:])) == n_kept
    assert said(gathered, "100 A/T or C/G variant(s)") == (not n_kept)


@pytest.mark.parametrize("is_turned", [True, False])
def test_frequencies_show_a_site_that_counts_the_other_allele(table, is_turned):
    shares = np.array([0.1, 0.2, 0.85, 0.05, 0.3])
    ours, theirs = (
        variants("A/G " * 5) | {"f": shares},
        variants("G/A " * 5) | {"f": shares if is_turned else 1 - shares},
    )
    gathered = read(table(ours, "a"), table(theirs, "b"), **SIGNED, frequency_column="f")
    assert said(gathered, "are those of the other allele elsewhere") == is_turned


def rare_variants(rng, expected, size):
    """Null variants with so many expected cases among their carriers, whose p-values are exactly uniform."""
    cases = rng.gamma(expected, size=size)
    deviance = 2 * (cases * np.log(cases / expected) - cases + expected)
    distance = np.abs(cases - expected)
    tails = stats.gamma.sf(expected + distance, expected) + stats.gamma.cdf(expected - distance, expected)
    return {"beta": np.sign(cases - expected) * np.sqrt(deviance), "p": tails}


@pytest.mark.parametrize("expected", [2, 5, 20])
def test_a_site_notices_a_skewed_null(table, expected):
    path = table(
        rare_variants(np.random.default_rng(1), expected, 20_000), names=[f"v{k}" for k in range(20_000)]
    )
    assert said(read(path, **SIGNED), "the small p-values lean one way")
    assert not said(read(path, **SIGNED, is_discrete=True), "lean")


@pytest.mark.parametrize("shift", [0, 4])
def test_a_symmetric_null_does_not_lean_even_if_all_true_effects_agree(table, shift):
    names = [f"v{k}" for k in range(8000)]
    for seed in range(10):
        z = np.random.default_rng(seed).normal(size=8000) + shift * (np.arange(8000) < 200)
        n_warned = said(read(table({"beta": z, "p": p_of(z, 1)}, names=names), **SIGNED), "lean")
        assert not n_warned, seed


Z = np.random.default_rng(2).normal(size=200)
RESULTS = {
    "LR": Z**2,
    "WaldChiSq": Z**2,
    "EZ": Z,
    "Exp(B)": np.exp(Z),
    "ci_lower": Z - 1.96,
    "mystery": np.abs(Z),
}


@pytest.mark.parametrize("name", RESULTS)
def test_keep_refuses_a_result_under_any_name(table, name):
    path = table({"p": p_of(Z, 1), name: RESULTS[name]}, names=[f"v{k}" for k in range(200)])
    with pytest.raises(FedfwerError, match="guarantee"):
        read(path, keep=f"{name}>0.5")


def test_keep_warns_of_a_standard_error_and_not_of_a_quality(table):
    rng = np.random.default_rng(3)
    columns = {"p": p_of(Z, 1), "se": rng.uniform(size=200), "INFO": rng.uniform(size=200)}
    path = table(columns, names=[f"v{k}" for k in range(200)])
    assert said(read(path, keep="se<0.5"), "standard error")
    assert not said(read(path, keep="INFO>0.5"), "guarantee")
    assert len(only(read(path, keep="INFO>0.5"))) == (columns["INFO"] > 0.5).sum()


def test_intervals_without_a_test_need_their_scale_said(table):
    ratios = np.array([0.99, 1.0, 1.01, 1.0, 1.02])
    path = table(
        {"estimate": ratios, "conf.low": (ratios - 0.03).round(2), "conf.high": (ratios + 0.03).round(2)}
    )
    with pytest.raises(FedfwerError, match="--effect-scale ratio or --effect-scale linear"):
        read(path)
    assert min(only(read(path, effect_scale="ratio")).values()) > 0.15
    assert said(read(table({"estimate": ratios, "se": ERRORS})), "null results will be rejected")


def test_an_interval_that_reaches_below_zero_is_of_no_ratio(table):
    columns = {"estimate": [0.489, 0.491], "conf.low": [-0.139, 0.339], "conf.high": [1.117, 0.644]}
    found = read(table(columns | {"p": [0.113, 2.92e-5]}, names=["a", "b"]), **SIGNED).pvalues["table"]
    assert found.effects.tolist() == [0.489, 0.491]


def test_an_interval_of_another_level_gives_no_errors(table):
    columns = {"beta": EFFECTS, "lower": EFFECTS - 1.645 * ERRORS, "upper": EFFECTS + 1.645 * ERRORS, "p": P}
    gathered = read(table(columns), **SIGNED)
    assert said(gathered, "a 90% interval")
    assert gathered.pvalues["table"].errors is None


def test_an_end_that_is_no_number_leaves_one_error_unknown(table):
    highs = [*map(str, np.exp(HIGH[:4])), ">999.9"]
    found = read(table({"OR": np.exp(EFFECTS), "lower": np.exp(LOW), "upper": highs, "p": P}), **SIGNED)
    assert found.pvalues["table"].errors == pytest.approx([*ERRORS[:4], np.nan], nan_ok=True)


@pytest.mark.parametrize("sites", [("site_1", "site_2"), ("UK_north", "UK")])
def test_no_site_of_a_wide_table_takes_the_effects_of_one_with_a_like_name(table, sites):
    columns = {}
    for site, sign in zip(sites, (1, -1), strict=True):
        columns |= {f"p_{site}": P, f"est_{site}": EFFECTS * sign, f"se_{site}": ERRORS}
    found = read(table(columns), **SIGNED, p_column=[f"p_{site}" for site in sites]).pvalues
    assert [found[site].effects[0] for site in sites] == [0.31, -0.31]


def test_a_name_that_looks_like_an_interval_stays_whole(write):
    assert list(only(read(write("dose,p\n1 (10-20),0.1\n1 (40-50),0.2\n")))) == ["1 (10-20)", "1 (40-50)"]


def test_a_site_of_a_long_table_may_have_options_of_its_own(table):
    columns = {"lab": [*"AAAAABBBBB"], "gain": [*EFFECTS, *np.exp(EFFECTS)], "p": [*P, *P / 3]}
    options = {"site_column": "lab", "effect_column": "gain", "effect_scale": "B=ratio"}
    found = read(table(columns, names=NAMES * 2), **SIGNED, **options).pvalues
    assert found["A"].effects == pytest.approx(EFFECTS) == found["B"].effects.tolist()


@pytest.mark.parametrize("status", [{"ERRCODE": ["NA"] * 5}, {"converged": [0] * 5}])
def test_a_status_that_says_no_failure_makes_no_gaps(table, status):
    assert holds_the_truth(read(table({"beta": EFFECTS, "se": ERRORS, "p": P, **status}), **SIGNED))


def test_keep_picks_a_term_beside_a_strong_covariate_but_doubts_the_best_of_each(table):
    z = np.ravel([Z[:100], Z[100:] + 12], "F")
    names = np.repeat([f"v{k}" for k in range(100)], 2)
    path = table({"term": ["treat", "age"] * 100, "p": p_of(z, 1)}, names=names)
    assert read(path, keep="term=treat").warnings == []
    is_best = np.abs(Z) == np.repeat(np.abs(Z).reshape(100, 2).max(axis=1), 2)
    path = table({"use": np.where(is_best, "yes", "no"), "p": p_of(Z, 1)}, names=names)
    assert said(read(path, keep="use=yes"), "may void the guarantee")


def test_keep_refuses_a_verdict_that_only_significant_rows_have(table):
    is_called = (np.abs(Z) > 1.2) & (np.arange(200) % 2 == 0)
    path = table(
        {"p": p_of(Z, 1), "DE": np.where(is_called, "TRUE", "FALSE")}, names=[f"v{k}" for k in range(200)]
    )
    with pytest.raises(FedfwerError, match="voids the guarantee"):
        read(path, keep="DE=TRUE")


def test_a_usual_column_of_frequencies_shows_a_skew_that_the_coding_hides(table):
    rng = np.random.default_rng(4)
    columns, signs = rare_variants(rng, 2, 20_000), rng.choice([-1, 1], 20_000)
    columns |= {"beta": columns["beta"] * signs, "EA": ["A"] * 20_000, "EAF": 0.5 - 0.499 * signs}
    gathered = read(table(columns, names=[f"v{k}" for k in range(20_000)]), **SIGNED)
    assert said(gathered, "the small p-values lean one way")
    assert "frequency" not in gathered.family.variants


GENE = {"gene_start": [9] * 5, "strand": ["-"] * 5}
SAIGE = {"Allele1": ["G"] * 5, "Allele2": ["A"] * 5, "AF_Allele2": [0.3] * 5}


@pytest.mark.parametrize(
    ("alleles", "options"),
    [
        ({"AL1": ["G"] * 5, "AL2": ["A"] * 5}, {"effect_allele_column": "b=AL2"}),
        ({"EA": ["A"] * 5, "NEA": ["G"] * 5, **GENE}, {}),
        (SAIGE, {"effect_allele_column": ("EA", "Allele1")}),
    ],
    ids=["numbered alleles", "a gene's strand", "a flag that was meant for another table"],
)
def test_a_second_site_keeps_its_own_effect_allele(table, alleles, options):
    theirs = alleles | {"BETA": EFFECTS, "SE": ERRORS, "p.value": P}
    gathered = read(table(variants("A/G " * 5), "a"), table(theirs, "b"), **SIGNED, **options)
    assert holds_the_truth(gathered, "b")
    assert not any("other strand" in note for note in gathered.notes)


def test_a_site_called_hr_has_no_ratios(table):
    columns = {"p_DE": P, "beta_DE": EFFECTS, "p_HR": P / 3, "beta_HR": EFFECTS}
    assert read(table(columns), **SIGNED).pvalues["HR"].effects == pytest.approx(EFFECTS)


def test_each_site_may_name_its_own_identifiers(table):
    ours = {"beta": EFFECTS, "se": ERRORS, "p": P}
    paths = table(ours, "a"), table({**ours, "label": NAMES}, "b", names=[*"vwxyz"])
    assert read(*paths, **SIGNED, id_column="b=label").family.identifiers.to_list() == NAMES


def test_gemmas_count_of_missing_values_is_no_size(write):
    text = "chr rs ps n_miss allele1 allele0 beta se p_wald\n1 a 5 7 A G -.258 .1 .01\n"
    assert read(write(text), **SIGNED).pvalues["table"].sizes is None


def test_a_vcfs_number_of_samples_is_its_size(write):
    head = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tbmi\n"
    path = write(head + "1\t1\ta\tG\tA\t.\tPASS\t.\tES:SE:LP:NS\t-.258:.1:2:900\n")
    assert read(path, **SIGNED).pvalues["table"].sizes.tolist() == [900]
