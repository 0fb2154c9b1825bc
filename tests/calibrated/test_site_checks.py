"""What the reports alone show about the sites, and genomic control."""

import numpy as np
import pytest
from scipy import stats

import fedfwer

STUDIES = [
    {"direction": "either"},
    {"direction": "either", "report": "full"},
    {"direction": "either", "discrete": True},
]
STUDIES += [{"direction": "greater"}, {}, {"report": "uniform:64"}, {"direction": "either", "follow_up": 100}]


def analyzed(z, **options):
    return fedfwer.analyze(
        2 * stats.norm.sf(abs(z)), effects=z if "direction" in options else None, **options
    )


@pytest.mark.parametrize("options", STUDIES, ids=str)
def test_inflation_and_overlap_are_found_and_independent_sites_pass(options):
    z = np.random.default_rng(0).normal(size=(20_000, 4))
    z[:20] += 3
    assert analyzed(z, **options).warnings == []
    z[:, 1] = 0.4 * z[:, 0] + np.sqrt(0.84) * z[:, 1]
    z[:, 3] *= np.sqrt(1.2)
    result = analyzed(z, **options)
    overlap, inflation = result.warnings
    assert "correlations: site1 and site2 (" in overlap
    assert overlap.count(" and site") == 1
    assert "inflation (site4: 1." in inflation
    assert [each["inflation"] for each in result.sites] == pytest.approx([1, 1, 1, 1.2], abs=0.08)


@pytest.mark.parametrize("options", [each for each in STUDIES if "direction" in each], ids=str)
def test_opposed_signs_are_named_and_not_called_agreement(options):
    rng = np.random.default_rng(3)
    z = rng.normal(size=(600, 3)) + rng.normal(size=(600, 1))
    assert analyzed(z, **options).review.doubts == {}
    result = analyzed(z * [1, -1, 1], **options)
    assert result.review.doubts == {"site2": ["signs"]}
    assert "The signs of site site2 (z = -" in " ".join(result.warnings)
    assert "Check before you rely on this: site2 (signs)." in result.summary()


@pytest.mark.parametrize(("turns", "named"), [([1, -1], 1), ([-1, 1, -1, 1, 1], 2), ([-1, -1, 1, -1], 1)])
def test_the_fewer_are_called_opposed(turns, named):
    rng = np.random.default_rng(8)
    z = rng.normal(size=(5000, len(turns)))
    z[::500] += 5
    result = analyzed(z * turns, direction="either")
    sides = {turns[int(site[-1]) - 1] for site in result.review.doubts}
    assert (len(result.review.doubts), len(sides)) == (named, 1)
    assert ("Either side" in " ".join(result.warnings)) == (len(turns) == 2)


@pytest.mark.parametrize("options", [*STUDIES, {"direction": "either", "genomic_control": True}], ids=str)
def test_shared_effects_are_a_figure_and_no_doubt(options):
    rng = np.random.default_rng(9)
    z = rng.normal(size=(30_000, 5)) + rng.normal(size=(30_000, 1)) * [0.6, 0.5, 0.4, 0.4, 0.3]
    result = analyzed(z, **options)
    assert result.review.doubts == {}
    if options.get("report") == "full":
        correlations = np.corrcoef(z.T)[0, 1:]
        assert result.sites[0]["agreement"] == pytest.approx(correlations.mean(), abs=0.01)
        assert result.sites[0]["pooled_inflation"] == pytest.approx(1 + 2 * correlations.sum() / 5, abs=0.01)


def test_overlap_is_a_warning_only_where_it_matters():
    z = np.random.default_rng(10).normal(size=(30_000, 20))
    z[:, 1] = 0.15 * z[:, 0] + np.sqrt(1 - 0.15**2) * z[:, 1]
    assert analyzed(z, direction="either").review.doubts == {}
    assert list(analyzed(z[:, :3], direction="either").review.doubts) == ["site1", "site2"]


def test_one_table_under_two_names_is_found_in_a_small_family_but_strong_effects_are_not_one():
    z = np.random.default_rng(11).normal(size=(12, 3))
    assert analyzed(z + 9, direction="either", follow_up=12).review.doubts == {}
    doubts = analyzed(z[:, [0, 1, 0]], direction="either", follow_up=12).review.doubts
    assert doubts == {"site1": ["same table"], "site3": ["same table"]}


