"""Which hypothesis each row of a Python input belongs to. A row is never silently given to another."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from fedfwer.study.family import Family, check_identifiers, clean_identifiers
from fedfwer.study.pvalues import PValues
from fedfwer.support.errors import FedfwerError

EFFECTS_DIFFER = "the effects do not match the p-values; give one for each, with the same order and labels."


class _RowNumbers(list[int]):
    """An unnamed pandas index of integers, such as sorting or dropping rows leaves."""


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


def check_same_rows(pvalues: tuple[Any, Any], effects: tuple[Any, Any], place: str) -> None:
    """Refuse effects whose rows are not those of the p-values. Each argument is a column and its labels."""
    (first, labels), (second, signed) = pvalues, effects
    if _are_pandas(first, second) and (signed is None or isinstance(signed, _RowNumbers)):
        is_same = first.index.equals(second.index)
    else:
        is_same = signed is None or (labels is not None and list(labels) == list(signed))
    if not is_same:
        raise FedfwerError(f"{place}: {EFFECTS_DIFFER}")


def _are_pandas(*columns: Any) -> bool:
    return all(hasattr(each, "isna") and hasattr(each, "index") for each in columns)


def labels_by_site(columns: Mapping[str, Any], identifiers: Any, hypotheses: Any) -> dict[str, Any]:
    """What names each site's rows: its own labels, or else the column of identifiers; None for rows in order."""
    found = {site: labels_of(column) for site, column in columns.items()}
    unnamed = [site for site, labels in found.items() if type(labels) is not list]
    if identifiers is not None:
        indexes = [
            each.index for each in (identifiers, *(columns[site] for site in unnamed)) if _are_pandas(each)
        ]
        if not all(each.equals(indexes[0]) for each in indexes):
            raise FedfwerError(
                "pvalues: the columns' row numbers differ, so one list of identifiers cannot name them all; "
                "index each column by the identifiers."
            )
        return found | dict.fromkeys(unnamed, identifiers)
    for site in unnamed:
        if _are_pandas(columns[site], hypotheses) and columns[site].index.equals(hypotheses.index):
            found[site] = None
        elif found[site] is not None and (hypotheses is None or isinstance(hypotheses, Integral)):
            found[site] = list(found[site])  # The family is made of these numbers.
    return found


def aligned(family: Family, labels: Any, pvalues: PValues, place: str) -> tuple[PValues, list[str]]:
    """Join labelled p-values by identifier, and take others in order."""
    warnings = []
    if labels is not None:
        identifiers = clean_identifiers(labels)
        if _can_join(family, labels, identifiers, place):
            check_identifiers(identifiers, place)
            return family.align(identifiers, pvalues, place, "Label the rows with the family's names.")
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


def _can_join(family: Family, labels: Any, identifiers: Any, place: str) -> bool:
    """Whether the labels are meant as the family's names. What is left of a numbering from 0 may only look so."""
    may_be_positions = isinstance(labels, _RowNumbers) and max(labels, default=0) < family.n_listed
    if family.listed is not None and not may_be_positions:
        return True
    is_among = bool(identifiers.is_in(family.identifiers.implode()).all())
    is_joined = is_among and (len(labels) == family.n_listed or not isinstance(labels, _RowNumbers))
    if family.listed is not None and not is_joined:
        raise FedfwerError(
            f"{place}: the index looks like row numbers, left by sorting or dropping rows. Index the p-values by "
            "the hypotheses' names, and give that index a name."
        )
    return is_joined
