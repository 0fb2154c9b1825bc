"""Arrays, series, mappings and frames as tables whose roles are stated.

Each site's values become a `SiteTable` once, in `_read_vectors`. A file becomes the same record, and from there both
pass the same guards and the same join. A row is never silently given to another hypothesis: docs/api.md has the rules.
"""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fedfwer.study.family import Family, clean_identifiers
from fedfwer.study.options.sites import check_sites, numbered_sites
from fedfwer.study.pvalues import PValues
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name, listing
from fedfwer.tables import names
from fedfwer.tables.containers.table import ROW, Column, Table, batches_of, sample_of
from fedfwer.tables.evidence.record import Shape, SiteColumns, SiteTable
from fedfwer.tables.evidence.sites import evidence_of
from fedfwer.tables.families import family_of_table, read_family
from fedfwer.tables.gathering import Gathered, Reading, by_name_or_position, joined
from fedfwer.tables.joining.join import Join
from fedfwer.tables.loaded import Evidence
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log

Sites = Sequence[str] | None
_PVALUE_TEXT = re.compile(r"[<>\s]*(0?[.,]\d+|[\d.]+[eE]-\d+)")


class Passed(NamedTuple):
    """What a caller passed: for one site, or in the same shape for all."""

    pvalues: Any
    effects: Any = None
    standard_errors: Any = None
    sizes: Any = None
    frequencies: Any = None

    @property
    def given(self) -> dict[str, Any]:
        """What is there, by name. The first names the sites and the rows, and the others must match it."""
        return {name: each for name, each in self._asdict().items() if each is not None}


class _Vector(NamedTuple):
    """One site's values as they were passed, and the labels that name their rows, or None."""

    values: Any
    labels: Any


class _RowNumbers(list[int]):
    """An unnamed pandas index of integers, such as sorting or dropping rows leaves."""


def gather_site(passed: Passed, options: TableOptions, *, site: str, family: Family | None) -> Gathered:
    """Return one site's evidence, in the family's order. Without a `family`, its own named rows make one."""

    def attempt(options: TableOptions) -> Gathered:
        if isinstance(passed.pvalues, Evidence):
            _check_no_effects(passed)
            reading = passed.pvalues.reading(options, family, site)
        else:
            reading = _read_one_site(passed, options, site, family)
        if family is None and reading.tables[0].table.identifiers is None:
            raise FedfwerError(
                f"site {site}: its rows have no names; give a mapping, a labelled series or a table."
            )
        return joined([reading], Join(family, options, has_all_sites=family is None), is_stated=True)

    is_own_table = family is None and isinstance(passed.pvalues, Evidence)
    return by_name_or_position(attempt, options) if is_own_table else attempt(options)


def gather_unnamed(passed: Passed, options: TableOptions, name: str) -> PValues:
    """Return evidence that belongs to no family, such as a pilot's."""
    return _read_one_site(passed, options, name, None).tables[0].pvalues[name]


def gather_sites(
    passed: Passed, options: TableOptions, sites: Sites, hypotheses: Any, n_hypotheses: int | None
) -> Gathered:
    """Return every site's evidence, in the order of `hypotheses`, or else of the rows or the union of their labels."""
    sites = None if sites is None else check_sites(sites)
    if tables := _loaded_tables(passed.pvalues, sites):
        _check_no_effects(passed)
        family, size = _stated_family(hypotheses, n_hypotheses, options, are_labelled=True)

        def attempt(options: TableOptions) -> Gathered:
            readings = (each.reading(options, family, site) for site, each in tables)
            return joined(readings, Join(family, options), size)

        return attempt(options) if family else by_name_or_position(attempt, options)

    _check_effects(passed, options)
    (first, values), *others = passed.given.items()
    pvalues = _by_site(values, sites, hypotheses, first)
    vectors = {first: pvalues} | {name: _by_site(each, list(pvalues), (), name) for name, each in others}
    unlabelled = [site for site, vector in pvalues.items() if vector.labels is None]
    are_labelled = len(unlabelled) < len(pvalues)
    family, size = _stated_family(hypotheses, n_hypotheses, options, are_labelled=are_labelled)
    if family is None and not are_labelled:
        family = _resized(Family(max(_length(vector.values) for vector in pvalues.values())), size)
    elif family is None and unlabelled:
        raise FedfwerError(
            f"site {unlabelled[0]}: its rows have no labels, but another site's have. Label them all, or give "
            "the family's names as `hypotheses`."
        )
    has_site_names = hasattr(type(values), "columns") or isinstance(values, Mapping)
    shape: Shape = "wide" if sites is None and has_site_names else None
    readings = (
        _read_vectors(site, {name: each[site] for name, each in vectors.items()}, options, family, shape)
        for site in pvalues
    )
    is_stated = hypotheses is not None or n_hypotheses is not None
    return joined(readings, Join(family, options), size, is_stated=is_stated)


