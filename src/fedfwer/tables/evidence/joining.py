"""Joining the sites by identifier, without keeping any site's own list of them."""

import numpy as np
import polars as pl

from fedfwer.study.family import Family, examples, locate
from fedfwer.study.pvalues import PValues
from fedfwer.support import limits
from fedfwer.support.arrays import Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.containers.table import Column
from fedfwer.tables.evidence.rows import check_distinct, cleaned
from fedfwer.tables.evidence.sites import Listed
from fedfwer.tables.remarks import Log, shown


class Join:
    """Sites in the order of a stated family, or else of the union of their identifiers."""

    def __init__(self, family: Family | None, log: Log) -> None:
        self.identifiers = pl.Series(dtype=pl.String) if family is None else family.identifiers
        self.n_rows: dict[str, int] = {}
        self._is_stated = family is not None
        self._pvalues: dict[str, PValues] = {}
        self._log = log

    def add(self, listed: Listed) -> None:
        column = listed.identifiers
        positions = self._positions(listed)
        for site, pvalues in listed.pvalues.items():
            if site in self._pvalues:
                raise FedfwerError(
                    f"{column.place}: site {shown(site)} is also in an earlier table; "
                    "keep each site's rows in one table."
                )
            aligned = pvalues if positions is None else pvalues.scattered(positions, len(self.identifiers))
            self._pvalues[site] = aligned
            self.n_rows[site] = len(pvalues)
        limits.check_count("sites", len(self._pvalues), limits.MAX_SITES)

    def pvalues(self) -> dict[str, PValues]:
        """Each site's p-values, with gaps for the hypotheses that only later sites brought."""
        size = len(self.identifiers)
        for site, pvalues in self._pvalues.items():
            if len(pvalues) < size:
                self._pvalues[site] = pvalues.scattered(np.arange(len(pvalues)), size)
        return self._pvalues

    def _positions(self, listed: Listed) -> Ints | None:
        """Where each row goes, or None when the rows are in order. Known identifiers need no cleaning."""
        column = listed.identifiers
        if self.identifiers.is_empty():
            column = cleaned(column)
            check_distinct(column, is_long=listed.is_long)
            self.identifiers = column.cells.rename("")
            return None
        if _same(column.cells, self.identifiers):
            return None
        positions = locate(column.cells, self.identifiers)
        unknown = np.flatnonzero(positions < 0)
        strangers = column.take(unknown)
        tidy = cleaned(strangers)
        if not tidy.cells.equals(strangers.cells):
            positions[unknown] = locate(tidy.cells, self.identifiers)
            still = np.flatnonzero(positions[unknown] < 0)
            unknown, tidy = unknown[still], tidy.take(still)
        seen = np.zeros(len(self.identifiers) + 1, np.bool_)
        seen[positions] = True
        if np.count_nonzero(seen[:-1]) < len(positions) - len(unknown):
            check_distinct(cleaned(column), is_long=listed.is_long)
        if len(unknown):
            check_distinct(tidy, is_long=listed.is_long)
            if self._is_stated:
                self._leave_out(tidy, len(positions), listed)
            else:
                positions[unknown] = len(self.identifiers) + np.arange(len(unknown))
                self._extend(tidy, len(positions), listed)
        return positions

    def _leave_out(self, strangers: Column, n_rows: int, listed: Listed) -> None:
        if len(strangers.cells) == n_rows:
            raise FedfwerError(
                f"{_place(listed)}: no identifier is in the family. Column {shown(strangers.name)} has "
                f"{examples(strangers.cells)}, while the family has {examples(self.identifiers)}. "
                "Pick the matching column with --id-column."
            )
        text = "left out {count} row(s) outside the family."
        self._log.warnings.add(strangers.place, text, count=len(strangers.cells), example=strangers.cell(0))

    def _extend(self, strangers: Column, n_rows: int, listed: Listed) -> None:
        if len(strangers.cells) == n_rows:
            self._log.warnings.add(
                _place(listed),
                f"no identifier is shared with the sites before, which have {examples(self.identifiers)}; "
                "check the spelling and --id-column.",
                example=strangers.cell(0),
            )
        limits.check_count("hypotheses", len(self.identifiers) + len(strangers.cells), limits.MAX_HYPOTHESES)
        # A gathered series keeps the text of the whole column alive; a rebuilt one holds only its own.
        self.identifiers = pl.concat([self.identifiers, (strangers.cells + "").rename("")])


def _same(ours: pl.Series, theirs: pl.Series) -> bool:
    return len(ours) == len(theirs) and ours.head(100).equals(theirs.head(100)) and ours.equals(theirs)


def _place(listed: Listed) -> str:
    place = listed.identifiers.place
    return f"{place}, site {shown(next(iter(listed.pvalues)))}" if listed.is_long else place
