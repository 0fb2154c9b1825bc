"""Multiplier boxes, witnesses and certified levels, against the paper and the definitions."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from flint import fmpq

from fedfwer.planning.oracle import moments, oracle_by_quadrature
from fedfwer.support.errors import FedfwerError
from fedfwer.theory.beta_dual import in_beta_region
from fedfwer.theory.certificates.check_multipliers import SCOPE, face_slopes, in_scope, witness_margins
from fedfwer.theory.certificates.error_rates import enclose_error_rates
from fedfwer.theory.certificates.levels import certify_beta_levels
from fedfwer.theory.certificates.multipliers import certify_multipliers, certify_with_bins
from fedfwer.theory.certificates.options import exact_model
from fedfwer.theory.certificates.verify import verify_certificate

# Dubey and Huo (2026), "Enclosure of the oracle dual optima" and "The prior-weighted dual at K = 2".
PAPER_BOXES = {
    (2, "point"): (("1.253", "1.258"), ("0.222", "0.229")),
    (3, "point"): (("2.116", "2.122"), ("0.150", "0.157")),
    (2, "flat"): (("0.710", "0.718"), ("0.840", "0.856")),
    (3, "flat"): (("1.055", "1.067"), ("1.535", "1.557")),
}
PAPER_BINS = {"point": 4096, "flat": 1024}


def rational(number):
    return fmpq(*Fraction(number).as_integer_ratio())


def model_of(theta, prior, alpha=0.05):
    return exact_model(2, 2, f"beta:{theta}", alpha, prior, scope=SCOPE, in_scope=in_scope)


def assert_inside_paper_box(certificate, theta, prior):
    for (low, high), (least, most) in zip(certificate.box, PAPER_BOXES[theta, prior], strict=True):
        assert Fraction(least) < low < high < Fraction(most)
    assert min(certificate.margins.values()) > 0


def test_the_default_box_is_inside_the_papers():
    certificate = certify_multipliers(n_hypotheses=2, n_sites=2, alternative="beta:2", prior="point")
    assert_inside_paper_box(certificate, 2, "point")
    assert certificate.margins["active_below_top"] >= Fraction("1.3019")
    assert (certificate.kind, certificate.lower, certificate.window) == ("multipliers", None, None)


@pytest.mark.parametrize(("theta", "prior"), [(3, "point"), (2, "flat"), (3, "flat")])
def test_with_the_papers_bins_the_other_boxes_are_inside_the_papers(theta, prior):
    assert_inside_paper_box(certify_with_bins(model_of(theta, prior), PAPER_BINS[prior]), theta, prior)


@pytest.mark.parametrize(
    ("theta", "prior", "window", "margins"),
    [
        (2, "point", None, ("2.506", "1.484", "1.3019")),
        (3, "point", None, ("4.232", "4.756", "4.6820")),
        (2, "flat", ("2.18", "2.26"), ("0.580", "0.145", "0.103", "0.077", "0.083")),
        (3, "flat", ("3.55", "3.75"), ("0.470", "0.1175", "1.021", "0.0705", "0.279")),
    ],
)
def test_the_papers_own_boxes_and_margins_hold(theta, prior, window, margins):
    model = model_of(theta, prior)
    box = tuple(tuple(map(rational, side)) for side in PAPER_BOXES[theta, prior])
    proved = witness_margins(model, box, window and tuple(map(rational, window)))
    for bound, stated in zip(proved.values(), map(rational, margins), strict=True):
        assert stated <= bound < stated + fmpq(1, 1000)
    assert min(face_slopes(model, box, PAPER_BINS[prior]).values()) > 0


def test_enclosures_contain_the_quadrature_at_any_multipliers():
    rng = np.random.default_rng(3)
    for theta, weight, bins in product((1.25, 2, 7), (0, 0.25, 0.875, 1), (1, 7, 200)):
        for u, v in (rng.uniform(0, 2, 2), (rng.uniform(0, 2), 0.0), (0.0, rng.uniform(0, 2))):
            prior = (rational(weight), rational(1 - weight))
            enclosures = enclose_error_rates(rational(theta), prior, rational(u), rational(v), bins)
            rates = moments(theta, (weight, 1 - weight), u, v)[1:]
            for (low, high), rate in zip(enclosures, rates, strict=True):
                assert float(low) - 1e-11 <= rate <= float(high) + 1e-11
                assert float(high - low) < 20 / bins


@pytest.mark.parametrize(
    ("theta", "prior", "alpha"), [(2.5, (1, 2), 0.1), (4, (9, 1), 0.02), (6, (0, 1), 0.2)]
)
def test_the_box_holds_the_minimizer_and_the_witness_is_a_kink(theta, prior, alpha):
    certificate = certify_with_bins(model_of(theta, prior, alpha), 512)
    minimizer = oracle_by_quadrature(theta, [float(w) for w in certificate.prior], alpha).multipliers
    assert all(low <= mu <= high for mu, (low, high) in zip(minimizer, certificate.box, strict=True))

    w1, w2 = certificate.prior
    top = Fraction(theta) ** 2
    for u, v in product(*certificate.box):
        if w1 == 0:
            points = [(2 * u, top - certificate.margins["active_below_top"] / 2)]
        else:
            start, end = certificate.window
            points = [(x, w1 * x / (2 * u - w2 * x)) for x in (start, (start + end) / 2, end)]
        for x, z in points:
            one = (w1 * z + w2 * x * z) / 2 - u * x - v
            both = (w1 * (x + z) + 2 * w2 * x * z) / 2 - u * (x + z) - v
            assert one == both > certificate.margins.get("branches_positive", 0)
            assert 0 < x < z < top


def test_a_box_is_still_certified_where_the_witness_is_too_thin():
    certificate = certify_with_bins(model_of(2, (0.001, 0.999)), 256)
    assert certificate.margins is None
    assert "No active-kink witness" in verify_certificate(certificate.to_json()).claim


def test_a_box_may_touch_an_axis():
    certificate = certify_with_bins(model_of(30, "point"), 512)
    assert certificate.box[1][0] == 0
    assert "bottom" not in certificate.to_json()


def test_a_dual_too_flat_to_enclose_is_refused():
    with pytest.raises(FedfwerError, match="too flat"):
        certify_with_bins(model_of(2, "point", 1e-12), 128)


@pytest.mark.parametrize(
    "change",
    [
        {"n_hypotheses": 1},
        {"n_sites": 3},
        {"alternative": "beta:2,3"},
        {"alternative": "beta:1"},
        {"prior": "1,0"},
    ],
)
def test_other_studies_are_refused_with_the_scope(change):
    with pytest.raises(FedfwerError, match="2 hypotheses at 2 sites with the same beta alternative"):
        certify_multipliers(**{"n_hypotheses": 2, "n_sites": 2, "alternative": "beta:2", **change})


def test_certified_levels_contain_the_papers_segment_and_nearly_fill_the_region():
    low, high = certify_beta_levels(alternative="beta:2")
    assert low <= Fraction("0.03512") < Fraction("0.05384") <= high
    inside = [in_beta_region(alternative="beta:2", alpha=a) for a in (low - 1e-4, low, high, high + 1e-4)]
    assert inside == [False, True, True, False]


def test_no_level_is_certified_for_a_small_theta():
    assert certify_beta_levels(alternative="beta:1.8") is None
