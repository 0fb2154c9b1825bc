"""The three forms of a stored policy. Each works from the stored numbers alone, with no solver."""

import base64
import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from fedfwer.calibrated.null import ScoreTable
from fedfwer.calibrated.ranks import hommel
from fedfwer.calibrated.stepwise import EXACT_SIZE, simulated, summed
from fedfwer.optimal.counts import Screen
from fedfwer.optimal.groups import atoms_of, draw_groups, null_tails
from fedfwer.optimal.profiles import count_coefficients, count_profiles, performance, profiles_of, rank_of
from fedfwer.study.options.numbers import Prior
from fedfwer.study.rates import Cdf, Margins, Rate, Rates
from fedfwer.study.settings import Policy
from fedfwer.support import limits
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError, require
from fedfwer.support.numbers import exact, float_below

_SUMMED_SIZE = 8
_SIMULATED_VALUES = 8 * 10**6
_BLOCK_VALUES = 2**18
_HOMMEL_DRAWS = 2_000
_HISTOGRAM_BINS = 400
_SUMMED_COEFFICIENTS = 300_000


@dataclass(frozen=True)
class Form(ABC):
    """A policy for a family of a given size. It rejects the first positions of a profile, the sorted groups."""

    policy: Policy
    size: int

    @abstractmethod
    def check(self) -> None:
        """Refuse a policy whose parts do not fit together. This is quick."""

    def needs_draws(self) -> bool:
        """Return whether any decision depends on the seed."""
        return False

    @abstractmethod
    def worst_error(self, tables: tuple[ScoreTable, ...]) -> float:
        """Return a bound on the FWER at any number of false hypotheses, under these tables' probabilities."""

    @abstractmethod
    def rates(self, null: Floats, alternative: Floats, prior: Prior) -> Rates:
        """Return the power and the FWER when the groups have these masses."""

    @abstractmethod
    def choices(self, profile: Ints) -> tuple[Sequence[float], list[int]]:
        """Return the weight of each rule that can be drawn at this profile, and its number of rejections."""

    @abstractmethod
    def chances(self, profiles: Ints) -> Floats:
        """Return the chance that each position is rejected, for each row of profiles."""


class ByCount(Form):
    """A policy whose cutoff depends on the number of hypotheses that pass a screen. `counts` has its rates."""

    def check(self) -> None:
        n_groups, counts = len(self.policy.cuts) + 1, [step.count for step in self.policy.steps]
        limits.check_count("groups", n_groups, limits.MAX_COUNT_GROUPS)
        require(0 < self._n_passing < n_groups, f"the policy's screen must lie between 1 and {n_groups - 1}")
        require(
            counts[:1] == [0] and counts == sorted(set(counts)) and counts[-1] <= self.size,
            f"the counts of the policy's steps must increase from 0 to at most {self.size:,}",
        )
        for step in self.policy.steps:
            is_sorted = list(step.cutoffs) == sorted(set(step.cutoffs))
            require(
                is_sorted and all(0 < cutoff <= n_groups for cutoff in step.cutoffs),
                f"the cutoffs at count {step.count} must increase from at least 1 to at most {n_groups}",
            )
            has_weights = len(step.weights) == len(step.cutoffs)
            require(has_weights, f"each cutoff at count {step.count} needs a weight")

    def needs_draws(self) -> bool:
        return any(step.weights not in ((), (1.0,)) for step in self.policy.steps)

    def worst_error(self, tables: tuple[ScoreTable, ...]) -> float:
        screen = Screen(*atoms_of(tables).grouped(self.policy.cuts), self._n_passing, self.size)
        return float(screen.fwer(self._table).max())

    def rates(self, null: Floats, alternative: Floats, prior: Prior) -> Rates:
        screen = Screen(null, alternative, self._n_passing, self.size)
        return Rates.summed(*screen.performance(self._table), prior)

    def choices(self, profile: Ints) -> tuple[Sequence[float], list[int]]:
        step = self.policy.steps[self._step_at[np.count_nonzero(profile < self._n_passing)]]
        return step.weights, np.searchsorted(profile, step.cutoffs).tolist()

    def chances(self, profiles: Ints) -> Floats:
        beyond = np.cumsum(self._table[:, ::-1], axis=1)[:, ::-1]
        return np.asarray(beyond[(profiles < self._n_passing).sum(axis=1, keepdims=True), profiles + 1])

    @property
    def _n_passing(self) -> int:
        return self.policy.screen or 0

    @cached_property
    def _step_at(self) -> Ints:
        starts = [step.count for step in self.policy.steps]
        return np.searchsorted(starts, np.arange(self.size + 1), side="right") - 1

    @cached_property
    def _table(self) -> Floats:
        """The chance of each cutoff at each count."""
        table = np.zeros((len(self.policy.steps), len(self.policy.cuts) + 2))
        for row, step in zip(table, self.policy.steps, strict=True):
            row[list(step.cutoffs)] = step.weights
        return table[self._step_at]


