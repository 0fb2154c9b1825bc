"""The centre's step: check the reports against the protocol, and decide the family."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import assert_never, cast

import numpy as np

from fedfwer.centre import masked, model_aware, one_round, weighted
from fedfwer.centre.arrivals import Arrivals
from fedfwer.centre.checks.gaps import floor_warnings, gap_warnings
from fedfwer.centre.checks.sites import SiteChecks
from fedfwer.centre.estimates import SiteResults
from fedfwer.centre.findings import Calibrated, Drawn
from fedfwer.centre.loci import has_loci, loci_of
from fedfwer.centre.replicability import Replicability
from fedfwer.centre.result import Result
from fedfwer.centre.tally import Tallies
from fedfwer.centre.totals import Totals
from fedfwer.centre.two_rounds.answers import decide_both_rounds
from fedfwer.files.checks import recheck
from fedfwer.procedure.encodings.weighted import WithWeights
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Masked, ModelAware, OneRound, Procedure, TwoRounds
from fedfwer.study.options.maps import FULL
from fedfwer.study.report import InFull, Report
from fedfwer.support.arrays import Ints
from fedfwer.support.store import Store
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
    arrivals = Arrivals(protocol, reports, allow_absent_sites=allow_absent_sites)
    procedure, size = protocol.procedure, protocol.family.n_listed
    # The check builds the null distribution, which takes about as long as adding up the reports.
    checked = meanwhile(lambda: recheck(protocol.settings, protocol.n_hypotheses), size)
    if isinstance(procedure, Masked):
        found = _from_totals(procedure, arrivals)
    else:
        found = _from_sites(procedure, arrivals, checked)
    remarks = [
        *protocol.warnings,
        *checked(),
        *arrivals.site_warnings(),
        *found.remarks,
        *arrivals.gap_warnings(),
    ]
    result = replace(
        found,
        remarks=(*remarks, *found.review.warnings),
        absent=tuple(arrivals.absent),
        reports=arrivals.reports if isinstance(arrivals.reports, Collection) else None,
    )
    return _with_loci(result) if has_loci(protocol.family) else result


def _from_totals(procedure: Masked, arrivals: Arrivals) -> Result:
    protocol, size = arrivals.protocol, arrivals.protocol.family.n_listed
    totals, review = Totals.of(procedure, arrivals, size), masked.review_of(procedure, size)
    decisions, remarks = masked.decide(procedure, totals, size)
    arrivals.n_gaps = {each.site: each.n_gaps for each in review.sites}
    gaps = protocol.n_sites - totals.counts
    return Result(protocol, protocol.family, decisions, review, gaps, tuple(remarks), in_full=totals)


def _from_sites(procedure: Procedure, arrivals: Arrivals, checked: Callable[[], object]) -> Result:
    protocol, size = arrivals.protocol, arrivals.protocol.family.n_listed
    sites, second, in_full = _Sites(procedure, size), None, None
    decisions: Calibrated | Drawn
    match procedure:
        case OneRound(encoding=WithWeights()):
            in_full = SiteResults(procedure, _kept(arrivals, sites))
            decisions, remarks = weighted.decide(procedure, in_full.by_site, arrivals.gaps, size), []
        case OneRound():
            tallies = _added_up(arrivals, sites, checked)
            decisions = one_round.decide(procedure, tallies, arrivals.gaps)
            remarks = floor_warnings(procedure, tallies[0])
            remarks += gap_warnings(procedure, arrivals.gaps.counts, arrivals.absent)
        case ModelAware():
            whole = _added_up(arrivals, sites, checked)[0].whole
            decisions, remarks = model_aware.decide(procedure, whole), []
        case TwoRounds():
            first = list(arrivals)
            decisions, second, in_full, remarks = decide_both_rounds(procedure, first, arrivals)
            for report in first:
                sites.add(report, arrivals.second.get(report.site), second.positions)
        case _:
            assert_never(procedure)
    return Result(
        protocol,
        protocol.family,
        decisions,
        sites.checks.review,
        arrivals.gaps.counts,
        remarks=(*remarks, *([] if in_full is None else in_full.warnings)),
        fewest_sites=None if sites.replicability is None else sites.replicability.bounds(size),
        sign_marks=sites.sign_marks,
        second=second,
        in_full=in_full,
    )


def _with_loci(result: Result) -> Result:
    rows = np.flatnonzero(result.rejected)
    return replace(result, loci=loci_of(result.family, rows, result.evidence_at(rows)))


def _kept(arrivals: Arrivals, sites: "_Sites") -> Mapping[str, InFull]:
    """Return the full reports in the protocol's order. Random effects need them twice, so large ones wait on disk."""
    kept = Store[InFull]()
    for report in arrivals:
        sites.add(report)
        kept[report.site] = cast("InFull", report.unmasked)
    kept.reorder(arrivals.protocol.sites)
    return kept


def _added_up(arrivals: Arrivals, sites: "_Sites", checked: Callable[[], object]) -> Tallies:
    """Add up each report as it arrives, and return the tallies once the protocol has been `checked`."""
    tallies = Tallies(arrivals.protocol.procedure, arrivals.protocol.family.n_listed)
    for report in arrivals:
        sites.add(report)
        tallies.add(report.site, report.unmasked)
    # These are computed when first read, which is best done while the null distribution is still being built.
    _ = [tally.whole for tally in tallies], sites.checks.review.warnings
    checked()
    return tallies


class _Sites:
    """What a result says of the sites one by one: their checks, their signs, and how many have an effect."""

    def __init__(self, procedure: Procedure, size: int) -> None:
        n_sites = len(procedure.released)
        self.checks = SiteChecks(procedure)
        self.sign_marks = np.empty((n_sites, size), np.uint8) if procedure.encoding.has_direction else None
        self.replicability = None
        if procedure.replicability:
            self.replicability = Replicability(n_sites, procedure.n_corrected, procedure.alpha)
        self._procedure = procedure

    def add(self, report: Report, answer: Report | None = None, shortlist: Ints | None = None) -> None:
        """Take a site's first report. Its `answer` in the second round says more of the shortlist."""
        encoding, cells = self._procedure.encoding, self._procedure.released[report.site]
        self.checks.add(report, answer)
        if self.sign_marks is not None:
            marks = self.sign_marks[self._procedure.sites.index(report.site)]
            marks[:] = encoding.sign_marks(report.unmasked, cells)
            if answer is not None:
                marks[shortlist] = encoding.sign_marks(answer.unmasked, FULL)
        if self.replicability is not None:
            pvalues = encoding.own_pvalues(report.unmasked, cells)
            if answer is not None:
                pvalues[shortlist] = encoding.own_pvalues(answer.unmasked, FULL)
            self.replicability.add(pvalues)
