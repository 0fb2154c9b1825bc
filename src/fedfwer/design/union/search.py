"""A recipe is a few numbers that give the cells and the scores of a union. This module searches for the best.

The part `one site` counts the sites in an extreme cell. That cell ends at the part's level over S, so a single
site in it rejects. The parts `few sites` and `most sites` score a cell by log(1 - q + q LR), the log likelihood
ratio if each site has a normal shift with chance q. With a small q that is flat for weak cells, so sites without
the effect add no noise; with q = 1 it is Stouffer's score.

Those two give the extreme cell the score of its neighbour. It rejects anyway, and a higher score would only spend
their level on it a second time.

The search maximizes a mean power over the numbers of sites with an effect, less a steep penalty for falling behind
Fisher's test on full p-values at any of them, or below 1/2 at a single site. Levels are spent in steps, so that aim is
rough and has kinks. The cross-entropy method copes with both: try a batch of recipes, and move to the mean and the
spread of the best. Its draws have a fixed seed, and it counts work, not time.

The powers here only rank recipes. Each part's is exact, and their overlap is that of a Gaussian copula.

An effect at some of the sites is always sized alike: the best test for it, which knows those sites, has power 0.8 at
Bonferroni's level. At 0.05/10^6 that is a shift of 6.17 at one site, or of 3.08 at each of four.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fedfwer.design.study import Study
from fedfwer.forecast.lattice import law_of_sum
from fedfwer.procedure.encodings.base import Encoding
from fedfwer.study.options.alternatives import Continuous, normal_cdf, normal_quantile
from fedfwer.study.options.maps import FULL, Designed, ReportMap
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.limits import SMALLEST_EDGE
from fedfwer.support.progress import stage
from fedfwer.support.threads import one_thread

_MOST_FOR_ONE_SITE = 0.6
"""Of cells that the user gives, `one site` counts those that need no more than this share."""
_CENTRE_STEP = 0.125
_CENTRE_DECADES = 12
_STEPS = 48
_FEWEST_SLOTS = 640
_N_COUNTS = 7
_AT_ONE_SITE, _AT_ALL_SITES = 0.15, 0.35
"""Their weights in the mean power. The numbers between them share the rest."""
_STEEP, _MILD = 5.0, 0.5
_FEWEST_TO_KEEP_UP = 7
"""With fewer free edges Fisher's test is out of reach, and a steep penalty would give up too much to chase it."""
_LEAST_AT_ONE_SITE, _MOST_SHARE_FOR_IT = 0.515, 0.3
"""With many sites or few hypotheses, that power would take most of the level. Then what this share gives will do."""
_SIGNED_LEAD, _UNSIGNED_LEAD = 0.035, -0.02
"""The lead over Fisher's test that is asked for, with signs and without. Without, it is nearly the best test."""

_BATCH, _N_BEST, _ROUNDS = 48, 10, 24
_WORK = 600
"""Each round's work grows with the number of sites. So many rounds of one site are the most that is spent."""
_MOST_SINGLE_EDGES = 7
_POINTS = 2**12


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

    @property
    def n_places(self) -> int:
        """The number of designed edges besides the extreme one."""
        return self.n_free_edges - 1 if self.has_extreme_cell and self.n_free_edges else self.n_free_edges

    def z_of(self, pvalues: Floats) -> Floats:
        """Return the z scores of these p-values, which are two-sided if the study is discrete."""
        return -normal_quantile(pvalues / 2 if self.encoding.is_discrete else pvalues)

    def pvalue_of(self, z: Floats) -> Floats:
        return normal_cdf(-z) * (2 if self.encoding.is_discrete else 1)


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
    """Return the p-value up to which `one site` counts a cell. It is rounded down to what a stored edge can be."""
    share = recipe.one_share if equal.has_extreme_cell else _MOST_FOR_ONE_SITE
    edge = float(f"{0.999 * share * equal.level / equal.n_sites:.4g}")
    if equal.encoding.is_mirrored and isinstance(equal.report, Designed):
        return math.floor(edge * 1e15) / 1e15  # Mirrored edges have 15 places.
    return edge


