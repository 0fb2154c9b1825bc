"""The model-aware policy, in the shape that the protocol file stores."""

from fedfwer.study.record import Record


class Policy(Record, frozen=True):
    """A solved model-aware policy: a mixture of deterministic rules.

    A hypothesis falls in group g when its sum of scores is below g of the `cuts`, which decrease; group 0
    is the most significant. Rule r is drawn with probability `weights[r]`, and `actions[r]` encodes how many
    hypotheses it rejects at each profile. With the weight left over, nothing is rejected. The family-wise
    error rate is at most `level`, which is alpha unless the alternative was estimated from a pilot.
    """

    prior: str
    level: float
    power: float
    power_upper: float
    cuts: tuple[int, ...]
    weights: tuple[float, ...]
    actions: tuple[str, ...]

    @property
    def version(self) -> int:
        """The first protocol format that can store this policy."""
        return 1


class PlugIn(Record, frozen=True):
    """What the level was lowered by: pilot sizes by site, and the paper's zeta and epsilon."""

    sizes: tuple[int, ...]
    cells_from_pilot: bool
    failure_probability: float
    distance: float
