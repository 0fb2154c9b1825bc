"""The site's step: turn p-values into the cells that may leave."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from msgspec.structs import asdict

from fedfwer.files.records import Record
from fedfwer.procedure.protocol import Protocol
from fedfwer.site.reports import first_report, prepared, second_report
from fedfwer.study.protocol import check_protocol
from fedfwer.study.report import Report
from fedfwer.study.request import Request, check_request
from fedfwer.support.errors import FedfwerError
from fedfwer.support.memory import check_memory
from fedfwer.support.text import clean_name, listing
from fedfwer.tables.loaded import Evidence
from fedfwer.tables.options import TableOptions

if TYPE_CHECKING:
    from fedfwer.tables.gathering import Gathered


def make_report(
    protocol: Protocol,
    site: str,
    pvalues: Any = None,
    *,
    effects: Any = None,
    standard_errors: Any = None,
    sizes: Any = None,
    frequencies: Any = None,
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
        Those of the effects. Inverse variance needs them, and then no `pvalues`. With `follow_up` they give estimates.
    sizes, frequencies
        For a weighted test: each row's sample size, and the frequency of its effect allele.
    rounded
        Read each p-value as the upper end of the interval that rounds to it.
    request
        From `shortlist`: make the second report, from the same data as the first. Beside a protocol that was
        loaded from a file, the request is recorded, and any beyond the protocol's limits is then refused.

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
    record = Record(protocol, site, [pvalues.table.place] if isinstance(pvalues, Evidence) else [])
    _check_asked(protocol, record, request)
    needs = table_options_for(protocol, {"rounded": rounded})
    passed = Passed(pvalues, effects, standard_errors, sizes, frequencies)
    found = gather_site(passed, needs, site=site, family=protocol.family)
    return _report(protocol, site, found, request, record, lambda _: None)


def report_from_table(
    protocol: Protocol,
    site: str,
    source: str,
    flags: Mapping[str, Any],
    tell_notes: Callable[[list[str]], None],
    request: Request | None = None,
    also_beside: Sequence[str] = (),
) -> Report:
    """Make one site's report from its file. `flags` are the table options, by their Python names.

    A request is recorded beside the protocol and the table, and `also_beside` any other files.
    """
    from fedfwer.tables.gathering import read_site

    site = known_site(protocol, site)
    record = Record(protocol, site, [*also_beside, source])
    _check_asked(protocol, record, request)
    found = read_site(source, table_options_for(protocol, flags), site=site, family=protocol.family)
    tell_notes(found.notes)
    return _report(protocol, site, found, request, record, tell_notes)


def table_options_for(protocol: Protocol, flags: Mapping[str, Any]) -> TableOptions:
    return TableOptions.of(flags, asdict(protocol.settings))


def known_site(protocol: Protocol, site: object) -> str:
    name = clean_name(site)
    if name not in protocol.sites:
        raise FedfwerError(f"the protocol has no site {name!r}; its sites are {listing(protocol.sites)}.")
    return name


def _check_asked(protocol: Protocol, record: Record, request: Request | None) -> None:
    """Refuse a request before the table is read."""
    check_memory("the family", protocol.family.n_listed)
    if request is not None:
        check_request(protocol, request)
        record.check(request)


def _report(
    protocol: Protocol,
    site: str,
    found: "Gathered",
    request: Request | None,
    record: Record,
    tell_notes: Callable[[list[str]], None],
) -> Report:
    """Return the first report, or the one that answers `request`."""
    evidence, remarks = prepared(protocol, site, found.pvalues.popitem()[1])
    if request is None:
        return first_report(protocol, site, evidence, [*found.warnings, *remarks])
    mark = found.marks[site]
    report = second_report(
        protocol, site, evidence, request, [*found.warnings, *remarks, *record.warnings(mark)]
    )
    # The record is on disk before the report exists outside, so a crash between them cannot allow a second list.
    if paths := record.add(request, mark):
        tell_notes(
            [
                f"the request is on record in {' and '.join(map(str, paths))}; keep that for as long as the table."
            ]
        )
    return report
