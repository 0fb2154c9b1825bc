"""From a site's column of p-values to coded p-values.

They may be printed as bounds, with stars, as typeset numbers, or too small for a float. Wherever the text leaves
room, the larger p-value is taken.
"""

import math
import re
from dataclasses import replace

import numpy as np
import polars as pl

from fedfwer.study.pvalues import BOUND, EXACT, ROUNDED_ZERO, TINY, PValues
from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.tables.containers import spelling
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence import rounding, scales
from fedfwer.tables.evidence.record import LogColumn, SiteColumns
from fedfwer.tables.evidence.scales import MAX_MAGNITUDE, check_range
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log

_COARSE = 1.003
"""Rounding is coarse if it can move a p-value by this factor. Four significant digits cannot."""
_PRINTED = (
    r"^(?:p\s*)?(?<relation><=|>=|[<>=≤≥])?\s*(?<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)"
    r"\s*(?:[*†‡]+|\s\.|\(\*+\)|\(?n\.?s\.?\)?)?$"
)


def read_pvalues(site: SiteColumns, options: TableOptions) -> tuple[PValues, LogColumn | None]:
    """Parse the column on its scale. Also return what it shows about that scale, if it is logarithms."""
    column = site.pvalues
    assert column is not None
    scale = scales.choose_scale(column, options.scale) if column.is_from_file else "p"
    numbers, kinds = _numbers(column, scale)
    if scale == "p":
        pvalues, seen = _with_zeros_settled(PValues(numbers, kinds), site, options), None
    else:
        seen = scales.doubt_logarithms(column, numbers, scale)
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
    return with_intervals(pvalues, lower, upper, options), seen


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


def _numbers(column: Column, scale: str) -> tuple[Floats, Ints | None]:
    """The values on `scale`, and their kinds. A p-value too small for a float is coded, but a zero is still 0."""
    values = column.floats()
    low, high = scales.range_of(scale)
    odd = np.flatnonzero(~((values >= low) & (values <= high)))
    if not len(odd):
        return values, None
    if not column.is_from_file:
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
    values[odd], kinds[odd] = read_printed(column.take(odd), scale)
    return values, kinds if kinds.any() else None


def _with_zeros_settled(pvalues: PValues, site: SiteColumns, options: TableOptions) -> PValues:
    """A bare zero was rounded if the column shows that or the user says so, and is otherwise an underflow."""
    column, whole = site.pvalues, site.all_pvalues
    assert column is not None
    values, zeros = pvalues.values, np.flatnonzero(pvalues.values == 0)
    decimals = _decimals(pvalues, column)
    if decimals is None and len(zeros) and whole is not None:
        decimals = _decimals(PValues(*_numbers(replace(whole, log=Log()), "p")), whole)
    is_ample = decimals is not None and rounding.is_ample(column)
    places = decimals if is_ample or column.is_from_file else None
    if len(zeros) and (places is not None or options.rounded):
        if places is not None:
            largest, text = half_unit(places), rounded_zero_warning(places)
        else:
            largest = np.fmin.reduce(values[values != 0], initial=0.5)
            text = "{count} p-value(s) of zero were read as the smallest that was not rounded to zero."
        kinds = np.zeros(len(values), np.int8) if pvalues.kinds is None else pvalues.kinds
        values[zeros], kinds[zeros] = largest, ROUNDED_ZERO
        column.warn_of(zeros, text)
        pvalues = replace(pvalues, kinds=kinds)
    elif len(zeros):
        values[zeros] = TINY
        text = "{count} p-value(s) of zero were taken for underflow and read as 1e-308."
        remedy = (
            "write a bound such as <0.001"
            if column.is_from_file
            else "give the largest value that rounds to zero"
        )
        column.warn_of(zeros, f"{text} If they were rounded, {remedy}.")
    has_rounded_zeros = pvalues.kinds is not None and ROUNDED_ZERO in pvalues.kinds
    return replace(pvalues, decimals=decimals if is_ample or has_rounded_zeros else None)


def _decimals(pvalues: PValues, column: Column) -> int | None:
    def exact(part: PValues) -> Floats:
        return np.asarray(part.values[part.is_kind(EXACT) & ~np.isnan(part.values) & (part.values != 0)])

    head = exact(pvalues.take(np.arange(min(len(pvalues), 4096))))
    return rounding.decimals_of(exact(pvalues), column) if (head.round(8) == head).all() else None


