"""`signal="any"`: the union's level, p-values and power, against every vector of cells in turn."""

import math
from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
from msgspec.structs import replace
from running import run
from scipy.stats import norm

import fedfwer
from fedfwer.files.checks import check_form
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import PatternWork
from fedfwer.theory import verify_protocol

pytestmark = pytest.mark.usefixtures("short_search")

SITES = ["A", "B", "C"]
SIZE = 10_000
STUDIES = {
    "unsigned": {"report": "designed:6"},
    "signed": {"report": "designed:8", "direction": "either", "sample_sizes": [900, 400, 100]},
    "given cells": {"report": ["edges:1e-9,1e-7,0.001,0.1", "uniform:4", "edges:1e-7,0.01,0.3"]},
}


def protocol_of(name, **options):
    return fedfwer.make_protocol(
        SITES, SIZE, signal="any", correction="bonferroni", **STUDIES[name], **options
    )


def ends_of(protocol):
    return [[Fraction(0), *(Fraction(repr(edge)) for edge in edges), Fraction(1)] for edges in protocol.edges]


def every_vector(protocol, gaps=False):
    """Each vector of cells from 0, where None is a gap, and the result of a family that holds them all."""
    middles = [[float(low + high) / 2 for low, high in pairwise(ends)] for ends in ends_of(protocol)]
    vectors = list(product(*([*range(len(each))] + [None] * gaps for each in middles)))
    reports = []
    for index, site in enumerate(SITES):
        pvalues = np.full(SIZE, 0.4)
        pvalues[: len(vectors)] = [
            math.nan if row[index] is None else middles[index][row[index]] for row in vectors
        ]
        signs = {}
        if protocol.settings.direction:
            pvalues, signs = 2 * np.minimum(pvalues, 1 - pvalues), {"effects": 0.5 - pvalues}
        reports.append(fedfwer.make_report(protocol, site, pvalues, **signs))
    return vectors, fedfwer.combine(protocol, reports)


def mass_of(vector, masses):
    return math.prod(each[cell] for each, cell in zip(masses, vector, strict=True) if cell is not None)


def null_masses(protocol):
    return [[high - low for low, high in pairwise(ends)] for ends in ends_of(protocol)]


def pvalues_by_the_manual(protocol, vectors):
    """For vectors with the same gaps: each part's and side's tail over its share, as docs/formats.md defines it."""
    settings, widths = protocol.settings, null_masses(protocol)
    masses = [mass_of(row, widths) for row in vectors]
    sides = {"+": 1, "-": -1} if settings.direction == "either" else {"+": 1}
    found = {}
    for part, (side, step) in product(settings.parts, sides.items()):
        scores = {
            site: row[::step]
            for each, row in zip(settings.maps, part.scores, strict=True)
            for site in each.sites
        }
        sums = [
            sum(scores[site][cell] for site, cell in zip(SITES, row, strict=True) if cell is not None)
            for row in vectors
        ]
        tails = {
            each: sum(mass for mass, other in zip(masses, sums, strict=True) if other >= each)
            for each in set(sums)
        }
        found[part.name, side] = [tails[each] * len(sides) / Fraction(repr(part.share)) for each in sums]
    return found


@pytest.mark.parametrize("name", STUDIES)
def test_every_pvalue_is_valid_and_is_the_least_of_the_parts_with_any_gaps(name):
    protocol = protocol_of(name, missing="available")
    vectors, result = every_vector(protocol, gaps=True)
    for pattern in product([False, True], repeat=3):
        rows = [index for index, row in enumerate(vectors) if tuple(cell is None for cell in row) == pattern]
        expected = pvalues_by_the_manual(protocol, [vectors[row] for row in rows])
        for place, row in enumerate(rows):
            least = min(each[place] for each in expected.values())
            assert min(least, 1) <= Fraction(repr(result.pvalue[row].item())) <= least * (1 + 1e-9)
            side = "+" if result.direction is None else result.direction[row]
            assert expected[result.part[row], side][place] <= least * (1 + 1e-9)
        below = 0
        for row in sorted(rows, key=result.pvalue.__getitem__):
            below += mass_of(vectors[row], null_masses(protocol))
            assert below <= Fraction(repr(result.pvalue[row].item()))


