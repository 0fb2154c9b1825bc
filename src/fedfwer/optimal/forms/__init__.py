"""The three forms of a stored policy. Each works from the stored numbers alone, with no solver."""

from collections.abc import Sequence
from typing import Protocol

from fedfwer.calibrated.null import ScoreTable
from fedfwer.optimal.forms.by_count import ByCount
from fedfwer.optimal.forms.by_profile import ByProfile
from fedfwer.optimal.forms.hommel import Hommel
from fedfwer.study.options.numbers import Prior
from fedfwer.study.rates import Rates
from fedfwer.study.settings import Policy
from fedfwer.support.arrays import Floats, Ints


class Form(Protocol):
    """A policy for a family of a given size. It rejects the first positions of a profile, the sorted groups."""

    def check(self) -> None:
        """Refuse a policy whose parts do not fit together. This is quick."""

    def needs_draws(self) -> bool:
        """Whether any decision depends on the seed."""

    def worst_error(self, tables: tuple[ScoreTable, ...]) -> float:
        """A bound on the FWER at any number of false hypotheses, under these tables' probabilities."""

    def rates(self, null: Floats, alternative: Floats, prior: Prior) -> Rates:
        """The power and the FWER when the groups have these masses."""

    def choices(self, profile: Ints) -> tuple[Sequence[float], list[int]]:
        """The weight of each rule that can be drawn at this profile, and its number of rejections."""

    def chances(self, profiles: Ints) -> Floats:
        """For each row of profiles, the chance that each position is rejected."""


def form_of(policy: Policy, size: int) -> Form:
    if policy.form == "count":
        return ByCount(policy, size)
    return Hommel(policy, size) if policy.form == "hommel" else ByProfile(policy, size)
