"""The reports that reach the centre, checked against the protocol one at a time."""

from collections.abc import Iterable, Iterator, Mapping

from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Masked, ModelAware, Procedure, TwoRounds
from fedfwer.site.evidence import NOT_MONOTONE
from fedfwer.site.filters import FilterCheck
from fedfwer.study.protocol import check_protocol
from fedfwer.study.report import InCells, Report, UnderMasks
from fedfwer.support.errors import FedfwerError
from fedfwer.support.memory import check_memory
from fedfwer.support.progress import stage
from fedfwer.support.text import Note, counted, listing

EVERY_SITE = (
    "The masks cancel only in the total over every site, so none can be left out. Get its report; or else have the "
    "others enrol again with new keys, and make a protocol without it. Its report must then never be sent."
)


class Arrivals:
    """Going through it yields a first report for every site: all gaps for one that is absent.

    Afterwards `gaps` and `n_gaps` describe them, and `second` holds any second reports by site.
    """

    def __init__(self, protocol: Protocol, reports: Iterable[Report], *, allow_absent_sites: bool) -> None:
        check_protocol(protocol)
        check_memory("the study", protocol.family.n_listed)
        reports = reports.values() if isinstance(reports, Mapping) else reports
        self.reports = reports if isinstance(reports, Iterable) else [reports]
        self.protocol, self.gaps = protocol, protocol.procedure.no_gaps(protocol.family.n_listed)
        self.second: dict[str, Report] = {}
        self.n_gaps: dict[str, int] = {}
        self.absent: list[str] = []
        self._remarks: dict[str, list[str]] = {site: [] for site in protocol.sites}
        self._allow_absent_sites = allow_absent_sites

    def __iter__(self) -> Iterator[Report]:
        for report in self._first_reports():
            self.n_gaps[report.site] = report.n_gaps
            if report.n_gaps:
                self.gaps.add(report.site, report.gaps)
            yield report
            del report

    def _first_reports(self) -> Iterator[Report]:
        places: dict[tuple[str, bool], str] = {}
        filters = FilterCheck(self.protocol.procedure)
        with stage("Combining reports", self.protocol.n_sites) as advance:
            for report in self.reports:
                check_report(self.protocol, report)
                key = report.site, report.request is not None
                if key in places:
                    files = f" ({places[key]} and {report.source})" if report.source else ""
                    raise FedfwerError(
                        f"site {report.site} reports twice{files}; give one report for each site."
                    )
                places[key] = report.source
                self._remarks[report.site] += report.remarks
                if report.request is not None:
                    self.second[report.site] = report
                    continue
                report = report.against(self.protocol.procedure.margins)
                if not isinstance(report.content, UnderMasks):
                    filters.add(report.site, report.content, place_of(report))
                yield report
                del report  # Or it would be held while the next is read.
                advance(1)
        filters.finish()
        self.absent = [site for site in self.protocol.sites if (site, False) not in places]
        self._check_absent()
        yield from map(self._blank, self.absent)

    def _check_absent(self) -> None:
        if not self.absent:
            return
        missing = f"no report from {'site' if len(self.absent) == 1 else 'sites'} {listing(self.absent)}"
        if late := [site for site in self.absent if site in self.second]:
            raise FedfwerError(f"site {late[0]} has a second report but no first; give both rounds' reports.")
        if isinstance(self.protocol.procedure, Masked):
            raise FedfwerError(f"{missing}. {EVERY_SITE}")
        if isinstance(self.protocol.procedure, ModelAware):
            raise FedfwerError(f"{missing}, and absent sites are gaps. {NOT_MONOTONE}")
        if len(self.absent) == self.protocol.n_sites:
            raise FedfwerError(f"{missing}; there is nothing to combine.")
        if not self._allow_absent_sites:
            raise FedfwerError(f"{missing}; add it, or pass --allow-absent-sites to count it as gaps.")

    def _blank(self, site: str) -> Report:
        procedure, size = self.protocol.procedure, self.protocol.family.n_listed
        return Report(
            self.protocol.fingerprint, site, procedure.encoding.all_gaps(procedure.released[site], size)
        )

    def site_warnings(self) -> list[str]:
        """Return what the sites noticed, where their reports were made in this process."""
        return list(dict.fromkeys(each for remarks in self._remarks.values() for each in remarks))

    def gap_warnings(self) -> list[str]:
        treatment = (
            "A gap counts as the least significant cell, which is valid whatever caused it, but can hide an effect. "
            "--missing available leaves gaps out instead, and is valid only if gaps do not depend on the results."
        )
        if self.protocol.procedure.leaves_gaps_out:
            treatment = (
                "Each hypothesis is calibrated on the sites that reported it, which is valid only if gaps do not "
                "depend on the results."
            )
        if self.protocol.procedure.encoding.weighted_by:
            treatment = "A gap has no weight, which is valid only if gaps do not depend on the results."
        gaps = {
            site: self.n_gaps[site]
            for site in self.protocol.sites
            if self.n_gaps[site] and site not in self.absent
        }
        warnings = []
        if self.absent:
            warnings.append(f"No report from {listing(self.absent)}: an absent site is all gaps. {treatment}")
        if gaps:
            counts = listing([f"{site}: {count:,}" for site, count in gaps.items()])
            warnings.append(Note(f"{counted(sum(gaps.values()), 'gap')} ({counts}). {treatment}"))
        return warnings


