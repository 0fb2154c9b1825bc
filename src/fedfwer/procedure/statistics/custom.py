"""A user's own scores, which Python can pass as the `statistic`."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from fedfwer.calibrated.scores import Scores
from fedfwer.procedure.statistics.base import SiteKind, Statistic
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.options.sites import by_site
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_numbers


class Custom(Statistic):
    """`given` is what the user passed. A protocol stores only the scores, so one that was read has None."""

    name = "custom"

    def __init__(self, given: Any = None) -> None:
        self._given = given

    @property
    def scores_any_cells(self) -> bool:
        return callable(self._given)

    def by_site(self, sites: Sequence[str]) -> list[Any]:
        """Return each site's own scores: a function of the cells' upper edges, or a number for each cell."""
        given = self._given
        if callable(given):
            return [given] * len(sites)
        try:
            if not isinstance(given, Mapping):
                given = list(given)
                given = [given] if all(isinstance(item, Real) for item in given) else given
        except TypeError:
            raise FedfwerError(
                f"statistic: {given!r} is not a statistic; give a name, a function, or a score for each cell."
            ) from None
        each = by_site(given, sites, "statistic")
        return [item if callable(item) else tuple(parse_numbers(item, "statistic")) for item in each]

    def cell_scores(self, kinds: Sequence[SiteKind], maps: Sequence[ReportMap], norm: float) -> list[Scores]:
        return [_checked(kind.own_scores, cells) for kind, cells in zip(kinds, maps, strict=True)]


def _checked(score: Any, cells: ReportMap) -> Scores:
    with np.errstate(all="ignore"):
        values = np.asarray(score(np.array([*cells.edges, 1.0])) if callable(score) else score, dtype=float)
    if values.shape != (cells.n_cells,) or not (np.abs(values) < 1e100).all():
        raise FedfwerError(
            f"statistic: the scores must be {cells.n_cells:,} finite numbers, one for each cell. A function "
            "gets the cells' upper edges, the last of which is 1."
        )
    if (rises := np.flatnonzero(np.diff(values) > 0)).size:
        raise FedfwerError(
            f"statistic: cell {rises[0] + 2} scores more than cell {rises[0] + 1}. Scores must not rise with the "
            "p-value, or conservative p-values would break the guarantee."
        )
    return Scores(values)
