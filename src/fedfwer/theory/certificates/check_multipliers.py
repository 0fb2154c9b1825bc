"""Check that a box holds every minimizer of the oracle's dual, and that the active-kink witness holds on it.

The box (Dubey and Huo 2026, "Enclosure of the oracle dual optima"). The dual D is convex on mu >= 0, and
g(mu) = (2 (alpha - FWER with one true), alpha - FWER with both true), at the smallest best action, is a
subgradient. Raising either multiplier never enlarges that action, so both parts of g increase with both
multipliers. Two corners therefore settle the sign of g on all four faces. Suppose that g points strictly out
of each face, and let p be the point of the box nearest to some m outside it. Then

    D(m) >= D(p) + g(p).(m - p) > D(p),

so m is no minimizer. A face on an axis needs no sign, since no multiplier lies beyond it.

The witness. With likelihood ratios x <= z below c = theta^2, half the prior's weights (a, b) and multipliers
(u, v), rejecting one and rejecting both are worth the same where a x = (u - b x) z. This is an active kink
where the common value is positive and the point is interior. Each margin below is the least, over the box, of
a quantity that must be positive for that.
"""

from typing import TypeAlias

from flint import fmpq

from fedfwer.audit.exact import round_down, to_text
from fedfwer.audit.verdict import Verdict
from fedfwer.theory.certificates.document import Node
from fedfwer.theory.certificates.error_rates import MAX_BINS, enclose_error_rates
from fedfwer.theory.certificates.model import COMMON_FIELDS, MAX_THETA, Model

MIN_THETA = fmpq(101, 100)
SCOPE = (
    "multiplier certificates cover 2 hypotheses at 2 sites with the same beta alternative, for theta from "
    f"1.01 to {MAX_THETA}, and a prior with positive weight on both hypotheses being false"
)

Pair: TypeAlias = tuple[fmpq, fmpq]
Box: TypeAlias = tuple[Pair, Pair]


def in_scope(model: Model) -> bool:
    sizes = (model.n_hypotheses, model.n_sites, len(set(model.thetas)), len(model.prior))
    return sizes == (2, 2, 1, 2) and MIN_THETA <= model.thetas[0] <= MAX_THETA and model.prior[1] > 0


def check_multipliers(document: Node, model: Model) -> Verdict:
    first, second = document["box"].items(2, least=2)
    box = first.pair(), second.pair()
    bins = document["bins"].count(MAX_BINS)
    window = None if document["window"].value is None else document["window"].pair()
    has_witness = window is not None or document["margins"].value is not None

    reasons = document.unchecked(*COMMON_FIELDS, "box", "faces", "window", "margins", "bins")
    reasons += model.faults() + ([] if in_scope(model) else [SCOPE])
    if not all(0 <= low < high for low, high in box):
        reasons.append("each multiplier's ends must be nonnegative and increasing")
    if not reasons:
        reasons += _shortfalls(document["faces"], face_slopes(model, box, bins))
        if has_witness:
            reasons += _shortfalls(document["margins"], witness_margins(model, box, window))
    return Verdict(not reasons, describe(model, box, has_witness), tuple(reasons))


def describe(model: Model, box: Box, has_witness: bool) -> str:
    sides = " x ".join(f"[{to_text(low)}, {to_text(high)}]" for low, high in box)
    witness = (
        "The active-kink witness holds throughout that box, with the stated margins."
        if has_witness
        else "No active-kink witness is claimed."
    )
    return f"With {model}, every minimizer of the oracle's dual lies in {sides}. {witness}"


def face_slopes(model: Model, box: Box, bins: int) -> dict[str, fmpq]:
    """A lower bound on the dual's outward slope over each face that is not on an axis."""
    (u_low, u_high), (v_low, v_high) = box
    left, top = enclose_error_rates(model.thetas[0], model.prior, u_low, v_high, bins)
    right, bottom = enclose_error_rates(model.thetas[0], model.prior, u_high, v_low, bins)
    slopes = {"right": 2 * (model.alpha - right.high), "top": model.alpha - top.high}
    if u_low > 0:
        slopes["left"] = 2 * (left.low - model.alpha)
    if v_low > 0:
        slopes["bottom"] = bottom.low - model.alpha
    return slopes


def witness_margins(model: Model, box: Box, window: Pair | None) -> dict[str, fmpq] | None:
    """The margins by name, or None where the crossing is not even defined on the whole box and window."""
    (u_low, u_high), (_, v_high) = box
    a, b, c = model.prior[0] / 2, model.prior[1] / 2, model.thetas[0] ** 2
    if a == 0:
        # The branches cross at x = 2 u, and are positive there for z > 2 u + v / u, which is convex in u.
        if window is not None or u_low == 0:
            return None
        return {
            "kink_above_zero": 2 * u_low,
            "kink_below_top": c - 2 * u_high,
            "active_below_top": c - max(2 * u + v_high / u for u in (u_low, u_high)),
        }

    # For x in the window they cross at z = a x / (u - b x), which rises with x and falls with u.
    if window is None or not 0 < window[0] < window[1] < u_low / b:
        return None
    start, end = window
    # Their value there falls with u and v and is convex in x, so its tangent at `start` lies below it.
    value = a * start * (a + b * start) / (u_high - b * start) - u_high * start - v_high
    slope = (a + u_high) * (a * u_high / (u_high - b * start) ** 2 - 1)
    return {
        "crossing_exists": u_low / b - end,
        "slope_jump": u_low - b * end,
        "kink_below_top": c - a * end / (u_low - b * end),
        "kink_above_tie": a + b * start - u_high,
        "branches_positive": value + min(slope, fmpq(0)) * (end - start),
    }


def _shortfalls(stated: Node, proved: dict[str, fmpq] | None) -> list[str]:
    """Each stated number must be positive, and at most what is proved."""
    if proved is None:
        return ["the witness's crossing is not defined throughout this box and window"]
    if stated.value is None:
        return [f"{stated.place} states nothing"]
    faults = stated.unchecked(*proved)
    for name, bound in proved.items():
        if name not in stated:
            faults.append(f"{stated.place}.{name} is needed for this box and prior, but is not stated")
        elif not 0 < stated[name].number() <= bound:
            faults.append(
                f"{stated[name].place} is {to_text(stated[name].number())}, but must be positive and at most "
                f"the bound that follows, {to_text(round_down(bound, 6))}"
            )
    return faults