def place_of(report: Report) -> str:
    return report.source or f"the {'second report' if report.request else 'report'} of site {report.site!r}"


def _misfit(procedure: Procedure, report: Report) -> str | None:
    """Return what a report has that this procedure does not ask for, or None if it fits."""
    if isinstance(report.content, UnderMasks):
        fits = isinstance(procedure, Masked) and list(report.content.words) == procedure.terms.names
        return None if fits else "masked terms"
    if isinstance(procedure, Masked):
        return "no masks"
    return procedure.encoding.misfit(report.content, is_second=report.request is not None)


def check_report(protocol: Protocol, report: Report) -> None:
    """Refuse a report that does not belong to this protocol."""
    if not isinstance(report, Report):
        raise FedfwerError(
            f"{report!r} is not a report; make one with make_report, or read one with load_report."
        )
    place, procedure = place_of(report), protocol.procedure
    if report.fingerprint != protocol.fingerprint:
        raise FedfwerError(
            f"{place} was made under another protocol ({report.fingerprint[:12]}, not {protocol.fingerprint[:12]}); "
            f"ask site {report.site!r} to report again under this one."
        )
    released = procedure.released.get(report.site)
    if released is None:
        raise FedfwerError(
            f"{place} is from the unknown site {report.site!r}; the protocol's sites are {listing(protocol.sites)}."
        )
    again = f"ask site {report.site!r} to report again."
    has_cells = isinstance(report.content, InCells)
    if misfit := _misfit(procedure, report):
        raise FedfwerError(f"{place} has {misfit}, unlike what the protocol asks; {again}")
    if report.request is not None:
        if has_cells or not isinstance(procedure, TwoRounds):
            raise FedfwerError(f"{place} is not a second report that this protocol can ask for; {again}")
        return
    expected = protocol.family.n_listed, None if released.is_full else released.n_cells
    if (report.n_hypotheses, report.n_cells) != expected:
        raise FedfwerError(
            f"{place} has {report.n_hypotheses:,} hypotheses and {report.n_cells or 'no'} cells, but the protocol "
            f"asks for {expected[0]:,} and {expected[1] or 'p-values'}; {again}"
        )
    if report.n_gaps and isinstance(procedure, ModelAware):
        raise FedfwerError(f"{place} has {counted(report.n_gaps, 'gap')}. {NOT_MONOTONE}")