@pytest.mark.parametrize("name", STUDIES)
def test_the_level_and_the_power_are_those_of_the_decisions(name):
    protocol = protocol_of(name)
    vectors, result = every_vector(protocol)
    rejected = [row for row, is_rejected in zip(vectors, result.rejected, strict=False) if is_rejected]
    level = sum(mass_of(row, null_masses(protocol)) for row in rejected)
    assert 0.5 * 0.05 / SIZE < level <= fedfwer.stress(protocol).level * (1 + 1e-12)
    assert level <= Fraction(1, 20 * SIZE)
    for shifts in ([5.3, 0, 0], [0, 3.5, 4], [3, 3, 3]):
        ends = [norm.ppf(np.array(each, dtype=float)) for each in ends_of(protocol)]
        masses = [np.diff(norm.cdf(z + shift)) for z, shift in zip(ends, shifts, strict=True)]
        found = fedfwer.stress(protocol, alternative="normal:" + ",".join(map(str, shifts)))
        # The two directions' chances are added, and both reject together with a chance below 1e-6.
        assert found.power == pytest.approx(sum(mass_of(row, masses) for row in rejected), abs=1e-6)


@pytest.mark.parametrize("correction", ["holm", "by"])
def test_the_power_of_a_stepwise_correction_agrees_with_a_simulation(correction):
    protocol = fedfwer.make_protocol(SITES, 4, signal="any", correction=correction, **STUDIES["signed"])
    summed = fedfwer.stress(protocol, alternative="normal:3,1,0")
    drawn = fedfwer.stress(protocol, alternative="normal:3,1,0", correlation=1e-9, n_draws=20_000)
    assert summed.power == pytest.approx(drawn.power, abs=4 * drawn.power_standard_error)


def test_discrete_tests_keep_the_level_whatever_their_signs_do():
    protocol = fedfwer.make_protocol(
        SITES, SIZE, signal="any", report="designed:6", direction="either", discrete=True
    )
    middles = [float(low + high) / 2 for low, high in pairwise(ends_of(protocol)[0])]
    vectors = np.array(list(product(range(6), repeat=3)))
    is_rejected = np.zeros(len(vectors), bool)
    for signs in product([-1, 1], repeat=3):
        pvalues = np.full((SIZE, 3), 0.9)
        pvalues[: len(vectors)] = np.take(middles, vectors)
        reports = [
            fedfwer.make_report(protocol, site, column, effects=np.full(SIZE, sign))
            for site, column, sign in zip(SITES, pvalues.T, signs, strict=True)
        ]
        is_rejected |= fedfwer.combine(protocol, reports).pvalue[: len(vectors)] <= 0.05 / SIZE
    assert is_rejected[(vectors == 0).any(axis=1)].all()
    assert sum(mass_of(row, null_masses(protocol)) for row in vectors[is_rejected]) <= Fraction(1, 20 * SIZE)


@pytest.mark.parametrize("report", ["designed:16", "full"])
def test_one_site_rejects_among_thousands_of_patterns_of_gaps(report):
    rng, n_sites, size = np.random.default_rng(1), 13, 6_000
    z = rng.standard_normal((size, n_sites))
    z[rng.random(z.shape) < 0.45] = np.nan
    z[np.arange(n_sites), np.arange(n_sites)] = -7.6
    sizes = list(range(100, 100 + 50 * n_sites, 50))
    options = {"direction": "either", "sample_sizes": sizes, "replicability": True, "alpha": 1e-7}
    result = fedfwer.analyze(2 * norm.sf(abs(z)), effects=z, signal="any", report=report, **options)
    assert np.flatnonzero(result.rejected).tolist() == list(range(n_sites))
    assert result.pvalue_is_bound.any()
    assert not result.pvalue_is_bound[:n_sites].any()
    assert set(result.direction[:n_sites]) == {"-"}
    assert result.min_sites_with_effect.tolist() == result.rejected.astype(int).tolist()


def test_a_full_report_gives_a_stronger_lone_effect_a_smaller_pvalue():
    pvalues = [[first, 0.6, 0.7] for first in (1e-4, 1e-6, 1e-8)]
    result = fedfwer.analyze(pvalues, signal="any", report="full")
    assert result.rejected.all()
    assert result.pvalue[0] > result.pvalue[1] > result.pvalue[2]


