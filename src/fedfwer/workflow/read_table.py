"""`read_table`: a file, read as the command line reads it."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables.loaded import Evidence
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log


def read_table(path: str | os.PathLike[str], *, site: str | None = None, **table_options: Any) -> Evidence:
    """Read a table, or a folder of its parts, for `make_report`, `analyze` or the family of `make_protocol`.

    Parameters
    ----------
    path
        Any table that the command line reads (docs/tables.md).
    site
        The one site to take from a wide or a long table. `make_report` otherwise takes its own.
    **table_options
        The table options, such as `p_column`, `keep`, `scale` and `rounded`. Give a list for a flag that repeats.
    """
    from fedfwer.tables.containers.opening import check_sheet_used, open_table
    from fedfwer.tables.gathering import by_name_or_position, joined, site_names
    from fedfwer.tables.joining.join import Join

    source, log = os.fspath(path), Log()
    options = TableOptions.of(table_options, follow_up=True)
    with open_table(source, log, lambda _share: None, sheet=options.sheet) as table:
        check_sheet_used(options.sheet, table.is_workbook)
        name = site_names([source])[0] if site is None else clean_name(site)
        evidence = Evidence(table.in_memory(), table_options, name, site is not None, log)
    names_effects = options.effect_column or options.effect_allele_column or options.other_allele_column

    def read_for(study: TableOptions) -> Evidence:
        found = by_name_or_position(
            lambda each: joined([evidence.reading(each, None, None)], Join(None, each)), study
        )
        return replace(evidence, found=found)

    try:
        return read_for(TableOptions(need_estimates=bool(names_effects)))
    except FedfwerError as error:
        # Columns such as p_A and beta_A are sites only to a study with a direction.
        with suppress(FedfwerError):
            return read_for(TableOptions(need_effects=True))
        raise error from None
