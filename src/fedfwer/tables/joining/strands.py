"""The strand of a family that several sites' lists make together.

A site that has T/C where another has A/G is on the other strand. Its A/T and C/G variants read alike on both, so they
would enter with the wrong sign. Its report leaves them out if it differs from the family, which must therefore be on
the strand of the majority, and not on that of whoever came first.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from fedfwer.support.arrays import Bools, Ints, blocks
from fedfwer.support.packed import Packed
from fedfwer.tables.evidence.variant_columns import BASES, COMPLEMENTS
from fedfwer.tables.evidence.variants import Variants
from fedfwer.tables.joining.alleles import N_CODES, pair_code, pair_codes


class Flips(NamedTuple):
    """Of a site's variants that show a strand and that others have too, how many are on the other strand."""

    n_flipped: int
    n_shared: int

    @property
    def share(self) -> float:
        return self.n_flipped / max(self.n_shared, 1)


def unpacked(bits: Ints, size: int) -> Bools:
    """Return marks that were packed eight to a byte, with none for the hypotheses that came later."""
    return np.unpackbits(np.pad(bits, (0, -(-size // 8) - len(bits))), count=size).view(np.bool_)


class Strands:
    """Which of the family's variants each site has on the strand of their first spelling, and which on the other."""

    def __init__(self) -> None:
        self._bits: dict[int, tuple[Ints, Ints]] = {}

    def add(self, number: int, site: Variants, family: Variants, positions: Ints) -> None:
        if "other_allele" not in site or "other_allele" not in family:
            return
        ours, theirs, by_pairs = pair_codes(site), np.append(pair_codes(family), np.uint8(0)), _by_pairs()
        votes = np.zeros(len(theirs), np.int8)
        for rows in blocks(len(ours)):
            votes[positions[rows]] = by_pairs[ours[rows], theirs[positions[rows]]]
        self._bits[number] = np.packbits(votes[:-1] > 0), np.packbits(votes[:-1] < 0)

    def settle(self, ranking: list[int], size: int, *, is_stated: bool) -> tuple[Ints, dict[int, Flips]]:
        """Return the variants to turn to the other strand, and each site's flips after that.

        A tie goes to the site that is earlier in the `ranking`. A variant that only one site has is turned if most of
        that site's others are flipped. A stated family's strand stands.
        """
        totals, n_votes = np.zeros(size, np.int16), np.full(size, is_stated, np.int16)
        numbers = [number for number in ranking if number in self._bits]
        for number in numbers:
            votes = self._votes(number, size)
            totals += 2 * votes + votes * (n_votes == 0)
            n_votes += votes != 0
        is_turned, is_shared, flips = (totals < 0) & (not is_stated), n_votes > 1, {}
        for number in numbers:
            votes = self._votes(number, size)
            is_compared = (votes != 0) & is_shared
            is_flipped = is_compared & ((votes < 0) != is_turned)
            flips[number] = Flips(int(np.count_nonzero(is_flipped)), int(np.count_nonzero(is_compared)))
            if flips[number].share > 0.5:
                is_turned |= (votes != 0) & ~is_shared
        return np.flatnonzero(is_turned), flips

    def _votes(self, number: int, size: int) -> Ints:
        alike, flipped = (unpacked(each, size).view(np.int8) for each in self._bits[number])
        return alike - flipped


def _by_pairs() -> Ints:
    """Return for two pairs of bases 1 if they are alike, -1 if they are complements, and 0 if both or neither."""
    votes = np.zeros((N_CODES**2, N_CODES**2), np.int8)
    for pair in permutations(BASES, 2):
        for theirs in (pair, pair[::-1]):
            votes[pair_code(*pair), pair_code(*theirs)] += 1
            votes[pair_code(*pair), pair_code(*map(COMPLEMENTS.__getitem__, theirs))] -= 1
    return votes


def on_other_strand(variants: Variants, rows: Ints) -> dict[str, Packed]:
    """Return the alleles with those of these rows, which are sorted single bases, complemented and sorted again."""
    turned = {}
    for name, source in permutations(("effect_allele", "other_allele")):
        cells = variants[source].take(rows)
        codes = len(BASES) + 1 - cells.codes  # The bases count from 1, in the order ACGT.
        turned[name] = variants[name].replaced(
            rows, Packed(cells.coding, codes, cells.odd_rows, cells.odd_cells)
        )
    return turned


def are_palindromes(variants: Variants) -> Bools:
    """Mark the A/T and C/G variants."""
    return np.isin(pair_codes(variants), [pair_code(*each) for each in COMPLEMENTS.items()])
