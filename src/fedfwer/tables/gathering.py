"""A study's sites through every stage: from files, from `read_table`, or from Python objects."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, MutableMapping, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from os.path import isdir, isfile
from pathlib import Path
from threading import Event, Lock
from typing import NamedTuple, TypeVar

import polars as pl

from fedfwer.study.family import Family
from fedfwer.study.pvalues import PValues
from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import Advance, stage
from fedfwer.support.text import clean_name
from fedfwer.support.threads import in_order
from fedfwer.tables.containers.opening import STANDARD_INPUT, check_sheet_used, open_table, place_of
from fedfwer.tables.containers.table import Table
from fedfwer.tables.evidence.identifiers import NamingError, is_missing_name, warn_of_odd_names
from fedfwer.tables.evidence.index import Index
from fedfwer.tables.evidence.record import Scale, TableEvidence
from fedfwer.tables.evidence.rows import site_tables_of
from fedfwer.tables.evidence.scales import check_scales_agree
from fedfwer.tables.evidence.sites import evidence_of
from fedfwer.tables.joining.guards import check_sites_differ, copy_warnings, selection_warnings
from fedfwer.tables.joining.join import Join
from fedfwer.tables.joining.store import EvidenceStore
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, shown_all
from fedfwer.tables.roles.layout import choose_layout

Found = TypeVar("Found")

_MAX_THREADS = 4
"""Each thread holds a table's columns, so memory grows with their number."""
_CONTAINERS = {".gz", ".bgz", ".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".parquet", ".pq"}
_TOOLS = {".assoc", ".qassoc", ".glm", ".linear", ".logistic", ".hybrid", ".firth", ".regenie", ".stats"}


@dataclass(frozen=True)
class Gathered:
    """Evidence by site, in the family's order. Notes say what was chosen; warnings, what may matter.

    `sizes` has each site's median sample size, where --n-column was given.
    """

    family: Family
    pvalues: MutableMapping[str, PValues]
    notes: list[str]
    warnings: list[str]
    sizes: dict[str, float]


class Reading(NamedTuple):
    """The sites of one container, and what there is to say about it."""

    sites: list[TableEvidence]
    log: Log
    is_workbook: bool = False


def gather(
    sources: Sequence[str],
    options: TableOptions,
    *,
    family: Family | None = None,
    n_hypotheses: int | None = None,
) -> Gathered:
    """Read one wide table, long tables, or a table for each site. The source "-" is standard input.

    Without `family`, the family is the union of the identifiers, and has `n_hypotheses` if that is given.
    """
    limits.check_count("sites", len(sources), limits.MAX_SITES)
    if n_hypotheses is not None:
        if family is not None:
            raise FedfwerError("--family and --n-hypotheses both state the family; give one of them.")
        limits.check_count("hypotheses", n_hypotheses, limits.MAX_HYPOTHESES)
    # A pipe may block for ever, and only the main thread can be interrupted.
    are_files = all(source != STANDARD_INPUT and (isfile(source) or isdir(source)) for source in sources)  # noqa: PTH112, PTH113

    def attempt(options: TableOptions) -> Gathered:
        join = Join(family, options, pvalues=EvidenceStore())
        reads = [
            partial(_read_file, source, options, family, join.index, name, len(sources) == 1, False)
            for source, name in zip(sources, site_names(sources), strict=True)
        ]
        with stage("Reading tables", len(sources)) as advance:
            readings = (
                _read_in_threads(reads, advance)
                if are_files and reads[1:]
                else (read(advance) for read in reads)
            )
            with closing(readings):
                return joined(readings, join, n_hypotheses)

    return by_name_or_position(attempt, options) if are_files and family is None else attempt(options)


def read_site(source: str, options: TableOptions, *, site: str, family: Family) -> Gathered:
    """Read one site: its own table, its column of a wide table, or its rows of a long one."""
    join = Join(family, options, has_all_sites=False)
    with stage(f"Reading {place_of(source)}", 1) as advance:
        reading = _read_file(source, options, family, join.index, site, False, True, advance)
    return joined([reading], join)


def by_name_or_position(attempt: Callable[[TableOptions], Found], options: TableOptions) -> Found:
    """Where a variant's name is missing or repeated, every table's are named by place and alleles instead."""
    try:
        return attempt(options)
    except NamingError as error:
        if options.id_column is not None:
            raise
        try:
            return attempt(replace(options, by_position=True))
        except FedfwerError:
            raise error from None


def _read_file(
    source: str,
    options: TableOptions,
    family: Family | None,
    index: Index,
    name: str,
    alone: bool,
    only: bool,
    advance: Advance,
) -> Reading:
    log = Log()
    with open_table(source, log, advance, sheet=options.sheet) as table:
        return read_sites(table, options, family, log, index, name=name, alone=alone, only=only)


def read_sites(
    table: Table,
    options: TableOptions,
    family: Family | None,
    log: Log,
    index: Index | None = None,
    *,
    name: str,
    alone: bool,
    only: bool,
) -> Reading:
    """A table that is `alone` may be wide. One of a single site calls it `name`; with `only`, no other is read."""
    layout = choose_layout(table, options, log, alone=alone, site=name if only else None, family=family)
    origins = site_tables_of(table, layout, options, log, index, name=name, alone=alone, only=only)
    return Reading([evidence_of(site_table, options, log) for site_table in origins], log, table.is_workbook)


def joined(
    readings: Iterable[Reading], join: Join, n_hypotheses: int | None = None, *, is_stated: bool | None = None
) -> Gathered:
    """Join the sites, and run the guards that compare them. `is_stated` is whether the user gave the family."""
    family, log, pvalues, any_workbook = join.family, join.log, join.pvalues, False
    is_stated = family is not None if is_stated is None else is_stated
    scales: list[Scale] = []
    sizes: dict[str, float] = {}
    for reading in readings:
        any_workbook |= reading.is_workbook
        log.merge(reading.log)
        for each in _emptied(reading.sites):
            scales += each.scales
            sizes |= each.sizes
            join.add(each)
    if sizes and (lacking := [site for site in join.n_rows if site not in sizes]):
        raise FedfwerError(f"site {lacking[0]} has no sizes, unlike others; give n_column for every table.")
    check_sheet_used(join.options.sheet, any_workbook)
    check_scales_agree(scales, log)
    join.finish()
    if family is None:
        _check_names(join)
        family = Family(join.size if n_hypotheses is None else n_hypotheses, join.identifiers)
    if (variants := join.alignment.variants) != family.variants:
        family = Family(family.size, family.identifiers, variants)
    check_sites_differ(pvalues, join.origins, log)
    warnings = log.warnings.lines() + copy_warnings(pvalues)
    if not is_stated and n_hypotheses is None:
        warnings += selection_warnings(pvalues, join.n_rows, family.n_listed)
    return Gathered(family, pvalues, log.notes.lines(), warnings, sizes)


def _emptied(sites: list[TableEvidence]) -> Iterator[TableEvidence]:
    """Each site in turn, so that its text is freed once it is joined."""
    while sites:
        yield sites.pop(0)


def _check_names(join: Join) -> None:
    """Rows that lost their names need not be the same hypothesis at two sites, so they are never rejected."""
    place, log = next(iter(join.origins.values())).place, join.log
    warn_of_odd_names(join.identifiers, place, log)
    if (nameless := is_missing_name(join.identifiers)).any():
        for site, each in join.pvalues.items():
            join.pvalues[site] = each.without(nameless)
        log.warnings.add(
            "the tables",
            f"the identifier {shown_all(join.identifiers.filter(nameless).to_list())} marks a missing name, so its "
            "p-values were made gaps. If it is a real name, list it in --family.",
        )


def _read_in_threads(
    reads: Sequence[Callable[[Advance], Found]], advance: Advance
) -> Generator[Found, None, None]:
    """Yield the results of `reads` in order. Closing the generator stops each read at its next block."""
    stopped, lock = Event(), Lock()

    def advance_or_stop(steps: float) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            advance(steps)

    n_threads = min(_MAX_THREADS, pl.thread_pool_size() + 1)  # One is always waiting for another.
    return in_order(lambda read: read(advance_or_stop), reads, n_threads, stopped.set)


def site_names(sources: Sequence[str]) -> list[str]:
    """Each file's stem, with as many of its folders as make the names distinct. Refuse a file given twice."""
    _check_distinct(sources)
    paths = [Path("stdin") if source == STANDARD_INPUT else Path(source).absolute() for source in sources]
    choices = [_choices(path) for path in paths]
    sites = [each[0] for each in choices]
    for level in range(1, max(map(len, choices))):
        counts = Counter(sites)
        for index, each in enumerate(choices):
            if counts[sites[index]] > 1:
                rivals = [paths[i] for i, other in enumerate(choices) if other[0] == each[0]]
                shares_folder = sum(rival.parent == paths[index].parent for rival in rivals) > 1
                name = each[min(level, len(each) - 1)]
                sites[index] = _with_suffixes(paths[index], level - 1) if shares_folder else name
    return [clean_name(site.encode(errors="replace").decode()) for site in sites]


def _choices(path: Path) -> list[str]:
    stem = Path(path.name)
    while stem.suffix.lower() in _CONTAINERS | _TOOLS:
        stem = Path(stem.stem)
    folders = path.parent.parts
    return ["/".join([*folders[len(folders) - depth :], stem.name]) for depth in range(len(folders) + 1)]


def _with_suffixes(path: Path, depth: int) -> str:
    return "/".join(path.parts[-depth - 1 :])


def _check_distinct(sources: Sequence[str]) -> None:
    seen: dict[object, str] = {}
    for source in sources:
        identity: object = source
        if source != STANDARD_INPUT:
            try:
                status = Path(source).stat()
            except (OSError, ValueError):
                continue  # Opening it will say why.
            identity = (status.st_dev, status.st_ino) if status.st_ino else Path(source).resolve()
        if identity in seen:
            raise FedfwerError(
                f"{place_of(seen[identity])} and {place_of(source)} are the same file, which would be "
                "counted twice; give each site's table once."
            )
        seen[identity] = source
