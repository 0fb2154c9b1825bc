"""What a correction rejects, in rationals, from p-values that are known only to lie in intervals.

Every correction here is monotone: smaller p-values never reject less. So what the upper ends reject is proved to be
rejected, and what the lower ends keep is proved to be kept. Only the hypotheses in between need narrower intervals.
Each correction is written from its definition, on the distinct p-values in increasing order.
"""

from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq

from fedfwer.audit.exact import shortest_decimal, upper_end
from fedfwer.audit.results.scores import Received
from fedfwer.audit.results.tails import FINE, FULL, ROUGH, TIES, Effort, enclose
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.errors import FedfwerError

_SUMMED_HARMONICS = 100


class _Rank(NamedTuple):
    """The hypotheses from rank `first` to rank `last`, counted from 1, have this p-value."""

    pvalue: fmpq
    first: int
    last: int


def rejected_by(correction: str, pvalues: Floats, alpha: float, size: int) -> Bools:
    """Hypotheses of the family that are not among `pvalues` count as p = 1."""
    values, counts = np.unique(pvalues[pvalues <= alpha], return_counts=True)
    rows = zip(values.tolist(), counts.tolist(), np.cumsum(counts).tolist(), strict=True)
    ranks = [_Rank(shortest_decimal(value), last - count + 1, last) for value, count, last in rows]
    passing = _CORRECTIONS[correction.removeprefix("e-")](ranks, shortest_decimal(alpha), size)
    return pvalues <= values[ranks.index(passing[-1])] if passing else np.zeros(len(pvalues), np.bool_)


def _bonferroni(ranks: Sequence[_Rank], alpha: fmpq, size: int) -> list[_Rank]:
    return [each for each in ranks if each.pvalue * size <= alpha]


def _holm(ranks: Sequence[_Rank], alpha: fmpq, size: int) -> list[_Rank]:
    return list(takewhile(lambda each: each.pvalue * (size - each.first + 1) <= alpha, ranks))


def _hochberg(ranks: Sequence[_Rank], alpha: fmpq, size: int) -> list[_Rank]:
    return [each for each in ranks if each.pvalue * (size - each.last + 1) <= alpha]


def _bh(ranks: Sequence[_Rank], alpha: fmpq, size: int) -> list[_Rank]:
    return [each for each in ranks if each.pvalue * size <= alpha * each.last]


def _by(ranks: Sequence[_Rank], alpha: fmpq, size: int) -> list[_Rank]:
    if size <= _SUMMED_HARMONICS:
        return _bh(ranks, alpha / sum((fmpq(1, term) for term in range(1, size + 1)), fmpq(0)), size)
    return _bh(ranks, alpha / upper_end(arb(size + 1).digamma() + arb.const_euler()), size)


def _hommel(ranks: Sequence[_Rank], alpha: fmpq, size: int) -> list[_Rank]:
    """Bonferroni's test for h hypotheses, where h is the most that Simes' test leaves standing.

    A p-value with m above it is number j - m of the j largest, so it fells them once j p <= (j - m) alpha.
    """
    standing = size
    for pvalue, _, last in ranks:
        if last == size:
            standing = 0
        elif pvalue < alpha:
            felled = int(((size - last) * alpha / (alpha - pvalue)).ceil())
            standing = min(standing, max(felled - 1, size - last))
    return _bonferroni(ranks, alpha, standing)


_CORRECTIONS: dict[str, Callable[[Sequence[_Rank], fmpq, int], list[_Rank]]] = {
    "bonferroni": _bonferroni,
    "holm": _holm,
    "hochberg": _hochberg,
    "hommel": _hommel,
    "bh": _bh,
    "by": _by,
}
"""Each gives ranks that pass. The last of them is rejected, with all before it."""


class Settled(NamedTuple):
    """Intervals for the p-values; the hypotheses that are surely rejected; and those that may be."""

    pvalues: Floats
    surely: Bools
    possibly: Bools


def settle(received: Received, rows: Ints | None = None, leeway: float = 1.0) -> Settled:
    """Decide the family as if only these rows, or all, had a p-value below 1, at `leeway` times alpha."""
    settings, size = received.settings, received.n_hypotheses
    correction, alpha = str(settings.correction), min(settings.alpha * leeway, (1 + settings.alpha) / 2)
    pvalues, rows = np.ones((2, received.size)), np.arange(received.size) if rows is None else rows
    pvalues[0, rows] = 0.0

    def narrowed(chosen: Ints, effort: Effort) -> Settled:
        if len(chosen):
            low, high = enclose(received, chosen, effort)
            pvalues[:, chosen] = np.maximum(pvalues[0, chosen], low), np.minimum(pvalues[1, chosen], high)
        return Settled(pvalues, *(rejected_by(correction, ends, alpha, size) for ends in pvalues[::-1]))

    # Hommel's correction alone also looks at p-values that it does not reject.
    steps = [(FINE, False), (FULL, False), (FINE, True), (FULL, True), (TIES, False), (TIES, True)]
    found = narrowed(rows, ROUGH)
    for effort, is_wide in steps:
        is_open = found.possibly & ~found.surely
        if is_open.any() and (correction == "hommel" or not is_wide):
            chosen = (pvalues[0] <= alpha if is_wide else is_open) & (pvalues[0] < pvalues[1])
            try:
                found = narrowed(np.flatnonzero(chosen), effort)
            except FedfwerError:
                break  # The law is too large for this effort, so what is open stays unproved.
    return found
