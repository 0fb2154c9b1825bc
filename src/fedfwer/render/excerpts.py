"""What a page keeps of the reports, which it goes through once."""

from dataclasses import dataclass, field

import numpy as np

from fedfwer.centre.result import Result
from fedfwer.study.options.maps import FULL, ReportMap
from fedfwer.study.report import Content, Report
from fedfwer.support.arrays import Bools, Ints

_MOST_PATTERNS = 256


@dataclass(frozen=True, eq=False)
class Excerpt:
    """What one report released for some of the pictured hypotheses, which are at `places` in the picture."""

    checksum: str
    cells: ReportMap
    places: Ints
    content: Content

    @classmethod
    def of(cls, report: Report, cells: ReportMap, places: Ints, rows: Ints) -> "Excerpt":
        return cls(report.checksum, cells, places, report.content.take(rows))


@dataclass(frozen=True, eq=False)
class Excerpts:
    """By site: the `first` and `second` reports, and the `gaps` of one sample of the family."""

    first: dict[str, Excerpt] = field(default_factory=dict)
    second: dict[str, Excerpt] = field(default_factory=dict)
    gaps: dict[str, Bools] = field(default_factory=dict)

    def cover(self, result: Result) -> bool:
        """Return whether every site that reported is at hand."""
        return all(site in self.first or site in result.absent for site in result.protocol.sites)


def excerpts_of(result: Result, pictured: Ints) -> Excerpts:
    """Return the excerpts for the pictured rows. A report that no longer belongs to the result is left out."""
    protocol, size, found = result.protocol, result.protocol.family.n_listed, Excerpts()
    sample = np.random.default_rng(0).choice(size, min(size, _MOST_PATTERNS), replace=False)
    shortlist = np.zeros(0, np.intp) if result.second is None else result.second.positions
    asked = np.flatnonzero(np.isin(pictured, shortlist))
    for report in result.reports or ():
        site = report.site
        if report.fingerprint != protocol.fingerprint or site in result.absent:
            continue
        if report.request is None and report.n_hypotheses == size:
            found.first[site] = Excerpt.of(
                report, protocol.procedure.released[site], np.arange(len(pictured)), pictured
            )
            found.gaps[site] = report.gaps[sample]
        elif report.request is not None and report.n_hypotheses == len(shortlist):
            found.second[site] = Excerpt.of(report, FULL, asked, np.searchsorted(shortlist, pictured[asked]))
    found.gaps.update(dict.fromkeys(result.absent, np.ones(len(sample), np.bool_)))
    return found
