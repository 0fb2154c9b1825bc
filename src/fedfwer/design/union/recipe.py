"""From a few numbers to the cells and the scores of a union.

The part `one site` counts the sites in an extreme cell. That cell ends at the part's level over S, so a single
site in it rejects. The parts `few sites` and `most sites` score a cell by log(1 - q + q LR), the log likelihood
ratio if each site has a normal shift with chance q. With a small q that is flat for weak cells, so sites without
the effect add no noise; with q = 1 it is Stouffer's score.

Those two give the extreme cell the score of its neighbour. It rejects anyway, and a higher score would only spend
their level on it a second time.
"""

import math
from typing import NamedTuple

import numpy as np

from fedfwer.procedure.encodings.base import Encoding
from fedfwer.study.options.alternatives import normal_cdf, normal_quantile
from fedfwer.study.options.maps import Designed, ReportMap
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.limits import SMALLEST_EDGE

_MOST_FOR_ONE_SITE = 0.6
"""Of cells that the user gives, `one site` counts those that need no more than this share."""
_CENTRE_STEP = 0.125
_CENTRE_DECADES = 12
_STEPS = 48
_FEWEST_SLOTS = 640


class EqualSites(NamedTuple):
    """A study of equal sites, which is what the search sees. `level` is that of one direction."""

    n_sites: int
    level: float
    encoding: Encoding
    report: ReportMap | Designed

    @property
    def n_free_edges(self) -> int:
        if not isinstance(self.report, Designed):
            return 0
        return self.report.n_cells // 2 - 1 if self.encoding.is_mirrored else self.report.n_cells - 1

    @property
    def has_extreme_cell(self) -> bool:
        """Whether the design places that cell. With a single free edge it would leave the other parts nothing."""
        return self.n_free_edges > 1 if isinstance(self.report, Designed) else self.report.is_full


class Mixture(NamedTuple):
    """Each site has this shift with this chance, and otherwise none."""

    chance: float
    shift: float


class Recipe(NamedTuple):
    """`most sites` has the level that the other two leave.

    `places` are the designed edges besides the extreme one, as increasing fractions of the way up to its z.
    """

    one_share: float
    few_share: float
    few: Mixture
    most: Mixture
    places: Floats


def extreme_edge(equal: EqualSites, recipe: Recipe) -> float:
    """The p-value up to which `one site` counts a cell. It is rounded down to what a stored edge can be."""
    share = recipe.one_share if equal.has_extreme_cell else _MOST_FOR_ONE_SITE
    edge = float(f"{0.999 * share * equal.level / equal.n_sites:.4g}")
    is_cut_short = equal.encoding.is_mirrored and isinstance(
        equal.report, Designed
    )  # Mirrored edges have 15 places.
    return math.floor(edge * 1e15) / 1e15 if is_cut_short else edge


def designed_edges(equal: EqualSites, recipe: Recipe) -> Floats:
    """The increasing edges of designed cells; if they are mirrored, those below 1/2."""
    extreme = max(extreme_edge(equal, recipe), 1e-15 if equal.encoding.is_mirrored else SMALLEST_EDGE)
    lowest = 0.0 if equal.encoding.sends_signs(is_full=True) else -1.5
    z = lowest + (_z_of(equal, np.array(extreme)) - lowest) * recipe.places[::-1]
    return np.append([extreme] if equal.has_extreme_cell else [], _pvalue_of(equal, z))


def centre_edges(equal: EqualSites, recipe: Recipe) -> Floats:
    """The edges at which the centre cuts a full report. Beyond the extreme one, each decade counts once more."""
    extreme = extreme_edge(equal, recipe)
    z = np.arange(
        _z_of(equal, np.array(extreme)).item(), 0.05 if equal.encoding.is_discrete else -2.5, -_CENTRE_STEP
    )
    return np.append(extreme * 10.0 ** np.arange(-_CENTRE_DECADES, 1), _pvalue_of(equal, z[1:]))


def _n_tails(equal: EqualSites) -> int:
    """Return 2 if the cells are those of two-sided p-values, and otherwise 1."""
    return 2 if equal.encoding.is_discrete else 1


def _z_of(equal: EqualSites, pvalues: Floats) -> Floats:
    return -normal_quantile(pvalues / _n_tails(equal))


def _pvalue_of(equal: EqualSites, z: Floats) -> Floats:
    return normal_cdf(-z) * _n_tails(equal)


def chances(equal: EqualSites, edges: Floats, shifts: Floats) -> Floats:
    """By shift and cell, the chance that the effect's own direction reads that cell."""
    below = np.zeros((len(shifts), len(edges) + 2))
    below[:, 1:-1], below[:, -1] = normal_cdf(shifts[:, None] - _z_of(equal, edges)), 1.0
    return np.diff(below)


def counts(edges: Floats, extreme: float) -> Ints:
    """The scores of `one site`: how many of the extreme edges a cell lies below."""
    return np.asarray(np.maximum(np.count_nonzero(edges <= extreme) - np.arange(len(edges) + 1), 0))


def log_ratios(equal: EqualSites, edges: Floats, extreme: float, mixture: Mixture) -> Floats:
    """The scores of `few sites` or `most sites`, counted from the last cell's."""
    n_extreme = np.count_nonzero(edges <= extreme)
    others = edges[n_extreme:]
    ratios = chances(equal, others, np.array([mixture.shift]))[0] / np.diff(others, prepend=0.0, append=1.0)
    scores = np.minimum.accumulate(np.log(1 - mixture.chance + mixture.chance * ratios))
    return np.asarray(np.append([scores[0]] * n_extreme, scores) - scores[-1])


def unit_for(highest: Floats, n_sites: int, *, is_fine: bool) -> float:
    """The unit of scores that reach these heights at the sites.

    It is coarse, which costs about 0.002 of power and keeps the parts' joint law, and the laws of gaps, quick.
    """
    steps = max(_STEPS, _FEWEST_SLOTS // n_sites) if is_fine else _STEPS
    return float(f"{max(math.sqrt(np.mean(highest**2)), 1e-6) / steps:.3g}")


def share_for(tail: float, level: float) -> float:
    """The share of the level, in whole thousandths, that covers this tail and its round-off."""
    return math.ceil(1000.0001 * tail / level) / 1000
