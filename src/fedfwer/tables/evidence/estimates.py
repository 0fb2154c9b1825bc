"""From a site's columns to its effects, standard errors and sizes, on the scales that the study uses."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from fedfwer.study.options.weights import is_in_scale
from fedfwer.study.pvalues import EXACT, PValues
from fedfwer.support.arrays import Floats, blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers.spelling import tidied
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.marks import check_whole_sizes
from fedfwer.tables.evidence.record import N_SPELLED, SiteColumns
from fedfwer.tables.fit import Z_95, Fit, Range, on_own_scale, z_of_pvalues
from fedfwer.tables.remarks import option

_SIGNS = {"+": "1", "-": "-1", "\u2212": "-1", "?": None}
_MOST_DOUBTED = 2_000


def is_symbolic(column: Column) -> bool:
    """Return whether the effects are written as + and -."""
    return column.is_from_file and bool((column.head(N_SPELLED) == "+").any())


def of_site(site: SiteColumns) -> str:
    """Return the words that follow a cell in a message, to say whose it is. A Python object's place says so."""
    column = site.pvalues or site.effects or site.z
    return f"(site {site.site}) " if column is not None and column.is_from_file else ""


def effects_of(site: SiteColumns) -> Floats:
    """Return effects whose null value is 0: a ratio becomes its logarithm."""
    column, remedy = site.effects or site.z, f"correct it, or pick the effects with {option('effect-column')}"
    assert column is not None
    if is_symbolic(column):
        return replace(column, stored=column.cells.replace(_SIGNS)).numbers(remedy)
    effects = column.numbers(remedy, may_be_infinite=True)
    if not site.are_ratios:
        return effects
    remedy = f"give {option('effect-scale', 'linear')}; or pick others with {option('effect-column')}"
    column.refuse(
        effects < 0, f"is negative, but the effects were taken for ratios. If they are not, {remedy}."
    )
    with np.errstate(divide="ignore"):
        return np.log(effects)


def errors_of(site: SiteColumns, *, is_needed: bool) -> Floats | None:
    """Return the standard errors of those effects. Unless they are needed, what is no number is only unknown."""

    def numbers(column: Column) -> Floats:
        if is_needed and (site.errors or not site.pvalues):
            return column.numbers(may_be_infinite=True)
        if is_needed and np.isnan(column.floats()).any():  # An end such as >999.9 leaves one error unknown.
            return tidied(column.cells).cast(pl.Float64, strict=False).to_numpy()
        return column.floats()

    errors: Floats
    with np.errstate(divide="ignore", invalid="ignore"):
        if site.lows and site.highs:
            column, lows, highs = site.highs, numbers(site.lows), numbers(site.highs)
            errors = (np.log(highs / lows) if site.are_ratios else highs - lows) / (2 * Z_95)
            fault = f"is below its interval's lower end; correct it, or check {option('interval-columns', 'LOW,HIGH')}."
        elif site.errors and site.effects:
            column, errors = site.errors, numbers(site.errors)
            errors = errors / numbers(site.effects) if site.has_errors_of_ratios else errors
            fault = "is negative, which a standard error cannot be; correct it."
        else:
            return None
    if not is_needed:
        return errors
    column.refuse(errors < 0, f"{of_site(site)}{fault}")
    if len(unusable := np.flatnonzero((errors == 0) | (np.isinf(errors) & column.is_from_file))):
        text = "{count} row(s) have a standard error of zero or infinity, and were left out of the estimates."
        column.warn_of(unusable, text)
        errors = errors.copy()
        errors[unusable] = np.nan
    return errors


def sizes_of(site: SiteColumns, *, is_needed: bool) -> Floats | None:
    """Return the sample sizes, or the effective ones from cases and controls. Unless they are needed, or the user
    named them, a column that cannot be read is left out.
    """
    if site.sizes is None:
        return None
    numbers = site.pvalues or site.effects
    has_decimal_commas = numbers and numbers.is_from_file and numbers.head(100).str.contains(r"\d,\d").any()
    try:
        counts = [
            _counts(each, "." if has_decimal_commas else ",") for each in (site.sizes, site.controls) if each
        ]
    except FedfwerError:
        if site.is_size_named or is_needed or not site.sizes.is_from_file:
            raise
        site.sizes.note(
            f"column {site.sizes.quoted} was left out, since it does not hold sample sizes throughout."
        )
        return None
    return counts[0] if len(counts) == 1 else 4 / (1 / counts[0] + 1 / counts[1])


