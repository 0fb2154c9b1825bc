"""Between the rounds: from the first reports, the few hypotheses that the full data could reject."""

from collections.abc import Iterable

from fedfwer.centre.arrivals import Arrivals
from fedfwer.centre.two_rounds.rounds import Rounds
from fedfwer.study.protocol import Protocol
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
        Treat a site that sent nothing as all gaps. `combine` must then do so too.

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
    arrivals = Arrivals(protocol, reports, allow_absent_sites)
    if not protocol.settings.follow_up:
        raise FedfwerError("this protocol has one round; use combine, or make one with --follow-up N.")
    return request_of(protocol, rounds_of(protocol, list(arrivals), arrivals))


def rounds_of(protocol: Protocol, first: list[Report], arrivals: Arrivals) -> Rounds:
    """The sites are taken in the protocol's order, so that the list does not depend on that of the files."""
    by_site = {report.site: report for report in first}
    return Rounds(
        protocol.settings, protocol.n_hypotheses, [by_site[site] for site in protocol.sites], arrivals.gaps
    )


def request_of(protocol: Protocol, rounds: Rounds) -> Request:
    warnings = []
    if rounds.n_candidates > len(rounds.positions):
        warnings.append(
            f"The full data could reject any of {rounds.n_candidates:,} hypotheses, but --follow-up allows "
            f"{len(rounds.positions):,}, so the list was cut to the strongest. The result may not be exact."
        )
    names = tuple(protocol.family.identifiers.gather(rounds.positions))
    return Request(protocol.fingerprint, rounds.positions, names, tuple(warnings))
