"""From a column of text to p-values. Wherever the text leaves room, the larger p-value is taken."""

import math
import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from fedfwer.study.pvalues import BOUND, EXACT, ROUNDED_ZERO, TINY, PValues
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.tables import names
from fedfwer.tables.containers import spelling
from fedfwer.tables.containers.table import Column
from fedfwer.tables.remarks import Log, shown

_PRINTED = (
    r"^(?:p\s*)?(?<relation><=|>=|[<>=≤≥])?\s*(?<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)"
    r"\s*(?:[*†‡]+|\s\.|\(\*+\)|\(?n\.?s\.?\)?)?$"
)
_MAX_MAGNITUDE = 1e15
"""The largest -log10(p) that is read. Sums of such logarithms stay far from overflow."""
_ROUND_OFF = 1e-15
"""A sum of probabilities can pass 1 by this much, as in R's exact tests."""
_MAX_DECIMALS = 8
_POWERS = np.array([float(f"1e-{power}") for power in range(309)])


@dataclass(frozen=True, eq=False)
class Reading:
    """Coded p-values, except that a bare zero is still 0: its meaning depends on the rest of the column."""

    column: Column
    values: Floats
    kinds: Ints | None
    is_logarithm: bool

    def take(self, indices: Ints) -> "Reading":
        kinds = None if self.kinds is None else self.kinds[indices]
        return Reading(self.column.take(indices), self.values[indices], kinds, self.is_logarithm)

    def decimals(self) -> int | None:
        """The fewest decimal places that hold every value, when that suggests rounding."""
        if self.is_logarithm or _places(self._exact(4096)) is None:
            return None
        exact = self._exact(len(self.values))
        places = _places(exact)
        if places is not None and (written := self._written_places()) and written > places:
            return written
        if not places or (places == 1 and len(exact) < 10):
            return None
        # With a fixed number of significant digits, only the small values reach the last place.
        large = exact[exact >= 0.1]
        return None if places > 4 and len(large) >= 5 and _places(large) != places else places

    def settled(self, log: Log, column_decimals: int | None = None) -> PValues:
        """Give bare zeros their value. One site of a long table falls back on `column_decimals`."""
        values, kinds = self.values, self.kinds
        decimals = self.decimals() or column_decimals
        zeros = np.flatnonzero(values == 0)
        if len(zeros) and decimals is None:
            values[zeros] = TINY
            text = "{count} p-value(s) of zero were taken for underflow and read as 1e-308."
            _warn(log, self.column, zeros, f"{text} If they were rounded, write a bound such as <0.001.")
        elif len(zeros) and decimals is not None:
            kinds = np.zeros(len(values), np.int8) if kinds is None else kinds
            values[zeros], kinds[zeros] = _half_unit(decimals), ROUNDED_ZERO
            _warn(log, self.column, zeros, _rounded_zero_warning(decimals))
        has_rounded_zeros = kinds is not None and bool((kinds == ROUNDED_ZERO).any())
        return PValues(values, kinds, decimals=decimals if has_rounded_zeros or self._is_ample() else None)

    def _exact(self, n_rows: int) -> Floats:
        values = self.values[:n_rows]
        keep = ~np.isnan(values) & (values != 0)
        exact: Floats = values[keep if self.kinds is None else keep & (self.kinds[:n_rows] == EXACT)]
        return exact

    def _written_places(self) -> int | None:
        """The decimal places that trailing zeros show: 3 for a column of 0.500 and 0.020, or with 0.000."""
        cells = self.column.cells.head(1000)
        fractions = cells.str.extract(r"^[01]?[.,]([0-9]+)[ *]*$").drop_nulls()
        zeros = fractions.filter(fractions.str.contains("^00+$"))
        lengths = (fractions if zeros.is_empty() else zeros).str.len_bytes().unique()
        return int(lengths[0]) if len(lengths) == 1 and 1 < lengths[0] <= _MAX_DECIMALS else None

    def _is_ample(self) -> bool:
        """Whether short values show rounding. A few, such as 0.4 and 0.001, do not unless they line up."""
        cells = self.column.cells.head(1000).drop_nulls()
        lengths = cells.str.extract(r"[.,]([0-9]+)$").drop_nulls().str.len_bytes()
        return len(cells) >= 10 or (len(lengths) >= 3 and lengths.n_unique() == 1)


def read_pvalues(column: Column, scale: str | None, log: Log) -> Reading:
    """Parse a column on `scale`, or on the scale that its name states."""
    scale = _choose_scale(column, scale, log)
    values = column.cells.cast(pl.Float64, strict=False).to_numpy(writable=True)
    low, high = {"p": (TINY, 1.0), "neg-log10": (0.0, _MAX_MAGNITUDE), "ln": (-_MAX_MAGNITUDE, 0.0)}[scale]
    kinds = None
    odd = np.flatnonzero(~((values >= low) & (values <= high)))
    # The commonest gaps are NaN already, and may be many.
    odd = odd[(column.cells.gather(odd) != "NA").fill_null(False).to_numpy()] if len(odd) else odd
    if len(odd):
        values[odd], odd_kinds = _read_printed(column.take(odd), scale, log)
        if odd_kinds.any():
            kinds = np.zeros(len(values), np.int8)
            kinds[odd] = odd_kinds
    if scale == "neg-log10" and np.count_nonzero(values <= 1) >= 50 and not (values > 1).any():
        text = f"column {shown(column.name)} never passes 1, which is unlike -log10(p); check --scale."
        log.warnings.add(column.place, text)
    return Reading(column, values if scale == "p" else _from_logarithms(values, scale), kinds, scale != "p")


