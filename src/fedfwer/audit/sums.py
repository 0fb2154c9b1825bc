"""The distribution of each site's integer score, and of their sum, as a product of integer polynomials.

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
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from flint import arb, ctx, fmpq, fmpz, fmpz_mpoly_ctx, fmpz_poly

from fedfwer.audit.exact import shortest_decimal
from fedfwer.study.settings import SiteMap
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage

PRECISION = 320
STORED_LABELS = ("cells", "scipy")
TIE_BITS = 2**13
"""Enough for every tail that `init` itself finds to equal a level."""

_MASS_BITS = 256
_MOST_EXACT_THETA = 100
_NULL_PARAMETER = {"beta": 1, "normal": 0}
_SPARE_BITS = 96
_FEW_POINTS = 2**21
_MAX_TERMS = 2**25
_MAX_SPARSE_TERMS = 2**18
_MAX_BITS = 2**33
_RING = fmpz_mpoly_ctx.get(("x",), "lex")


class Sites(NamedTuple):
    """`repeats` sites, each of which scores `scores[c]` with probability at least `masses[c]`."""

    scores: Sequence[int]
    masses: Sequence[fmpq]
    repeats: int


def edges_of(site_map: SiteMap) -> list[fmpq]:
    """Return the interior edges: exact multiples of 1/M for uniform cells, and otherwise the decimals stored."""
    return list(_exact_edges(site_map.edges, is_uniform=site_map.report == "uniform"))


@lru_cache(maxsize=2**11)
def _exact_edges(edges: tuple[float, ...], *, is_uniform: bool) -> tuple[fmpq, ...]:
    if is_uniform:
        return tuple(fmpq(cell + 1, len(edges) + 1) for cell in range(len(edges)))
    return tuple(map(shortest_decimal, edges))


def under_null(site_map: SiteMap) -> Sites:
    widths = [high - low for low, high in pairwise([fmpq(0), *edges_of(site_map), fmpq(1)])]
    return Sites(site_map.scores, widths, len(site_map.sites))


def alternative_masses(site_map: SiteMap) -> list[fmpq]:
    """Return the cells' masses, which are exact where they are short fractions, and otherwise rounded down."""
    if site_map.alternative in STORED_LABELS:
        stored = [shortest_decimal(mass) for mass in site_map.probabilities]
        total = sum(stored, fmpq(0))
        return [mass / total for mass in stored]
    kind, parameter = _parse_alternative(site_map)
    edges = edges_of(site_map)
    if parameter == _NULL_PARAMETER[kind]:
        return list(under_null(site_map).masses)
    if kind == "beta" and parameter.q == 1 and parameter <= _MOST_EXACT_THETA:
        exact = [fmpq(1), *((1 - edge) ** int(parameter.p) for edge in edges), fmpq(0)]
        return [before - after for before, after in pairwise(exact)]
    with ctx.workprec(PRECISION):
        if kind == "beta":
            above = [(arb(1 - edge).log() * parameter).exp() for edge in edges]
        else:
            shift = arb(parameter) / arb(2).sqrt()
            above = [(shift - _scaled_z(edge)).erfc() / 2 for edge in edges]
        return _rounded_down([before - after for before, after in pairwise([arb(1), *above, arb(0)])])


def _parse_alternative(site_map: SiteMap) -> tuple[str, fmpq]:
    kind, _, text = str(site_map.alternative).partition(":")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if kind not in _NULL_PARAMETER or not _NULL_PARAMETER[kind] <= number <= 10**9:
        raise FedfwerError(
            f"the alternative of {site_map.sites[0]} is {site_map.alternative!r}, but must be beta:THETA, "
            "normal:SHIFT, cells or scipy; make the protocol again with `fedfwer init`."
        )
    return kind, shortest_decimal(number)


@lru_cache(maxsize=2**12)
def _scaled_z(pvalue: fmpq) -> arb:
    """Return the z whose upper tail is `pvalue`, divided by the root of 2."""
    return arb(2 * pvalue).erfcinv()


def _rounded_down(masses: Sequence[arb]) -> list[fmpq]:
    scale = fmpz(1) << _MASS_BITS
    floors = ((mass * scale).lower().floor().unique_fmpz() if mass * scale > 1 else 0 for mass in masses)
    return [fmpq(floor or 0, scale) for floor in floors]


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


class Distribution(NamedTuple):
    """The sum is `sums[i]`, which increase, with probability at least `numerators[i] / denominator`."""

    sums: Sequence[int]
    numerators: Sequence[fmpz] | fmpz_poly
    denominator: fmpz

    def atoms(self) -> Iterator[tuple[int, fmpz]]:
        """Yield each sum, with the numerator of its mass."""
        return ((atom, self.numerators[index]) for index, atom in enumerate(self.sums))

    def grouped(self, cuts: Sequence[int]) -> Masses:
        """Return the mass of each group. A sum is in group g when it is below g of the cuts."""
        ends = [0, *(bisect_left(self.sums, cut) for cut in sorted(cuts)), len(self.sums)]
        totals = [sum(map(self.numerators.__getitem__, range(*span)), fmpz(0)) for span in pairwise(ends)]
        least = [fmpq(total, self.denominator) for total in reversed(totals)]
        return Masses(least, 1 - sum(least, fmpq(0)))


