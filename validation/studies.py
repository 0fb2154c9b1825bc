"""The calls to fedfwer that several tables and figures share. Each is made once."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import fedfwer
from fedfwer import theory

ALPHA = 0.05


@cache
def power(
    n_hypotheses: int, n_sites: int, alternative: str, report: str, prior: str = "point", **options: Any
) -> fedfwer.Power:
    """`fedfwer.power`, under the paper's default prior."""
    study = {"n_hypotheses": n_hypotheses, "n_sites": n_sites, "alternative": alternative}
    return fedfwer.power(**study, report=report, prior=prior, **options)


def model_aware(
    n_hypotheses: int, n_sites: int, alternative: str, report: str, prior: str = "point", **options: Any
) -> fedfwer.Power:
    return power(n_hypotheses, n_sites, alternative, report, prior, rule="model-aware", **options)


def bonferroni(
    n_hypotheses: int, n_sites: int, alternative: str, report: str, prior: str = "point", **options: Any
) -> fedfwer.Power:
    """The paper's null-calibrated rule: Fisher's statistic at alpha/K."""
    options |= {"statistic": "fisher", "correction": "bonferroni"}
    return power(n_hypotheses, n_sites, alternative, report, prior, **options)


@cache
def oracle(n_hypotheses: int, n_sites: int, alternative: str, prior: str = "point") -> float:
    study = {"n_hypotheses": n_hypotheses, "n_sites": n_sites, "alternative": alternative}
    return theory.oracle(**study, prior=prior).power


def thresholds_of(found: fedfwer.Power) -> list[float]:
    return [edge for (edge,) in found.edges]


def listed(kind: str, values: Iterable[float]) -> str:
    """An option with a value for each site, such as `threshold:0.2,0.3`."""
    return f"{kind}:" + ",".join(str(float(value)) for value in values)
