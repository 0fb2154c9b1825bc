"""From a site's column of p-values, on any scale, to coded p-values.

They may be printed as bounds, with stars, as typeset numbers, or too small for a float. Wherever the text leaves
room, the larger p-value is taken.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from fedfwer.study.pvalues import BOUND, EXACT, ROUNDED_ZERO, TINY, PValues, coded
from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.tables import names
from fedfwer.tables.containers import spelling
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence import rounding
from fedfwer.tables.evidence.record import LogColumn, SiteColumns
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, option, shown

_COARSE = 1.003
"""Rounding is coarse if it can move a p-value by this factor. Four significant digits cannot."""
_PRINTED = (
    r"^(?:p\s*)?(?<relation><=|>=|[<>=≤≥])?\s*(?<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)"
    r"\s*(?:[*†‡]+|\s\.|\(\*+\)|\(?n\.?s\.?\)?)?$"
)
MAX_MAGNITUDE = 1e15
"""The largest logarithm that is read. Sums of such stay far from overflow."""
_ROUND_OFF = 1e-15
"""A sum of probabilities can pass 1 by this much, as in R's exact tests."""
_POWERS = np.array([float(f"1e-{power}") for power in range(309)])
_BY_NAME = "Name each column of logarithms for its scale, such as neg_log10_p, and leave --scale out."


def read_pvalues(site: SiteColumns, options: TableOptions) -> tuple[PValues, LogColumn | None]:
    """Parse the column on its scale. Also return what it shows about that scale, if it is logarithms."""
    column = site.pvalues
    assert column is not None
    scale = _choose_scale(column, options.scale) if column.is_from_file else "p"
    numbers, kinds = _numbers(column, scale)
    if scale == "p":
        pvalues, seen = _with_zeros_settled(PValues(numbers, kinds), site, options), None
    else:
        seen = _doubt_logarithms(column, numbers, scale)
        pvalues = PValues(_from_logarithms(numbers, scale), kinds)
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
    """Return the smallest and the largest p-value that round to each number."""
    if scale != "p":
        size = np.abs(numbers)
        return _from_logarithms(size + half, scale), _from_logarithms(np.maximum(size - half, 0), scale)
    # The sum is cut to the digits that it was meant to have, so that 0.0945 + 0.0005 stays on an edge at 0.095.
    upper = np.where(half > 1e-12, (numbers + half).round(14), numbers + half)
    return numbers - half, np.minimum(upper, 1.0)


def _numbers(column: Column, scale: str) -> tuple[Floats, Ints | None]:
    """Return the values on `scale`, and their kinds. A p-value too small for a float is coded, but 0 stays 0."""
    values = column.floats()
    low, high = _range_of(scale)
    odd = np.flatnonzero(~((values >= low) & (values <= high)))
    if not len(odd):
        return values, None
    if not column.is_from_file:
        _check_range(column, values, values < 0, scale)
        tiny = odd[(values[odd] > 0) & (values[odd] < TINY)]
        values = np.minimum(values, 1.0)
        values[tiny] = np.log10(values[tiny])
        return values, None
    # The commonest gaps are NaN already, and may be many.
    odd = odd[(column.take(odd).cells != "NA").fill_null(False).to_numpy()]
    if not len(odd):
        return values, None
    values, kinds = values.copy(), np.zeros(len(values), np.int8)
    values[odd], kinds[odd] = _read_printed(column.take(odd), scale)
    return values, kinds if kinds.any() else None


def _with_zeros_settled(pvalues: PValues, site: SiteColumns, options: TableOptions) -> PValues:
    """Read each bare zero as rounded if the column shows that or the user says so, and otherwise as an underflow."""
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
            largest, text = _half_unit(places), _rounded_zero_warning(places)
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
        remedy = "write a bound such as <0.001"
        if not column.is_from_file:
            remedy = "give the largest value that rounds to zero"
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