def with_intervals(pvalues: PValues, lower: Floats, upper: Floats, options: TableOptions) -> PValues:
    """Keep the ends of each value's interval where they may matter, and under --rounded take the upper one."""
    found = replace(pvalues, lower=lower, upper=upper)
    if options.rounded:
        return found.rounded_up()
    is_coarse = pvalues.decimals or any(
        ((upper[rows] > _COARSE * pvalues.values[rows]) & (pvalues.values[rows] >= 1e-4)).any()
        for rows in blocks(len(upper))
    )
    return found if is_coarse else pvalues


def read_printed(column: Column, scale: str) -> tuple[Floats, Ints]:
    """Values on `scale` and their kinds, for the cells that are not plain numbers within its range."""
    text = spelling.tidied(column.cells)
    parts = text.str.extract_groups(_PRINTED).struct.unnest()
    values = parts["number"].cast(pl.Float64).to_numpy(writable=True)

    def among(cells: pl.Series, *spellings: str) -> Bools:
        return cells.is_in(spellings).fill_null(False).to_numpy()

    not_a_number, not_significant = (
        among(text, *spelling.NOT_A_NUMBER),
        among(text, *spelling.NOT_SIGNIFICANT),
    )
    unread = np.isnan(values) & ~(among(text, *spelling.GAPS) | not_a_number | not_significant)
    if unread.any():
        raise column.fault(
            int(unread.argmax()),
            "is not a p-value. Write a number, a bound such as <0.001, or NA for a gap; or pick other "
            "columns with --p-column.",
        )
    is_negative = parts["number"].str.contains(r"^-[0.]*[1-9]").fill_null(False).to_numpy()
    check_range(column, values, is_negative, scale)
    below, above = among(parts["relation"], "<", "<=", "≤"), among(parts["relation"], ">", ">=", "≥")
    kinds = np.where(below | above | not_significant, BOUND, EXACT).astype(np.int8)
    values[not_significant | (below if scale.startswith("neg") else above)] = 1.0 if scale == "p" else 0.0
    column.warn_of(
        np.flatnonzero(kinds),
        "{count} p-value(s) are bounds, and were read as their upper end, which stays valid: "
        "<0.001 as 0.001, and >0.05 or ns as 1.",
    )
    column.warn_of(np.flatnonzero(not_a_number), "{count} p-value(s) are NaN, and were read as gaps.")
    if scale == "p":
        np.minimum(values, 1.0, out=values)
        _read_smallest(column, parts["number"], values, kinds)
    return values, kinds


def _read_smallest(column: Column, numbers: pl.Series, values: Floats, kinds: Ints) -> None:
    """Read in place the text that a float cannot tell apart: `3e-1500`, `0.000` and `0`."""
    small = np.flatnonzero(values < TINY)
    texts = numbers.gather(small)
    values[small] = 0.0
    groups = pl.DataFrame({"text": texts, "at": small}).group_by("text", maintain_order=True).agg("at")
    for text, positions in groups.iter_rows():
        at = np.array(positions)
        whole, fraction, exponent = re.findall(r"[-+]?(\d*)\.?(\d*)e?(.*)", text)[0]
        digits = (whole + fraction).lstrip("0")
        if digits:
            size = math.log10(float(f"0.{digits}")) + (len(digits) - len(fraction)) + float(exponent or 0)
            if size < -MAX_MAGNITUDE:
                raise column.fault(at[0], "is too small to be a computed p-value; correct it.")
            values[at] = size
        elif len(fraction) > 1 and not exponent:
            values[at], kinds[at] = max(half_unit(len(fraction)), TINY), ROUNDED_ZERO
            column.warn_of(at, rounded_zero_warning(len(fraction)))
        elif kinds[at].any():
            raise column.fault(at[kinds[at].argmax()], "is a bound that no p-value meets; correct it.")


def half_unit(decimals: int) -> float:
    return float(f"5e-{decimals + 1}")


def rounded_zero_warning(decimals: int) -> str:
    return (
        f"{{count}} p-value(s) were rounded to zero at {decimals} decimal place(s), and were read as "
        f"{half_unit(decimals):g}, the largest that rounds so."
    )
