"""The scale of a column of p-values: choosing it, checking the values against it, and leaving it."""

import math
from collections.abc import Sequence

import numpy as np

from fedfwer.study.pvalues import TINY, coded
from fedfwer.support.arrays import Bools, Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.tables import names
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.record import LogColumn
from fedfwer.tables.remarks import Log, shown

MAX_MAGNITUDE = 1e15
"""The largest logarithm that is read. Sums of such stay far from overflow."""
_ROUND_OFF = 1e-15
"""A sum of probabilities can pass 1 by this much, as in R's exact tests."""
_POWERS = np.array([float(f"1e-{power}") for power in range(309)])
_BY_NAME = "Name each column of logarithms for its scale, such as neg_log10_p, and leave --scale out."


def choose_scale(column: Column, flag: str | None) -> str:
    """The scale that --scale gives, or else the one that the column's name states."""
    name, stated = shown(column.name), names.scale_of(column.name)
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


def range_of(scale: str) -> tuple[float, float]:
    """The values that need no second look."""
    if scale == "p":
        return TINY, 1.0
    return (0.0, MAX_MAGNITUDE) if scale.startswith("neg") else (-MAX_MAGNITUDE, 0.0)


def check_range(column: Column, values: Floats, is_negative: Bools, scale: str) -> None:
    if scale == "p":
        remedy = "If the column holds {}, use --scale {}; if it is not p-values, pick those with --p-column."
        remedy = remedy if column.is_from_file else "Convert logarithms first, and use NaN for a gap."
        faults = [
            (
                values > 1 + _ROUND_OFF,
                "is not a p-value: it is above 1. " + remedy.format("-log10(p)", "neg-log10"),
            ),
            (
                is_negative,
                "is not a p-value: it is negative. "
                + remedy.format("log10(p) or ln(p)", "log10 or --scale ln"),
            ),
        ]
    else:
        other = scale.removeprefix("neg-") if scale.startswith("neg") else f"neg-{scale}"
        remedy = f"try --scale {other}, or check --p-column. Where files differ in scale: {_BY_NAME}"
        faults = [
            (
                values < 0 if scale.startswith("neg") else values > 0,
                f"stands for a p-value above 1 on the scale {scale}; {remedy}",
            ),
            (np.abs(values) > MAX_MAGNITUDE, "is too large for the logarithm of a p-value; correct it."),
        ]
    if found := [(int(faulty.argmax()), why) for faulty, why in faults if faulty.any()]:
        raise column.fault(*min(found))


def from_logarithms(logs: Floats, scale: str) -> Floats:
    """Coded p-values. A whole power of ten lands exactly on a cell edge such as 0.001."""
    magnitude = np.abs(logs)
    if scale.endswith("ln"):
        return coded(-magnitude)
    with np.errstate(under="ignore"):
        values: Floats = 10.0**-magnitude
    whole = np.flatnonzero((magnitude == np.floor(magnitude)) & (magnitude < len(_POWERS)))
    values[whole] = _POWERS[magnitude[whole].astype(np.intp)]
    return np.where(values < TINY, -magnitude, values)


def doubt_logarithms(column: Column, logs: Floats, scale: str) -> LogColumn:
    """NumberType p-values never pass 1, and a multiple of a logarithm makes nearly everything significant."""
    known = np.abs(logs[~np.isnan(logs)])
    name, passes_one = shown(column.name), bool((known > 1).any())
    if scale.startswith("neg") and not passes_one:
        # A logarithm of 1e-9 is a p-value of 0.999999998.
        is_unlikely = len(known) >= 100 or ((known > 1e-14) & (known * len(known) < 1e-4)).any()
        if is_unlikely and names.scale_of(column.name) == "p":
            raise column.error(f"column {name} looks like plain p-values, not {scale}. {_BY_NAME}")
        if len(known) >= 50:
            column.warn(f"column {name} never passes 1, which is unlike {scale}; check --scale.")
    in_tens = known[:4096] / (math.log(10) if scale.endswith("ln") else 1)
    if len(in_tens) >= 50 and np.median(in_tens) > 1.5:
        text = (
            f"most p-values of column {name} are below 0.03; check that it is {scale}, and no multiple of it."
        )
        column.warn(text)
    return LogColumn(column.place, column.name, len(known), passes_one or not scale.startswith("neg"))


def check_scales_agree(scales: Sequence[LogColumn], log: Log) -> None:
    """--scale must not turn one site's plain p-values into logarithms because another site has those."""
    logarithms = [each for each in scales if each.passes_one or names.scale_of(each.name) != "p"]
    for each in scales if logarithms else ():
        if each in logarithms:
            continue
        is_named_apart = names.is_plain_pvalue(each.name) and all(
            each.name != other.name for other in logarithms
        )
        fault = f"column {shown(each.name)} never passes 1, so it may hold plain p-values, unlike those of "
        fault += f"{logarithms[0].place}, column {shown(logarithms[0].name)}."
        if is_named_apart or each.n_values >= 50:
            raise FedfwerError(f"{each.place}: {fault} {_BY_NAME}")
        log.warnings.add(each.place, f"{fault} It was read with --scale all the same.")
