"""From each site's columns to its evidence. Files and Python objects both pass here, one site at a time."""

import hashlib
import math
import re
from dataclasses import replace

import numpy as np

from fedfwer.study.pvalues import BOUND, EXACT, UNSIGNED, PValues
from fedfwer.support.arrays import Floats, blocks
from fedfwer.support.packed import Shares
from fedfwer.tables import names
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.estimates import (
    check_sizes,
    effects_of,
    errors_of,
    frequencies_of,
    is_symbolic,
    sizes_of,
    warn_of_contradictions,
)
from fedfwer.tables.evidence.marks import check_marks
from fedfwer.tables.evidence.pvalues import read_pvalues
from fedfwer.tables.evidence.record import SiteColumns, SiteTable, TableEvidence
from fedfwer.tables.evidence.wald import wald_pvalues, warn_of_larger_pvalues, weighable_estimates
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import option, shown

_SITE_WORDS = (*names.SITES, "sites", "lab", "laboratory", "hospital", "institution", "clinic", "biobank")
_PERHAPS_SITE_WORDS = ("study", "dataset", "country", "trial", "city")
_LOG_RATIO = re.compile(r"(log|ln)e?(or|hr|rr|irr|odds|hazard|risk|relativerisk|rateratio)")
_MOST_DIGITS = 13
_SIZEABLE = 20
"""So many effects of one sign are rarely chance."""
_FEWEST_LEANING = 13


def evidence_of(table: SiteTable, options: TableOptions) -> TableEvidence:
    """Return the checked p-values of a table's sites, with what the study needs beside them."""
    _check_not_transposed(table, options)
    # The columns are let go, since a table's text is far larger than its evidence.
    evidence = TableEvidence(replace(table, sites=[]), {})
    for site in table.sites:
        if (
            options.need_estimates or not site.pvalues
        ):  # Otherwise only signs are used, which no mark changes.
            numbers = site.z, site.effects, site.errors, site.lows, site.highs
            check_marks(list(filter(None, numbers)), list(filter(None, [site.all_pvalues or site.pvalues])))
        pvalues, logs = read_pvalues(site, options) if site.pvalues else (None, None)
        if logs and options.scale:
            evidence.scales.append(logs)
        if options.weighted_by == "errors":
            pvalues = _of_estimates(site, pvalues, options)
        else:
            pvalues = _with_effects(_derived(site, options) if pvalues is None else pvalues, site, options)
        sizes = sizes_of(site, is_needed=options.weighted_by == "sizes")
        if options.weighted_by == "sizes" and sizes is not None:
            check_sizes(site, sizes, pvalues)
        if pvalues.signs is not None and not options.is_discrete:
            _warn_of_leaning(table, pvalues, site.site)
        if options.need_estimates:
            pvalues = replace(pvalues, sizes=sizes, frequencies=frequencies_of(site))
            evidence.marks[site.site] = _mark_of(site)
        evidence.pvalues[site.site] = (
            replace(pvalues, digits=_digits_of(site)) if options.is_masked else pvalues
        )
        if sizes is not None and (site.is_size_named or options.weighted_by):
            evidence.sizes.update(_median_size(table, site, sizes))
    if table.shape == "wide" and table.identifiers and table.identifiers.is_from_file:
        _warn_of_constants(table, evidence.pvalues)
    return evidence


def _median_size(table: SiteTable, site: SiteColumns, sizes: Floats) -> dict[str, float]:
    known = sizes[~np.isnan(sizes)]
    if site.is_size_named and site.sizes is not None and not len(known):
        raise table.error(f"column {site.sizes.quoted} has no size for a site; use --sample-sizes.")
    return {site.site: float(np.median(known, overwrite_input=True))} if len(known) else {}