def _read_printed(column: Column, scale: str) -> tuple[Floats, Ints]:
    """Return values on `scale` and their kinds, for the cells that are not plain numbers within its range."""
    text = spelling.tidied(column.cells)
    parts = text.str.extract_groups(_PRINTED).struct.unnest()
    values = parts["number"].cast(pl.Float64).to_numpy(writable=True)

    def among(cells: pl.Series, *spellings: str) -> Bools:
        return cells.is_in(spellings).fill_null(False).to_numpy()

    not_a_number = among(text, *spelling.NOT_A_NUMBER)
    not_significant = among(text, *spelling.NOT_SIGNIFICANT)
    is_unread = np.isnan(values) & ~(among(text, *spelling.GAPS) | not_a_number | not_significant)
    remedy = (
        f"Write a number, a bound such as <0.001, or NA for a gap; or pick others with {option('p-column')}."
    )
    column.refuse(is_unread, f"is not a p-value. {remedy}")
    is_negative = parts["number"].str.contains(r"^-[0.]*[1-9]").fill_null(False).to_numpy()
    _check_range(column, values, is_negative, scale)
    below, above = among(parts["relation"], "<", "<=", "≤"), among(parts["relation"], ">", ">=", "≥")
    kinds = np.where(below | above | not_significant, BOUND, EXACT).astype(np.int8)
    has_no_upper_bound = not_significant | (below if scale.startswith("neg") else above)
    values[has_no_upper_bound] = 1.0 if scale == "p" else 0.0
    bounds = "{count} p-value(s) are bounds, and were read as their upper end, which stays valid"
    column.warn_of(np.flatnonzero(kinds), f"{bounds}: <0.001 as 0.001, and >0.05 or ns as 1.")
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
            values[at], kinds[at] = max(_half_unit(len(fraction)), TINY), ROUNDED_ZERO
            column.warn_of(at, _rounded_zero_warning(len(fraction)))
        elif kinds[at].any():
            raise column.fault(at[kinds[at].argmax()], "is a bound that no p-value meets; correct it.")


def _half_unit(decimals: int) -> float:
    return float(f"5e-{decimals + 1}")


def _rounded_zero_warning(decimals: int) -> str:
    return (
        f"{{count}} p-value(s) were rounded to zero at {decimals} decimal place(s), and were read as "
        f"{_half_unit(decimals):g}, the largest that rounds so."
    )


def _choose_scale(column: Column, flag: str | None) -> str:
    """Return the scale that --scale gives, or else the one that the column's name states."""
    name, stated = column.quoted, names.scale_of(column.name)
    if names.is_multiplied(column.name):
        raise column.error(
            f"column {name} is named like a multiple of a logarithm, which no --scale reads. Divide "
            "it by that factor, and name it for what it then is, such as neg_log10_p."
        )
    scale = flag or stated
    if scale is None:
        raise column.error(
            f"column {name} is named like a logarithm of unknown base or sign; say which with "
            "--scale neg-log10, log10, neg-ln or ln."
        )
    if stated not in (None, "p", scale, f"neg-{scale}", scale.removeprefix("neg-")):
        column.warn(f"column {name} is named like {stated}, but was read with --scale {scale}.")
    elif scale != "p":
        column.note(f"the p-values are on the scale {scale}.")
    if names.may_be_adjusted(column.name):
        text = f"column {name} is named like adjusted p-values; unadjusted ones have more power."
        column.warn(text)
    return scale


def _range_of(scale: str) -> tuple[float, float]:
    """Return the range of the values that need no second look."""
    if scale == "p":
        return TINY, 1.0
    return (0.0, MAX_MAGNITUDE) if scale.startswith("neg") else (-MAX_MAGNITUDE, 0.0)


