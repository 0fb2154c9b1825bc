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
    check_names_of_sites(table, options)
    # The columns are let go, since a table's text is far larger than its evidence.
    evidence = TableEvidence(replace(table, sites=[]), {})
    for site in table.sites:
        pvalues, scale = (
            read_pvalues(site, options) if site.pvalues else (derive_pvalues(site, options), None)
        )
        pvalues = with_effects(pvalues, site, options)
        if options.n_column is not None and site.sizes is not None:
            evidence.sizes[site.site] = median_size(pvalues, site.sizes)
        evidence.pvalues[site.site] = pvalues if options.need_estimates else replace(pvalues, sizes=None)
        evidence.scales.extend([scale] if scale and options.scale else [])
    if table.shape == "wide" and table.identifiers and table.identifiers.is_from_file:
        warn_of_constants(evidence)
    return evidence


def with_effects(pvalues: PValues, site: SiteColumns, options: TableOptions) -> PValues:
    """Add the signs, and for a second round the estimates too."""
    column = site.effects or site.z
    if site.sizes is not None:
        pvalues = replace(pvalues, sizes=read_positive(site.sizes, "sample size"))
    if column is None or not options.uses_effects:
        return pvalues
    effects = read_effects(column)
    if not _is_ratio(column) and not _is_symbolic(column):
        _doubt_positive(column, effects, pvalues.values, options.need_effects)
    if options.need_effects:
        pvalues = _with_signs(pvalues, effects, column, options)
    if options.need_estimates and not _is_symbolic(column) and names.key(column.name) not in names.STATISTICS:
        errors = None if site.errors is None else read_positive(site.errors, "standard error")
        pvalues = replace(pvalues, effects=effects, errors=errors)
    return pvalues


def median_size(pvalues: PValues, column: Column) -> float:
    assert pvalues.sizes is not None
    known = pvalues.sizes[~np.isnan(pvalues.sizes)]
    if not len(known):
        raise column.error(f"column {shown(column.name)} has no size for a site; use --sample-sizes.")
    return float(np.median(known))


def read_effects(column: Column) -> Floats:
    """Effects whose null value is 0: a ratio becomes its logarithm."""
    is_ratio = _is_ratio(column)
    if _is_symbolic(column):
        column = replace(column, stored=column.cells.replace(_SIGNS))
    effects = column.numbers("correct it, or pick the effects with --effect-column")
    if not is_ratio:
        return effects
    if (negative := effects < 0).any():
        raise column.fault(
            int(negative.argmax()),
            "is negative, but the column is named like a ratio. If it holds logarithms, rename it beta; "
            "or pick another with --effect-column.",
        )
    with np.errstate(divide="ignore"):
        return np.log(effects)


def read_positive(column: Column, what: str) -> Floats:
    """Standard errors or sizes. A zero, which tools write where a fit failed, is a gap."""
    numbers = column.numbers()
    if (negative := numbers < 0).any():
        raise column.fault(int(negative.argmax()), f"is negative, which a {what} cannot be; correct it.")
    return numbers if numbers.all() else np.where(numbers == 0, np.nan, numbers)


def _is_symbolic(column: Column) -> bool:
    return column.is_from_file and bool((column.head(N_SPELLED) == "+").any())


def _is_ratio(column: Column) -> bool:
    return names.is_ratio(column.name) and not _is_symbolic(column)


def _with_signs(pvalues: PValues, effects: Floats, column: Column, options: TableOptions) -> PValues:
    signs = (effects > 0).astype(np.int8) - (effects < 0)
    unsigned = np.flatnonzero(signs == 0)
    unsigned = unsigned[~np.isnan(pvalues.values[unsigned])]
    strong = unsigned[pvalues.values[unsigned] < 0.5]
    if len(strong) and not options.is_either:
        text = "{count} p-value(s) below 0.5 have an effect without a sign, so --direction makes them 1."
        column.warn(text, count=len(strong), example=column.cell(strong[0]))
    # A bound such as `ns` stays one. It was its result that left it without an effect, so it can be no gap.
    is_vague = pvalues.take(unsigned).is_kind(BOUND) & (pvalues.values[unsigned] == 1)
    missing = unsigned[np.isnan(effects[unsigned]) & ~is_vague]
    if len(missing) and options.is_either:
        kinds = np.full(len(pvalues), EXACT, np.int8) if pvalues.kinds is None else pvalues.kinds.copy()
        kinds[missing] = UNSIGNED
        pvalues = replace(pvalues, kinds=kinds)
    return replace(pvalues, signs=signs)


