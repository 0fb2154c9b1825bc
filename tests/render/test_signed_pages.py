"""The page of a signed study, and of two rounds, on synthetic cohorts."""

import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from page_reader import Page
from scipy.stats import norm

import fedfwer
from fedfwer.centre.result_text import basis_line
from fedfwer.render.grid import excerpts_of
from fedfwer.render.pages import result_page
from fedfwer.render.qq import NullCurve
from fedfwer.render.result_plots import Genome, Ranking
from fedfwer.study.family import Family
from fedfwer.support.packed import Packed
from fedfwer.tables.evidence.variant_columns import CODINGS

SITES = ["A", "B", "C"]
Z = np.array([[5.2, 4.1, 3.3], [-4.4, -3.6, np.nan], [0.3, -1.4, 0.8], [-0.2, 0.6, -2.2]])
ERRORS = np.array([0.1, 0.2, 0.4])
MIRRORED = "edges:0.001,0.1,0.5,0.9,0.999"
GAP = "\N{MULTIPLICATION SIGN}"


def run_study(z, *, silent=(), family=None, **options):
    sites = [*SITES, *map(str, range(3, z.shape[1]))]
    protocol = fedfwer.make_protocol(sites, len(z), **options)
    protocol = protocol if family is None else replace(protocol, family=family)

    def report(index, request=None):
        errors = np.full(len(z), ERRORS[index % 3])
        given = {"effects": z[:, index] * errors} if "direction" in options else {}
        given |= {"standard_errors": errors} if given and "follow_up" in options else {}
        return fedfwer.make_report(
            protocol, sites[index], 2 * norm.sf(abs(z[:, index])), request=request, **given
        )

    reports = [report(index) for index in range(len(sites))]
    if "follow_up" in options:
        request = fedfwer.shortlist(protocol, reports)
        reports += [report(index, request) for index, site in enumerate(sites) if site not in silent]
    return fedfwer.combine(protocol, reports)


def released(page):
    return {row["hypothesis"]: [row[site] for site in SITES] for row in page.table("released")}


def shades(page):
    """For each hypothesis, the key's label and the redness of each site's colour."""
    labels = {
        each.find("span").get("class"): each.find("span").tail
        for each in page.root.findall(".//ul[@class='key']/li")
    }
    colours = dict(re.findall(r"\.(s-?\d+) { background: #(\w+)", page.root.findtext("head/style")))
    return {
        row.findtext("th/bdi"): [
            (labels[name], int(colours[name][:2], 16) - int(colours[name][4:], 16))
            for name in (cell.get("class") for cell in row.findall("td")[1:])
        ]
        for row in page.root.findall(".//div[@aria-labelledby='released']//tbody/tr")
    }


@pytest.mark.parametrize(
    "options",
    [
        {"report": MIRRORED},
        {"report": "full"},
        {"report": "uniform:64"},
        {"discrete": True},
        {"follow_up": 3},
    ],
    ids=str,
)
def test_the_colour_has_the_sign_and_the_key_holds_the_z(options):
    page = Page(result_page(run_study(Z, direction="either", **options)))
    for name, row in shades(page).items():
        for z, (label, redness) in zip(Z[int(name) - 1], row, strict=True):
            numbers = [float(each) for each in re.findall(r"-?\d[\d.e-]*", label.rpartition(":")[2])]
            if np.isnan(z):
                assert label == "gap"
                continue
            assert np.sign(redness) == np.sign(z)
            if "discrete" in options:
                assert label.startswith("positive" if z > 0 else "negative")
                assert 2 * norm.sf(abs(z)) <= numbers[0]
            elif "from" in label:
                assert numbers[0] < z < numbers[1]
            else:
                assert (z >= numbers[0]) == bool(re.search("above|>|\N{GREATER-THAN OR EQUAL TO}", label))
    assert "Rejected: 1 positive, and 1 negative." in page.text


def test_the_maps_give_mirrored_edges_in_z_and_name_the_sign():
    page = Page(result_page(run_study(Z, direction="either", report=MIRRORED)))
    assert page.table("maps")[0]["edges in z"] == "3.09, 1.28, 0, -1.28, -3.09"
    assert released(page)["2"] == ["6", "6", GAP]
    assert "own z scores" not in page.text
    page = Page(result_page(run_study(Z, direction="either", report="edges:0.001,0.1", discrete=True)))
    assert page.table("maps")[0]["cells"].endswith("and a sign")
    assert released(page)["4"] == ["-3", "+3", "-2"]


