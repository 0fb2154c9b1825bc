"""Compare the pooled effects of a results file with the sites' full results, in floats: no proof rests on them."""

import numpy as np

from fedfwer.audit.results.claims import ESTIMATES, Claims
from fedfwer.audit.results.scores import Received
from fedfwer.audit.statistics import InverseVariance
from fedfwer.study.report import InFull
from fedfwer.support.arrays import Floats

_PRINTED = 1e-5
"""A figure may be off by this share of itself, or of its standard error if that is larger."""
_USABLE_ERRORS = 1e-150, 1e150
"""An estimate has a weight only if its standard error lies between these, so that the square is a float."""


def faults_in_estimates(claims: Claims, received: Received) -> list[str]:
    """Name each effect and standard error that is not that of the fixed effect by inverse variance."""
    if not any(column in claims for column in ESTIMATES):
        return []
    effects, errors = _fixed_effects(received)
    reasons = []
    for column, expected in zip(ESTIMATES, (effects, errors), strict=True):
        stated = claims.numbers(column)
        is_near = np.abs(stated - expected) <= _PRINTED * np.maximum(np.abs(expected), errors)
        if (wrong := ~np.isnan(stated) & ~is_near).any():
            reasons.append(
                f"the reports do not give the {column} of {claims.named(wrong)}: a report or the results were changed"
            )
    return reasons


def _fixed_effects(received: Received) -> tuple[Floats, Floats]:
    """Return each pooled effect and its standard error, or NaN where no site sent an estimate."""
    if received.totals and isinstance(received.study.pooled, InverseVariance):
        return received.totals.fixed_effects()
    total, precision = np.zeros((2, received.n_rows))
    for sent in received.first:
        second = received.second.get(sent.site)
        content, rows = (second.content, received.shortlisted) if second else (sent.content, slice(None))
        if (
            isinstance(content, InFull)
            and content.effects is not None
            and content.standard_errors is not None
        ):
            effects, errors = content.effects, content.standard_errors
            is_usable = np.isfinite(effects) & (errors > _USABLE_ERRORS[0]) & (errors < _USABLE_ERRORS[1])
            total[rows] += np.where(is_usable, effects / errors**2, 0.0)
            precision[rows] += np.where(is_usable, 1 / errors**2, 0.0)
    precision[precision == 0] = np.nan
    return total / precision, precision**-0.5
