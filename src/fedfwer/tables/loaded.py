"""A table that was read into memory, for `make_report` and `analyze`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fedfwer.study.family import Family
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import Printable, counted, listing, paragraphs, wrapped
from fedfwer.tables.options import TableOptions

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

    @property
    def sites(self) -> list[str]:
        return list(self.gathered.pvalues)

    @property
    def hypotheses(self) -> list[str]:
        return self.gathered.family.identifiers.to_list()

    @property
    def notes(self) -> list[str]:
        return self.gathered.notes

    @property
    def warnings(self) -> list[str]:
        return self.gathered.warnings

    def summary(self) -> str:
        size = counted(self.gathered.family.size, "hypothesis", "hypotheses")
        return paragraphs([f"Evidence on {size} from {listing(self.sites)}"], *map(wrapped, self.notes))

    @cached_property
    def gathered(self) -> Gathered:
        """The table as it reads before any study has said what it needs."""
        from fedfwer.tables.evidence.identifiers import NamingError
        from fedfwer.tables.gathering import by_name_or_position, joined
        from fedfwer.tables.joining.join import Join

        def attempt(study: TableOptions) -> Gathered:
            reading = self.reading(study, None, None)
            reading.log.for_sites.clear()  # The study will say which sites there are.
            return joined([reading], Join(None, study))

        names_effects = TableOptions.of(self.flags, {"follow_up": 1}).effect_flags
        try:
            return by_name_or_position(attempt, TableOptions(need_estimates=bool(names_effects)))
        except FedfwerError as error:
            # Columns such as p_A and beta_A are sites only to a study with a direction.
            with suppress(FedfwerError):
                return by_name_or_position(attempt, TableOptions(need_effects=True))
            # An enrolment can tell apart rows that neither their names nor their positions alone do.
            if isinstance(error, NamingError):
                with suppress(FedfwerError):
                    return attempt(TableOptions(need_estimates=True, is_enrolling=True))
            raise error from None

    def options_for(self, study: TableOptions) -> TableOptions:
        """Return the study's options with the user's for this table. Either may ask for `rounded`."""
        own = study.with_flags(self.flags)
        return replace(own, rounded=own.rounded or study.rounded)

    def reading(self, study: TableOptions, family: Family | None, site: str | None) -> Reading:
        """Return the evidence that a study needs: of one `site`, or of all that the table holds."""
        from fedfwer.tables.gathering import read_sites
        from fedfwer.tables.roles.layout import Wanted

        table = replace(self.table, log=deepcopy(self.table.log))
        name = self.name if site is None or self.is_picked else site
        is_only = site is not None or self.is_picked
        wanted = Wanted(name, is_only=is_only, is_alone=not is_only)
        reading = read_sites(table, self.options_for(study), wanted, family)
        if site is not None and site != name:
            (evidence,) = reading.tables
            sizes = {site: evidence.sizes[name]} if evidence.sizes else {}
            marks = dict.fromkeys([site], evidence.marks[name]) if evidence.marks else {}
            reading.tables[0] = replace(
                evidence, pvalues={site: evidence.pvalues[name]}, sizes=sizes, marks=marks
            )
        return reading
