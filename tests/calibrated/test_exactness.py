"""What `exact` claims of directions and of absent sites, and the signed z. All data are synthetic."""

import random
from functools import cache

import numpy as np
import pytest
from scipy import stats

import fedfwer
from fedfwer.render.pages import result_page

CELLS = "edges:0.0005,0.02,0.2,0.5,0.8,0.98,0.9995"


def run(z, *, n_silent=0, n_absent=0, **options):
    """The result of a study of these z scores, by hypothesis and site. The first sites are absent, the next silent."""
    protocol = fedfwer.make_protocol(list("ABCDE"[: z.shape[1]]), len(z), **options)

    def reports(**request):
        return [
            fedfwer.make_report(protocol, site, 2 * stats.norm.sf(abs(own)), effects=own, **request)
            for site, own in zip(protocol.sites, z.T, strict=True)
        ][n_absent:]

    sent = reports()
    if "follow_up" in options:
        sent += reports(request=fedfwer.shortlist(protocol, sent, allow_absent_sites=True))[n_silent:]
    return fedfwer.combine(protocol, sent, allow_absent_sites=True)


@cache
def both_ways(seed):
    """A few strong hypotheses, at some of whose sites the effect is larger and has the other sign."""
    rng, pick = np.random.default_rng(seed), random.Random(seed).choice
    shape = pick([2, 4, 8]), pick([3, 5])
    z = rng.normal(size=shape) + rng.choice([-5, 5], (shape[0], 1)) * rng.choice([1, 1, 1, 1, -3], shape)
    z[rng.random(shape) < pick([0, 0.1])] = np.nan
    options = {
        "direction": "either",
        "discrete": pick([False, True]),
        "statistic": pick(["fisher", "fisher", "stouffer"]),
        "missing": pick(["available", "conservative"]),
        "correction": pick(["holm", "hommel", "bh"]),
    }
    rounds = run(z, report=CELLS, follow_up=pick([1, 2, 8]), n_silent=pick([0, 0, 1]), **options)
    return run(z, report="full", **options), rounds


@pytest.mark.parametrize("seed", range(120))
def test_exact_means_the_same_rejections_in_the_same_directions(seed):
    full, result = both_ways(seed)
    is_turned = result.rejected & (result.direction != full.direction)
    assert is_turned.sum() <= result.n_open_directions
    assert not (is_turned & ~result.pvalue_is_bound).any()
    assert (full.rejected != result.rejected).sum() <= result.n_unresolved
    assert result.exact == (result.n_unresolved == result.n_open_directions == 0)
    if full.z is not None:
        np.testing.assert_array_equal(result.z, np.where(result.pvalue_is_bound, np.nan, full.z))


def test_the_random_studies_have_turned_rejections_and_exact_ones_that_rest_on_bounds():
    studies = [both_ways(seed) for seed in range(120)]
    assert any(not ours.n_unresolved and (ours.direction != full.direction).any() for full, ours in studies)
    assert any(ours.exact and (ours.rejected & ours.pvalue_is_bound).any() for _, ours in studies)


def test_a_rejection_that_the_full_data_turn_is_said_to_be_open():
    z, options = np.array([[5, 5.05, 5.1], [4.5, 4.6, -12.2]]), {"direction": "either", "discrete": True}
    result = run(z, report=CELLS, follow_up=1, **options)
    assert (result.direction[1], run(z, report="full", **options).direction[1]) == ("+", "-")
    assert (result.exact, result.n_unresolved, result.n_open_directions) == (False, 0, 1)
    assert "Not exact: the full data could give up to 1 rejection the other direction." in result.summary()


@pytest.mark.parametrize("missing", ["available", "conservative"])
def test_a_result_without_a_site_is_not_exact_and_says_whose_data_it_has(missing):
    z = np.array([[9, 1, 1], [-25, 8, 8], [0.1, 0.2, -0.3]])
    full = run(z, direction="either", report="full", missing=missing)
    result = run(z, direction="either", report=CELLS, follow_up=3, missing=missing, n_absent=1)
    assert (full.rejected & ~result.rejected).any()
    assert (result.exact, result.n_unresolved) == (False, 3 - result.n_rejected)
    assert result.n_open_directions == result.n_rejected > 0
    assert result.to_dict()["absent_sites"] == ["A"]
    one_round = run(z, direction="either", report=CELLS, missing=missing, n_absent=1)
    for text in (result.summary(), one_round.summary(), result_page(result)):
        assert "rest on the data of B, C alone, with no report from A." in " ".join(text.split())


def with_gaps():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(40, 3)) + rng.choice([0, 3, -3], (40, 1))
    z[rng.random(z.shape) < 0.2], z[0] = np.nan, np.nan
    return z


@pytest.mark.parametrize("direction", ["either", "greater", "less"])
@pytest.mark.parametrize("missing", ["available", "conservative"])
def test_stouffers_z_is_metals_unless_a_gap_was_scored(direction, missing):
    z, sizes = with_gaps(), np.array([9000, 400, 100])
    result = run(
        z, report="full", statistic="stouffer", sample_sizes=sizes, direction=direction, missing=missing
    )
    with np.errstate(invalid="ignore"):
        metal = np.nansum(np.sqrt(sizes) * z, axis=1) / np.sqrt(~np.isnan(z) @ sizes)
    if missing == "conservative":
        metal[np.isnan(z).any(axis=1)] = np.nan
    np.testing.assert_allclose(result.z, metal, atol=1e-7)
    assert result.summary().splitlines()[2].split()[:2] == ["hypothesis", "z"]


@pytest.mark.parametrize("direction", ["either", "less"])
@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "stouffer"},
        {"statistic": "fisher"},
        {"statistic": "fisher", "discrete": True},
        {"statistic": "likelihood-ratio", "alternative": "normal:2"},
    ],
    ids=str,
)
def test_z_gives_the_pvalue_and_the_direction(options, direction):
    result = run(with_gaps(), report="full", direction=direction, missing="available", **options)
    has_z = ~np.isnan(result.z)
    assert has_z.sum() > 20
    tails = stats.norm.sf(np.where(result.direction == "+", result.z, -result.z))
    np.testing.assert_allclose(
        (2 * tails if direction == "either" else tails)[has_z], result.pvalue[has_z], 1e-7
    )


@pytest.mark.parametrize(
    "options",
    [{"report": CELLS}, {"correction": "e-bh"}, {"statistic": "stouffer", "discrete": True}],
    ids=str,
)
def test_there_is_no_z_where_it_would_mislead(options):
    result = run(with_gaps(), direction="either", **{"report": "full"} | options)
    assert result.z is None
    assert "z" not in result.to_frame().columns
