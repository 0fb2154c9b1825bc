"""The site's step: turn p-values into the cells that may leave."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from fedfwer.study.options.maps import ReportMap
from fedfwer.study.protocol import Protocol, check_protocol
from fedfwer.study.pvalues import BOUND, ROUNDED, ROUNDED_ZERO, PValues
from fedfwer.study.report import Report
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name, listing
from fedfwer.tables.options import TableOptions
from fedfwer.workflow.rounding import rounding_warnings

NOT_MONOTONE = (
    "The model-aware rule is not monotone, so even a cautious stand-in can raise its error rate. Supply exact "
    "p-values for the whole family, or use the null-calibrated rule."
)


def make_report(
    protocol: Protocol, site: str, pvalues: Any, *, effects: Any = None, rounded: bool = False
) -> Report:
    """Make one site's report.

    Parameters
    ----------
    protocol, site
        The agreed protocol, and the name that it gives this site.
    pvalues
        One for each hypothesis, in the family's order, with NaN or None for a gap. A mapping, or a pandas
        series with an index of names, is joined by name, and so is a table from `read_table`.
    effects
        With the protocol's `direction`: the effects, signed so that 0 is none. Pass the logarithm of a ratio.
    rounded
        Read each p-value as the upper end of the interval that rounds to it.

    Examples
    --------
    >>> from fedfwer import make_protocol
    >>> protocol = make_protocol(sites=["A", "B"], hypotheses=3, report="uniform:4")
    >>> make_report(protocol, "A", [0.01, 0.6, None]).cells.tolist()
    [1, 3, 0]
    """
    from fedfwer.tables.objects import Passed, gather_site

    check_protocol(protocol)
    site = known_site(protocol, site)
    needs = table_options_for(protocol, {"rounded": rounded})
    found = gather_site(Passed(pvalues, effects), needs, site=site, family=protocol.family)
    return report_of(protocol, site, found.pvalues.popitem()[1], found.warnings)


def report_from_table(
    protocol: Protocol,
    site: str,
    source: str,
    flags: Mapping[str, Any],
    tell_notes: Callable[[list[str]], None],
) -> Report:
    """Make one site's report from its file. `flags` are the table options, by their Python names."""
    from fedfwer.tables.gathering import read_site

    site = known_site(protocol, site)
    found = read_site(source, table_options_for(protocol, flags), site=site, family=protocol.family)
    tell_notes(found.notes)
    return report_of(protocol, site, found.pvalues.popitem()[1], found.warnings)


def table_options_for(protocol: Protocol, flags: Mapping[str, Any]) -> TableOptions:
    return TableOptions.of(flags, protocol.settings.direction)


def known_site(protocol: Protocol, site: object) -> str:
    name = clean_name(site)
    if name not in protocol.released:
        raise FedfwerError(f"the protocol has no site {name!r}; its sites are {listing(protocol.sites)}.")
    return name


def report_of(
    protocol: Protocol, site: str, pvalues: PValues, warnings: list[str], *, sees_all: bool = False
) -> Report:
    """The report for evidence in the family's order. Whoever `sees_all` sites checks full reports' rounding."""
    released = protocol.released[site]
    if (protocol.settings.direction or protocol.settings.policy) and pvalues.looks_discrete():
        warnings = [*warnings, _discrete_warning(protocol, site)]
    values = _cut(protocol, site, pvalues)
    if protocol.settings.policy is not None:
        _check_exact(protocol, site, _directed(protocol, pvalues), released)
    if not (released.is_full and sees_all):
        warnings = [
            *warnings,
            *rounding_warnings(protocol, site, pvalues, values, partial(_cut, protocol, site)),
        ]
    return Report(
        protocol.fingerprint, site, None if released.is_full else released.n_cells, values, tuple(warnings)
    )


def _directed(protocol: Protocol, pvalues: PValues) -> PValues:
    return pvalues.one_sided(protocol.settings.direction) if protocol.settings.direction else pvalues


def _cut(protocol: Protocol, site: str, pvalues: PValues) -> Ints | Floats:
    released, values = protocol.released[site], _directed(protocol, pvalues).values
    return values.copy() if released.is_full else released.cells(values)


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
        faults["the upper end of an interval, under --rounded"] = pvalues.kinds == ROUNDED
        first_edge = 0.0 if released.is_full else released.edges[0]
        faults["rounded to zero, which hides its cell"] = (pvalues.kinds == ROUNDED_ZERO) & (
            pvalues.values >= first_edge
        )
    for fault, found in faults.items():
        if found.any():
            name = protocol.family.identifiers[int(np.argmax(found))]
            raise FedfwerError(f"site {site}: the p-value of {name!r} is {fault}. {NOT_MONOTONE}")
