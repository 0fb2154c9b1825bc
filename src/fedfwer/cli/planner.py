"""The planner's commands: compare designs, and fix one in a protocol."""

from json import dumps
from typing import Annotated, Any

from fedfwer.cli import options as flags
from fedfwer.cli.options import FAMILY_TABLE, table_options, taking, text
from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.files.atomic import check_outputs
from fedfwer.files.protocols import side_file, side_file_warnings
from fedfwer.planning.plan import plan as make_plan
from fedfwer.planning.power import power as power_of
from fedfwer.render.terminal import tell
from fedfwer.study.family import Family
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.remarks import Log
from fedfwer.workflow.make_protocol import protocol_for
from fedfwer.workflow.save import save, save_all


@taking({name: flag for name, flag in STUDY_OPTIONS.items() if name != "report"})
def plan(
    n_hypotheses: flags.Hypotheses,
    n_sites: flags.Sites,
    retain: Annotated[float, text("SHARE", "The share of full-report power to keep. Default: 0.95.")] = 0.95,
    html: flags.Page = None,
    json: flags.Json = False,
    **options: Any,
) -> None:
    """Compare power against bits, and find the fewest bits that keep enough."""
    check_outputs([html])
    found = make_plan(n_hypotheses=n_hypotheses, n_sites=n_sites, retain=retain, **options)
    save_all([], pages=[(found, html)])
    print(dumps(found.to_dict(), indent=2) if json else found.summary(), flush=True)
    tell("warning", found.warnings)


@taking(STUDY_OPTIONS)
def power(
    n_hypotheses: flags.Hypotheses, n_sites: flags.Sites, json: flags.Json = False, **options: Any
) -> None:
    """Compute one design's power and error rate, beside full reports and the oracle."""
    found = power_of(n_hypotheses=n_hypotheses, n_sites=n_sites, **options)
    everything = found.to_dict()  # This computes the comparisons, so the summary shows them too.
    print(dumps(everything, indent=2) if json else found.summary(), flush=True)
    tell("warning", found.warnings)


@taking(STUDY_OPTIONS, FAMILY_TABLE)
def init(
    sites: Annotated[str, text("A,B,C", "The sites' names.")],
    output: Annotated[str, text("PROTOCOL", "The protocol file to write, in TOML.", "-o", "--output")],
    family: flags.Family = None,
    n_hypotheses: flags.FamilySize = None,
    **options: Any,
) -> None:
    """Fix the sites, the family, the cells and the rule in a protocol.

    Run it before any data is seen. With --n-hypotheses, the hypotheses are named 1 to K.
    """
    check_outputs([output], [family])
    if family is None and any(options[name] for name in FAMILY_TABLE):
        raise FedfwerError("the options that pick columns, rows and sheets need --family; leave them out.")
    reading, log = table_options(options), Log()
    if family is not None and n_hypotheses is None:
        from fedfwer.tables.families import read_family

        stated = read_family(family, reading, log)
        tell("note", log.notes.lines())
    elif family is None and n_hypotheses is not None:
        stated = Family(n_hypotheses)
    else:
        raise FedfwerError("state the family with either --family or --n-hypotheses.")
    protocol = protocol_for(sites, stated, options)
    save(protocol, output)
    print(protocol.summary(), flush=True)
    tell("warning", log.warnings.lines() + protocol.warnings + side_file_warnings(protocol, output))
    side = side_file(protocol, output)
    tell(
        "note",
        [f"wrote {output}{f' and {side}' if side else ''}; send {'both' if side else 'it'} to every site."],
    )
