"""The plug-in rule: the level that a pilot leaves, and validity over the pilot's randomness."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import fedfwer
from fedfwer import Pilot


def plug_in(pilot, size=2, report="threshold:0.2", n_sites=2, **options):
    study = {"report": report, "rule": "model-aware", "alternative": pilot, **options}
    return fedfwer.power(n_hypotheses=size, n_sites=n_sites, **study)


LOG = math.log(2 * 2 / 0.005)


@pytest.mark.parametrize(
    ("report", "counts", "from_pilot", "distance"),
    [
        ("threshold:0.2", [700_000, 300_000], False, math.sqrt(LOG / 2e6)),
        ("threshold:0.2", [700_000, 300_000], True, math.sqrt(LOG / 2e6)),
        ("uniform:4", [600_000, 200_000, 150_000, 50_000], False, math.sqrt((4 * math.log(2) + LOG) / 2e6)),
        ("uniform:4", [600_000, 200_000, 150_000, 50_000], True, 4 * math.sqrt(LOG / 2e6)),
    ],
)
def test_the_level_is_deflated_by_the_papers_bound(report, counts, from_pilot, distance):
    found = plug_in(Pilot([counts] * 2, cells_from_pilot=from_pilot, failure_probability=0.005), 3, report)
    level = 0.05 - 2 * 2 * distance - 0.005
    assert level - 1e-8 < found.fwer <= level
    assert found.full_report_power is None


def test_one_hypothesis_needs_no_deflation():
    assert plug_in(Pilot([[7, 3], [5, 5]]), size=1).fwer == pytest.approx(0.05)


def test_a_small_pilot_is_told_the_size_that_it_needs():
    with pytest.raises(fedfwer.FedfwerError, match="pilot is too small") as refusal:
        plug_in(Pilot([[70, 30]] * 2))
    least, half = (
        int(n.replace(",", ""))
        for n in re.search(r"needs (\S+) .* and (\S+) to", str(refusal.value)).groups()
    )
    assert 0 < plug_in(Pilot([[least - 1000, 1000]] * 2)).fwer < 1e-4
    assert plug_in(Pilot([[half - 9000, 9000]] * 2)).fwer == pytest.approx(0.025, abs=1e-4)
    with pytest.raises(fedfwer.FedfwerError, match="pilot is too small"):
        plug_in(Pilot([[least - 1010, 1000]] * 2))


def test_the_true_fwer_over_every_pilot_is_within_alpha():
    size, chance, alpha = 120, stats.beta(1, 3).cdf(0.3), 0.3
    total = 0
    for count in range(size + 1):
        pilot = Pilot({"A": [count, size - count]})
        protocol = fedfwer.make_protocol(
            ["A"], 2, alpha=alpha, report="threshold:0.3", rule="model-aware", alternative=pilot
        )
        fwer = [row["fwer"] for row in fedfwer.stress(protocol, alternative="beta:3").by_n_false]
        total += stats.binom.pmf(count, size, chance) * np.array(fwer)
    assert 0.05 < total.max() <= alpha
    assert "pilot" in protocol.guarantee


def test_the_null_calibrated_rule_takes_any_pilot():
    counts = fedfwer.count_cells([0.01, 0.02, 0.3, 0.04], "uniform:4")
    assert counts == [3, 1, 0, 0]
    options = {"report": "uniform:4", "statistic": "likelihood-ratio", "alternative": Pilot([counts])}
    assert fedfwer.analyze([[0.01, 0.2, 0.1]], **options).pvalue.tolist() == [1 / 64]


@pytest.mark.parametrize("counts", [[[1, 2, 3]], [[0, 0]], [[-1, 5]], [[1.5, 2]], [[1, 2]] * 3])
def test_bad_counts_are_refused(counts):
    with pytest.raises(fedfwer.FedfwerError, match="pilot's counts"):
        plug_in(Pilot(counts))
