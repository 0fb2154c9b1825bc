"""The audit of null-calibrated protocols, against tails that are enumerated in fractions."""

import itertools
import math
from fractions import Fraction

import pytest
from flint import fmpq
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from scipy import stats

import fedfwer
from fedfwer.audit.sums import Sites, distribution_of
from fedfwer.theory import verify_protocol

MIXED = ["full", "uniform:4", "threshold:0.1"]


def made(n_sites, size, **options):
    return fedfwer.make_protocol([f"s{number}" for number in range(n_sites)], size, **options)


def edited(protocol, **changes):
    return fedfwer.Protocol(protocol.family, replace(protocol.settings, **changes))


def with_map(protocol, **changes):
    first, *others = protocol.settings.maps
    return edited(protocol, maps=(replace(first, **changes), *others))


def outcomes(protocol):
    """For every vector of cells: a p-value inside each, their null probability, and the sum of scores."""
    sites = []
    for each in protocol.settings.maps_by_site():
        ends = [0, *(Fraction(str(edge)) for edge in each.edges), 1]
        if each.report == "uniform":
            ends = [Fraction(cell, len(each.scores)) for cell in range(len(ends))]
        cells = zip(itertools.pairwise(ends), each.scores, strict=True)
        sites.append([(float(low + high) / 2, high - low, score) for (low, high), score in cells])
    for vector in itertools.product(*sites):
        pvalues, masses, scores = zip(*vector, strict=True)
        yield pvalues, math.prod(masses), sum(scores)


@pytest.mark.parametrize(
    ("n_sites", "size", "options"),
    [
        (3, 20, {"report": "designed:3"}),
        (3, 20, {"report": "unanimity", "alternative": "beta:2,3,9", "correction": "hommel"}),
        (2, 5, {"report": "threshold:0.1"}),
        (2, 5, {"report": "uniform:10", "correction": "bh"}),
        (2, 1000, {"report": "uniform:2"}),
        (3, 4, {"report": "edges:1e-100,0.01,0.999", "missing": "available", "correction": "by"}),
        (3, 4, {"report": "uniform:5", "statistic": "stouffer", "weights": [1, 2, 0.37]}),
        (25, 12, {"report": "uniform:8", "lattice": 1e-3}),
        (25, 10**6, {"report": "uniform:8"}),
        (12, 100, {"report": "uniform:32", "lattice": 0.01, "alpha": 1e-12}),
        (1000, 10, {"report": "unanimity"}),
        (1, 3, {"report": "full"}),
        (300, 10**8, {"report": "full"}),
        (3, 7, {"report": "full", "statistic": "stouffer", "weights": [1, 2, 3]}),
        (2, 7, {"report": "full", "statistic": "likelihood-ratio", "alternative": "normal:1,3"}),
        (1, 7, {"report": "full", "statistic": "likelihood-ratio", "alternative": "beta:4"}),
        (3, 7, {"report": MIXED}),
        (3, 7, {"report": MIXED, "statistic": "stouffer"}),
        (3, 7, {"report": MIXED, "correction": "e-bh", "calibrator": "power:0.9"}),
        (3, 7, {"report": "unanimity", "correction": "e-bonferroni"}),
        (2, 2, {"report": "uniform:8", "statistic": lambda edges: -edges, "replicability": True}),
    ],
)
def test_what_init_writes_is_verified(n_sites, size, options):
    protocol = made(n_sites, size, **options)
    verdict = verify_protocol(protocol)
    assert verdict.holds, verdict
    assert protocol.fingerprint in verdict.claim
    assert "A lower cutoff" not in verdict.claim


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (5, {"report": "uniform:10"}),
        (5, {"report": "threshold:0.1"}),
        (2, {"report": ["uniform:7", "edges:0.01,0.3"], "statistic": "stouffer"}),
        (1, {"report": "uniform:6", "lattice": 0.5}),
    ],
)
def test_a_cutoff_passes_exactly_when_its_tail_is_within_the_level(size, options):
    protocol = made(2, size, **options)
    found = list(outcomes(protocol))
    for cutoff in {total + step for *_, total in found for step in (0, 1)}:
        tail = sum(mass for _, mass, total in found if total >= cutoff)
        assert verify_protocol(edited(protocol, cutoff=cutoff)).holds == (tail <= Fraction(1, 20 * size))


@pytest.mark.parametrize("report", ["uniform:10", "threshold:0.1", ["uniform:9", "edges:0.01,0.3"]])
def test_the_verified_cutoff_is_where_combine_rejects(report):
    protocol = made(2, 5, report=report, correction="bonferroni")
    for pvalues, _, total in outcomes(protocol):
        pairs = zip(protocol.sites, pvalues, strict=True)
        result = fedfwer.combine(
            protocol, [fedfwer.make_report(protocol, site, [p] * 5) for site, p in pairs]
        )
        assert result.rejected[0] == (total >= protocol.settings.cutoff)


