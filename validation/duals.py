"""The oracle's dual, and the certificates."""

import json
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction

import numpy as np
from scipy import stats

from fedfwer import theory
from validation.rows import Excuse, Row, at_least, at_most, number, numbers, same

_GAP = "0.0002"
_ATTAINED = {
    (1, "beta:2"): "0.157778640",
    (1, "beta:3"): "0.283024780",
    (2, "beta:2"): "0.143116898",
    (2, "beta:3"): "0.269166018",
}
# By alternative and weight on one false hypothesis: oracle power, multipliers, witness mass and slope jump.
_PRIORS = {
    ("beta:2", 0): "0.1565 1.256 0.226",
    ("beta:2", 0.25): "0.1403 0.986 0.520 0.0098 0.076",
    ("beta:2", 0.5): "0.1259 0.714 0.848 0.0204 0.143",
    ("beta:2", 0.75): "0.1134 0.458 1.165 0.0290 0.196",
    ("beta:3", 0.5): "0.2282 1.061 1.546 0.0127 0.106",
}
# The box; the outward slopes at its faces, in units of 1e-4; the witness's margins; and their window.
_BOXES = {
    ("beta:2", "point"): ("1.253 1.258 0.222 0.229", "2.969 1.272 1.614 0.456", "2.506 1.484 1.3019", ""),
    ("beta:3", "point"): ("2.116 2.122 0.150 0.157", "0.574 1.471 0.656 1.676", "4.232 4.756 4.6820", ""),
    ("beta:2", "flat"): (
        "0.710 0.718 0.840 0.856",
        "2.557 3.348 9.864 10.127",
        "0.580 0.145 0.103 0.077 0.083",
        "2.18 2.26",
    ),
    ("beta:3", "flat"): (
        "1.055 1.067 1.535 1.557",
        "2.751 2.745 4.494 4.225",
        "0.470 0.1175 1.021 0.0705 0.279",
        "3.55 3.75",
    ),
}
_FACES = ("left", "right", "bottom", "top")
_MARGINS = {
    "point": ("kink_above_zero", "kink_below_top", "active_below_top"),
    "flat": ("crossing_exists", "slope_jump", "kink_below_top", "kink_above_tie", "branches_positive"),
}
_BINS = 8192


class _WeakSignal(stats.rv_continuous):
    """The density 1.1 - 0.2 p."""

    def _pdf(self, p: np.ndarray) -> np.ndarray:
        return 1.1 - 0.2 * p

    def _cdf(self, p: np.ndarray) -> np.ndarray:
        return 1.1 * p - 0.1 * p**2

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return 2 * q / (1.1 + np.sqrt(1.21 - 0.4 * q))


def priors() -> Iterator[Row]:
    for (alternative, weight), line in _PRIORS.items():
        scan = theory.witness_scan(alternative=alternative, prior=(weight, 1 - weight))
        name, (power, first, second, *witness) = f"`{alternative}`, w(1) = {weight}:", line.split()
        yield number(f"{name} oracle power", power, scan.power)
        yield from numbers(f"{name} multiplier", f"{first} {second}", scan.multipliers)
        if witness:
            yield number(f"{name} witness mass", witness[0], scan.witness_mass)
            yield number(f"{name} slope jump", witness[1], scan.slope_jump)


def threshold_certificates() -> Iterator[Row]:
    for (size, alternative), printed in _ATTAINED.items():
        study = {"n_hypotheses": size, "n_sites": 2, "alternative": alternative, "prior": "point"}
        proved, name = theory.certify_thresholds(**study), f"K = {size}, `{alternative}`:"
        higher = Excuse(
            "Certificates that attain more",
            "The attained power is that of whichever exactly valid rule the search found. Checked: ours is above "
            "the paper's, and below the paper's upper bound.",
            0 <= proved.lower - Fraction(printed) <= Fraction(_GAP),
        )
        yield number(f"{name} attained power", printed, proved.lower).unless(higher)
        yield at_most(f"{name} gap to the upper bound", _GAP, proved.upper - proved.lower)
        yield same(f"{name} the certificate holds", True, theory.verify_certificate(proved.to_json()).holds)
    found = theory.search_normal_thresholds(n_hypotheses=1, n_sites=2, alternative="normal:2")
    yield at_most("K = 1, `normal:2`: gap, in floating point", _GAP, found.power_upper - found.power)


def multiplier_certificates() -> Iterator[Row]:
    for (alternative, prior), (box, slopes, margins, window) in _BOXES.items():
        proved = theory.certify_multipliers(n_hypotheses=2, n_sites=2, alternative=alternative, prior=prior)
        name, ends = f"`{alternative}`, {prior} prior:", [box.split()[:2], box.split()[2:]]
        for position, ((low, high), ours) in enumerate(zip(ends, proved.box, strict=True), 1):
            yield at_least(f"{name} multiplier {position}, lower end", low, ours[0])
            yield at_most(f"{name} multiplier {position}, upper end", high, ours[1])
        stated = dict(zip(_MARGINS[prior], margins.split(), strict=True))
        for margin, printed in stated.items():
            yield at_least(f"{name} margin `{margin}`", printed, (proved.margins or {}).get(margin, 0))
        yield same(f"{name} our certificate holds", True, theory.verify_certificate(proved.to_json()).holds)
        faces = {
            face: str(Decimal(each).scaleb(-4)) for face, each in zip(_FACES, slopes.split(), strict=True)
        }
        theirs = {
            "box": ends,
            "faces": faces,
            "margins": stated,
            "window": window.split() or None,
            "bins": _BINS,
        }
        verdict = theory.verify_certificate(json.dumps(json.loads(proved.to_json()) | theirs))
        yield same(f"{name} the paper's box, slopes, window and margins hold", True, verdict.holds)


def kinks() -> Iterator[Row]:
    least, most = theory.certify_beta_levels(alternative="beta:2")
    yield at_most("Segment of levels at `beta:2`: lower end", "0.03512", least)
    yield at_least("Segment of levels at `beta:2`: upper end", "0.05384", most)
    study = {"n_hypotheses": 3, "n_sites": 2, "alternative": _WeakSignal(a=0, b=1)(), "prior": (1, 0, 0)}
    scan = theory.kink_scan(**study)
    yield number("Weak signal: oracle power", "0.050000", scan.power)
    yield from numbers("Weak signal: multiplier", "0.000000 0.333333 0.000000", scan.multipliers)
    yield same("Weak signal: the dual has a kink", False, scan.kink_mass > 0)
    lost = theory.deficit_bounds(**study, report="uniform:2").upper
    yield number("Weak signal: deficit of `uniform:2`, upper bound", "0.000000", lost)
