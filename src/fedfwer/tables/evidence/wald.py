"""Wald's test: the p-value of an effect over its standard error, which inverse variance rests on."""

import numpy as np

from fedfwer.study.options.weights import is_weighable
from fedfwer.study.pvalues import EXACT, PValues, halved, two_sided, z_of
from fedfwer.support.arrays import Floats, blocks
from fedfwer.tables import names
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence import rounding
from fedfwer.tables.evidence.estimates import effects_of, errors_of, is_symbolic, of_site
from fedfwer.tables.evidence.pvalues import with_intervals
from fedfwer.tables.evidence.record import SiteColumns
from fedfwer.tables.fit import Z_95
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import option

_MATTERS, _BEYOND_DOUBT = 0.01, 1e-9
"""A p-value of Wald's above the first rejects nothing, and a site's own below the second would be rejected anyway."""
_MUCH_LARGER, _MUCH_WEAKER = 3.0, 1.1
"""A site's own p-value is much the larger if it is this many times Wald's, and its z is this many times smaller."""


def weighable_estimates(site: SiteColumns) -> tuple[Floats, Floats]:
    """Return the effects and their standard errors. A row that lacks either, or cannot be weighted, has neither."""
    column = site.effects
    are_effects = (
        column is not None and not is_symbolic(column) and names.key(column.name) not in names.STATISTICS
    )
    errors = errors_of(site, is_needed=True) if are_effects else None
    if column is None or errors is None:
        raise _no_errors(site, are_effects=are_effects)
    effects, error_column = effects_of(site), site.errors or site.highs
    assert error_column is not None
    is_usable = np.empty(len(effects), np.bool_)
    for rows in blocks(len(effects)):
        is_usable[rows] = is_weighable(effects[rows], errors[rows])
    if is_usable.all():
        return effects, errors
    remedy = "export more digits, or write NA where a fit failed"
    column.refuse(np.isneginf(effects) & (errors > 0), f"{of_site(site)}has no finite logarithm; {remedy}.")
    has_effect, has_error = ~np.isnan(effects), ~np.isnan(errors)
    if has_effect.any() and not has_error.any():
        remedy = (
            f"fill them in, or pick others with {option('se-column')}"
            if column.is_from_file
            else "fill them in"
        )
        fault = "is no standard error, and no other row has one, but --statistic inverse-variance needs them"
        error_column.refuse(has_effect, f"{of_site(site)}{fault}; {remedy}.")
    text = "made gaps of {count} row(s) that have an effect, but no standard error that can weight it."
    error_column.warn_of(np.flatnonzero(has_effect & ~is_usable), text)
    text = "made gaps of {count} row(s) that have a standard error, but no effect."
    column.warn_of(np.flatnonzero(has_error & ~has_effect), text)
    return np.where(is_usable, effects, np.nan), np.where(is_usable, errors, np.nan)


def _no_errors(site: SiteColumns, *, are_effects: bool) -> Exception:
    column = site.effects or site.pvalues or site.z
    assert column is not None
    lacking = "standard errors" if are_effects else "effects with standard errors"
    remedy = "Give standard_errors"
    if column.is_from_file:
        interval = option("interval-columns", "LOW,HIGH")
        remedy = f"Name them with {option('se-column')}, or a 95% interval with {interval}"
        remedy += "" if are_effects else f", and the effects with {option('effect-column')}"
    return column.error(
        f"site {site.site} has no {lacking} in any row, and --statistic inverse-variance needs them. {remedy}; or use "
        "--statistic sample-size, which needs only p-values, signs and sizes."
    )


def _of_ratios(effects: Floats, errors: Floats) -> Floats:
    """Return the two-sided p-values a block at a time, since each step on the way makes an array of its own."""
    values = np.empty(len(effects))
    for rows in blocks(len(values)):
        values[rows] = two_sided(effects[rows] / errors[rows])
    return values


def wald_pvalues(site: SiteColumns, effects: Floats, errors: Floats, options: TableOptions) -> PValues:
    """Return the two-sided p-values, with the intervals that the rounding of the site's columns allows."""
    column, pvalues = site.effects, PValues(_of_ratios(effects, errors))
    assert column is not None
    if not (options.rounded or rounding.may_be_coarse(column.numbers())):
        return pvalues

    def slack_of(each: Column | None, *, in_logs: bool) -> Floats:
        """Return how far rounding may have moved a column's numbers, or their logarithms."""
        if (
            each is None
            or (half := rounding.half_units(written := each.numbers(), each, is_stated=options.rounded))
            is None
        ):
            return np.zeros(len(effects))
        with np.errstate(divide="ignore", invalid="ignore"):
            return -np.log1p(-np.minimum(half / written, 0.99)) if in_logs else half

    spread, slack = slack_of(column, in_logs=site.are_ratios), slack_of(site.errors, in_logs=False)
    slack = slack / np.exp(effects) if site.has_errors_of_ratios else slack
    slack += sum(slack_of(end, in_logs=site.are_ratios) for end in (site.lows, site.highs)) / (2 * Z_95)
    if not (spread.any() or slack.any()):
        return pvalues
    lower = two_sided((np.abs(effects) + spread) / np.maximum(errors - slack, errors / 100))
    upper = two_sided(np.maximum(np.abs(effects) - spread, 0) / (errors + slack))
    return with_intervals(pvalues, lower, upper, options)


def warn_of_larger_pvalues(site: SiteColumns, own: PValues, wald: PValues) -> None:
    """Warn where the site's own test finds much less than Wald's, even after any rounding of either."""
    assert site.pvalues is not None
    ours = wald.values if wald.upper is None else wald.upper
    theirs = own.values if own.lower is None else own.lower
    rows = np.flatnonzero(ours < _MATTERS)
    rows = rows[(theirs[rows] > _BEYOND_DOUBT) & (theirs[rows] > _MUCH_LARGER * ours[rows])]
    is_weaker = z_of(halved(ours[rows])) > _MUCH_WEAKER * z_of(halved(theirs[rows]))
    site.pvalues.warn_of(
        rows[is_weaker & own.take(rows).is_kind(EXACT)],
        "{count} p-value(s) are much larger than the effect over its standard error implies, as with few degrees of "
        "freedom or a saddlepoint test. Inverse variance trusts that ratio, and may reject too much; --statistic "
        "sample-size uses the p-values themselves.",
    )
