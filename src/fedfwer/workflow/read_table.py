"""`read_table`: a file, read as the command line reads it."""

import os
from typing import Any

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
    from fedfwer.tables.gathering import site_names

    source, sheet = os.fspath(path), TableOptions.of(table_options, {"follow_up": 1}).sheet
    with open_table(source, Log(), lambda _share: None, sheet=sheet) as table:
        check_sheet_used(sheet, has_workbook=table.is_workbook)
        name = site_names([source])[0] if site is None else clean_name(site)
        evidence = Evidence(table.in_memory(), table_options, name, is_picked=site is not None)
    _ = evidence.gathered  # A faulty table is refused now, and not when it is first used.
    return evidence