def _choose_scale(column: Column, flag: str | None, log: Log) -> str:
    stated = names.scale_of(column.name)
    scale = flag or stated
    if scale is None:
        raise FedfwerError(
            f"{column.place}: column {shown(column.name)} is named like a logarithm of unknown base or "
            "sign; say which with --scale neg-log10 or --scale ln."
        )
    if stated not in (None, "p", scale):
        text = f"column {shown(column.name)} is named like {stated}, but was read with --scale {scale}."
        log.warnings.add(column.place, text)
    elif scale != "p":
        log.notes.add(column.place, f"the p-values are on the scale {scale}.")
    if names.is_adjusted(column.name):
        text = (
            f"column {shown(column.name)} is named like adjusted p-values; unadjusted ones have more power."
        )
        log.warnings.add(column.place, text)
    return scale


def _read_printed(column: Column, scale: str, log: Log) -> tuple[Floats, Ints]:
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
    _check_range(column, values, parts["number"], scale)
    below, above = among(parts["relation"], "<", "<=", "≤"), among(parts["relation"], ">", ">=", "≥")
    kinds = np.where(below | above | not_significant, BOUND, EXACT).astype(np.int8)
    values[not_significant | (below if scale == "neg-log10" else above)] = 1.0 if scale == "p" else 0.0
    _warn(
        log,
        column,
        np.flatnonzero(kinds),
        "{count} p-value(s) are bounds, and were read as their upper end, which stays valid: "
        "<0.001 as 0.001, and >0.05 or ns as 1.",
    )
    _warn(log, column, np.flatnonzero(not_a_number), "{count} p-value(s) are NaN, and were read as gaps.")
    if scale == "p":
        np.minimum(values, 1.0, out=values)
        _read_smallest(column, parts["number"], values, kinds, log)
    return values, kinds


def _check_range(column: Column, values: Floats, numbers: pl.Series, scale: str) -> None:
    if scale == "p":
        negative = numbers.str.contains(r"^-[0.]*[1-9]").fill_null(False).to_numpy()
        remedy = "If the column holds {}, use --scale {}; if it is not p-values, pick those with --p-column."
        faults = [
            (values > 1 + _ROUND_OFF, "is above 1. " + remedy.format("-log10(p)", "neg-log10")),
            (negative, "is negative. Write NA for a gap. " + remedy.format("ln(p)", "ln")),
        ]
    else:
        wrong_sign = values < 0 if scale == "neg-log10" else values > 0
        faults = [
            (wrong_sign, f"stands for a p-value above 1 on the scale {scale}; check --scale and --p-column."),
            (np.abs(values) > _MAX_MAGNITUDE, "is too large for the logarithm of a p-value; correct it."),
        ]
    found = [(int(faulty.argmax()), why) for faulty, why in faults if faulty.any()]
    if found:
        raise column.fault(*min(found))


def _read_smallest(column: Column, numbers: pl.Series, values: Floats, kinds: Ints, log: Log) -> None:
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
            if size < -_MAX_MAGNITUDE:
                raise column.fault(at[0], "is too small to be a computed p-value; correct it.")
            values[at] = size
        elif len(fraction) > 1 and not exponent:
            values[at], kinds[at] = max(_half_unit(len(fraction)), TINY), ROUNDED_ZERO
            _warn(log, column, at, _rounded_zero_warning(len(fraction)))
        elif kinds[at].any():
            raise column.fault(at[kinds[at].argmax()], "is a bound that no p-value meets; correct it.")


def _from_logarithms(logs: Floats, scale: str) -> Floats:
    magnitude = logs if scale == "neg-log10" else logs / -math.log(10)
    with np.errstate(under="ignore"):
        values: Floats = 10.0**-logs if scale == "neg-log10" else np.exp(logs)
    if scale == "neg-log10":  # A whole number must land exactly on a cell edge such as 0.001.
        whole = np.flatnonzero((logs == np.floor(logs)) & (logs < len(_POWERS)))
        values[whole] = _POWERS[logs[whole].astype(np.intp)]
    return np.where(values < TINY, -magnitude, values)


def _places(values: Floats) -> int | None:
    if len(values) and values.min() < 0:
        return None
    return next((n for n in range(_MAX_DECIMALS + 1) if (values.round(n) == values).all()), None)


def _half_unit(decimals: int) -> float:
    return float(f"5e-{decimals + 1}")


def _rounded_zero_warning(decimals: int) -> str:
    return (
        f"{{count}} p-value(s) were rounded to zero at {decimals} decimal place(s), and were read as "
        f"{_half_unit(decimals):g}, the largest that rounds so."
    )


def _warn(log: Log, column: Column, indices: Ints, text: str) -> None:
    if len(indices):
        log.warnings.add(column.place, text, count=len(indices), example=column.cell(indices[0]))
