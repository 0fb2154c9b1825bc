"""Everything that `init` resolves, in the shape that the protocol file stores.

These records only hold values. `procedure/compile.py` gives them their meaning, and so does the audit, by itself.

The fingerprint hashes these records' fields, leaving out those at their default. So a field may be added with a
default, in a new format version, but none may be renamed or change its meaning or its default.
"""

from typing import Literal

import msgspec

_IN_FORMAT_1 = {
    *("alpha", "sites", "report", "rule", "unit", "maps", "statistic", "correction", "calibrator", "missing"),
    *(
        "direction",
        "replicability",
        "alternative_assumed",
        "cutoff",
        "real_cutoff",
        "seed",
        "deterministic_core",
    ),
    *("policy", "plug_in", "warnings"),
}
_IN_FORMAT_2 = {
    "sample_sizes",
    "discrete",
    "genomic_control",
    "missing_assumed",
    "follow_up",
    "signal",
    "parts",
}


class Record(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    pass


class SiteMap(Record, frozen=True):
    """One row of the stored `maps`: the sites that share a report map and a scoring.

    `compile` turns a row with `edges` and `scores` into a `ScoreTable`, and one with a `weight` into `Weighted`.
    """

    sites: tuple[str, ...]
    report: Literal["uniform", "edges", "full"]
    edges: tuple[float, ...] = ()
    scores: tuple[int, ...] = ()
    weight: float | None = None
    alternative: str | None = None
    probabilities: tuple[float, ...] = ()


class Part(Record, frozen=True):
    """One of the sums that test a hypothesis under `signal = "any"`, at its `share` of the level.

    `scores` has a row for each of the settings' maps, in whole multiples of this `unit`. `cutoff` is as in the
    settings, at that share of the level.
    """

    name: str
    share: float
    unit: float
    scores: tuple[tuple[int, ...], ...]
    cutoff: int | None = None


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
        if self.screen is not None:
            return "count"
        return "hommel" if self.pvalues else "profile"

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


class Masks(Record, frozen=True):
    """What a masked study fixes for each site, from its enrolment. A study that is only planned has none of it.

    `keys` are the public keys. Each site has `counts` of the family's hypotheses, and `coverage` is a SHA-256 of which.
    Under inverse variance, `errors` are the typical standard errors. `frequencies` says that every site has those.
    """

    keys: tuple[str, ...] = ()
    counts: tuple[int, ...] = ()
    coverage: tuple[str, ...] = ()
    errors: tuple[float, ...] = ()
    frequencies: bool = False


class StoredGraph(Record, frozen=True):
    """The weights and the transitions of a graph, in the family's order, as fractions such as "1/3"."""

    weights: tuple[str, ...]
    transitions: tuple[tuple[str, ...], ...]


class Settings(Record, frozen=True):
    """The study options under their usual names, and what they were resolved to.

    `cutoff` is the smallest whole number whose null tail is at most alpha/K when every site reports; it is
    absent when no sum of scores reaches it, and with e-values. When a full report is scored by a formula,
    `real_cutoff` gives that statistic instead, rounded up. `alternative_assumed` marks the default alternative,
    and `missing_assumed` that `available` was a default. Under `either`, a cutoff is that of each direction at
    alpha/(2K). With a `significance`, that takes the place of alpha/K, and `alpha` is K times it, or 1 if that is less.
    """

    alpha: float
    sites: tuple[str, ...]
    report: str
    rule: Literal["null-calibrated", "model-aware"]
    unit: float
    maps: tuple[SiteMap, ...]
    statistic: str | None = None
    correction: str | None = None
    calibrator: str | None = None
    missing: Literal["conservative", "available"] | None = None
    direction: Literal["greater", "less", "either"] | None = None
    replicability: bool = False
    alternative_assumed: bool = False
    cutoff: int | None = None
    real_cutoff: float | None = None
    seed: int | None = None
    deterministic_core: bool = False
    policy: Policy | None = None
    plug_in: PlugIn | None = None
    warnings: tuple[str, ...] = ()
    sample_sizes: tuple[float, ...] = ()
    discrete: bool = False
    genomic_control: bool = False
    missing_assumed: bool = False
    follow_up: int | None = None
    signal: Literal["shared", "any"] = "shared"
    parts: tuple[Part, ...] = ()
    significance: float | None = None
    measure: Literal["OR", "HR", "RR"] | None = None
    requests: int = 1
    always: tuple[int, ...] = ()
    """The increasing places in the family, from 1, of the hypotheses that are on every list."""
    enrolments: tuple[str, ...] = ()
    """The checksum of each site's enrolment, if the family was made from those."""
    min_sites: int | None = None
    withhold_signs: bool = False
    masks: Masks | None = None
    graph: StoredGraph | None = None

    @property
    def version(self) -> int:
        """The first format that has all the fields and values in use."""
        used = {
            each.name for each in msgspec.structs.fields(self) if getattr(self, each.name) != each.default
        }
        if used - _IN_FORMAT_1 - _IN_FORMAT_2:
            return 3
        if used & _IN_FORMAT_2 or self.direction == "either":
            return 2
        return 1 if self.policy is None else self.policy.version

    def maps_by_site(self) -> list[SiteMap]:
        """Return each site's map, in the order of `sites`."""
        found = {site: each for each in self.maps for site in each.sites}
        return [found[site] for site in self.sites]
