"""The protocol: the whole analysis, fixed before any data is seen."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import msgspec

from fedfwer.procedure.guarantee import guarantee_of, seed_warnings
from fedfwer.procedure.summary import design_lines, guarantee_lines
from fedfwer.study.family import Family
from fedfwer.study.options.maps import ReportMap
from fedfwer.study.settings import Settings
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import Printable, paragraphs, wrapped


@dataclass(frozen=True, eq=False, repr=False)
class Protocol(Printable):
    """What the sites and the centre agree on. Get one from `make_protocol` or `load_protocol`.

    Attributes
    ----------
    sites, n_sites, hypotheses, n_hypotheses, alpha
        The study. Reports and results follow the order of `hypotheses`.
    edges
        For each site, the interior edges of the cells that it releases; empty for a full report.
    cutoff
        A statistic of at least this is rejected at alpha/K when every site reports. None when no statistic
        is, with e-values, and under the model-aware rule.
    seed
        The seed of a randomized rule, or None.
    guarantee, warnings
        What is controlled and under which assumptions; and what is weak about the design.
    fingerprint
        A SHA-256 of the protocol's meaning. Every report carries it, and protocols that share it are equal.
    """

    family: Family
    settings: Settings
    source: str = ""
    """The file that it was read from, beside which a site records the request that it answered."""

    @property
    def sites(self) -> list[str]:
        return list(self.settings.sites)

    @property
    def n_sites(self) -> int:
        return len(self.settings.sites)

    @property
    def hypotheses(self) -> list[str]:
        return self.family.identifiers.to_list()

    @property
    def n_hypotheses(self) -> int:
        return self.family.size

    @property
    def alpha(self) -> float:
        return self.settings.alpha

    @property
    def edges(self) -> list[list[float]]:
        return [list(each.edges) for each in self.released.values()]

    @property
    def cutoff(self) -> float | None:
        whole = self.settings.cutoff
        return self.settings.real_cutoff if whole is None else whole * self.settings.unit

    @property
    def seed(self) -> int | None:
        return self.settings.seed

    @property
    def guarantee(self) -> str:
        return str(guarantee_of(self.settings))

    @property
    def warnings(self) -> list[str]:
        return [*self.settings.warnings, *seed_warnings(self.settings)]

    @property
    def version(self) -> int:
        """The first format that can store this protocol, so that older releases can answer where possible."""
        return max(self.settings.version, 2 if self.family.variants else 1)

    @cached_property
    def released(self) -> dict[str, ReportMap]:
        """The map that each site applies."""
        maps = self.settings.maps_by_site()
        return {site: each.released for site, each in zip(self.settings.sites, maps, strict=True)}

    @cached_property
    def fingerprint(self) -> str:
        family = self.family
        names = "numbered" if family.listed is None else family.sha256
        lines = ["fedfwer-protocol", str(self.version), str(family.size), names]
        lines += [",".join(family.columns)] if family.variants else []
        lines += sorted(_leaves("", msgspec.to_builtins(self.settings)))
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Protocol) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def summary(self) -> str:
        heading = [f"Protocol {self.fingerprint}"]
        design = design_lines(self.settings, self.n_hypotheses)
        if self.family.has_alleles:
            design += wrapped(
                "The family fixes each variant's alleles, and every site aligns its effects to them."
            )
        return paragraphs(heading, design, guarantee_lines(self.settings))


def check_protocol(protocol: object) -> None:
    if not isinstance(protocol, Protocol):
        raise FedfwerError(
            f"the first argument is a {type(protocol).__name__}, but must be a protocol; get one from "
            "make_protocol or load_protocol."
        )


def _leaves(path: str, value: object) -> list[str]:
    """A line for each value, in a spelling that no library's choice of digits or escapes can change."""
    if isinstance(value, dict):
        return [line for key, item in value.items() for line in _leaves(f"{path}/{key}", item)]
    if isinstance(value, list | tuple):
        return [line for index, item in enumerate(value) for line in _leaves(f"{path}/{index}", item)]
    if isinstance(value, str):
        return [f"{path}={value.encode().hex()}"]
    assert isinstance(value, int | float)
    numerator, denominator = value.as_integer_ratio()
    return [f"{path}={numerator}/{denominator}"]
