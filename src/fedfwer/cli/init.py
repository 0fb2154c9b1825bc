"""`fedfwer init`: fix a study in a protocol."""

from typing import TYPE_CHECKING, Annotated, Any

from fedfwer.cli import options as flags
from fedfwer.cli.options import STUDY, taking, text
from fedfwer.files.atomic import check_outputs
from fedfwer.files.protocols import side_file
from fedfwer.files.saving import save
from fedfwer.render.terminal import tell
from fedfwer.study.family import Family
from fedfwer.support.errors import FedfwerError
from fedfwer.workflow.make_protocol import protocol_for

if TYPE_CHECKING:
    pass


@taking(STUDY)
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
    if family is not None and n_hypotheses is None:
        from fedfwer.tables.family_list import read_family

        stated = read_family(family)
    elif family is None and n_hypotheses is not None:
        stated = Family(n_hypotheses)
    else:
        raise FedfwerError("state the family with either --family or --n-hypotheses.")
    protocol = protocol_for(sites, stated, options)
    save(protocol, output)
    print(protocol.summary(), flush=True)
    tell("warning", protocol.warnings)
    side = side_file(protocol, output)
    tell(
        "note",
        [f"wrote {output}{f' and {side}' if side else ''}; send {'both' if side else 'it'} to every site."],
    )