def _loaded_tables(pvalues: Any, sites: Sites) -> list[tuple[str | None, Evidence]]:
    """Return the tables from `read_table` that were passed, each with its site's name unless it gives its own."""
    if isinstance(pvalues, Evidence):
        return [(site, pvalues) for site in sites] if sites else [(None, pvalues)]
    values = list(pvalues.values()) if isinstance(pvalues, Mapping) else pvalues
    if not isinstance(values, list | tuple) or not any(isinstance(each, Evidence) for each in values):
        return []
    if not all(isinstance(each, Evidence) for each in values):
        raise FedfwerError(
            "pvalues: some sites come from read_table and some do not; give them all in one way."
        )
    if isinstance(pvalues, Mapping):
        return list(_picked(pvalues, sites, "pvalues: there is no site").items())
    if sites is not None and len(sites) != len(values):
        raise FedfwerError(f"there are {len(values):,} tables for {len(sites):,} sites; give one for each.")
    return [(sites[at] if sites else None, each) for at, each in enumerate(values)]


def _picked(by_name: Mapping[Any, Any], sites: Sites, refusal: str) -> dict[str, Any]:
    """Return the entries that `sites` names, or else all of them, under the sites' checked names."""
    by_site = dict(zip(check_sites(by_name), by_name.values(), strict=True))
    if unknown := [site for site in sites or () if site not in by_site]:
        raise FedfwerError(f"{refusal} {unknown[0]!r}; `sites` picks among {list(by_site)}.")
    return {site: by_site[site] for site in sites or by_site}


def family_of(hypotheses: Any, options: TableOptions) -> Family:
    """Return a family from its size, its names, a file or a frame with alleles, or a table from `read_table`."""
    if isinstance(hypotheses, Integral) and not isinstance(hypotheses, bool):
        return Family(int(hypotheses))
    if isinstance(hypotheses, os.PathLike) or (isinstance(hypotheses, str) and os.path.lexists(hypotheses)):
        return read_family(os.fspath(hypotheses), options)
    if isinstance(hypotheses, Evidence):
        return family_of_table(replace(hypotheses.table, log=Log()), hypotheses.options_for(options))
    if hasattr(hypotheses, "columns"):
        return family_of_table(table_of_frame(hypotheses, "hypotheses"), options)
    if isinstance(hypotheses, str | bytes | set | frozenset) or not isinstance(hypotheses, Iterable):
        raise FedfwerError(
            f"hypotheses is {hypotheses!r}; give the number of hypotheses, their names in order, or a file of them."
        )
    return Family.named(hypotheses)


def _stated_family(
    hypotheses: Any, size: int | None, options: TableOptions, *, are_labelled: bool
) -> tuple[Family | None, int | None]:
    """Return the family, or else its size, as far as the caller gave them. A count does not stop a join by name."""
    if hypotheses is None:
        return None, size
    if are_labelled and isinstance(hypotheses, Integral):
        return None, int(hypotheses) if size is None else size
    return _resized(family_of(hypotheses, options), size), None


def _resized(family: Family, size: int | None) -> Family:
    return family if size in (None, family.size) else Family(size or 0, family.identifiers, family.variants)


def _length(values: Any) -> int:
    return len(values) if isinstance(values, Iterable) and getattr(values, "ndim", 1) else 1  # type: ignore[arg-type]


def _check_effects(passed: Passed, options: TableOptions) -> None:
    if options.weighted_by == "errors" and (passed.effects is None or passed.standard_errors is None):
        raise FedfwerError(
            "inverse variance needs each effect with its error; give effects and standard_errors."
        )
    if passed.pvalues is None and options.weighted_by != "errors":
        raise FedfwerError("pvalues is None, but only statistic='inverse-variance' does without them.")
    if passed.sizes is not None and not options.need_estimates:
        raise FedfwerError(
            "sizes need a weighted test or follow_up; for one size at each site, use sample_sizes."
        )
    if passed.frequencies is not None and not options.sends_frequencies:
        raise FedfwerError("frequencies are used only by a weighted test; leave them out.")
    if options.need_effects and passed.effects is None:
        raise FedfwerError("a direction needs the sign of each effect; give effects.")
    if passed.effects is not None and not options.uses_effects:
        raise FedfwerError(
            "effects are used only when the study has a direction or a second round; leave them out."
        )
    if passed.standard_errors is not None and (passed.effects is None or not options.need_estimates):
        raise FedfwerError(
            "standard_errors are used only with effects, in a study with follow_up or a weighted test; leave them out."
        )