def designed_edges(equal: EqualSites, recipe: Recipe) -> Floats:
    """Return the increasing edges of designed cells; if they are mirrored, those below 1/2."""
    extreme = max(extreme_edge(equal, recipe), 1e-15 if equal.encoding.is_mirrored else SMALLEST_EDGE)
    lowest = 0.0 if equal.encoding.sends_signs(is_full=True) else -1.5
    z = lowest + (equal.z_of(np.array(extreme)) - lowest) * recipe.places[::-1]
    return np.append([extreme] if equal.has_extreme_cell else [], equal.pvalue_of(z))


def centre_edges(equal: EqualSites, recipe: Recipe) -> Floats:
    """Return the edges at which the centre cuts a full report. Beyond the extreme one, each decade counts once more."""
    extreme = extreme_edge(equal, recipe)
    lowest = 0.05 if equal.encoding.is_discrete else -2.5
    z = np.arange(equal.z_of(np.array(extreme)).item(), lowest, -_CENTRE_STEP)
    return np.append(extreme * 10.0 ** np.arange(-_CENTRE_DECADES, 1), equal.pvalue_of(z[1:]))


def chances(equal: EqualSites, edges: Floats, shifts: Floats) -> Floats:
    """Return, by shift and cell, the chance that the effect's own direction reads that cell."""
    below = np.zeros((len(shifts), len(edges) + 2))
    below[:, 1:-1], below[:, -1] = normal_cdf(shifts[:, None] - equal.z_of(edges)), 1.0
    return np.diff(below)


def extreme_counts(edges: Floats, extreme: float) -> Ints:
    """Return the scores of `one site`: how many of the extreme edges a cell lies below."""
    return np.asarray(np.maximum(np.count_nonzero(edges <= extreme) - np.arange(len(edges) + 1), 0))


def log_ratios(equal: EqualSites, edges: Floats, extreme: float, mixture: Mixture) -> Floats:
    """Return the scores of `few sites` or `most sites`, counted from the last cell's."""
    n_extreme = np.count_nonzero(edges <= extreme)
    others = edges[n_extreme:]
    ratios = chances(equal, others, np.array([mixture.shift]))[0] / np.diff(others, prepend=0.0, append=1.0)
    scores = np.minimum.accumulate(np.log(1 - mixture.chance + mixture.chance * ratios))
    return np.asarray(np.append([scores[0]] * n_extreme, scores) - scores[-1])


