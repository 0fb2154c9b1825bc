"""Check the lower bounds on the number of sites with an effect.

A bound of b needs (S - j + 1) p_(j) <= alpha/K for every j up to b, where p_(j) is the j-th smallest of the sites'
p-values. If fewer than b sites had an effect, then for some such j that is Bonferroni's test of S - j + 1 true nulls.
A cell stands for the largest p-value in it, and a gap or a wrong sign for 1.
"""

import numpy as np
from flint import fmpq

from fedfwer.audit.cells import edges_of
from fedfwer.audit.exact import shortest_decimal
from fedfwer.audit.results.intervals import decimal_above, decimal_below
from fedfwer.audit.results.scores import Received, agrees
from fedfwer.study.report import Report
from fedfwer.study.settings import Settings, SiteMap
from fedfwer.support.arrays import Floats, Ints


def proved_bounds(received: Received, rows: Ints) -> Ints:
    """The largest bound that the reports give each of these rows."""
    settings, n_sites = received.settings, len(received.first)
    pvalues = np.empty((len(rows), n_sites))
    is_listed, places = received.answered(rows)
    for column, report, site_map in zip(pvalues.T, received.first, settings.maps_by_site(), strict=True):
        column[:] = _largest(settings, site_map, report, rows)
        if report.site in received.answers:
            column[is_listed] = _largest(settings, site_map, received.answers[report.site], places)
    level = shortest_decimal(settings.alpha) / received.n_hypotheses
    passes = np.sort(pvalues, axis=1) <= [decimal_below(level / n) for n in range(n_sites, 0, -1)]
    return np.asarray(np.logical_and.accumulate(passes, axis=1).sum(axis=1))


def _largest(settings: Settings, site_map: SiteMap, report: Report, rows: Ints) -> Floats:
    pvalues: Floats
    if report.n_cells is None:
        pvalues = np.nan_to_num(np.asarray(report.cells[rows], float), nan=1.0)
    else:
        lows, highs = [fmpq(0), *edges_of(site_map)], [*edges_of(site_map), fmpq(1)]
        if settings.is_mirrored:
            highs = [2 * min(high, 1 - low) for low, high in zip(lows, highs, strict=True)]
        pvalues = np.array([1.0, *map(decimal_above, highs)])[report.cells[rows].astype(np.int64)]
    if settings.direction == "either":
        return pvalues
    return np.where(agrees(report, settings.direction, rows) > 0, pvalues, 1.0)
