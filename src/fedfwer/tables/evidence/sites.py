"""From each site's columns to its evidence. Files and Python objects both pass here, one site at a time."""

from dataclasses import replace

import numpy as np

from fedfwer.study.pvalues import BOUND, EXACT, UNSIGNED, PValues, two_sided
from fedfwer.support.arrays import Floats
from fedfwer.tables import names
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence import rounding
from fedfwer.tables.evidence.pvalues import read_pvalues, with_intervals
from fedfwer.tables.evidence.record import N_SPELLED, SiteColumns, SiteTable, TableEvidence
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import shown

_SITE_WORDS = (*names.SITES, "sites", "lab", "laboratory", "hospital", "institution", "clinic", "biobank")
_PERHAPS_SITE_WORDS = ("study", "dataset", "country", "trial", "city")
_SIZEABLE = 20
"""So many effects of one sign are rarely chance."""
_SIGNS = {"+": "1", "-": "-1", "\u2212": "-1", "?": None}


def evidence_of(table: SiteTable, options: TableOptions) -> TableEvidence:
    """Return the checked p-values of a table's sites, with what the study needs beside them."""
    _check_not_transposed(table, options)
    # The columns are let go, since a table's text is far larger than its evidence.
    evidence = TableEvidence(replace(table, sites=[]), {})
    for site in table.sites:
        pvalues, logs = read_pvalues(site, options) if site.pvalues else (_derived(site, options), None)
        if logs and options.scale:
            evidence.scales.append(logs)
        sizes = None if site.sizes is None else _positive(site.sizes, "sample size")
        pvalues = _with_effects(pvalues, site, options)
        evidence.pvalues[site.site] = replace(pvalues, sizes=sizes if options.need_estimates else None)
        if options.n_column is not None and site.sizes is not None and sizes is not None:
            if np.isnan(sizes).all():
                raise table.error(f"column {site.sizes.quoted} has no size for a site; use --sample-sizes.")
            evidence.sizes[site.site] = float(np.median(sizes[~np.isnan(sizes)]))
    if table.shape == "wide" and table.identifiers and table.identifiers.is_from_file:
        _warn_of_constants(table, evidence.pvalues)
    return evidence


def _with_effects(pvalues: PValues, site: SiteColumns, options: TableOptions) -> PValues:
    """Add the signs, and for a second round the estimates too."""
    column = site.effects or site.z
    if column is None or not options.uses_effects:
        return pvalues
    effects, is_symbolic = _effects(column), _is_symbolic(column)
    if not is_symbolic and not names.is_ratio(column.name):
        _doubt_positive(column, effects, pvalues.values, signs_decide=options.need_effects)
    if options.need_effects:
        pvalues = _with_signs(pvalues, effects, column, options)
    if options.need_estimates and not is_symbolic and names.key(column.name) not in names.STATISTICS:
        errors = None if site.errors is None else _positive(site.errors, "standard error")
        pvalues = replace(pvalues, effects=effects, errors=errors)
    return pvalues


def _effects(column: Column) -> Floats:
    """Return effects whose null value is 0: a ratio becomes its logarithm."""
    remedy = "correct it, or pick the effects with --effect-column"
    if _is_symbolic(column):
        return replace(column, stored=column.cells.replace(_SIGNS)).numbers(remedy)
    effects = column.numbers(remedy)
    if not names.is_ratio(column.name):
        return effects
    fault = "is negative, but the column is named like a ratio. If it holds logarithms, rename it beta"
    column.refuse(effects < 0, f"{fault}; or pick another with --effect-column.")
    with np.errstate(divide="ignore"):
        return np.log(effects)


def _positive(column: Column, what: str) -> Floats:
    """Return standard errors or sizes. A zero, which tools write where a fit failed, is a gap."""
    numbers = column.numbers()
    column.refuse(numbers < 0, f"is negative, which a {what} cannot be; correct it.")
    return numbers if numbers.all() else np.where(numbers == 0, np.nan, numbers)


def _is_symbolic(column: Column) -> bool:
    """Return whether the effects are written as + and -."""
    return column.is_from_file and bool((column.head(N_SPELLED) == "+").any())


def _with_signs(pvalues: PValues, effects: Floats, column: Column, options: TableOptions) -> PValues:
    signs = (effects > 0).astype(np.int8) - (effects < 0)
    unsigned = np.flatnonzero(signs == 0)
    unsigned = unsigned[~np.isnan(pvalues.values[unsigned])]
    if not options.is_either:
        text = "{count} p-value(s) below 0.5 have an effect without a sign, so --direction makes them 1."
        column.warn_of(unsigned[pvalues.values[unsigned] < 0.5], text)
    # A bound such as `ns` stays one. It was its result that left it without an effect, so it can be no gap.
    is_vague = pvalues.take(unsigned).is_kind(BOUND) & (pvalues.values[unsigned] == 1)
    missing = unsigned[np.isnan(effects[unsigned]) & ~is_vague]
    if len(missing) and options.is_either:
        kinds = np.full(len(pvalues), EXACT, np.int8) if pvalues.kinds is None else pvalues.kinds.copy()
        kinds[missing] = UNSIGNED
        pvalues = replace(pvalues, kinds=kinds)
    return replace(pvalues, signs=signs)