def _check_no_effects(passed: Passed) -> None:
    if len(passed.given) > 1:
        raise FedfwerError(
            "a table from read_table brings its own effects; pick them there with effect_column."
        )


def _by_site(table: Any, sites: Sites, hypotheses: Any, place: str) -> dict[str, _Vector]:
    """Return each site's column of a frame, a mapping or a K by S array."""
    table = table.collect() if hasattr(table, "collect") else table
    is_frame = hasattr(table, "columns")
    if not is_frame and not isinstance(table, Mapping):
        return _array_columns(table, sites, place)
    columns = _frame_columns(table, place) if is_frame else table
    is_indexed = is_frame and _are_names(_labels_of(table))
    numbers, identifiers = _split_off_text(columns, sites, place, is_indexed=is_indexed)
    others = [name for name in map(str, numbers) if len(name) > 1 and names.is_other_number(name)]
    if is_frame and sites is None and others:
        raise FedfwerError(
            f"{place}: the column {others[0]!r} is not named like a site's p-values; pick those with `sites`."
        )
    return _labelled(_picked(numbers, sites, f"{place}: there is no column"), identifiers, hypotheses)


def _array_columns(table: Any, sites: Sites, place: str) -> dict[str, _Vector]:
    try:
        array = np.asanyarray(table)
    except ValueError:
        array = np.zeros(())
    if array.ndim != 2 or (sites is not None and len(sites) != array.shape[1]):
        raise FedfwerError(
            f"{place}: the shape is {array.shape}; give a row for each hypothesis and a column for each site."
        )
    sites = sites or numbered_sites(array.shape[1])
    return {site: _Vector(column, None) for site, column in zip(sites, array.T, strict=True)}


def _frame_columns(frame: Any, place: str) -> dict[Any, Any]:
    """Return the columns of a frame, without one that repeats its index."""
    if len(set(frame.columns)) < len(frame.columns):
        raise FedfwerError(f"{place}: two columns have the same name; give each site its own.")
    index, columns = _labels_of(frame), {name: frame[name] for name in frame.columns}
    return {name: each for name, each in columns.items() if not (_text_in(each) and list(each) == index)}


def _split_off_text(
    table: Mapping[Any, Any], sites: Sites, place: str, *, is_indexed: bool
) -> tuple[dict[Any, Any], Any]:
    """Return the columns without text, and the column of text that names the rows unless an index does."""
    text = {name: head for name, column in table.items() if (head := _text_in(column))}
    for name, head in text.items():
        is_a_site = any(map(_PVALUE_TEXT.fullmatch, head)) if sites is None else clean_name(name) in sites
        if is_a_site:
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
    """Return the text among a column's first entries."""
    is_column = isinstance(column, Collection) and not isinstance(column, Mapping | str)
    if not is_column or not getattr(column, "ndim", 1):
        return []
    return [each for each in islice(column, 100) if isinstance(each, str)]


def _labels_of(values: Any) -> Any:
    """Return the keys of a mapping, or a pandas index that is more than 0, 1, 2 and so on; otherwise None."""
    if isinstance(values, Mapping):
        return list(values)
    index = getattr(values, "index", None)
    if index is None or callable(index):
        return None
    if index.dtype.kind not in "iu" or index.name is not None:
        return index.tolist()
    return None if np.array_equal(index, np.arange(len(index))) else _RowNumbers(index.tolist())


def _are_names(labels: Any) -> bool:
    return not isinstance(labels, _RowNumbers | None)


def _are_pandas(*columns: Any) -> bool:
    return all(hasattr(each, "isna") and hasattr(each, "index") for each in columns)


def _labelled(columns: Mapping[str, Any], identifiers: Any, hypotheses: Any) -> dict[str, _Vector]:
    """Return each column with its own labels, or else with `identifiers`; or with None if its rows are in order."""
    labels = {site: _labels_of(column) for site, column in columns.items()}
    unnamed = {site: column for site, column in columns.items() if not _are_names(labels[site])}
    indexes = [each.index for each in (identifiers, *unnamed.values()) if _are_pandas(each)]
    if identifiers is not None and not all(each.equals(indexes[0]) for each in indexes):
        raise FedfwerError(
            "pvalues: the columns' row numbers differ, so one list of identifiers cannot name them all; "
            "index each column by the identifiers."
        )
    for site, column in unnamed.items():
        if identifiers is not None:
            labels[site] = identifiers
        elif _are_pandas(column, hypotheses) and column.index.equals(hypotheses.index):
            labels[site] = None
        elif labels[site] is not None and isinstance(hypotheses, Integral | None):
            labels[site] = list(labels[site])  # The family is made of these numbers.
    return {site: _Vector(column, labels[site]) for site, column in columns.items()}


