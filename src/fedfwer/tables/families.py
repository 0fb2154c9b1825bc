"""The family that a user states: a list of names, a table of them, or in Python their number."""

import os
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

from fedfwer.study.family import Family
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.loaded import Evidence
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log


def family_of(hypotheses: Any, options: TableOptions) -> Family:
    """Return a family from its size, its names, a file or a frame with alleles, or a table from `read_table`."""
    if isinstance(hypotheses, Integral) and not isinstance(hypotheses, bool):
        return Family(int(hypotheses))
    if isinstance(hypotheses, os.PathLike) or (isinstance(hypotheses, str) and os.path.lexists(hypotheses)):
        return read_family(os.fspath(hypotheses), options)
    if isinstance(hypotheses, Evidence) or hasattr(hypotheses, "columns"):
        from fedfwer.tables.family_tables import family_of_table
        from fedfwer.tables.objects import table_of_frame

        if isinstance(hypotheses, Evidence):
            return family_of_table(replace(hypotheses.table, log=Log()), hypotheses.options_for(options))
        return family_of_table(table_of_frame(hypotheses, "hypotheses"), options)
    if isinstance(hypotheses, str | bytes | set | frozenset) or not isinstance(hypotheses, Iterable):
        raise FedfwerError(
            f"hypotheses is {hypotheses!r}; give the number of hypotheses, their names in order, or a file of them."
        )
    return Family.named(hypotheses)


def read_family(source: str, options: TableOptions | None = None, log: Log | None = None) -> Family:
    """Read a list of one identifier a line, or the identifiers of a table, with its alleles if the study uses them."""
    from fedfwer.tables.family_tables import (
        family_of_file,  # It loads Polars, which a numbered family does without.
    )

    return family_of_file(source, options or TableOptions(), log or Log())
