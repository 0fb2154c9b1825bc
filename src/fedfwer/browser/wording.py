"""What a protocol asks of a site, in words for someone who is no statistician."""

from itertools import pairwise

import numpy as np

from fedfwer.procedure.description import MEASURES
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Procedure, TwoRounds
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.pvalues import z_of
from fedfwer.support.text import counted, listing

_SOUGHT = {
    None: "an effect",
    "greater": "a positive effect (a ratio above 1)",
    "less": "a negative effect (a ratio below 1)",
    "either": "an effect in either direction",
}
_WEIGHTS = {
    "errors": "the standard error to within a factor of 1.41",
    "sizes": "the sample size to within a factor of 2",
}


def overview_of(protocol: Protocol) -> list[tuple[str, str]]:
    """Return labels and sentences that say what the protocol fixes, and what leaves a site."""
    procedure = protocol.procedure
    rows = [("Question", _question(procedure))]
    sites_by_text: dict[str, list[str]] = {}
    for site, cells in procedure.released.items():
        sites_by_text.setdefault(first_report_text(procedure.encoding, cells), []).append(site)
    for text, sites in sites_by_text.items():
        rows.append(("What leaves", text if len(sites_by_text) == 1 else f"From {listing(sites)}. {text}"))
    later = "Nothing: the study has one round."
    if isinstance(procedure, TwoRounds):
        later = (
            f"The centre may ask for {_in_full(procedure.encoding)} of at most "
            f"{counted(procedure.longest_list, 'hypothesis', 'hypotheses')}, in at most "
            f"{counted(procedure.most_requests, 'request')}."
        )
    caution = "No record of a person leaves, but a report is not anonymous: its signs can show who took part"
    if isinstance(procedure, TwoRounds) or procedure.encoding.weighted_by:
        caution += ", and an effect with its standard error can reveal small counts"
    if not (procedure.encoding.has_direction or isinstance(procedure, TwoRounds)):
        caution = "No record of a person leaves, but a report is not differentially private"
    return [*rows, ("Later", later), ("Privacy", f"{caution}.")]


def _question(procedure: Procedure) -> str:
    sought = _SOUGHT[procedure.encoding.direction]
    if procedure.margins is not None:
        sought = f"an effect {'above' if procedure.encoding.direction == 'greater' else 'below'} its margin"
    text = (
        f"Which of {counted(procedure.n_hypotheses, 'hypothesis', 'hypotheses')} show {sought}, over "
        f"{counted(len(procedure.sites), 'site')} ({listing(procedure.sites)})? The list, the test and its level of "
        f"{procedure.alpha:g} are fixed."
    )
    if procedure.margins is not None:
        text += " So is each margin, against which a z score is taken."
    return f"{text} Each effect is the {MEASURES[procedure.measure]}." if procedure.measure else text


def first_report_text(encoding: Encoding, cells: ReportMap) -> str:
    """Return what a first report with these cells holds."""
    if cells.is_full and encoding.weighted_by:
        return f"For each hypothesis: {_in_full(encoding)}, with every digit, as far as you have them."
    subject = "the one-sided p-value" if _is_one_sided(encoding) else "the p-value"
    if encoding.has_mirrored_cells and not cells.is_full:
        subject = "the z score, which shows the effect's direction and the strength of the evidence"
    elif encoding.weighted_by == "errors":
        subject = "the p-value of the effect over its standard error"
    text = (
        f"{subject} itself"
        if cells.is_full
        else f"which of {cells.n_cells:,} ranges, called cells, holds {subject}"
    )
    if encoding.sends_signs(is_full=cells.is_full):
        text += "; and the sign of the effect"
    if encoding.weighted_by:
        text += f"; and {_WEIGHTS[encoding.weighted_by]}"
    return (
        f"For each hypothesis: {text}.{' No sign leaves in this round.' if encoding.withholds_signs else ''}"
    )


def _in_full(encoding: Encoding) -> str:
    """Return what a second report, or a weighted test's full one, holds. Without alleles there is no frequency."""
    return (
        f"the {'' if encoding.weighted_by == 'errors' else 'p-value, '}effect, standard error and sample size"
    )


def _is_one_sided(encoding: Encoding) -> bool:
    return encoding.has_direction and not (encoding.is_mirrored or encoding.is_discrete)


def cell_meanings(encoding: Encoding, cells: ReportMap) -> list[str]:
    """Return the range that each cell stands for."""
    if encoding.has_mirrored_cells:
        z = _apart((z_of(np.array(cells.edges)) + 0.0).tolist())
        return [
            f"z above {z[0]}",
            *(f"z from {low} to {high}" for high, low in pairwise(z)),
            f"z below {z[-1]}",
        ]
    name = "one-sided p" if _is_one_sided(encoding) else "p"
    return [f"{name} from {low} to {high}" for low, high in pairwise(_apart([0, *cells.edges, 1]))]


def _apart(numbers: list[float]) -> list[str]:
    """Return the numbers with three significant digits, or as many more as tell them apart."""
    spellings = ([f"{number:.{digits}g}" for number in numbers] for digits in range(3, 18))
    return next((each for each in spellings if len(set(each)) == len(each)), list(map(repr, numbers)))