def test_a_result_names_the_part_in_every_form():
    result = fedfwer.analyze([[1e-12, 0.9, 0.9], [0.004, 0.004, 0.004]], **STUDIES["unsigned"], signal="any")
    assert result.rejected.all()
    assert result.part[0] == "one site" != result.part[1]
    assert [row["part"] for row in result.hypotheses] == result.part.tolist()
    (line,) = (each for each in result.summary().splitlines() if each.startswith("1 "))
    assert "one site" in line
    assert fedfwer.analyze([[0.1, 0.2]]).part is None


def test_gaps_warn_only_where_no_part_can_reject():
    protocol = protocol_of("unsigned")
    pvalues = np.full((3, SIZE), 0.5)
    pvalues[:, 0] = 1e-20, np.nan, np.nan
    result = fedfwer.combine(protocol, map(fedfwer.make_report, [protocol] * 3, SITES, pvalues))
    assert result.rejected[0]
    assert not [each for each in result.warnings if "out of reach" in each]


def with_part(protocol, index, **changes):
    parts = list(protocol.settings.parts)
    parts[index] = replace(parts[index], **changes)
    return Protocol(protocol.family, replace(protocol.settings, parts=tuple(parts)))


@pytest.mark.parametrize("name", STUDIES)
def test_verify_checks_each_part_and_the_shares(name, tmp_path):
    protocol = protocol_of(name)
    fedfwer.save(protocol, tmp_path / "protocol.toml")
    assert fedfwer.load_protocol(tmp_path / "protocol.toml") == protocol
    assert "version = 2" in (tmp_path / "protocol.toml").read_text()
    assert "some part's sum" in run("verify", tmp_path / "protocol.toml").out
    assert verify_protocol(protocol).holds
    for index, part in enumerate(protocol.settings.parts):
        lowered = with_part(protocol, index, cutoff=part.cutoff - 1)
        (reason,) = verify_protocol(lowered).reasons
        assert part.name in reason
        assert any("was edited" in each for each in every_vector(lowered)[1].warnings)
        greedy = with_part(protocol, index, share=part.share + 0.001)
        assert "more than 1" in verify_protocol(greedy).reasons[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"share": 0.999}, "add up to at most 1"),
        ({"share": -0.1}, "must be positive"),
        ({"share": math.nan}, "must be positive"),
        ({"name": "most sites"}, "name of its own"),
        ({"unit": 0.0}, "the unit is 0"),
        ({"scores": ()}, "scores for each map"),
        ({"scores": ((1, 0),)}, "needs 6 scores"),
        ({"scores": ((0, 1, 0, 0, 0, 0),)}, "must not rise"),
    ],
    ids=str,
)
def test_an_unsound_part_is_refused(changes, message):

    with pytest.raises(fedfwer.FedfwerError, match=message):
        check_form(with_part(protocol_of("unsigned"), 0, **changes).settings, SIZE)


def test_a_union_of_one_part_has_that_parts_tails():
    protocol = fedfwer.make_protocol(
        ["A", "B"], 5, report="uniform:20", alpha=0.2, sample_sizes=[1216, 1385], signal="any"
    )
    result = fedfwer.combine(
        protocol, [fedfwer.make_report(protocol, site, [1e-6, 0.3, 0.5, 0.7, 0.9]) for site in "AB"]
    )
    assert len(protocol.settings.parts) == 1
    assert result.pvalue[0] == pytest.approx(1 / 20**2)
    assert result.rejected.tolist() == [True, False, False, False, False]


def test_a_pvalue_is_marked_as_a_bound_unless_every_part_is_exact(monkeypatch):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(600, 7)) + rng.uniform(0, 3, (600, 1)) * (rng.random((600, 7)) < 0.2)
    p = np.where(rng.random(z.shape) < 0.3, np.nan, norm.sf(z))
    protocol = fedfwer.make_protocol(
        list("ABCDEFG"), 600, signal="any", missing="available", sample_sizes=range(1, 8), report="designed:8"
    )
    reports = [fedfwer.make_report(protocol, site, p[:, at]) for at, site in enumerate(protocol.sites)]
    exact = fedfwer.combine(protocol, reports)
    monkeypatch.setitem(vars(protocol.procedure), "pattern_work", PatternWork(20, convolves_each=False))
    bounded = fedfwer.combine(protocol, reports)
    is_exact = ~bounded.pvalue_is_bound
    assert 10 < is_exact.sum() < 600
    np.testing.assert_allclose(bounded.pvalue[is_exact], exact.pvalue[is_exact], rtol=1e-9)
