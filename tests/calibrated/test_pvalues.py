"""Combined p-values against fractions, SciPy and the paper."""

import itertools
import json
import math
import tomllib
from fractions import Fraction

import numpy as np
import pytest
from reference import fisher_tails, joint_masses, midpoints, uniform_edges
from scipy import stats

import fedfwer

EDGES = [Fraction("0.001"), Fraction("0.05"), Fraction("0.3")]


def pvalues_in(cells, edges_by_site):
    return np.column_stack(
        [midpoints(edges)[column] for edges, column in zip(edges_by_site, cells.T, strict=True)]
    )


@pytest.mark.parametrize(
    ("report", "edges"),
    [
        ("uniform:4", [uniform_edges(4)] * 2),
        ("uniform:8", [uniform_edges(8)] * 12),
        ("uniform:4", [uniform_edges(4)] * 40),
        ("uniform:50", [uniform_edges(50)] * 3),
        ("edges:0.001,0.05,0.3", [EDGES] * 9),
        ("threshold:1e-60", [[Fraction(1, 10**60)]] * 8),
        (["uniform:6", "threshold:0.2", "edges:0.001,0.05,0.3"], [uniform_edges(6), [Fraction(1, 5)], EDGES]),
    ],
)
def test_pvalues_are_the_exact_tails_and_never_below(report, edges):
    rng = np.random.default_rng(0)
    skew = np.linspace(1, 12, 300)[:, None]
    cells = (rng.random((300, len(edges))) ** skew * [len(each) + 1 for each in edges]).astype(int)
    cells[0] = 0
    result = fedfwer.analyze(pvalues_in(cells, edges), report=report)
    tails = fisher_tails(edges)
    for row, pvalue, log in zip(cells, result.pvalue.tolist(), result.neg_log10_pvalue, strict=True):
        tail = tails[math.prod([*each, 1][cell] for each, cell in zip(edges, row, strict=True))]
        assert tail <= Fraction(repr(pvalue)) <= max(tail * (1 + Fraction(1, 10**9)), Fraction(1, 10**307))
        assert log == pytest.approx(
            math.log10(tail.denominator) - math.log10(tail.numerator), rel=1e-10, abs=1e-10
        )


def test_equal_products_are_one_atom():
    result = fedfwer.analyze([[0.1, 0.9], [0.3, 0.3]], report="uniform:4")
    assert result.statistic[0] == result.statistic[1]
    assert result.pvalue.tolist() == [0.5, 0.5]


def test_uniform_cells_are_closed_on_the_left_and_edges_on_the_right():
    def cells(report):
        return fedfwer.make_report(
            fedfwer.make_protocol(["A"], 3, report=report), "A", [0, 0.5, 1]
        ).cells.tolist()

    assert cells("uniform:2") == [1, 2, 2]
    assert cells("threshold:0.5") == cells("edges:0.5") == [1, 1, 2]


@pytest.mark.parametrize(
    ("report", "cutoff"),
    [("uniform:2", 13.170), ("uniform:4", 21.827), ("uniform:8", 27.968), ("uniform:16", 32.179),
     ("uniform:32", 35.004), ("uniform:64", 36.863), ("full", 40.170)],
)  # fmt: skip
def test_the_fets_cutoffs_of_the_paper(report, cutoff):
    lattice = None if report == "full" else 1e-5
    protocol = fedfwer.make_protocol(list(map(str, range(25))), 12, report=report, lattice=lattice)
    assert protocol.cutoff == pytest.approx(cutoff, abs=5e-4)


def test_the_level_on_exact_atoms_and_on_the_papers_lattice():
    levels = [
        fedfwer.power(n_hypotheses=12, n_sites=25, report="uniform:4", lattice=each).level
        for each in (None, 1e-5)
    ]
    assert levels == pytest.approx([0.00407907, 0.00408822], abs=5e-9)