class ByProfile(Form):
    """A policy that lists its action at every profile.

    The action is looked up, never recomputed from multipliers, so every machine takes the actions whose error
    rates were summed.
    """

    def check(self) -> None:
        policy, size, n_groups = self.policy, self.size, len(self.policy.cuts) + 1
        limits.check_count("hypotheses in a profile", size, limits.MAX_PROFILE_HYPOTHESES)
        limits.check_count("profiles", count_profiles(n_groups, size), limits.MAX_MODEL_AWARE_PROFILES)
        n_coefficients = count_coefficients(n_groups, size)
        limits.check_count("coefficients", n_coefficients, limits.MAX_MODEL_AWARE_COEFFICIENTS)
        has_weights = len(policy.weights) == len(policy.actions) <= 2 * size + 2
        require(has_weights, "the policy needs a weight for each rule")
        _decode(policy, size)

    def needs_draws(self) -> bool:
        core = core_of(self.policy.weights, self._actions, len(self.policy.cuts) + 1, self.size)
        return not np.array_equal(self._actions, core)

    def worst_error(self, tables: tuple[ScoreTable, ...]) -> float:
        return float(performance(*atoms_of(tables).grouped(self.policy.cuts), self._rejects)[1].max())

    def rates(self, null: Floats, alternative: Floats, prior: Prior) -> Rates:
        return Rates.summed(*performance(null, alternative, self._rejects), prior)

    def choices(self, profile: Ints) -> tuple[Sequence[float], list[int]]:
        return self.policy.weights, self._actions[:, rank_of(profile.tolist())].tolist()

    def chances(self, profiles: Ints) -> Floats:
        return self._rejects[:, self._places[np.arange(self.size), profiles].sum(axis=1)].T

    @cached_property
    def _actions(self) -> Ints:
        return _decode(self.policy, self.size)

    @cached_property
    def _rejects(self) -> Floats:
        return rejects_of(self.policy.weights, self._actions, self.size)

    @cached_property
    def _places(self) -> Ints:
        groups = range(len(self.policy.cuts) + 1)
        return np.array([[math.comb(g + k, k + 1) for g in groups] for k in range(self.size)])


