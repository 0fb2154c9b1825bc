"""What each rule returns: arrays in the family's order, from which a result makes its columns."""

from dataclasses import dataclass

from fedfwer.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The sums of scores, and the p-values, their natural logarithms and their adjusted values.

    With `rows`, the last three are short tables, and `rows` has each hypothesis's place in them.
    """

    whole: Ints
    real: Floats | None
    rows: Ints | None
    pvalues: Floats
    logs: Floats
    adjusted: Floats


@dataclass(frozen=True, eq=False)
class Drawn:
    """One draw of a policy, with the probabilities of all the others."""

    statistic: Floats
    rejected: Bools
    probabilities: Floats
    core: Bools
    count_probabilities: Floats
