"""The weighted tests on full results: the pooled z of the sites that reported, and its normal tail."""

from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np

from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.laws import raised
from fedfwer.calibrated.null import representable
from fedfwer.calibrated.weighted import pooled_z
from fedfwer.centre.findings import Calibrated
from fedfwer.centre.one_round import Tails, adjusted_pvalues
from fedfwer.procedure.encodings.weighted import WithWeights
from fedfwer.procedure.rules import OneRound, Procedure
from fedfwer.study.report import InFull
from fedfwer.support.arrays import Bools, Floats, Ints, blocks
from fedfwer.support.threads import side_by_side


def z_of_all(procedure: Procedure, results: Iterable[InFull]) -> Floats:
    """Return the pooled z. The results must come in the protocol's order, so that every route gives the same digits."""
    return pooled_z(map(cast("WithWeights", procedure.encoding).terms, results))


def by_side(procedure: Procedure, z: Floats) -> Floats:
    """Return the statistic of each side, which is large for an effect in its direction."""
    return np.array([0.0 - z if side == "less" else z for side in procedure.encoding.sides])


def normal_tails(procedure: Procedure, statistics: Floats, is_empty: Bools) -> Tails:
    """Return the study's p-values from each side's statistic. A hypothesis that `is_empty` of reports has 1."""
    from scipy.special import log_ndtr

    largest = statistics.max(axis=0)
    logs = raised(log_ndtr(-largest))
    logs[is_empty] = 0.0
    return Tails(largest, representable(np.exp(logs)), logs).over(procedure.sums[0].share).capped()


def empty_rows(procedure: Procedure, gaps: Gaps, rows: Ints | slice) -> Bools:
    """Return which of these hypotheses no site reported."""
    return np.asarray(gaps.total(np.ones(len(procedure.sums[0].groups)), rows) == 0)


def decide(procedure: OneRound, results: Mapping[str, InFull], gaps: Gaps, size: int) -> Calibrated:
    """Return the decisions on full reports. They are gone through a block of hypotheses at a time."""
    z, statistic, pvalues, logs = (np.empty(size) for _ in range(4))
    winner = np.empty(size, np.uint8)

    def fill(rows: slice) -> None:
        pooled = z_of_all(procedure, (results[site].take(rows) for site in procedure.sites))
        statistics, is_empty = by_side(procedure, pooled), empty_rows(procedure, gaps, rows)
        statistic[rows], pvalues[rows], logs[rows], _ = normal_tails(procedure, statistics, is_empty)
        z[rows], winner[rows] = np.where(is_empty, np.nan, pooled), statistics[-1] > statistics[0]

    side_by_side(fill, blocks(size), size)
    return Calibrated(statistic, None, pvalues, logs, adjusted_pvalues(procedure, pvalues), winner, None, z)
