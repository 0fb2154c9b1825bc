"""What every correction provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, NamedTuple

import numpy as np

from fedfwer.calibrated.stepwise import EXACT_SIZE
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.numbers import exact, float_below

SIMES = "the hypotheses are independent or positively dependent (Simes' inequality holds)"


class Cutoff(NamedTuple):
    """A hypothesis was rejected exactly when its p-value is at most `pvalue`, which is `formula`.

    A picture of the level at each rank misleads: under Holm a point may reach its level and still not be rejected,
    and under a step-up rule the reverse. The level at which the steps stopped has every rejection on one side.
    """

    pvalue: float
    formula: str

    @classmethod
    def dividing(cls, alpha: float, divisor: int) -> "Cutoff":
        formula = f"alpha / {divisor:,}" if divisor > 1 else "alpha"
        return cls(float_below(exact(alpha) / max(divisor, 1)), formula)


class Traits:
    """What the rules need to know of any correction."""

    first_format: ClassVar[int] = 1
    """The first version of the protocol's format that can name it."""
    treats_hypotheses_alike: ClassVar[bool] = True
    """Whether an adjusted p-value follows from the p-value and the family's histogram alone."""
    controls_fwer: ClassVar[bool] = True
    """If not, it controls the false discovery rate."""
    holds_for_subsets: ClassVar[bool] = True
    """Whether the guarantee covers any part of its rejections, as a second round that is not exact gives."""
    steps_up: ClassVar[bool] = False
    """Whether many small p-values together can be rejected where none could be alone."""
    reads_kept_pvalues: ClassVar[bool] = False
    """Whether a rejection can depend on the size of a p-value that is not rejected."""


@dataclass(frozen=True)
class RankCorrection(Traits, ABC):
    """A correction that compares the p-value of each rank with a share of alpha, in a family of a given `size`."""

    name: str
    on_evalues: bool = False
    """Whether it is applied to min(1, 1/E), where no dependence between hypotheses can harm it."""

    dependence: ClassVar[tuple[str, ...]] = ()

    @property
    def label(self) -> str:
        return self.name

    @property
    def assumptions(self) -> tuple[str, ...]:
        return () if self.on_evalues else self.dependence

    @abstractmethod
    def adjust(self, pvalues: Floats, counts: Ints | None, size: int, alpha: float) -> Floats:
        """Return the adjusted p-values, where `counts[i]` hypotheses have `pvalues[i]`, or else one does."""

    @abstractmethod
    def cutoff(self, pvalues: Floats, rejected: Bools, size: int, alpha: float) -> Cutoff:
        """Return the p-value at which these decisions divide the family. Decisions never come from it."""

    def shares(self, ranks: Ints, size: int) -> tuple[Ints | float, Ints | float]:
        """Return the numerators and the denominators of these ranks' shares of alpha: by default Holm's."""
        return 1, size - ranks + 1

    def share_at(self, rank: int, size: int) -> Fraction:
        top, bottom = (Fraction(np.asarray(each).item()) for each in self.shares(np.array([rank]), size))
        return top / bottom

    def levels(self, ranks: Ints, size: int, alpha: float) -> Floats:
        """Return what the p-value of each rank is compared with. In a small family, and at rank 1, that is exact."""

        def exactly(rank: int) -> float:
            return float_below(exact(alpha) * self.share_at(rank, size))

        if size <= EXACT_SIZE:
            return np.array([exactly(rank) for rank in range(1, size + 1)])[ranks - 1]
        top, bottom = self.shares(ranks, size)
        return np.where(ranks == 1, exactly(1), alpha * top / bottom)

    def cutoffs_by_row(self, ordered: Floats, alpha: float) -> Floats:
        """Return a cutoff for each row of increasing p-values. That decides many simulated families at once."""
        size = ordered.shape[1]
        levels = self.levels(np.arange(1, size + 1), size, alpha)
        passes = ordered <= levels
        if not self.steps_up:
            passes = np.logical_and.accumulate(passes, axis=1)
        return np.asarray(np.where(passes, levels, -1.0).max(axis=1))