@pytest.mark.parametrize("lattice", [1e-2, None])
def test_beyond_listed_atoms_the_tail_is_that_of_the_lattice_statistic(tmp_path, lattice):
    n_sites, n_cells = 8, 40
    p = np.random.default_rng(1).random((40, n_sites)) ** np.linspace(1, 30, 40)[:, None]
    result = fedfwer.analyze(p, report=f"uniform:{n_cells}", lattice=lattice)
    fedfwer.save(result.protocol, tmp_path / "protocol.toml")
    unit = tomllib.loads((tmp_path / "protocol.toml").read_text())["unit"]
    assert 1e-6 < unit <= 1e-2
    rounded = np.rint if lattice is None else np.floor
    scores = rounded(-np.log(np.arange(1, n_cells + 1) / n_cells) / unit).astype(int)
    law = np.ones(1)
    for _ in range(n_sites):
        law = sum(np.pad(law, (score, scores[0] - score)) for score in scores) / n_cells
    cells = (p * n_cells).astype(int)
    assert result.pvalue == pytest.approx(
        np.cumsum(law[::-1])[::-1][scores[cells].sum(axis=1)], rel=1e-9, abs=0
    )
    assert np.abs(result.statistic + np.log((cells + 1) / n_cells).sum(axis=1)).max() <= n_sites * unit


def test_a_hundred_sites_with_256_cells_reach_the_smallest_tail():
    result = fedfwer.analyze(np.array([[1e-9] * 100, [0.99999] * 100]), report="uniform:256")
    assert result.neg_log10_pvalue == pytest.approx([100 * math.log10(256), 0], rel=1e-9)


def test_unanimity_rejects_within_its_level_at_every_size():
    for size, n_sites in itertools.product(range(1, 61), range(1, 31)):
        protocol = fedfwer.make_protocol(
            list(map(str, range(n_sites))), size, report="unanimity", correction="bonferroni"
        )
        edges = [each[0] for each in protocol.edges]
        for as_fraction in (Fraction, lambda edge: Fraction(repr(edge)))[n_sites == 1 :]:
            level = math.prod(map(as_fraction, edges))
            assert Fraction(999_999, 10**6) <= level * 20 * size <= 1
        reports = [fedfwer.make_report(protocol, site, [edges[0]] * size) for site in protocol.sites]
        assert fedfwer.combine(protocol, reports).n_rejected == size


@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "fisher"},
        {"statistic": "stouffer", "weights": [1, 2.5, 0.3]},
        {"statistic": "likelihood-ratio", "alternative": "normal:1,2,3"},
        {"statistic": "likelihood-ratio", "alternative": stats.beta(2, 5)},
        {"statistic": lambda p: (1 - p) ** 3},
        {"statistic": [5, 5, 1, 0]},
    ],
)
def test_any_statistic_is_exactly_calibrated_and_monotone(options):
    edges = [EDGES] * 3
    cells = np.array(list(itertools.product(range(4), repeat=3)))
    result = fedfwer.analyze(pvalues_in(cells, edges), report="edges:0.001,0.05,0.3", **options)
    null = joint_masses(edges, [None] * 3)
    tails = np.array([null[result.statistic >= each].sum() for each in result.statistic])
    assert result.pvalue == pytest.approx(tails, rel=1e-12)
    assert all((np.diff(result.pvalue.reshape(4, 4, 4), axis=axis) >= 0).all() for axis in range(3))


def test_stouffer_scores_a_cell_by_its_mean_z():
    result = fedfwer.analyze([[0.01, 0.9]], report="threshold:0.2", statistic="stouffer", weights=[3, 4])
    cut = stats.norm.isf(0.2)
    means = stats.truncnorm(cut, np.inf).mean(), stats.truncnorm(-np.inf, cut).mean()
    assert result.statistic[0] == pytest.approx((3 * means[0] + 4 * means[1]) / 5)


def test_a_rising_score_is_refused():
    with pytest.raises(fedfwer.FedfwerError, match="cell 2 scores more than cell 1"):
        fedfwer.analyze([[0.1, 0.2]], report="uniform:3", statistic=[1, 2, 0])


