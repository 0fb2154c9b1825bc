"""Withheld signs, the share of a signed z that a report keeps, and the rows that `inspect` writes."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import run
from scipy import stats

import fedfwer as ff

STUDIES = [
    {"statistic": "inverse-variance"},
    {"statistic": "inverse-variance", "direction": "less"},
    {"statistic": "sample-size", "direction": "greater"},
    {"direction": "either"},
    {"direction": "either", "statistic": "fisher", "correction": "hommel"},
    {"direction": "less"},
    {"direction": "greater", "statistic": "stouffer", "correction": "bh"},
    {"direction": "either", "discrete": True},
]
EDGES = "edges:1e-6,1e-4,0.003,0.02,0.08,0.2,0.4,0.7"


def inputs_of(z, errors, options):
    estimates = {"effects": z * errors, "standard_errors": errors}
    sizes = {"sizes": errors**-2} if options.get("statistic") == "sample-size" else {}
    return {"pvalues": 2 * stats.norm.sf(abs(z)), **estimates, **sizes}


def study(seed, size=80, n_sites=4):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(size, n_sites)) + rng.choice([0, 0, 0, 2.2, -2.2], (size, 1))
    z[:4] *= rng.choice([-2.5, 2.5], (4, n_sites))
    z[rng.random(z.shape) < 0.05] = np.nan
    z[5, 0] = 0.0
    return z, 10 ** rng.uniform(-2, 0, z.shape)


@pytest.mark.parametrize("options", STUDIES, ids=str)
def test_the_first_report_is_the_same_whatever_the_signs(options):
    z, errors = study(0, n_sites=1)
    protocol = ff.make_protocol(["A", "B"], 80, follow_up=80, withhold_signs=True, **options)
    turns = [1, -1, np.random.default_rng(1).choice([-1, 1], 80)]
    reports = {
        ff.make_report(protocol, "A", **inputs_of(z[:, 0] * each, errors[:, 0], options)) for each in turns
    }
    assert [(each.n_cells, each.signs) for each in reports] == [(32, None)]
    assert protocol.information_disclosed == 0


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(STUDIES), st.sampled_from([80, 6]))
def test_decisions_are_those_of_the_full_data(seed, options, most):
    z, errors = study(seed)
    inputs = inputs_of(z, errors, options)
    ours = ff.analyze(**inputs, **options, follow_up=most, withhold_signs=True, report=EDGES)
    if options.get("statistic") not in ("inverse-variance", "sample-size"):
        del inputs["standard_errors"]
    full = ff.analyze(**inputs, **options, report="full")
    assert (ours.pvalue >= full.pvalue * (1 - 1e-9)).all()
    assert (ours.direction[~ours.followed_up] == "?").all()
    assert not (ours.rejected & ~full.rejected).any()
    assert ours.exact or most == 6 or options.get("correction") == "hommel"
    if ours.exact:
        np.testing.assert_array_equal(ours.rejected, full.rejected)
        np.testing.assert_array_equal(ours.direction[ours.rejected], full.direction[full.rejected])


@pytest.mark.parametrize("options", [STUDIES[0], STUDIES[3]], ids=str)
def test_the_forecast_of_the_list_is_near_its_length(options):
    design = {"follow_up": 50_000, "withhold_signs": True, "alpha": 0.5, **options}
    z = np.random.default_rng(2).normal(size=(50_000, 10))
    errors = np.broadcast_to(2 ** np.random.default_rng(3).uniform(0, 0.1, (50_000, 10)), z.shape)
    forecast = ff.power(n_hypotheses=50_000, n_sites=10, **design).expected_shortlist
    assert ff.analyze(**inputs_of(z, errors, options), **design).n_followed_up == pytest.approx(
        forecast, rel=0.3
    )


def test_too_many_sites_are_warned_of():
    def warnings(n_sites):
        options = {"statistic": "inverse-variance", "follow_up": 10**6, "withhold_signs": True}
        return " ".join(ff.make_protocol([f"s{each}" for each in range(n_sites)], 10**6, **options).warnings)

    assert "30 sites are too many for --withhold-signs" in warnings(30)
    assert warnings(8) == ""


def test_a_flipped_site_shows_in_the_second_reports():
    z = np.random.default_rng(4).normal(size=(2000, 4))
    z[::100] += 4
    inputs = inputs_of(z * [1, 1, -1, 1], np.ones_like(z), STUDIES[0])
    assert ff.analyze(**inputs, **STUDIES[0], follow_up=200, withhold_signs=True).review.doubts == {
        "site3": ["signs"]
    }


@pytest.mark.parametrize("options", [{"direction": "either"}, {"follow_up": 5}], ids=str)
def test_withholding_needs_a_direction_and_a_second_round(options):
    with pytest.raises(ff.FedfwerError, match="--withhold-signs has no effect"):
        ff.make_protocol(["A", "B"], 10, withhold_signs=True, **options)


@pytest.mark.parametrize(
    "options",
    [{"report": "uniform:2"}, {}, {"direction": "greater"}, {"discrete": True}, {"report": "full"}],
    ids=str,
)
def test_the_information_is_the_share_of_z_that_a_report_explains(options):
    z = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    protocol = ff.make_protocol(["A", "B"], len(z), **{"direction": "either", **options})
    report = ff.make_report(protocol, "A", 2 * stats.norm.sf(abs(z)), effects=z)
    frame = pl.DataFrame({"z": z, "cell": report.cells, "sign": 0 if report.signs is None else report.signs})
    explained = frame.select(pl.col("z").mean().over("cell", "sign").pow(2).mean()).item()
    assert protocol.information_disclosed == pytest.approx(explained, abs=1e-3)


def test_the_information_of_other_studies():
    masked = {"statistic": "sample-size", "report": "masked", "sample_sizes": [100, 100, 300]}
    assert ff.power(n_hypotheses=10, n_sites=3, **masked).to_dict()["information_disclosed"] == 0.6
    assert ff.power(n_hypotheses=10, n_sites=3).information_disclosed is None


def test_inspect_writes_every_named_row_of_both_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    effects, names = np.array([0.9, -0.05, np.nan]), ["x", "y", "z"]
    ff.save(
        protocol := ff.make_protocol(["A"], names, statistic="inverse-variance", follow_up=2), "protocol.toml"
    )
    inputs = {"effects": effects, "standard_errors": [0.1, 0.2, np.nan]}
    ff.save(first := ff.make_report(protocol, "A", **inputs), "first.json")
    ff.save(request := ff.shortlist(protocol, [first]), "request.json")
    ff.save(ff.make_report(protocol, "A", **inputs, request=request), "second.json")
    assert "give its --protocol" in run("inspect", "first.json", "-o", "rows.csv").err
    assert "Disclosed" in run("inspect", "first.json", "--protocol", "protocol.toml", "-o", "rows.csv").out
    x, y, z = pl.read_csv("rows.csv").rows(named=True)
    assert x["z_from"] < 9 <= x["z_to"]
    assert y["z_from"] <= -0.25 <= y["z_to"]
    assert y["weight_from"] <= 5 < y["weight_to"]
    assert (z["hypothesis"], z["cell"], z["z_to"]) == ("z", 0, None)
    second = "inspect", "second.json", "--protocol", "protocol.toml", "-o", "rows.csv"
    assert "give --request" in run(*second).err
    assert "can reveal the counts behind it" in " ".join(
        run(*second, "--request", "request.json").out.split()
    )
    assert pl.read_csv("rows.csv").rows() == [("x", 0.9, 0.1)]
