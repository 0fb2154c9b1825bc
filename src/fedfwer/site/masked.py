"""A site's masked report: the guards that keep its terms from leaking, and then the terms under their masks."""

from dataclasses import replace

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Masked
from fedfwer.procedure.terms import TERMS
from fedfwer.site.enrolling import whole_rows
from fedfwer.site.masks import add_masks
from fedfwer.study.enrolment import coverage_of
from fedfwer.study.pvalues import PValues
from fedfwer.study.report import UnderMasks
from fedfwer.support.arrays import Bools, Floats, blocks
from fedfwer.support.errors import FedfwerError
from fedfwer.support.progress import stage

_DIGITS_IN_TOTALS = 15
"""The totals of one hypothesis may give away its sites' values if those have fewer digits than this between them."""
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
    if coverage_of(is_reported) != procedure.masks.coverage[at]:
        raise FedfwerError(
            f"site {site} has results for {np.count_nonzero(is_reported):,} hypotheses of the family, and they are not "
            f"the {procedure.masks.counts[at]:,} that it enrolled. A total could then rest on fewer than "
            f"{procedure.min_sites} sites, and give them away. Use the table and the options that it enrolled with; "
            f"or else {_AGAIN}."
        )


def guessing_warnings(procedure: Masked, site: str, evidence: PValues) -> list[str]:
    """Warn if the table has so few digits that a search could find the values that add up to a total."""
    values = evidence.errors if procedure.encoding.weighted_by == "errors" else evidence.values
    assert values is not None
    n_digits = 1 if evidence.looks_discrete() and values is evidence.values else _digits(values)
    if n_digits * procedure.min_sites >= _DIGITS_IN_TOTALS:
        return []
    needed = -(-_DIGITS_IN_TOTALS // n_digits)
    return [
        f"site {site}: its numbers have only about {n_digits} digit(s). If the other sites' are as short, a search "
        f"could work out each site's values from the totals of a hypothesis that fewer than {needed} sites have. "
        f"Export six digits or more before the report is sent, or have the protocol made with --min-sites {needed}."
    ]


def _digits(values: Floats) -> int:
    """Return the significant digits in which most of a sample of the values can be written."""
    sample = values[:: 1 + len(values) // 1000]
    written = [len(f"{each:.12e}".partition("e")[0].rstrip("0")) - 1 for each in sample[sample > 0].tolist()]
    return max(int(np.quantile(written, 0.75)), 1) if written else _DIGITS_IN_TOTALS
