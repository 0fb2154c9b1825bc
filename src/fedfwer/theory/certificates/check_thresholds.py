"""Check, in rationals, a claim about the best power of one-bit threshold reports at two sites.

The claim: over all thresholds (t1, t2) in the unit square and all rules with FWER at most alpha, the best
power lies between `lower` and `upper`. A stored rule gives the lower end: its error rates and power are
summed exactly. Boxes that tile the square give the upper end, each by three steps.

1. Tangents. A site flags a false hypothesis with probability G(t) = 1 - (1 - t)^theta and a true one with
   probability t. G is concave, so its tangent T at the middle of the box has t <= G(t) <= T(t). Keep a site's
   bit with probability (G - t) / (T - t), and otherwise draw it afresh with mean t: this turns the masses
   (t, T) into (t, G). So whatever a rule attains under G, another attains under T. That is an identity
   between sums, and it stays true where T exceeds 1 and a mass is negative.

2. Weak duality (Dubey and Huo 2026, "Oracle benchmarks and threshold searches"). Give each configuration with
   j true hypotheses a multiplier mu_j >= 0. A valid rule's power is at most its power plus the multipliers
   times the unused levels, and so at most

       alpha * (sum of the configurations' multipliers) + sum over reports of max over rejection sets of
       (power earned - multipliers times errors made).

   This needs neither symmetry nor ranking by likelihood ratio. The multipliers may depend on the thresholds:
   they are stored at the box's four corners and interpolated.

3. Coefficients. Write each threshold as low * left + high * right with left + right = 1. Every term above is
   then a homogeneous polynomial in the two sites' (left, right), of degree K + 1 in each pair. No monomial is
   negative on the box, so a maximum of polynomials is at most the polynomial of their largest coefficients.
   The total is at most `upper` if each coefficient is at most `upper` times that of the constant 1, written
   in the same degree. These ratios are Bernstein coefficients.

Each step loses only a multiple of the squared width of the box, where the paper's corner bound loses a
multiple of the width. In a box of no width, with K = 1, the bound is alpha mu + sum of (q - mu p)+ over the
four reports, whose least value is the Neyman-Pearson power.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from math import comb
from operator import mul
from typing import TypeAlias, TypeVar

from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from fedfwer.audit.exact import round_down, round_up, to_text
from fedfwer.audit.verdict import Verdict
from fedfwer.support.progress import stage
from fedfwer.theory.certificates.document import Node
from fedfwer.theory.certificates.model import COMMON_FIELDS, MAX_THETA, Model

MAX_BOXES = 20_000
MAX_DEPTH = 60
SCOPE = (
    "threshold certificates cover 1 or 2 hypotheses at 2 sites, with beta alternatives whose thetas are "
    f"whole numbers from 2 to {MAX_THETA}"
)

Flags: TypeAlias = tuple[bool, ...]  # for each hypothesis, whether it is false, or whether it is rejected
Table: TypeAlias = Sequence[Sequence[fmpq]]
Mass = TypeVar("Mass", fmpq, fmpq_mpoly)

_RING = fmpq_mpoly_ctx.get(("left1", "right1", "left2", "right2"))


def in_scope(model: Model) -> bool:
    whole = all(theta.q == 1 and 2 <= theta <= MAX_THETA for theta in model.thetas)
    return model.n_hypotheses in (1, 2) and model.n_sites == 2 and whole


def check_thresholds(document: Node, model: Model) -> Verdict:
    lower, upper, gap = (document[name].number() for name in ("lower", "upper", "gap"))
    thresholds = document["thresholds"].pair()
    policy = [row.numbers(3) for row in document["policy"].items(16)]
    boxes = [_read_box(box) for box in document["boxes"].items(MAX_BOXES)]

    reasons = document.unchecked(*COMMON_FIELDS, "lower", "upper", "gap", "thresholds", "policy", "boxes")
    reasons += model.faults() + ([] if in_scope(model) else [SCOPE])
    if not reasons:
        if upper - lower > gap:
            reasons.append(f"upper and lower are further apart than the gap of {to_text(gap)}")
        reasons += _policy_faults(model, thresholds, policy, lower)
        reasons += _tiling_faults([path for path, _ in boxes]) or _bound_faults(model, boxes, upper)
    return Verdict(not reasons, describe(model, lower, upper, thresholds), tuple(reasons))


def describe(model: Model, lower: fmpq, upper: fmpq, thresholds: Sequence[fmpq]) -> str:
    return (
        f"With {model}, a valid rule on reports at thresholds {' and '.join(map(to_text, thresholds))} has "
        f"power at least {to_text(lower)}, and no valid rule at any thresholds has power above "
        f"{to_text(upper)}."
    )


def evaluate_policy(
    model: Model, thresholds: Sequence[fmpq], policy: Table
) -> tuple[fmpq, dict[Flags, fmpq]]:
    """The power of a rule, and its FWER at each configuration.

    `policy` has a row for each report, and in it the probability of each nonempty rejection set.
    """
    alternative = [1 - (1 - t) ** int(theta.p) for t, theta in zip(thresholds, model.thetas, strict=True)]
    power, fwer = fmpq(0), {}
    for false in _subsets(model):
        fwer[false] = fmpq(0)
        masses = _report_masses(false, thresholds, alternative, [fmpq(1), fmpq(1)])
        for mass, row in zip(masses, policy, strict=True):
            for rejected, probability in zip(_subsets(model)[1:], row, strict=True):
                power += mass * probability * _reward(model, false, rejected)
                if _errs(false, rejected):
                    fwer[false] += mass * probability
    return power, fwer


def box_bound(model: Model, path: str, multipliers: Table) -> fmpq:
    """A bound on the power of every valid rule, at all thresholds in the box.

    `multipliers[j - 1]` holds mu_j >= 0 at the corners (low, low), (low, high), (high, low), (high, high).
    """
    left1, right1, left2, right2 = _RING.gens()
    sides = [(left1, right1), (left2, right2)]
    ones = [left + right for left, right in sides]
    one, zero = ones[0] * ones[1], _RING.constant(0)

    null, tangent = [], []
    for (left, right), (low, high), theta in zip(sides, box_of(path), model.thetas, strict=True):
        rest = 1 - (low + high) / 2
        value = 1 - rest ** int(theta.p)
        rise = theta * rest ** (int(theta.p) - 1) * (high - low) / 2
        null.append(left * low + right * high)
        tangent.append(left * (value - rise) + right * (value + rise))

    corners = [first * second for first, second in product(*sides)]
    mu = [zero] + [sum((c * m for c, m in zip(corners, row, strict=True)), zero) for row in multipliers]
    prices = {false: mu[false.count(False)] for false in _subsets(model)}
    masses = {false: _report_masses(false, null, tangent, ones) for false in prices}
    worths = [
        {
            false: one * _reward(model, false, rejected) - (price if _errs(false, rejected) else zero)
            for false, price in prices.items()
        }
        for rejected in _subsets(model)[1:]
    ]

    total = sum(prices.values(), zero) * model.alpha * one**model.n_hypotheses
    for report in range(4**model.n_hypotheses):
        largest: dict[tuple[int, ...], fmpq] = {}  # an absent monomial is 0, the worth of rejecting nothing
        for worth in worths:
            earned = sum((masses[false][report] * worth[false] for false in prices), zero)
            for monomial, coefficient in earned.terms():
                if coefficient > largest.get(monomial, 0):
                    largest[monomial] = coefficient
        total += _RING.from_dict(largest)
    unit = one ** (model.n_hypotheses + 1)
    return min(max(total[monomial] / coefficient for monomial, coefficient in unit.terms()), fmpq(1))


def box_of(path: str) -> list[tuple[fmpq, fmpq]]:
    """Each site's ends. The digits halve the sites' ranges in turn: 0 keeps the lower half, 1 the upper."""
    ends = []
    for digits in (path[0::2], path[1::2]):
        index, parts = int(digits or "0", 2), 2 ** len(digits)
        ends.append((fmpq(index, parts), fmpq(index + 1, parts)))
    return ends


def _subsets(model: Model) -> list[Flags]:
    """The empty set first; for two hypotheses, then the first, the second and both."""
    return [flags[::-1] for flags in product((False, True), repeat=model.n_hypotheses)]


def _reward(model: Model, false: Flags, rejected: Flags) -> fmpq:
    """The configuration's share of the prior, times the share of its false hypotheses that are rejected."""
    n_false, found = sum(false), sum(f and r for f, r in zip(false, rejected, strict=True))
    return model.prior[n_false - 1] * fmpq(found, n_false * comb(len(false), n_false)) if found else fmpq(0)