class Hommel(Form):
    """Hommel's correction as a policy, for the studies in which nothing that was solved does better.

    It is the closure of Simes' test, which keeps its level when the true hypotheses' p-values are independent and
    valid. So the FWER is within the level as soon as each group's p-value is at least its null tail. It rejects
    p <= level / h, where h is the most hypotheses that Simes' test leaves standing. At level 0.05 the p-values
    0.02, 0.03 and 0.6 have h = 2, as 0.03 and 0.6 stand together, so that 0.02 alone is rejected.
    """

    def check(self) -> None:
        pvalues = list(self.policy.pvalues)
        fits = len(pvalues) == len(self.policy.cuts) and pvalues == sorted(pvalues) and pvalues[-1] <= 1
        require(fits, "the policy needs a p-value for each cut, in increasing order")

    def worst_error(self, tables: tuple[ScoreTable, ...]) -> float:
        """Return the level times the largest factor by which a p-value is too small, which bounds the harm."""
        tails = null_tails(tables, np.array(self.policy.cuts))
        return self.policy.level * float((tails / np.maximum(self.policy.pvalues, 1e-300)).max(initial=1.0))

    def rates(self, null: Floats, alternative: Floats, prior: Prior) -> Rates:
        level = self.policy.level
        rates = hommel_rates(Margins(self._cdf(null), self._cdf(alternative)), level, prior)
        # Simes' test can use the whole level, and a sum of floats may then pass it in the last place.
        fwer = {n: Rate(level) if 0 < each.value - level < 1e-14 else each for n, each in rates.fwer.items()}
        return Rates(self.power(null, alternative, prior), rates.power, fwer)

    def power(self, null: Floats, alternative: Floats, prior: Prior) -> Rate:
        """Return the power under the prior: summed in a small family with few groups, and otherwise simulated."""
        if self.size <= _SUMMED_SIZE:
            margins = Margins(self._cdf(null), self._cdf(alternative))
            if (mean := hommel_rates(margins, self.policy.level, prior).mean).error is None:
                return mean
        return self.simulated_power(null, alternative, prior, _SIMULATED_VALUES)

    def simulated_power(self, null: Floats, alternative: Floats, prior: Prior, n_values: int) -> Rate:
        """Simulate the power on pairs of families, each pair at an even quantile of the prior's number false."""
        size, rng, n_pairs = self.size, np.random.default_rng(0), max(n_values // (2 * self.size), 50)
        quantiles = (np.arange(n_pairs) + rng.random()) / n_pairs
        numbers = np.repeat(1 + np.searchsorted(np.cumsum(prior.weights)[:-1], quantiles), 2)
        shares = []
        for n_false in np.array_split(numbers, math.ceil(len(numbers) * size / _BLOCK_VALUES)):
            groups = draw_groups(null, alternative, n_false, size, rng)
            found = self._pvalues[groups] <= self._thresholds(np.sort(groups, axis=1))
            shares.append((found & (np.arange(size) < n_false[:, None])).sum(axis=1) / n_false)
        pairs = np.concatenate(shares).reshape(-1, 2)
        return Rate(float(pairs.mean()), math.sqrt((np.diff(pairs) ** 2).sum()) / pairs.size)

    def choices(self, profile: Ints) -> tuple[Sequence[float], list[int]]:
        level = self.policy.level
        adjusted = hommel(self._pvalues, np.bincount(profile, None, len(self._pvalues)), self.size, level)
        return [1.0], [int(np.count_nonzero(adjusted[profile] <= level))]

    def chances(self, profiles: Ints) -> Floats:
        return (self._pvalues[profiles] <= self._thresholds(profiles)).astype(float)

    def _thresholds(self, profiles: Ints) -> Floats:
        """Return each row's level / h. A p-value with m above it fells the j largest if j (level - p) >= m level."""
        level, ordered = self.policy.level, self._pvalues[profiles]
        above = np.arange(self.size)[::-1]
        felled = np.ceil(above * level / np.maximum(level - ordered, 1e-14 * level) - 1e-9)
        standing = np.where(ordered <= level, felled - 1, self.size).min(axis=1, keepdims=True)
        return np.asarray(level * (1 + 1e-15) / np.clip(standing, 1, self.size))

    def _cdf(self, masses: Floats) -> Cdf:
        below = np.minimum(np.append(0.0, np.cumsum(masses)), 1.0)
        return lambda t: below[np.searchsorted(self._pvalues, t, side="right")]

    @cached_property
    def _pvalues(self) -> Floats:
        return np.append(self.policy.pvalues, 1.0)


def form_of(policy: Policy, size: int) -> Form:
    forms: dict[str, type[Form]] = {"count": ByCount, "profile": ByProfile, "hommel": Hommel}
    return forms[policy.form](policy, size)


def encode(actions: Ints) -> str:
    return base64.b64encode(zlib.compress(actions.astype(np.uint8).tobytes(), 9)).decode()


def _decode(policy: Policy, n_hypotheses: int) -> Ints:
    """Return the number of rejections, by rule and profile."""
    total = count_profiles(len(policy.cuts) + 1, n_hypotheses)
    actions = np.zeros((len(policy.actions), total), np.uint8)
    for row, text in enumerate(policy.actions):
        try:
            found = zlib.decompressobj().decompress(base64.b64decode(text, validate=True), total + 1)
        except (ValueError, zlib.error):
            found = b""
        if len(found) != total or max(found) > n_hypotheses:
            raise FedfwerError(
                f"rule {row + 1} of the policy does not give an action for each of {total:,} profiles"
            )
        actions[row] = np.frombuffer(found, np.uint8)
    return actions


def rejects_of(weights: Sequence[float] | Floats, actions: Ints, n_hypotheses: int) -> Floats:
    """Return the chance that each position of each profile is rejected."""
    rejects = np.zeros((n_hypotheses, actions.shape[1]))
    for weight, rule in zip(weights, actions, strict=True):
        for position in range(int(rule.max())):
            rejects[position] += weight * (rule > position)
    return rejects


def core_of(weights: Sequence[float], actions: Ints, n_groups: int, n_hypotheses: int) -> Ints:
    """Return the deterministic core as a rule of its own: at each profile, the groups that every draw rejects whole."""
    groups = profiles_of(n_groups, n_hypotheses).groups
    if sum(map(exact, weights)) < 1:
        return np.zeros((1, groups.shape[1]), np.uint8)
    fewest = actions.min(axis=0)
    first_kept = np.vstack([groups, groups[-1] + 1])[fewest, np.arange(len(fewest))]
    return np.asarray((groups < first_kept).sum(axis=0, keepdims=True), dtype=np.uint8)


def hommel_rates(margins: Margins, alpha: float, prior: Prior) -> Rates:
    """Return the rates of Hommel's correction, under either rule: summed where that is quick, or else simulated."""
    size, rng = prior.n_hypotheses, np.random.default_rng(0)
    if size <= 2:  # It is then Hochberg's correction.
        levels = _hommel_levels(alpha, size)
        power, fwer = summed(margins.null(levels), margins.alternative(levels), steps_down=False)
        return Rates.summed(power, fwer, prior)
    draw = partial(_drawn_hommel, margins, alpha, size, rng=rng)
    return _summed_hommel(margins, alpha, prior) or simulated(draw, prior, _HOMMEL_DRAWS)


def _hommel_levels(alpha: float, size: int) -> Floats:
    """Return every value that Hommel's procedure compares a p-value with."""
    shares = {Fraction(k, j) for j in range(1, size + 1) for k in range(1, j + 1)}
    return np.array([float_below(exact(alpha) * share) for share in sorted(shares)])


def _summed_hommel(margins: Margins, alpha: float, prior: Prior) -> Rates | None:
    """Return the rates summed over every profile of p-values between the levels, or None if they are too many."""
    size = prior.n_hypotheses
    if size > EXACT_SIZE:
        return None
    levels = _hommel_levels(alpha, size)
    null, alternative = (np.diff(cdf(levels), prepend=0.0, append=1.0) for cdf in margins)
    occupied = null + alternative > 0
    pvalues = np.append(levels, 1.0)[occupied]
    if count_coefficients(len(pvalues), size) > _SUMMED_COEFFICIENTS:
        return None
    profiles = pvalues[profiles_of(len(pvalues), size).groups.T]
    rejects = np.array([hommel(each, None, size, alpha) <= alpha for each in profiles], dtype=float)
    return Rates.summed(*performance(null[occupied], alternative[occupied], rejects.T), prior)


def _drawn_hommel(
    margins: Margins, alpha: float, size: int, n_false: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Draw the numbers of true and of false rejections.

    In a large family the number h of hypotheses that stand is found from a histogram, which can only raise it,
    and so errs towards less power.
    """
    if size <= 36:
        levels = _hommel_levels(alpha, size)
    else:
        half = _HISTOGRAM_BINS // 2
        levels = alpha * np.union1d(np.geomspace(1 / size, 1, half), np.linspace(1 / half, 1, half))
    cdfs = margins.alternative, margins.null
    chances = [np.append(0.0, np.maximum.accumulate(cdf(levels))) for cdf in cdfs]
    counts = [
        rng.multinomial(total, np.diff(each, append=1.0))[:, :-1].cumsum(axis=1)
        for total, each in zip((n_false, size - n_false), chances, strict=True)
    ]
    through = counts[0] + counts[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        failing = np.ceil((size - through) * alpha / np.maximum(alpha - levels, 1e-14 * alpha) - 1e-9)
    standing = np.clip(np.where(through > 0, failing - 1, size).min(axis=1), 1, size)
    cutoff = np.maximum(alpha / standing, levels[0])
    bins = np.minimum(np.searchsorted(levels, cutoff * (1 - 1e-12)), len(levels) - 1)
    draws, rejected = np.arange(len(bins)), []
    for cdf, chance, count in zip(cdfs, chances, counts, strict=True):
        surely = np.where(bins > 0, count[draws, bins - 1], 0)
        below_cutoff = cdf(np.minimum(cutoff, levels[bins])) - chance[bins]
        share = below_cutoff / np.maximum(np.diff(chance)[bins], 1e-300)
        rejected.append(surely + rng.binomial(count[draws, bins] - surely, np.clip(share, 0, 1)))
    return rejected[0], rejected[1]
