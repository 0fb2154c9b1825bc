"""Check a second round: that its list is the shortlist, that the answers fit the cells, and that it is exact.

The best ends of the cells give p-values at or below those of the full data, and the worst ends at or above. So what
the best ends reject is the shortlist, and what the worst ends reject, with the answers in place of their cells, the
full data reject too. The result is exact if the best ends, with the answers, reject nothing else.
"""

from dataclasses import replace

import numpy as np

from fedfwer.audit.results.claims import Claims
from fedfwer.audit.results.corrections import settle
from fedfwer.audit.results.scores import Received
from fedfwer.audit.results.tails import FINE, FULL, enclose
from fedfwer.study.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.study.request import Request
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.arrays import Bools, Ints
from fedfwer.support.text import counted

_LEEWAY = 1.0001
"""The centre moves its bounds outwards, so it may list a hypothesis that misses the shortlist by less than this."""


def faults_in_answers(claims: Claims, protocol: Protocol, received: Received) -> list[str]:
    """Each second report must answer the list that the results mark, and lie in the site's first cells."""
    listed, reasons = received.listed, []
    request = Request(protocol.fingerprint, listed, tuple(protocol.family.identifiers.gather(listed)))
    for first, site_map in zip(received.first, received.settings.maps_by_site(), strict=True):
        if (answer := received.answers.get(first.site)) is None:
            continue
        if answer.request != request.checksum or len(answer.cells) != len(listed):
            reasons.append(f"site {first.site} answered another list than the results mark as followed_up")
        elif (outside := ~_lies_in_cell(received.settings, site_map, first, answer, listed)).any():
            marked = np.isin(np.arange(received.size), listed[outside])
            reasons.append(
                f"the two reports of site {first.site} contradict each other on {claims.named(marked)}"
            )
    return reasons


def _lies_in_cell(
    settings: Settings, site_map: SiteMap, first: Report, answer: Report, listed: Ints
) -> Bools:
    cells, pvalues = first.cells[listed].astype(np.int64), np.maximum(answer.cells, 0.0)
    ends, is_alike = np.array([0, *site_map.edges, 1]), np.ones(len(listed), np.bool_)
    if settings.is_mirrored and answer.signs is not None:
        pvalues = np.where(answer.signs == 0, 0.5, pvalues / 2)
        cells = np.where((answer.signs < 0) & (cells > 0), len(ends) - cells, cells)
    elif first.signs is not None:
        is_alike = first.signs[listed] == answer.signs
    return np.where(
        cells == 0, answer.gaps, is_alike & (ends[cells - 1] <= pvalues) & (pvalues <= ends[cells])
    )


def check_list(claims: Claims, received: Received) -> tuple[str, list[str]]:
    """What is proved of the list, and why it is not what the first reports imply."""
    first, most = replace(received, answers={}, end="best"), received.settings.follow_up or 0
    is_listed, size, reasons = claims.flags("followed_up"), len(received.listed), []
    if claims.overall.get("n_followed_up", size) != size:
        reasons.append(
            f"the results give n_followed_up as {claims.overall['n_followed_up']}, but it is {size}"
        )
    if size > most:
        reasons.append(f"the list has {size:,} hypotheses, but the protocol allows {most:,}")
    shortlist = settle(first).possibly
    if (is_listed & ~shortlist).any() and (extra := is_listed & ~settle(first, None, _LEEWAY).possibly).any():
        reasons.append(f"the list has {claims.named(extra)} that the first reports do not shortlist")
    finding = f"The list of {size:,} is the shortlist that the first reports give"
    if (left_out := shortlist & ~is_listed).any():
        finding += ", cut to its strongest"
        if size < most:
            reasons.append(f"the list had room for {claims.named(left_out)} of the shortlist, and lacks them")
        elif (stronger := _stronger(replace(first, end="middle"), left_out)).any():
            reasons.append(f"the list was cut, but not to the strongest: it lacks {claims.named(stronger)}")
    return f"{finding}, and every second report lies in the cells of the first.", reasons


def _stronger(middle: Received, left_out: Bools) -> Bools:
    """Those left out whose p-value at the middle of the cells is clearly below that of one on the list."""
    weakest = enclose(middle, middle.listed, FULL)[0].max()
    rows, stronger = np.flatnonzero(left_out), np.zeros_like(left_out)
    rows = rows[enclose(middle, rows, FINE)[0] < weakest]
    if len(rows):
        stronger[rows] = enclose(middle, rows, FULL)[1] * _LEEWAY < weakest
    return stronger


def check_exact(claims: Claims, received: Received) -> tuple[str, list[str]]:
    """Whether the decisions are those of the full data, and why the results may not say so."""
    unresolved = settle(replace(received, end="best")).possibly & ~claims.flags("rejected")
    if not (count := int(unresolved.sum())):
        return "The result is exact: the full data reject these hypotheses and no other.", []
    finding = f"The result is not exact: the full data might reject {counted(count, 'more', 'more')}."
    if claims.overall.get("exact") or claims.overall.get("n_unresolved", count) < count:
        stated = "to be exact" if claims.overall.get("exact") else "fewer unresolved hypotheses"
        return finding, [
            f"the results claim {stated}, but the full data might reject {claims.named(unresolved)} too"
        ]
    return finding, []
