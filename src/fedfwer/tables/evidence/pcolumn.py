"""From a site's column of p-values, or of statistics that give them, to coded p-values."""

from dataclasses import replace

import numpy as np

from fedfwer.study.pvalues import EXACT, ROUNDED_ZERO, TINY, PValues, two_sided
from fedfwer.support.arrays import Floats, Ints, blocks
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence import rounding, scales
from fedfwer.tables.evidence.effects import read_effects, read_positive
from fedfwer.tables.evidence.printed import half_unit, read_printed, rounded_zero_warning, warn_of
from fedfwer.tables.evidence.record import Scale, SiteColumns
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, shown

_COARSE = 1.003
"""Rounding is coarse if it can move a p-value by this factor. Four significant digits cannot."""


def read_pvalues(site: SiteColumns, options: TableOptions, log: Log) -> tuple[PValues, Scale | None]:
    """Parse the column on its scale. Also return what it shows about that scale, if it is logarithms."""
    column = site.pvalues
    assert column is not None
    scale = scales.choose_scale(column, options.scale, log) if column.is_written else "p"
    numbers, kinds = _numbers(column, scale, log)
    if scale == "p":
        pvalues, seen = _with_zeros_settled(PValues(numbers, kinds), site, options, log), None
    else:
        seen = scales.doubt_logarithms(column, numbers, scale, log)
        pvalues = PValues(scales.from_logarithms(numbers, scale), kinds)
    if not (options.rounded or pvalues.decimals or rounding.may_be_coarse(numbers)):
        return pvalues, seen
    is_exact = pvalues.is_kind(EXACT) & ((numbers > TINY) | (scale != "p"))
    half = rounding.half_units(numbers, column, is_stated=options.rounded, among=is_exact)
    if half is None:
        return pvalues, seen
    lower, upper = half, np.empty(len(numbers))  # The lower ends take the place of the half units.
    for rows in blocks(len(numbers)):
        lower[rows], upper[rows] = _ends(numbers[rows], half[rows], scale)
    return _between(pvalues, lower, upper, options), seen


def _ends(numbers: Floats, half: Floats, scale: str) -> tuple[Floats, Floats]:
    """The smallest and the largest p-value that round to each number."""
    if scale != "p":
        size = np.abs(numbers)
        return scales.from_logarithms(size + half, scale), scales.from_logarithms(
            np.maximum(size - half, 0), scale
        )
    # The sum is cut to the digits that it was meant to have, so that 0.0945 + 0.0005 stays on an edge at 0.095.
    upper = np.where(half > 1e-12, (numbers + half).round(14), numbers + half)
    return numbers - half, np.minimum(upper, 1.0)


def _numbers(column: Column, scale: str, log: Log) -> tuple[Floats, Ints | None]:
    """The values on `scale`, and their kinds. A p-value too small for a float is coded, but a zero is still 0."""
    values = column.floats()
    low, high = scales.range_of(scale)
    odd = np.flatnonzero(~((values >= low) & (values <= high)))
    if not len(odd):
        return values, None
    if not column.is_written:
        scales.check_range(column, values, values < 0, scale)
        tiny = odd[(values[odd] > 0) & (values[odd] < TINY)]
        values = np.minimum(values, 1.0)
        values[tiny] = np.log10(values[tiny])
        return values, None
    # The commonest gaps are NaN already, and may be many.
    odd = odd[(column.take(odd).cells != "NA").fill_null(False).to_numpy()]
    if not len(odd):
        return values, None
    values, kinds = values.copy(), np.zeros(len(values), np.int8)
    values[odd], kinds[odd] = read_printed(column.take(odd), scale, log)
    return values, kinds if kinds.any() else None


def _with_zeros_settled(pvalues: PValues, site: SiteColumns, options: TableOptions, log: Log) -> PValues:
    """A bare zero was rounded if the column shows that or the user says so, and is otherwise an underflow."""
    column, whole = site.pvalues, site.all_pvalues
    assert column is not None
    values, zeros = pvalues.values, np.flatnonzero(pvalues.values == 0)
    decimals = _decimals(pvalues, column)
    if decimals is None and len(zeros) and whole is not None:
        decimals = _decimals(PValues(*_numbers(whole, "p", Log())), whole)
    is_ample = decimals is not None and rounding.is_ample(column)
    places = decimals if is_ample or column.is_written else None
    if len(zeros) and (places is not None or options.rounded):
        if places is not None:
            largest, text = half_unit(places), rounded_zero_warning(places)
        else:
            largest = np.fmin.reduce(values[values != 0], initial=0.5)
            text = "{count} p-value(s) of zero were read as the smallest that was not rounded to zero."
        kinds = np.zeros(len(values), np.int8) if pvalues.kinds is None else pvalues.kinds
        values[zeros], kinds[zeros] = largest, ROUNDED_ZERO
        warn_of(log, column, zeros, text)
        pvalues = replace(pvalues, kinds=kinds)
    elif len(zeros):
        values[zeros] = TINY
        text = "{count} p-value(s) of zero were taken for underflow and read as 1e-308."
        remedy = (
            "write a bound such as <0.001"
            if column.is_written
            else "give the largest value that rounds to zero"
        )
        warn_of(log, column, zeros, f"{text} If they were rounded, {remedy}.")
    has_rounded_zeros = pvalues.kinds is not None and ROUNDED_ZERO in pvalues.kinds
    return replace(pvalues, decimals=decimals if is_ample or has_rounded_zeros else None)


def _decimals(pvalues: PValues, column: Column) -> int | None:
    def exact(part: PValues) -> Floats:
        return np.asarray(part.values[part.is_kind(EXACT) & ~np.isnan(part.values) & (part.values != 0)])

    head = exact(pvalues.take(np.arange(min(len(pvalues), 4096))))
    return rounding.decimals_of(exact(pvalues), column) if (head.round(8) == head).all() else None


def _between(pvalues: PValues, lower: Floats, upper: Floats, options: TableOptions) -> PValues:
    """Keep the ends of each value's interval where they may matter, and under --rounded take the upper one."""
    found = replace(pvalues, lower=lower, upper=upper)
    if options.rounded:
        return found.rounded_up()
    is_coarse = pvalues.decimals or any(
        ((upper[rows] > _COARSE * pvalues.values[rows]) & (pvalues.values[rows] >= 1e-4)).any()
        for rows in blocks(len(upper))
    )
    return found if is_coarse else pvalues


def derive_pvalues(site: SiteColumns, options: TableOptions, log: Log) -> PValues:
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
        log.warnings.add(
            column.place,
            f"there are no p-values, so {shown(column.name)} over {shown(site.errors.name)} was taken for a z score. "
            "In small samples that makes p-values too small; give the test's own if you can.",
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
    return _between(
        pvalues,
        two_sided((size + spread) / narrower),
        two_sided(np.maximum(size - spread, 0) / wider),
        options,
    )
