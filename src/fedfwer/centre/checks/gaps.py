"""Whether gaps can have hidden evidence."""

import math
from collections.abc import Sequence

import numpy as np

from fedfwer.calibrated.null import ScoreTable
from fedfwer.centre.tally import Tally
from fedfwer.procedure.rules import OneRound, Sum
from fedfwer.support.arrays import Ints
from fedfwer.support.text import counted


def floor_warnings(procedure: OneRound, tally: Tally) -> list[str]:
    """Warn if one site's gap, or p-value of 1, can have hidden the other sites' evidence."""
    count = 0 if tally.at_floor is None else int(np.count_nonzero(tally.at_floor))
    if not count or procedure.is_one_pvalue:
        return []
    which, harm = (
        counted(count, "hypothesis has", "hypotheses have"),
        tally.sum.weighted[0].formula.floor_warning,
    )
    return [f"{which} a gap or a p-value of 1 in a full report. {harm}"]


def gap_warnings(procedure: OneRound, n_gaps: Ints | None, absent: Sequence[str]) -> list[str]:
    """Warn if hypotheses cannot be rejected for their gaps, even if those are at the sites that matter least."""
    if n_gaps is None or procedure.sums[0].weighted:
        return []
    fewest = max(_fewest_gaps(procedure, total, absent) for total in procedure.sums)
    count = int(np.count_nonzero((n_gaps >= fewest) & (n_gaps < len(procedure.sites))))
    if not (fewest and count):
        return []
    return [
        f"Gaps put {counted(count, 'hypothesis', 'hypotheses')} out of reach: without {counted(fewest, 'site')}, "
        "no evidence at the others can reach alpha/K. That such a hypothesis is not rejected says nothing."
    ]


def _fewest_gaps(procedure: OneRound, total: Sum, absent: Sequence[str]) -> int:
    """Return how many gaps keep this sum from its share of alpha/K."""
    are_left_out = procedure.leaves_gaps_out
    losses = {
        site: -math.log(_top_mass(table)) if are_left_out else table.scores[0] - table.scores[-1]
        for table in total.tables
        for site in table.sites
    }
    order = sorted(losses, key=lambda site: (site not in absent, losses[site]))
    lost = np.cumsum([0, *(losses[site] for site in order)])
    smallest = np.exp(lost - lost[-1]) if are_left_out else total.law.tails(total.top - lost)[0]
    return int(np.count_nonzero(smallest <= float(procedure.level) * total.share * (1 + 1e-9)))


def _top_mass(table: ScoreTable) -> float:
    """Return the null chance of a site's highest score, which several cells may have."""
    return (*table.cells.edges, 1.0)[table.scores.count(table.scores[0]) - 1]
