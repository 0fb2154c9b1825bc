"""P-values and families as Python holds them: arrays, series, mappings and frames."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from fedfwer.study.family import Family
from fedfwer.study.options.study import check_sites, numbered_sites
from fedfwer.study.pvalues import TINY, PValues
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name, counted, listing
from fedfwer.tables import names
from fedfwer.tables.labels import EFFECTS_DIFFER, labels_of

_PVALUE_TEXT = re.compile(r"[<>\s]*(0?[.,]\d+|[\d.]+[eE]-\d+)")


def family_of(hypotheses: Any) -> Family:
    """A family from its size or its identifiers."""
    if isinstance(hypotheses, Integral) and not isinstance(hypotheses, bool):
        return Family(int(hypotheses))
    if isinstance(hypotheses, str | bytes | set | frozenset) or not isinstance(hypotheses, Iterable):
        raise FedfwerError(
            f"hypotheses is {hypotheses!r}; give the number of hypotheses, or their names in order."
        )
    return Family.named(hypotheses)


def numbers_of(values: Any, place: str) -> Floats:
    """A vector of floats, with NaN for None and for whatever a library calls missing."""
    values = list(values.values()) if isinstance(values, Mapping) else values
    try:
        if hasattr(values, "isna"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "bcmM":
            raise TypeError(f"they are of type {array.dtype}")
        array = np.ascontiguousarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise FedfwerError(f"{place}: these are not numbers ({error}); use NaN or None for a gap.") from None
    if array.ndim != 1:
        raise FedfwerError(f"{place}: the shape is {array.shape}; give one number for each hypothesis.")
    return array


def pvalues_of(values: Any, effects: Any, place: str) -> tuple[PValues, list[str]]:
    """Checked p-values, with the signs of their effects; and warnings."""
    p = numbers_of(values, place)
    lowest, highest = np.fmin.reduce(p, initial=1.0), np.fmax.reduce(p, initial=0.0)
    if lowest < 0 or highest > 1:
        position = int(np.argmax((p < 0) | (p > 1)))
        raise FedfwerError(
            f"{place}, entry {position + 1}: {float(p[position])!r} is not a p-value, which lies between 0 and 1; "
            "convert logarithms first, and use NaN for a gap."
        )
    warnings = []
    if lowest < TINY:
        if n_zeros := np.count_nonzero(p == 0):
            warnings.append(
                f"{place}: read {counted(int(n_zeros), 'zero')} as an underflow, 1e-308. If they were rounded, "
                "the guarantee does not hold: replace them by the largest value that rounds to zero."
            )
        p = np.where(p == 0, TINY, p)
        p[p < TINY] = np.log10(p[p < TINY])
    if effects is None:
        return PValues(p), warnings
    signs = np.nan_to_num(np.sign(numbers_of(effects, f"{place}, effects"))).astype(np.int8)
    if len(signs) != len(p):
        raise FedfwerError(f"{place}: {EFFECTS_DIFFER}")
    if len(signs) >= 20 and signs.min() >= 0:
        warnings.append(
            f"{place}: no effect is negative. If these are ratios, the guarantee does not hold: pass their logarithms."
        )
    return PValues(p, signs=signs), warnings


def columns_of(table: Any, sites: Sequence[str] | None, place: str) -> tuple[dict[str, Any], Any]:
    """Each site's column of a frame, a mapping or a K by S array; and the identifiers, if a column has them."""
    labels = None
    table = table.collect() if hasattr(table, "collect") else table
    if hasattr(table, "columns"):
        if len(set(table.columns)) < len(table.columns):
            raise FedfwerError(f"{place}: two columns have the same name; give each site its own.")
        index = labels_of(table)
        is_indexed = type(index) is list
        kept = [
            name
            for name in table.columns
            if not (is_indexed and _text_in(table[name]) and list(table[name]) == index)
        ]
        table, labels = _without_text({name: table[name] for name in kept}, is_indexed, sites, place)
        others = [name for name in map(str, table) if len(name) > 1 and names.is_other_number(name)]
        if others and sites is None:
            raise FedfwerError(
                f"{place}: the column {others[0]!r} is not named like a site's p-values; pick those with `sites`."
            )
    elif isinstance(table, Mapping):
        table, labels = _without_text(table, False, sites, place)
    if isinstance(table, Mapping):
        columns = dict(zip(check_sites(table), table.values(), strict=True))
        if sites is None:
            return columns, labels
        if unknown := [site for site in sites if site not in columns]:
            raise FedfwerError(
                f"{place}: there is no column {unknown[0]!r}; `sites` picks among {list(columns)}."
            )
        return {site: columns[site] for site in sites}, labels
    try:
        array = np.asanyarray(table)
    except ValueError:
        array = np.zeros(())
    if array.ndim != 2 or (sites is not None and len(sites) != array.shape[1]):
        raise FedfwerError(
            f"{place}: the shape is {array.shape}; give a row for each hypothesis and a column for each site."
        )
    return dict(zip(sites or numbered_sites(array.shape[1]), array.T, strict=True)), None


def _without_text(
    table: Mapping[Any, Any], is_indexed: bool, sites: Sequence[str] | None, place: str
) -> tuple[dict[Any, Any], Any]:
    """The other columns, and the one of text that names the rows unless an index does."""
    text = {name: head for name, column in table.items() if (head := _text_in(column))}
    for name, head in text.items():
        is_picked = any(map(_PVALUE_TEXT.fullmatch, head)) if sites is None else clean_name(name) in sites
        if is_picked:
            raise FedfwerError(
                f"{place}: the column {name!r} holds numbers as text; convert it to floats, or pick the sites' "
                "columns with `sites`."
            )
    wanted = [] if is_indexed else [name for name in text if len(text) == 1 or names.is_identifier(str(name))]
    has_stray_text = sites is None and len(text) > (0 if is_indexed else 1)
    is_ambiguous = bool(text) and not is_indexed and len(wanted) != 1
    if has_stray_text or is_ambiguous:
        raise FedfwerError(
            f"{place}: there is text in {listing(list(map(repr, text)))}. Keep one index or column of "
            "identifiers, and a column of p-values for each site; pivot a long table first."
        )
    numbers = {name: column for name, column in table.items() if name not in text}
    return numbers, table[wanted[0]] if wanted else None


def _text_in(column: Any) -> list[str]:
    """The text among a column's first entries."""
    if (
        isinstance(column, Mapping | str)
        or not isinstance(column, Collection)
        or not getattr(column, "ndim", 1)
    ):
        return []
    return [each for each in islice(column, 100) if isinstance(each, str)]
