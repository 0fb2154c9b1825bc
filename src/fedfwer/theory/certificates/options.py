"""Study options, as a caller gives them, turned into the exact model of a certificate."""

from collections.abc import Callable, Sequence

from flint import fmpq

from fedfwer.audit.exact import shortest_decimal
from fedfwer.study.options.alternatives import Alternative, Beta, parse_alternatives
from fedfwer.study.options.numbers import check_alpha, parse_prior
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_number, parse_whole, show
from fedfwer.theory.certificates.model import Model

SMALLEST_GAP = 1e-8
SMALLEST_WEIGHT = 1e-20  # of the total, which keeps the exact weights short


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
    size, sites = small_study(n_hypotheses, n_sites, alternative, refusal)
    thetas = tuple(shortest_decimal(site.theta) for site in sites if isinstance(site, Beta))
    if len(thetas) < len(sites):
        raise refusal
    model = Model(size, len(sites), thetas, shortest_decimal(check_alpha(alpha)), _exact_prior(prior, size))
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


def small_study(
    n_hypotheses: int, n_sites: int, alternative: str, refusal: FedfwerError
) -> tuple[int, list[Alternative]]:
    """The number of hypotheses, 1 or 2, and the alternatives of the 2 sites. Named sites keep their order."""
    size = parse_whole(n_hypotheses, "--n-hypotheses")
    if size not in (1, 2) or parse_whole(n_sites, "--n-sites") != 2 or alternative is None:
        raise refusal
    sites = ["1", "2"]
    if isinstance(alternative, str) and "=" in alternative:
        sites = [item.rpartition("=")[0].strip() for item in alternative.partition(":")[2].split(",")]
        if len(sites) != 2:
            raise FedfwerError(f"--alternative {alternative}: name both sites, as in A=2,B=4, and no others.")
    return size, parse_alternatives(alternative, sites)


def check_gap(gap: float) -> float:
    number = parse_number(gap, "--gap")
    if not SMALLEST_GAP <= number < 1:
        raise FedfwerError(
            f"--gap is {show(number)}, but must be at least {SMALLEST_GAP} and below 1; try 2e-4."
        )
    return number


def _exact_prior(prior: str | Sequence[float], n_hypotheses: int) -> tuple[fmpq, ...]:
    """The weights as their shortest decimals, scaled to a sum of exactly one."""
    parsed = parse_prior(prior, n_hypotheses)
    if any(0 < weight < SMALLEST_WEIGHT for weight in parsed.weights):
        raise FedfwerError(f"--prior {prior}: a weight is below {SMALLEST_WEIGHT} of the total; write 0.")
    weights = [shortest_decimal(weight) for weight in parsed.given or parsed.weights]
    return tuple(weight / sum(weights, fmpq(0)) for weight in weights)
