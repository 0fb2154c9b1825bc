"""Sums of independent scores on a lattice, by Fourier transform.

The accuracy is absolute, near 1e-14. That serves a power or a forecast, and never a p-value.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fedfwer.support.arrays import Floats, Ints

AddUp: TypeAlias = Callable[[Sequence[tuple[Floats, int]], int], Floats]
"""`law_of_sum` or `law_in_quarters`. Their round-off differs, which matters to a search where it breaks a tie."""
_FEW_KINDS = 16


def spread(places: Floats, masses: Floats, length: int) -> Floats:
    """Put masses on the first `length` points. Each is shared between the two around it, which keeps the mean."""
    below, share = np.divmod(places, 1)
    points = np.append(below, below + 1).astype(np.intp)
    return np.bincount(points, np.append(masses * (1 - share), masses * share), length)[:length].astype(float)


def law_of_sum(sites: Iterable[tuple[ArrayLike, int | Ints]], length: int) -> Floats:
    """Return the masses of the sum at 0 to `length` - 1, from each kind of site's masses and its number of sites.

    A larger sum wraps round. Several laws are found at once if the masses have rows and the numbers are a column.
    """
    transform = np.ones(length // 2 + 1, complex)
    for masses, repeats in sites:
        transform = transform * np.fft.rfft(np.asarray(masses), length) ** repeats
    return np.fft.irfft(transform, length)


def law_in_quarters(sites: Sequence[tuple[Floats, int]], length: int) -> Floats:
    """Return the law of a sum that stays below `length`, in a time that hardly grows with the kinds of site.

    Each quarter of the sites is summed first, on a lattice that is only as long as its own masses need.
    """
    if len(sites) <= _FEW_KINDS:
        return law_of_sum(sites, length)
    from scipy.fft import next_fast_len

    laws = []
    for quarter in (sites[first::4] for first in range(4)):
        highest = sum((len(masses) - 1) * repeats for masses, repeats in quarter)
        laws.append((law_in_quarters(quarter, next_fast_len(highest + 1, real=True))[: highest + 1], 1))
    return law_of_sum(laws, length)


def law_of_small_sums(sites: Iterable[tuple[Floats, int]], length: int) -> Floats:
    """Return the law below `length`, without the larger sums. Sites are added by doubling, so that nothing wraps."""

    def added(first: Floats, second: Floats) -> Floats:
        return law_of_sum([(first, 1), (second, 1)], 2 * length)[:length]

    total: Floats = np.eye(1, length)[0]
    for masses, repeats in sites:
        while repeats:
            total = added(total, masses) if repeats % 2 else total
            repeats //= 2
            masses = added(masses, masses) if repeats else masses
    return total
