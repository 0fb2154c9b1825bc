"""Between the rounds: from the first reports, the few hypotheses that the full data could reject."""

from collections.abc import Iterable
from dataclasses import replace

from fedfwer.centre.arrivals import Arrivals
from fedfwer.centre.checks.sites import review_of
from fedfwer.centre.two_rounds.answers import first_round
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import TwoRounds
from fedfwer.study.report import Report
from fedfwer.study.request import Request
from fedfwer.support.errors import FedfwerError


def shortlist(protocol: Protocol, reports: Iterable[Report], *, allow_absent_sites: bool = False) -> Request:
    """List the hypotheses to ask the sites about in the second round.

    No other hypothesis can be rejected on the full data. If there are more than the protocol's `follow_up`, the
    strongest are kept, and the request has a warning. It also carries the checks on the sites, which are best acted on
    before it is sent.

    Parameters
    ----------
    protocol, reports
        A protocol with `follow_up`, and the first report of each site.
    allow_absent_sites
        Treat a site that sent nothing as all gaps. `combine` must then do so too. The list then covers the other
        sites' data only, and the result is not exact.

    Examples
    --------
    >>> from fedfwer import combine, make_protocol, make_report
    >>> data = {"A": [0.00012, 0.61234, 0.83456], "B": [0.00345, 0.45678, 0.91234]}
    >>> protocol = make_protocol(list(data), ["x", "y", "z"], follow_up=2)
    >>> first = [make_report(protocol, site, data[site]) for site in data]
    >>> request = shortlist(protocol, first)
    >>> second = [make_report(protocol, site, data[site], request=request) for site in data]
    >>> request.hypotheses, combine(protocol, first + second).exact
    (['x'], True)
    """
    arrivals = Arrivals(protocol, reports, allow_absent_sites=allow_absent_sites)
    procedure = _two_rounds(protocol)
    first = list(arrivals)
    request, review = first_round(procedure, first, arrivals)[1], review_of(procedure, first, {})
    warnings = (*request.remarks, *_room_warnings(procedure, request), *review.warnings)
    return replace(request, remarks=warnings, review=review)


def request_for(protocol: Protocol, reports: Iterable[Report]) -> Request:
    """Return the same request without the checks, for a caller that goes straight on to `combine`."""
    arrivals = Arrivals(protocol, reports, allow_absent_sites=False)
    return first_round(_two_rounds(protocol), list(arrivals), arrivals)[1]


def _two_rounds(protocol: Protocol) -> TwoRounds:
    if not isinstance(protocol.procedure, TwoRounds):
        raise FedfwerError("this protocol has one round; use combine, or make one with --follow-up N.")
    return protocol.procedure


def _room_warnings(procedure: TwoRounds, request: Request) -> list[str]:
    """Warn if this list leaves too little room for a corrected one."""
    left = min(procedure.longest_list, procedure.n_hypotheses) - len(request.positions)
    if (
        procedure.most_requests == 1
        or procedure.longest_list >= procedure.n_hypotheses
        or left >= len(request.positions)
    ):
        return []
    return [
        f"This list leaves room for {left:,} other hypotheses under --follow-up, and a later request can add no more. "
        "Settle any doubts, and wait for any late site, before you send it."
    ]
