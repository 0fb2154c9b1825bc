"""The distribution of a sum of independent integer scores.

Two sites that each score 1 with probability t, and otherwise 0, give the atoms 0, 1, 2 with masses
(1 - t)^2, 2t(1 - t), t^2. Atoms are enumerated while they are few, and otherwise every integer in their range
gets a slot. Either way only nonnegative terms are added, so a tail of any size keeps its relative accuracy,
which a Fourier transform would lose.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage

MAX_ATOMS = 2**17
_MAX_SLOTS = 2**25
_MAX_WORK = 10**11
_FEW_SLOTS = 2**21
_ENUMERATION_WORK = 3 * 10**8
_LOGARITHM_COST = 12
_BLOCK = 2**16
_NO_MASS = -(10**9)


class Term(NamedTuple):
    """`repeats` sites, each of which scores `scores[c]` with probability `masses[c]`."""

    scores: tuple[int, ...]
    masses: tuple[float, ...]
    repeats: int


Terms: TypeAlias = tuple[Term, ...]


class Enumerated(NamedTuple):
    """Increasing atoms with masses `mantissas * 2**exponents`, which cannot underflow."""

    atoms: Ints
    mantissas: Floats
    exponents: Ints


def _sites(terms: Terms) -> Iterator[tuple[Ints, Floats]]:
    for term in terms:
        scores, masses = np.array(term.scores, dtype=np.int64), np.array(term.masses)
        yield from [(scores, masses)] * term.repeats


def most_atoms(terms: Terms) -> int:
    """Return the number of atoms if no two multisets of scores tie."""
    return math.prod(math.comb(len(set(term.scores)) + term.repeats - 1, term.repeats) for term in terms)


@lru_cache(maxsize=8)
def enumerated(terms: Terms) -> Enumerated | None:
    """Return the atoms of the sum, or None when there are more than `MAX_ATOMS`."""
    # Exponents are carried apart only where a tail can underflow, since they double the time.
    split = np.frexp if can_underflow(terms) else lambda masses: (masses,)
    total: Sequence[Any] = (np.zeros(1, np.int64), *split(np.ones(1)))
    with stage("Convolving scores", sum(term.repeats for term in terms)) as advance:
        for scores, masses in _sites(terms):
            if (merged := _with_site(total, (scores, *split(masses)))) is None:
                return None
            total = merged
            advance(1)
    return Enumerated(*total) if len(total) == 3 else Enumerated(total[0], *np.frexp(total[1]))


def _with_site(total: Sequence[Any], site: Sequence[Any]) -> Sequence[Any] | None:
    """Return the atoms and masses of a sum after one more site, or None when the atoms become too many."""
    merged = None
    width = max(1, 2**20 // len(total[0]))
    for start in range(0, len(site[0]), width):
        shifted = [
            join.outer(own[start : start + width], earlier).ravel()
            for join, own, earlier in zip((np.add, np.multiply, np.add), site, total, strict=False)
        ]
        if merged is not None:
            shifted = [np.concatenate(pair) for pair in zip(merged, shifted, strict=True)]
        if (merged := _merge(*shifted)) is None:
            return None
    return merged


def _merge(atoms: Ints, mantissas: Floats, exponents: Ints | None = None) -> Sequence[Any] | None:
    order = np.argsort(atoms, kind="stable")
    atoms = atoms[order]
    starts = np.flatnonzero(np.concatenate([[True], atoms[1:] != atoms[:-1]]))
    if len(starts) > MAX_ATOMS:
        return None
    mantissas = mantissas[order]
    if exponents is None:
        return atoms[starts], np.add.reduceat(mantissas, starts)
    exponents = np.where(mantissas > 0, exponents[order], _NO_MASS)
    largest = np.maximum.reduceat(exponents, starts)
    aligned = np.ldexp(mantissas, exponents - np.repeat(largest, np.diff(starts, append=len(atoms))))
    mantissas, carried = np.frexp(np.add.reduceat(aligned, starts))
    return Enumerated(atoms[starts], mantissas, largest + carried)


def enumerated_if_better(terms: Terms) -> Enumerated | None:
    """Return the enumerated atoms, unless they are too many or slots are plainly quicker."""
    if not _slots_are_quicker(terms):
        return enumerated(terms)
    # Enumerated atoms keep more digits than logarithms do, but cost a sort.
    work = min(len(lattice_of(terms)), MAX_ATOMS) * sum(len(term.scores) * term.repeats for term in terms)
    return enumerated(terms) if can_underflow(terms) and work < _ENUMERATION_WORK else None


def _slots_are_quicker(terms: Terms) -> bool:
    return len(lattice_of(terms)) <= _FEW_SLOTS and most_atoms(terms) > MAX_ATOMS


def exact_masses(terms: Terms, masses: Sequence[Sequence[Fraction]]) -> dict[int, Fraction] | None:
    """Return the distribution in fractions, given each term's exact `masses`, or None when that would be slow."""
    total, denominator, work = {0: 1}, 1, 0
    for term, exact in zip(terms, masses, strict=True):
        common = math.lcm(*(mass.denominator for mass in exact))
        cells = [(score, int(mass * common)) for score, mass in zip(term.scores, exact, strict=True)]
        for _ in range(term.repeats):
            denominator *= common
            work += len(total) * len(cells)
            if work > 20_000 or denominator.bit_length() > 4_000:
                return None
            previous, total = total, defaultdict(int)
            for score, weight in cells:
                for atom, count in previous.items():
                    total[atom + score] += count * weight
    return {atom: Fraction(total[atom], denominator) for atom in sorted(total)}


