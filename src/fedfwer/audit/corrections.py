"""What each correction rejects, in rationals. Each is written from its definition, on the distinct p-values in order.

To prove another, write the function that returns its passing ranks, and name it in `CORRECTIONS`. It must be
monotone: smaller p-values never reject less. `plans` has those that do not treat the hypotheses alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import ClassVar, NamedTuple

import numpy as np
from flint import arb, fmpq

from fedfwer.audit.exact import shortest_decimal, upper_end
from fedfwer.support.arrays import Bools, Floats

_SUMMED_HARMONICS = 100


class _Rank(NamedTuple):
    """The hypotheses from rank `first` to rank `last`, counted from 1, have this p-value."""

    pvalue: fmpq
    first: int
    last: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Correction(ABC):
    """A rule that decides a family from its p-values."""

    treats_hypotheses_alike: ClassVar[bool] = True
    is_single_step: bool = False
    controls_fdr: bool = False
    reads_kept_pvalues: bool = False
    """Whether a rejection can depend on the size of a p-value that is not rejected."""
    unproved_of_subset: tuple[str, ...] = ()
    """What is not proved when a file has only some of the rejections."""

    @property
    def caveat(self) -> str:
        return " (which controls the FDR, not the FWER)" if self.controls_fdr else ""

    def faults(self, size: int) -> list[str]:
        """Say why the stored numbers could spend more than alpha on a family of this size."""
        return []

    @abstractmethod
    def rejected(self, pvalues: Floats, alpha: float, size: int) -> Bools:
        """Mark the rejections in a family of `size`. Its hypotheses that are not among `pvalues` count as p = 1."""


@dataclass(frozen=True, eq=False)
class Ranked(Correction):
    """The last of the ranks that `passing` returns is rejected, with all before it."""

    passing: Callable[[Sequence[_Rank], fmpq, int], list[_Rank]]

    def rejected(self, pvalues: Floats, alpha: float, size: int) -> Bools:
        values, counts = np.unique(pvalues[pvalues <= alpha], return_counts=True)
        rows = zip(values.tolist(), counts.tolist(), np.cumsum(counts).tolist(), strict=True)
        ranks = [_Rank(shortest_decimal(value), last - count + 1, last) for value, count, last in rows]
        passing = self.passing(ranks, shortest_decimal(alpha), size)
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
    """Apply Bonferroni's test for h hypotheses, where h is the size of the largest set that Simes' test keeps.

    A p-value with m above it is number j - m of the j largest, so it rejects that set once j p <= (j - m) alpha.
    """
    n_kept = size
    for pvalue, _, last in ranks:
        if last == size:
            n_kept = 0
        elif pvalue < alpha:
            first_rejected = int(((size - last) * alpha / (alpha - pvalue)).ceil())
            n_kept = min(n_kept, max(first_rejected - 1, size - last))
    return _bonferroni(ranks, alpha, n_kept)


CORRECTIONS = {
    "bonferroni": Ranked(_bonferroni, is_single_step=True),
    "holm": Ranked(_holm),
    "hochberg": Ranked(_hochberg),
    "hommel": Ranked(_hommel, reads_kept_pvalues=True),
    "bh": Ranked(_bh, controls_fdr=True, unproved_of_subset=("the FDR of only a part of BH's rejections",)),
    "by": Ranked(_by, controls_fdr=True),
    # These two are given the reciprocals of the e-values.
    "e-bonferroni": Ranked(_bonferroni, is_single_step=True),
    "e-bh": Ranked(_bh, controls_fdr=True),
}
