"""Certify the best power of threshold reports: search in floating point, then make the result exact."""

from collections.abc import Sequence

from flint import fmpq

from fedfwer.audit.exact import round_down, round_up, shortest_decimal, to_text
from fedfwer.support.progress import stage
from fedfwer.theory.certificates.certificate import Certificate, issue
from fedfwer.theory.certificates.check_thresholds import SCOPE, box_bound, evaluate_policy, in_scope
from fedfwer.theory.certificates.document import Json
from fedfwer.theory.certificates.model import Model
from fedfwer.theory.certificates.options import check_gap, exact_model
from fedfwer.theory.certificates.threshold_search import Curve, Problem, Rule, branch_and_bound

_DIGITS = 12
_POLICY_DIGITS = 15
_SEARCHED_SHARE = 0.99  # of the gap; the rest absorbs rounding


def certify_thresholds(
    *,
    n_hypotheses: int,
    n_sites: int,
    alternative: str,
    alpha: float = 0.05,
    prior: str | Sequence[float] = "flat",
    gap: float = 2e-4,
) -> Certificate:
    """Prove bounds on the best power of any valid rule on threshold reports, over all thresholds.

    Parameters
    ----------
    n_hypotheses, n_sites
        1 or 2 hypotheses, at 2 sites.
    alternative
        "beta:2", or a theta for each site as in "beta:2,4". Thetas are whole numbers from 2 to 100.
    alpha
        The level, read as its shortest decimal: 0.05 is 1/20.
    prior
        "flat", "point", or a weight for each number of false hypotheses.
    gap
        The most by which `upper` may exceed `lower`; at least 1e-8.

    Returns
    -------
    Certificate
        A stored rule at `thresholds` has FWER at most alpha and power at least `lower`. No valid rule, at any
        thresholds, has power above `upper`. The best thresholds themselves are not enclosed.

    References
    ----------
    Dubey and Huo (2026), supplement, "Oracle benchmarks and threshold searches".

    Examples
    --------
    >>> certificate = certify_thresholds(n_hypotheses=1, n_sites=2, alternative="beta:2")
    >>> round(float(certificate.lower), 9)
    0.15777864
    """
    model = exact_model(n_hypotheses, n_sites, alternative, alpha, prior, scope=SCOPE, in_scope=in_scope)
    gap = check_gap(gap)
    curves = [_beta_curve(float(theta)) for theta in model.thetas]
    problem = Problem(curves, [float(weight) for weight in model.prior], float(model.alpha))
    search = branch_and_bound(problem, gap * _SEARCHED_SHARE)

    thresholds, policy = _exactly_valid(model, search.best)
    upper = fmpq(0)
    boxes: list[Json] = []
    with stage("Bounding boxes exactly", len(search.boxes)) as advance:
        for path, corners in search.boxes.items():
            multipliers = [[shortest_decimal(mu) for mu in row] for row in corners]
            upper = max(upper, box_bound(model, path, multipliers))
            boxes.append([path, [[to_text(mu) for mu in row] for row in multipliers]])
            advance(1)
    fields: dict[str, Json] = {
        "lower": to_text(round_down(evaluate_policy(model, thresholds, policy)[0], _DIGITS)),
        "upper": to_text(round_up(upper, _DIGITS)),
        "gap": to_text(shortest_decimal(gap)),
        "thresholds": [to_text(t) for t in thresholds],
        "policy": [[to_text(probability) for probability in row] for row in policy],
        "boxes": boxes,
    }
    return issue("thresholds", model, fields)


def _beta_curve(theta: float) -> Curve:
    return lambda t: (1 - (1 - t) ** theta, theta * (1 - t) ** (theta - 1))


def _exactly_valid(model: Model, rule: Rule) -> tuple[list[fmpq], list[list[fmpq]]]:
    """Scale a floating-point rule down until its rows and error rates meet their limits exactly."""
    thresholds = [round_down(shortest_decimal(t), _POLICY_DIGITS) for t in rule.thresholds]
    policy = [[shortest_decimal(p if p > 1e-40 else 0) for p in row] for row in rule.policy]
    policy = [[p / max(sum(row, fmpq(0)), fmpq(1)) for p in row] for row in policy]
    _, fwer = evaluate_policy(model, thresholds, policy)
    scale = model.alpha / max(model.alpha, *fwer.values())
    return thresholds, [[round_down(p * scale, _POLICY_DIGITS) for p in row] for row in policy]