def _errs(false: Flags, rejected: Flags) -> bool:
    return any(r and not f for f, r in zip(false, rejected, strict=True))


def _report_masses(
    false: Flags, null: Sequence[Mass], alternative: Sequence[Mass], ones: Sequence[Mass]
) -> list[Mass]:
    """The mass of each report: by hypothesis, then by site, with p <= threshold before p > threshold."""
    bits = [
        (flagged, one - flagged)
        for is_false in false
        for flagged, one in zip(alternative if is_false else null, ones, strict=True)
    ]
    return [reduce(mul, factors) for factors in product(*bits)]


def _read_box(box: Node) -> tuple[str, Table]:
    path, multipliers = box.items(2, least=2)
    if len(path.text()) > MAX_DEPTH or path.text().strip("01"):
        raise path.refusal(f"a string of at most {MAX_DEPTH} zeros and ones")
    return path.text(), [row.numbers(4) for row in multipliers.items(2)]


def _has_shape(table: Table, n_rows: int, n_columns: int) -> bool:
    return len(table) == n_rows and all(len(row) == n_columns for row in table)


def _policy_faults(model: Model, thresholds: Sequence[fmpq], policy: Table, lower: fmpq) -> list[str]:
    if not all(0 <= t <= 1 for t in thresholds):
        return ["the thresholds must lie in [0, 1]"]
    if not _has_shape(policy, 4**model.n_hypotheses, 2**model.n_hypotheses - 1):
        return ["the policy must have a row for each report, and a column for each nonempty rejection set"]
    for index, row in enumerate(policy):
        if min(row) < 0 or sum(row, fmpq(0)) > 1:
            return [f"policy[{index}] must hold nonnegative probabilities with a sum of at most 1"]
    power, fwer = evaluate_policy(model, thresholds, policy)
    faults = []
    if (worst := max(fwer.values())) > model.alpha:
        faults.append(f"the policy's FWER reaches {to_text(round_up(worst, 12))}, which is above the level")
    if power < lower:
        faults.append(f"the policy's power is only {to_text(round_down(power, 12))}, which is below lower")
    return faults


def _tiling_faults(paths: Sequence[str]) -> list[str]:
    """The boxes tile the square exactly when their paths, read as binary fractions, tile [0, 1)."""
    reached = 0
    for path in sorted(paths):
        if int(path.ljust(MAX_DEPTH, "0"), 2) != reached:
            return [f"the boxes leave a hole or overlap just before box '{path}'"]
        reached += 2 ** (MAX_DEPTH - len(path))
    return [] if reached == 2**MAX_DEPTH else ["the boxes leave a hole at the end of the square"]


def _bound_faults(model: Model, boxes: Sequence[tuple[str, Table]], upper: fmpq) -> list[str]:
    with stage("Checking boxes", len(boxes)) as advance:
        for path, multipliers in boxes:
            if not _has_shape(multipliers, model.n_hypotheses, 4) or min(map(min, multipliers)) < 0:
                return [f"box '{path}' must have four nonnegative multipliers for each hypothesis"]
            if (bound := box_bound(model, path, multipliers)) > upper:
                return [f"box '{path}' bounds the power only by {to_text(round_up(bound, 12))}, not by upper"]
            advance(1)
    return []
