"""Every registered statistic and correction keeps its contract, so a new one is tested as soon as it is named."""

from itertools import product

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import stats

import fedfwer
from fedfwer.audit import statistics as statistic_proofs
from fedfwer.audit.decoding import CORRECTION_NAMES
from fedfwer.centre.findings import COLUMNS
from fedfwer.procedure.compile import EACH_PATTERN_ALONE, SHARED_HALVES, compile
from fedfwer.procedure.corrections import CORRECTIONS, NAMES
from fedfwer.procedure.statistics import STATISTICS
from fedfwer.study.options.weights import WEIGHTED_TESTS

SIGNS = [{}, {"direction": "less"}, {"direction": "either"}, {"direction": "either", "discrete": True}]
OF_CELLS = [name for name in STATISTICS if name not in WEIGHTED_TESTS]


def with_signs(names):
    """Pair each statistic with the options for signs that it takes."""
    return [
        pytest.param(name, signs, id=f"{name}-{signs}")
        for name, signs in product(names, SIGNS)
        if name in OF_CELLS or "discrete" not in signs
    ]


def data(size, shift=0.0):
    z = np.random.default_rng(size).standard_normal((size, 3))
    z[:10] -= shift
    return 2 * stats.norm.sf(np.abs(z)), z


def analyzed(size, shift, **options):
    pvalues, effects = data(size, shift)
    if options.get("statistic") in WEIGHTED_TESTS:
        errors, sizes = np.random.default_rng(0).uniform(0.5, 2, (2, size, 3))
        return fedfwer.analyze(
            pvalues, effects=effects * errors, standard_errors=errors, sizes=sizes, **options
        )
    return fedfwer.analyze(pvalues, effects=effects if "direction" in options else None, **options)


def test_every_name_has_a_proof():
    assert set(STATISTICS) <= set(statistic_proofs.STATISTICS)
    assert set(NAMES) == set(CORRECTION_NAMES)


def test_no_two_statistics_give_the_same_pvalues():
    options = {"report": "full", "sample_sizes": [1, 2, 3]}
    pvalues = {name: tuple(analyzed(20, 0, statistic=name, **options).pvalue) for name in STATISTICS}
    assert len(set(pvalues.values())) == len(STATISTICS)


@pytest.mark.parametrize("statistic", OF_CELLS)
def test_cells_give_valid_pvalues_by_enumeration(statistic):
    pvalues = (np.array(list(product(range(5), repeat=3))) + 0.5) / 5
    found = fedfwer.analyze(pvalues, report="uniform:5", statistic=statistic).pvalue
    assert all(np.count_nonzero(found <= each) <= 125 * each * (1 + 1e-12) for each in found)


@pytest.mark.parametrize(("statistic", "signs"), with_signs(STATISTICS))
def test_full_reports_give_valid_pvalues_under_the_null(statistic, signs):
    found = analyzed(20_000, 0, report="full", statistic=statistic, **signs).pvalue
    for level in (0.001, 0.01, 0.1, 0.5):
        assert np.count_nonzero(found <= level) <= stats.binom.isf(1e-5, 20_000, level)


@pytest.mark.parametrize(
    ("statistic", "signs"), with_signs(name for name, each in STATISTICS.items() if each.has_second_round)
)
def test_two_rounds_give_the_decisions_of_full_reports_and_are_proved(statistic, signs):
    full = analyzed(100, 3, report="full", statistic=statistic, **signs)
    both = analyzed(100, 3, report="uniform:8", follow_up=100, statistic=statistic, **signs)
    assert full.n_rejected > 0
    assert both.rejected.tolist() == full.rejected.tolist()
    assert (both.pvalue >= full.pvalue).all()
    assert fedfwer.verify(both.protocol, both.reports, both).holds


@pytest.mark.parametrize("name", CORRECTIONS)
def test_a_correction_decides_many_families_as_it_decides_one(name):
    correction, families = CORRECTIONS[name], np.sort(np.random.default_rng(0).random((300, 6)) ** 4)
    one_by_one = [correction.adjust(each, None, 6, 0.1) <= 0.1 for each in families]
    assert ((families <= correction.cutoffs_by_row(families, 0.1)[:, None]) == one_by_one).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"statistic": "edgy"}, "the statistic 'edgy' is not one of"),
        ({"correction": "sidak"}, "the correction 'sidak' is not one of"),
        ({"correction": "e-bh"}, "needs a calibrator"),
        ({"correction": "e-bh", "statistic": None, "calibrator": "root"}, "'root' is not known"),
        ({"statistic": "custom"}, "this rule needs cells"),
        ({"follow_up": 5}, "a first round needs cells"),
        ({"discrete": True}, "needs a direction"),
        ({"seed": 1}, "takes no policy or seed"),
    ],
    ids=str,
)
def test_settings_that_fit_no_type_are_refused(changes, message):
    settings = fedfwer.make_protocol(["A", "B"], 3, report="full").settings
    with pytest.raises(fedfwer.FedfwerError, match=message):
        compile(replace(settings, **changes), 3)


def test_the_options_choose_the_work_on_gaps_and_the_format_does_not(tmp_path):
    (tmp_path / "family.csv").write_text("id,effect_allele,other_allele\nrs1,A,G\n")
    options = {"report": "uniform:4", "statistic": "stouffer", "missing": "available", "direction": "less"}
    studies = [(1, {}), (tmp_path / "family.csv", {}), (1, {"sample_sizes": [1, 4]})]
    protocols = [fedfwer.make_protocol(["A", "B"], family, **options, **more) for family, more in studies]
    assert [(each.version, each.procedure.pattern_work) for each in protocols] == [
        (1, EACH_PATTERN_ALONE),
        (2, EACH_PATTERN_ALONE),
        (2, SHARED_HALVES),
    ]


def test_every_column_is_described_and_cannot_be_changed():
    result = analyzed(20, 3, direction="either", follow_up=20, replicability=True)
    for name in COLUMNS:
        assert name in fedfwer.Result.__doc__
        assert getattr(result, name) is None or not getattr(result, name).flags.writeable
        with pytest.raises(AttributeError):
            setattr(result, name, None)
