"""Check a second round: that it asked for the shortlist, that its reports fit the cells, and that it is exact.

The best ends of the cells give p-values at or below those of the full data, and the worst ends at or above. So what
the best ends reject is the shortlist, and what the worst ends reject, with second reports in place of their cells,
the full data reject too. The result is exact if the best ends, with the second reports, reject nothing else, and
cannot turn a rejection's direction. Nothing bounds the data of an absent site, so without it no result is exact.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedfwer.audit.results.claims import Claims
from fedfwer.audit.results.directions import open_directions
from fedfwer.audit.results.scores import Received, Sent
from fedfwer.audit.results.tails import FINE, FULL, enclose, settle
from fedfwer.audit.verdict import Finding
from fedfwer.study.protocol import StoredProtocol
from fedfwer.study.request import Request
from fedfwer.study.settings import SiteMap
from fedfwer.support.arrays import Bools
from fedfwer.support.text import counted, listing

_LEEWAY = 1.0001
"""The centre moves its bounds outwards, so it may list a hypothesis that misses the shortlist by less than this."""


def faults_in_second_reports(claims: Claims, protocol: StoredProtocol, received: Received) -> list[str]:
    """Name each second report that answers another list than the results mark, or leaves the site's first cells."""
    rows, reasons = received.shortlisted, []
    request = Request(protocol.fingerprint, rows, tuple(protocol.family.identifiers.gather(rows)))
    for first, site_map in received.with_maps(protocol.settings.maps):
        if (second := received.second.get(first.site)) is None:
            continue
        if second.request != request.checksum or len(second.values) != len(rows):
            reasons.append(f"site {first.site} answered another list than the results mark as followed_up")
        elif (outside := ~_lies_in_cell(received, site_map, first, second)).any():
            names = claims.named(np.isin(np.arange(received.n_rows), rows[outside]))
            reasons.append(f"the two reports of site {first.site} contradict each other on {names}")
    return reasons


def _lies_in_cell(received: Received, site_map: SiteMap, first: Sent, second: Sent) -> Bools:
    cells, pvalues = first.cells(received.shortlisted), np.maximum(second.values, 0.0)
    ends, has_same_sign = np.array([0, *site_map.edges, 1]), np.ones(len(cells), np.bool_)
    if received.study.is_mirrored and second.signs is not None:
        pvalues = np.where(second.signs == 0, 0.5, pvalues / 2)
        cells = np.where((second.signs < 0) & (cells > 0), len(ends) - cells, cells)
    elif first.signs is not None:
        has_same_sign = first.signs[received.shortlisted] == second.signs
    is_inside = (ends[cells - 1] <= pvalues) & (pvalues <= ends[cells])
    return np.where(cells == 0, second.gaps, has_same_sign & is_inside)


def check_shortlist(claims: Claims, received: Received) -> Finding:
    """Check that the rows which the results mark as followed up are those that the first reports shortlist."""
    first, most = replace(received, second={}, end="best"), received.study.stored.follow_up or 0
    is_marked, size, reasons = claims.flags("followed_up"), len(received.shortlisted), []
    if (stated := claims.overall.get("n_followed_up", size)) != size:
        reasons.append(f"the results give n_followed_up as {stated}, but it is {size}")
    if size > most:
        reasons.append(f"the list has {size:,} hypotheses, but the protocol allows {most:,}")
    shortlist = settle(first).possibly
    extra = is_marked & ~shortlist
    if extra.any() and (extra := is_marked & ~settle(first, None, _LEEWAY).possibly).any():
        reasons.append(f"the list has {claims.named(extra)} that the first reports do not shortlist")
    finding = f"The list of {size:,} is the shortlist that the first reports give"
    if (left_out := shortlist & ~is_marked).any():
        finding += ", cut to its strongest"
        if size < most:
            reasons.append(f"the list had room for {claims.named(left_out)} of the shortlist, and lacks them")
        elif (stronger := _stronger(replace(first, end="middle"), left_out)).any():
            reasons.append(f"the list was cut, but not to the strongest: it lacks {claims.named(stronger)}")
    return f"{finding}, and every second report lies in the cells of the first.", reasons


def _stronger(middle: Received, left_out: Bools) -> Bools:
    """Mark those left out whose p-value at the middle of the cells is clearly below a shortlisted one."""
    weakest = enclose(middle, middle.shortlisted, FULL)[0].max()
    rows, stronger = np.flatnonzero(left_out), np.zeros_like(left_out)
    rows = rows[enclose(middle, rows, FINE)[0] < weakest]
    if len(rows):
        stronger[rows] = enclose(middle, rows, FULL)[1] * _LEEWAY < weakest
    return stronger


def check_exact(claims: Claims, received: Received, absent: Sequence[str]) -> Finding:
    """Find whether the decisions and their directions are those of the full data, and check what the results say."""
    rejected = claims.flags("rejected")
    if absent:
        unresolved, may_turn = ~rejected, rejected & (len(received.study.sides) == 2)
    else:
        unresolved = settle(replace(received, end="best")).possibly & ~rejected
        may_turn = open_directions(received, rejected)
    doubts = [f"they have no data from {listing(absent)}"] if absent else []
    changes, reasons = [], []
    if count := int(unresolved.sum()):
        changes.append(f"reject {count:,} more")
        doubts.append(f"the full data might reject {claims.named(unresolved)} too")
        if claims.overall.get("n_unresolved", count) < count:
            reasons.append(f"the results claim fewer unresolved hypotheses, but {doubts[-1]}")
    if count := int(may_turn.sum()):
        changes.append(f"give {counted(count, 'rejection')} the other direction")
        doubts.append(f"the full data might give {claims.named(may_turn)} the other direction")
        if claims.overall.get("n_open_directions", count) < count:
            reasons.append(f"the results claim fewer open directions, but {doubts[-1]}")
    if not doubts:
        same = ", each in the same direction," if len(received.study.sides) == 2 else ""
        return f"The result is exact: the full data reject these hypotheses{same} and no other.", []
    if claims.overall.get("exact"):
        reasons = [f"the results claim to be exact, but {doubts[0]}; run `fedfwer combine` again"]
    if absent:
        return f"The result is not exact: it has no data from {listing(absent)}.", reasons
    return f"The result is not exact: the full data might {', and '.join(changes)}.", reasons
