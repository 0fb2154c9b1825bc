"""Arrays of whole numbers modulo 2**64 or 2**128, in two's complement: a row for each word, the low one first."""

import numpy as np

from fedfwer.support.arrays import Bools, Floats, Words

_WORD = 2.0**64


def add_to(total: Words, other: Words) -> None:
    total += other
    if len(total) == 2:
        total[1] += total[0] < other[0]


def subtract_from(total: Words, other: Words) -> None:
    if len(total) == 2:
        total[1] -= total[0] < other[0]
    total -= other


def _negated_where(words: Words, is_negated: Bools) -> Words:
    opposite = np.zeros_like(words)
    subtract_from(opposite, words)
    return np.where(is_negated, opposite, words)


def to_words(whole: Floats, n_words: int) -> Words:
    """Return floats that are whole numbers, and that fit, exactly."""
    sizes = np.abs(whole)
    high = np.floor(sizes / _WORD)
    words = np.array([sizes - high * _WORD, high][:n_words]).astype(np.uint64)
    return _negated_where(words, whole < 0) if (whole < 0).any() else words


def from_words(words: Words) -> Floats:
    is_negative = words[-1].view(np.int64) < 0
    low, *high = _negated_where(words, is_negative).astype(float)
    return np.asarray(np.where(is_negative, -1.0, 1.0) * (low + high[0] * _WORD if high else low))
