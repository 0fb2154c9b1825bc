"""The decisions of a masked study. A p-value allows for the terms' rounding, so none is below its unmasked one."""

from typing import cast

import numpy as np

from fedfwer.calibrated.laws import raised
from fedfwer.calibrated.null import representable
from fedfwer.centre.findings import Calibrated
from fedfwer.centre.one_round import adjusted_pvalues
from fedfwer.centre.totals import Totals
from fedfwer.centre.weighted import by_side, normal_tails
from fedfwer.procedure.rules import Masked
from fedfwer.procedure.statistics.base import Formula
from fedfwer.procedure.terms import WeightedTerms
from fedfwer.study.checks import Review, SiteCheck
from fedfwer.support.arrays import blocks
from fedfwer.support.text import counted
from fedfwer.support.threads import side_by_side

_PROMISED = 1e-6


def decide(procedure: Masked, totals: Totals, size: int) -> tuple[Calibrated, list[str]]:
    """Return the decisions, and a warning if any z is less exact than is promised."""
    if isinstance(procedure.terms, WeightedTerms):
        return _weighted(procedure, procedure.terms, totals, size)
    values, formula = totals.values(), cast("Formula", procedure.statistic)
    n_sites = totals.counts.astype(np.int64) if procedure.leaves_gaps_out else len(procedure.sites)
    logs = raised(formula.log_tail(values["score"], n_sites, 1.0))
    pvalues = representable(np.exp(logs))
    return Calibrated(values["score"], None, pvalues, logs, adjusted_pvalues(procedure, pvalues)), []


def _weighted(
    procedure: Masked, terms: WeightedTerms, totals: Totals, size: int
) -> tuple[Calibrated, list[str]]:
    z, statistic, pvalues, logs = (np.empty(size) for _ in range(4))
    winner = np.empty(size, np.uint8)

    def fill(rows: slice) -> int:
        z[rows], allowance = terms.z(totals.values(rows))
        is_lost = np.isnan(allowance)
        sides = by_side(procedure, np.nan_to_num(z[rows]))
        _, pvalues[rows], logs[rows], _ = normal_tails(procedure, sides - np.nan_to_num(allowance), is_lost)
        statistic[rows], winner[rows] = sides.max(axis=0), sides[-1] > sides[0]
        return int(np.count_nonzero(is_lost | (allowance > _PROMISED * np.maximum(np.abs(z[rows]) / 100, 1))))

    n_rough = sum(side_by_side(fill, blocks(size), size))
    rough = (
        f"At every site, {counted(n_rough, 'hypothesis has', 'hypotheses have')} over a million times less weight than "
        "is usual, so the totals give z only roughly, or not at all. The p-values allow for that."
    )
    adjusted = adjusted_pvalues(procedure, pvalues)
    return Calibrated(statistic, None, pvalues, logs, adjusted, winner, None, z), [rough] if n_rough else []


def review_of(procedure: Masked, size: int) -> Review:
    """Return what is known of the sites one by one, which is only how many hypotheses each enrolled."""
    sites = (
        SiteCheck(site, size - count, None)
        for site, count in zip(procedure.sites, procedure.masks.counts, strict=True)
    )
    return Review(tuple(sites), {}, (), np.full((len(procedure.sites),) * 2, np.nan))
