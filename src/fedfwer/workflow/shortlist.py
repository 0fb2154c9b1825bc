"""Between the rounds: from the first reports, the few hypotheses that the full data could reject."""

from collections.abc import Iterable

from fedfwer.centre.arrivals import Arrivals
from fedfwer.centre.two_rounds.answers import first_round
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import TwoRounds
from fedfwer.study.report import Report
from fedfwer.study.request import Request
from fedfwer.support.errors import FedfwerError


def shortlist(protocol: Protocol, reports: Iterable[Report], *, allow_absent_sites: bool = False) -> Request:
    """List the hypotheses to ask the sites about in the second round.

    No other hypothesis can be rejected on the full data. If there are more than the protocol's `follow_up`, the
    strongest are kept, and the request has a warning.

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
    if not isinstance(protocol.procedure, TwoRounds):
        raise FedfwerError("this protocol has one round; use combine, or make one with --follow-up N.")
    return first_round(protocol.procedure, list(arrivals), arrivals)[1]
