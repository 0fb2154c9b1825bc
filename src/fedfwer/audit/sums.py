"""The law of a sum of independent integer scores, as a product of integer polynomials.

A site that scores s with probability n / d contributes the term n x^s, over the denominator d. Two sites that
score 1 with probability 1/4 give (3 + x)^2 / 16, so the sum is 2 with probability 1/16.

When a denominator outgrows the bits allowed, every mass is rounded down. The true masses add up to 1, so the
mass that was `lost` is known exactly, and the probability of any event lies between its rounded mass and that
plus `lost`. With enough bits and rational masses, nothing is lost.
"""

import heapq
import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from flint import arb, fmpq, fmpz, fmpz_mpoly_ctx, fmpz_poly

from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage

TIE_BITS = 2**13
"""Enough for every tail that `init` itself finds to equal a level."""

_SPARE_BITS = 96
_FEW_POINTS = 2**21
_MAX_TERMS = 2**25
_MAX_LISTED = 2**18
_MAX_BITS = 2**33
_RING = fmpz_mpoly_ctx.get(("x",), "lex")


class Sites(NamedTuple):
    """`repeats` sites, each of which scores `scores[c]` with probability at least `masses[c]`."""

    scores: Sequence[int]
    masses: Sequence[fmpq]
    repeats: int


class Masses(NamedTuple):
    """The probability of event i is at least `least[i]`, and at most `lost` more."""

    least: list[fmpq]
    lost: fmpq

    @property
    def most(self) -> list[fmpq]:
        return [mass + self.lost for mass in self.least]

    @property
    def balls(self) -> list[arb]:
        return [arb(mass).union(arb(mass + self.lost)) for mass in self.least]


class Law(NamedTuple):
    """The sum is `sums[i]`, which increase, with probability at least `numerators[i] / denominator`."""

    sums: Sequence[int]
    numerators: Sequence[fmpz] | fmpz_poly
    denominator: fmpz

    def atoms(self) -> Iterator[tuple[int, fmpz]]:
        """Each sum, with the numerator of its mass."""
        return ((atom, self.numerators[index]) for index, atom in enumerate(self.sums))

    def grouped(self, cuts: Sequence[int]) -> Masses:
        """The mass of each group. A sum is in group g when it is below g of the cuts."""
        ends = [0, *(bisect_left(self.sums, cut) for cut in sorted(cuts)), len(self.sums)]
        totals = [sum(map(self.numerators.__getitem__, range(*span)), fmpz(0)) for span in pairwise(ends)]
        least = [fmpq(total, self.denominator) for total in reversed(totals)]
        return Masses(least, 1 - sum(least, fmpq(0)))


class _Part(NamedTuple):
    """`numerators` is an `fmpz_mpoly`, which stores only its terms, or an `fmpz_poly`, which multiplies faster."""

    numerators: Any
    denominator: fmpz

    def rounded(self, bits: int) -> "_Part":
        scale = fmpz(1) << bits
        if self.denominator <= scale:
            return self
        return _Part(self.numerators * scale // self.denominator, scale)

    def times(self, other: "_Part", bits: int) -> "_Part":
        left, right = len(self.numerators), len(other.numerators)
        n_terms = left + right - 1
        if not isinstance(self.numerators, fmpz_poly):
            n_terms = min(
                left * right, int(self.numerators.total_degree() + other.numerators.total_degree()) + 1
            )
        denominator = self.denominator * other.denominator
        if n_terms > _MAX_TERMS or n_terms * min(denominator.bit_length(), bits) > _MAX_BITS:
            raise _too_large()
        return _Part(self.numerators * other.numerators, denominator).rounded(bits)

    def dense(self) -> "_Part":
        numerators = fmpz_poly()
        for (exponent,), numerator in self.numerators.terms():
            numerators[exponent] = numerator
        return _Part(numerators, self.denominator)


def bits_for(level: fmpq) -> int:
    """So many bits that the mass lost is far below a float's rounding error at this level."""
    return _SPARE_BITS + int(level.q.bit_length() - level.p.bit_length())


def law_of(sites: Sequence[Sites], bits: int) -> Law:
    """The law of the sum of all these sites' scores, on a denominator of at most 2^bits."""
    lowest = sum(min(each.scores) * each.repeats for each in sites)
    highest = sum(max(each.scores) * each.repeats for each in sites)
    step = math.gcd(*(score - each.scores[0] for each in sites for score in each.scores)) or 1
    parts = [(_part_of(each, step).rounded(bits), each.repeats) for each in sites]
    lattice = range(lowest, highest + 1, step)
    if len(lattice) > _FEW_POINTS and (total := _one_by_one(parts, bits)) is not None:
        sums = [lattice[int(exponent)] for (exponent,) in total.numerators.monoms()]
        return Law(sums[::-1], total.numerators.coeffs()[::-1], total.denominator)
    if len(lattice) > _MAX_TERMS:
        raise _too_large()
    return Law(lattice, *_in_pairs(parts, bits))


def _part_of(sites: Sites, step: int) -> _Part:
    denominator, lowest = math.lcm(*(int(mass.q) for mass in sites.masses)), min(sites.scores)
    terms: dict[tuple[int, ...], fmpz] = {}
    for score, mass in zip(sites.scores, sites.masses, strict=True):
        exponent = ((score - lowest) // step,)
        terms[exponent] = terms.get(exponent, fmpz(0)) + (mass * denominator).p
    return _Part(_RING.from_dict(terms), fmpz(denominator))


def _one_by_one(parts: Sequence[tuple[_Part, int]], bits: int) -> _Part | None:
    """The order that suits a few atoms far apart. None when they turn out to be many."""
    total = _Part(_RING.constant(1), fmpz(1))
    with stage("Multiplying the sites' laws", sum(repeats for _, repeats in parts)) as advance:
        for part, repeats in parts:
            for _ in range(repeats):
                if len(total.numerators) > _MAX_LISTED:
                    return None
                total = total.times(part, bits)
                advance(1)
    return total


def _in_pairs(parts: Sequence[tuple[_Part, int]], bits: int) -> _Part:
    """The order that suits a lattice: square for equal sites, and then join the two shortest."""
    n_products = sum(repeats.bit_length() + repeats.bit_count() - 1 for _, repeats in parts) - 1
    factors = [] if parts else [_Part(fmpz_poly([1]), fmpz(1))]
    with stage("Multiplying the sites' laws in pairs", max(n_products, 0)) as advance:
        for sparse, repeats in parts:
            part = sparse.dense()
            for digit in range(repeats.bit_length()):
                if digit:
                    part = part.times(part, bits)
                    advance(1)
                if repeats >> digit & 1:
                    factors.append(part)
        heap = sorted((len(part.numerators), number, part) for number, part in enumerate(factors))
        while len(heap) > 1:
            (_, number, left), (_, _, right) = heapq.heappop(heap), heapq.heappop(heap)
            product = left.times(right, bits)
            heapq.heappush(heap, (len(product.numerators), number, product))
            advance(1)
    return heap[0][2]


def _too_large() -> FedfwerError:
    return FedfwerError(
        f"the sum of scores takes too many values to check (the limit is {_MAX_TERMS:,}, and fewer for a "
        "near tie with the level); make the protocol again with `fedfwer init` and a coarser --lattice."
    )
