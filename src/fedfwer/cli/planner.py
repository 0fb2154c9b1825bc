"""The planner's commands: compare designs, and fix one in a protocol."""

from dataclasses import replace
from json import dumps
from typing import Annotated, Any, cast

import typer

from fedfwer.cli import options as flags
from fedfwer.cli.advice import better_command
from fedfwer.cli.options import FAMILY_TABLE, table_options, taking, text
from fedfwer.design.analysis_plan import Stated
from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.files.atomic import check_outputs, writing
from fedfwer.files.enrolments import load_enrolment
from fedfwer.files.protocols import load_protocol, side_file, side_file_warnings
from fedfwer.planning.plan import plan as make_plan
from fedfwer.planning.power import power as power_of
from fedfwer.render.terminal import tell
from fedfwer.study.family import Family
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.remarks import Log
from fedfwer.workflow.make_protocol import join_enrolments, protocol_for, protocol_of_enrolled
from fedfwer.workflow.save import save, save_all, suffix_of


@taking({name: flag for name, flag in STUDY_OPTIONS.items() if name != "report"})
def plan(
    n_sites: flags.Sites,
    n_hypotheses: flags.FamilySize = None,
    family: flags.Family = None,
    retain: Annotated[float, text("SHARE", "The share of full-report power to keep. Default: 0.95.")] = 0.95,
    html: flags.Page = None,
    json: flags.Json = False,
    **options: Any,
) -> None:
    """Compare power against bits, and find the fewest bits that keep enough."""
    check_outputs([html])
    found = make_plan(n_hypotheses=n_hypotheses, n_sites=n_sites, hypotheses=family, retain=retain, **options)
    save_all([], pages=[(found, html)])
    print(dumps(found.to_dict(), indent=2) if json else found.summary(), flush=True)
    tell("warning", found.warnings)


@taking(STUDY_OPTIONS)
def power(
    n_sites: flags.Sites,
    n_hypotheses: flags.FamilySize = None,
    family: flags.Family = None,
    json: flags.Json = False,
    **options: Any,
) -> None:
    """Compute one design's power and error rate, beside full reports and the oracle."""
    found = power_of(n_hypotheses=n_hypotheses, n_sites=n_sites, hypotheses=family, **options)
    everything = found.to_dict()  # This computes the comparisons, so the summary shows them too.
    print(dumps(everything, indent=2) if json else found.summary(), flush=True)
    tell("warning", found.warnings)


@taking(STUDY_OPTIONS, FAMILY_TABLE)
def init(
    output: Annotated[str, text("PROTOCOL", "The protocol file to write, in TOML.", "-o", "--output")],
    enrolments: Annotated[
        list[str] | None, typer.Argument(metavar="[ENROLMENT]...", show_default=False)
    ] = None,
    sites: Annotated[str | None, text("A,B,C", "The sites' names, in place of their enrolments.")] = None,
    family: flags.Family = None,
    n_hypotheses: flags.FamilySize = None,
    min_sites: Annotated[
        int | None,
        text("M", "Keep the hypotheses that at least so many sites enrolled. Default: 1, or 3 under masks."),
    ] = None,
    always: flags.Always = None,
    **options: Any,
) -> None:
    """Fix the sites, the family, the cells and the rule in a protocol.

    Run it before any result is seen. Enrolments give the sites, their sizes and the family, which --family may
    narrow. Without them, give --sites, and --family or --n-hypotheses, which names the hypotheses 1 to K.
    """
    check_outputs([output], [family, always, options["graph"], *(enrolments or [])])
    if family is None and any(options[name] for name in FAMILY_TABLE):
        raise FedfwerError("the options that pick columns, rows and sheets need --family; leave them out.")
    if enrolments and (sites is not None or n_hypotheses is not None):
        raise FedfwerError("enrolments give the sites and the family; leave out --sites and --n-hypotheses.")
    if not enrolments and sites is None:
        raise FedfwerError("give the sites' enrolments, or name the sites with --sites.")
    if not enrolments and (family is None) == (n_hypotheses is None):
        raise FedfwerError("state the family with either --family or --n-hypotheses.")
    reading, log = replace(table_options(options), is_enrolled=bool(enrolments)), Log()
    stated = None if n_hypotheses is None else Family(n_hypotheses)
    if family is not None:
        from fedfwer.tables.families import read_family

        stated = read_family(family, reading, log)
        tell("note", log.notes.lines())
    advice, source = None, Stated(stated, family, reading.sheet)
    if enrolments:
        enrolled = join_enrolments(map(load_enrolment, enrolments), stated, min_sites, options)
        tell("note", enrolled.notes)
        if all(each.standard_error for each in enrolled.members):
            advice = better_command(options, enrolled.family.size)
        protocol = protocol_of_enrolled(enrolled, options, always, source)
    else:
        protocol = protocol_for(
            cast("str", sites), cast("Family", stated), options, always, source, min_sites
        )
    save(protocol, output)
    print(protocol.summary(), flush=True)
    tell("warning", log.warnings.lines() + protocol.warnings + side_file_warnings(protocol, output))
    tell("note", [advice] if advice else [])
    side = side_file(protocol, output)
    tell(
        "note",
        [f"wrote {output}{f' and {side}' if side else ''}; send {'both' if side else 'it'} to every site."],
    )


def page(
    protocol: flags.ProtocolFile,
    output: Annotated[str, text("PAGE", "The page to write: .html.", "-o", "--output")],
) -> None:
    """Write one page on which a site makes its reports with nothing but a browser."""
    from fedfwer.browser.page import site_page

    suffix_of(output, (".html", ".htm"))
    check_outputs([output], [protocol])
    agreed = load_protocol(protocol)
    content = site_page(agreed).encode()
    with writing() as open_output:
        open_output(output).write(content)
    print(f"Page for protocol {agreed.fingerprint}", flush=True)
    tell("note", [f"wrote {output}; send it to any site, which opens it from disk in a browser."])
