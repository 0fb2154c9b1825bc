"""The weighted tests, by the column of a site's table that gives each row its weight."""

from typing import Literal, TypeAlias

import numpy as np

from fedfwer.support.arrays import Bools, Floats

WeightedBy: TypeAlias = Literal["errors", "sizes"]
WEIGHTED_TESTS: dict[str, WeightedBy] = {"inverse-variance": "errors", "sample-size": "sizes"}

LEAST_SCALE, LARGEST_SCALE = 1e-60, 1e60
"""A standard error or a size lies between these, and no z is larger. No sum of their products can then overflow."""
LARGEST_CLASS = 400
"""No weight in that range has a class further from 0."""


def weights_of(statistic: object) -> WeightedBy | None:
    """Return what weights the value of the option `statistic`, or None if that is no weighted test."""
    return WEIGHTED_TESTS.get(statistic) if isinstance(statistic, str) else None


def is_in_scale(values: Floats) -> Bools:
    """Return where a standard error or a size is known, and can give a weight."""
    return (values >= LEAST_SCALE) & (values <= LARGEST_SCALE)


def is_weighable(effects: Floats, errors: Floats) -> Bools:
    """Return where an estimate is known, and within the range that inverse variance can weight."""
    return is_in_scale(errors) & (np.abs(effects) <= LARGEST_SCALE * errors)
