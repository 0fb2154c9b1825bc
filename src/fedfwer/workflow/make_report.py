"""The site's step: turn p-values into the cells that may leave."""

from typing import Any

import numpy as np

from fedfwer.study.options.maps import ReportMap
from fedfwer.study.protocol import Protocol, check_protocol
from fedfwer.study.pvalues import BOUND, ROUNDED_ZERO, PValues
from fedfwer.study.report import Report
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name, counted, listing
from fedfwer.tables.inputs import pvalues_of
from fedfwer.tables.labels import aligned, check_same_rows, labels_of

NOT_MONOTONE = (
    "The model-aware rule is not monotone, so even a cautious stand-in can raise its error rate. Supply exact "
    "p-values for the whole family, or use the null-calibrated rule."
)


def make_report(protocol: Protocol, site: str, pvalues: Any, *, effects: Any = None) -> Report:
    """Make one site's report.

    Parameters
    ----------
    protocol, site
        The agreed protocol, and the name that it gives this site.
    pvalues
        One for each hypothesis, in the family's order, with NaN or None for a gap. A mapping, or a pandas
        series with an index of names, is joined by name.
    effects
        With the protocol's `direction`: the effects, signed so that 0 is none. Pass the logarithm of a ratio.

    Examples
    --------
    >>> from fedfwer import make_protocol
    >>> protocol = make_protocol(sites=["A", "B"], hypotheses=3, report="uniform:4")
    >>> make_report(protocol, "A", [0.01, 0.6, None]).cells.tolist()
    [1, 3, 0]
    """
    check_protocol(protocol)
    site = known_site(protocol, site)
    place = f"site {site}"
    check_effects(protocol.settings.direction, effects is not None)
    labels = labels_of(pvalues)
    check_same_rows((pvalues, labels), (effects, labels_of(effects)), place)
    values, warnings = pvalues_of(pvalues, effects, place)
    values, strangers = aligned(protocol.family, labels, values, place)
    return report_of(protocol, site, values, warnings + strangers)


def known_site(protocol: Protocol, site: object) -> str:
    name = clean_name(site)
    if name not in protocol.released:
        raise FedfwerError(f"the protocol has no site {name!r}; its sites are {listing(protocol.sites)}.")
    return name


def check_effects(direction: str | None, has_effects: bool) -> None:
    if direction and not has_effects:
        raise FedfwerError(f"direction {direction} needs the sign of each effect; give effects.")
    if has_effects and not direction:
        raise FedfwerError("effects are used only when the study has a direction; leave them out.")


def report_of(protocol: Protocol, site: str, pvalues: PValues, warnings: list[str]) -> Report:
    """The report for p-values that are in the family's order."""
    released = protocol.released[site]
    if (protocol.settings.direction or protocol.settings.policy) and pvalues.looks_discrete():
        warnings = [*warnings, _discrete_warning(protocol, site)]
    if protocol.settings.direction:
        pvalues = pvalues.one_sided(protocol.settings.direction)
    if protocol.settings.policy is not None:
        _check_exact(protocol, site, pvalues, released)
    if (
        pvalues.decimals is not None
        and not released.is_full
        and released.edges[0] < 10.0 ** (1 - pvalues.decimals)
    ):
        warnings = [
            *warnings,
            f"site {site}: the p-values are rounded to {counted(pvalues.decimals, 'place')}, which is coarse "
            f"beside the first cell (up to {released.edges[0]:.3g}). Rounding can move a p-value across an edge, "
            "which costs power or validity; export more digits.",
        ]
    if released.is_full:
        return Report(protocol.fingerprint, site, None, pvalues.values.copy(), tuple(warnings))
    return Report(
        protocol.fingerprint, site, released.n_cells, released.cells(pvalues.values), tuple(warnings)
    )


def _discrete_warning(protocol: Protocol, site: str) -> str:
    remedy = "use the null-calibrated rule"
    if protocol.settings.direction:
        remedy = (
            "give the test's own one-sided p-values, under a null-calibrated protocol without --direction"
        )
    return (
        f"site {site}: many p-values are equal, as from a discrete test. If so, the guarantee does not hold, "
        f"since this protocol needs exactly uniform null p-values; {remedy}."
    )


def _check_exact(protocol: Protocol, site: str, pvalues: PValues, released: ReportMap) -> None:
    faults = {"a gap": np.isnan(pvalues.values)}
    if pvalues.kinds is not None:
        faults["a bound, or has no sign of its effect"] = pvalues.kinds == BOUND
        first_edge = 0.0 if released.is_full else released.edges[0]
        faults["rounded to zero, which hides its cell"] = (pvalues.kinds == ROUNDED_ZERO) & (
            pvalues.values >= first_edge
        )
    for fault, found in faults.items():
        if found.any():
            name = protocol.family.identifiers[int(np.argmax(found))]
            raise FedfwerError(f"site {site}: the p-value of {name!r} is {fault}. {NOT_MONOTONE}")
