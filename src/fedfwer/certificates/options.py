"""Study options, as a caller gives them, turned into the exact model of a certificate."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from numbers import Integral, Real

from flint import fmpq

from fedfwer.certificates.exact import shortest_decimal
from fedfwer.certificates.model import Model
from fedfwer.study.errors import FedfwerError

SMALLEST_ALPHA = 1e-30
SMALLEST_GAP = 1e-8


def exact_model(
    n_hypotheses: int,
    n_sites: int,
    alternative: str,
    alpha: float,
    prior: str | Sequence[float],
    *,
    scope: str,
    in_scope: Callable[[Model], bool],
) -> Model:
    """The model, or a refusal that states `scope`."""
    refusal = out_of_scope(n_hypotheses, n_sites, alternative, prior, scope)
    thetas = site_parameters(n_hypotheses, n_sites, alternative, "beta", refusal)
    model = Model(
        n_hypotheses=int(n_hypotheses),
        n_sites=int(n_sites),
        thetas=tuple(map(shortest_decimal, thetas)),
        alpha=shortest_decimal(check_alpha(alpha)),
        prior=exact_prior(prior, int(n_hypotheses)),
    )
    if not in_scope(model):
        raise refusal
    return model


def out_of_scope(
    n_hypotheses: object, n_sites: object, alternative: object, prior: object, scope: str
) -> FedfwerError:
    return FedfwerError(
        f"K = {n_hypotheses}, S = {n_sites}, alternative {alternative!r} and prior {prior!r} is out of "
        f"scope: {scope}. For other studies, `power` and `plan` give floating-point figures."
    )


def site_parameters(
    n_hypotheses: int, n_sites: int, alternative: str, family: str, refusal: FedfwerError
) -> list[float]:
    """Each site's theta or shift, for 1 or 2 hypotheses at 2 sites of the given family."""
    sizes = (n_hypotheses, n_sites)
    if not all(isinstance(size, Integral) for size in sizes) or sizes not in ((1, 2), (2, 2)):
        raise refusal
    if not isinstance(alternative, str):
        raise refusal
    name, _, values = alternative.partition(":")
    if name.strip() != family:
        raise refusal
    try:
        parameters = [float(value.rpartition("=")[2]) for value in values.split(",")]
    except ValueError:
        parameters = []
    if len(parameters) not in (1, n_sites) or not all(0 < value < math.inf for value in parameters):
        raise FedfwerError(
            f"alternative: {alternative!r} must give one positive number, or one for each of the {n_sites} "
            f"sites; write for example {family}:2 or {family}:2,4."
        )
    return parameters * (n_sites // len(parameters))


def exact_prior(prior: str | Sequence[float], n_hypotheses: int) -> tuple[fmpq, ...]:
    """The weights as their shortest decimals, scaled to a sum of exactly one."""
    named = {"flat": [1.0] * n_hypotheses, "point": [0.0] * (n_hypotheses - 1) + [1.0]}
    try:
        given = named.get(prior, prior.split(",")) if isinstance(prior, str) else prior
        weights = [float(weight) for weight in given]
    except (TypeError, ValueError):
        weights = []
    if len(weights) != n_hypotheses or not all(0 <= w < math.inf for w in weights) or not any(weights):
        raise FedfwerError(
            f"prior: {prior!r} must be flat, point, or {n_hypotheses} nonnegative weights that are not all "
            "zero; give one weight for each number of false hypotheses."
        )
    if 0 < min(weights) < 1e-20 * max(weights):
        raise FedfwerError(f"prior: {prior!r} has a weight below 1e-20 of the total; write 0 for it.")
    exact = [shortest_decimal(weight) for weight in weights]
    return tuple(weight / sum(exact, fmpq(0)) for weight in exact)


def check_alpha(alpha: float) -> float:
    return _in_range("alpha", alpha, SMALLEST_ALPHA, 0.05)


def check_gap(gap: float) -> float:
    return _in_range("gap", gap, SMALLEST_GAP, 2e-4)


def _in_range(name: str, value: object, least: float, usual: float) -> float:
    if not isinstance(value, Real | Fraction) or not least <= float(value) < 1:
        raise FedfwerError(
            f"{name}: {value!r} must be a number of at least {least:g} and below 1; try {usual:g}."
        )
    return float(value)
