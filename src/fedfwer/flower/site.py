"""A site's answer to the centre: its report under the one protocol that it approved, or a fixed word.

The text of an exception can hold a path or a p-value, so it goes to the site's log and no further.
"""

import difflib
import hashlib
import io
import logging
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

from fedfwer.files.atomic import write_bytes
from fedfwer.files.protocols import load_protocol
from fedfwer.files.records import Record
from fedfwer.files.reports import load_report, write_report
from fedfwer.files.requests import load_request
from fedfwer.flower.handover import Status
from fedfwer.flower.programs import make_private, private_folder
from fedfwer.procedure.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.study.request import Request, check_request
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables.options import TABLE_OPTIONS, TableOptions
from fedfwer.workflow.make_report import key_for, known_site, report_from_table, table_options_for

Content: TypeAlias = tuple[dict[str, Any], dict[str, bytes]]
"""The named fields and files of a message."""
Loaded = TypeVar("Loaded")

_REQUIRED = ("site", "table", "fingerprint")
_FOLDER, _KEY = "node-folder", "mask-key"
_MOST_IN_JSON = 100_000

_log = logging.getLogger("flwr.fedfwer")  # Under Flower's logger, which writes the SuperNode's log.


class Site(NamedTuple):
    """Who a site is, and the one protocol that it approved.

    `flags` are the table options, by their names in Python. `folder` is the node's own, and keeps the record of
    what was sent and of the requests that were answered; a plain SuperNode has one only if its configuration
    names it. The record beside `protocol_file` is shared with `report --request`. `key` is the file of the private
    key for masks.
    """

    name: str
    table: str
    fingerprint: str
    flags: Mapping[str, Any]
    folder: Path | None = None
    protocol_file: str = ""
    key: str | None = None

    def report(
        self, protocol: Protocol, show_notes: Callable[[list[str]], None], request: Request | None = None
    ) -> Report:
        return report_from_table(
            protocol, self.name, self.table, self.flags, show_notes, request, [self.protocol_file], self.key
        )


class Answer(NamedTuple):
    site: str
    status: Status
    report: bytes = b""


def suffix_for(report: Report) -> str:
    """Choose JSON, which a person can read, unless the family is large."""
    return ".json" if len(report.cells) <= _MOST_IN_JSON else ".parquet"


def file_label(site: str) -> str:
    """Return a site's name as part of a file's name, in letters, digits and underscores."""
    return re.sub("[^A-Za-z0-9]+", "_", site)[:40]


def check_rereadable(table: str) -> None:
    if table == "-" or Path(table).is_fifo():
        raise FedfwerError("a node reads its table at each request, so it cannot be a pipe; name a file.")


def respond(config: Site | Mapping[str, object], fields: dict[str, Any], files: dict[str, bytes]) -> Content:
    """Return the reply to a message. Only this function and `relay` know the names of the fields and files."""
    wanted = fields.get("wanted")
    said = answer(
        config,
        wanted if isinstance(wanted, list) else [],
        files.get("protocol", b""),
        files.get("family", b""),
        files.get("request", b""),
    )
    return {"site": said.site, "status": str(said.status)}, {"report": said.report} if said.report else {}


