"""A table that was read into memory, for `make_report` and `analyze`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from fedfwer.study.family import Family
from fedfwer.support.text import Printable, counted, listing, paragraphs, wrapped
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log

if TYPE_CHECKING:
    from fedfwer.tables.containers.table import Table
    from fedfwer.tables.gathering import Gathered, Reading


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(Printable):
    """A site's table, or several sites', from `read_table`.

    The study decides which columns are needed, so a direction's guards run when it is given to one.

    Attributes
    ----------
    sites, hypotheses
        The names that the table holds. A table of one site is named after its file.
    notes, warnings
        Which columns were chosen, and what may change a decision.
    """

    table: Table
    flags: Mapping[str, Any]
    name: str
    is_picked: bool
    """Whether `name` is the one site that was asked for."""
    log: Log
    found: Gathered | None = None

    @property
    def sites(self) -> list[str]:
        return [] if self.found is None else list(self.found.pvalues)

    @property
    def hypotheses(self) -> list[str]:
        return [] if self.found is None else self.found.family.identifiers.to_list()

    @property
    def notes(self) -> list[str]:
        return [] if self.found is None else self.found.notes

    @property
    def warnings(self) -> list[str]:
        return [] if self.found is None else self.found.warnings

    def summary(self) -> str:
        size = counted(0 if self.found is None else self.found.family.size, "hypothesis", "hypotheses")
        return paragraphs([f"Evidence on {size} from {listing(self.sites)}"], *map(wrapped, self.notes))

    def options_for(self, study: TableOptions) -> TableOptions:
        """The user's table options, with what this study needs."""
        direction = "either" if study.is_either else "greater" if study.need_effects else None
        own = TableOptions.of(self.flags, direction, study.need_estimates or None)
        return replace(own, rounded=own.rounded or study.rounded, by_position=study.by_position)

    def reading(self, study: TableOptions, family: Family | None, site: str | None) -> Reading:
        """The evidence that a study needs: of one `site`, or of all that the table holds."""
        from fedfwer.tables.gathering import read_sites

        log = Log()
        log.merge(self.log)
        only = site is not None or self.is_picked
        name = self.name if site is None or self.is_picked else site
        found = read_sites(
            self.table, self.options_for(study), family, log, name=name, alone=not only, only=only
        )
        if site is not None and site != name:
            (evidence,) = found.sites
            sizes = dict.fromkeys([site] * len(evidence.sizes), evidence.sizes.get(name, 0.0))
            found.sites[0] = replace(evidence, pvalues={site: evidence.pvalues[name]}, sizes=sizes)
        return found
