"""Signed studies: validity by exact enumeration, agreement with METAL's scheme, power, and many gaps."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import fedfwer
from fedfwer.calibrated.patterns import Patterns
from fedfwer.procedure.rules import PatternWork

SIZES = [900, 300, 50]


def combined(protocol, pvalues, effects):
    """The result for a K by S array of two-sided p-values."""
    columns = zip(protocol.sites, np.transpose(pvalues), np.transpose(effects), strict=True)
    return fedfwer.combine(
        protocol, [fedfwer.make_report(protocol, site, p, effects=b) for site, p, b in columns]
    )


def assert_super_uniform(pvalues, masses):
    """In fractions: the chance of a p-value of at most t is at most t. Returns the largest ratio of the two."""
    by_pvalue = {}
    for pvalue, mass in zip(pvalues.tolist(), masses, strict=True):
        by_pvalue[pvalue] = by_pvalue.get(pvalue, 0) + mass
    levels = sorted(by_pvalue)
    chances = itertools.accumulate(by_pvalue[level] for level in levels)
    ratios = [chance / Fraction(repr(level)) for chance, level in zip(chances, levels, strict=True)]
    assert max(ratios) <= 1
    return max(ratios[:-1], default=1)


def signed_cells(edges):
    """For each cell, a two-sided p-value and a sign that fall in it, and its exact null probability."""
    ends = [Fraction(0), *(Fraction(repr(edge)) for edge in edges), Fraction(1)]
    middles = [((low + high) / 2, high - low) for low, high in itertools.pairwise(ends)]
    return [(float(2 * min(p, 1 - p)), 1 if p < 0.5 else -1, width) for p, width in middles]


@pytest.mark.parametrize("missing", ["available", "conservative"])
@pytest.mark.parametrize(
    "design",
    [
        {"report": "designed:8"},
        {"report": "uniform:5"},
        {"report": "edges:0.01,0.2,0.5,0.8,0.99", "statistic": "fisher"},
        {"report": "designed:4", "correction": "e-bonferroni"},
    ],
    ids=str,
)
def test_pvalues_are_super_uniform_for_unequal_sites_and_every_pattern_of_gaps(design, missing):
    n_cells = int(design["report"][-1]) if design["report"][-2] == ":" else 6
    options = {"direction": "either", "sample_sizes": SIZES, "missing": missing, **design}
    protocol = fedfwer.make_protocol(list("ABC"), (n_cells + 1) ** 3, **options)
    outcomes = [[*signed_cells(edges), (math.nan, 0, None)] for edges in protocol.edges]
    rows = list(itertools.product(*outcomes))
    result = combined(
        protocol, [[p for p, _, _ in row] for row in rows], [[s for _, s, _ in row] for row in rows]
    )
    for pattern in itertools.product((False, True), repeat=3):
        at = [k for k, row in enumerate(rows) if tuple(width is None for _, _, width in row) == pattern]
        masses = [math.prod(width for _, _, width in rows[k] if width is not None) for k in at]
        tightest = assert_super_uniform(result.pvalue[at], masses)
        if "correction" not in design and not any(pattern):
            assert tightest > 0.999


def exact_test_outcomes(kind, n):
    """The two-sided p-value, the effect and the exact null probability of each outcome of an asymmetric test."""
    if kind == "binomial":
        masses = [math.comb(n, k) * Fraction(1, 10) ** k * Fraction(9, 10) ** (n - k) for k in range(n + 1)]
        return [(stats.binomtest(k, n, 0.1).pvalue, k - n / 10, mass) for k, mass in enumerate(masses)]
    tables = [[[k, n - k], [4 - k, 40 - 4 + k]] for k in range(5)]
    masses = [Fraction(math.comb(n, k) * math.comb(40, 4 - k), math.comb(n + 40, 4)) for k in range(5)]
    return [(stats.fisher_exact(t).pvalue, k / n - (4 - k) / 40, masses[k]) for k, t in enumerate(tables)]


@pytest.mark.parametrize("kind", ["binomial", "Fisher"])
@pytest.mark.parametrize("direction", ["greater", "less", "either"])
@pytest.mark.parametrize("report", ["designed:8", "uniform:4", "full"])
def test_discrete_is_valid_for_exact_tests_with_asymmetric_nulls(kind, direction, report):
    rows = list(itertools.product(*(exact_test_outcomes(kind, n) for n in (4, 5, 7))))
    pvalues = [[min(p * (1 + 1e-12), 1) for p, _, _ in row] for row in rows]
    protocol = fedfwer.make_protocol(
        list("ABC"), len(rows), direction=direction, discrete=True, report=report
    )
    result = combined(protocol, pvalues, [[effect for _, effect, _ in row] for row in rows])
    assert_super_uniform(result.pvalue, [math.prod(mass for _, _, mass in row) for row in rows])
    assert direction == "less" or result.pvalue.min() < 0.04
    assert "discrete test" not in " ".join(result.warnings)


def test_without_discrete_such_a_test_is_warned_of():
    outcomes = exact_test_outcomes("binomial", 7) * 5
    found = fedfwer.analyze(
        [[p] for p, _, _ in outcomes], effects=[[b] for _, b, _ in outcomes], direction="either"
    )
    assert "make the protocol with --discrete" in " ".join(found.warnings)


def test_full_reports_give_the_weighted_stouffer_of_metal():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(500, 3)) * rng.choice([1, 4, 12], (500, 1))
    z[rng.random(z.shape) < 0.2] = np.nan
    z[:5, 0], z[5:10, 1] = 0.0, 1e-30
    p, weights = 2 * stats.norm.sf(np.abs(z)), np.sqrt(SIZES) * ~np.isnan(z)
    result = fedfwer.analyze(
        p, effects=z, direction="either", report="full", sample_sizes=SIZES, hypotheses=500
    )
    usable = weights.any(axis=1) & (np.nanmax(np.abs(z), axis=1, initial=0) < 37)
    total = np.nansum(z * weights, axis=1)[usable] / np.sqrt((weights**2).sum(axis=1)[usable])
    np.testing.assert_allclose(
        result.pvalue[usable], 2 * stats.norm.sf(np.abs(total)), rtol=1e-9, atol=1e-300
    )
    assert result.direction[usable].tolist() == np.where(total < -1e-9, "-", "+").tolist()
    marks = np.select([np.isnan(z), p == 1, z > 0], ["?", "0", "+"], "-")
    assert result.site_directions.tolist() == list(map("".join, marks))


def test_zeros_fall_evenly_in_the_two_middle_cells_and_a_missing_effect_is_a_gap():
    protocol = fedfwer.make_protocol(["A", "B"], 4000, direction="either", report="uniform:4")
    pvalues, effects = (
        np.repeat([1.0, 0.97, 0.3], [2000, 1999, 1]),
        np.repeat([1.0, 0.0, np.nan], [2000, 1999, 1]),
    )
    first, again, other = (fedfwer.make_report(protocol, site, pvalues, effects=effects) for site in "AAB")
    assert first == again
    assert np.bincount(first.cells).tolist() == pytest.approx([1, 0, 2000, 2000], abs=130)
    assert np.mean(first.cells == other.cells) == pytest.approx(0.5, abs=0.04)
    assert "without an effect were made gaps" in " ".join(first.warnings)
    strong = fedfwer.make_report(protocol, "A", np.full(4000, 0.01), effects=np.zeros(4000))
    assert "makes the guarantee approximate" in " ".join(strong.warnings)


@pytest.mark.parametrize("sizes", [[1] * 5, [50, 20, 10, 5, 2], np.geomspace(50, 1, 10), [1] * 25], ids=len)
@pytest.mark.parametrize(("report", "floor"), [("designed:16", 0.77), ("designed:8", 0.71)])
def test_power_at_a_million_hypotheses(sizes, report, floor):
    study = {"n_hypotheses": 10**6, "n_sites": len(sizes), "sample_sizes": sizes, "correction": "bonferroni"}
    found = fedfwer.power(**study, direction="either", report=report)
    assert found.full_report_power == pytest.approx(0.8, abs=1e-4)
    assert found.power >= floor
    assert found.fwer <= 0.05


@pytest.mark.parametrize(
    "options", [{}, {"discrete": True}, {"report": "full"}, {"report": "full", "discrete": True}], ids=str
)
def test_power_and_stress_agree_with_a_simulation_through_combine(options):
    options = {"direction": "either", "correction": "bonferroni", "sample_sizes": SIZES, **options}
    found = fedfwer.power(n_hypotheses=20_000, n_sites=3, **options)
    shifts = [float(each) for each in found.alternative.partition(":")[2].split(",")]
    z = np.random.default_rng(1).normal(shifts, size=(20_000, 3)) * np.repeat([[1], [-1]], 10_000, axis=0)
    result = fedfwer.analyze(2 * stats.norm.sf(abs(z)), effects=z, **options)
    assert result.rejected.mean() == pytest.approx(found.power, abs=0.012)
    small = fedfwer.make_protocol(list("ABC"), 3, **options)
    exact, drawn = (
        fedfwer.stress(small, alternative="normal:1.5", correlation=r, n_draws=4000) for r in (0, 1e-9)
    )
    assert drawn.power == pytest.approx(exact.power, abs=0.02)
    assert drawn.fwer <= 0.05 + 3 * drawn.fwer_standard_error


@pytest.mark.parametrize("correction", ["holm", "bh"])
def test_with_many_patterns_of_gaps_a_bound_serves_only_where_it_changes_no_decision(monkeypatch, correction):
    rng = np.random.default_rng(2)
    z = rng.normal(size=(400, 7)) + np.linspace(-2.5, 2.5, 400)[:, None] ** 3 / 8
    p = np.where(rng.random(z.shape) < 0.15, np.nan, 2 * stats.norm.sf(abs(z)))
    options = {
        "direction": "either",
        "sample_sizes": range(1, 8),
        "correction": correction,
        "report": "designed:8",
    }
    protocol = fedfwer.make_protocol(list("ABCDEFG"), 400, **options)
    by_halves = combined(protocol, p, z)
    monkeypatch.setattr(Patterns, "can_serve", lambda scored: False)
    one_by_one = combined(protocol, p, z)
    monkeypatch.undo()
    monkeypatch.setitem(vars(protocol.procedure), "pattern_work", PatternWork(20, convolves_each=False))
    bounded = combined(protocol, p, z)
    np.testing.assert_allclose(by_halves.pvalue, one_by_one.pvalue, rtol=1e-9)
    assert by_halves.pvalue_is_bound is None
    is_bound = bounded.pvalue_is_bound
    assert is_bound.any()
    assert (bounded.pvalue >= by_halves.pvalue).all()
    assert (bounded.pvalue[~is_bound] == by_halves.pvalue[~is_bound]).all()
    assert not (is_bound & bounded.rejected).any()
    assert bounded.rejected.tolist() == by_halves.rejected.tolist()


def test_real_data(shared):
    mouse = fedfwer.read_table(shared / "data/mouse_metabolism.csv.gz", site_column="site", n_column="n")
    full, cells, twice = (
        fedfwer.analyze(mouse, direction="either", **each)
        for each in ({"report": "full"}, {}, {"follow_up": 200})
    )
    assert full.n_rejected == 104
    assert np.count_nonzero(full.rejected & cells.rejected) >= 94
    assert (twice.exact, twice.rejected.tolist()) == (True, full.rejected.tolist())
    labs = fedfwer.read_table(shared / "data/manylabs1_long.csv", site_column="site", n_column="n")
    assert fedfwer.analyze(labs, direction="either", report="full").n_rejected == 14


@pytest.mark.parametrize("weight", [1e-7, 1e-9, 1e-13, 1e-15])
@pytest.mark.parametrize("heavy", ["full", "threshold:0.25"])
def test_a_site_of_almost_no_weight_keeps_the_level(weight, heavy):
    """Null p-values on a grid, at a light site beside a heavy one that has a gap or either cell."""
    light = np.tile((np.arange(400) + 0.5) / 400, 8)
    strong = np.repeat([np.nan] * 4 + [0.125, 0.375, 0.625, 0.875], 400)
    result = fedfwer.analyze(
        {"A": strong, "B": light},
        report={"A": heavy, "B": "full"},
        statistic="stouffer",
        weights=[1, weight],
        missing="available",
    )
    for pvalues in [result.pvalue[:1600], *[result.pvalue[1600:]] * (heavy != "full")]:
        assert (np.sort(pvalues) >= np.arange(1600) / 1600 - 1 / 400).all()


def test_threshold_evalues_can_be_designed_for_very_unequal_sites():
    options = {"report": "designed:4", "correction": "e-bh", "calibrator": "threshold", "direction": "either"}
    protocol = fedfwer.make_protocol(list("ABC"), 60_000, sample_sizes=[100, 400, 2500], **options)
    assert np.prod([edges[0] for edges in protocol.edges]) <= 0.025 / 60_000


def test_a_z_below_the_floor_of_one_direction_is_warned_of():
    z = np.array([[12.0, -7.5]])
    options = {"direction": "greater", "statistic": "stouffer", "report": "full"}
    found = fedfwer.analyze(2 * stats.norm.sf(abs(z)), effects=z, **options)
    assert "counts as z = -7, as does any lower z" in " ".join(found.warnings)