def answer(
    config: Site | Mapping[str, object],
    wanted: Sequence[str],
    protocol: bytes,
    family: bytes,
    request: bytes = b"",
) -> Answer:
    """Answer a call for the reports of the `wanted` sites, under a protocol and its side file.

    With a `request`, it is for their second reports. `config` comes from `fedfwer node`, or is the node
    configuration of a plain SuperNode. The app of a centre with fedfwer 0.1.0 passes the first four arguments.
    """
    site = config.name if isinstance(config, Site) else clean_name(config.get("site", ""))
    if site and site not in wanted:
        _log.info("fedfwer: site %s was not asked for a report.", site)
        return Answer(site, Status.NOT_ASKED)
    try:
        with _refusing_as(Status.MISCONFIGURED):
            own = config if isinstance(config, Site) else _configured(config)
        given = _approved(own, protocol, family)
        report = _second_report(own, given, request) if request else _report(own, given)
        for warning in report.warnings:
            _log.warning("fedfwer: %s", warning)
        stream = io.BytesIO()
        with _refusing_as(Status.FAILED):
            write_report(report, suffix_for(report), stream)
            if own.folder is not None:
                _record(own.folder, report, stream.getvalue(), given.settings.requests)
    except _NoReportError as refusal:
        _log.error("fedfwer: %s", refusal.reason)
        return Answer(site, refusal.status)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic in Polars is no Exception.
        _log.exception("fedfwer: failed to make the report.")
        return Answer(site, Status.FAILED)
    _log.info("fedfwer: sending this report.\n%s", report.summary())
    return Answer(site, Status.REPORTED, stream.getvalue())


class _NoReportError(Exception):
    """The `status` goes to the centre, and the `reason` to the site's log."""

    def __init__(self, status: Status, reason: str) -> None:
        self.status, self.reason = status, reason


@contextmanager
def _refusing_as(status: Status) -> Iterator[None]:
    try:
        yield
    except FedfwerError as error:
        raise _NoReportError(status, str(error)) from None


def _approved(own: Site, protocol: bytes, family: bytes) -> Protocol:
    """Load the protocol that was sent, and refuse it unless it is approved and the site's options suit it."""
    with _refusing_as(Status.BAD_PROTOCOL):
        side_file = {f"family-{hashlib.sha256(family).hexdigest()}.txt": family}
        given = _load(load_protocol, {"protocol.toml": protocol, **side_file})
    if given.fingerprint != own.fingerprint:
        reason = f"refused protocol {given.fingerprint}; this site approved {own.fingerprint}."
        raise _NoReportError(Status.REFUSED, reason)
    with _refusing_as(Status.MISCONFIGURED):
        known_site(given, own.name)
        table_options_for(given, own.flags)  # A wrong option is no fault of the table.
        key_for(given, own.name, own.key, [])
    return given


def _report(own: Site, protocol: Protocol, request: Request | None = None) -> Report:
    with _refusing_as(Status.BAD_TABLE):
        return own.report(protocol, _log_notes, request)


def _second_report(own: Site, protocol: Protocol, content: bytes) -> Report:
    """Make the second report. The guards of `report --request` run first, so that each has its own status."""
    if own.folder is None:
        reason = f"refused a request, since there is nowhere to record it; set {_FOLDER} in the node configuration."
        raise _NoReportError(Status.NO_FOLDER, reason)
    with _refusing_as(Status.FAILED):
        private_folder(own.folder, _FOLDER)
    protocol = replace(protocol, source=str(own.folder / "protocol.toml"))  # The record goes beside it.
    with _refusing_as(Status.BAD_REQUEST):
        request = replace(_load(load_request, {"request.json": content}), source="")
    with _refusing_as(_status_of_bad_request(protocol, request)):
        check_request(protocol, request)
    with _refusing_as(Status.ALREADY_ANSWERED):
        Record(protocol, own.name, [own.protocol_file, own.table]).check(request)
    first = _report(own, protocol)
    with _refusing_as(Status.FAILED):
        _check_changes(_sent(own.folder, first), first, most=1)
    return _report(own, protocol, request)


def _status_of_bad_request(protocol: Protocol, request: Request) -> Status:
    """Return what the centre hears if `check_request` refuses."""
    if request.fingerprint != protocol.fingerprint:
        return Status.FOREIGN_REQUEST
    is_long = len(request.positions) > (protocol.settings.follow_up or 0)
    return Status.LONG_REQUEST if is_long else Status.BAD_REQUEST


def _sent_stem(report: Report) -> str:
    kind = "report" if report.request is None else "second-report"
    return f"{kind}-{file_label(report.site)}-{report.fingerprint}"


