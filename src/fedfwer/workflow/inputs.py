"""P-values and families as Python holds them: arrays, series, mappings and frames."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from fedfwer.study.arrays import Floats
from fedfwer.study.errors import FedfwerError
from fedfwer.study.family import Family, check_identifiers, clean_identifiers
from fedfwer.study.numbers import counted
from fedfwer.study.options import check_sites, numbered_sites
from fedfwer.study.pvalues import TINY, PValues

_EFFECTS_DIFFER = "the effects do not match the p-values; give one for each, in the same order."


class _RowNumbers(list[int]):
    """An unnamed pandas index of integers, such as sorting or dropping rows leaves."""


def family_of(hypotheses: Any, place: str = "hypotheses") -> Family:
    """A family from its size or its identifiers."""
    if isinstance(hypotheses, Integral) and not isinstance(hypotheses, bool):
        return Family(int(hypotheses))
    if isinstance(hypotheses, str | bytes | set | frozenset) or not isinstance(hypotheses, Iterable):
        raise FedfwerError(
            f"{place} is {hypotheses!r}; give the number of hypotheses, or their names in order."
        )
    return Family.named(hypotheses)


def labels_of(values: Any) -> Any:
    """The keys of a mapping, or a pandas index that is more than the row numbers; otherwise None."""
    if isinstance(values, Mapping):
        return list(values)
    index = getattr(values, "index", None)
    if index is None or callable(index):
        return None
    if index.dtype.kind not in "iu" or index.name is not None:
        return index.tolist()
    return None if np.array_equal(index, np.arange(len(index))) else _RowNumbers(index.tolist())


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
        raise FedfwerError(f"{place}: {_EFFECTS_DIFFER}")
    if len(signs) >= 20 and signs.min() >= 0:
        warnings.append(
            f"{place}: no effect is negative. If these are ratios, the guarantee does not hold: pass their logarithms."
        )
    return PValues(p, signs=signs), warnings


def check_same_rows(pvalues: tuple[Any, Any], effects: tuple[Any, Any], place: str) -> None:
    """Refuse effects whose rows are not those of the p-values. Each argument is a column and its labels."""
    (first, labels), (second, signed) = pvalues, effects
    if labels is not None and signed is not None:
        is_same = list(labels) == list(signed)
    else:
        is_same = not (hasattr(first, "isna") and hasattr(second, "isna")) or first.index.equals(second.index)
    if not is_same:
        raise FedfwerError(f"{place}: {_EFFECTS_DIFFER}")


def aligned(family: Family, labels: Any, pvalues: PValues, place: str) -> tuple[PValues, list[str]]:
    """Join labelled p-values by identifier, and take others in order."""
    warnings = []
    if labels is not None:
        identifiers = clean_identifiers(labels)
        if family.listed is not None or _name_numbers(family, labels, identifiers):
            check_identifiers(identifiers, place)
            return family.align(identifiers, pvalues, place)
        steps = np.diff(pvalues.values[~np.isnan(pvalues.values)])
        is_sorted = np.count_nonzero(steps) >= 5 and (steps.min() >= 0 or steps.max() <= 0)
        fault = (
            f"{place}: the family is numbered 1 to {family.size:,}, so these labels cannot be joined to it"
        )
        if is_sorted or len(pvalues) != family.size:
            raise FedfwerError(
                f"{fault}, and the rows look sorted or dropped. Name the hypotheses in the protocol, or give a "
                "plain array in the family's order, with NaN for a gap."
            )
        warnings.append(
            f"{fault}, and the rows were taken in order. The guarantee needs that order to be fixed beforehand, "
            "and the same at every site; name the hypotheses in the protocol to be sure."
        )
    if len(pvalues) != family.n_listed:
        raise FedfwerError(
            f"{place}: there are {len(pvalues):,} p-values for {family.n_listed:,} hypotheses; give one for "
            "each, in the family's order, with NaN for a gap."
        )
    return pvalues, warnings


def _name_numbers(family: Family, labels: Any, identifiers: Any) -> bool:
    """Whether labels are among 1 to K. What is left of a pandas numbering from 0 may only look so."""
    if isinstance(labels, _RowNumbers) and len(labels) < family.size:
        return False
    return bool(identifiers.is_in(family.identifiers.implode()).all())


def columns_of(table: Any, sites: Sequence[str] | None, place: str) -> tuple[dict[str, Any], Any]:
    """Each site's column of a frame, a mapping or a K by S array; and the identifiers, if a column has them."""
    labels = None
    if hasattr(table, "columns"):
        if len(set(table.columns)) < len(table.columns):
            raise FedfwerError(f"{place}: two columns have the same name; give each site its own.")
        table = {name: table[name] for name in table.columns}
        text = [name for name, column in table.items() if _is_text(column)]
        for name in text:
            if any(re.fullmatch(r"0?[.,]\d+|[\d.]+[eE]-\d+", str(each)) for each in table[name].head(100)):
                raise FedfwerError(
                    f"{place}: the column {name!r} holds numbers as text, and would be taken for identifiers; "
                    "convert it to floats."
                )
        if text:
            labels = table.pop(text[0])
        if len(text) > 1:
            raise FedfwerError(
                f"{place}: the columns {text[0]!r} and {text[1]!r} both hold text. Keep one column of "
                "identifiers and one of p-values for each site; pivot a long table first."
            )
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


def _is_text(column: Any) -> bool:
    head = column.drop_nulls() if hasattr(column, "drop_nulls") else column.dropna()
    return isinstance(next(iter(head), None), str)
