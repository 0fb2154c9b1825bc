"""The commands that show a file, check a claim or prove one."""

from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import Annotated, Any

import typer

from fedfwer.audit.verdict import Verdict
from fedfwer.centre.arrivals import check_report
from fedfwer.cli import options as flags
from fedfwer.cli.options import taking, text
from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.files.atomic import check_outputs, writing
from fedfwer.files.documents import kind_of, read_text
from fedfwer.files.enrolments import load_enrolment
from fedfwer.files.protocols import load_protocol, side_file_warnings
from fedfwer.files.reports import load_report, report_files
from fedfwer.files.requests import load_request
from fedfwer.files.results import TABLE_SUFFIXES, write_table
from fedfwer.procedure.description import disclosure_rows
from fedfwer.procedure.protocol import Protocol
from fedfwer.render.terminal import tell
from fedfwer.study.enrolment import Enrolment
from fedfwer.study.report import Report
from fedfwer.support.errors import FedfwerError, InvalidMapError
from fedfwer.support.text import Printable, fields, paragraphs, with_article, wrapped
from fedfwer.workflow.rows import rows_of
from fedfwer.workflow.save import save, suffix_of
from fedfwer.workflow.verify import verify as verify_results

_LOADERS: dict[str, Callable[[str], Printable]] = {
    "enrolment": load_enrolment,
    "protocol": load_protocol,
    "request": load_request,
    "report": load_report,
}


def inspect(
    file: Annotated[str, typer.Argument(metavar="FILE", show_default=False)],
    output: Annotated[
        str | None,
        text(
            "ROWS",
            "Write every named row of an enrolment or a report to .csv, .tsv or .parquet.",
            "-o",
            "--output",
        ),
    ] = None,
    protocol: Annotated[
        str | None, text("FILE", "A report's protocol, which has the names.", "--protocol")
    ] = None,
    request: Annotated[
        str | None, text("FILE", "The request that a second report answers.", "--request")
    ] = None,
) -> None:
    """Show what a protocol fixes, what a request asks for, or exactly what an enrolment or a report discloses."""
    suffix = "" if output is None else suffix_of(output, TABLE_SUFFIXES)
    check_outputs([output], [file, protocol, request])
    kind = kind_of(file)
    if kind == "certificate":
        raise FedfwerError(
            f"{file} is not a protocol or a report, nor a request. If it is a certificate, use `fedfwer verify`."
        )
    found = _LOADERS[kind](file)
    if not isinstance(found, Report) and (protocol or request):
        raise FedfwerError(
            f"{file} is {with_article(kind)}, and --protocol and --request go with a report; leave them out."
        )
    agreed = None if protocol is None else load_protocol(protocol)
    summary = found.summary()
    if agreed is not None and isinstance(found, Report):
        check_report(agreed, found)
        if found.request is None and (disclosure := disclosure_rows(agreed.procedure)):
            summary = paragraphs([summary], fields(disclosure))
    if output is not None:
        frames = _rows(found, agreed, request, f"{file} is {with_article(kind)}")
        with writing() as open_output:
            write_table(frames, suffix, open_output(output))
    print(summary, flush=True)
    tell("warning", found.warnings)
    if isinstance(found, Protocol):
        tell("warning", side_file_warnings(found, file))


def _rows(found: Printable, protocol: Protocol | None, request: str | None, what: str) -> Iterable[Any]:
    if isinstance(found, Enrolment):
        return [found.to_frame()]
    if not isinstance(found, Report):
        raise FedfwerError(f"{what}, which has no rows to write; leave -o out.")
    if protocol is None:
        raise FedfwerError(f"{what}, which holds no names; give its --protocol too.")
    return rows_of(protocol, found, None if request is None else load_request(request))