def _sent(folder: Path, report: Report) -> dict[Path, str]:
    """Return the checksums of what was sent in this report's place: first reports, or answers to the same request."""
    found = map(load_report, sorted((folder / "sent").glob(f"{_sent_stem(report)}*")))
    return {Path(each.source): each.checksum for each in found if each.request == report.request}


def _check_changes(sent: Mapping[Path, str], report: Report, most: int) -> None:
    """Refuse a new version of a report once the `most` have been sent, since each discloses more."""
    if len(sent) >= most and report.checksum not in sent.values():
        raise _NoReportError(
            Status.CHANGED,
            "the table now gives another report than the one sent, and the two together would disclose more. "
            f"Restore the table or, to send the new report all the same, move away {max(sent)}.",
        )


def _record(folder: Path, report: Report, content: bytes, most: int) -> None:
    """Keep a report before it leaves. A node sends as many versions of one as the protocol allows requests."""
    sent = _sent(private_folder(folder, _FOLDER), report)
    _check_changes(sent, report, most)
    kept = private_folder(folder / "sent", _FOLDER)
    if report.checksum not in sent.values():
        names = (
            f"{_sent_stem(report)}{f'.{number}' if number > 1 else ''}{suffix_for(report)}"
            for number in count(1)
        )
        path = next(kept / name for name in names if not (kept / name).exists())
        write_bytes(path, content)
        sent[path] = report.checksum
    for path in sent:
        make_private(path)


def _log_notes(notes: list[str]) -> None:
    for note in notes:
        _log.info("fedfwer: %s", note)


def _configured(config: Mapping[str, object]) -> Site:
    """Read our keys of the node configuration. Other apps have keys there too, so only near misses are refused."""
    table_keys = {name.replace("_", "-"): name for name in TABLE_OPTIONS}
    ours = (*_REQUIRED, _FOLDER, _KEY, *table_keys)
    unset = [key for key in ours if key not in config]
    for key in config.keys() - ours:
        if meant := difflib.get_close_matches(key.lower(), unset, n=1, cutoff=0.8):
            raise FedfwerError(f"the node configuration has the key {key!r}; spell it {meant[0]!r}.")
    settings = {key: str(config[key]) for key in ours if key in config}
    for key in _REQUIRED:
        if not settings.get(key, "").strip():
            raise FedfwerError(f"the node configuration has no {key}; it needs {', '.join(_REQUIRED)}.")
    if not re.fullmatch("[0-9a-f]{64}", settings["fingerprint"]):
        raise FedfwerError(
            f"the node configuration has the fingerprint {settings['fingerprint']!r}, but needs one of 64 "
            "hexadecimal digits; copy it from `fedfwer inspect PROTOCOL`."
        )
    return Site(
        clean_name(settings["site"]),
        str(Path(settings["table"]).expanduser().absolute()),
        settings["fingerprint"],
        {name: _as_flag(name, config[key]) for key, name in table_keys.items() if key in config},
        Path(settings[_FOLDER]).expanduser() if _FOLDER in settings else None,
        key=str(Path(settings[_KEY]).expanduser()) if _KEY in settings else None,
    )


def _as_flag(name: str, value: object) -> object:
    """Return a switch as true or false, and any other flag as text, since TOML may have read it as a number."""
    if not isinstance(getattr(TableOptions(), name, None), bool):
        return str(value)
    if not isinstance(value, bool):
        key = name.replace("_", "-")
        raise FedfwerError(
            f"the node configuration has {key} = {value!r}; write true or false, without quotes."
        )
    return value


def _load(load: Callable[[Path], Loaded], files: dict[str, bytes]) -> Loaded:
    """Read the first of these files, with the others beside it."""
    with tempfile.TemporaryDirectory(prefix="fedfwer-") as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        return load(Path(folder, next(iter(files))))
