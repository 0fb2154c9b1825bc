"""The searches that grow with the sites: their shortcuts change no number, and they show their progress."""

from contextlib import nullcontext

import numpy as np
import pytest

import fedfwer
from fedfwer.design import cells
from fedfwer.design.union.search import best_recipe
from fedfwer.forecast import lattice
from fedfwer.procedure.encodings.discrete import Discrete
from fedfwer.study.options.alternatives import Beta, Normal
from fedfwer.support.progress import listening

SITES = [f"site{number}" for number in range(20)]
SIZES = np.linspace(1_000, 50_000, len(SITES)).round().tolist()


@pytest.mark.parametrize("is_discrete", [False, True])
def test_laws_in_rows_give_the_same_floats(is_discrete):
    def seen(*laws):
        return [Discrete(("greater",)).law_for(each, "greater") if is_discrete else each for each in laws]

    laws = seen(Normal(0.3), Normal(2.71828), Normal(6.0))
    edges = np.sort(np.random.default_rng(0).random((3, 15)) ** 9)
    joined = laws[0].in_rows(laws)
    for row, law in enumerate(laws):
        assert joined.probabilities(edges)[row].tolist() == law.probabilities(edges[row]).tolist()
        assert joined.log_density(edges)[row].tolist() == law.log_density(edges[row]).tolist()
    for odd in seen(Beta(2.0), Normal(0.0)):
        assert laws[0].in_rows([*laws, odd]) is None


@pytest.mark.parametrize("options", [{}, {"direction": "either", "follow_up": 50}])
def test_sums_in_quarters_give_the_same_protocol(options, monkeypatch):
    quick = fedfwer.make_protocol(SITES, 1_000, sample_sizes=SIZES, **options)
    monkeypatch.setattr(lattice, "_FEW_KINDS", len(SITES))
    assert fedfwer.make_protocol(SITES, 1_000, sample_sizes=SIZES, **options) == quick


@pytest.mark.parametrize("options", [{}, {"follow_up": 50}, {"signal": "any", "report": "designed:2"}])
def test_each_search_shows_progress_within_its_total(options):
    stages = []

    def listener(label, total):
        stages.append((label, total, steps := []))
        return nullcontext(steps.append)

    best_recipe.cache_clear()
    with listening(listener):
        fedfwer.make_protocol(SITES, 1_000, sample_sizes=SIZES, **options)
    assert any(label == "Designing cells" and steps for label, _, steps in stages)
    assert all(sum(steps) <= total + 1 for _, total, steps in stages)


def test_a_tie_within_round_off_is_broken_as_in_one_plain_sum(monkeypatch):
    def chance(full, maps, add_up):
        """Every spread lists everything, and round-off favours opposite ends."""
        return 1 - 1e-13 * (maps[0].edges[0] if add_up is lattice.law_of_sum else 1 - maps[0].edges[0])

    monkeypatch.setattr(cells, "chance_shortlisted", chance)
    protocol = fedfwer.make_protocol(SITES, 1_000, follow_up=50)
    assert protocol.edges[0][0] == pytest.approx(0.158655, rel=1e-5)
