"""From one site's evidence to what it may disclose: its results in full, and their cells.

A full report and a second report hold the first. A report in cells holds the second, which is a function of the
first alone, so the centre can check that a site's two rounds agree.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedfwer.calibrated.sides import coins_of, mirrored_cells
from fedfwer.study.protocol import Protocol
from fedfwer.study.pvalues import BOUND, ROUNDED, ROUNDED_ZERO, UNSIGNED, PValues, halved, two_sided, z_of
from fedfwer.support.arrays import Bools, Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import counted

NOT_MONOTONE = (
    "The model-aware rule is not monotone, so even a cautious stand-in can raise its error rate. Supply exact "
    "p-values for the whole family, or use the null-calibrated rule."
)
_MEDIAN_CHI_SQUARE = 0.4549364231195724
_FEW_FOR_A_FACTOR = 1_000
_VAGUE_SHARE = 0.001
"""So many p-values on the wrong side of the median lower the factor by half a percent."""


class InFull(NamedTuple):
    """Coded p-values. They are two-sided where there are `signs`, and otherwise as the study tests them."""

    pvalues: Floats
    signs: Ints | None = None


def in_full(protocol: Protocol, evidence: PValues) -> InFull:
    settings = protocol.settings
    if not settings.sends_signs(True):
        return InFull(
            evidence.one_sided(settings.direction).values if settings.direction else evidence.values
        )
    assert evidence.signs is not None
    pvalues, signs = evidence.values, evidence.signs
    if settings.is_mirrored and len(unsigned := _unsigned(evidence)):
        # A p-value of 1 or an effect of 0 is z = 0. An effect that is missing leaves no z at all.
        pvalues = pvalues.copy()
        pvalues[unsigned] = np.where(_lacks_effect(evidence.take(unsigned)), np.nan, 1.0)
    return InFull(pvalues, signs * (pvalues < 1 if settings.is_mirrored else ~np.isnan(pvalues)))


def _unsigned(evidence: PValues) -> Ints:
    """The rows that have a p-value and no sign."""
    return np.flatnonzero((evidence.signs == 0) & ~np.isnan(evidence.values))


def _lacks_effect(evidence: PValues) -> Bools:
    return evidence.is_kind(UNSIGNED) & (evidence.values < 1)


def in_cells(protocol: Protocol, site: str, results: InFull, positions: Ints | slice = slice(None)) -> Ints:
    """The cells of these results, which are those of the family's hypotheses at `positions`."""
    cells = protocol.released[site]
    if not protocol.settings.is_mirrored or results.signs is None:
        return cells.cells(results.pvalues)
    coins = coins_of(protocol.fingerprint, site, protocol.family.n_listed)[positions]
    return mirrored_cells(cells, results.pvalues, results.signs, coins)


