"""The checker accepts stored certificates, and no altered claim that has ceased to follow.

The fixtures are format version 1 and are never regenerated: every later release must still accept them.
They came from `certify_thresholds` (point prior, gap 0.002) and `certify_with_bins` (128 bins), at beta:2.
"""

import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fedfwer
from fedfwer.support.errors import FedfwerError
from fedfwer.theory.certificates.verify import verify_certificate

FIXTURES = Path(__file__).parent / "fixtures"
THRESHOLDS, POINT, FLAT = NAMES = ("thresholds_v1", "multipliers_point_v1", "multipliers_flat_v1")


def stored(name):
    return (FIXTURES / f"{name}.json").read_text()


def altered(name, place, change):
    """The certificate with `change` applied to the value at `place`; the builtin `...` deletes it."""
    document = parent = json.loads(stored(name))
    *route, last = place
    for step in route:
        parent = parent[step]
    if change is ...:
        del parent[last]
    else:
        parent[last] = change(parent[last]) if callable(change) else change
    return json.dumps(document)


def plus(amount):
    return lambda text: str(Fraction(text) + Fraction(amount))


def times(factor):
    return lambda text: str(Fraction(text) * Fraction(factor))


@pytest.mark.parametrize("name", NAMES)
def test_stored_certificates_hold(name):
    for text in (stored(name), stored(name).encode(), stored(name).replace("\n", "\r\n").encode("utf-8-sig")):
        verdict = verify_certificate(text)
        assert (verdict.holds, bool(verdict), verdict.reasons) == (True, True, ())
        assert str(verdict).startswith("Verified. With K = 2, S = 2, alternative beta:2, alpha = 0.05")


@pytest.mark.parametrize(
    ("name", "place", "change", "reason"),
    [
        (THRESHOLDS, ["upper"], plus("-2e-12"), "bounds the power only by"),
        (THRESHOLDS, ["upper"], 0.14, "bounds the power only by"),
        (THRESHOLDS, ["lower"], plus("2e-12"), "below lower"),
        (THRESHOLDS, ["gap"], "1e-4", "further apart"),
        (THRESHOLDS, ["alpha"], "0.0499999999", "above the level"),
        (THRESHOLDS, ["alpha"], "0.0500000001", "bounds the power only by"),
        (THRESHOLDS, ["alpha"], "1.5", "between 0 and 1"),
        (THRESHOLDS, ["alternative"], "beta:2,3", "bounds the power only by"),
        (THRESHOLDS, ["alternative"], "beta:2.5", "whole numbers"),
        (THRESHOLDS, ["alternative"], "beta:1e99", "whole numbers"),
        (THRESHOLDS, ["alternative"], "beta:2,2,2", "one for each site"),
        (THRESHOLDS, ["prior"], ["0.5", "0.5"], "below lower"),
        (THRESHOLDS, ["prior"], ["-1", "2"], "nonnegative weight"),
        (THRESHOLDS, ["prior"], [], "nonnegative weight"),
        (THRESHOLDS, ["n_sites"], 3, "at 2 sites"),
        (THRESHOLDS, ["n_hypotheses"], 1, "nonnegative weight"),
        (THRESHOLDS, ["thresholds", 0], plus("1e-6"), "above the level"),
        (THRESHOLDS, ["thresholds", 0], "-0.1", "lie in [0, 1]"),
        (THRESHOLDS, ["policy", 15, 0], plus("1e-9"), "above the level"),
        (THRESHOLDS, ["policy", 0, 2], plus("1e-9"), "at most 1"),
        (THRESHOLDS, ["policy", 15, 0], "-0.1", "nonnegative probabilities"),
        (THRESHOLDS, ["policy", 15], ..., "a row for each report"),
        (THRESHOLDS, ["boxes"], [], "hole"),
        (THRESHOLDS, ["boxes"], lambda boxes: [boxes[0], *boxes], "overlap"),
        (THRESHOLDS, ["boxes"], lambda boxes: [boxes[0], boxes[0], *boxes[2:]], "overlap"),
        (THRESHOLDS, ["boxes", 3, 0], lambda path: path + "0", "hole"),
        (THRESHOLDS, ["boxes", 3, 1, 0, 0], plus(1), "bounds the power only by"),
        (THRESHOLDS, ["boxes", 3, 1, 1, 2], "-1e-9", "nonnegative multipliers"),
        (THRESHOLDS, ["boxes", 3, 1, 1], ..., "nonnegative multipliers"),
        (THRESHOLDS, ["deficit"], "0.001", "nothing proves it"),
        (POINT, ["box", 0], lambda side: [plus("0.05")(end) for end in side], "faces.left"),
        (POINT, ["box", 0, 1], plus("-1e-4"), "faces.right"),
        (POINT, ["box", 1, 0], plus("1e-4"), "faces.bottom"),
        (POINT, ["box", 1, 1], plus("-1e-4"), "faces.top"),
        (POINT, ["box", 1], lambda side: side[::-1], "increasing"),
        (POINT, ["box", 0, 0], "0", "not defined"),
        (POINT, ["alpha"], "0.051", "faces.left"),
        (POINT, ["alternative"], "beta:2.1", "faces."),
        (POINT, ["alternative"], "beta:1", "theta from 1.01"),
        (POINT, ["bins"], 16, "faces."),
        (POINT, ["faces", "top"], ..., "not stated"),
        (POINT, ["faces", "top"], "-1", "must be positive"),
        (POINT, ["faces"], None, "states nothing"),
        (POINT, ["margins", "other"], "1", "nothing proves it"),
        (POINT, ["window"], ["1", "2"], "not defined"),
        (FLAT, ["prior"], ["0.4", "0.6"], "faces."),
        (FLAT, ["window", 0], plus("-0.01"), "margins.branches_positive"),
        (FLAT, ["window", 1], plus("0.01"), "margins.kink_below_top"),
        (FLAT, ["window", 1], "3.9", "not defined"),
        (FLAT, ["window"], None, "not defined"),
        (FLAT, ["margins"], None, "states nothing"),
    ],
)
def test_an_altered_claim_fails(name, place, change, reason):
    verdict = verify_certificate(altered(name, place, change))
    assert not verdict.holds
    assert not verdict
    assert reason in str(verdict)