@pytest.mark.parametrize("options", [*STUDIES[:-1], {"direction": "greater", "report": "full"}], ids=str)
def test_a_large_inflation_is_right_or_a_lower_bound(options):
    rng = np.random.default_rng(4)
    z = rng.normal(size=(2000, 5)) * [2, 5, 1, 1, 1] + [0, 0, 2, 3.4, 9]
    result = analyzed(z, **options)
    (warning,) = (each for each in result.warnings if "inflation" in each)
    for site, factor in zip(result.sites, np.median(z**2, axis=0) / stats.chi2.median(1), strict=True):
        if site.get("inflation_is_bound"):
            assert 2 < site["inflation"] <= 1.1 * factor
            assert f"{site['site']}: at least" in warning
        else:
            assert site["inflation"] == pytest.approx(factor, rel=0.25)


def test_genomic_control_divides_by_the_sites_own_factor():
    z = np.random.default_rng(1).normal(size=(5001, 2)) * [1.3, 0.8]
    result = analyzed(z, direction="either", report="full", genomic_control=True)
    z[:, 0] /= np.sqrt(np.median(z[:, 0] ** 2) / stats.chi2.median(1))
    np.testing.assert_allclose(result.pvalue, 2 * stats.norm.sf(abs(z.sum(axis=1)) / np.sqrt(2)), rtol=1e-9)
    assert "approximately at most 0.05" in result.guarantee
    assert "removes true signal" in result.warnings[0]


@pytest.mark.parametrize("report", ["designed:16", "designed:4", "full"])
def test_a_filtered_table_is_refused_while_available_is_only_a_default(report):
    z = np.random.default_rng(2).normal(size=(2000, 2))
    scattered, filtered = z.copy(), z.copy()
    scattered[::2, 0], filtered[abs(z[:, 0]) < 1.96, 0] = np.nan, np.nan
    assert analyzed(scattered, direction="either", report=report).sites[0]["n_gaps"] == 1000
    with pytest.raises(fedfwer.FedfwerError, match="site site1 has gaps, and looks filtered"):
        analyzed(filtered, direction="either", report=report)
    for missing in ("available", "conservative"):
        assert analyzed(filtered, direction="either", report=report, missing=missing).n_hypotheses == 2000


def top_hits(size, n_kept, n_sites=10):
    """Null z scores, of which each site keeps only its strongest."""
    z = np.random.default_rng(5).normal(size=(size, n_sites))
    return np.where(abs(z) >= np.sort(abs(z), axis=0)[-n_kept], z, np.nan)


@pytest.mark.parametrize("options", [{}, {"report": "full"}, {"follow_up": 100}], ids=str)
@pytest.mark.parametrize("n_kept", [1, 4])
def test_a_list_of_top_hits_is_refused_however_short(options, n_kept):
    z = top_hits(5000, n_kept)
    z = z[~np.isnan(z).all(axis=1)]
    with pytest.raises(fedfwer.FedfwerError, match=f"looks filtered by significance: 0 of {n_kept} "):
        analyzed(z, direction="either", n_hypotheses=5000, **options)
    assert (
        analyzed(z, direction="either", n_hypotheses=5000, missing="conservative", **options).n_rejected == 0
    )


def test_lists_that_pass_one_by_one_are_refused_together():
    z = top_hits(30, 8)
    assert analyzed(z[:, :1], direction="either", report="full").n_hypotheses == 30
    with pytest.raises(fedfwer.FedfwerError, match="the sites with many gaps look filtered"):
        analyzed(z, direction="either", report="full")


def test_a_family_that_is_listed_in_part_is_warned_of_under_the_default_too():
    z = np.random.default_rng(6).normal(size=(50, 2))
    assert "only part of the family" in " ".join(analyzed(z, direction="either", n_hypotheses=60).warnings)


@pytest.mark.parametrize("cut", [0.05, 0.15, 0.2, 0.3])
def test_a_mild_filter_at_every_site_of_a_small_family_is_refused(cut):
    z = np.random.default_rng(7).normal(size=(20, 10))
    with pytest.raises(fedfwer.FedfwerError, match="filtered by significance"):
        analyzed(np.where(abs(z) > stats.norm.isf(cut / 2), z, np.nan), direction="either")