def deflated(evidence: PValues, site: str) -> tuple[PValues, list[str]]:
    """Genomic control: divide the chi-squares by their median over the null's, if that is above 1."""
    least = evidence.values if evidence.lower is None else evidence.lower  # Rounding must not hide inflation.
    known = least[~np.isnan(evidence.values)]
    if not len(known):
        return evidence, []
    middle = np.partition(known, [(len(known) - 1) // 2, len(known) // 2])[
        [(len(known) - 1) // 2, len(known) // 2]
    ]
    n_vague = int(np.count_nonzero(evidence.is_kind(BOUND) & (evidence.values >= middle[0])))
    if n_vague > _VAGUE_SHARE * len(known):
        raise FedfwerError(
            f"site {site}: --genomic-control needs the median p-value, but {n_vague:,} of the weaker ones are only "
            "bounds, such as ns or >0.05. Give them as numbers."
        )
    factor = float(np.mean(z_of(halved(middle)) ** 2)) / _MEDIAN_CHI_SQUARE
    if factor <= 1:
        return evidence, []

    def scaled(pvalues: Floats | None) -> Floats | None:
        with np.errstate(divide="ignore"):
            return None if pvalues is None else two_sided(z_of(halved(pvalues)) / math.sqrt(factor))

    arrays = {name: scaled(getattr(evidence, name)) for name in ("values", "lower", "upper")}
    errors = None if evidence.errors is None else evidence.errors * math.sqrt(factor)
    noisy = f", which {len(known):,} p-values estimate poorly" * (len(known) < _FEW_FOR_A_FACTOR)
    remark = f"site {site}: genomic control divided the chi-squares by {factor:.3f}{noisy}."
    return replace(evidence, **arrays, errors=errors, decimals=None), [remark]  # type: ignore[arg-type]


def check_usable(protocol: Protocol, site: str, evidence: PValues) -> None:
    """Refuse values that only bound a p-value, where a bound does not keep the guarantee."""
    if protocol.settings.policy is not None:
        direction = protocol.settings.direction
        faults, remedy = (
            _inexact(protocol, site, evidence.one_sided(direction) if direction else evidence),
            NOT_MONOTONE,
        )
    elif protocol.settings.is_mirrored and evidence.kinds is not None:
        faults = {"known only to lie in an interval": _in_no_one_cell(protocol, site, evidence)}
        remedy = (
            "Under --direction either, its cautious end for one direction is the bold end for the other. Give more "
            "digits or z scores, or make the protocol with --discrete, under which bounds and --rounded are valid."
        )
    else:
        return
    for fault, found in faults.items():
        if found.any():
            name = protocol.family.identifiers[int(np.argmax(found))]
            raise FedfwerError(f"site {site}: the p-value of {name!r} is {fault}. {remedy}")


def _inexact(protocol: Protocol, site: str, tested: PValues) -> dict[str, Bools]:
    cells = protocol.released[site]
    first_edge = 0.0 if cells.is_full else cells.edges[0]
    return {
        "a gap": np.isnan(tested.values),
        "a bound, or has no sign of its effect": tested.is_kind(BOUND),
        "the upper end of an interval, under --rounded": tested.is_kind(ROUNDED),
        "rounded to zero, which hides its cell": tested.is_kind(ROUNDED_ZERO) & (tested.values >= first_edge),
    }


def _in_no_one_cell(protocol: Protocol, site: str, evidence: PValues) -> Bools:
    """A bound such as <1e-16 is as good as the value, if the outermost cell is all that will be disclosed."""
    cells, is_loose = protocol.released[site], evidence.is_kind(BOUND, ROUNDED_ZERO, ROUNDED)
    if cells.is_full or protocol.settings.follow_up:
        return is_loose
    return is_loose & np.not_equal(cells.cells(evidence.least() / 2), cells.cells(halved(evidence.values)))


def null_warnings(protocol: Protocol, site: str, evidence: PValues) -> list[str]:
    """Signs that the null p-values are not as uniform and symmetric as this protocol needs."""
    settings, warnings = protocol.settings, []
    if (settings.direction or settings.policy) and not settings.discrete and evidence.looks_discrete():
        remedy = "use the null-calibrated rule" if settings.policy else "make the protocol with --discrete"
        warnings.append(
            f"site {site}: many p-values are equal, as from a discrete test. If so, the guarantee does not hold, "
            f"since this protocol needs exactly uniform null p-values; {remedy}"
            f"{', with --discrete' * bool(settings.policy and settings.direction)}."
        )
    if settings.direction != "either" or evidence.signs is None:
        return warnings
    cells, unsigned = protocol.released[site], evidence.take(_unsigned(evidence))
    is_missing = _lacks_effect(unsigned)
    middle = 0.5 if cells.is_full or settings.discrete else 2 * max((0, *(e for e in cells.edges if e < 0.5)))
    if n_missing := int(np.count_nonzero(is_missing)):
        reading = "count in neither direction" if settings.discrete else "were made gaps"
        warnings.append(f"site {site}: {counted(n_missing, 'p-value')} without an effect {reading}.")
    if n_zero := int(np.count_nonzero(~is_missing & (unsigned.values < middle))):
        harm = "loses their evidence" + ", and makes the guarantee approximate" * settings.is_mirrored
        warnings.append(
            f"site {site}: {counted(n_zero, 'effect')} of 0 with a p-value below {middle:.2g} had no sign, which "
            f"{harm}; export more digits."
        )
    return warnings
