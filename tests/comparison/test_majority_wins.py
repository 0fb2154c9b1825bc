"""Majority-win p-values, against binomial sums in fractions."""

import itertools
import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedfwer import FedfwerError, compare_models
from fedfwer.comparison.wins import text_above, upper_tail


def tail(wins, n):
    return Fraction(sum(math.comb(n, count) for count in range(wins, n + 1)), 2**n)


def scores_of(wins, losses, ties=0, missing=0):
    new = [1.0] * wins + [-1.0] * losses + [0.0] * ties + [None] * missing
    return {"new": new, "old": [0.0] * len(new)}


def test_tails_are_exact_up_to_256_cases():
    for n in (*range(20), 255, 256):
        assert [upper_tail(wins, n) for wins in range(n + 1)] == [tail(wins, n) for wins in range(n + 1)]


@pytest.mark.parametrize("n", [257, 300, 1201])
def test_larger_tails_are_barely_rounded_up(n):
    counts = list(itertools.accumulate(math.comb(n, count) for count in range(n + 1)))
    for wins in [*range(0, n, 17), n // 2, n // 2 + 1, n - 1, n]:
        expected = Fraction(counts[n - wins], 2**n)
        assert expected <= upper_tail(wins, n) <= expected * (1 + Fraction(1, 2**200))


@given(st.integers(1, 2**70), st.integers(70, 5000))
def test_text_is_never_below_the_pvalue(numerator, bits):
    pvalue = Fraction(numerator, 2**bits)
    text = text_above(pvalue)
    assert pvalue <= Fraction(text) <= pvalue * (1 + Fraction(2, 10**5))
    assert float(text) >= pvalue or pvalue < 1e-307


@settings(max_examples=25)
@given(st.lists(st.tuples(*[st.sampled_from([0.0, 0.5, 1.0, None])] * 2), max_size=30), st.booleans())
def test_each_form_matches_its_definition(cases, is_available):
    cases = [(0.5, 0.25), *cases]
    scored = [case for case in cases if None not in case]
    n = len(scored if is_available else cases)
    higher, lower = tail(sum(a > b for a, b in scored), n), tail(sum(a < b for a, b in scored), n)
    scores = dict(zip("ab", zip(*cases, strict=True), strict=True))
    options = {"models": ["a", "b"], "missing": "available" if is_available else None}
    found = {
        **compare_models(scores, **options),
        **compare_models(scores, **options, focal="a", better="lower"),
        **compare_models(scores, **options, two_sided=True),
    }
    expected = {"a>b": higher, "b>a": lower, "a<b": lower, "a<>b": min(1, 2 * min(higher, lower))}
    assert found.keys() == expected.keys()
    assert all(pvalue <= found[name] <= pvalue * (1 + 1e-15) for name, pvalue in expected.items())


@pytest.mark.parametrize("two_sided", [False, True])
def test_the_pvalues_are_valid_under_nulls_with_ties_and_hidden_losses(two_sided):
    n, half = 5, Fraction(1, 2)
    counts = [each for each in itertools.product(range(n + 1), repeat=4) if sum(each) == n and each[3] < n]
    options = {"models": ["new", "old"], "focal": "new", "two_sided": two_sided}
    pvalues = [next(iter(compare_models(scores_of(*each), **options).values())) for each in counts]
    for chances in [(half, half, 0, 0), (half, 0, half, 0), (half, 0, 0, half), (half / 2,) * 4]:
        masses = [
            math.factorial(n)
            * math.prod(Fraction(c**k, math.factorial(k)) for c, k in zip(chances, each, strict=True))
            for each in counts
        ]
        for level in set(pvalues):
            assert sum(mass for mass, p in zip(masses, pvalues, strict=True) if p <= level) <= level


def test_ties_stay_in_the_count_unlike_in_the_sign_test():
    found = compare_models(scores_of(5, 0, ties=5), models=["new", "old"], two_sided=True)
    assert found["new<>old"] == 1
    assert "ties in half or more" in found.warnings[0]


def test_a_comparison_with_no_scored_case_is_a_gap():
    found = compare_models(scores_of(0, 0, missing=3), models=["new", "old"], focal="new")
    assert math.isnan(found["new>old"])
    assert found.to_frame().row(0) == ("new>old", None, 0, 0, 0, 3)
    assert "a gap" in found.warnings[0]


def test_the_papers_three_families_have_12_18_and_60_claims():
    models, metrics = [8, 10, 11, 12, 54], ["ET", "TC", "WT"]
    assert len(compare_models(models=models, metrics=metrics, focal=10)) == 12
    assert len(compare_models(models=[8, 11, 12, 54], metrics=metrics, two_sided=True)) == 18
    family = list(compare_models(models=models, metrics=metrics))
    assert len(family) == 60
    assert family == list(compare_models(models="54,12,11,10,8", metrics="WT,ET,TC"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": ["a"]}, "at least two"),
        ({"models": "a,b,a"}, "each name once"),
        ({"models": "a,=b"}, "like a formula"),
        ({"models": range(1000)}, "above the limit"),
        ({"models": "a,b", "focal": "c"}, "must be one of --models"),
        ({"models": "a,b", "better": "up"}, "higher or lower"),
        ({"models": "a,b", "metrics": "x,y", "better": {"x": "lower"}}, "one for each"),
        ({"models": "a,b", "two_sided": True, "better": "lower"}, "no effect"),
        ({"models": "a,b", "missing": "drop"}, "conservative or available"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(FedfwerError, match=message):
        compare_models({"a": [1], "b": [0]}, **options)