def _doubt_positive(column: Column, effects: Floats, pvalues: Floats, *, signs_decide: bool) -> None:
    """Warn of effects that are never negative, or refuse them: a ratio or a chi-square would give all one sign."""
    n_effects = np.count_nonzero(~np.isnan(effects))
    if (effects < 0).any() or not n_effects:
        return
    is_signed = names.is_signed(column.name)
    weak = effects[(pvalues > 0.2) & ~np.isnan(effects)]
    is_near_one = len(weak) >= 3 and 0.6 < np.median(weak) < 1.6
    if is_signed and n_effects < _SIZEABLE and not is_near_one:
        return
    fault, remedy = "no effect is negative", "If they are ratios, pass their logarithms."
    if column.is_from_file:
        fault = f"no effect in column {column.quoted} is negative"
        remedy = (
            "If they are ratios, name the column OR, HR or RR, so that they are compared with 1. If they have no "
            "sign, as with a chi-square, pick another with --effect-column."
        )
    if n_effects >= _SIZEABLE and not is_signed and column.is_from_file and signs_decide:
        otherwise = "If they really are all positive differences, name the column beta."
        raise column.error(f"{fault}, so its signs cannot be trusted. {remedy} {otherwise}")
    harm = "a wrong sign voids the guarantee" if signs_decide else "ratios would give wrong estimates"
    column.warn(f"{fault}, and {harm}. {remedy}")


def _derived(site: SiteColumns, options: TableOptions) -> PValues:
    """Return two-sided p-values from z scores, or from effects and their standard errors."""
    column, errors = (site.z, None) if site.z else (site.effects, site.errors)
    assert column is not None
    top = _effects(column)
    remedy = "Give the test's p-values, or write NA where a fit failed."
    column.refuse(np.isinf(top), f"is a ratio of zero, which gives no z score. {remedy}")
    bottom = np.ones(len(top)) if errors is None else _positive(errors, "standard error")
    pvalues = PValues(two_sided(top / bottom))
    if errors is not None:
        column.warn(
            f"there are no p-values, so {column.quoted} over {errors.quoted} was taken for a z score. "
            "In small samples that makes p-values too small; give the test's own if you can."
        )
    written = column.numbers()
    if not (options.rounded or rounding.may_be_coarse(written)):
        return pvalues
    half = rounding.half_units(written, column, is_stated=options.rounded)
    slack = None if errors is None else rounding.half_units(bottom, errors, is_stated=options.rounded)
    if half is None and slack is None:
        return pvalues
    size, spread = np.abs(top), 0.0 if half is None else half
    if half is not None and not np.array_equal(top, written, equal_nan=True):
        spread = -np.log1p(-np.minimum(half / written, 0.99))  # The effects are the logarithms of ratios.
    wider, narrower = (bottom, bottom) if slack is None else (bottom + slack, bottom - slack)
    lower, upper = two_sided((size + spread) / narrower), two_sided(np.maximum(size - spread, 0) / wider)
    return with_intervals(pvalues, lower, upper, options)


def _check_not_transposed(table: SiteTable, options: TableOptions) -> None:
    """Refuse a wide table whose rows are the sites."""
    column = table.identifiers
    if table.shape != "wide" or column is None or options.id_column is not None:
        return
    name = column.quoted
    fault = f"its rows are named by {name}, as if they were the sites and its columns the hypotheses."
    remedy = "Transpose it, or confirm with --id-column." if column.is_from_file else "Transpose it."
    if names.key(column.name) in _SITE_WORDS:
        confirm = "" if column.is_from_file else " If the rows are hypotheses, name the `sites`."
        raise table.error(f"{fault} {remedy}{confirm}")
    if names.key(column.name) in _PERHAPS_SITE_WORDS:
        table.warn(f"{fault} {remedy}")


def _warn_of_constants(table: SiteTable, by_column: dict[str, PValues]) -> None:
    """Warn of a column such as a level of 0.05 in every row, which lies between 0 and 1 but is no site."""
    for name, pvalues in by_column.items():
        if len(pvalues) >= 5 and pvalues.kinds is None and np.all(pvalues.values == pvalues.values[0]):
            table.warn(f"column {shown(name)} has one value throughout; if it is no site, use --p-column.")