def unit_for(highest: Floats, n_sites: int, *, is_fine: bool) -> float:
    """Return the unit of scores that reach these heights at the sites.

    It is coarse, which costs about 0.002 of power and keeps the parts' joint law, and the laws of gaps, quick.
    """
    steps = max(_STEPS, _FEWEST_SLOTS // n_sites) if is_fine else _STEPS
    return float(f"{max(math.sqrt(np.mean(highest**2)), 1e-6) / steps:.3g}")


def share_for(tail: float, level: float) -> float:
    """Return the share of the level, in whole thousandths, that covers this tail and its round-off."""
    return math.ceil(1000.0001 * tail / level) / 1000


@lru_cache(maxsize=32)
@one_thread()
def best_recipe(equal: EqualSites) -> Recipe:
    aim, rng = _Aim(equal), np.random.default_rng(0)
    n_single = equal.n_places + 1 if equal.n_places <= _MOST_SINGLE_EDGES else 0
    spread = np.array([0.3, 0.5, 0.5, 0.12, 0.8, 0.2, 0.4, 0.3, 0.3] + [0.15] * n_single)
    mean = best = np.zeros(len(spread))
    highest = aim(_recipe(equal, best))
    n_rounds = _ROUNDS
    if equal.n_free_edges <= 1:
        n_rounds //= 2 if equal.has_extreme_cell else 8
    n_rounds = min(n_rounds, _WORK // equal.n_sites)

    def value_of(moves: Floats) -> float:
        advance(1)
        return aim(_recipe(equal, moves))

    with stage("Designing cells", n_rounds * _BATCH) as advance:
        for _ in range(n_rounds):
            batch = np.clip(mean + spread * rng.standard_normal((_BATCH, len(mean))), -3, 3)
            values = np.array([value_of(each) for each in batch]).round(9)
            elite = batch[np.argsort(-values, kind="stable")[:_N_BEST]]
            if values.max() > highest + 1e-6:
                best, highest = elite[0], values.max()
            spread = np.sqrt(0.6 * spread**2 + 0.4 * np.mean((elite - mean) ** 2, axis=0))
            mean = elite.mean(axis=0)
    return _recipe(equal, best)


def _recipe(equal: EqualSites, moves: Floats) -> Recipe:
    """Return a recipe. Each move multiplies a good starting value by its exponential, and any moves are sound."""
    one, few, few_sites, few_shift, most_sites, most_shift, first, last, bend, *singles = np.exp(moves)
    n_sites, overall = equal.n_sites, overall_shift(equal.level)
    shares = np.array([0.2 * one, 0.3 * few if n_sites > 2 else 0.0, 0.5])
    shares /= shares.sum()
    n_few, chance = min(2.5, (1 + n_sites) / 2), 4 * most_sites / (1 + 4 * most_sites)
    widths = (1.4 * bend) ** np.linspace(0, 1, equal.n_places + 1) * (singles or 1.0)
    widths[0] *= first * (1.5 if equal.encoding.sends_signs(is_full=True) else 2.0)
    widths[-1] *= 1.3 * last
    few_chance = n_few * few_sites / (n_few * few_sites + n_sites)
    return Recipe(
        one_share=shares[0],
        few_share=shares[1],
        few=Mixture(few_chance, few_shift * overall / math.sqrt(n_few)),
        most=Mixture(chance, most_shift * overall / math.sqrt(chance * n_sites)),
        places=np.cumsum(widths)[:-1] / widths.sum(),
    )


class _Sum(NamedTuple):
    scores: Ints
    cutoff: int
    share: float


class _Aim:
    """What a recipe is worth for one study."""

    def __init__(self, equal: EqualSites) -> None:
        self._equal = equal
        self._counts = np.array(spread_counts(equal.n_sites, _N_COUNTS))
        self._shifts = np.append(0.0, overall_shift(equal.level) / np.sqrt(self._counts))
        effects = (shifts_at(count, np.ones(equal.n_sites), equal.level) for count in self._counts)
        is_signed = equal.encoding.is_two_sided
        fisher = np.array([fisher_power(each, equal.level, is_signed=is_signed) for each in effects])
        self._asked = fisher + (_SIGNED_LEAD if is_signed else _UNSIGNED_LEAD)
        can_keep_up = equal.report == FULL or equal.n_free_edges >= _FEWEST_TO_KEEP_UP
        self._penalty = _STEEP if can_keep_up else _MILD
        edge = np.array(_MOST_SHARE_FOR_IT * equal.level / equal.n_sites)
        affordable = float(normal_cdf(self._shifts[1] + normal_quantile(edge)))
        self._least = min(_LEAST_AT_ONE_SITE, affordable) if equal.has_extreme_cell else 0.0
        n_between = len(fisher) - 2
        between = [(1 - _AT_ONE_SITE - _AT_ALL_SITES) / max(n_between, 1)] * n_between
        self._weights = np.array([_AT_ONE_SITE, *between, _AT_ALL_SITES])

    def __call__(self, recipe: Recipe) -> float:
        powers = self.powers(recipe)
        behind, short = max((self._asked - powers).max(), 0), max(self._least - powers[0], 0)
        return float(self._weights @ powers - self._penalty * behind - 2 * _STEEP * short)

    def powers(self, recipe: Recipe) -> Floats:
        equal, edges = self._equal, _edges(self._equal, recipe)
        extreme = extreme_edge(equal, recipe)
        is_extreme = extreme_counts(edges, extreme) > 0
        left = 1 - share_for(equal.n_sites * edges[edges <= extreme].max(initial=0), equal.level)
        offered = left * recipe.few_share / (1 - recipe.one_share)
        few = self._sum(edges, extreme, recipe.few, offered, is_fine=False)
        most = self._sum(edges, extreme, recipe.most, left - few.share, is_fine=True)

        # Given that no site is in an extreme cell, the sites are still independent.
        masses = chances(equal, edges, self._shifts) * ~is_extreme
        ordinary = masses.sum(axis=1)
        masses /= ordinary[:, None]
        correlation = self._correlation(few, most, masses)
        kept = _both_below(self._below(few, masses), self._below(most, masses), correlation)
        return np.asarray(1 - kept * np.exp(self._total(np.log(ordinary))))

    def _sum(self, edges: Floats, extreme: float, mixture: Mixture, share: float, *, is_fine: bool) -> _Sum:
        """Return a part. Its cutoff is from the null tilted by the likelihood ratio, where a transform is accurate."""
        n_sites, level = self._equal.n_sites, self._equal.level
        real = log_ratios(self._equal, edges, extreme, mixture)
        unit = unit_for(real[:1], n_sites, is_fine=is_fine)
        scores = np.rint(real / unit).astype(np.int64)
        tilted = np.bincount(scores, np.diff(edges, prepend=0.0, append=1.0) * np.exp(scores * unit))
        length, scale = self._length(scores), tilted.sum()
        law = law_of_sum([(tilted / scale, n_sites)], length)
        untilting = np.exp(np.minimum(n_sites * math.log(scale) - unit * np.arange(length), 50))
        untilted = law * (law > 1e-14) * untilting
        tails = np.append(np.cumsum(untilted[::-1])[::-1], 0.0)
        cutoff = int(np.count_nonzero(tails > share * level))
        return _Sum(scores, cutoff, share_for(tails[cutoff], level))

    def _length(self, scores: Ints) -> int:
        from scipy.fft import next_fast_len

        return int(next_fast_len(self._equal.n_sites * int(scores[0]) + 2, real=True))

    def _below(self, part: _Sum, masses: Floats) -> Floats:
        """Return the chance that this part does not reject, for each number of sites with the effect."""
        length, counts = self._length(part.scores), self._counts[:, None]
        null, *shifted = (np.bincount(part.scores, each) for each in masses)
        laws = law_of_sum([(shifted, counts), (null, self._equal.n_sites - counts)], length)
        return np.asarray(laws[:, : part.cutoff].sum(axis=1))

    def _correlation(self, few: _Sum, most: _Sum, masses: Floats) -> Floats:
        def covariance(a: Ints, b: Ints) -> Floats:
            return self._total(masses @ (a * b) - (masses @ a) * (masses @ b))

        variances = covariance(few.scores, few.scores) * covariance(most.scores, most.scores)
        return np.clip(covariance(few.scores, most.scores) / np.sqrt(np.maximum(variances, 1e-12)), 0, 1)

    def _total(self, by_shift: Floats) -> Floats:
        """Return the sum over the sites of a value given without the effect, and then for each of its sizes."""
        return np.asarray(self._counts * by_shift[1:] + (self._equal.n_sites - self._counts) * by_shift[0])


def _edges(equal: EqualSites, recipe: Recipe) -> Floats:
    if isinstance(equal.report, Designed):
        edges = designed_edges(equal, recipe)
        return np.concatenate([edges, [0.5], 1 - edges[::-1]]) if equal.encoding.is_mirrored else edges
    return centre_edges(equal, recipe) if equal.report.is_full else np.array(equal.report.edges)


def _both_below(first: Floats, second: Floats, correlation: Floats) -> Floats:
    """Return the Gaussian copula, by the midpoint rule on Plackett's integral over the arcsine of the correlation."""
    h, k = normal_quantile(np.clip([first, second], 1e-12, 1 - 1e-12))
    arc = np.arcsin(correlation)
    angles = np.outer((np.arange(8) + 0.5) / 8, arc)
    heights = np.exp(-(h**2 + k**2 - 2 * h * k * np.sin(angles)) / (2 * np.cos(angles) ** 2))
    return np.asarray(normal_cdf(h) * normal_cdf(k) + arc * heights.mean(axis=0) / (2 * math.pi))


def overall_shift(level: float) -> float:
    """Return the mean z at which a one-sided test at this level has power 0.8."""
    quantile = NormalDist().inv_cdf
    return max(quantile(0.8) - quantile(level), 0.1)


def site_weights(study: Study) -> Floats:
    """Return the sites' relative shifts, with a mean square of 1: by the stated alternative's median z, or by size."""
    weights = np.sqrt(study.sample_sizes or np.ones(len(study.sites)))
    stated = [each for each in study.alternatives or () if isinstance(each, Continuous)]
    if len(stated) == len(weights):
        medians = np.array([each.quantile(np.array([0.5]))[0] for each in stated])
        weights = np.clip(-normal_quantile(medians), 1e-3, 40)
    return np.asarray((weights / math.sqrt(np.mean(weights**2))).round(9))


def shifts_at(n_with_effect: int, weights: Floats, level: float) -> Floats:
    """Return each site's shift when only so many have the effect: those of the largest weights."""
    shifts = np.zeros(len(weights))
    chosen = np.argsort(-weights, kind="stable")[:n_with_effect]
    shifts[chosen] = weights[chosen]
    return shifts * overall_shift(level) / math.hypot(*shifts)


def spread_counts(n_sites: int, most: int) -> list[int]:
    """Return numbers of sites from 1 to all: each of them, or `most` that rise about geometrically."""
    counts = [1]
    for left in range(min(most, n_sites) - 1, 0, -1):
        counts.append(max(counts[-1] + 1, round(counts[-1] * (n_sites / counts[-1]) ** (1 / left))))
    return counts


def stouffer_power(shifts: Floats, weights: Floats, level: float, *, is_signed: bool) -> float:
    """Return the power of the weighted sum of z scores. If `is_signed`, each direction has this level."""
    mean, cutoff = float(shifts @ weights) / math.hypot(*weights), -NormalDist().inv_cdf(level)
    return NormalDist().cdf(mean - cutoff) + (NormalDist().cdf(-mean - cutoff) if is_signed else 0.0)


def fisher_power(shifts: Sequence[float] | Floats, level: float, *, is_signed: bool) -> float:
    """Return the power of Fisher's test, to about 1e-4. If `is_signed`, it is two-sided, at twice this level."""
    from scipy.special import gammainccinv

    n_tails = 2 if is_signed else 1
    cutoff = gammainccinv(len(shifts), level * n_tails)
    ends = (np.arange(_POINTS) + 0.5) * cutoff / (_POINTS - 0.5)
    z = -normal_quantile(np.exp(-np.minimum(ends, 700)) / n_tails)
    # Damping by e^-20 over the transform's length keeps large sums from wrapping round to small ones.
    damping = np.exp(-10 * np.arange(_POINTS) / _POINTS)
    sites = []
    for shift, repeats in Counter(shifts).items():
        below = normal_cdf(z - shift) - normal_cdf(-z - shift) if is_signed else normal_cdf(z - shift)
        sites.append((np.diff(below, prepend=0.0) * damping, repeats))
    return float(np.clip(1 - (law_of_sum(sites, 2 * _POINTS)[:_POINTS] / damping).sum(), 0, 1))