def test_full_reports_agree_with_the_published_values(shared):
    cases = json.loads((shared / "data/expected/scipy_combine_pvalues.json").read_text())
    cases = [each for each in cases if each["method"] in ("fisher", "stouffer")]
    assert len(cases) >= 3
    for each in cases:
        result = fedfwer.analyze(
            [each["p"]], report="full", statistic=each["method"], weights=each["weights"]
        )
        assert result.pvalue[0] == pytest.approx(each["pvalue"], rel=1e-9)
        assert result.statistic[0] * (1 + (each["method"] == "fisher")) == pytest.approx(each["statistic"])


def test_one_site_cannot_veto_a_full_stouffer_report():
    result = fedfwer.analyze([[1e-60, 1.0], [1e-60, np.nan]], report="full", statistic="stouffer")
    assert np.isfinite(result.statistic).all()
    assert result.n_rejected == 2


def test_a_full_report_beside_cells_is_calibrated_on_both():
    result = fedfwer.analyze([[0.02, 0.1], [0.02, 0.7]], report=["full", "threshold:0.2"])
    products = np.array([0.02 * 0.2, 0.02])
    assert result.pvalue == pytest.approx(0.2 * products / 0.2 + 0.8 * products, rel=1e-8)


@pytest.mark.parametrize("report", ["uniform:4", "full", ["uniform:4", "threshold:0.1", "full"]])
def test_gaps_are_the_last_cell_or_are_left_out(report):
    p = np.array([[0.001, np.nan, 0.02], [np.nan] * 3, [0.3, 0.05, 0.01]])
    cautious = fedfwer.analyze(p, report=report)
    assert cautious.pvalue.tolist() == fedfwer.analyze(np.nan_to_num(p, nan=1), report=report).pvalue.tolist()
    assert cautious.n_reporting.tolist() == [2, 0, 3]
    assert any("4 gaps" in warning for warning in cautious.warnings)
    available = fedfwer.analyze(p, report=report, missing="available")
    alone = fedfwer.analyze(p[:1, ::2], report=report if isinstance(report, str) else report[::2])
    assert available.pvalue == pytest.approx([alone.pvalue[0], 1, cautious.pvalue[2]], rel=1e-9)
    assert "gaps do not depend" in available.guarantee


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hypotheses": 1639, "report": "uniform:8"}, "can never reject:"),
        ({"hypotheses": 1639, "report": "uniform:8", "correction": "bh"}, "can never reject a lone effect"),
        ({"hypotheses": 2, "report": "threshold:0.6", "correction": "hochberg"}, "can never reject:"),
        ({"hypotheses": 840, "report": "uniform:8"}, "level unused"),
        ({"hypotheses": 5, "report": "designed:8", "replicability": True}, "can only be 0"),
        ({"hypotheses": 1638, "report": "uniform:8"}, None),
        ({"hypotheses": 10**6}, None),
    ],
)
def test_a_weak_design_says_so_before_any_data(options, words):
    warnings = fedfwer.make_protocol(list("ABCDE"), **options).warnings
    assert [words in each for each in warnings] == ([True] if words else [])


@pytest.mark.parametrize(
    ("n_sites", "report"), [(25, "designed:8"), (10, "uniform:64"), (30, "uniform:8"), (4, "uniform:8")]
)
def test_a_large_family_has_the_pvalues_of_a_small_one_over_the_whole_range(n_sites, report):
    skews = np.geomspace(1e-3, 1e3, 500)[:, None]
    p = np.maximum(np.random.default_rng(6).random((500, n_sites)) ** skews, 1e-300)
    p[0] = np.nan
    small = fedfwer.analyze(p, report=report, n_hypotheses=50_000)
    large = fedfwer.analyze(np.tile(p, (100, 1)), report=report)
    assert np.array_equal(large.pvalue, np.tile(small.pvalue, 100))
    assert (large.pvalue[0], large.rejected[0]) == (1, False)


def test_decimal_scores_tie_as_their_decimals_do():
    p = np.random.default_rng(7).random((50, 5))
    tenths, whole = (
        fedfwer.analyze(p, report="uniform:4", statistic=each) for each in ([0.3, 0.2, 0.1, 0], [3, 2, 1, 0])
    )
    assert tenths.pvalue.tolist() == whole.pvalue.tolist()