class _Factor(NamedTuple):
    """`numerators` is an `fmpz_mpoly`, which stores only its terms, or an `fmpz_poly`, which multiplies faster."""

    numerators: Any
    denominator: fmpz

    def rounded(self, bits: int) -> "_Factor":
        scale = fmpz(1) << bits
        if self.denominator <= scale:
            return self
        return _Factor(self.numerators * scale // self.denominator, scale)

    def times(self, other: "_Factor", bits: int) -> "_Factor":
        left, right = len(self.numerators), len(other.numerators)
        n_terms = left + right - 1
        if not isinstance(self.numerators, fmpz_poly):
            n_terms = min(
                left * right, int(self.numerators.total_degree() + other.numerators.total_degree()) + 1
            )
        denominator = self.denominator * other.denominator
        if n_terms > _MAX_TERMS or n_terms * min(denominator.bit_length(), bits) > _MAX_BITS:
            raise _too_large()
        return _Factor(self.numerators * other.numerators, denominator).rounded(bits)

    def dense(self) -> "_Factor":
        numerators = fmpz_poly()
        for (exponent,), numerator in self.numerators.terms():
            numerators[exponent] = numerator
        return _Factor(numerators, self.denominator)


def bits_for(level: fmpq) -> int:
    """Return so many bits that the mass lost is far below a float's rounding error at this level."""
    return _SPARE_BITS + int(level.q.bit_length() - level.p.bit_length())


def distribution_of(sites: Sequence[Sites], bits: int) -> Distribution:
    """Return the distribution of the sum of all these sites' scores, on a denominator of at most 2^bits."""
    lowest = sum(min(each.scores) * each.repeats for each in sites)
    highest = sum(max(each.scores) * each.repeats for each in sites)
    step = math.gcd(*(score - each.scores[0] for each in sites for score in each.scores)) or 1
    by_map = [(_factor_of(each, step).rounded(bits), each.repeats) for each in sites]
    lattice = range(lowest, highest + 1, step)
    if len(lattice) > _FEW_POINTS and (total := _one_by_one(by_map, bits)) is not None:
        sums = [lattice[int(exponent)] for (exponent,) in total.numerators.monoms()]
        return Distribution(sums[::-1], total.numerators.coeffs()[::-1], total.denominator)
    if len(lattice) > _MAX_TERMS:
        raise _too_large()
    return Distribution(lattice, *_in_pairs(by_map, bits))


def _factor_of(sites: Sites, step: int) -> _Factor:
    denominator, lowest = math.lcm(*(int(mass.q) for mass in sites.masses)), min(sites.scores)
    terms: dict[tuple[int, ...], fmpz] = {}
    for score, mass in zip(sites.scores, sites.masses, strict=True):
        exponent = ((score - lowest) // step,)
        terms[exponent] = terms.get(exponent, fmpz(0)) + (mass * denominator).p
    return _Factor(_RING.from_dict(terms), fmpz(denominator))


def _one_by_one(by_map: Sequence[tuple[_Factor, int]], bits: int) -> _Factor | None:
    """Multiply in one site at a time, which suits a few atoms far apart. Return None if they become many."""
    total = _Factor(_RING.constant(1), fmpz(1))
    with stage("Multiplying the sites' laws", sum(repeats for _, repeats in by_map)) as advance:
        for factor, repeats in by_map:
            for _ in range(repeats):
                if len(total.numerators) > _MAX_SPARSE_TERMS:
                    return None
                total = total.times(factor, bits)
                advance(1)
    return total


def _in_pairs(by_map: Sequence[tuple[_Factor, int]], bits: int) -> _Factor:
    """Multiply by squaring for equal sites, and then joining the two shortest, which suits a full lattice."""
    n_products = sum(repeats.bit_length() + repeats.bit_count() - 1 for _, repeats in by_map) - 1
    factors = [] if by_map else [_Factor(fmpz_poly([1]), fmpz(1))]
    with stage("Multiplying the sites' laws in pairs", max(n_products, 0)) as advance:
        for sparse, repeats in by_map:
            factor = sparse.dense()
            for digit in range(repeats.bit_length()):
                if digit:
                    factor = factor.times(factor, bits)
                    advance(1)
                if repeats >> digit & 1:
                    factors.append(factor)
        heap = sorted((len(factor.numerators), number, factor) for number, factor in enumerate(factors))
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
