"""The sign of each effect, for `--direction`."""

from dataclasses import replace

import numpy as np

from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.tables import names
from fedfwer.tables.containers.table import Column
from fedfwer.tables.remarks import Log, shown

_SIZEABLE = 20
"""So many effects of one sign are rarely chance."""
_SIGNS = {"+": "1", "-": "-1", "\u2212": "-1", "?": None}


def read_signs(column: Column, pvalues: Floats, log: Log) -> Ints:
    """1 above the null value, -1 below it, and 0 at it or for a gap. The null value of a ratio is 1."""
    is_symbolic = bool((column.cells == "+").any())
    if is_symbolic:
        column = replace(column, cells=column.cells.replace(_SIGNS))
    effects = column.numbers("correct it, or pick the effects with --effect-column")
    null = 1 if names.is_ratio(column.name) and not is_symbolic else 0
    negative = effects < 0
    if null and negative.any():
        raise column.fault(
            int(negative.argmax()),
            "is negative, but the column is named like a ratio. If it holds logarithms, rename it beta; "
            "or pick another with --effect-column.",
        )
    if not null and not is_symbolic and not negative.any():
        _doubt_positive(column, effects[~np.isnan(effects)], log)
    signs = (effects > null).astype(np.int8) - (effects < null)
    unsigned = np.flatnonzero((signs == 0) & ~np.isnan(pvalues) & (pvalues < 0.5))
    if len(unsigned):
        text = "{count} p-value(s) below 0.5 have an effect without a sign, so --direction makes them 1."
        log.warnings.add(column.place, text, count=len(unsigned), example=column.cell(unsigned[0]))
    return signs


def _doubt_positive(column: Column, effects: Floats, log: Log) -> None:
    """A ratio or a chi-square that is compared with 0 would give every p-value the same direction."""
    fault = f"no effect in column {shown(column.name)} is negative"
    remedy = (
        "If they are ratios, name the column OR, HR or RR, so that they are compared with 1. If they have no "
        "sign, as with a chi-square, pick another with --effect-column."
    )
    is_signed = names.is_signed(column.name)
    if len(effects) >= _SIZEABLE and not is_signed:
        raise FedfwerError(
            f"{column.place}: {fault}, so its signs cannot be trusted. {remedy} If they really are all "
            "positive differences, name the column beta."
        )
    if len(effects) >= (_SIZEABLE if is_signed else 1):
        log.warnings.add(column.place, f"{fault}, and a wrong sign voids the guarantee. {remedy}")
