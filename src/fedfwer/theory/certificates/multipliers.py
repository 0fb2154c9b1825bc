"""Find a box around the oracle's multipliers, and a witness on it, for `check_multipliers` to prove."""

from collections.abc import Sequence

import numpy as np
from flint import fmpq

from fedfwer.audit.exact import round_down, round_up, shortest_decimal, to_text
from fedfwer.planning.oracle import moments, oracle_by_quadrature
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.theory.beta_dual import witness_range
from fedfwer.theory.certificates.certificate import Certificate, issue
from fedfwer.theory.certificates.check_multipliers import (
    SCOPE,
    Box,
    Pair,
    face_slopes,
    in_scope,
    witness_margins,
)
from fedfwer.theory.certificates.document import Json
from fedfwer.theory.certificates.error_rates import enclose_error_rates
from fedfwer.theory.certificates.model import Model
from fedfwer.theory.certificates.options import exact_model

_BINS = 8_192
_WIDENINGS = (1.0, 2.0, 5.0, 20.0, 100.0)
_MARGIN_DIGITS = 5


def certify_multipliers(
    *,
    n_hypotheses: int,
    n_sites: int,
    alternative: str,
    alpha: float = 0.05,
    prior: str | Sequence[float] = "flat",
) -> Certificate:
    """Prove that a small box holds every minimizer of the oracle's dual, with the active-kink witness on it.

    The witness is what makes every finite report lose power, at the rate of one over the squared number of
    cells.

    Parameters
    ----------
    n_hypotheses, n_sites
        2 hypotheses, at 2 sites.
    alternative
        "beta:THETA", the same at both sites, for theta from 1.01 to 100.
    alpha
        The level, read as its shortest decimal: 0.05 is 1/20.
    prior
        "flat", "point", or two weights of which the second is positive.

    Returns
    -------
    Certificate
        `box` has the ends of mu_1 and mu_2, which price the errors with one and with two true hypotheses.
        `margins` is None if the witness could not be proved on the whole box; the box holds regardless.

    References
    ----------
    Dubey and Huo (2026), supplement, "Enclosure of the oracle dual optima" and "The prior-weighted dual at
    K = 2".
    """
    model = exact_model(n_hypotheses, n_sites, alternative, alpha, prior, scope=SCOPE, in_scope=in_scope)
    return certify_with_bins(model, _BINS)


def certify_with_bins(model: Model, bins: int) -> Certificate:
    """The box narrows, and the work grows, in proportion to `bins`."""
    box, slopes = _find_box(model, bins)
    window = _find_window(model, box)
    margins = witness_margins(model, box, window)
    if margins is None or min(margins.values()) <= 0:
        window = margins = None
    fields: dict[str, Json] = {
        "box": [[to_text(end) for end in side] for side in box],
        "faces": _rounded_down(slopes),
        "window": None if window is None else [to_text(end) for end in window],
        "margins": None if margins is None else _rounded_down(margins),
        "bins": bins,
    }
    return issue("multipliers", model, fields)


def _find_box(model: Model, bins: int) -> tuple[Box, dict[str, fmpq]]:
    """Step from the minimizer to the corners at which each error rate clears alpha by its enclosure's width.

    Only the top-left and bottom-right corners are checked. At the first, the error rate with one true
    hypothesis must be above alpha and the other below; at the second, the reverse.
    """
    theta, weights = float(model.thetas[0]), [float(weight) for weight in model.prior]
    centre = np.array(oracle_by_quadrature(theta, weights, float(model.alpha)).multipliers)

    def rates(mu: Floats) -> Floats:
        return np.array(moments(theta, weights, *mu)[1:])

    steps = 1e-5 * np.maximum(centre, 1e-6 * centre.max())
    jacobian = np.column_stack([rates(centre + step) - rates(centre) for step in np.diag(steps)]) / steps
    u, v = map(shortest_decimal, centre)
    widths = [
        float(high - low) for low, high in enclose_error_rates(model.thetas[0], model.prior, u, v, bins)
    ]
    reach = np.abs(np.linalg.lstsq(jacobian, np.multiply(widths, [0.75, -0.75]))[0])

    for widening in _WIDENINGS if reach.all() else ():
        box = _side(centre[0], widening * reach[0]), _side(centre[1], widening * reach[1])
        slopes = face_slopes(model, box, bins)
        if min(slopes.values()) > 0:
            return box, slopes
    raise FedfwerError(
        f"with {model}, no box around the multipliers ({centre[0]:.3g}, {centre[1]:.3g}) could be proved: "
        f"the dual is too flat there for {bins:,} bins. That happens with very weak signals and at "
        "extreme levels; try a more moderate theta or level."
    )


def _side(centre: float, reach: float) -> Pair:
    """Ends rounded outwards to a hundredth or less of the reach, and cut at zero."""
    unit = fmpq(10) ** (int(np.floor(np.log10(reach))) - 2)
    low, high = shortest_decimal(max(centre - reach, 0.0)), shortest_decimal(centre + reach)
    return (low / unit).floor() * unit, (high / unit).ceil() * unit


def _find_window(model: Model, box: Box) -> Pair | None:
    """The middle half of the smaller likelihood ratios that are witnesses at the box's worst corners."""
    if model.prior[0] == 0:
        return None
    theta, weights = float(model.thetas[0]), [float(weight) for weight in model.prior]
    (u_low, u_high), (_, v_high) = box
    start = witness_range(theta, weights, float(u_high), float(v_high))[0]
    end = witness_range(theta, weights, float(u_low), float(v_high))[1]
    if not start < end:
        return None
    quarter = (end - start) / 4
    return round_down(shortest_decimal(start + quarter), 6), round_up(shortest_decimal(end - quarter), 6)


def _rounded_down(bounds: dict[str, fmpq]) -> Json:
    return {name: to_text(round_down(bound, _MARGIN_DIGITS)) for name, bound in bounds.items()}
