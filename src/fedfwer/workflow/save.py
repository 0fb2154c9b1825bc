"""`save`: anything that fedfwer makes, in the format that the file's name says."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from fedfwer.centre.result import Result
from fedfwer.files import reports, results
from fedfwer.files.atomic import Opener, PathLike, check_outputs, writing
from fedfwer.files.protocols import write_protocol
from fedfwer.files.requests import write_request
from fedfwer.planning.plan import Plan
from fedfwer.planning.power import Power
from fedfwer.procedure.protocol import Protocol
from fedfwer.study.report import Report
from fedfwer.study.request import Request
from fedfwer.support.errors import FedfwerError

if TYPE_CHECKING:
    from fedfwer.theory.certificates.certificate import Certificate

Saveable: TypeAlias = "Protocol | Report | Request | Result | Power | Plan | Certificate"

SUFFIXES: dict[type, tuple[str, ...]] = {
    Report: reports.SUFFIXES,
    Request: (".json",),
    Result: (*results.TABLE_SUFFIXES, ".json", ".html"),
    Plan: (".json", ".html"),
    Power: (".json",),
}


def suffix_of(path: PathLike, allowed: Sequence[str]) -> str:
    """Return the ending of an output's name, which chooses its format."""
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise FedfwerError(f"{path}: the name chooses the format, and must end in {' or '.join(allowed)}.")
    return suffix


def save(item: Saveable, path: PathLike) -> None:
    """Write a whole file or none.

    A protocol is TOML, with a side file for more than 1,000 named hypotheses, and a certificate is JSON. For
    the others the name chooses: `.json` or `.parquet` for a report; `.csv`, `.tsv`, `.parquet`, `.json` or
    `.html` for a result; `.json` or `.html` for a plan; `.json` for a power or a request.
    """
    if not isinstance(path, str | os.PathLike):
        raise FedfwerError(f"the path is a {type(path).__name__}; call save(item, path) with a file's name.")
    save_all([(item, path)])


def save_all(
    outputs: Iterable[tuple[Saveable, PathLike | None]],
    pages: Iterable[tuple[Result | Plan, PathLike | None]] = (),
) -> None:
    """Write all the files that have a name, or none of them. `pages` are HTML whatever their name."""
    with writing() as open_output:
        for item, path in outputs:
            if path is not None:
                check_outputs([path])
                _write(item, path, open_output)
        for item, path in pages:
            if path is not None:
                check_outputs([path])
                _check_replaceable(path, "page", (".html", ".htm"))
                open_output(path).write(_page(item))


def _check_replaceable(path: PathLike, kind: str, suffixes: Sequence[str]) -> None:
    """Refuse to replace a file of another kind, since a flag that lost its value may have taken a table's name."""
    if Path(path).suffix.lower() not in suffixes and Path(path).is_file() and Path(path).stat().st_size:
        raise FedfwerError(
            f"{path} exists and is not named like a {kind}, so it is not replaced; name a {suffixes[0]} file."
        )


def _page(item: Result | Plan) -> bytes:
    from fedfwer.render.pages import result_page
    from fedfwer.render.plan_page import plan_page

    return (result_page(item) if isinstance(item, Result) else plan_page(item)).encode()


def _write(item: Saveable, path: PathLike, open_output: Opener) -> None:
    if isinstance(item, Protocol):
        _check_replaceable(path, "protocol", (".toml",))
        write_protocol(item, path, open_output)
    elif not isinstance(item, Report | Request | Result | Plan | Power):
        from fedfwer.theory.certificates.certificate import Certificate

        if not isinstance(item, Certificate):
            raise FedfwerError(
                f"cannot save a {type(item).__name__}; call save(item, path) on what fedfwer returned."
            )
        open_output(path).write(item.to_json().encode())
    elif (suffix := suffix_of(path, SUFFIXES[type(item)])) == ".html" and isinstance(item, Result | Plan):
        open_output(path).write(_page(item))
    elif isinstance(item, Report):
        reports.write_report(item, suffix, open_output(path))
    elif isinstance(item, Request):
        write_request(item, open_output(path))
    elif not isinstance(item, Result):
        open_output(path).write(json.dumps(item.to_dict(), indent=2).encode() + b"\n")
    elif suffix == ".json":
        results.write_json(item, open_output(path))
    else:
        results.write_table(results.frames_of(item), suffix, open_output(path))
