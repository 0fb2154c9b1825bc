"""The centre's step: check the reports against the protocol, and decide the family."""

from collections.abc import Callable, Collection, Iterable

import numpy as np

from fedfwer.calibrated.sides import sign_marks
from fedfwer.centre import model_aware as policy
from fedfwer.centre import one_round as rule
from fedfwer.centre.arrivals import Arrivals
from fedfwer.centre.decisions import Calibrated, Drawn, SiteCheck
from fedfwer.centre.replicability import Replicability, implied_pvalues
from fedfwer.centre.result import Result
from fedfwer.centre.site_checks import SiteChecks
from fedfwer.centre.two_rounds.answers import decide_both_rounds
from fedfwer.design.cautions import gap_warnings, veto_warnings
from fedfwer.files.checks import recheck
from fedfwer.study.options.maps import FULL
from fedfwer.study.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.support.arrays import Ints
from fedfwer.support.threads import meanwhile


def combine(protocol: Protocol, reports: Iterable[Report], *, allow_absent_sites: bool = False) -> Result:
    """Decide the family from the sites' reports.

    Parameters
    ----------
    protocol
        The protocol under which the reports were made.
    reports
        One from each site, in any order. They are read one at a time, so a generator saves memory. With
        `follow_up`, those of both rounds.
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
    arrivals = Arrivals(protocol, reports, allow_absent_sites)
    # The check builds the null distribution, which takes about as long as adding up the reports.
    checked = meanwhile(lambda: recheck(protocol.settings, protocol.n_hypotheses), protocol.family.n_listed)
    sites, second = _Sites(protocol), None
    decisions: Calibrated | Drawn
    if protocol.settings.follow_up:
        first = list(arrivals)
        decisions, second, remarks = decide_both_rounds(protocol, first, arrivals)
        for report in first:
            sites.add(report, arrivals.second.get(report.site), second.positions)
    else:
        decisions, remarks = _decide(protocol, arrivals, sites, checked)
    return Result(
        protocol=protocol,
        decisions=decisions,
        gaps=arrivals.gaps.counts,
        bounds=None if sites.replicability is None else sites.replicability.bounds(protocol.family.n_listed),
        remarks=(
            *protocol.warnings,
            *checked(),
            *arrivals.site_warnings(),
            *remarks,
            *arrivals.gap_counts(),
            *sites.checks.warnings,
        ),
        absent=tuple(arrivals.absent),
        reports=arrivals.reports if isinstance(arrivals.reports, Collection) else None,
        site_checks=tuple(
            SiteCheck(site, arrivals.n_gaps[site], sites.checks.inflation[site]) for site in protocol.sites
        ),
        signs=sites.signs,
        second=second,
    )


def _decide(
    protocol: Protocol, arrivals: Arrivals, sites: "_Sites", checked: Callable[[], object]
) -> tuple[Calibrated | Drawn, list[str]]:
    """One round: add up each report as it arrives, and apply the rule."""
    settings, only_pvalues = protocol.settings, None
    tallies = rule.tallies_for(settings, protocol.family.n_listed)
    for report in arrivals:
        sites.add(report)
        for tally in tallies:
            tally.add(report.site, report.cells, report.signs)
        only_pvalues = np.asarray(report.cells, dtype=float) if settings.is_one_pvalue else None
    for tally in tallies:
        tally.sums()
    _ = sites.checks.warnings  # While the null distribution is still being built.
    checked()
    if settings.policy is not None:
        return policy.decide(settings, tallies[0].sums()[0]), []
    warnings, counts = veto_warnings(tallies[0]), arrivals.gaps.counts
    if counts is not None:
        warnings += gap_warnings(settings, protocol.n_hypotheses, counts, arrivals.absent)
    return rule.decide(settings, tallies, arrivals.gaps, protocol.n_hypotheses, only_pvalues), warnings


class _Sites:
    """What a result says of the sites one by one: their checks, their signs, and how many have an effect."""

    def __init__(self, protocol: Protocol) -> None:
        settings, size = protocol.settings, protocol.family.n_listed
        self.checks = SiteChecks(settings, size)
        self.signs = np.empty((protocol.n_sites, size), np.uint8) if settings.direction else None
        self.replicability = None
        if settings.replicability:
            self.replicability = Replicability(protocol.n_sites, protocol.n_hypotheses, settings.alpha)
        self._protocol = protocol

    def add(self, report: Report, answer: Report | None = None, listed: Ints | None = None) -> None:
        """A site's `answer` in the second round says more of the `listed` hypotheses."""
        settings, cells = self._protocol.settings, self._protocol.released[report.site]
        self.checks.add(cells, report)
        if self.signs is not None:
            marks = self.signs[settings.sites.index(report.site)]
            marks[:] = sign_marks(settings, cells, report.cells, report.signs)
            if answer is not None:
                marks[listed] = sign_marks(settings, FULL, answer.cells, answer.signs)
        if self.replicability is not None:
            implied = implied_pvalues(settings, cells, report.cells, report.signs)
            if answer is not None:
                implied[listed] = implied_pvalues(settings, FULL, answer.cells, answer.signs)
            self.replicability.add(implied)
