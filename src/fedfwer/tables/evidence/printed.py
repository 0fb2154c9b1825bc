"""P-values as they are printed: bounds, stars, typeset numbers, and numbers too small for a float.

Wherever the text leaves room, the larger p-value is taken.
"""

import math
import re

import numpy as np
import polars as pl

from fedfwer.study.pvalues import BOUND, EXACT, ROUNDED_ZERO, TINY
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.tables.containers import spelling
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.scales import MAX_MAGNITUDE, check_range
from fedfwer.tables.remarks import Log

_PRINTED = (
    r"^(?:p\s*)?(?<relation><=|>=|[<>=≤≥])?\s*(?<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)"
    r"\s*(?:[*†‡]+|\s\.|\(\*+\)|\(?n\.?s\.?\)?)?$"
)


def read_printed(column: Column, scale: str, log: Log) -> tuple[Floats, Ints]:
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
    warn_of(
        log,
        column,
        np.flatnonzero(kinds),
        "{count} p-value(s) are bounds, and were read as their upper end, which stays valid: "
        "<0.001 as 0.001, and >0.05 or ns as 1.",
    )
    warn_of(log, column, np.flatnonzero(not_a_number), "{count} p-value(s) are NaN, and were read as gaps.")
    if scale == "p":
        np.minimum(values, 1.0, out=values)
        _read_smallest(column, parts["number"], values, kinds, log)
    return values, kinds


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
            if size < -MAX_MAGNITUDE:
                raise column.fault(at[0], "is too small to be a computed p-value; correct it.")
            values[at] = size
        elif len(fraction) > 1 and not exponent:
            values[at], kinds[at] = max(half_unit(len(fraction)), TINY), ROUNDED_ZERO
            warn_of(log, column, at, rounded_zero_warning(len(fraction)))
        elif kinds[at].any():
            raise column.fault(at[kinds[at].argmax()], "is a bound that no p-value meets; correct it.")


def half_unit(decimals: int) -> float:
    return float(f"5e-{decimals + 1}")


def rounded_zero_warning(decimals: int) -> str:
    return (
        f"{{count}} p-value(s) were rounded to zero at {decimals} decimal place(s), and were read as "
        f"{half_unit(decimals):g}, the largest that rounds so."
    )


def warn_of(log: Log, column: Column, indices: Ints, text: str) -> None:
    if len(indices):
        log.warnings.add(column.place, text, count=len(indices), example=column.cell(indices[0]))