def _digits_of(site: SiteColumns) -> int:
    """Return the significant digits of the shortest column of results, as most of a sample of it was written."""
    found = [_MOST_DIGITS]
    for column in filter(None, (site.pvalues, site.z, site.effects, site.errors, site.highs)):
        if not is_symbolic(column):
            sample = np.abs(column.take(np.arange(0, column.size, 1 + column.size // 1000)).floats())
            written = [
                len(f"{each:.12e}".partition("e")[0].rstrip("0")) - 1 for each in sample[sample > 0].tolist()
            ]
            found += [max(int(np.quantile(written, 0.75)), 1)] if written else []
    return min(found)


def _mark_of(site: SiteColumns) -> str:
    """Return a digest of a site's p-values, or else its effects, that their order and their signs do not change."""
    column = site.pvalues or site.z or site.effects
    assert column is not None
    values, total = column.floats(), 0
    for rows in blocks(len(values)):
        total += int(np.abs(np.nan_to_num(values[rows])).view(np.uint64).sum())
    return hashlib.sha256(str(total % 2**64).encode()).hexdigest()[:16]


def _of_estimates(site: SiteColumns, own: PValues | None, options: TableOptions) -> PValues:
    """Return the evidence for inverse variance: each effect over its error. Its `own` p-values only check that."""
    effects, errors = weighable_estimates(site)
    if options.is_masked and own is not None:  # A row without its p-value was not enrolled.
        effects, errors = (np.where(np.isnan(own.values), np.nan, each) for each in (effects, errors))
    assert site.effects is not None
    if options.has_linear_margins and (site.are_ratios or _LOG_RATIO.search(names.key(site.effects.name))):
        raise site.effects.error(
            f"site {site.site} has ratios or their logarithms, but the study names no measure, so its margins would be "
            "taken for logarithms. "
            "Make the protocol with --measure OR, HR or RR, and with each margin as such a ratio."
        )
    pvalues = wald_pvalues(site, effects, errors, options)
    if not site.are_ratios and not options.effect_scale:
        if options.measures_ratios and own is None:
            _check_logarithms(site.effects, effects)
        _doubt_positive(site.effects, effects, (own or pvalues).values, signs_decide=True)
    if own is not None:
        warn_of_contradictions(site, own, effects, errors)
        warn_of_larger_pvalues(site, own, pvalues)
    signs = (effects > 0).astype(np.int8) - (effects < 0)
    return replace(pvalues, signs=signs, effects=effects, errors=errors)


def _check_logarithms(column: Column, effects: Floats) -> None:
    """Refuse effects that may be the study's ratios or their logarithms, where no p-values show which."""
    may_be_ratios = (effects > 0).any() and not (effects <= 0).any() and not names.is_signed(column.name)
    if may_be_ratios and column.is_from_file:
        raise column.error(
            f"every effect in column {column.quoted} is positive, and nothing shows whether they are the ratios of "
            f"--measure or their logarithms. Give {option('effect-scale', 'ratio')} or, for logarithms, "
            f"{option('effect-scale', 'linear')}."
        )


def _with_effects(pvalues: PValues, site: SiteColumns, options: TableOptions) -> PValues:
    """Add the signs, and for a second round the estimates too."""
    column = site.effects or site.z
    if column is None or not options.uses_effects:
        return pvalues
    effects, has_sizes = effects_of(site), not is_symbolic(column)
    if has_sizes and not site.are_ratios and not options.effect_scale:
        _doubt_positive(column, effects, pvalues.values, signs_decide=options.need_effects)
    if options.need_effects:
        pvalues = _with_signs(pvalues, effects, column, options)
    if has_sizes and site.effects and names.key(column.name) not in names.STATISTICS:
        errors = errors_of(site, is_needed=options.need_estimates)
        if errors is not None and site.pvalues is not None:
            warn_of_contradictions(site, pvalues, effects, errors)
        if options.need_estimates:
            pvalues = replace(pvalues, effects=effects, errors=errors)
    return pvalues


def _warn_of_leaning(table: SiteTable, pvalues: PValues, site: str) -> None:
    """Warn if the small p-values nearly all have one sign, and the other has fewer than even the null would give it.

    True effects add to one side and take little from the other, while a skewed null empties one. The skew follows
    the rarer allele, so the signs are the table's own, turned to that allele where its frequency is known.
    """
    assert pvalues.signs is not None
    n_reported = np.count_nonzero(~np.isnan(pvalues.values))
    level = 0.01 if n_reported >= 5_000 else 0.05
    rows = np.flatnonzero(pvalues.values <= level)
    signs = pvalues.signs[rows]
    if "frequency" in table.variants:
        signs = np.where(Shares.values(table.variants["frequency"].codes[rows]) > 0.5, -signs, signs)
    fewer, more = sorted(int(np.count_nonzero(signs == sign)) for sign in (1, -1))
    is_sure = more >= _FEWEST_LEANING and more - fewer > 3.6 * math.sqrt(more + fewer) and more > 1.5 * fewer
    if is_sure and fewer < 0.8 * n_reported * level / 2:
        whose = f"at site {shown(site)}, " if len(table.sites) > 1 or table.site_column else ""
        table.warn(
            f"{whose}the small p-values lean one way: {more / (more + fewer):.0%} of the {more + fewer:,} up to "
            f"{level} have one sign. Unless most effects are real and agree, the null is skewed, as for rare variants "
            "with few cases or for rare events, even under a saddlepoint or Firth test. That voids the guarantee of "
            "--direction. Use --discrete, or leave the rarest out of the family beforehand, as by their minor allele "
            "count."
        )


def _with_signs(pvalues: PValues, effects: Floats, column: Column, options: TableOptions) -> PValues:
    signs = (effects > 0).astype(np.int8) - (effects < 0)
    unsigned = np.flatnonzero(signs == 0)
    unsigned = unsigned[~np.isnan(pvalues.values[unsigned])]
    if not options.needs_every_sign:
        text = "{count} p-value(s) below 0.5 have an effect without a sign, so --direction makes them 1."
        column.warn_of(unsigned[pvalues.values[unsigned] < 0.5], text)
    # A bound such as `ns` stays one. It was its result that left it without an effect, so it can be no gap.
    is_vague = pvalues.take(unsigned).is_kind(BOUND) & (pvalues.values[unsigned] == 1)
    missing = unsigned[np.isnan(effects[unsigned]) & ~is_vague]
    if len(missing) and options.needs_every_sign:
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
            f"If they are ratios, give {option('effect-scale', 'ratio')}, so that they are compared with 1. If they "
            f"have no sign, as with a chi-square, pick another with {option('effect-column')}."
        )
    if n_effects >= _SIZEABLE and not is_signed and column.is_from_file and signs_decide:
        otherwise = f"If they really are all positive differences, give {option('effect-scale', 'linear')}."
        raise column.error(f"{fault}, so its signs cannot be trusted. {remedy} {otherwise}")
    harm = "a wrong sign voids the guarantee" if signs_decide else "ratios would give wrong estimates"
    column.warn(f"{fault}, and {harm}. {remedy}")


def _derived(site: SiteColumns, options: TableOptions) -> PValues:
    """Return two-sided p-values from z scores, or from effects and their standard errors or intervals."""
    if site.z:
        site = SiteColumns(site.site, effects=site.z)
    column = site.effects
    assert column is not None
    top, errors = effects_of(site), errors_of(site, is_needed=True)
    remedy = "Give the test's p-values, or write NA where a fit failed."
    column.refuse(np.isinf(top), f"is a ratio of zero, which gives no z score. {remedy}")
    bottom = np.ones(len(top)) if errors is None else errors
    is_scale_known = site.are_ratios or options.effect_scale or names.is_signed(column.name)
    if errors is not None and not (is_scale_known or options.uses_effects or (top < 0).any()):
        remedy = (
            f"If they are ratios, give {option('effect-scale', 'ratio')}, or null results will be rejected."
        )
        column.warn(
            f"no effect in column {column.quoted} is negative, but they were compared with 0. {remedy}"
        )
    if errors is not None:
        source = site.errors.quoted if site.errors else "the error that its interval implies"
        column.warn(
            f"no two-sided p-values were read, so {column.quoted} over {source} was taken for a z score. "
            "In small samples that makes p-values too small; give the test's own if you can."
        )
    return wald_pvalues(site, top, bottom, options)


def _check_not_transposed(table: SiteTable, options: TableOptions) -> None:
    """Refuse a wide table whose rows are the sites."""
    column = table.identifiers
    if table.shape != "wide" or column is None or options.id_column:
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
