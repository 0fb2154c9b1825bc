"""The roles of a Python object's parts: which columns are sites, and which hypothesis each row belongs to.

A row is never silently given to another hypothesis. docs/api.md states the rules.
"""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fedfwer.study.family import Family
from fedfwer.study.options.sites import check_sites, numbered_sites
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name, listing
from fedfwer.tables import names
from fedfwer.tables.containers import objects
from fedfwer.tables.containers.objects import RowNumbers, are_pandas, labels_of
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.record import SiteColumns, SiteTable
from fedfwer.tables.remarks import Log

_PVALUE_TEXT = re.compile(r"[<>\s]*(0?[.,]\d+|[\d.]+[eE]-\d+)")


class Given(NamedTuple):
    """One site's values as they were passed, with the labels that name their rows, if any."""

    values: Any
    labels: Any


def sites_of(table: Any, sites: Sequence[str] | None, hypotheses: Any, place: str) -> dict[str, Given]:
    """Each site's column of a frame, a mapping or a K by S array."""
    table = table.collect() if hasattr(table, "collect") else table
    frame = objects.columns_of(table, place)
    if frame is None and not isinstance(table, Mapping):
        return {site: Given(column, None) for site, column in _array_columns(table, sites, place).items()}
    is_indexed = frame is not None and type(labels_of(table)) is list
    numbers, identifiers = _without_text(table if frame is None else frame, is_indexed, sites, place)
    if frame is not None and sites is None:
        _check_named_like_sites(numbers, place)
    columns = dict(zip(check_sites(numbers), numbers.values(), strict=True))
    if unknown := [site for site in sites or () if site not in columns]:
        raise FedfwerError(
            f"{place}: there is no column {unknown[0]!r}; `sites` picks among {list(columns)}."
        )
    return _labelled({site: columns[site] for site in sites or columns}, identifiers, hypotheses)


def _array_columns(table: Any, sites: Sequence[str] | None, place: str) -> dict[str, Any]:
    try:
        array = np.asanyarray(table)
    except ValueError:
        array = np.zeros(())
    if array.ndim != 2 or (sites is not None and len(sites) != array.shape[1]):
        raise FedfwerError(
            f"{place}: the shape is {array.shape}; give a row for each hypothesis and a column for each site."
        )
    return dict(zip(sites or numbered_sites(array.shape[1]), array.T, strict=True))


def _without_text(
    table: Mapping[Any, Any], is_indexed: bool, sites: Sequence[str] | None, place: str
) -> tuple[dict[Any, Any], Any]:
    """The other columns, and the one of text that names the rows unless an index does."""
    text = {name: head for name, column in table.items() if (head := objects.text_in(column))}
    for name, head in text.items():
        if any(map(_PVALUE_TEXT.fullmatch, head)) if sites is None else clean_name(name) in sites:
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


def _check_named_like_sites(columns: Mapping[Any, Any], place: str) -> None:
    if others := [name for name in map(str, columns) if len(name) > 1 and names.is_other_number(name)]:
        raise FedfwerError(
            f"{place}: the column {others[0]!r} is not named like a site's p-values; pick those with `sites`."
        )


def _labelled(columns: Mapping[str, Any], identifiers: Any, hypotheses: Any) -> dict[str, Given]:
    """What names each site's rows: its own labels, or else the column of identifiers; None for rows in order."""
    found = {site: labels_of(column) for site, column in columns.items()}
    unnamed = [site for site, labels in found.items() if type(labels) is not list]
    if identifiers is not None:
        indexes = [
            each.index for each in (identifiers, *(columns[site] for site in unnamed)) if are_pandas(each)
        ]
        if not all(each.equals(indexes[0]) for each in indexes):
            raise FedfwerError(
                "pvalues: the columns' row numbers differ, so one list of identifiers cannot name them all; "
                "index each column by the identifiers."
            )
        found |= dict.fromkeys(unnamed, identifiers)
    else:
        for site in unnamed:
            if are_pandas(columns[site], hypotheses) and columns[site].index.equals(hypotheses.index):
                found[site] = None
            elif found[site] is not None and (hypotheses is None or isinstance(hypotheses, Integral)):
                found[site] = list(found[site])  # The family is made of these numbers.
    return {site: Given(column, found[site]) for site, column in columns.items()}


def listing_of(site: str, given: Sequence[Given | None], family: Family | None, log: Log) -> SiteTable:
    """One site's p-values, effects and standard errors, in the record that a file's become too."""
    pvalues, place = given[0], f"site {site}"
    assert pvalues is not None
    first = objects.number_column(pvalues.values, place)
    beside: dict[str, Any] = {}
    for role, each in zip(("effects", "errors"), given[1:], strict=True):
        if each is not None:
            beside[role] = objects.number_column(each.values, f"{place}, {role}")
            if not _are_same_rows(pvalues, each) or len(beside[role].cells) != len(first.cells):
                raise FedfwerError(
                    f"{place}: the {role} do not match the p-values; give one for each, with the same order and labels."
                )
    columns = SiteColumns(site, first, **beside)
    if pvalues.labels is None:
        return SiteTable(place, None, [columns])
    name = pvalues.values.index.name if are_pandas(pvalues.values) else None
    identifiers = objects.label_column(pvalues.labels, place, name or getattr(pvalues.labels, "name", None))
    if family is None or _can_join(family, pvalues.labels, identifiers):
        return SiteTable(place, identifiers, [columns])
    _doubt_order(family, objects.numbers_of(pvalues.values, place), place, log)
    return SiteTable(place, None, [columns])


def _are_same_rows(pvalues: Given, effects: Given) -> bool:
    if are_pandas(pvalues.values, effects.values) and isinstance(effects.labels, RowNumbers | None):
        return bool(pvalues.values.index.equals(effects.values.index))
    return effects.labels is None or (
        pvalues.labels is not None and list(pvalues.labels) == list(effects.labels)
    )


def _can_join(family: Family, labels: Any, identifiers: Column) -> bool:
    """Whether the labels are meant as the family's names. What is left of a numbering from 0 may only look so."""
    may_be_positions = isinstance(labels, RowNumbers) and max(labels, default=0) < family.n_listed
    if family.listed is not None and not may_be_positions:
        return True
    is_among = bool(identifiers.cells.is_in(family.identifiers.implode()).all())
    is_joined = is_among and (len(labels) == family.n_listed or not isinstance(labels, RowNumbers))
    if family.listed is not None and not is_joined:
        raise FedfwerError(
            f"{identifiers.place}: the index looks like row numbers, left by sorting or dropping rows. Index the "
            "p-values by the hypotheses' names, and give that index a name."
        )
    return is_joined


def _doubt_order(family: Family, pvalues: Any, place: str, log: Log) -> None:
    """Labels that a numbered family cannot join leave only the order of the rows."""
    steps = np.diff(pvalues[~np.isnan(pvalues)])
    is_sorted = np.count_nonzero(steps) >= 5 and (steps.min() >= 0 or steps.max() <= 0)
    fault = f"the family is numbered 1 to {family.size:,}, so these labels cannot be joined to it"
    if is_sorted or len(pvalues) != family.size:
        raise FedfwerError(
            f"{place}: {fault}, and the rows look sorted or dropped. Name the hypotheses in the protocol, or give a "
            "plain array in the family's order, with NaN for a gap."
        )
    log.warnings.add(
        place,
        f"{fault}, and the rows were taken in order. The guarantee needs that order to be fixed beforehand, "
        "and the same at every site; name the hypotheses in the protocol to be sure.",
    )
