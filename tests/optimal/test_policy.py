"""The model-aware rule: its optimum, and the policy that decides real reports."""

import itertools

import numpy as np
import pytest
from reference import array_masses, brute_force_power, configurations, joint_masses, midpoints
from scipy import stats

import fedfwer
from fedfwer import theory


def aware(size, n_sites, report, alternative, prior="point", **options):
    study = {"report": report, "alternative": alternative, "prior": prior, **options}
    return fedfwer.power(n_hypotheses=size, n_sites=n_sites, rule="model-aware", **study)


def decide(protocol, pvalues):
    columns = zip(protocol.sites, np.transpose(pvalues), strict=True)
    return fedfwer.combine(protocol, [fedfwer.make_report(protocol, *each) for each in columns])


@pytest.mark.parametrize("seed", range(16))
def test_the_optimum_is_that_of_the_brute_force_program(seed):
    rng = np.random.default_rng(seed)
    size, shape = [(1, (4, 3)), (2, (3, 2)), (3, (2, 2)), (4, (3,))][seed % 4]
    edges = [np.sort(rng.uniform(0.02, 0.9, n_cells - 1)).round(3) for n_cells in shape]
    cells = [rng.dirichlet(np.linspace(3, 0.7, n_cells)) for n_cells in shape]
    prior, alpha = rng.dirichlet(np.ones(size) / 2), rng.choice([0.01, 0.05, 0.2])
    reports = ["edges:" + ",".join(map(str, each)) for each in edges]
    found = aware(size, len(shape), reports, cells, prior, alpha=alpha)
    alternative = np.outer(cells[0], cells[1]).ravel() if len(shape) == 2 else cells[0]
    best = brute_force_power(joint_masses(edges, [None] * len(shape)), alternative, prior, alpha)
    assert found.power == pytest.approx(best, abs=1e-7)
    assert best - 1e-9 <= found.power_upper <= best + 1e-7
    assert found.fwer <= alpha


SHIFTS, MIXED = "normal:1,1.5,2", ["beta:2", "normal:1.5"]


@pytest.mark.parametrize(
    ("study", "value"),
    [
        ((2, 2, "threshold:0.3,0.15", MIXED, "point"), "0.339138777"),
        ((3, 2, "threshold:0.3,0.15", MIXED, "flat"), "0.224212001"),
        ((3, 2, "threshold:0.3,0.15", MIXED, [1, 0, 0]), "0.147628802"),
        ((4, 2, "threshold:0.3,0.15", MIXED, "flat"), "0.193347006"),
        ((2, 2, "uniform:4", "beta:2"), "0.151992798"),
        ((2, 2, "uniform:8", "beta:2"), "0.155187322"),
        ((2, 2, "uniform:32", "beta:2"), "0.156373854"),
        ((2, 3, "uniform:4", SHIFTS), "0.703289"),
        ((2, 3, "uniform:8", SHIFTS), "0.796617"),
        ((2, 3, "uniform:4", SHIFTS, "flat"), "0.629017"),
        ((2, 3, "uniform:8", SHIFTS, "flat"), "0.735735"),
        ((8, 3, "threshold:0.2", "normal:1.5"), "0.599042"),
        ((8, 3, "threshold:0.2", "normal:1.5", "flat"), "0.446014"),
        ((16, 3, "threshold:0.2", "normal:1.5"), "0.599042"),
        ((16, 3, "threshold:0.2", "normal:1.5", "flat"), "0.335712"),
        ((50, 2, "threshold:0.3", "beta:2"), "0.079464"),
        ((50, 2, "threshold:0.3", "beta:2", "flat"), "0.050012"),
    ],
)
def test_independently_computed_optima(study, value):
    found = aware(*study)
    assert found.power == pytest.approx(float(value), abs=10.0 ** (2 - len(value)))
    assert found.fwer <= 0.05


