"""The centre's work on the second reports: check them against the first, decide, and estimate."""

from collections.abc import Mapping

import numpy as np

from fedfwer.centre.arrivals import Arrivals, place_of
from fedfwer.centre.decisions import Calibrated, SecondRound
from fedfwer.centre.two_rounds.estimates import estimates_of
from fedfwer.site.evidence import InFull, in_cells
from fedfwer.study.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.study.request import Request
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import counted, listing
from fedfwer.workflow.shortlist import request_of, rounds_of


def decide_both_rounds(
    protocol: Protocol, first: list[Report], arrivals: Arrivals
) -> tuple[Calibrated, SecondRound, list[str]]:
    answers = {site: arrivals.second[site] for site in protocol.sites if site in arrivals.second}
    if not answers:
        raise FedfwerError(
            "this protocol has a second round, and there is one set of decisions, so first reports alone are not "
            "combined. Run `fedfwer shortlist`, have each site answer it with `report --request`, and give combine "
            "the reports of both rounds."
        )
    rounds = rounds_of(protocol, first, arrivals)
    request = request_of(protocol, rounds)
    for report in first:
        if report.site in answers:
            _check_answer(protocol, request, report, answers[report.site])
    decisions, n_unresolved = rounds.decide(answers)
    effects = {
        site: (np.asarray(each.beside["effects"], float), np.asarray(each.beside["standard_errors"], float))
        for site, each in answers.items()
        if {"effects", "standard_errors"} <= each.beside.keys()
    }
    sent = [*(report for report in first if report.site not in arrivals.absent), *answers.values()]
    second = SecondRound(
        request.positions,
        n_unresolved,
        estimates_of(effects.values()),
        effects,
        sum(each.n_bytes for each in sent),
    )
    return decisions, second, request.warnings + _warnings(protocol, arrivals.absent, answers, second)


def _check_answer(protocol: Protocol, request: Request, first: Report, answer: Report) -> None:
    """The list is the centre's own, recomputed; and each full result must lie in the cell that was sent for it."""
    if answer.request != request.checksum or len(answer.cells) != len(request.positions):
        raise FedfwerError(
            f"{place_of(answer)} answers another request than these first reports give. Give combine the very first "
            "reports that `shortlist` had."
        )
    cells = in_cells(
        protocol, answer.site, InFull(np.asarray(answer.cells, float), answer.signs), request.positions
    )
    differs = cells != first.cells[request.positions]
    if first.signs is not None and answer.signs is not None:
        differs |= answer.signs != first.signs[request.positions]
    if differs.any():
        size, first_name = (
            counted(int(differs.sum()), "hypothesis", "hypotheses"),
            request.names[int(differs.argmax())],
        )
        raise FedfwerError(
            f"{place_of(answer)} contradicts the site's first report on {size}, such as {first_name!r}. Both must "
            "come from the same table, with the same options."
        )


def _warnings(
    protocol: Protocol, absent: list[str], answers: Mapping[str, Report], second: SecondRound
) -> list[str]:
    warnings = []
    if silent := [site for site in protocol.sites if site not in answers and site not in absent]:
        warnings.append(
            f"No second report from {listing(silent)}: each is known by the cautious end of its cells alone."
        )
    if second.n_unresolved:
        more = counted(second.n_unresolved, "more hypothesis", "more hypotheses")
        holds = "so the guarantee holds"
        if protocol.settings.correction == "bh":
            holds = "but BH's bound on the FDR is not promised for a part of them"
        warnings.append(
            f"The result is not exact: the full data could reject {more}. Every rejection is one of the full "
            f"data's, {holds}."
        )
    if second.effects and (lacking := [site for site in answers if site not in second.effects]):
        warnings.append(
            f"The estimates leave out {listing(lacking)}, which sent no effects with standard errors."
        )
    return warnings