def _read_one_site(passed: Passed, options: TableOptions, site: str, family: Family | None) -> Reading:
    _check_effects(passed, options)
    vectors = {name: _Vector(each, _labels_of(each)) for name, each in passed.given.items()}
    return _read_vectors(site, vectors, options, family, None)


def _read_vectors(
    site: str, vectors: Mapping[str, _Vector], options: TableOptions, family: Family | None, shape: Shape
) -> Reading:
    """Make a table of one site's vectors, which have the names of `Passed`, and return its evidence."""
    (leading, first), log, columns = next(iter(vectors.items())), Log(), {}
    for name, each in vectors.items():
        role = "errors" if name == "standard_errors" else name
        place = f"site {site}" if role == "pvalues" else f"site {site}, {role}"
        columns[role] = Column(place, log, "", pl.Series(numbers_of(each.values, place)))
        if each is not first and (
            not _are_same_rows(first, each) or columns[role].size != columns[leading].size
        ):
            raise FedfwerError(
                f"site {site}: the {role} do not match the {'p-values' if leading == 'pvalues' else leading}; give one "
                "for each, with the same order and labels."
            )
    identifiers = _identifiers(first, columns[leading], family)
    own = SiteColumns(site, **columns)  # type: ignore[arg-type]
    table = SiteTable(f"site {site}", log, identifiers, [own], shape=shape)
    return Reading([evidence_of(table, options)], log)


def numbers_of(values: Any, place: str) -> Floats:
    """Return a vector of floats, with NaN for None and for whatever a library calls missing."""
    values = list(values.values()) if isinstance(values, Mapping) else values
    try:
        is_mixed = isinstance(values, list | tuple) or str(getattr(values, "dtype", "")) in ("object", "bool")
        if is_mixed and not {bool, np.bool_}.isdisjoint(map(type, values)):  # R's bare NA arrives as True.
            raise TypeError("one is of type bool")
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


def _are_same_rows(pvalues: _Vector, other: _Vector) -> bool:
    if _are_pandas(pvalues.values, other.values) and not _are_names(other.labels):
        return bool(pvalues.values.index.equals(other.values.index))
    return other.labels is None or (pvalues.labels is not None and list(pvalues.labels) == list(other.labels))


def _identifiers(pvalues: _Vector, column: Column, family: Family | None) -> Column | None:
    """Return the labels as a column of identifiers, or None if the rows must be taken in order."""
    labels = pvalues.labels
    if labels is None:
        return None
    name = pvalues.values.index.name if _are_pandas(pvalues.values) else None
    name = name or getattr(labels, "name", None)
    identifiers = replace(column, name="" if name is None else str(name), stored=clean_identifiers(labels))
    if family is None:
        return identifiers
    # What is left of a numbering from 0 may only look like the family's names.
    may_be_positions = not _are_names(labels) and max(labels, default=0) < family.n_listed
    if family.listed is not None and not may_be_positions:
        return identifiers
    are_in_family = identifiers.cells.is_in(family.identifiers.implode()).all()
    if are_in_family and (len(labels) == family.n_listed or _are_names(labels)):
        return identifiers
    if family.listed is not None:
        raise column.error(
            "the index looks like row numbers, left by sorting or dropping rows. Index the p-values by the "
            "hypotheses' names, and give that index a name."
        )
    _check_order(column, family)
    return None


def _check_order(column: Column, family: Family) -> None:
    """Warn that rows whose labels a numbered family cannot join are taken in order. Refuse them if they look sorted."""
    pvalues = column.floats()
    steps = np.diff(pvalues[~np.isnan(pvalues)])
    is_sorted = np.count_nonzero(steps) >= 5 and (steps.min() >= 0 or steps.max() <= 0)
    fault = f"the family is numbered 1 to {family.size:,}, so these labels cannot be joined to it"
    if is_sorted or len(pvalues) != family.size:
        raise column.error(
            f"{fault}, and the rows look sorted or dropped. Name the hypotheses in the protocol, or give a "
            "plain array in the family's order, with NaN for a gap."
        )
    column.warn(
        f"{fault}, and the rows were taken in order. The guarantee needs that order to be fixed beforehand, "
        "and the same at every site; name the hypotheses in the protocol to be sure."
    )


def table_of_frame(frame: Any, place: str) -> Table:
    """Return a frame of names and alleles as a table of text, as if it had been read from a file."""
    columns = _frame_columns(frame, place)
    if _are_names(index := _labels_of(frame)):
        columns = {frame.index.name or "": index, **columns}
    cells = (clean_identifiers(each).replace(["", "nan", "<NA>"], None) for each in columns.values())
    text = pl.DataFrame([each.rename(str(at)) for at, each in enumerate(cells)]).with_row_index(ROW, 1)
    return Table(place, Log(), list(map(clean_name, columns)), sample_of(text), batches_of(text))