def test_one_bit_of_an_edge_breaks_a_tie():
    protocol = made(2, 5, report="threshold:0.1")
    assert not verify_protocol(with_map(protocol, edges=(math.nextafter(0.1, 1),)))
    assert verify_protocol(with_map(protocol, edges=(math.nextafter(0.1, 0),)))


def test_a_tie_is_settled_when_its_denominator_is_long():
    """By symmetry, more than half of 75 sites are in the upper half of their cells with probability 1/2."""
    protocol = made(75, 1, report="uniform:6", statistic=[1, 1, 1, 0, 0, 0], alpha=0.5)
    assert verify_protocol(edited(protocol, cutoff=38))
    assert not verify_protocol(edited(protocol, cutoff=38, alpha=math.nextafter(0.5, 0)))


def test_a_rising_score_fails_although_the_uniform_tail_is_unchanged():
    protocol = made(2, 1, report="uniform:8")
    verdict = verify_protocol(with_map(protocol, scores=protocol.settings.maps[0].scores[::-1]))
    assert verdict.reasons == ("the scores of s0 rise with the cell",)


def test_a_missing_cutoff_is_never_said_to_reject_nothing_if_it_rejects():
    assert "nothing is rejected" in verify_protocol(made(2, 5, report="uniform:2")).claim
    assert not verify_protocol(edited(made(2, 1, report="uniform:8"), cutoff=None))
    assert (
        "nothing is rejected"
        not in verify_protocol(edited(made(2, 5, report="unanimity"), cutoff=None)).claim
    )


@pytest.mark.parametrize(
    ("options", "quantile"),
    [
        ({"report": "full"}, stats.gamma(3).isf(0.01)),
        ({"report": "full", "statistic": "stouffer", "weights": [1, 2, 3]}, stats.norm.isf(0.01)),
        (
            {"report": "full", "statistic": "likelihood-ratio", "alternative": "normal:1,2,2"},
            stats.norm(-4.5, 3).isf(0.01),
        ),
    ],
)
def test_a_real_cutoff_passes_from_the_null_quantile_on(options, quantile):
    protocol, quantile = made(3, 5, **options), float(quantile)
    assert verify_protocol(edited(protocol, real_cutoff=quantile + 1e-9))
    assert not verify_protocol(edited(protocol, real_cutoff=quantile - 1e-9))
    assert not verify_protocol(edited(protocol, real_cutoff=None))


def test_a_mixed_cutoff_matches_its_closed_form():
    """With a threshold t beside one full report, Fisher's tail at x > -log t is (2 - t) exp(-x)."""
    protocol, quantile = made(2, 5, report=["full", "threshold:0.1"]), math.log(1.9 / 0.01)
    assert verify_protocol(edited(protocol, real_cutoff=quantile + 1e-9))
    assert not verify_protocol(edited(protocol, real_cutoff=quantile - 1e-9))


def test_an_inflated_evalue_fails():
    protocol = made(2, 5, report="uniform:4", correction="e-bonferroni")
    assert not verify_protocol(edited(protocol, unit=protocol.settings.unit * 3))
    assert not verify_protocol(with_map(made(2, 5, report="unanimity", correction="e-bh"), scores=(1, 1)))


CELLS = st.lists(st.tuples(st.integers(-9, 9), st.integers(1, 50)), min_size=1, max_size=3)


@given(
    kinds=st.lists(st.tuples(CELLS, st.integers(1, 3)), max_size=2),
    spread=st.sampled_from([1, 10**12]),
    cuts=st.lists(st.integers(-20, 20), max_size=3, unique=True),
    bits=st.sampled_from([3, 9, 200]),
)
def test_rounded_laws_enclose_the_enumerated_ones(kinds, spread, cuts, bits):
    sites, columns, cuts = [], [], [cut * spread for cut in cuts]
    for cells, repeats in kinds:
        scores = [score * spread + (spread > 1) * index for index, (score, _) in enumerate(cells)]
        masses = [fmpq(count, sum(count for _, count in cells)) for _, count in cells]
        sites.append(Sites(scores, masses, repeats))
        columns += [list(zip(scores, masses, strict=True))] * repeats
    expected = [0] * (len(cuts) + 1)
    for vector in itertools.product(*columns):
        total = sum(score for score, _ in vector)
        expected[sum(total < cut for cut in cuts)] += math.prod(mass for _, mass in vector)
    found = distribution_of(sites, bits).grouped(cuts)
    assert all(low <= mass <= high for low, mass, high in zip(found.least, expected, found.most, strict=True))
    assert found.lost == 0 or bits < 200
