"""Null tails for patterns of gaps. A few are stacked in one table. Many get a quick bound, and the exact tail where
it could matter.

Unequal sites with scattered gaps give nearly every hypothesis a null distribution of its own. For any t >= 0,
Markov's inequality gives P(sum >= s) <= exp(-t s) times the product of E exp(t score) over the sites that reported.
Its logarithm is a sum over those sites, so a few look-ups bound every p-value.

The exact tail splits the sites in two halves, and those again. A part has far fewer patterns than the whole, so its
law is convolved once and used often, and a tail is then one product of the two halves' laws. Only nonnegative terms
are added, so it keeps its relative accuracy, and it is raised by a bound on the round-off.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fedfwer.calibrated import sums
from fedfwer.calibrated.gaps import Gaps
from fedfwer.calibrated.null import Null, Scored, null_of, null_terms
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.progress import stage

_MOST_SLOTS = 2**18
_N_TILTS = 48
_SEARCHED = 2.5
"""From this many standard deviations every tilt is tried. Below it, the one that suits a normal law will do."""
_RARE = 0.01
_NEGLIGIBLE = 1e-150
_LOST = 1e-140
"""More than all the negligible masses, which are dropped because floats near their end are slow."""


def _span(scored: Sequence[Scored]) -> int:
    """Return more than the distance between any two sums of these scores, whichever sites report."""
    return 1 + sum(each.repeats * (max(0, *each.scores) - min(0, *each.scores)) for each in scored)


def reporting_of(scored: Sequence[Scored], pattern: Sequence[int]) -> tuple[Scored, ...]:
    """Return the sites that report, when `pattern[i]` of those of `scored[i]` do."""
    return tuple(each._replace(repeats=count) for each, count in zip(scored, pattern, strict=True) if count)


class Stack:
    """The null laws of a few patterns, end to end. Those of the second start above any sum of the first, and so on."""

    @staticmethod
    def can_serve(scored: Sequence[Scored], n_patterns: int) -> bool:
        """Return whether the sums of so many patterns fit side by side in an integer."""
        return (n_patterns + 1) * _span(scored) < 2**63

    def __init__(self, scored: Sequence[Scored], patterns: Sequence[tuple[int, ...]]) -> None:
        nulls = [null_of(reporting_of(scored, pattern)) for pattern in patterns]
        self._span, self.null = _span(scored), nulls[0]
        if len(nulls) > 1:
            self.null = Null(
                np.concatenate([each.atoms + number * self._span for number, each in enumerate(nulls)]),
                np.concatenate([each.pvalues for each in nulls]),
                np.concatenate([each.logs for each in nulls]),
            )

    def locate(self, whole: Ints, numbers: Ints | None) -> Ints:
        """Return the row of each sum, given the number of its pattern."""
        return self.null.locate(whole if numbers is None else numbers * np.int64(self._span) + whole)


class Patterns:
    """The null laws of one sum of cells' scores, for any set of reporting sites."""

    def __init__(self, scored: Sequence[Scored], gaps: Gaps) -> None:
        self._gaps, self._terms = gaps, null_terms(scored)
        self._step = sums.lattice_of(self._terms).step
        self._law = lru_cache(maxsize=2**25 // len(sums.lattice_of(self._terms)))(self._convolved)
        scores = [np.array(term.scores, dtype=float) for term in self._terms]
        means = [float(each @ term.masses) for each, term in zip(scores, self._terms, strict=True)]
        variances = [
            (each - mean) ** 2 @ term.masses
            for each, mean, term in zip(scores, means, self._terms, strict=True)
        ]
        self._mean, self._variance = gaps.total(means), np.maximum(gaps.total(variances), 1e-300)
        spread = (
            math.sqrt(sum(each * term.repeats for each, term in zip(variances, self._terms, strict=True)))
            or 1.0
        )
        self._tilts = (
            np.geomspace(1e-3 if max(map(np.ptp, scores)) > 30 * spread else 0.2, 200, _N_TILTS) / spread
        )
        self._log_moments = np.array(
            [
                _log_moments(each, term.masses, self._tilts)
                for each, term in zip(scores, self._terms, strict=True)
            ]
        )

    @staticmethod
    def can_serve(scored: Sequence[Scored]) -> bool:
        """Return whether the scores lie on a short lattice."""
        return len(sums.lattice_of(null_terms(scored))) <= _MOST_SLOTS

    def log_bounds(self, whole: Ints) -> Floats:
        """Return an upper bound on the logarithm of each hypothesis's tail."""
        logs = np.zeros(len(whole))
        rows = np.flatnonzero(whole > self._mean)
        excess, variance = whole[rows] - self._mean[rows], self._variance[rows]
        ratio = math.log(self._tilts[1] / self._tilts[0])
        columns = np.clip(np.log(excess / variance / self._tilts[0]) / ratio + 0.5, 0, _N_TILTS - 1).astype(
            np.intp
        )
        logs[rows] = (
            self._gaps.total_at(self._log_moments, rows, columns) - self._tilts[columns] * whole[rows]
        )
        far = rows[excess**2 > _SEARCHED**2 * variance]
        for block in np.array_split(far, 1 + len(far) // 2**15):
            logs[block] = (
                self._gaps.total(self._log_moments, block) - np.outer(whole[block], self._tilts)
            ).min(axis=1)
        return np.minimum(np.minimum(logs, self._log_chance_of_any(whole)) + 1e-8, 0.0)

    def _log_chance_of_any(self, whole: Ints) -> Floats:
        """Return the log chance that some site's score is positive. Where that is rare, no tilt bounds better."""
        logs, rows = np.zeros(len(whole)), np.flatnonzero(whole > 0)
        chances = [float(np.dot(np.array(term.scores) > 0, term.masses)) for term in self._terms]
        if max(chances) < _RARE:
            logs[rows] = np.log(self._gaps.total(chances, rows))
        return logs

    def tails(self, whole: Ints, rows: Ints) -> Floats:
        """Return the exact tails of these rows. None is below about 1e-140."""
        found, middle = np.ones(len(whole)), len(self._terms) // 2
        patterns = self._gaps.patterns(rows)
        with stage("Calibrating patterns of gaps", len(patterns)) as advance:
            for reporting, members in patterns:
                (start, left), (offset, right) = (
                    self._law(0, reporting[:middle]),
                    self._law(middle, reporting[middle:]),
                )
                # With the left half at slot i, the right must reach slot n - i: entry len(right) - 1 - n + i here.
                reaching = np.cumsum(right[::-1])
                values, which = (
                    np.unique(whole[members], return_inverse=True)
                    if len(members) > 1
                    else (whole[members], 0)
                )
                slots = (values - start - offset) // self._step
                found[members] = np.array([_tail(left, reaching, slot) for slot in slots.tolist()])[which]
                advance(1)
        n_operations = 16 * len(sums.lattice_of(self._terms)) + 20 * sum(term.repeats for term in self._terms)
        return np.minimum(found[rows] * (1 + 2.0**-52 * n_operations) + _LOST, 1.0)

    def _convolved(self, first: int, reporting: tuple[int, ...]) -> tuple[int, Floats]:
        """Return the lowest sum, and the mass of each slot from it, when so many sites of these groups report."""
        if not any(reporting):
            return 0, np.ones(1)
        if reporting == (1,):
            scores = np.array(self._terms[first].scores)
            return int(scores.min()), np.bincount(
                (scores - scores.min()) // self._step, self._terms[first].masses
            ).astype(float)
        if len(reporting) == 1:
            halves = (first, (reporting[0] // 2,)), (first, (reporting[0] - reporting[0] // 2,))
        else:
            middle = len(reporting) // 2
            halves = (first, reporting[:middle]), (first + middle, reporting[middle:])  # type: ignore[assignment]
        (start, left), (offset, right) = (self._law(*half) for half in halves)
        masses = np.convolve(left, right)
        masses[masses < _NEGLIGIBLE] = 0.0
        return start + offset, masses


def _tail(left: Floats, reaching: Floats, slot: int) -> float:
    low, high = max(slot - len(reaching) + 1, 0), min(slot + 1, len(left))
    shift = len(reaching) - 1 - slot
    return float(left[low:high] @ reaching[low + shift : high + shift] + left[high:].sum())


def _log_moments(scores: Floats, masses: tuple[float, ...], tilts: Floats) -> Floats:
    """Return log E exp(tilt * score), for each tilt."""
    with np.errstate(under="ignore"):
        return np.asarray(
            tilts * scores.max() + np.log(np.exp(np.outer(tilts, scores - scores.max())) @ masses)
        )
