"""`save`: anything that fedfwer makes, in the format that the file's name says."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from fedfwer.centre.result import Result
from fedfwer.centre.site_rows import NO_SITE_RESULTS, site_frames
from fedfwer.files import enrolments, gwas_ssf, reports, results
from fedfwer.files.atomic import Opener, PathLike, check_outputs, writing
from fedfwer.files.protocols import write_protocol
from fedfwer.files.requests import write_request
from fedfwer.planning.plan import Plan
from fedfwer.planning.power import Power
from fedfwer.procedure.protocol import Protocol
from fedfwer.study.enrolment import Enrolment
from fedfwer.study.family import Family
from fedfwer.study.options.weights import weights_of
from fedfwer.study.report import Report
from fedfwer.study.request import Request
from fedfwer.support.errors import FedfwerError
from fedfwer.support.numbers import parse_whole

if TYPE_CHECKING:
    from fedfwer.theory.certificates.certificate import Certificate

Saveable: TypeAlias = "Enrolment | Protocol | Report | Request | Result | Power | Plan | Certificate"

SUFFIXES: dict[type, tuple[str, ...]] = {
    Enrolment: enrolments.SUFFIXES,
    Report: reports.SUFFIXES,
    Request: (".json", ".html"),
    Result: (*results.TABLE_SUFFIXES, ".json", ".html"),
    Plan: (".json", ".html"),
    Power: (".json",),
}


def suffix_of(path: PathLike, allowed: Sequence[str]) -> str:
    """Return the ending of an output's name, which chooses its format."""
    endings = Path(path).suffix.lower(), "".join(Path(path).suffixes[-2:]).lower()
    if (suffix := next((each for each in endings if each in allowed), None)) is None:
        raise FedfwerError(f"{path}: the name chooses the format, and must end in {' or '.join(allowed)}.")
    return suffix


class Exports(NamedTuple):
    """The names of the files that only some studies can give: the sites' own results, and GWAS-SSF."""

    site_results: PathLike | None = None
    gwas_ssf: PathLike | None = None

    def check(self, statistic: object, follow_up: object, family: Family | None = None) -> None:
        """Refuse the files that a study with these options cannot give, before any work is done.

        The options may still be the text of the command line, and the family may not be known yet.
        """
        is_weighted = weights_of(statistic) is not None
        longest_list = None if follow_up is None else parse_whole(follow_up, "--follow-up")
        if self.site_results is not None:
            suffix_of(self.site_results, results.TABLE_SUFFIXES)
            if not (is_weighted or longest_list):
                raise FedfwerError(f"--site-results: {NO_SITE_RESULTS}")
        if self.gwas_ssf is not None:
            suffix_of(self.gwas_ssf, gwas_ssf.SUFFIXES)
            gwas_ssf.check_study(family, is_weighted=is_weighted, follow_up=longest_list)

    def write(self, result: Result, open_output: Opener) -> list[str]:
        """Write the files that have a name, and return warnings of what they lack."""
        check_outputs(self)
        warnings = []
        if (path := self.gwas_ssf) is not None:
            warnings = gwas_ssf.write_gwas_ssf(result, suffix_of(path, gwas_ssf.SUFFIXES), open_output(path))
        if (path := self.site_results) is not None:
            results.write_table(
                site_frames(result), suffix_of(path, results.TABLE_SUFFIXES), open_output(path)
            )
        return warnings


def save(item: Saveable, path: PathLike) -> None:
    """Write a whole file or none.

    A protocol is TOML, with a side file for more than 1,000 named hypotheses, and a certificate is JSON. For
    the others the name chooses: `.json` or `.parquet` for an enrolment or a report; `.csv`, `.tsv`, `.parquet`,
    `.json` or `.html` for a result; `.json` or `.html` for a plan; `.json` for a power; and `.json` for a request,
    or `.html` for its checks on the sites.
    """
    if not isinstance(path, str | os.PathLike):
        raise FedfwerError(f"the path is a {type(path).__name__}; call save(item, path) with a file's name.")
    save_all([(item, path)])


def save_gwas_ssf(result: Result, path: PathLike) -> list[str]:
    """Write a result in the GWAS Catalog's format, as `.tsv` or `.tsv.gz`, and return warnings of what the file lacks.

    The family must have places and alleles, and every variant that a site reported must have an effect.
    """
    if not (isinstance(result, Result) and isinstance(path, str | os.PathLike)):
        raise FedfwerError("call save_gwas_ssf(result, path) with a result and a file's name.")
    return save_all([], exports=[(result, Exports(gwas_ssf=path))])


def save_all(
    outputs: Iterable[tuple[Saveable, PathLike | None]],
    pages: Iterable[tuple[Result | Plan | Request, PathLike | None]] = (),
    exports: Iterable[tuple[Result, Exports]] = (),
) -> list[str]:
    """Write all the files that have a name, or none of them, and return the exports' warnings.

    `pages` are HTML whatever their name. The exports go first, since the data may yet refuse them.
    """
    with writing() as open_output:
        warnings = [each for result, names in exports for each in names.write(result, open_output)]
        for item, path in outputs:
            if path is not None:
                check_outputs([path])
                _write(item, path, open_output)
        for item, path in pages:
            if path is not None:
                check_outputs([path])
                _check_replaceable(path, "page", (".html", ".htm"))
                open_output(path).write(_page(item))
    return warnings


def _check_replaceable(path: PathLike, kind: str, suffixes: Sequence[str]) -> None:
    """Refuse to replace a file of another kind, since a flag that lost its value may have taken a table's name."""
    if Path(path).suffix.lower() not in suffixes and Path(path).is_file() and Path(path).stat().st_size:
        raise FedfwerError(
            f"{path} exists and is not named like a {kind}, so it is not replaced; name a {suffixes[0]} file."
        )


def _page(item: Result | Plan | Request) -> bytes:
    from fedfwer.render.checks_page import checks_page
    from fedfwer.render.pages import result_page
    from fedfwer.render.plan_page import plan_page

    if isinstance(item, Request):
        return checks_page(item).encode()
    return (result_page(item) if isinstance(item, Result) else plan_page(item)).encode()


def _write(item: Saveable, path: PathLike, open_output: Opener) -> None:
    if isinstance(item, Protocol):
        _check_replaceable(path, "protocol", (".toml",))
        write_protocol(item, path, open_output)
    elif not isinstance(item, Enrolment | Report | Request | Result | Plan | Power):
        from fedfwer.theory.certificates.certificate import Certificate

        if not isinstance(item, Certificate):
            raise FedfwerError(
                f"cannot save a {type(item).__name__}; call save(item, path) on what fedfwer returned."
            )
        open_output(path).write(item.to_json().encode())
    elif (suffix := suffix_of(path, SUFFIXES[type(item)])) == ".html" and isinstance(
        item, Result | Plan | Request
    ):
        open_output(path).write(_page(item))
    elif isinstance(item, Enrolment):
        enrolments.write_enrolment(item, suffix, open_output(path))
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
