"""Tails of Bin(n, 1/2) in integer arithmetic, and their text, both rounded upwards."""

import math
from fractions import Fraction

from fedfwer.study.pvalues import TINY
from fedfwer.support.numbers import float_above, show

_BITS = 256


def upper_tail(wins: int, n: int) -> Fraction:
    """P(Bin(n, 1/2) >= wins): exact up to 256 cases and at 1/2, and otherwise above it by under 2^-200 of it."""
    from flint import fmpz

    if 2 * wins == n + 1:
        return Fraction(1, 2)
    is_upper = 2 * wins > n
    # Sum the smaller tail in units of 2^shift. Floor division of negated terms rounds them upwards.
    start, sign = (wins, -1) if is_upper else (n - wins + 1, 1)
    first = int(fmpz.bin_uiui(n, start))
    shift = max(first.bit_length() - _BITS, 0)
    term, total = sign * first >> shift, 0
    for count in range(start, n + 1):
        if abs(term) <= 1:  # The terms only fall, and the last is 1 when nothing was rounded.
            total += term * (n + 1 - count if is_upper else 1)
            break
        total += term
        term = term * (n - count) // (count + 1)
    smaller = Fraction(abs(total), 1 << (n - shift))
    return smaller if is_upper else 1 - smaller


def text_above(pvalue: Fraction) -> str:
    """Text that is at least `pvalue`, both as a decimal and as the float that it is read as."""
    if float(pvalue) > TINY:
        above = float_above(pvalue)
        return show(above if above >= pvalue else math.nextafter(above, 1))
    # The margin covers the round-off of these logarithms, and of those that the reader takes.
    size = math.log10(pvalue.numerator) - math.log10(pvalue.denominator) + 1e-7
    return f"{math.ceil(10 ** (size % 1) * 1e5) / 1e5:.5f}e{math.floor(size)}"
