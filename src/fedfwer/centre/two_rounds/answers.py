"""The centre's work between and after the rounds: make the request, check the answers, and decide."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from fedfwer.centre.arrivals import Arrivals, place_of
from fedfwer.centre.estimates import SiteResults
from fedfwer.centre.findings import Calibrated, SecondRound
from fedfwer.centre.two_rounds.rounds import Rounds
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import TwoRounds
from fedfwer.site.reports import in_cells
from fedfwer.study.report import InCells, InFull, Report
from fedfwer.study.request import Request
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import counted, listing


def first_round(procedure: TwoRounds, first: Sequence[Report], arrivals: Arrivals) -> tuple[Rounds, Request]:
    """Return what the first reports allow, and the request.

    The sites are taken in the protocol's order, so that the list does not depend on that of the files.
    """
    contents = {report.site: cast("InCells", report.content) for report in first}
    rounds = Rounds(procedure, {site: contents[site] for site in procedure.sites}, arrivals.gaps)
    warnings = []
    if rounds.n_candidates > len(rounds.positions):
        warnings.append(
            f"The {_known_data(arrivals.absent)} could reject any of {rounds.n_candidates:,} hypotheses, but "
            f"--follow-up allows {len(rounds.positions):,}, so the list was cut to the strongest. The result may not "
            "be exact."
        )
    names = tuple(arrivals.protocol.family.identifiers.gather(rounds.positions))
    return rounds, Request(arrivals.protocol.fingerprint, rounds.positions, names, tuple(warnings))


def _known_data(absent: Sequence[str]) -> str:
    """Return the name of the data that the first reports bound."""
    return "full data of the sites that reported" if absent else "full data"


def decide_both_rounds(
    procedure: TwoRounds, first: Sequence[Report], arrivals: Arrivals
) -> tuple[Calibrated, SecondRound, SiteResults, list[str]]:
    """Return the decisions, how the second round went, its results, and warnings."""
    protocol = arrivals.protocol
    answers = {site: arrivals.second[site] for site in protocol.sites if site in arrivals.second}
    if not answers:
        raise FedfwerError(
            "this protocol has a second round, and there is one set of decisions, so first reports alone are not "
            "combined. Run `fedfwer shortlist`, have each site answer it with `report --request`, and give combine "
            "the reports of both rounds."
        )
    rounds, request = first_round(procedure, first, arrivals)
    for report in first:
        if report.site in answers:
            answers[report.site] = arrivals.second[report.site] = check_answer(
                protocol, request, report, answers[report.site]
            )
    results = {site: cast("InFull", answer.content) for site, answer in answers.items()}
    decisions, unresolved = rounds.decide(results)
    sent = [*(report for report in first if report.site not in arrivals.absent), *answers.values()]
    n_bytes = sum(report.n_bytes for report in sent)
    second = SecondRound(request.positions, unresolved, n_bytes)
    silent = [report for report in first if report.site not in answers]
    is_whole = np.logical_and.reduce([each.gaps[request.positions] for each in silent], initial=True)
    in_full = SiteResults(procedure.on_full_data, results, request.positions, is_whole if silent else None)
    warnings = request.warnings + _warnings(procedure, arrivals.absent, answers, second)
    return decisions, second, in_full, warnings


def check_answer(protocol: Protocol, request: Request, first: Report, answer: Report) -> Report:
    """Return the answer as the test reads it. Refuse one to another list, or a result outside its first cell."""
    if answer.request != request.checksum or answer.n_hypotheses != len(request.positions):
        remedy = "Give combine the very first reports that `shortlist` had."
        if cast("TwoRounds", protocol.procedure).most_requests > 1:
            remedy += (
                " After a corrected or late report, run `shortlist` again, and have every site answer that."
            )
        raise FedfwerError(
            f"{place_of(answer)} answers another request than these first reports give. {remedy}"
        )
    if (margins := protocol.procedure.margins) is not None:
        answer = answer.against(margins[request.positions])
    sent = cast("InCells", first.content).take(request.positions)
    implied = in_cells(protocol, answer.site, cast("InFull", answer.content), request.positions)
    differs = implied.cells != sent.cells
    if sent.signs is not None:
        differs |= implied.signs != sent.signs
    if sent.classes is not None:
        differs |= implied.classes != sent.classes
    if differs.any():
        size, first_name = (
            counted(int(differs.sum()), "hypothesis", "hypotheses"),
            request.names[differs.argmax()],
        )
        raise FedfwerError(
            f"{place_of(answer)} contradicts the site's first report on {size}, such as {first_name!r}. Both must "
            "come from the same table, with the same options."
        )
    return answer


def _warnings(
    procedure: TwoRounds, absent: list[str], answers: Mapping[str, Report], second: SecondRound
) -> list[str]:
    warnings = []
    if silent := [site for site in procedure.sites if site not in answers and site not in absent]:
        warnings.append(
            f"No second report from {listing(silent)}: each is known by the cautious end of its cells alone."
        )
    data = _known_data(absent)
    if absent:
        warnings.append(
            f"The result is not exact: it has no data from {listing(absent)}. The data of all the sites could reject "
            "other hypotheses, and need not reject these."
        )
    if second.unresolved.n_rejections:
        more = counted(second.unresolved.n_rejections, "more hypothesis", "more hypotheses")
        holds = "so the guarantee holds"
        if not procedure.correction.holds_for_subsets:
            holds = "but BH's bound on the FDR is not promised for a part of them"
        warnings.append(
            f"The result is not exact: the {data} could reject {more}. Every rejection is one of theirs, {holds}."
        )
    if second.unresolved.n_directions:
        warnings.append(
            f"The result is not exact: the {data} could give {counted(second.unresolved.n_directions, 'rejection')} "
            "the other direction. The sites' signs differ there, and the cells do not show which side is stronger. "
            "Only a rejection whose p-value is a bound can be affected. A longer --follow-up, with an answer from "
            "every site, settles it."
        )
    return warnings
