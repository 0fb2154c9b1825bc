"""A site's answer to the centre: its report under the one protocol that it approved, or a fixed word.

The text of an exception can hold a path or a p-value, so it goes to the site's log and no further.
"""

import difflib
import hashlib
import io
import logging
import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from fedfwer.files.protocols import load_protocol
from fedfwer.files.reports import write_report
from fedfwer.flower.handover import Status
from fedfwer.study.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.support.errors import FedfwerError
from fedfwer.support.text import clean_name
from fedfwer.workflow.make_report import known_site, report_of

if TYPE_CHECKING:
    from fedfwer.tables.options import TableOptions

_REQUIRED = ("site", "table", "fingerprint")
_TABLE_OPTIONS = ("id-column", "p-column", "site-column", "effect-column", "scale", "sheet")
_MOST_IN_JSON = 100_000

_log = logging.getLogger("flwr.fedfwer")  # Under Flower's logger, which writes the SuperNode's log.


class Answer(NamedTuple):
    site: str
    status: Status
    report: bytes = b""


def suffix_for(report: Report) -> str:
    """JSON, which a person can read, unless the family is large."""
    return ".json" if len(report.cells) <= _MOST_IN_JSON else ".parquet"


def answer(config: Mapping[str, object], wanted: Sequence[str], protocol: bytes, family: bytes) -> Answer:
    """Answer a request for the reports of the `wanted` sites, under a protocol and its side file."""
    site = clean_name(config.get("site", ""))
    if site and site not in wanted:
        _log.info("fedfwer: site %s was not asked for a report.", site)
        return Answer(site, Status.NOT_ASKED)
    on_failure = Status.MISCONFIGURED
    try:
        settings = _settings(config)
        on_failure = Status.BAD_PROTOCOL
        given = _load(protocol, family)
        if given.fingerprint != settings["fingerprint"]:
            _log.warning(
                "fedfwer: refused protocol %s; this site approved %s.",
                given.fingerprint,
                settings["fingerprint"],
            )
            return Answer(site, Status.REFUSED)
        on_failure = Status.MISCONFIGURED
        known_site(given, site)
        options = _table_options(settings, given)
        on_failure = Status.BAD_TABLE
        report = _report(given, site, settings["table"], options)
        stream = io.BytesIO()
        write_report(report, suffix_for(report), stream)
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


def _settings(config: Mapping[str, object]) -> dict[str, str]:
    """Our keys of the node configuration. Other apps may have keys there too, so only near misses are refused."""
    ours = (*_REQUIRED, *_TABLE_OPTIONS)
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
    return settings


def _load(protocol: bytes, family: bytes) -> Protocol:
    with tempfile.TemporaryDirectory(prefix="fedfwer-") as folder:
        path = Path(folder, "protocol.toml")
        path.write_bytes(protocol)
        path.with_name(f"family-{hashlib.sha256(family).hexdigest()}.txt").write_bytes(family)
        return load_protocol(path)


def _table_options(settings: Mapping[str, str], protocol: Protocol) -> "TableOptions":
    from fedfwer.tables.options import TableOptions

    return TableOptions(
        id_column=settings.get("id-column"),
        p_columns=(settings["p-column"],) if "p-column" in settings else (),
        site_column=settings.get("site-column"),
        effect_columns=(settings["effect-column"],) if "effect-column" in settings else (),
        scale=settings.get("scale"),
        sheet=settings.get("sheet"),
        need_effects=protocol.settings.direction is not None,
    )


def _report(protocol: Protocol, site: str, table: str, options: "TableOptions") -> Report:
    from fedfwer.tables.gathering import read_site

    found = read_site(str(Path(table).expanduser().absolute()), options, site=site, family=protocol.family)
    for note in found.notes:
        _log.info("fedfwer: %s", note)
    report = report_of(protocol, site, found.pvalues.popitem()[1], found.warnings)
    for warning in report.warnings:
        _log.warning("fedfwer: %s", warning)
    return report