def check_sizes(site: SiteColumns, sizes: Floats, pvalues: PValues) -> None:
    """Refuse a result without a size, where the size is its weight."""
    assert site.sizes is not None
    lacks_size = ~np.isnan(pvalues.values) & ~is_in_scale(sizes)
    for column in filter(None, (site.sizes, site.controls)):
        is_own = lacks_size & ~(column.floats() > 0) if column is site.sizes and site.controls else lacks_size
        remedy = "fill it in, or make the row's p-value NA"
        if column.is_from_file:
            remedy += f"; or pick other sizes with {option('n-column')}"
        column.refuse(
            is_own, f"{of_site(site)}is no sample size, which --statistic sample-size needs; {remedy}."
        )


def _counts(column: Column, mark: str) -> Floats:
    """Return numbers whose thousands may be set apart by this mark, a space or an apostrophe. A zero is a gap."""
    marks = f"[{mark}'\u2019 \u00a0\u202f]"
    grouped = rf"^[1-9]\d{{0,2}}({marks}\d{{3}})+([.,]\d+)?$"
    if column.is_from_file and (mark == "." or np.isnan(column.floats()).any()):
        cells = column.cells
        is_grouped = cells.str.contains(grouped).fill_null(False)
        column = replace(column, stored=cells.str.replace_all(marks, "").zip_with(is_grouped, cells))
    counts = column.numbers()
    check_whole_sizes(column, counts)
    column.refuse(counts < 0, "is negative, which a sample size cannot be; correct it.")
    return counts if counts.all() else np.where(counts == 0, np.nan, counts)


def frequencies_of(site: SiteColumns) -> Floats | None:
    """Return the effect allele's frequencies. A column that nobody named is left out if it holds other numbers."""
    if site.frequencies is None:
        return None
    column, shares = site.frequencies, site.frequencies.floats()
    with suppress(FedfwerError):  # This reads decimal commas too. Any other text is an unknown frequency.
        shares = column.numbers()
    is_odd = (shares < 0) | (shares > 1)
    if not column.is_from_file:
        column.refuse(is_odd, "is no frequency from 0 to 1; correct it.")
    if is_odd.any():
        column.note(f"column {column.quoted} was left out, since it does not hold frequencies from 0 to 1.")
        return None
    return shares


def warn_of_contradictions(site: SiteColumns, pvalues: PValues, effects: Floats, errors: Floats) -> None:
    """Warn of the rows that are strong by their p-value or by their estimate, and contradict themselves."""
    assert site.pvalues is not None
    assert site.effects is not None
    p, doubted = pvalues.values, []
    for block in blocks(len(p)):
        size, unit = np.abs(effects[block]), errors[block]
        is_doubted = ((size > 3 * unit) & (p[block] > 0.002)) | ((p[block] < 0.002) & (size < 3 * unit))
        is_doubted |= (p[block] < 1e-6) & (size < 20 * unit)
        doubted.append(block.start + np.flatnonzero(is_doubted & (unit > 0)))
    rows = np.concatenate(doubted)
    rows = rows[pvalues.take(rows).is_kind(EXACT) & (p[rows] > 0)]
    # Most of these are only near the limits above. A contradiction has a gap above 1 from this rough z.
    gaps = np.abs(np.sqrt(-2 * np.log(p[rows])) - np.abs(effects[rows]) / errors[rows])
    rows = np.sort(rows[np.argsort(-gaps)[: min(np.count_nonzero(gaps > 1), _MOST_DOUBTED)]])
    effect, error, low, high = (
        Range.written(each.take(rows).cells if each else [""] * len(rows))
        for each in (site.effects, site.errors, site.lows, site.highs)
    )
    effect, error = on_own_scale(
        effect,
        error,
        (low, high) if site.lows else None,
        is_ratio=site.are_ratios,
        has_error_of_ratio=site.has_errors_of_ratios,
    )
    fit = Fit(effect.size().over(error), z_of_pvalues(Range.written(p[rows].tolist())))
    text = "{count} p-value(s) contradict the effect and its error beside them, and were kept; check them."
    site.pvalues.warn_of(rows[fit.contradictions], text)
