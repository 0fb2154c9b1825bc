"""A site's reports of both rounds, from its evidence in the family's order."""

import hashlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Masked
from fedfwer.site.enrolling import guessing_warnings
from fedfwer.site.evidence import (
    against,
    check_usable,
    deflated,
    null_warnings,
    rounding_warnings,
    with_sizes,
)
from fedfwer.site.filters import FilterCheck
from fedfwer.study.pvalues import PValues
from fedfwer.study.report import Content, InCells, InFull, Report, UnderMasks
from fedfwer.study.request import Request
from fedfwer.support.arrays import Bools, Ints

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey


def prepared(protocol: Protocol, site: str, evidence: PValues) -> tuple[PValues, list[str]]:
    """Return the evidence under any genomic control, once it is known to suit the protocol; and warnings."""
    warnings = null_warnings(protocol.procedure, site, evidence)
    if isinstance(protocol.procedure, Masked):
        from fedfwer.site.masked import weight_warnings

        warnings += guessing_warnings(site, evidence, protocol.procedure.min_sites)
        warnings += weight_warnings(protocol.procedure, site, protocol.family, evidence)
    evidence, remarks = controlled(protocol, site, evidence)
    check_usable(protocol, site, evidence)
    return evidence, warnings + remarks


def controlled(protocol: Protocol, site: str, evidence: PValues) -> tuple[PValues, list[str]]:
    """Return the evidence with any size from the protocol, under any margins or genomic control; and remarks."""
    evidence = with_sizes(protocol, site, evidence)
    if protocol.procedure.margins is not None:
        return against(evidence, protocol.procedure.margins), []
    return deflated(evidence, site) if protocol.procedure.genomic_control else (evidence, [])


def first_report(
    protocol: Protocol,
    site: str,
    evidence: PValues,
    warnings: Sequence[str],
    key: "X25519PrivateKey | None" = None,
    *,
    checks_rounding: bool = True,
) -> Report:
    """Return the report on the whole family, from prepared evidence. A masked one needs the site's `key`."""
    procedure = protocol.procedure
    results = procedure.encoding.in_full(evidence)
    FilterCheck(procedure).add(site, results, f"site {site}")
    content: Content | UnderMasks
    if isinstance(procedure, Masked):
        from fedfwer.site.masked import under_masks

        assert key is not None
        content = under_masks(protocol, procedure, site, evidence, key)
    elif procedure.released[site].is_full:
        content = procedure.encoding.full_report(evidence)
    else:
        content = in_cells(protocol, site, results)

    def n_moved(other: PValues) -> int:
        assert isinstance(content, InCells)
        moved = in_cells(protocol, site, procedure.encoding.in_full(other)).cells != content.cells
        return int(np.count_nonzero(moved))

    if checks_rounding:
        warnings = [*warnings, *rounding_warnings(procedure, site, evidence, n_moved)]
    return Report(protocol.fingerprint, site, content, remarks=tuple(warnings))


def second_report(
    protocol: Protocol, site: str, evidence: PValues, request: Request, warnings: Sequence[str] = ()
) -> Report:
    """Return the results on the request's list, and nothing else."""
    content = protocol.procedure.encoding.with_estimates(evidence.take(request.positions))
    return Report(protocol.fingerprint, site, content, request.checksum, tuple(warnings))


def in_cells(
    protocol: Protocol, site: str, results: InFull, positions: Ints | slice = slice(None)
) -> InCells:
    """Return the cells of these results, which are those of the family's hypotheses at `positions`."""

    def coins() -> Bools:
        stream = np.frombuffer(coin_bytes(protocol, site), np.uint8)
        return np.unpackbits(stream, count=protocol.family.n_listed).view(np.bool_)[positions]

    return protocol.procedure.encoding.in_cells(results, protocol.procedure.released[site], coins)


def coin_bytes(protocol: Protocol, site: str) -> bytes:
    """Return a fair bit for each hypothesis, from a hash that the protocol fixed. docs/formats.md specifies it."""
    seed = f"fedfwer-zero\n{protocol.fingerprint}\n{site}\n"
    return hashlib.shake_128(seed.encode()).digest((protocol.family.n_listed + 7) // 8)