def _doubt_positive(column: Column, effects: Floats, pvalues: Floats, signs_decide: bool) -> None:
    """A ratio or a chi-square that is compared with 0 would give every p-value the same direction."""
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
        fault = f"no effect in column {shown(column.name)} is negative"
        remedy = (
            "If they are ratios, name the column OR, HR or RR, so that they are compared with 1. If they have no "
            "sign, as with a chi-square, pick another with --effect-column."
        )
    if n_effects >= _SIZEABLE and not is_signed and column.is_from_file and signs_decide:
        raise column.error(
            f"{fault}, so its signs cannot be trusted. {remedy} If they really are all "
            "positive differences, name the column beta."
        )
    harm = "a wrong sign voids the guarantee" if signs_decide else "ratios would give wrong estimates"
    column.warn(f"{fault}, and {harm}. {remedy}")


def derive_pvalues(site: SiteColumns, options: TableOptions) -> PValues:
    """Two-sided p-values from z scores, or from effects and their standard errors."""
    column = site.z or site.effects
    assert column is not None
    top = read_effects(column)
    if (is_zero_ratio := np.isinf(top)).any():
        raise column.fault(
            int(is_zero_ratio.argmax()),
            "is a ratio of zero, which gives no z score. Give the test's p-values, or write NA where a fit failed.",
        )
    bottom = (
        np.ones(len(top)) if site.z or site.errors is None else read_positive(site.errors, "standard error")
    )
    pvalues = PValues(two_sided(top / bottom))
    if site.z is None and site.errors is not None:
        column.warn(
            f"there are no p-values, so {shown(column.name)} over {shown(site.errors.name)} was taken for a z score. "
            "In small samples that makes p-values too small; give the test's own if you can."
        )
    written = column.numbers()
    if not (options.rounded or rounding.may_be_coarse(written)):
        return pvalues
    half, slack = rounding.half_units(written, column, is_stated=options.rounded), None
    if site.z is None and site.errors is not None:
        slack = rounding.half_units(bottom, site.errors, is_stated=options.rounded)
    if half is None and slack is None:
        return pvalues
    size, spread = np.abs(top), 0.0 if half is None else half
    if half is not None and not np.array_equal(top, written, equal_nan=True):
        spread = -np.log1p(-np.minimum(half / written, 0.99))  # The effects are the logarithms of ratios.
    wider, narrower = (bottom, bottom) if slack is None else (bottom + slack, bottom - slack)
    return with_intervals(
        pvalues,
        two_sided((size + spread) / narrower),
        two_sided(np.maximum(size - spread, 0) / wider),
        options,
    )


def check_names_of_sites(table: SiteTable, options: TableOptions) -> None:
    """Refuse a wide table whose rows are the sites."""
    if table.shape != "wide" or table.identifiers is None or options.id_column is not None:
        return
    name = table.identifiers.name
    fault = f"its rows are named by {shown(name)}, as if they were the sites and its columns the hypotheses."
    remedy = (
        "Transpose it, or confirm with --id-column." if table.identifiers.is_from_file else "Transpose it."
    )
    if names.key(name) in _SITE_WORDS:
        confirm = "" if table.identifiers.is_from_file else " If the rows are hypotheses, name the `sites`."
        raise table.error(f"{fault} {remedy}{confirm}")
    if names.key(name) in _PERHAPS_SITE_WORDS:
        table.warn(f"{fault} {remedy}")


def warn_of_constants(evidence: TableEvidence) -> None:
    """Warn of a column such as a level of 0.05 in every row, which lies between 0 and 1 but is no site."""
    for name, pvalues in evidence.pvalues.items():
        values = pvalues.values
        if len(values) >= 5 and pvalues.kinds is None and np.all(values == values[0]):
            evidence.table.warn(
                f"column {shown(name)} has one value throughout; if it is no site, use --p-column."
            )
