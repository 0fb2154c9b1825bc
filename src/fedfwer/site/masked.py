"""A site's masked report: the guards that keep its terms from leaking, and then the terms under their masks."""

from dataclasses import replace

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Masked
from fedfwer.procedure.terms import TERMS
from fedfwer.site.enrolling import typical_error
from fedfwer.site.masks import add_masks
from fedfwer.study.enrolment import coverage_of, whole_rows
from fedfwer.study.family import Family
from fedfwer.study.pvalues import PValues
from fedfwer.study.report import UnderMasks
from fedfwer.support.arrays import Bools, Floats, blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage

_HEAVIER = 2.0
_AGAIN = "enrol again with a new key, and have the protocol made again"


def under_masks(
    protocol: Protocol, procedure: Masked, site: str, evidence: PValues, key: X25519PrivateKey
) -> UnderMasks:
    """Return what the site sends, from prepared evidence."""
    is_whole, size = whole_rows(evidence), len(evidence)
    words = {name: np.empty((TERMS[name].n_words, size), np.uint64) for name in procedure.terms.names}
    for rows in blocks(size):
        block = _completed(procedure, site, evidence.take(rows).without(~is_whole[rows]))
        results = procedure.encoding.with_estimates(block)
        is_whole[rows] &= ~results.gaps
        with np.errstate(over="ignore", invalid="ignore"):
            terms = procedure.terms.of(results)
        for name, values in terms.items():
            _check_range(protocol, site, name, values, rows.start)
            words[name][:, rows] = TERMS[name].words(values)
    _check_coverage(procedure, site, is_whole)
    keys = dict(zip(procedure.sites, procedure.masks.keys, strict=True))
    with stage("Masking", 1):
        add_masks(list(words.values()), site, key, keys, protocol.fingerprint)
    return UnderMasks(words)


def _completed(procedure: Masked, site: str, evidence: PValues) -> PValues:
    """Return the evidence with every size and frequency that the totals have, so that none rests on fewer sites."""
    if evidence.sizes is not None and site in procedure.sample_sizes:
        evidence = replace(evidence, sizes=np.nan_to_num(evidence.sizes, nan=procedure.sample_sizes[site]))
    known = evidence.frequencies
    if "alleles" in procedure.terms.names and (
        known is None or np.isnan(known[~np.isnan(evidence.values)]).any()
    ):
        raise FedfwerError(
            f"site {site} enrolled a frequency for every hypothesis, but its table now lacks some. Use the table and "
            f"the options that it enrolled with; or else {_AGAIN}."
        )
    return evidence


def _check_range(protocol: Protocol, site: str, name: str, values: Floats, start: int) -> None:
    if not (fits := np.abs(values) <= TERMS[name].largest).all():
        hypothesis = protocol.family.identifiers[start + int(np.argmin(fits))]
        raise FedfwerError(
            f"site {site}: the result for {hypothesis!r} is out of the range of a masked report, since "
            f"{TERMS[name].fault}. Correct that row; or, if its fit failed, write NA there, {_AGAIN}."
        )


def _check_coverage(procedure: Masked, site: str, is_reported: Bools) -> None:
    at = procedure.sites.index(site)
    enrolled = procedure.masks.coverage[at], procedure.masks.counts[at]
    if (coverage_of(is_reported), int(np.count_nonzero(is_reported))) != enrolled:
        raise FedfwerError(
            f"site {site} has results for {np.count_nonzero(is_reported):,} hypotheses of the family, and they are not "
            f"the {procedure.masks.counts[at]:,} that it enrolled. A total could then rest on fewer than "
            f"{procedure.min_sites} sites, and give them away. Use the table and the options that it enrolled with; "
            f"or else {_AGAIN}."
        )


def weight_warnings(procedure: Masked, site: str, family: Family, evidence: PValues) -> list[str]:
    """Warn if the site weighs far more than the protocol takes it to, which understates its share of the totals."""
    stride = 1 + len(evidence) // 10_000
    rows = np.flatnonzero(whole_rows(evidence)[::stride]) * stride
    ratio = 1.0
    if procedure.masks.errors and (error := typical_error(family, evidence, rows)):
        ratio = (procedure.masks.errors[procedure.sites.index(site)] / error) ** 2
    elif procedure.encoding.weighted_by == "sizes" and evidence.sizes is not None and len(rows):
        ratio = float(np.median(evidence.sizes[rows])) / procedure.sample_sizes[site]
    if ratio <= _HEAVIER:
        return []
    return [
        f"site {site}: its results weigh {ratio:.2g} times what the protocol takes them to, so the totals disclose "
        f"more of them than it says. Do not send this report unless the site approves of that; else {_AGAIN}."
    ]
