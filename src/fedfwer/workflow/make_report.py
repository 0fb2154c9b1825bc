"""The site's step: turn p-values into the cells that may leave."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from msgspec.structs import asdict

from fedfwer.files.atomic import PathLike
from fedfwer.files.records import Record
from fedfwer.procedure.protocol import Protocol
from fedfwer.procedure.rules import Masked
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
    from fedfwer.files.keys import Key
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
    key: PathLike | None = None,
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
    key
        In a masked study: the file of the private key that `enrol` made. It masks one report, which is recorded
        beside it.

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
    sender = _Sender(
        protocol, site, request, key, [pvalues.table.place] if isinstance(pvalues, Evidence) else []
    )
    needs = table_options_for(protocol, {"rounded": rounded})
    passed = Passed(pvalues, effects, standard_errors, sizes, frequencies)
    found = gather_site(passed, needs, site=site, family=protocol.family)
    return sender.report(found, lambda _: None)


def report_from_table(
    protocol: Protocol,
    site: str,
    source: str,
    flags: Mapping[str, Any],
    tell_notes: Callable[[list[str]], None],
    request: Request | None = None,
    also_beside: Sequence[str] = (),
    key: PathLike | None = None,
) -> Report:
    """Make one site's report from its file. `flags` are the table options, by their Python names.

    A request is recorded beside the protocol, and a masked report beside the key. Both are beside the table too,
    and `also_beside` any other files.
    """
    from fedfwer.tables.gathering import read_site

    site = known_site(protocol, site)
    sender = _Sender(protocol, site, request, key, [*also_beside, source])
    found = read_site(source, table_options_for(protocol, flags), site=site, family=protocol.family)
    tell_notes(found.notes)
    return sender.report(found, tell_notes)


def table_options_for(protocol: Protocol, flags: Mapping[str, Any]) -> TableOptions:
    return TableOptions.of(flags, {**asdict(protocol.settings), "margin_column": protocol.procedure.margins})


def known_site(protocol: Protocol, site: object) -> str:
    name = clean_name(site)
    if name not in protocol.sites:
        raise FedfwerError(f"the protocol has no site {name!r}; its sites are {listing(protocol.sites)}.")
    return name


class _Sender:
    """Refuses a request or a key before the table is read, and records what leaves before the report exists outside.

    So a crash between the two cannot allow a second list, or a second masked report.
    """

    def __init__(
        self,
        protocol: Protocol,
        site: str,
        request: Request | None,
        key: PathLike | None,
        also_beside: Sequence[str],
    ) -> None:
        check_memory("the family", protocol.family.n_listed)
        self._protocol, self._site, self._request = protocol, site, request
        self._record, self._key = (
            Record(protocol, site, also_beside),
            key_for(protocol, site, key, also_beside),
        )
        if request is not None:
            check_request(protocol, request)
            self._record.check(request)

    def report(self, found: "Gathered", tell_notes: Callable[[list[str]], None]) -> Report:
        """Return the first report, or the one that answers the request."""
        protocol, site = self._protocol, self._site
        evidence, remarks = prepared(protocol, site, found.pvalues.popitem()[1])
        warnings, paths = [*found.warnings, *remarks], []
        if self._request is not None:
            mark = found.marks[site]
            report = second_report(
                protocol, site, evidence, self._request, warnings + self._record.warnings(mark)
            )
            paths = self._record.add(self._request, mark)
        elif self._key is not None:
            report = first_report(protocol, site, evidence, warnings + self._key.warnings, self._key.private)
            paths = self._key.record(report)
        else:
            report = first_report(protocol, site, evidence, warnings)
        if paths:
            what, where = "report" if self._request is None else "request", " and ".join(map(str, paths))
            tell_notes([f"the {what} is on record in {where}; keep that for as long as the table."])
        return report


def key_for(protocol: Protocol, site: str, path: PathLike | None, also_beside: Sequence[str]) -> "Key | None":
    """Return the site's key if the protocol is masked. A site that gives one expects masks, and must not go without."""
    if not isinstance(protocol.procedure, Masked):
        if path is not None:
            raise FedfwerError(
                f"this protocol has no masks (its report is {protocol.settings.report}), so --key would hide nothing. "
                "If the site approves of that, leave --key out; otherwise ask for a protocol with --report masked."
            )
        return None
    if path is None:
        raise FedfwerError(
            "this protocol is masked; give --key, with the file that `fedfwer enrol --key` made."
        )
    from fedfwer.files.keys import Key

    key = Key.load(path, also_beside)
    key.check(protocol.procedure, site)
    return key