def test_dropping_any_box_fails():
    for index in range(len(json.loads(stored(THRESHOLDS))["boxes"])):
        (reason,) = verify_certificate(altered(THRESHOLDS, ["boxes", index], ...)).reasons
        assert "hole" in reason


@pytest.mark.parametrize(("name", "field"), [(POINT, "margins"), (FLAT, "margins"), (FLAT, "faces")])
def test_raising_any_margin_fails(name, field):
    for margin in json.loads(stored(name))[field]:
        (reason,) = verify_certificate(altered(name, [field, margin], times("1.001"))).reasons
        assert f"{field}.{margin}" in reason


def test_a_weaker_claim_still_holds():
    assert verify_certificate(altered(THRESHOLDS, ["lower"], plus("-1e-9"))).holds
    assert verify_certificate(altered(FLAT, ["margins", "slope_jump"], times("1/2"))).holds


@pytest.mark.parametrize(
    ("name", "place", "change", "message"),
    [
        (THRESHOLDS, ["format"], "other", "not a certificate"),
        (THRESHOLDS, ["version"], 2, "upgrade fedfwer"),
        (THRESHOLDS, ["kind"], "other", "'thresholds' or 'multipliers'"),
        (THRESHOLDS, ["upper"], ..., "upper is missing"),
        (THRESHOLDS, ["upper"], "1e999999999", "exponent"),
        (THRESHOLDS, ["upper"], "9" * 200, "100 characters"),
        (THRESHOLDS, ["upper"], "1/0", "a decimal or a fraction"),
        (THRESHOLDS, ["upper"], float("nan"), "a decimal or a fraction"),
        (THRESHOLDS, ["alternative"], "normal:2", "beta:THETA"),
        (THRESHOLDS, ["boxes", 0, 0], "0" * 61, "at most 60 zeros and ones"),
        (THRESHOLDS, ["boxes", 0, 0], "0_1", "zeros and ones"),
        (THRESHOLDS, ["boxes"], lambda boxes: boxes[:1] * 20_001, "at most 20,000 items"),
        (POINT, ["bins"], 10**12, "from 1 to 65,536"),
        (POINT, ["n_sites"], 10**12, "from 1 to 1,000"),
    ],
)
def test_a_malformed_or_oversized_field_is_refused(name, place, change, message):
    with pytest.raises(FedfwerError, match=message):
        verify_certificate(altered(name, place, change))


def test_other_text_is_refused():
    repeated = stored(THRESHOLDS).replace('"upper"', '"upper": "0.01", "upper"')
    for text in (
        "",
        "[]",
        "alpha = 0.05",
        b"\xff\x00\xfe",
        "[" * 100_000,
        " " * (2**24 + 1),
        repeated,
        FIXTURES,
    ):
        with pytest.raises(FedfwerError, match="certificate"):
            verify_certificate(text)


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-3, 3) | st.sampled_from(["", "0", "1/3", "-1", "1e99", "x"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["top", "x"]), inner),
    max_leaves=6,
)


@given(st.sampled_from(NAMES), st.data(), JSON_VALUES)
def test_any_value_in_any_field_gives_a_verdict_or_a_refusal(name, data, value):
    field = data.draw(st.sampled_from(sorted(json.loads(stored(name)))))
    try:
        outcome = str(verify_certificate(altered(name, [field], value)))
    except FedfwerError as error:
        outcome = str(error)
    assert outcome.startswith(("Verified", "Not verified", "certificate", "not a certificate"))


def test_the_checker_loads_no_solver_no_search_and_no_numpy():
    """The two lists of public names are left out, so that what loads is what the checker asks for."""
    script = f"""
import json, pathlib, sys, types
for name, folder in [("fedfwer", ""), ("fedfwer.theory", "/theory")]:
    sys.modules[name] = package = types.ModuleType(name)
    package.__path__ = [{fedfwer.__path__[0]!r} + folder]
from fedfwer.theory.certificates.verify import verify_certificate
assert all(verify_certificate(pathlib.Path(name).read_text()).holds for name in sys.argv[1:])
print(json.dumps(list(sys.modules)))
"""
    files = [str(FIXTURES / f"{name}.json") for name in NAMES]
    output = subprocess.run([sys.executable, "-c", script, *files], check=True, capture_output=True).stdout
    loaded = set(json.loads(output))
    search = {
        f"fedfwer.theory.certificates.{name}" for name in ("threshold_search", "thresholds", "multipliers")
    }
    assert "flint" in loaded
    assert not loaded & {"scipy", "highspy", "numpy", "fedfwer.planning", "fedfwer.optimal", *search}
