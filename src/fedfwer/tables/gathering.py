"""Reading the p-values of every site, or of one."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from os.path import isfile

from fedfwer.study.family import Family
from fedfwer.study.pvalues import PValues
from fedfwer.support import limits
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import Advance, stage
from fedfwer.tables.ahead import read_ahead
from fedfwer.tables.containers.opening import STANDARD_INPUT, check_sheet_used, open_table, place_of
from fedfwer.tables.evidence.joining import Join
from fedfwer.tables.evidence.selection import copy_warnings, selection_warnings
from fedfwer.tables.evidence.sites import Listed, read_sites
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log
from fedfwer.tables.sources import site_names


@dataclass(frozen=True)
class Gathered:
    """P-values by site, in the family's order. Notes say what was chosen; warnings, what may matter."""

    family: Family
    pvalues: dict[str, PValues]
    notes: list[str]
    warnings: list[str]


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
    log = Log()
    join = Join(family, log)
    any_workbook = False
    reads = [
        partial(_read, source, options, name, len(sources) == 1)
        for source, name in zip(sources, site_names(sources), strict=True)
    ]
    # A pipe may block for ever, and only the main thread can be interrupted.
    is_parallel = len(sources) > 1 and all(source != STANDARD_INPUT and isfile(source) for source in sources)  # noqa: PTH113
    with stage("Reading tables", len(sources)) as advance:
        tables = read_ahead(reads, advance) if is_parallel else (read(advance) for read in reads)
        with closing(tables):
            for sites, table_log, is_workbook in tables:
                any_workbook |= is_workbook
                log.merge(table_log)
                while sites:
                    join.add(sites.pop(0))
    check_sheet_used(options.sheet, any_workbook)
    pvalues = join.pvalues()
    warnings = log.warnings.lines() + copy_warnings(pvalues)
    if family is None:
        n_listed = len(join.identifiers)
        family = Family(n_listed if n_hypotheses is None else n_hypotheses, join.identifiers)
        if n_hypotheses is None:
            warnings += selection_warnings(pvalues, join.n_rows, n_listed)
    return Gathered(family, pvalues, log.notes.lines(), warnings)


def _read(
    source: str, options: TableOptions, name: str, alone: bool, advance: Advance
) -> tuple[list[Listed], Log, bool]:
    """The sites of one table, what there is to say about it, and whether it is a workbook."""
    log = Log()
    with open_table(source, log, advance, sheet=options.sheet) as table:
        return list(read_sites(table, options, log, name=name, alone=alone)), log, table.is_workbook


def read_site(source: str, options: TableOptions, *, site: str, family: Family) -> Gathered:
    """Read one site: its own table, its column of a wide table, or its rows of a long one."""
    log = Log()
    join = Join(family, log)
    with (
        stage(f"Reading {place_of(source)}", 1) as advance,
        open_table(source, log, advance, sheet=options.sheet) as table,
    ):
        check_sheet_used(options.sheet, table.is_workbook)
        for listed in read_sites(table, options, log, name=site, only=True):
            join.add(listed)
    return Gathered(family, join.pvalues(), log.notes.lines(), log.warnings.lines())
