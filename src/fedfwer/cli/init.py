"""`fedfwer init`: fix a study in a protocol."""

from typing import Annotated, Any

from fedfwer.cli import options as flags
from fedfwer.cli.options import FAMILY_TABLE, table_options, taking, text
from fedfwer.design.options import STUDY_OPTIONS
from fedfwer.files.atomic import check_outputs
from fedfwer.files.protocols import side_file
from fedfwer.render.terminal import tell
from fedfwer.study.family import Family
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.families import read_family
from fedfwer.tables.remarks import Log
from fedfwer.workflow.make_protocol import protocol_for
from fedfwer.workflow.save import save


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
        stated = read_family(family, reading, log)
        tell("note", log.notes.lines())
    elif family is None and n_hypotheses is not None:
        stated = Family(n_hypotheses)
    else:
        raise FedfwerError("state the family with either --family or --n-hypotheses.")
    protocol = protocol_for(sites, stated, options)
    save(protocol, output)
    print(protocol.summary(), flush=True)
    tell("warning", log.warnings.lines() + protocol.warnings)
    side = side_file(protocol, output)
    tell(
        "note",
        [f"wrote {output}{f' and {side}' if side else ''}; send {'both' if side else 'it'} to every site."],
    )
