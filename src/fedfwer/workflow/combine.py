"""The centre's step: check the reports against the protocol, and decide the family."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from fedfwer.calibrated import rule
from fedfwer.calibrated.reach import gap_warnings, veto_warnings
from fedfwer.calibrated.replicability import Replicability
from fedfwer.calibrated.tally import Tally
from fedfwer.files.checks import recheck
from fedfwer.optimal import policy
from fedfwer.study.options.maps import cell_type
from fedfwer.study.protocol import Protocol, check_protocol
from fedfwer.study.report import Report
from fedfwer.study.result import Result
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage
from fedfwer.support.text import counted, listing
from fedfwer.workflow.make_report import NOT_MONOTONE


def combine(protocol: Protocol, reports: Iterable[Report], *, allow_absent_sites: bool = False) -> Result:
    """Decide the family from the sites' reports.

    Parameters
    ----------
    protocol
        The protocol under which the reports were made.
    reports
        One from each site, in any order. They are read one at a time, so a generator saves memory.
    allow_absent_sites
        Treat a site that sent nothing as all gaps, under the protocol's `missing` policy.

    Examples
    --------
    >>> from fedfwer import make_protocol, make_report
    >>> protocol = make_protocol(sites=["A", "B"], hypotheses=["x", "y"], report="threshold:0.15")
    >>> reports = [make_report(protocol, "A", [0.01, 0.02]), make_report(protocol, "B", [0.1, 0.7])]
    >>> result = combine(protocol, reports)
    >>> result.pvalue.tolist(), result.rejected.tolist()
    ([0.0225, 0.2775], [True, False])
    """
    check_protocol(protocol)
    settings, size = protocol.settings, protocol.family.n_listed
    reports = reports.values() if isinstance(reports, Mapping) else reports
    reports = reports if isinstance(reports, Iterable) else [reports]
    tally = Tally(settings, size)
    bounds = (
        Replicability(protocol.n_sites, protocol.n_hypotheses, settings.alpha)
        if settings.replicability
        else None
    )
    places: dict[str, str] = {}
    gaps: dict[str, int] = {}
    remarks: dict[str, tuple[str, ...]] = {}
    only_pvalues = None
    with stage("Combining reports", protocol.n_sites) as advance:
        for report in reports:
            check_report(protocol, report)
            if report.site in places:
                files = f" ({places[report.site]} and {report.source})" * bool(report.source)
                raise FedfwerError(f"site {report.site} reports twice{files}; give one report for each site.")
            places[report.site], gaps[report.site] = report.source, report.n_gaps
            remarks[report.site] = report.remarks
            tally.add(report.site, report.cells, report.n_gaps)
            if bounds is not None:
                bounds.add(protocol.released[report.site], report.cells)
            if settings.is_one_pvalue:
                only_pvalues = np.asarray(report.cells, dtype=float)
            advance(1)
    absent = [site for site in settings.sites if site not in places]
    _check_absent(protocol, absent, allow_absent_sites)
    for site in absent:
        released = protocol.released[site]
        blank = np.full(size, np.nan) if released.is_full else np.zeros(size, cell_type(released.n_cells))
        tally.add(site, blank, size)
    warnings = [*protocol.warnings, *recheck(settings, protocol.n_hypotheses)]
    warnings += [each for site in settings.sites for each in remarks.get(site, ())]
    if tally.gaps is not None:
        warnings += gap_warnings(settings, protocol.n_hypotheses, tally.gaps, absent)
    warnings += veto_warnings(tally)
    return Result(
        protocol=protocol,
        decisions=rule.decide(tally, protocol.n_hypotheses, only_pvalues)
        if settings.policy is None
        else policy.decide(settings, tally.sums()[0]),
        gaps=tally.gaps,
        bounds=None if bounds is None else bounds.bounds(size),
        remarks=(*warnings, *_gap_counts(protocol, gaps, absent)),
        absent=tuple(absent),
        reports=reports if isinstance(reports, Collection) else None,
    )


def check_report(protocol: Protocol, report: Report) -> None:
    """Refuse a report that does not belong to this protocol."""
    if not isinstance(report, Report):
        raise FedfwerError(
            f"{report!r} is not a report; make one with make_report, or read one with load_report."
        )
    place = report.source or f"the report of site {report.site!r}"
    if report.fingerprint != protocol.fingerprint:
        raise FedfwerError(
            f"{place} was made under another protocol ({report.fingerprint[:12]}, not {protocol.fingerprint[:12]}); "
            f"ask site {report.site!r} to report again under this one."
        )
    released = protocol.released.get(report.site)
    if released is None:
        raise FedfwerError(
            f"{place} is from the unknown site {report.site!r}; the protocol's sites are {listing(protocol.sites)}."
        )
    expected = protocol.family.n_listed, None if released.is_full else released.n_cells
    if (len(report.cells), report.n_cells) != expected:
        raise FedfwerError(
            f"{place} has {len(report.cells):,} hypotheses and {report.n_cells or 'no'} cells, but the protocol "
            f"asks for {expected[0]:,} and {expected[1] or 'p-values'}; ask site {report.site!r} to report again."
        )
    if report.n_gaps and protocol.settings.policy is not None:
        raise FedfwerError(f"{place} has {counted(report.n_gaps, 'gap')}. {NOT_MONOTONE}")


def _check_absent(protocol: Protocol, absent: list[str], allowed: bool) -> None:
    if not absent:
        return
    missing = f"no report from {'site' if len(absent) == 1 else 'sites'} {listing(absent)}"
    if protocol.settings.policy is not None:
        raise FedfwerError(f"{missing}, and absent sites are gaps. {NOT_MONOTONE}")
    if len(absent) == protocol.n_sites:
        raise FedfwerError(f"{missing}; there is nothing to combine.")
    if not allowed:
        raise FedfwerError(f"{missing}; add it, or pass --allow-absent-sites to count it as gaps.")


def _gap_counts(protocol: Protocol, gaps: dict[str, int], absent: list[str]) -> list[str]:
    treatment = (
        "A gap counts as the least significant cell, which is valid whatever caused it, but can hide an effect. "
        "--missing available leaves gaps out instead, and is valid only if gaps do not depend on the results."
    )
    if protocol.settings.missing == "available":
        treatment = (
            "Each hypothesis is calibrated on the sites that reported it, which is valid only if gaps do not "
            "depend on the results."
        )
    warnings = []
    if absent:
        warnings.append(f"No report from {listing(absent)}: an absent site is all gaps. {treatment}")
    if counts := [f"{site}: {gaps[site]:,}" for site in protocol.sites if gaps.get(site)]:
        warnings.append(f"{counted(sum(gaps.values()), 'gap')} ({listing(counts)}). {treatment}")
    return warnings
