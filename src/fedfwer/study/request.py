"""The request: the short list of hypotheses that a second round asks the sites about."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fedfwer.study.checks import Review
from fedfwer.study.protocol import StoredProtocol
from fedfwer.support.arrays import Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import Printable, counted, fields, inert, listing, paragraphs, wrapped

_MOST_SHOWN = 50


@dataclass(frozen=True, eq=False, repr=False)
class Request(Printable):
    """What the centre asks of every site in the second round. Get one from `shortlist` or `load_request`.

    Attributes
    ----------
    fingerprint, hypotheses
        The protocol, and the names on the list, in the family's order.
    checksum
        A SHA-256 of both. Every second report carries it.
    warnings
        Whether the list had to be cut, and what the checks on the sites found.
    sites
        Each site's figures, as in a result. These and the warnings stay at the centre: no request file has them.
    """

    fingerprint: str
    positions: Ints
    """Increasing places in the family, from 0."""
    names: tuple[str, ...]
    remarks: tuple[str, ...] = ()
    source: str = ""
    review: Review | None = None

    @property
    def sites(self) -> list[dict[str, Any]]:
        return [] if self.review is None else [each.to_dict() for each in self.review.sites]

    @property
    def hypotheses(self) -> list[str]:
        return list(self.names)

    @cached_property
    def checksum(self) -> str:
        entries = (
            f"{position + 1}\t{name}"
            for position, name in zip(self.positions.tolist(), self.names, strict=True)
        )
        lines = ["fedfwer-request", "1", self.fingerprint, *entries]
        return hashlib.sha256("".join(line + "\n" for line in lines).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Request) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def summary(self) -> str:
        size = counted(len(self.names), "hypothesis", "hypotheses")
        rows = [("Protocol", self.fingerprint), ("Checksum", self.checksum)]
        if self.names:
            rows.append(("List", inert(listing(self.names, _MOST_SHOWN))))
        asks = (
            "For these alone, each site sends its results in full, as far as it has them and the protocol asks: the "
            "p-value, effect, standard error, size and frequency."
        )
        checks = [] if self.review is None else self.review.lines()
        return paragraphs([f"Request for {size}"], fields(rows), wrapped(asks), checks)


def check_request(protocol: StoredProtocol, request: object) -> None:
    """Refuse a request that the protocol does not allow."""
    if not isinstance(request, Request):
        raise FedfwerError(f"{request!r} is not a request; get one from shortlist or load_request.")
    place, most, positions = request.source or "the request", protocol.settings.follow_up, request.positions
    if request.fingerprint != protocol.fingerprint:
        raise FedfwerError(
            f"{place} is for another protocol ({request.fingerprint[:12]}, not {protocol.fingerprint[:12]}); "
            "ask the centre for this one's."
        )
    if most is None or len(positions) > most:
        raise FedfwerError(
            f"{place} asks for {len(positions):,} hypotheses, but the protocol allows {most or 0:,} (--follow-up); "
            "ask the centre for the list that `fedfwer shortlist` makes."
        )
    is_ordered = (np.diff(positions, prepend=-1, append=protocol.family.n_listed) > 0).all()
    if not is_ordered or tuple(protocol.family.identifiers.gather(positions)) != request.names:
        raise FedfwerError(
            f"{place} lists names that are not at their places in the family; get a fresh copy."
        )
