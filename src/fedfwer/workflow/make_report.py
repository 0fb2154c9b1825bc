"""The site's step: turn p-values into the cells that may leave."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fedfwer.files.requests import check_unanswered, record_answer
from fedfwer.site.evidence import check_usable, deflated, in_cells, in_full, null_warnings
from fedfwer.site.filters import FilterCheck
from fedfwer.site.rounding import rounding_warnings
from fedfwer.study.protocol import Protocol, check_protocol
from fedfwer.study.pvalues import PValues
from fedfwer.study.report import BESIDE, Report
from fedfwer.study.request import Request, check_request
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.memory import check_memory
from fedfwer.support.text import clean_name, listing
from fedfwer.tables.options import TableOptions


def make_report(
    protocol: Protocol,
    site: str,
    pvalues: Any,
    *,
    effects: Any = None,
    standard_errors: Any = None,
    rounded: bool = False,
    request: Request | None = None,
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
    standard_errors
        With `follow_up`: those of the effects, for the estimates.
    rounded
        Read each p-value as the upper end of the interval that rounds to it.
    request
        From `shortlist`: make the second report, from the same data as the first. Beside a protocol that was
        loaded from a file, the request is recorded, and a different one is then refused.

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
    _check_asked(protocol, site, request)
    needs = table_options_for(protocol, {"rounded": rounded})
    found = gather_site(Passed(pvalues, effects, standard_errors), needs, site=site, family=protocol.family)
    return _recorded(
        protocol, request, report_of(protocol, site, found.pvalues.popitem()[1], found.warnings, request)
    )


def report_from_table(
    protocol: Protocol,
    site: str,
    source: str,
    flags: Mapping[str, Any],
    tell_notes: Callable[[list[str]], None],
    request: Request | None = None,
) -> Report:
    """Make one site's report from its file. `flags` are the table options, by their Python names."""
    from fedfwer.tables.gathering import read_site

    site = known_site(protocol, site)
    _check_asked(protocol, site, request)
    found = read_site(source, table_options_for(protocol, flags), site=site, family=protocol.family)
    tell_notes(found.notes)
    return _recorded(
        protocol, request, report_of(protocol, site, found.pvalues.popitem()[1], found.warnings, request)
    )


def table_options_for(protocol: Protocol, flags: Mapping[str, Any]) -> TableOptions:
    return TableOptions.of(flags, protocol.settings.direction, protocol.settings.follow_up)


def known_site(protocol: Protocol, site: object) -> str:
    name = clean_name(site)
    if name not in protocol.released:
        raise FedfwerError(f"the protocol has no site {name!r}; its sites are {listing(protocol.sites)}.")
    return name


def _check_asked(protocol: Protocol, site: str, request: Request | None) -> None:
    """Refuse a request before the table is read."""
    check_memory("the family", protocol.family.n_listed)
    if request is not None:
        check_request(protocol, request)
        check_unanswered(protocol, site, request)


def _recorded(protocol: Protocol, request: Request | None, report: Report) -> Report:
    """The record is on disk before the report exists outside, so a crash between them cannot allow a second list."""
    if request is not None:
        record_answer(protocol, report.site, request)
    return report


def report_of(
    protocol: Protocol,
    site: str,
    evidence: PValues,
    warnings: Sequence[str] = (),
    request: Request | None = None,
) -> Report:
    """The first report, or the one that answers `request`, for evidence in the family's order."""
    evidence, remarks = prepared(protocol, site, evidence)
    if request is not None:
        return second_report(protocol, site, evidence, request, [*warnings, *remarks])
    return first_report(protocol, site, evidence, [*warnings, *remarks])


def prepared(protocol: Protocol, site: str, evidence: PValues) -> tuple[PValues, list[str]]:
    """The evidence under genomic control, once it is known to suit the protocol; and warnings."""
    warnings = null_warnings(protocol, site, evidence)
    evidence, remarks = controlled(protocol, site, evidence)
    check_usable(protocol, site, evidence)
    return evidence, warnings + remarks


def controlled(protocol: Protocol, site: str, evidence: PValues) -> tuple[PValues, list[str]]:
    return deflated(evidence, site) if protocol.settings.genomic_control else (evidence, [])


def first_report(
    protocol: Protocol, site: str, evidence: PValues, warnings: list[str], *, sees_all: bool = False
) -> Report:
    """Whoever `sees_all` the sites can check the rounding of full results on the decisions instead."""
    cells, settings, results = protocol.released[site], protocol.settings, in_full(protocol, evidence)
    released = results.pvalues.copy() if cells.is_full else in_cells(protocol, site, results)
    if not (sees_all and (cells.is_full or settings.follow_up)):
        warnings = [*warnings, *rounding_warnings(protocol, site, evidence, released)]
    beside = (
        {"signs": results.signs} if results.signs is not None and settings.sends_signs(cells.is_full) else {}
    )
    n_cells = None if cells.is_full else cells.n_cells
    FilterCheck(protocol).add(
        Report(protocol.fingerprint, site, None, results.pvalues.view()), f"site {site}"
    )
    return Report(protocol.fingerprint, site, n_cells, released, tuple(warnings), beside=beside)


def second_report(
    protocol: Protocol, site: str, evidence: PValues, request: Request, warnings: list[str]
) -> Report:
    """The results on the request's list, and nothing else."""
    listed = evidence.take(request.positions)
    results = in_full(protocol, listed)
    listed = listed.without(np.isnan(results.pvalues))
    arrays = dict(zip(BESIDE, (results.signs, listed.effects, listed.errors, listed.sizes), strict=True))
    beside = {
        name: each if name == "signs" else _finite(each) for name, each in arrays.items() if each is not None
    }
    return Report(
        protocol.fingerprint,
        site,
        None,
        results.pvalues,
        tuple(warnings),
        beside=beside,
        request=request.checksum,
    )


def _finite(values: Ints | Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)
