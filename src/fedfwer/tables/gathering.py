"""A study's sites through every stage: from files, from `read_table`, or from Python objects."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, MutableMapping, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from os.path import getsize, isdir, isfile
from pathlib import Path
from threading import Event, Lock
from typing import NamedTuple, TypeVar

import polars as pl

from fedfwer.study.family import Family
from fedfwer.study.pvalues import PValues
from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import Advance, stage
from fedfwer.support.store import Store
from fedfwer.support.text import clean_name
from fedfwer.support.threads import in_order
from fedfwer.tables import names
from fedfwer.tables.containers.intervals import with_intervals_split
from fedfwer.tables.containers.opening import STANDARD_INPUT, check_sheet_used, open_table, place_of
from fedfwer.tables.containers.table import Column, Table
from fedfwer.tables.evidence.identifiers import Index, NamingError, is_missing_name, warn_of_odd_names
from fedfwer.tables.evidence.pvalues import check_scales_agree
from fedfwer.tables.evidence.record import LogColumn, TableEvidence
from fedfwer.tables.evidence.rows import site_tables_of, sites_of
from fedfwer.tables.evidence.sites import evidence_of
from fedfwer.tables.joining.guards import check_sites_differ, copy_warnings, selection_warnings
from fedfwer.tables.joining.join import Join
from fedfwer.tables.joining.places import without_marks
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log, shown, shown_all
from fedfwer.tables.roles.layout import Wanted, choose_layout

Found = TypeVar("Found")

_MAX_THREADS = 4
"""Each thread holds a table's columns, so memory grows with their number."""
_LARGE_BYTES, _THREADS_IF_LARGE = 2**27, 2
"""A file of this size has millions of rows, and its columns take hundreds of megabytes."""
_CONTAINERS = {".gz", ".bgz", ".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".parquet", ".pq"}
_TOOLS = {".assoc", ".qassoc", ".glm", ".linear", ".logistic", ".hybrid", ".firth", ".regenie", ".stats"}


@dataclass(frozen=True)
class Gathered:
    """Evidence by site, in the family's order. Notes say what was chosen; warnings, what may matter.

    `sizes` has each site's median sample size, where --n-column was given or the test is weighted. In a study with
    estimates, `marks` has a short digest of each site's numbers, by which they are known again.
    """

    family: Family
    pvalues: MutableMapping[str, PValues]
    notes: list[str]
    warnings: list[str]
    sizes: dict[str, float]
    marks: dict[str, str]
    has_unused_estimates: bool


class Reading(NamedTuple):
    """The evidence in one file or Python object, and what there is to say about it."""

    tables: list[TableEvidence]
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
        join = Join(family, options)
        join.pvalues = Store()
        reads = [
            partial(_read_file, source, Wanted(name, is_alone=len(sources) == 1), join, join.index)
            for source, name in zip(sources, site_names(sources), strict=True)
        ]
        with stage("Reading tables", len(sources)) as advance:
            if not are_files or len(reads) == 1:
                return joined((read(advance) for read in reads), join, n_hypotheses)
            with closing(_in_threads(reads, advance, _n_threads(sources))) as readings:
                return joined(readings, join, n_hypotheses)

    return by_name_or_position(attempt, options) if are_files and family is None else attempt(options)


def read_site(source: str, options: TableOptions, *, site: str, family: Family | None) -> Gathered:
    """Read one site: its own table, its column of a wide table, or its rows of a long one.

    Without a `family`, the site's own rows make one.
    """

    def attempt(options: TableOptions) -> Gathered:
        join = Join(family, options, has_all_sites=family is None)
        with stage(f"Reading {place_of(source)}", 1) as advance:
            reading = _read_file(source, Wanted(site, is_only=True), join, join.index, advance)
        return joined([reading], join, is_stated=True)

    return by_name_or_position(attempt, options) if family is None and isfile(source) else attempt(options)  # noqa: PTH113


def _n_threads(sources: Sequence[str]) -> int:
    """Return how many of these files to read at once, while one more is being joined."""
    is_large = any(getsize(source) > _LARGE_BYTES for source in sources)  # noqa: PTH202
    most = _THREADS_IF_LARGE if is_large else _MAX_THREADS
    return min(most, pl.thread_pool_size() + 1)  # One is always waiting for another.


def _in_threads(
    reads: Sequence[Callable[[Advance], Reading]], advance: Advance, n_threads: int
) -> Generator[Reading, None, None]:
    """Yield the readings in order, while threads read the next files. Closing stops each at its next block."""
    stopped, lock = Event(), Lock()

    def advance_or_stop(steps: float) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            advance(steps)

    return in_order(lambda read: read(advance_or_stop), reads, n_threads, stopped.set)


def _read_file(source: str, wanted: Wanted, join: Join, index: Index, advance: Advance) -> Reading:
    log = Log(site="" if wanted.is_alone or wanted.is_only else wanted.name)
    with open_table(source, log, advance, sheet=join.options.sheet) as table:
        return read_sites(table, join.options, wanted, join.family, index)


def read_sites(
    table: Table, options: TableOptions, wanted: Wanted, family: Family | None, index: Index | None = None
) -> Reading:
    """Choose a table's columns, and return the evidence of the wanted sites."""
    table, parts = with_intervals_split(table, options.effect_column), [wanted]
    narrowed = options.for_site(wanted.name, table.matches, table.log)
    if narrowed.site_column and not wanted.is_only and not all(table.log.for_sites.values()):
        # The sites of a long table may have options of their own, so each is read as it would read itself.
        table = table.in_memory()
        parts = [Wanted(site, is_only=True) for site in sites_of(table, narrowed)]
    found = []
    for part in parts:
        layout = choose_layout(table, options, part, family)
        found += [evidence_of(each, layout.options) for each in site_tables_of(table, layout, part, index)]
    return Reading(found, table.log, table.is_workbook)


def by_name_or_position(attempt: Callable[[TableOptions], Found], options: TableOptions) -> Found:
    """Return what `attempt` finds. If a variant's name is missing or repeated, try again with all named by position."""
    try:
        return attempt(options)
    except NamingError as error:
        if options.id_column or options.has_enrolments:  # Those have already named such rows by position.
            raise
        try:
            return attempt(replace(options, by_position=True))
        except FedfwerError:
            raise error from None


def joined(
    readings: Iterable[Reading], join: Join, n_hypotheses: int | None = None, *, is_stated: bool | None = None
) -> Gathered:
    """Join the sites, and run the guards that compare them. `is_stated` is whether the user gave the family."""
    family, log, pvalues, has_workbook = join.family, join.log, join.pvalues, False

    is_stated = family is not None if is_stated is None else is_stated
    log_columns: list[LogColumn] = []
    sizes: dict[str, float] = {}
    marks: dict[str, str] = {}
    for reading in readings:
        has_workbook |= reading.is_workbook
        while reading.tables:  # Each is taken out, so that its text is freed once it is joined.
            log_columns += reading.tables[0].scales
            sizes |= reading.tables[0].sizes
            marks |= reading.tables[0].marks
            _check_names(reading.tables[0].table.identifiers, join)
            join.add(reading.tables.pop(0))
        log.merge(reading.log)
    _check_sites_named(log, join)
    if sizes and (lacking := [site for site in join.n_rows if site not in sizes]):
        sizes = {}
        if not join.options.weighted_by:
            raise FedfwerError(
                f"site {lacking[0]} has no sizes, unlike others; give n_column for every table."
            )
    check_sheet_used(join.options.sheet, has_workbook=has_workbook)
    check_scales_agree(log_columns, log)
    join.finish()
    if family is None:
        _drop_nameless(join)
        family = Family(join.size if n_hypotheses is None else n_hypotheses, join.index.identifiers)
    variants = join.alignment.variants
    if (variants := variants if join.options.is_enrolling else without_marks(variants)) != family.variants:
        family = Family(family.size, family.identifiers, variants)
    check_sites_differ(pvalues, join.origins)
    warnings = log.warnings.lines() + copy_warnings(pvalues)
    if not is_stated and n_hypotheses is None:
        warnings += selection_warnings(pvalues, join.n_rows, family.n_listed)
    return Gathered(
        family, pvalues, log.notes.lines(), warnings, sizes, marks, all(log.unused_estimates or [False])
    )


def _check_sites_named(log: Log, join: Join) -> None:
    """Refuse an option SITE=NAME that no table used, unless it is for another of the protocol's sites."""
    for value, is_used in log.for_sites.items():
        if not is_used and clean_name(value.partition("=")[0]) not in join.options.sites:
            raise FedfwerError(
                f"{shown(value)} names no column, and is not SITE=NAME for a site with a table or columns of its own. "
                f"The sites are {shown_all(join.options.sites or list(join.n_rows))}; check the spelling."
            )


def _check_names(column: Column | None, join: Join) -> None:
    """Warn of a table's odd names or, if the family is stated, of a header that it took for its first name."""
    if column is None:
        return
    if join.family is None:
        warn_of_odd_names(column)
    elif join.family.listed is not None and column.is_from_file:
        first = join.family.listed[0]
        if names.key(first) == names.key(column.name) != "" and first not in column.cells:
            column.warn(
                f"the family's first name, {shown(first)}, is the heading of this table's identifiers, so a header "
                "may have been counted as a hypothesis. If so, delete it from the family, and make any protocol again."
            )


def _drop_nameless(join: Join) -> None:
    """Make gaps of rows without a name, which need not be the same hypothesis at two sites."""
    identifiers = join.index.identifiers
    if (nameless := is_missing_name(identifiers)).any():
        for site, each in join.pvalues.items():
            join.pvalues[site] = each.without(nameless)
        fault = f"the identifier {shown_all(identifiers.filter(nameless).to_list())} marks a missing name"
        remedy = "If it is a real name, list it in --family."
        join.log.warnings.add("the tables", f"{fault}, so its p-values were made gaps. {remedy}")


def site_names(sources: Sequence[str]) -> list[str]:
    """Return each file's stem, with as many of its folders as make the names distinct. Refuse a file given twice."""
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
                with_suffixes = "/".join(paths[index].parts[-level:])
                sites[index] = with_suffixes if shares_folder else each[min(level, len(each) - 1)]
    return [clean_name(site.encode(errors="replace").decode()) for site in sites]


def _choices(path: Path) -> list[str]:
    """Return the names that a file could have: its stem, and then its stem under more and more of its folders."""
    stem = Path(path.name)
    while stem.suffix.lower() in _CONTAINERS | _TOOLS:
        stem = Path(stem.stem)
    folders = path.parent.parts
    return ["/".join([*folders[len(folders) - depth :], stem.name]) for depth in range(len(folders) + 1)]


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