def test_a_page_of_two_rounds():
    result = run_study(Z, direction="either", report=MIRRORED, follow_up=3, sample_sizes=[1600, 400, 100])
    page = Page(result_page(result))
    assert result.exact
    assert page.text.index(basis_line(result)) < page.text.index("Decisions")
    assert "The decisions match METAL's sample-size scheme" in page.text
    assert released(page)["2"] == ["-4.40", "-3.60", GAP]
    assert released(page)["3"] == ["cell 3", "cell 5", "cell 3"]
    assert [row["p-value"].startswith("<=") for row in page.table("decisions")] == [False, False, True, True]
    assert page.field("Strongest not rejected").endswith("an upper bound")
    assert Ranking.of(result).is_bound.tolist() == [False, False, True, True]
    sites = page.table("reports")
    assert [(row["size"], row["gaps"]) for row in sites] == [("1,600", "0"), ("400", "0"), ("100", "1")]
    assert page.table("checksums")[1]["checksums of both rounds"].split() == [
        each.checksum for each in result.reports[1::3]
    ]
    # By hand: weights of 100 and 25 give (-44 - 18) / 125, with a standard error of 0.0894.
    assert [(row["site"], row["effect (95% interval)"]) for row in page.table("forest-2")[:3]] == [
        ("A", "-0.440 (-0.636 to -0.244)"),
        ("B", "-0.720 (-1.11 to -0.328)"),
        ("fixed effect", "-0.496 (-0.671 to -0.321)"),
    ]
    assert "with the sites' own z scores for 2" in page.text
    assert "For 2 it shows single sites' effects and standard errors" in page.text


def test_a_silent_site_stays_in_cells_and_the_findings_are_bounds():
    result = run_study(Z, silent=["A"], direction="either", report=MIRRORED, follow_up=3)
    page = Page(result_page(result))
    assert released(page)["1"] == ["cell 1", "+4.10", "+3.30"]
    assert page.table("checksums")[0]["checksums of both rounds"].endswith("no second report")
    assert page.field("Weakest rejected").endswith("an upper bound")


@pytest.mark.parametrize(
    "options",
    [
        {"report": MIRRORED},
        {"follow_up": 3, "statistic": "fisher"},
        {"report": "full", "missing": "conservative"},
    ],
    ids=str,
)
def test_only_metals_test_is_called_so(options):
    assert "METAL" not in result_page(run_study(Z, direction="either", sample_sizes=[9, 4, 1], **options))


def test_an_empty_list_has_a_page():
    result = run_study(Z[2:], direction="either", report="uniform:200", follow_up=3)
    assert result.n_followed_up == 0
    assert "forest-1" not in result_page(result)


@pytest.mark.parametrize(
    ("n_sites", "options"),
    [
        (3, {"report": "uniform:4"}),
        (3, {"report": "full", "direction": "either"}),
        (3, {"report": "edges:0.01,0.1", "direction": "either", "discrete": True}),
        (3, {"report": MIRRORED, "direction": "either", "follow_up": 9}),
        (16, {"report": MIRRORED, "direction": "either", "sample_sizes": list(range(10, 170, 10))}),
    ],
    ids=str,
)
def test_a_null_study_follows_the_simulated_curve(n_sites, options):
    rng = np.random.default_rng(3)
    z = rng.normal(size=(20_000, n_sites))
    z[rng.random(z.shape) < 0.25] = np.nan
    result = run_study(z, **options)
    assert (result.pvalue_is_bound is not None) == (n_sites > 3 or "follow_up" in options)
    curve = NullCurve.of(result, excerpts_of(result, np.arange(1)))
    for share, evidence in zip(curve.shares, curve.evidence, strict=True):
        if share > 0.01:  # With ties, a share lies between those beyond its value and those that reach it.
            assert 0.75 * np.mean(result.neg_log10_pvalue > evidence + 1e-6) <= share
            assert share <= 1.25 * np.mean(result.neg_log10_pvalue >= evidence - 1e-6)
    assert NullCurve.of(result, excerpts_of(replace(result, reports=None), np.arange(1))) is None


def packed(variants):
    return {each.name: Packed.of(CODINGS[each.name], each) for each in pl.DataFrame(variants)}


def test_chromosomes_go_by_number_and_only_known_ones_get_a_label():
    chromosomes = ["chrX", "10", "chr2", "2", "$x$", None, "10", "10", "X"]
    positions = ["5", "900", "700", "1e2", "1", "3", "100", "n/a", "500"]
    genome = Genome.of(Family(9, None, packed({"chromosome": chromosomes, "position": positions})))
    assert genome.rows[np.argsort(genome.places)].tolist() == [3, 2, 6, 1, 0, 8, 4]
    assert list(genome.labels.values()) == ["2", "10", "X"]
    assert Genome.of(Family(1, None, packed({"chromosome": ["1"], "position": [""]}))) is None


def test_a_million_variants_make_a_small_page():
    size = 10**6
    z = np.random.default_rng(5).normal(size=(size, 3))
    z[::500] += 4
    rows = pl.int_range(size)
    variants = pl.select(chromosome=(rows // 45_000 + 1).cast(str), position=(rows % 45_000).cast(str))
    result = run_study(
        z, family=Family(size, None, packed(variants)), direction="either", report=MIRRORED, follow_up=5000
    )
    source = result_page(result)
    page = Page(source)
    assert len(source.encode()) < 500_000
    assert len(page.images) == 3
    assert "position and p-value of 1,000,000 variants" in page.text