@pytest.mark.parametrize("options", [{"prior": "point"}, {"prior": "flat"}, {"deterministic_core": True}])
def test_the_stored_policy_keeps_its_level_and_has_its_power(options, tmp_path):
    study = {"report": "threshold:0.3,0.15", "rule": "model-aware", "alternative": MIXED, **options}
    fedfwer.save(fedfwer.make_protocol(["A", "B"], 3, **study), tmp_path / "protocol.toml")
    protocol = fedfwer.load_protocol(tmp_path / "protocol.toml")
    vectors = np.array(list(itertools.product(*map(midpoints, protocol.edges))))
    results = [decide(protocol, vectors[list(rows)]) for rows in itertools.product(range(4), repeat=3)]

    def chance_of_error(result, is_false):
        """Try every order that is consistent with the ranking."""
        orders = [
            o for o in itertools.permutations(range(3)) if (np.diff(result.statistic[list(o)]) <= 0).all()
        ]
        errs = [[not is_false[list(order[:count])].all() for count in range(4)] for order in orders]
        return np.mean(errs, axis=0) @ result.rejection_count_probabilities

    null, alternative = joint_masses(protocol.edges, [None] * 2), joint_masses(protocol.edges, MIXED)
    announced = fedfwer.power(n_hypotheses=3, n_sites=2, **study)
    for is_false in map(np.array, configurations(3)):
        masses, row = array_masses(null, alternative, is_false), announced.by_n_false[is_false.sum()]
        fwer = masses @ [chance_of_error(result, is_false) for result in results]
        assert fwer <= 0.05
        assert fwer == pytest.approx(row["fwer"], abs=1e-12)
        if is_false.any():
            found = masses @ [result.rejection_probability[is_false].mean() for result in results]
            assert found == pytest.approx(row["power"], abs=1e-12)
    for result in results:
        assert result.rejection_count_probabilities.sum() == pytest.approx(1)
        assert (result.deterministic_core == (result.rejection_probability == 1)).all()
        assert (result.deterministic_core <= result.rejected).all()
        assert (result.rejected <= (result.rejection_probability > 0)).all()
    is_random = any(
        ((each.rejection_probability > 0) & (each.rejection_probability < 1)).any() for each in results
    )
    assert is_random == ("deterministic_core" not in options)


def test_draws_follow_the_announced_probabilities_and_ties_are_fair():
    study = {"report": "threshold:0.3", "rule": "model-aware", "alternative": "beta:3", "prior": [1, 0, 0]}
    results = [
        fedfwer.analyze([[0.1, 0.1], [0.1, 0.1], [0.9, 0.9]], seed=seed, **study) for seed in range(150)
    ]
    chances = results[0].rejection_probability
    assert 0.05 < chances[0] == chances[1] < 0.95
    counts = np.sum([each.rejected for each in results], axis=0)
    assert all(
        stats.binomtest(n, 150, chance).pvalue > 1e-3 for n, chance in zip(counts, chances, strict=True)
    )
    again = fedfwer.analyze([[0.1, 0.1], [0.1, 0.1], [0.9, 0.9]], seed=7, **study)
    assert (again.rejected == results[7].rejected).all()
    assert (again.seed, again.pvalue) == (7, None)


def test_one_hypothesis_needs_no_draw_when_the_level_is_met_exactly():
    study = {"report": "threshold:0.25,0.2", "rule": "model-aware", "alternative": "beta:2"}
    assert fedfwer.analyze([[0.1, 0.1]], **study).deterministic_core.tolist() == [True]
    assert fedfwer.analyze([[0.1, 0.3]], **study).rejection_probability.tolist() == [0]


@pytest.mark.parametrize(("theta", "value"), [(2, 0.156461), (3, 0.286977)])
def test_full_reports_bracket_the_oracle(theta, value):
    found = aware(2, 2, "full", f"beta:{theta}")
    assert found.oracle_power == pytest.approx(value, abs=1e-6)
    assert found.power <= found.oracle_power <= found.power_upper < found.power + 1e-4


@pytest.mark.parametrize(("size", "least"), [(3, 0.6333), (4, 0.630), (6, 0.623), (8, 0.6155), (12, 0.604)])
def test_merged_groups_attain_the_reference_powers(size, least):
    found = aware(size, 1, "full", "normal:2")
    assert least <= found.power <= found.power_upper <= stats.norm.sf(stats.norm.isf(0.05) - 2) + 1e-5
    assert found.fwer <= 0.05
    assert found.fwer_standard_error is None


def test_the_oracle_by_each_method():
    closed = theory.oracle(n_hypotheses=1, n_sites=2, alternative="beta:2")
    assert (closed.method, round(closed.power, 5)) == ("closed form", 0.15954)
    bracket = theory.oracle(n_hypotheses=1, n_sites=2, alternative=stats.beta(1, 2))
    assert closed.power - 1e-4 < bracket.power <= closed.power <= bracket.power_upper < closed.power + 1e-4
    large = theory.oracle(n_hypotheses=5000, n_sites=4, alternative="normal:1")
    assert [large.power, large.power_upper] == pytest.approx(stats.norm.sf(stats.norm.isf([1e-5, 0.05]) - 2))


def test_surprising_optima_are_flagged():
    assert "barely uses the data" in " ".join(aware(50, 2, "threshold:0.3", "beta:2", "flat").warnings)
    assert "Holm's rule" in " ".join(aware(2, 3, "uniform:8", "normal:1.5").warnings)


def test_refusals():
    with pytest.raises(fedfwer.FedfwerError, match="--statistic likelihood-ratio"):
        aware(1001, 2, "uniform:2", "beta:2")
    with pytest.raises(fedfwer.FedfwerError, match="never assumes"):
        aware(2, 2, "uniform:2", None)