def lattice_of(terms: Terms) -> range:
    """Return the shortest even progression that holds every atom."""
    lows = [min(term.scores) for term in terms]
    step = math.gcd(*(score - low for term, low in zip(terms, lows, strict=True) for score in term.scores))
    lowest = sum(low * term.repeats for term, low in zip(terms, lows, strict=True))
    return range(lowest, sum(max(term.scores) * term.repeats for term in terms) + 1, step or 1)


def can_underflow(terms: Terms) -> bool:
    """Return whether the largest atom's mass, which is the smallest tail, is near the end of the floats."""
    tops = (max(term.masses[int(np.argmax(term.scores))], 1e-300) for term in terms)
    return sum(term.repeats * math.log(top) for term, top in zip(terms, tops, strict=True)) < -650


def work_per_slot(terms: Terms) -> float:
    """Return about how many additions each slot costs in all."""
    return sum(len(set(term.scores)) * term.repeats for term in terms) / 2 * _cost(terms)


def affordable_slots(terms: Terms, work: float) -> float:
    """Return the slots that this many additions buy. On n slots, the sites have about n distinct scores in all."""
    return max(work / max(work_per_slot(terms), 1), math.sqrt(2 * work / _cost(terms)))


def _cost(terms: Terms) -> int:
    return _LOGARITHM_COST if can_underflow(terms) else 1


def slots(terms: Terms, *, tails: bool, logarithms: bool = False) -> Floats:
    """Return the mass, or the upper tail, at each point of `lattice_of(terms)`."""
    lattice = lattice_of(terms)
    if len(lattice) > _MAX_SLOTS or len(lattice) * work_per_slot(terms) > _MAX_WORK:
        raise FedfwerError(
            f"the null distribution on this lattice has {len(lattice):,} points, too many to convolve; "
            "use a coarser --lattice, or leave it out and one is chosen."
        )
    nothing, everything = (-np.inf, 0.0) if logarithms else (0.0, 1.0)
    # Sites are added in place, from the top down. The margin stands for the sums below the lowest.
    margin = max((max(term.scores) - min(term.scores) for term in terms), default=0) // lattice.step
    values, end = np.full(margin + len(lattice), nothing), margin + 1
    values[:margin], values[margin] = everything if tails else nothing, everything
    mix, scratch = _log_mixture if logarithms else _mixture, np.empty((2, min(_BLOCK, len(lattice))))
    with stage("Convolving scores", sum(term.repeats for term in terms)) as advance:
        for scores, masses in _sites(terms):
            shifts, cell = np.unique((scores - scores.min()) // lattice.step, return_inverse=True)
            weights, end = np.bincount(cell, masses).astype(float), end + int(shifts[-1])
            for start in reversed(range(margin, end, _BLOCK)):
                stop = min(start + _BLOCK, end)
                parts = [values[start - shift : stop - shift] for shift in shifts.tolist()]
                values[start:stop] = mix(parts, weights, *scratch[:, : stop - start])
            advance(1)
    return values[margin:]


def _mixture(parts: list[Floats], weights: Floats, total: Floats, term: Floats) -> Floats:
    """Return the weighted sum of the parts, written to `total`."""
    if weights.min() == weights.max():
        total[:] = parts[0]
        for part in parts[1:]:
            total += part
        total *= weights[0]
        return total
    np.multiply(parts[0], weights[0], out=total)
    for part, weight in zip(parts[1:], weights[1:], strict=True):
        total += np.multiply(part, weight, out=term)
    return total


def _log_mixture(parts: list[Floats], weights: Floats, total: Floats, term: Floats) -> Floats:
    """Return the same for parts that are logarithms."""
    logs = np.log(weights)
    largest = np.full(len(parts[0]), -np.inf)
    for part, log in zip(parts, logs, strict=True):
        np.maximum(largest, np.add(part, log, out=term), out=largest)
    total[:] = 0.0
    for part, log in zip(parts, logs, strict=True):
        np.add(np.subtract(part, largest, out=term), log, out=term)
        total += np.exp(np.maximum(term, -60.0, out=term), out=term)  # The floor errs upwards, and is quick.
    return np.asarray(largest + np.log(total))


def masses_of(terms: Terms) -> tuple[Ints, Floats]:
    """Return increasing atoms and their masses as plain floats, in which a negligible mass may underflow."""
    found = None if _slots_are_quicker(terms) else enumerated(terms)
    if found is not None:
        return found.atoms, np.ldexp(found.mantissas, found.exponents)
    masses, lattice = slots(terms, tails=False), lattice_of(terms)
    return np.arange(lattice.start, lattice.stop, lattice.step), masses
