"""What the centre finds: arrays in the family's order, from which a result makes its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from fedfwer.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The statistics, and the p-values, their natural logarithms and their adjusted values.

    With `rows`, the last three are short tables, and `rows` has each hypothesis's place in them. Where a hypothesis
    has several tests, `winner` says which gave its p-value. `is_bound` marks the p-values that are only
    upper bounds.
    """

    statistic: Floats
    rows: Ints | None
    pvalues: Floats
    logs: Floats
    adjusted: Floats
    winner: Ints | None = None
    is_bound: Bools | None = None

    def take(self, rows: slice) -> "Calibrated":
        """Return the decisions of some rows."""
        names = ["statistic", "rows", "winner", "is_bound"]
        if self.rows is None:
            names += ["pvalues", "logs", "adjusted"]
        arrays = {name: each[rows] for name in names if (each := getattr(self, name)) is not None}
        return replace(self, **arrays)


@dataclass(frozen=True, eq=False)
class Drawn:
    """One draw of a policy, with the probabilities of all the others."""

    statistic: Floats
    rejected: Bools
    probabilities: Floats
    core: Bools
    count_probabilities: Floats


@dataclass(frozen=True, eq=False)
class SecondRound:
    """The hypotheses at `positions` were followed up. `estimates` has columns of as many rows.

    `effects` has each answering site's effects and standard errors, and `n_bytes` all that the sites sent.
    """

    positions: Ints
    n_unresolved: int
    estimates: Mapping[str, Floats]
    effects: Mapping[str, tuple[Floats, Floats]]
    n_bytes: int

    def take(self, rows: slice) -> "SecondRound":
        """Return the positions and the estimates that lie in these rows."""
        inside = (self.positions >= rows.start) & (self.positions < rows.stop)
        estimates = {name: each[inside] for name, each in self.estimates.items()}
        return replace(self, positions=self.positions[inside] - rows.start, estimates=estimates, effects={})


class SiteCheck(NamedTuple):
    """`inflation` is the genomic inflation factor as the site's cells show it, if they do."""

    site: str
    n_gaps: int
    inflation: float | None
