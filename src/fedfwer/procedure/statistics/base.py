"""What every statistic provides. A hypothesis's statistic is the sum of its sites' scores, and large is significant."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fedfwer.calibrated.laws import CellLaw, FormulaLaw, MixedLaw, NullLaw, Reporting, on_two_grids
from fedfwer.calibrated.scores import Scores
from fedfwer.procedure.encodings.base import SideView
from fedfwer.study.options.alternatives import Alternative
from fedfwer.study.options.maps import ReportMap
from fedfwer.support.arrays import Floats, Ints


class SiteKind(NamedTuple):
    """All that a statistic may know of a site. Sites of one kind share their scores."""

    released: ReportMap
    alternative: Alternative | None
    weight: float
    own_scores: Any


class Statistic(ABC):
    """A statistic that scores cells. The centre sorts a full report into fine cells for it."""

    name: str
    first_format: ClassVar[int] = 1
    """The first version of the protocol's format that can name it."""
    takes_weights: ClassVar[bool] = False
    reads_alternative: ClassVar[bool] = False
    has_second_round: ClassVar[bool] = False
    assumptions: ClassVar[tuple[str, ...]] = ("each site's p-values are valid under the null",)
    is_exact: ClassVar[bool] = True
    """Whether real data can meet its assumptions exactly, so that the guarantee holds in finite samples."""
    caveats: ClassVar[tuple[str, ...]] = ()

    @property
    def label(self) -> str:
        return f"{self.name} statistic"

    @property
    def stored(self) -> dict[str, Any]:
        """The fields that name it in a protocol."""
        return {"statistic": self.name}

    @property
    def scores_any_cells(self) -> bool:
        """Whether it is defined for every report map, full ones too, so that a plan can compare them."""
        return True

    @abstractmethod
    def cell_scores(self, kinds: Sequence[SiteKind], maps: Sequence[ReportMap], norm: float) -> list[Scores]:
        """Return the scores of each map's cells. `norm` is the root of the sum of all sites' squared weights."""

    def weight_of(self, kind: SiteKind, norm: float) -> float | None:
        """Return the weight with which a formula scores this site's full report, or None if none does."""
        return None

    def law(self, reporting: Reporting) -> NullLaw:
        """Return the null law of the total over these sites."""
        return CellLaw(reporting.scored)


class Formula(Statistic):
    """A statistic that also scores full reports by a formula, whose total has a known null tail.

    A score must not rise with the p-value. The scores of a cell's two ends then enclose that of any p-value in it,
    which is all that a second round needs.
    """

    has_second_round = True
    floor_warning: ClassVar[str | None] = None
    """What to say of a gap or a p-value near 1, if its score is so low that it can hide an effect elsewhere."""

    @abstractmethod
    def scores(self, view: SideView, weight: float) -> Floats:
        """Return the score of each p-value."""

    @abstractmethod
    def log_tail(self, total: Floats, n_sites: int | Ints, squared_weights: float | Floats) -> Floats:
        """Return the logarithm of each total's null tail, given its number of sites and their squared weights' sum."""

    @abstractmethod
    def lowest_score(self, weight: float) -> float:
        """Return a score that none is below. Only forecasts use it."""

    @abstractmethod
    def pvalue_at(self, above_lowest: Floats, weight: float) -> Floats:
        """Return the p-value whose score is this far above the lowest. Only forecasts use it."""

    def true_tails(self, sites: Sequence[tuple[float, Alternative, int]], totals: Floats) -> Floats | None:
        """Return the chance of each total or more in closed form, if there is one.

        The sites are given as weights and alternatives, with the number of sites that have each pair.
        """
        return None

    def weight_of(self, kind: SiteKind, norm: float) -> float | None:
        return kind.weight / norm if self.takes_weights else 1.0

    def law(self, reporting: Reporting) -> NullLaw:
        if not reporting.weights:
            return CellLaw(reporting.scored)
        coarse, fine = on_two_grids(np.square(reporting.weights))
        squares = float(coarse.sum() + fine.sum())
        formula = partial(self.log_tail, n_sites=len(reporting.weights), squared_weights=squares)
        return MixedLaw(formula, reporting) if reporting.scored else FormulaLaw(formula, reporting)
