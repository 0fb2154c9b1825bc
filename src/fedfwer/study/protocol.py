"""The protocol as it is stored, which is all that the audit sees of it."""

import hashlib
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import msgspec

from fedfwer.study.family import Family
from fedfwer.study.settings import Settings
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import Printable


@dataclass(frozen=True, eq=False, repr=False)
class StoredProtocol(Printable):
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
    def significance(self) -> float | None:
        return self.settings.significance

    @property
    def cutoff(self) -> float | None:
        whole = self.settings.cutoff
        return self.settings.real_cutoff if whole is None else whole * self.settings.unit

    @property
    def seed(self) -> int | None:
        return self.settings.seed

    @property
    @abstractmethod
    def guarantee(self) -> str: ...

    @property
    @abstractmethod
    def version(self) -> int:
        """The first format that can store this protocol, so that older releases can answer where possible."""

    @cached_property
    def fingerprint(self) -> str:
        family = self.family
        names = "numbered" if family.listed is None else family.sha256
        lines = ["fedfwer-protocol", str(self.version), str(family.size), names]
        if family.columns:
            lines.append(",".join(family.columns))
        lines += sorted(_leaves("", msgspec.to_builtins(self.settings)))
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StoredProtocol) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


def check_protocol(protocol: object) -> None:
    if not isinstance(protocol, StoredProtocol):
        raise FedfwerError(
            f"the first argument is a {type(protocol).__name__}, but must be a protocol; get one from "
            "make_protocol or load_protocol."
        )


def _leaves(path: str, value: object) -> list[str]:
    """Return a line for each value, in a spelling that no library's choice of digits or escapes can change."""
    if isinstance(value, dict):
        return [line for key, item in value.items() for line in _leaves(f"{path}/{key}", item)]
    if isinstance(value, list | tuple):
        return [line for index, item in enumerate(value) for line in _leaves(f"{path}/{index}", item)]
    if isinstance(value, str):
        return [f"{path}={value.encode().hex()}"]
    assert isinstance(value, int | float)
    numerator, denominator = value.as_integer_ratio()
    return [f"{path}={numerator}/{denominator}"]