def _check_range(column: Column, values: Floats, is_negative: Bools, scale: str) -> None:
    """Refuse the first value that no p-value has on this scale."""
    if scale == "p":
        remedy = "If the column holds {}, use --scale {}; if it is not p-values, pick those with --p-column."
        remedy = remedy if column.is_from_file else "Convert logarithms first, and use NaN for a gap."
        above = remedy.format("-log10(p)", "neg-log10")
        below = remedy.format("log10(p) or ln(p)", "log10 or --scale ln")
        faults = {f"is not a p-value: it is above 1. {above}": values > 1 + _ROUND_OFF}
        faults[f"is not a p-value: it is negative. {below}"] = is_negative
    else:
        other = scale.removeprefix("neg-") if scale.startswith("neg") else f"neg-{scale}"
        remedy = f"try --scale {other}, or check --p-column. Where files differ in scale: {_BY_NAME}"
        above = f"stands for a p-value above 1 on the scale {scale}; {remedy}"
        huge = "is too large for the logarithm of a p-value; correct it."
        is_above_one = values < 0 if scale.startswith("neg") else values > 0
        faults = {above: is_above_one, huge: np.abs(values) > MAX_MAGNITUDE}
    if found := [(int(faulty.argmax()), why) for why, faulty in faults.items() if faulty.any()]:
        raise column.fault(*min(found))


def _from_logarithms(logs: Floats, scale: str) -> Floats:
    """Return coded p-values. A whole power of ten lands exactly on a cell edge such as 0.001."""
    magnitude = np.abs(logs)
    if scale.endswith("ln"):
        return coded(-magnitude)
    with np.errstate(under="ignore"):
        values: Floats = 10.0**-magnitude
    whole = np.flatnonzero((magnitude == np.floor(magnitude)) & (magnitude < len(_POWERS)))
    values[whole] = _POWERS[magnitude[whole].astype(np.intp)]
    return np.where(values < TINY, -magnitude, values)


def _doubt_logarithms(column: Column, logs: Floats, scale: str) -> LogColumn:
    """Refuse or doubt numbers that are unlike their scale, and return what they show about it.

    Plain p-values never pass 1, and a multiple of a logarithm makes nearly everything significant.
    """
    known = np.abs(logs[~np.isnan(logs)])
    name, passes_one = column.quoted, bool((known > 1).any())
    if scale.startswith("neg") and not passes_one:
        # A logarithm of 1e-9 is a p-value of 0.999999998.
        is_unlikely = len(known) >= 100 or ((known > 1e-14) & (known * len(known) < 1e-4)).any()
        if is_unlikely and names.scale_of(column.name) == "p":
            raise column.error(f"column {name} looks like plain p-values, not {scale}. {_BY_NAME}")
        if len(known) >= 50:
            column.warn(f"column {name} never passes 1, which is unlike {scale}; check --scale.")
    in_tens = known[:4096] / (math.log(10) if scale.endswith("ln") else 1)
    if len(in_tens) >= 50 and np.median(in_tens) > 1.5:
        fault = f"most p-values of column {name} are below 0.03"
        column.warn(f"{fault}; check that it is {scale}, and no multiple of it.")
    return LogColumn(column.place, column.name, len(known), passes_one or not scale.startswith("neg"))


def check_scales_agree(columns: Sequence[LogColumn], log: Log) -> None:
    """Refuse, or doubt, a site's plain p-values that --scale made logarithms because another site has those."""
    sure = [each for each in columns if each.passes_one or names.scale_of(each.name) != "p"]
    if not sure:
        return
    for each in (each for each in columns if each not in sure):
        is_named_apart = names.is_bare_pvalue(each.name) and all(each.name != other.name for other in sure)
        fault = f"column {shown(each.name)} never passes 1, so it may hold plain p-values, unlike those of "
        fault += f"{sure[0].place}, column {shown(sure[0].name)}."
        if is_named_apart or each.n_values >= 50:
            raise FedfwerError(f"{each.place}: {fault} {_BY_NAME}")
        log.warnings.add(each.place, f"{fault} It was read with --scale all the same.")
