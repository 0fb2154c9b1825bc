"""A site's answer to the centre: its report under the one protocol that it approved, or a fixed word.

The text of an exception can hold a path or a p-value, so it goes to the site's log and no further.
"""

import difflib
import hashlib
import io
import logging
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from fedfwer.files.atomic import write_bytes
from fedfwer.files.protocols import load_protocol
from fedfwer.files.reports import load_report, write_report
from fedfwer.flower.handover import Status
from fedfwer.study.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.tables.options import FLAGS, TableOptions
from fedfwer.workflow.make_report import known_site, report_from_table, table_options_for

Content: TypeAlias = tuple[dict[str, Any], dict[str, bytes]]
"""The named fields and files of a message."""

_REQUIRED = ("site", "table", "fingerprint")
_FOLDER = "node-folder"
_MOST_IN_JSON = 100_000

_log = logging.getLogger("flwr.fedfwer")  # Under Flower's logger, which writes the SuperNode's log.


class Site(NamedTuple):
    """Who a site is, and the one protocol that it approved.

    `flags` are the table options, by their names in Python. `folder` is the node's own, and keeps the record of
    what was sent; a plain SuperNode has one only if its configuration names it.
    """

    name: str
    table: str
    fingerprint: str
    flags: Mapping[str, Any]
    folder: Path | None = None

    def report(self, protocol: Protocol, tell_notes: Callable[[list[str]], None]) -> Report:
        return report_from_table(protocol, self.name, self.table, self.flags, tell_notes)


class Answer(NamedTuple):
    site: str
    status: Status
    report: bytes = b""


def suffix_for(report: Report) -> str:
    """JSON, which a person can read, unless the family is large."""
    return ".json" if len(report.cells) <= _MOST_IN_JSON else ".parquet"


def file_label(site: str) -> str:
    """A site's name as part of a file's: letters, digits and underscores."""
    return re.sub("[^A-Za-z0-9]+", "_", site)[:40]


def check_rereadable(table: str) -> None:
    if table == "-" or Path(table).is_fifo():
        raise FedfwerError("a node reads its table at each request, so it cannot be a pipe; name a file.")


def respond(config: Site | Mapping[str, object], fields: dict[str, Any], files: dict[str, bytes]) -> Content:
    """The reply to a message. Only this function and `relay` know the names of the fields and files."""
    wanted = fields.get("wanted")
    said = answer(
        config,
        wanted if isinstance(wanted, list) else [],
        files.get("protocol", b""),
        files.get("family", b""),
    )
    return {"site": said.site, "status": str(said.status)}, {"report": said.report} if said.report else {}


def answer(
    config: Site | Mapping[str, object], wanted: Sequence[str], protocol: bytes, family: bytes
) -> Answer:
    """Answer a request for the reports of the `wanted` sites, under a protocol and its side file.

    `config` comes from `fedfwer node`, or is the node configuration of a plain SuperNode. The app of a centre
    with fedfwer 0.1.0 makes this very call.
    """
    site = config.name if isinstance(config, Site) else clean_name(config.get("site", ""))
    if site and site not in wanted:
        _log.info("fedfwer: site %s was not asked for a report.", site)
        return Answer(site, Status.NOT_ASKED)
    on_failure = Status.MISCONFIGURED
    try:
        own = config if isinstance(config, Site) else _configured(config)
        on_failure = Status.BAD_PROTOCOL
        given = _load(protocol, family)
        if given.fingerprint != own.fingerprint:
            _log.warning(
                "fedfwer: refused protocol %s; this site approved %s.",
                given.fingerprint,
                own.fingerprint,
            )
            return Answer(site, Status.REFUSED)
        on_failure = Status.MISCONFIGURED
        known_site(given, site)
        table_options_for(given, own.flags)  # A wrong option is no fault of the table.
        on_failure = Status.BAD_TABLE
        report = own.report(given, _log_notes)
        for warning in report.warnings:
            _log.warning("fedfwer: %s", warning)
        on_failure = Status.FAILED
        stream = io.BytesIO()
        write_report(report, suffix_for(report), stream)
        if own.folder is not None and not _record(own.folder, report, stream.getvalue()):
            return Answer(site, Status.CHANGED)
    except FedfwerError as error:
        _log.error("fedfwer: %s", error)
        return Answer(site, on_failure)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic in Polars is no Exception.
        _log.exception("fedfwer: failed to make the report.")
        return Answer(site, Status.FAILED)
    _log.info("fedfwer: sending this report.\n%s", report.summary())
    return Answer(site, Status.REPORTED, stream.getvalue())


def _record(folder: Path, report: Report, content: bytes) -> bool:
    """Keep a report before it leaves, and say whether it may: a site gives one report under a protocol."""
    path = folder / "sent" / f"report-{file_label(report.site)}-{report.fingerprint}{suffix_for(report)}"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, content)
    elif load_report(path) != report:
        _log.error(
            "fedfwer: the table now gives another report than the one sent, and the two together would disclose "
            "more. Restore the table or, to send the new report all the same, move away %s.",
            path,
        )
        return False
    return True


def _log_notes(notes: list[str]) -> None:
    for note in notes:
        _log.info("fedfwer: %s", note)


def _configured(config: Mapping[str, object]) -> Site:
    """Our keys of the node configuration. Other apps may have keys there too, so only near misses are refused."""
    table_keys = {name.replace("_", "-"): name for name in FLAGS}
    ours = (*_REQUIRED, _FOLDER, *table_keys)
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
    )


def _as_flag(name: str, value: object) -> object:
    """A switch must be true or false. Any other flag is text, which TOML may have read as a number."""
    if not isinstance(getattr(TableOptions(), name, None), bool):
        return str(value)
    if not isinstance(value, bool):
        key = name.replace("_", "-")
        raise FedfwerError(
            f"the node configuration has {key} = {value!r}; write true or false, without quotes."
        )
    return value


def _load(protocol: bytes, family: bytes) -> Protocol:
    with tempfile.TemporaryDirectory(prefix="fedfwer-") as folder:
        path = Path(folder, "protocol.toml")
        path.write_bytes(protocol)
        path.with_name(f"family-{hashlib.sha256(family).hexdigest()}.txt").write_bytes(family)
        return load_protocol(path)
