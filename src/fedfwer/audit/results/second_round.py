"""Check a second round: that it asked for the shortlist, that its reports fit the cells, and that it is exact.

The best ends of the cells give p-values at or below those of the full data, and the worst ends at or above. So what
the best ends reject is the shortlist, and what the worst ends reject, with second reports in place of their cells,
the full data reject too. The result is exact if the best ends, with the second reports, reject nothing else, and
cannot turn a rejection's direction. Nothing bounds the data of an absent site, so without it no result is exact.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fedfwer.audit.results.claims import Claims
from fedfwer.audit.results.directions import open_directions
from fedfwer.audit.results.scores import Received, Sent, squared_weights
from fedfwer.audit.results.tails import FINE, FULL, enclose, settle
from fedfwer.audit.verdict import Finding
from fedfwer.study.protocol import StoredProtocol
from fedfwer.study.report import Report
from fedfwer.study.request import Request
from fedfwer.study.settings import SiteMap
from fedfwer.support.arrays import Bools, Ints
from fedfwer.support.text import counted, listing

_LEEWAY = 1.0001
"""The centre moves its bounds outwards, so it may list a hypothesis that misses the shortlist by less than this."""


def faults_in_requests(protocol: StoredProtocol, rows: Ints, answers: Mapping[str, Report]) -> list[str]:
    """Name each second report that answers another list than these rows, which the results mark."""
    request = Request(protocol.fingerprint, rows, tuple(protocol.family.identifiers.gather(rows)))
    return [
        f"site {site} answered another list than the results mark as followed_up"
        for site in protocol.sites
        if site in answers
        and (answers[site].request != request.checksum or len(answers[site].cells) != len(rows))
    ]


def faults_in_second_reports(claims: Claims, received: Received) -> list[str]:
    """Name each second report that leaves the site's first cells."""
    rows, reasons = received.shortlisted, []
    for first, site_map in received.with_maps(received.study.stored.maps):
        if (second := received.second.get(first.site)) is None:
            continue
        if (outside := ~_agrees(received, site_map, first, second)).any():
            names = claims.named(np.isin(np.arange(received.n_rows), rows[outside]))
            reasons.append(f"the two reports of site {first.site} contradict each other on {names}")
    return reasons


def _agrees(received: Received, site_map: SiteMap, first: Sent, second: Sent) -> Bools:
    """Mark the results that lie in the cell and any class of weight that were first sent. A gap must stay one."""
    study, rows = received.study, received.shortlisted
    agrees = second.lies_in_cells(study, site_map, first, rows)
    if study.pooled:
        low, high = squared_weights(study.pooled, first, rows)
        given, _ = squared_weights(study.pooled, second, np.arange(len(rows)))
        agrees &= (low <= given) & (given < high)
    return np.where(first.gaps[rows], second.gaps, agrees)


def check_shortlist(claims: Claims, received: Received) -> Finding:
    """Check that the rows which the results mark as followed up are those that the first reports shortlist."""
    first, most = replace(received, second={}, end="best"), received.study.stored.follow_up or 0
    is_marked, size, reasons = claims.flags("followed_up"), len(received.shortlisted), []
    if (stated := claims.overall.get("n_followed_up", size)) != size:
        reasons.append(f"the results give n_followed_up as {stated}, but it is {size}")
    if size > most:
        reasons.append(f"the list has {size:,} hypotheses, but the protocol allows {most:,}")
    always = np.isin(np.arange(1, received.n_rows + 1), received.study.stored.always)
    if (always & ~is_marked).any():
        reasons.append(
            f"the list lacks {claims.named(always & ~is_marked)}, which the protocol puts on every list"
        )
    shortlist = settle(first).possibly
    extra = is_marked & ~shortlist & ~always
    if extra.any() and (extra := extra & ~settle(first, None, _LEEWAY).possibly).any():
        reasons.append(f"the list has {claims.named(extra)} that the first reports do not shortlist")
    finding = f"The list of {size:,} is the shortlist that the first reports give"
    if always.any():
        finding += ", with those that are on every list"
    if (left_out := shortlist & ~is_marked & ~always).any():
        is_by_strength = received.study.correction.treats_hypotheses_alike  # A plan's list goes by its order.
        finding += ", cut to its strongest" if is_by_strength else ", cut short"
        if size < most:
            reasons.append(f"the list had room for {claims.named(left_out)} of the shortlist, and lacks them")
        elif (
            is_by_strength
            and (stronger := _stronger(replace(first, end="middle"), is_marked & ~always, left_out)).any()
        ):
            reasons.append(f"the list was cut, but not to the strongest: it lacks {claims.named(stronger)}")
    held = "cells and the classes of weight" if received.study.pooled else "cells"
    return f"{finding}, and every second report lies in the {held} of the first.", reasons


def _stronger(middle: Received, chosen: Bools, left_out: Bools) -> Bools:
    """Mark those left out whose p-value at the middle of the cells is clearly below a chosen one."""
    if not chosen.any():
        return chosen
    weakest = enclose(middle, np.flatnonzero(chosen), FULL)[0].max()
    rows, stronger = np.flatnonzero(left_out), np.zeros_like(left_out)
    rows = rows[enclose(middle, rows, FINE)[0] < weakest]
    if len(rows):
        stronger[rows] = enclose(middle, rows, FULL)[1] * _LEEWAY < weakest
    return stronger


def _unresolved(best: Received, rejected: Bools) -> tuple[Bools, Bools]:
    """Return the kept hypotheses that the full data might reject, and apart from them those kept by a rounding.

    The centre rounds p-values up, on full reports too. So it may keep one that is known in full and lies on its
    threshold, with any that wait on that step. A bound from cells is excused only beside such a one.
    """
    found = settle(best)
    unresolved, is_known = found.possibly & ~rejected, best.known_in_full()
    if (unresolved & is_known).any():
        small = np.flatnonzero(found.pvalues[0] <= best.study.alpha)
        on_threshold = unresolved & ~settle(best, small, 1 / _LEEWAY).possibly
        if (on_threshold & is_known).any():
            return unresolved & ~on_threshold, on_threshold
    return unresolved, np.zeros_like(rejected)


def check_exact(claims: Claims, received: Received, absent: Sequence[str]) -> Finding:
    """Find whether the decisions and their directions are those of the full data, and check what the results say."""
    rejected = claims.flags("rejected")
    if absent:
        unresolved, may_turn = ~rejected, rejected & (len(received.study.sides) == 2)
        on_threshold = np.zeros_like(rejected)
    else:
        unresolved, on_threshold = _unresolved(replace(received, end="best"), rejected)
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
        but = f", but for a rounding in {claims.named(on_threshold)}" if on_threshold.any() else ""
        return f"The result is exact: the full data reject these hypotheses{same} and no other{but}.", []
    if claims.overall.get("exact"):
        reasons = [f"the results claim to be exact, but {doubts[0]}; run `fedfwer combine` again"]
    if absent:
        return f"The result is not exact: it has no data from {listing(absent)}.", reasons
    return f"The result is not exact: the full data might {', and '.join(changes)}.", reasons
