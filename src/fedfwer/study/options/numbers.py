"""The level and the seed, which come from options and from stored files alike."""

import secrets
from typing import Any

from fedfwer.support.errors import FedfwerError, bad_value
from fedfwer.support.numbers import parse_number, parse_whole, show

SMALLEST_ALPHA = 1e-12


def check_alpha(alpha: Any) -> float:
    level = parse_number(alpha, "--alpha")
    if not SMALLEST_ALPHA <= level < 1:
        raise bad_value(
            f"--alpha is {show(level)}, but must be at least {SMALLEST_ALPHA} and below 1",
            "for 5% write 0.05.",
        )
    return level


def check_seed(seed: Any) -> int:
    """Return the seed that was given, or a fresh one that a JSON reader holds exactly."""
    number = 2**52 + secrets.randbits(52) if seed is None else parse_whole(seed, "--seed")
    if not 0 <= number < 2**63:
        raise FedfwerError(f"--seed is {number}, but must lie between 0 and 2**63 - 1.")
    return number
