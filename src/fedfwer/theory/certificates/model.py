"""The study that a certificate speaks of, in exact numbers."""

from dataclasses import dataclass

from flint import fmpq

from fedfwer.audit.exact import parse_number, to_text
from fedfwer.support.limits import MAX_HYPOTHESES, MAX_PROFILE_HYPOTHESES, MAX_SITES
from fedfwer.theory.certificates.document import Json, Node

MAX_THETA = 100
COMMON_FIELDS = ("format", "version", "kind", "n_hypotheses", "n_sites", "alternative", "alpha", "prior")


@dataclass(frozen=True)
class Model:
    """Independent p-values, uniform under the null and Beta(1, theta) at a site otherwise.

    `prior[i]` is the weight of the average power when i + 1 hypotheses are false.
    """

    n_hypotheses: int
    n_sites: int
    thetas: tuple[fmpq, ...]
    alpha: fmpq
    prior: tuple[fmpq, ...]

    @property
    def alternative(self) -> str:
        distinct = self.thetas[:1] if len(set(self.thetas)) == 1 else self.thetas
        return "beta:" + ",".join(map(to_text, distinct))

    def faults(self) -> list[str]:
        """What keeps this from being a model at all."""
        faults = []
        if not 0 < self.alpha < 1:
            faults.append("the level must lie between 0 and 1")
        if len(self.thetas) != self.n_sites:
            faults.append("the alternative must give one theta, or one for each site")
        if len(self.prior) != self.n_hypotheses or min(self.prior) < 0 or sum(self.prior) != 1:
            faults.append("the prior must be one nonnegative weight for each hypothesis, with sum 1")
        return faults

    def to_fields(self) -> dict[str, Json]:
        return {
            "n_hypotheses": self.n_hypotheses,
            "n_sites": self.n_sites,
            "alternative": self.alternative,
            "alpha": to_text(self.alpha),
            "prior": [to_text(weight) for weight in self.prior],
        }

    def __str__(self) -> str:
        return (
            f"K = {self.n_hypotheses}, S = {self.n_sites}, alternative {self.alternative}, "
            f"alpha = {to_text(self.alpha)} and prior ({', '.join(map(to_text, self.prior))})"
        )


def read_model(document: Node) -> Model:
    n_sites = document["n_sites"].count(MAX_SITES)
    family, _, values = document["alternative"].text().partition(":")
    parsed = [parse_number(value) for value in values.split(",", MAX_SITES)]
    thetas = tuple(theta for theta in parsed if theta is not None)
    if family != "beta" or len(thetas) < len(parsed):
        raise document["alternative"].refusal("beta:THETA, or beta: and a theta for each site")
    return Model(
        n_hypotheses=document["n_hypotheses"].count(MAX_HYPOTHESES),
        n_sites=n_sites,
        thetas=thetas * n_sites if len(thetas) == 1 else thetas,
        alpha=document["alpha"].number(),
        prior=tuple(document["prior"].numbers(MAX_PROFILE_HYPOTHESES)),
    )