def verify(
    file: Annotated[str, typer.Argument(metavar="FILE", show_default=False)],
    reports: Annotated[list[str] | None, typer.Argument(metavar="[REPORT]...", show_default=False)] = None,
    results: Annotated[
        str | None,
        typer.Option(
            "--results",
            metavar="FILE",
            help="Prove each rejection in this file, from the protocol and the reports.",
        ),
    ] = None,
    allow_absent_sites: flags.AbsentSites = False,
) -> None:
    """Check a certificate, a protocol's error rate, or a study's rejections, in exact arithmetic.

    FILE is a certificate or a protocol. The exit status is 1 when any part of the claim does not follow.
    """
    from fedfwer.theory.certificates.document import MAX_BYTES

    kind = kind_of(file)
    if kind != "protocol" and (reports or results is not None):
        raise FedfwerError(
            f"{file} is not a protocol. Check the order of the files: the protocol comes first."
        )
    if kind in ("enrolment", "report", "request"):
        raise FedfwerError(
            f"{file} is {with_article(kind)}, which makes no claim; `fedfwer inspect` checks and describes it."
        )
    if kind == "protocol":
        verdict = _verify_study(file, reports, results, allow_absent_sites)
    else:
        from fedfwer.theory.certificates.verify import verify_certificate

        content = read_text(file, MAX_BYTES, "check that it is a certificate.")
        try:
            verdict = verify_certificate(content)
        except FedfwerError as error:
            raise FedfwerError(f"{file}: {error}") from None
    print("\n".join(line for paragraph in str(verdict).split("\n") for line in wrapped(paragraph)))
    if not verdict.holds:
        raise typer.Exit(1)


def _verify_study(
    file: str, reports: list[str] | None, results: str | None, allow_absent_sites: bool
) -> Verdict:
    """Return the verdict on a study. Bad edges or scores fail the check, and any other fault is bad input."""
    from fedfwer.audit.protocols import verify_protocol

    try:
        protocol = load_protocol(file)
    except InvalidMapError as error:
        return Verdict(False, "The protocol's rule keeps its level.", (str(error),))
    if reports or results is not None:
        received = report_files(reports) if reports else None
        return verify_results(protocol, received, results, allow_absent_sites=allow_absent_sites)
    try:
        return verify_protocol(protocol)
    except FedfwerError as error:
        raise FedfwerError(f"{file}: {error}") from None


class Kind(StrEnum):
    thresholds = "thresholds"
    multipliers = "multipliers"


@taking({name: STUDY_OPTIONS[name] for name in ("alpha", "prior")})
def certify(
    kind: Annotated[Kind, typer.Argument(metavar="thresholds|multipliers", show_default=False)],
    n_hypotheses: flags.Hypotheses,
    n_sites: flags.Sites,
    alternative: Annotated[str, text("LAW", "beta:THETA, or a theta for each site.")],
    output: Annotated[str, text("CERTIFICATE", "The certificate to write, in JSON.", "-o", "--output")],
    gap: Annotated[
        float | None, text("GAP", "For thresholds: the most between the bounds. Default: 2e-4.")
    ] = None,
    rule: Annotated[str, text("RULE", "Certificates are about the model-aware rule.")] = "model-aware",
    **options: Any,
) -> None:
    """Prove a claim about power in exact or outward-rounded arithmetic.

    thresholds: bounds on the best power of one-bit reports. multipliers: a box around the oracle's multipliers.
    """
    from fedfwer import theory

    if rule != "model-aware":
        raise FedfwerError(f"--rule {rule} is out of scope: certificates are about the model-aware rule.")
    if gap is not None and kind is Kind.multipliers:
        raise FedfwerError("--gap has no effect on a multipliers certificate; leave it out.")
    check_outputs([output])
    given = {name: value for name, value in {**options, "gap": gap}.items() if value is not None}
    search = theory.certify_thresholds if kind is Kind.thresholds else theory.certify_multipliers
    certificate = search(n_hypotheses=n_hypotheses, n_sites=n_sites, alternative=alternative, **given)
    save(certificate, output)
    print("\n".join(wrapped(f"Certified. {certificate.claim}")))
