"""The model-aware policy, in the shape that the protocol file stores."""

from typing import Literal

from fedfwer.study.record import Record


class Step(Record, frozen=True):
    """From this `count` up to the next step's, the first `cutoffs[r]` groups are rejected with chance `weights[r]`."""

    count: int
    cutoffs: tuple[int, ...]
    weights: tuple[float, ...]


class Policy(Record, frozen=True):
    """A solved model-aware policy, in one of three forms.

    A hypothesis falls in group g when its sum of scores is below g of the `cuts`, which decrease; group 0
    is the most significant. The family-wise error rate is at most `level`, which is alpha unless the
    alternative was estimated from a pilot. With any weight that is left over, nothing is rejected.

    - By profile: rule r is drawn with probability `weights[r]`, and `actions[r]` encodes how many hypotheses
      it rejects at each profile.
    - By count: the number of hypotheses in the first `screen` groups picks one of the `steps`.
    - Hommel's correction, with `pvalues[g]` for group g, and 1 for the last.

    `simulated` names the figures that are not exact sums. A simulated `power_upper` includes a margin for that.
    """

    prior: str
    level: float
    power: float
    power_upper: float
    cuts: tuple[int, ...]
    weights: tuple[float, ...]
    actions: tuple[str, ...]
    screen: int | None = None
    steps: tuple[Step, ...] = ()
    pvalues: tuple[float, ...] = ()
    simulated: tuple[Literal["power", "power_upper"], ...] = ()

    @property
    def form(self) -> Literal["profile", "count", "hommel"]:
        return "count" if self.screen is not None else "hommel" if self.pvalues else "profile"

    @property
    def version(self) -> int:
        """The first protocol format that can store this policy."""
        return 1 if self.form == "profile" and not self.simulated else 2


class PlugIn(Record, frozen=True):
    """What the level was lowered by: pilot sizes by site, and the paper's zeta and epsilon."""

    sizes: tuple[int, ...]
    cells_from_pilot: bool
    failure_probability: float
    distance: float
