"""The auditor's step: prove a protocol's level, and every rejection of a study that was run under it."""

import os
from collections.abc import Iterable
from dataclasses import replace

from fedfwer.audit.verdict import Verdict
from fedfwer.centre.arrivals import Arrivals
from fedfwer.centre.checks.sites import review_of
from fedfwer.centre.result import Result
from fedfwer.files.atomic import PathLike
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Masked, TwoRounds
from fedfwer.study.protocol import check_protocol
from fedfwer.study.report import Report
from fedfwer.support.errors import FedfwerError


def verify(
    protocol: Protocol,
    reports: Iterable[Report] | None = None,
    results: Result | PathLike | None = None,
    *,
    allow_absent_sites: bool = False,
) -> Verdict:
    """Prove every rejection in exact or outward-rounded arithmetic, with no code of the rules.

    Parameters
    ----------
    protocol
        Given alone, only its level is checked, as by `fedfwer.theory.verify_protocol`.
    reports, allow_absent_sites
        What `combine` was given.
    results
        A result, or the name of a results file in CSV, TSV, Parquet or JSON.

    Returns
    -------
    Verdict
        `holds` says whether all of it follows, `claim` what was and was not checked, and `reasons` what fails.

    Raises
    ------
    FedfwerError
        If the results cannot be read, or `combine` would refuse a report as not belonging to this protocol.

    Examples
    --------
    >>> from fedfwer import combine, make_protocol, make_report
    >>> protocol = make_protocol(sites=["A", "B"], hypotheses=["x", "y"], report="threshold:0.15")
    >>> reports = [make_report(protocol, "A", [0.01, 0.02]), make_report(protocol, "B", [0.1, 0.7])]
    >>> verify(protocol, reports, combine(protocol, reports)).holds
    True
    """
    from fedfwer.audit.protocols import verify_protocol
    from fedfwer.audit.results.check import check_results
    from fedfwer.files.claims import claims_of, load_claims

    check_protocol(protocol)
    if reports is None and results is None:
        return verify_protocol(protocol)
    if reports is None or results is None:
        raise FedfwerError(
            "results are proved from the reports, so give both or neither: fedfwer verify PROTOCOL REPORT... "
            "--results FILE."
        )
    if not isinstance(results, Result | str | os.PathLike):
        raise FedfwerError(
            f"results is a {type(results).__name__}, but must be a result or the name of its file."
        )
    claims = claims_of(results) if isinstance(results, Result) else load_claims(results)
    arrivals = Arrivals(protocol, reports, allow_absent_sites=allow_absent_sites)
    if isinstance(protocol.procedure, Masked):  # No site may be absent, and none can be reviewed by itself.
        return check_results(protocol, arrivals, {}, [], claims)
    first = {report.site: report for report in arrivals}
    if isinstance(protocol.procedure, TwoRounds) and not arrivals.second:
        raise FedfwerError("this protocol has a second round; give verify the reports of both rounds.")
    in_order = [first[site] for site in protocol.sites]
    verdict = check_results(protocol, in_order, arrivals.second, arrivals.absent, claims)
    review = review_of(protocol.procedure, in_order, arrivals.second)
    if not review.doubts:
        return verdict
    caveat = "But this proves the arithmetic alone, and the reports raise doubts about the sites' tables."
    return replace(verdict, claim="\n".join([verdict.claim, caveat, *review.warnings]))
